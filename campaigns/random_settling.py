"""Claims for ever about loops that settle, or that only seem to, and sets drawn without care."""

from __future__ import annotations

import random
from dataclasses import replace
from fractions import Fraction
from unittest import mock

import numpy as np
import oracle
from random_problems import Case

from rigor.model.constants import approximate
from rigor.model.forever.records import ParameterRange, RecurrentSet
from rigor.model.reader import read_problem
from rigor.search.forever import finding
from rigor.search.forever.attractors import Guess

# The judge follows runs at least this long. Every slow fault has done its harm by then.
JUDGED_UNTIL = 48
# What may undo a loop that looks settled, as a term of the rate of x.
SLOW_FAULTS = ("clock", "counter", "time", "creep")


def draw_settling(rng: random.Random) -> Case:
    """A damped plant that is pushed towards a level, with limits near where its runs go."""
    level, features = rng.choice(["0", "0.25", "0.5"]), {"forever"}
    initial, tables, layers = {"x": ["0", rng.choice(["0.125", "0.75"])]}, {}, []
    dynamics, update, push = {}, {}, f"{level} - x"
    if rng.random() < 0.4:
        tables["parameters"], push = {"k": ["0.9", "1.1"]}, f"k*{level} - k*k*x"
    if rng.random() < 0.4:
        tables["disturbances"], push = {"w": ["-0.02", "0.02"]}, f"{push} + w"
    if rng.random() < 0.5:
        has_memory = rng.random() < 0.5
        weights = np.array([[-0.25, 0.25], [0.25, 0.5]] if has_memory else [[-0.25]], np.float32)
        layers = [(weights, np.zeros(len(weights), np.float32)), "Tanh"]
        layers.append((np.eye(len(weights), dtype=np.float32), layers[0][1]))
        controller = {"network": "network.onnx", "inputs": ["x"], "outputs": ["u"]}
        controller |= {"period": "0.5"} if has_memory or rng.random() < 0.5 else {}
        controller |= {"memory": {"h_in": "h_out"}} if has_memory else {}
        controller |= {"rounding": "float32"} if rng.random() < 0.3 else {}
        tables["controller"], push = controller, f"{push} + u"
    may_count = "period" in tables.get("controller", {"period": ""})
    fault = rng.choice([f for f in SLOW_FAULTS if f != "counter" or may_count] + [None] * 4)
    if fault == "clock":
        initial["c"], dynamics["c"], push = "0", "1", f"{push} + 0.5 + 0.5*tanh(c - 30)"
    elif fault == "counter":
        initial["c"], update["c"], push = "0", "c + 1", f"{push} + (1 if c > 60.5 else 0)"
    elif fault == "time":
        push += " + (1 if t > 30 else 0)"
    elif fault == "creep":
        initial["c"], dynamics["c"], push = "0.0078125", "0.1*c", f"{push} + c"
    kind = rng.choice(["first", "second", "exchange"])
    if kind == "second":
        initial["y"], dynamics["x"], dynamics["y"] = "0", "y", f"{push} - 1.5*y"
    elif kind == "exchange" and not fault:
        initial["y"], dynamics["x"], dynamics["y"] = "0.5", f"y + {push}", f"-y - ({push})"
    else:
        dynamics["x"] = push
    if rng.random() < 0.3:
        initial["fuel"], dynamics["fuel"] = "0", "x^2"
    tables |= {"update": update} if update else {}
    tables |= {"period": "0.5"} if update and not layers else {}
    limit, start = rng.choice(["0.3", "0.55", "0.8", "1.2"]), rng.choice(["0", "0", "2"])
    requirements = [_requirement("low", "always", f"x <= {limit}", during=[start, "forever"])]
    comparisons = {"low": (1, limit), "other": (-1, "0.2")}
    if (extra := rng.random()) < 0.2:
        requirements.append(_requirement("other", "sometime", "x >= 0.2"))
    elif extra < 0.4:
        requirements.append(_requirement("other", "crossing", "x >= 0.2", surface="0.9 - x"))
    tables |= {"name": "settling", "horizon": "forever", "require": requirements}
    pushes = [{"w": oracle.Signal((0,), (Fraction(end),))} for end in ("-0.02", "0.02")]
    return Case(
        tables | {"initial": initial, "dynamics": dynamics},
        layers,
        comparisons,
        features | {f"a slow {fault}"} if fault else features,
        tuple(pushes) if "disturbances" in tables else (),
    )


def _requirement(name: str, when: str, condition: str, **more) -> dict:
    return {"name": name, "when": when, "condition": condition, **more}


def cut_off(case: Case, certificate) -> Case:
    """With a horizon well past the certificate's. What holds for ever must hold of that too."""
    until = Fraction(approximate(read_problem(certificate.source).horizon))
    horizon = str(max(JUDGED_UNTIL, int(until) + 8))
    requirements = [
        each | {"during": [each["during"][0], horizon]} if "during" in each else each
        for each in case.tables["require"]
    ]
    return case._replace(tables=case.tables | {"horizon": horizon, "require": requirements})


def careless(rng: random.Random):
    """Any box around where the runs are after a short time, whether or not they have settled.

    The search's own sets have passed in simulation, which would hide a fault of the rule.
    """

    def find(finder):
        runs, span = finder.runs, float(rng.choice([4, 8, 12]))
        source = replace(finder.problem.source, followed=span)
        finder.prover.source = source
        if not runs.loop:
            return span
        points = runs.follow(runs.points[0], np.array([span])).points[0]
        states = points[:, runs.columns(runs.loop.states)]
        middle, radii = states.mean(axis=0), np.ptp(states, axis=0) + rng.choice([0.05, 0.2, 0.5])
        parameters = tuple(map(ParameterRange, runs.loop.parameters))
        centre = tuple((x, *[0.0] * len(parameters)) for x in middle.tolist())
        basis = tuple(map(tuple, np.diag(radii).tolist()))
        lap = float(rng.choice([1, 4, 8]))
        chosen = RecurrentSet(lap, runs.loop.states, parameters, (), centre, basis)
        if found := finder.prover.flown(guess := Guess(chosen, None, None, None)):
            finder.found.append(finding._Found(None, guess, found))
        return span

    return mock.patch.object(finding._SetFinder, "find", find)
