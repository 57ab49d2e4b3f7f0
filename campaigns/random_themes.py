"""Random problems beyond a smooth plant. Each has a few themes, one for each kind of rule."""

from __future__ import annotations

from fractions import Fraction

import numpy as np
import oracle
from formulas import CLIP, KINKED
from random_problems import Drawing
from random_signals import extreme_signals

THEMES = ("smooth", "noise", "rounding", "kinks", "roots", "jumps", "discrete", "choices", "edges")
THEMES += (
    "spread",
    "recurrent",
    "tables",
)
FURTHER_TERMS = (
    *("sinh({a})", "cosh({a} - {b})", "asin({a}/4)", "acos({a}/4)", "atan2({a}, 3 + {b})"),
    *("atan2(3 + {a}, {b})", "atan2({a} - 3, {b})"),
)
# c is near a's value at the start, so that the kink is met.
KINKS = (
    *("abs({a} - {c})", "{b}*abs({a} - {c})", "({a} - {c})*abs({a} - {c})", "abs({a} - {b})"),
    *("max({a}, {c})", "min({a}, {c}, {b})", "max({a}^2, {b})", "sin(3*min({a}, {c}))"),
    *(
        "clip(3*({a} - {c}), -0.2, 0.3)",
        "clip({b}, {a} - 0.1, {a} + 0.2)",
        "abs(abs({a} - {c}) - 0.1)",
    ),
    *("norm({a} - {c}, {b})", "({a} - {c})*norm({a} - {c}, {b})", "norm({a} - {c})"),
    *("abs({a} - {c})^1.5", "max({a} - {c}, 0)^2"),
    *("{b}/max(0.2, 8*({a} - {c}))", "log(clip(9*({a} - {c}), 0.1, 2))"),
)
# Each table has a point at 0.
LOOKUPS = ("curve({a} - {c})", "curve(3*{a})", "{b}*curve({a} - {c})", "curve(curve({a}))")
LOOKUPS += ("sheet({a} - {c}, {b})", "sheet({b}, 2*({a} - {c}))", "sheet({a}, 0.3)")
ROOTS = ("sqrt(s)", "s^0.5", "s^1.7", "s^0.3", "s^2.5", "{a}*sqrt(s)", "sqrt(t)", "t^1.5")
# Rates of s, which starts at 0. Under the last it stays there.
ROOT_RATES = ("1", "0.5 + {a}^2", "t", "1 - s", "1 + sqrt(s)", "{a}^2", "0.3 + s^1.5", "{a}*s")
# Rates of x from the edge c: inward or not, tangent to it, along it, and just outward.
EDGE_RATES = (
    *("{rate}", "{rate}", "t*({rate})", "t^2*({rate})", "({c} - x)*({rate})", "0"),
    *("({c} - x)*({rate}) + {tiny}", "t*({rate}) + {tiny}", "({c} - x)*({rate}) + {tiny}*t^3"),
    "({c} - x) + {sign}*({rate})^2",
)
# A planted gap is plain from this share of the excesses' spread on.
PLAIN_GAP = 0.03


class Themed(Drawing):
    def __init__(self, rng, theme):
        super().__init__(rng)
        self.themes = themes = {theme, *rng.sample(THEMES, rng.choice([0, 0, 1, 1, 2]))}
        if "discrete" in themes:
            themes -= {"roots", "jumps"}
        self.jumps = bool(themes & {"jumps", "discrete"})
        if "rounding" in themes and self.feedback == "no":
            self.feedback = "sampled"
        if "recurrent" in themes:
            self.feedback = "sampled"
        if self.jumps and self.feedback == "continuous" and rng.random() < 0.9:
            self.feedback = rng.choice(["no", "sampled"])
        if "spread" in themes and rng.random() < 0.5:
            self.horizon *= 3
            self.tables["horizon"] = str(self.horizon)
        if "tables" in themes:
            self.tables["tables"] = {"curve": self._table(1), "sheet": self._table(2)}
        self.features |= themes

    def _table(self, arguments):
        rng, candidates = self.rng, ["-1", "-0.3", "-0.125", "0.1", "0.25", "0.7"]
        points = [
            sorted(["0", *rng.sample(candidates, rng.randint(1, 3))], key=float)
            for _ in range(arguments)
        ]
        shape = list(map(len, points))
        values = np.reshape([self._decimal(0.3) for _ in range(np.prod(shape))], shape).tolist()
        outside = rng.choice(["hold", "hold", "extend"])
        return {
            "points": points if arguments == 2 else points[0],
            "values": values,
            "outside": outside,
        }

    def _domain(self):
        rng, tables = self.rng, self.tables
        tables["initial"] = {}
        super()._domain()
        if self.themes & {"spread", "choices", "edges"}:
            self._binary_domain()
        if "spread" in self.themes and rng.random() < 0.6:
            tables["distribution"] = {}
            for name, ends in (tables["parameters"] | tables["initial"]).items():
                if isinstance(ends, list) and rng.random() < 0.7:
                    low, high = map(float, ends)
                    mean, sigma = rng.uniform(low, high), (high - low) / rng.uniform(2, 12)
                    tables["distribution"][name] = {"mean": f"{mean:.3f}", "sigma": f"{sigma:.4f}"}
        if "noise" in self.themes:
            size = rng.choice([0.3, 0.1, 0.01, 1e-4])
            tables["disturbances"] = {
                name: [f"{size * rng.choice([-1, -1, 0, 0.5]):g}", f"{size:g}"]
                for name in ["w", "n"][: rng.choice([1, 1, 2])]
            }

    def _binary_domain(self):
        """Its numbers are exact in binary64, so that the judge sees a tie as one."""
        rng, spread = self.rng, "spread" in self.themes
        names = [*self.states, "p", *["q"] * spread]
        axes = rng.sample(names, rng.choice([1, 2, 2, 3] if spread else [0, 1, 1, 2]))

        def side(name):
            centre, radius = (
                rng.randint(-6, 6) / 8,
                2.0 ** -(rng.randint(0, 2) if spread else rng.randint(1, 6)),
            )
            return [str(centre - radius), str(centre + radius)] if name in axes else str(centre)

        self.tables["parameters"] = {name: side(name) for name in "pq" if name in axes}
        self.tables["initial"] = {name: side(name) for name in self.states}
        self.features -= {"0 axes", "1 axes", "2 axes", "parameter"}
        self.features |= {f"{len(axes)} axes", *["parameter"] * bool(self.tables["parameters"])}

    def _near(self, name):
        """A number that the variable is likely to pass, or to start on."""
        rng = self.rng
        if name == "t":
            return f"{float(self.horizon * rng.randint(0, 10) / 10):g}"
        entry = (self.tables["parameters"] | self.tables["initial"]).get(name, "0")
        try:
            ends = [float(end) for end in (entry if isinstance(entry, list) else [entry])]
        except ValueError:
            ends = [0.0]
        value = rng.choice([*ends, sum(ends) / len(ends)])
        return f"({value + rng.choice([0, round(rng.uniform(-0.2, 0.2), 3)]):.10g})"

    def _term(self, names):
        rng, a, b = self.rng, self.rng.choice(names), self.rng.choice(names)
        if "tables" in self.themes and rng.random() < 0.6:
            return f"{self._decimal()}*{rng.choice(LOOKUPS).format(a=a, b=b, c=self._near(a))}"
        if "kinks" in self.themes and rng.random() < 0.6:
            return f"{self._decimal()}*{rng.choice(KINKS).format(a=a, b=b, c=self._near(a))}"
        if rng.random() < 0.1:
            return f"{self._decimal()}*{rng.choice(FURTHER_TERMS).format(a=a, b=b)}"
        return super()._term(names)

    def _choice(self, tested, names):
        rng, name = self.rng, self.rng.choice(tested)

        def test(name):
            return f"{name} {rng.choice(['<', '<=', '>', '>='])} {self._near(name)}"

        if rng.random() < 0.25:
            return f"{self._decimal(0.5)}*sign({name} - {self._near(name)})"
        condition, others = test(name), [other for other in tested if other != "t"]
        if others and rng.random() < 0.25:
            condition += f" {rng.choice(['and', 'or'])} {test(rng.choice(others))}"
        nested = rng.random() < 0.15
        otherwise = self._choice(tested, names) if nested else self._decimal(0.5)
        return f"({self._term(names)} if {condition} else {otherwise})"

    def _noise(self, names):
        rng, name = self.rng, self.rng.choice(list(self.tables["disturbances"]))
        forms = ("{w}", "{w}", "{w}*{a}", "{w}*cos(7*t)", "sin(3*{w} + {a})", "{w}^2", "abs({w})")
        return f"{self._decimal(1.5)}*{rng.choice(forms).format(w=name, a=rng.choice(names))}"

    def _controller(self, names):
        rng, outputs = self.rng, super()._controller(names)
        controller, inputs = self.tables["controller"], self.tables["controller"]["inputs"]
        self.sensor_noise = "noise" in self.themes and rng.random() < 0.6
        if self.sensor_noise:
            inputs[0] += f" + {rng.choice(list(self.tables['disturbances']))}"
            self.features.add("sensor noise")
        if "choices" in self.themes and "period" in controller and rng.random() < 0.4:
            inputs[-1] += f" + {self._choice(names, names)}"
        if "kinks" in self.themes and not {"Log", "Sqrt", "Reciprocal"} & self.features:
            self.features.discard(self.layers[1])
            self.layers[1] = rng.choice(KINKED)
            self.features |= {layer for layer in self.layers if isinstance(layer, str)}
        if "recurrent" in self.themes:
            self._memory(rng.choice([1, 2]))
        if "rounding" in self.themes:
            controller["rounding"] = "float32"
            for i, layer in enumerate(self.layers):
                if not isinstance(layer, str):
                    self.layers[i] = tuple(part.astype(np.float32) for part in layer)
            if rng.random() < 0.5:
                # An offset that the first layer takes away again costs the input its last digits.
                offset, (weights, bias) = rng.choice([100, 10_000]), self.layers[0]
                inputs[0] += f" + {offset}"
                self.layers[0] = weights, bias - weights[:, 0] * np.float32(offset)
        return outputs

    def _memory(self, width):
        """The first layer gets more inputs, and the last as many more outputs."""

        def drawn(like, *shape):
            entries = [self.rng.uniform(-1, 1) for _ in range(np.prod(shape))]
            return np.reshape(entries, shape).astype(like.dtype)

        self.tables["controller"]["memory"] = {"h_in": "h_out"}
        weights, bias = self.layers[0]
        self.layers[0] = np.hstack([weights, drawn(weights, len(weights), width)]), bias
        weights, bias = self.layers[-1]
        more = drawn(weights, width, weights.shape[1]), drawn(bias, width)
        self.layers[-1] = np.vstack([weights, more[0]]), np.append(bias, more[1])

    def _unbroken(self, outputs):
        broken = "rounding" in self.themes or (outputs and self.sensor_noise)
        return [] if broken else super()._unbroken(outputs)

    def _equations(self, names, outputs):
        rng, tables, themes = self.rng, self.tables, self.themes
        super()._equations(names, outputs)
        rates, held = tables["dynamics"], outputs * (self.feedback == "sampled")
        steady = ["t", *tables["parameters"], *held]
        if self.jumps and self.feedback != "continuous":
            steady += self._updates(names, outputs)
        for state in rates:
            if "noise" in themes and rng.random() < 0.7:
                rates[state] += f" + {self._noise(names)}"
            if "choices" in themes and rng.random() < 0.6:
                rates[state] += f" + {self._choice(steady, names)}"
        if "roots" in themes:
            tables["initial"]["s"] = rng.choice(["0", "0", ["0", "0.25"]])
            rates["s"] = rng.choice(ROOT_RATES).format(a=rng.choice(self.states))
            rates["x"] += f" + {self._decimal()}*{rng.choice(ROOTS).format(a=rng.choice(names))}"
        if "edges" in themes:
            self._edge_plant()

    def _updates(self, names, outputs):
        """Returns the states that rest between samples."""
        rng, tables, updates = self.rng, self.tables, {}
        discrete, rates = "discrete" in self.themes, self.tables["dynamics"]
        period = rng.choice(["0.1", "0.125", "0.25"] if discrete else ["0.25", "0.3", "1/3"])
        tables.get("controller", tables)["period"] = period
        for state in self.states:
            if discrete:
                updates[state] = f"{state} + 0.25*({rates.pop(state)})"
            elif state == "x" or rng.random() < 0.4:
                kick = rng.choice([self._term(names + outputs), self._decimal(0.5), *outputs])
                updates[state] = f"{rng.choice(['1', '1', '-0.8', '0'])}*{state} + {kick}"
        for state in updates:
            if "noise" in self.themes and rng.random() < 0.7:
                updates[state] += f" + {self._noise(names)}"
            if "choices" in self.themes and rng.random() < 0.6:
                updates[state] += f" + {self._choice(names + outputs, names)}"
        if rng.random() < 0.4:
            tables["initial"]["m"] = "0"
            updates["m"] = rng.choice([*outputs, "x", "0.5*m + 0.5*x", "m + 0.25"])
            (updates if discrete else rates)["x"] += f" + {self._decimal()}*m"
            self.features.add("memory")
        tables["update"] = updates
        return [name for name in updates if name not in rates]

    def _edge_plant(self):
        """x starts on an edge, and `inside` is 1 if the other starts lie below it."""
        rng, tables, start = self.rng, self.tables, self.tables["initial"]["x"]
        self.inside = rng.choice([1, -1])
        self.edge = start[self.inside > 0] if isinstance(start, list) else start
        if "x" in tables["dynamics"]:
            tables["dynamics"]["x"] = rng.choice(EDGE_RATES).format(
                rate=tables["dynamics"]["x"],
                c=self.edge,
                sign=-self.inside,
                tiny=f"{self.inside}e-{rng.randint(3, 10)}",
            )
        if "x" in tables.get("update", {}) and rng.random() < 0.7:
            limit = "min" if self.inside > 0 else "max"
            tables["update"]["x"] = f"{limit}({tables['update']['x']}, {self.edge})"
        if self.layers and rng.random() < 0.3:
            self.layers.append("Clip")

    def _surface(self, names):
        if "edges" in self.themes and self.rng.random() < 0.6:
            self.features.add("a start on the surface")
            fall = self.rng.choice(["", "", " - t^2", " - 3*t^3"])
            return f"{-self.inside}*(x - {self.edge}){fall}"
        for _ in range(4):
            surface = super()._surface(names)
            at_start = {"when": "sometime", "during": ["0", "0"], "condition": f"{surface} <= 0"}
            if (self.pilot.outcome(at_start).excesses > 0).all():
                break
        return surface

    def _quantity(self, names):
        chooses = "choices" in self.themes and self.rng.random() < 0.3
        return self._expression(names) + (f" + {self._choice(names, names)}" if chooses else "")

    def _signs(self):
        return ("<", ">") if self.rng.random() < 0.3 else super()._signs()

    def _plant(self, requirement, names, comparisons):
        rng = self.rng
        if "edges" not in self.themes or requirement["when"] == "crossing" or rng.random() < 0.15:
            return super()._plant(requirement, names, comparisons)
        name, level, sign = "x", self.edge, self.inside
        if self.layers and isinstance(self.layers[-1], str) and rng.random() < 0.5:
            name, level = "u", str(float(CLIP[sign > 0]))
        if rng.random() < 0.7:
            requirement["when"] = "always"
        if rng.random() < 0.15:
            sign = -sign
        requirement["condition"] = f"{name} {self._signs()[sign < 0]} {level}"
        comparisons[requirement["name"]] = sign, level
        self.features.add("a tie")
        self._excesses(requirement)
        return None

    def _excesses(self, requirement):
        """With disturbances, under the worst signals for the worst start."""
        excesses = super()._excesses(requirement)
        if "noise" not in self.themes:
            return excesses
        worst = self.starts[np.nan_to_num(excesses, nan=-np.inf).argmax()]
        self.signals += extreme_signals(self.tables, self.layers, worst, requirement)
        signals = [self.signals[-2]] * len(self.starts)
        runs = oracle.Simulation(self.tables, self.layers, self.starts, oracle.binary64(), signals)
        return runs.outcome(requirement).excesses

    def _shift(self, excesses):
        """Just false at the worst start, just true there, or across the domain."""
        rng, spread = self.rng, max(excesses[-1] - excesses[0], 1e-3)
        if "noise" in self.themes:
            spread = max(
                spread, *(float(Fraction(high)) for _, high in self.tables["disturbances"].values())
            )
        kinds = ["just false", "just true", "just true", "across"]
        kind = rng.choice(kinds + ["across"] * 6 * ("spread" in self.themes))
        gap = 10 ** -rng.uniform(0, 5 if kind == "just false" else 3)
        self.features |= {kind, *["a fine gap"] * (gap < PLAIN_GAP and kind != "across")}
        if kind == "across":
            return rng.uniform(excesses[0], excesses[-1]) + 1e-3 * rng.uniform(-spread, spread)
        return excesses[-1] + gap * spread * (1 if kind == "just true" else -1)
