"""Random problems whose numbers are all quarters, so that things coincide all the time.

Starts lie on surfaces, jumps land on limits, and switches fall on samples and on ends of windows.
"""

from __future__ import annotations

import numpy as np
import oracle
from random_problems import Case
from random_signals import extreme_signals

TIMES = ("0", "0.25", "0.5", "0.75", "1")
NUMBERS = ("0", "0", "0.25", "0.5", "0.5", "1", "1", "(-0.5)", "(-1)")
RANGES = (["0", "1"], ["0", "0.5"], ["0.5", "1"], ["-0.5", "0.5"], ["-1", "0"])
SIGNS = ("<", "<=", ">", ">=")
LINES = ("{a}", "{a}", "{a}", "(-{a})", "{a} + {b}", "{a} - {b}", "2*{a}", "{a} - {c}", "{a}*{b}")
BENT = ("abs({a} - {c})", "max({a}, {c})", "min({a}, {b})", "clip({a}, 0, 0.5)", "max({a} - 1, 0)")
RATES = (
    "0",
    "1",
    "-1",
    "0.5",
    "-2",
    "{line}",
    "{line}",
    "{choice}",
    "{choice}",
    "1 - 4*t",
    "{c} - x",
)


class Lattice:
    def __init__(self, rng):
        self.rng, self.layers, self.features = rng, [], {"lattice"}
        self.comparisons = {}

    def case(self):
        rng, tables = self.rng, {"name": "lattice", "horizon": "1"}
        states = ["x", "y"][: rng.choice([1, 2])]
        tables["parameters"] = {"p": rng.choice(RANGES)} if rng.random() < 0.2 else {}
        tables["initial"] = {"x": rng.choice([*RANGES, "0", "1"]), "y": rng.choice(TIMES)}
        tables["initial"] = {name: tables["initial"][name] for name in states}
        tables["disturbances"] = {"w": rng.choice(RANGES)} if rng.random() < 0.15 else {}
        names, noise = [*states, "x", *tables["parameters"], "t"], [*tables["disturbances"]]
        period, held = rng.choice([None, "0.25", "0.5", "0.5", "0.75", "1"]), []
        if period and rng.random() < 0.4:
            held = self._controller(tables, period, names, noise)
        updated = [name for name in states if period and rng.random() < (0.5 if held else 0.8)]
        tables["update"] = {
            name: self._formula(names + held + noise, names + held) for name in updated
        }
        if updated and not held:
            tables["period"] = period
        moving = [name for name in states if name not in updated or rng.random() < 0.6]
        steady = ["t", *tables["parameters"], *held, *(s for s in states if s not in moving)]
        tables["dynamics"] = {
            name: rng.choice(RATES).format(
                line=self._line(steady + noise * 2 + ["y"] * (name == "x" and "y" in states)),
                choice=self._choice(steady, steady + noise),
                c=rng.choice(NUMBERS),
            )
            for name in moving
        }
        tables["require"] = [
            self._requirement(f"r{i}", names, held) for i in range(rng.choice([1, 1, 2]))
        ]
        return self._simulated(Case(tables, self.layers, self.comparisons, self.features))

    def _controller(self, tables, period, names, noise):
        reads = self._formula(names + noise, names)
        ports = {"network": "network.onnx", "inputs": [reads], "outputs": ["u"]}
        tables["controller"] = ports | {"period": period}
        weight = np.array([[self.rng.choice([1.0, -1.0, 2.0])]])
        self.layers += [(weight, np.zeros(1)), *self.rng.choice([[], ["Relu"], ["Clip"]])]
        return ["u"]

    def _filled(self, forms, names):
        a, b = self.rng.choices(names, k=2)
        return self.rng.choice(forms).format(a=a, b=b, c=self.rng.choice(NUMBERS))

    def _line(self, names):
        return self._filled(LINES, names)

    def _choice(self, tested, names):
        rng, name = self.rng, self.rng.choice(tested)
        level = rng.choice(TIMES if name == "t" else NUMBERS)
        if rng.random() < 0.3:
            return f"sign({name} - {level})"
        then, otherwise = (rng.choice([self._line(names), *NUMBERS[::3]]) for _ in range(2))
        return f"({then} if {name} {rng.choice(SIGNS)} {level} else {otherwise})"

    def _formula(self, names, tested):
        """Without names to test, it is continuous."""
        kinds = [self._line(names)] * 3 + [self._filled(BENT, names)] * 2
        return self.rng.choice(kinds + [self._choice(tested, names)] * 2 if tested else kinds)

    def _requirement(self, name, names, held):
        rng = self.rng
        when = rng.choice(["always", "always", "sometime", "end", "crossing", "crossing"])
        requirement = {"name": name, "when": when}
        if when == "crossing":
            sides = [self._formula(names, []), rng.choice(NUMBERS)]
            requirement["surface"] = "({}) - ({})".format(*rng.sample(sides, 2))
        elif when != "end" and rng.random() < 0.5:
            requirement["during"] = sorted(rng.choices(TIMES, k=2))
        atoms = [
            (self._formula(names + held * 2, names + held), rng.choice(SIGNS), rng.choice(NUMBERS))
            for _ in range(rng.choice([1, 1, 1, 2]))
        ]
        requirement["condition"] = rng.choice([" and ", " or "]).join(map(" ".join, atoms))
        if len(atoms) == 1:
            self.comparisons[name] = 1 if "<" in atoms[0][1] else -1, atoms[0][2].strip("()")
        return requirement

    def _simulated(self, case):
        """A case whose surface mostly starts below 0 is drawn again."""
        tables, signals = case.tables, []
        pilot = oracle.Simulation(tables, case.layers, case.grid, oracle.binary64())
        for requirement in tables["require"]:
            if np.isnan(excesses := pilot.outcome(requirement).excesses).sum() > len(excesses) / 3:
                raise oracle.UnresolvedError
            if tables["disturbances"]:
                signals += extreme_signals(tables, case.layers, case.grid[-1], requirement)
            if (finite := excesses[np.isfinite(excesses)]).size and self.rng.random() < 0.7:
                self._move_limit(requirement, finite.max())
        return case._replace(signals=tuple(signals))

    def _move_limit(self, requirement, excess):
        """To the worst value, or just beside it."""
        if comparison := self.comparisons.get(requirement["name"]):
            sign, limit = comparison
            shift = round(64 * excess) + self.rng.choice([0, 0, 0, 1, 1, -1])
            self.comparisons[requirement["name"]] = (
                sign,
                (moved := str(float(limit) + sign * shift / 64)),
            )
            requirement["condition"] = f"{requirement['condition'].rpartition(' ')[0]} {moved}"
