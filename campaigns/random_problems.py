"""Seeded random problems, with thresholds planted just either side of the simulated truth."""

from __future__ import annotations

import itertools
import json
import random
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
import oracle
from formulas import CLIP, KINKED, LEAK, SWISH
from onnx import helper, numpy_helper

TERMS = (
    *("sin({a})", "cos({a} + {b})", "tan({a}/3)", "atan(2*{a})", "exp(-{a})", "tanh(2*{a} - {b})"),
    *("log({a} + 3)", "sqrt({a} + 3)", "sqrt(1 + {a}^2)", "(3 - {a})^-1.5", "(3 + {a})**(1/3)"),
    *("{a}/(3 + {b})", "{a}*{b}", "(-{a}^2)", "{a}^3", "({a} - 3)^-2", "sin(pi*{a})*{b}", "{a}"),
)
SMOOTH = ("Sin", "Cos", "Tanh", "Sigmoid", "Softplus", "Swish", "Gelu", "Erf", "Atan", "Exp")
# These follow a Softplus, which keeps their argument positive.
POSITIVE = ("Log", "Sqrt", "Reciprocal")
# Numbers stand for comparisons; `chain` is two of them on one expression.
COMPOUNDS = ("{0} and {1}", "{0} or {1}", "{0} or {1} and {2}", "({0} or {1}) and {2}", "{chain}")


class Case(NamedTuple):
    """A problem file's tables, with every number as text, and its network's layers."""

    tables: dict
    layers: list
    # By requirement, if it is one comparison with a constant: 1 for <= or -1, and the constant.
    comparisons: dict[str, tuple[int, str]]
    features: set[str]
    # The disturbances' signals that push some excess furthest, either way.
    signals: tuple[dict[str, oracle.Signal], ...] = ()

    @property
    def domain(self):
        entries = self.tables.get("parameters", {}) | self.tables["initial"]
        return {name: [*map(Fraction, e)] for name, e in entries.items() if isinstance(e, list)}

    @property
    def grid(self):
        """The starts at the ends and the middle of every axis."""
        sides = [(low, (low + high) / 2, high) for low, high in self.domain.values()]
        return [dict(zip(self.domain, ends, strict=True)) for ends in itertools.product(*sides)]

    def write(self, folder: Path) -> Path:
        def lines(table):
            return "".join(f"{key} = {_toml(value)}\n" for key, value in table.items())

        text = lines({key: value for key, value in self.tables.items() if isinstance(value, str)})
        for name, table in self.tables.items():
            text += f"\n[{name}]\n{lines(table)}" if isinstance(table, dict) and table else ""
        text += "".join(f"\n[[require]]\n{lines(table)}" for table in self.tables["require"])
        if self.layers:
            (folder / "network.onnx").write_bytes(_onnx(self.layers, self.tables["controller"]))
        (folder / "problem.toml").write_text(text)
        return folder / "problem.toml"


def _toml(value):
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(part)}' for key, part in value.items())} }}"
    return json.dumps(value)


def _onnx(layers, controller):
    dtype, nodes, weights = layers[0][0].dtype, [], []
    alphas = {"LeakyRelu": float(LEAK), "Swish": float(SWISH)}
    for i, layer in enumerate(layers):
        name, stored = (layer, ()) if isinstance(layer, str) else ("Gemm", layer)
        stored = [np.array(float(end), dtype) for end in CLIP] if name == "Clip" else stored
        names = [f"w{i}_{j}" for j in range(len(stored))]
        weights += map(numpy_helper.from_array, stored, names)
        options = (
            {"alpha": alphas[name]} if name in alphas else {"transB": 1} if name == "Gemm" else {}
        )
        nodes.append(helper.make_node(name, [f"v{i}", *names], [f"v{i + 1}"], **options))
    kind = helper.np_dtype_to_tensor_dtype(dtype)
    inputs, outputs = {"v0": (1, layers[0][0].shape[1])}, {f"v{len(layers)}": None}
    if "memory" in controller:
        count = len(controller["inputs"])
        sizes = len(controller["outputs"]), layers[0][0].shape[1] - count
        weights.append(numpy_helper.from_array(np.array(sizes), "sizes"))
        nodes.insert(0, helper.make_node("Concat", ["x", "h_in"], ["v0"], axis=1))
        nodes.append(helper.make_node("Split", [*outputs, "sizes"], ["y", "h_out"], axis=1))
        inputs, outputs = {"x": (1, count), "h_in": (1, sizes[1])}, {"y": None, "h_out": None}
    ports = (
        [helper.make_tensor_value_info(name, kind, shape) for name, shape in each.items()]
        for each in (inputs, outputs)
    )
    body = helper.make_graph(nodes, "random", *ports, weights)
    return helper.make_model(body, opset_imports=[helper.make_opsetid("", 24)]).SerializeToString()


def draw_case(rng: random.Random, drawing=None) -> Case:
    """Draws again until the flow can be simulated from the domain's corners."""
    while True:
        try:
            return (drawing or Drawing)(rng).case()
        except oracle.UnresolvedError:
            continue


class Drawing:
    """A smooth plant, alone or with a network in its loop."""

    def __init__(self, rng):
        self.rng, self.layers, self.features, self.signals = rng, [], set(), []
        self.states = ["x", "y", "z"][: rng.choice([1, 1, 2, 2, 3])]
        self.feedback = rng.choice(["no", "continuous", "sampled", "sampled"])
        self.wide = self.feedback == "sampled" and rng.random() < 0.5
        self.horizon = Fraction(rng.choice(["0.3", "0.5", "0.7", "1"]))
        self.tables = {"name": "random", "horizon": str(self.horizon), "constants": {"k": "pi/4"}}

    def case(self):
        rng, tables = self.rng, self.tables
        self._domain()
        names = [*self.states, *self.states, *tables["parameters"], "t"]
        outputs = [] if self.feedback == "no" else self._controller(names)
        self._equations(names, outputs)
        tables["require"] = [self._window(f"r{i}") for i in range(rng.choice([1, 1, 1, 2]))]
        case = Case(tables, self.layers, {}, self.features)
        self.starts = case.grid
        self.pilot = oracle.Simulation(tables, self.layers, self.starts, oracle.binary64())
        for requirement in tables["require"]:
            if requirement["when"] == "crossing":
                requirement["surface"] = self._surface(names + self._unbroken(outputs))
            self._plant(requirement, names + outputs, case.comparisons)
        self.features |= {f"{self.feedback} feedback", f"{len(self.states)} states"}
        return case._replace(signals=tuple(self.signals))

    def _equations(self, names, outputs):
        self.tables["definitions"] = {"d": self._term(names)} if self.rng.random() < 0.2 else {}
        self.tables["dynamics"] = {s: self._rate(s, names, outputs) for s in self.states}

    def _unbroken(self, outputs):
        """The outputs that are continuous in time, so that a surface may read them."""
        return outputs * (self.feedback == "continuous")

    def _decimal(self, size=1.0):
        return f"{self.rng.uniform(-size, size):.2f}"

    def _term(self, names):
        term = self.rng.choice(TERMS).format(a=self.rng.choice(names), b=self.rng.choice(names))
        return f"{self._decimal()}*{term}"

    def _domain(self):
        rng, count = self.rng, self.rng.choice([1, 1, 2] if self.wide else [0, 0, 1, 1, 2])
        axes = rng.sample([*self.states, "p"], count)

        def side():
            centre = Fraction(self._decimal(0.8))
            radius = Fraction(rng.randint(1, 3), 10 ** (1 if self.wide else rng.randint(1, 5)))
            return [f"{float(centre + sign * radius):.5f}" for sign in (-1, 1)]

        self.tables["parameters"] = {"p": side()} if "p" in axes else {}
        others = ["k", *self.tables["parameters"]]
        self.tables["initial"] = {
            s: side() if s in axes else rng.choice([self._decimal(), self._term(others)])
            for s in self.states
        }
        self.features |= {f"{count} axes", *["parameter"] * ("p" in axes)}

    def _controller(self, names):
        rng, sampled = self.rng, self.feedback == "sampled"
        inputs = self.states + [self._term(names)] * (rng.random() < 0.2)
        outputs = ["u", "v"][: rng.choice([1, 1, 1, 2])]
        self.tables["controller"] = {
            "network": "network.onnx",
            "inputs": inputs,
            "outputs": outputs,
        }
        if sampled:
            self.tables["controller"]["period"] = rng.choice(["0.25", "0.3", "1/3", "0.5"])
        dtype, width = rng.choice([np.float32, np.float64]), len(inputs)

        def add_dense(rows, gain):
            block = np.array([[rng.uniform(-1, 1) for _ in range(width + 1)] for _ in range(rows)])
            self.layers.append(((gain * block[:, 1:]).astype(dtype), block[:, 0].astype(dtype)))
            return rows

        relaxed = (*KINKED, "Relu", "Tanh", "Tanh", "Sigmoid", "Swish")
        choices = relaxed if self.wide else SMOOTH + POSITIVE + KINKED * sampled
        for depth in range(rng.choice([1, 1, 2])):
            name = rng.choice(choices)
            width = add_dense(rng.randint(1, 4), 5 if self.wide and not depth else 1)
            self.layers += ["Softplus", name] if name in POSITIVE else [name]
            self.features.add(name)
        add_dense(len(outputs), 0.3 if self.wide else 1)
        self.features |= {"wide network"} if self.wide else set()
        return outputs

    def _rate(self, state, names, outputs):
        rng, definitions = self.rng, list(self.tables["definitions"])
        # A steady state, and one that may be integrated apart from the rest.
        if state != "x" and rng.random() < 0.25:
            return self._term(rng.choice([["k", *self.tables["parameters"]], [state, "t"]]))
        parts = [f"{self._decimal(1.5)}*{rng.choice(self.states)}", self._term(names)]
        parts += [f"{self._decimal()}*{name}" for name in outputs + definitions]
        return " + ".join(parts)

    def _window(self, name):
        requirement = {
            "name": name,
            "when": self.rng.choice(["sometime", "always", "end", "crossing"]),
        }
        if requirement["when"] in ("sometime", "always") and self.rng.random() < 0.5:
            tenths = sorted(self.rng.choices(range(11), k=2))
            requirement["during"] = [str(self.horizon * n / 10) for n in tenths]
            self.features.add("during")
        self.features.add(requirement["when"])
        return requirement

    def _typical(self, expression, share):
        """The expression at a share of the horizon, from the centre of the domain."""
        times = np.full(self.pilot.count, share * float(self.horizon))
        values = self.pilot.at(expression, times)
        if not np.isfinite(values).all():
            raise oracle.UnresolvedError
        return values[len(values) // 2]

    def _expression(self, names):
        rng, state = self.rng, self.rng.choice(self.states)
        # The last two have their extremes inside the horizon.
        match rng.randrange(6):
            case 0:
                return state
            case 1:
                return f"{state} + {names[-1]}"
            case 2 | 3:
                return f"{state} + {self._term(names)}"
            case 4:
                return f"{state} + {self._decimal(0.5)}*sin({rng.randint(4, 9)}*t)"
        share = rng.random()
        offsets = [f"({n} - {self._typical(n, share):.2f})^2" for n in (state, rng.choice(names))]
        return f"sqrt({' + '.join(offsets)} + {rng.choice(['0.0001', '0.01'])})"

    def _surface(self, names):
        """Positive at the centre's start. Its level is met on the way, or sometimes just missed."""
        expression = self._expression(names)
        first, level = (self._typical(expression, s) for s in (0, self.rng.uniform(0.1, 1)))
        level += (level - first) * self.rng.choice([0, 0, 0, 0.5])
        return f"{expression} - {level:.4f}" if first > level else f"{level:.4f} - ({expression})"

    def _quantity(self, names):
        """What a condition compares with a threshold."""
        return self._expression(names)

    def _signs(self):
        return "<=", ">="

    def _excesses(self, requirement):
        return self.pilot.outcome(requirement).excesses

    def _plant(self, requirement, names, comparisons):
        """Moving every threshold outward by a shift lowers each start's excess by as much."""
        rng, share = self.rng, self.rng.random()
        form = rng.choice(COMPOUNDS) if rng.random() < 0.3 else "{0}"
        expressions = [self._quantity(names) for _ in range(3)]
        levels = [self._typical(expression, share) for expression in expressions]
        signs, (below, above) = [rng.choice([1, -1]) for _ in expressions], self._signs()

        def threshold(i, sign, shift):
            return f"{levels[i] + sign * shift:.15g}"

        def condition(shift):
            atoms = [
                f"{expressions[i]} {below if sign > 0 else above} {threshold(i, sign, shift)}"
                for i, sign in enumerate(signs)
            ]
            chain = threshold(0, -1, shift), expressions[0], threshold(0, 1, shift)
            return form.format(*atoms, chain=f" {below} ".join(chain))

        excesses = self._excesses(requirement | {"condition": condition(0)})
        shift = self._shift(sorted(excesses[np.isfinite(excesses)]) or [0.0])
        requirement["condition"] = condition(shift)
        if form == "{0}":
            comparisons[requirement["name"]] = signs[0], threshold(0, signs[0], shift)
        self.features.add("compound" if form != "{0}" else below if signs[0] > 0 else above)

    def _shift(self, excesses):
        rng = self.rng
        anchor = rng.choice([excesses[-1], excesses[-1], excesses[0], rng.choice(excesses)])
        gap = max(excesses[-1] - excesses[0], 1e-3) * 10 ** -rng.uniform(0, 5)
        return anchor + rng.choice([1, -1]) * gap
