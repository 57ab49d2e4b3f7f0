"""No error term is lost: the bounds of fixed cases are those that were recorded.

Many terms cover roundings that no input attains, so containment cannot miss them. Here every
rounding counts as 2^-20, which also drowns the noise of the processor's own. After a deliberate
change, run this file to record the bounds again.
"""

import json
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
from flint import fmpq
from referee_support import flow_of, move_of, problem_of
from rigor_referee import (
    flows,
    functions,
    models,
    pieces,
    rounding,
    stand_ins,
    steps,
    sweeps,
    tapes,
    zonotopes,
)
from rigor_referee.monomials import shape
from rigor_referee.regions import Region, Side
from test_referee_enclosures import FORMULAS, swept

RECORD = Path(__file__).parent / "data" / "bounds.json"
MODULES = (flows, functions, models, pieces, stand_ins, steps, sweeps, tapes, zonotopes)


def coarse_split(numbers):
    near, distances = rounding.split(numbers)
    return near, distances + 2.0**-20 * abs(near)


def short_transitions(rate, find=steps.guesses.transitions):
    return tuple(series[:4] for series in find(rate))


def bounds():
    found = {}
    for formula in FORMULAS:
        for order, width, size in [(2, 0.1, 0.05), (5, 0.01, 1e-6)]:
            _, errors = sweeps.image(*swept(formula, order, width, size), shape((1, 1), 1))
            found[f"{formula} at order {order}"] = errors.radii
    crossing = {"when": "crossing", "surface": "x + 1", "condition": "x*t <= 1"}
    for order in (2, 6):
        dynamics, noise = {"x": "w - x^2"}, {"w": [0, 0.1**order]}
        problem = problem_of({"x": [0.5, 1]}, dynamics, crossing, horizon=0.5, disturbances=noise)
        flow = flow_of(problem, [move_of(problem, end, order, 2) for end in ((0.25, 0.01), None)])
        found[f"front at order {order}"] = [*flow.front.errors.radii, *flow.front.states.error]
        found[f"tube at order {order}"] = flow.slabs[2].tube.box
        found[f"piece at order {order}"] = pieces.Pieces(
            problem.requirements["r0"], flow.slabs
        ).excess(Region("a", Side((3,), -1)), 1, 2, (fmpq(1, 2), fmpq(1, 4)))
    found["table"] = [stand_ins._tanh_table()[1]]
    return {name: [float(x) for x in values] for name, values in found.items()}


def coarse_bounds():
    coarse = {"gamma": lambda depth: (depth + 1) * 2.0**-20, "split": coarse_split}
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(steps.guesses, "transitions", short_transitions))
        for module in MODULES:
            for name in coarse.keys() & vars(module).keys():
                stack.enter_context(mock.patch.object(module, name, coarse[name]))
        for module, name in ((models, "_powers"), (stand_ins, "_tanh_table")):
            stack.enter_context(mock.patch.object(module, name, getattr(module, name).__wrapped__))
        return bounds()


def test_the_bounds_are_as_recorded():
    found, recorded = coarse_bounds(), json.loads(RECORD.read_text())
    assert found.keys() == recorded.keys()
    for name, values in recorded.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, err_msg=name)


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {values}" for name, values in coarse_bounds().items())
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
