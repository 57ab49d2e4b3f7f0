import json
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
from flint import fmpq
from referee_support import flight_of, flow_of, move_of, problem_of
from rigor_referee import (
    flights,
    flows,
    forms,
    functions,
    graph,
    guesses,
    models,
    requirements,
    rounding,
    steps,
    sweeps,
)
from rigor_referee.monomials import shape
from rigor_referee.requirements import Region, Side
from test_referee_enclosures import FORMULAS, swept
from test_referee_wide import BOXES, EXACT, evaluated, step_holds

RECORD = Path(__file__).parent / "data" / "bounds.json"
MODULES = (flights, flows, forms, functions, graph, models, requirements, steps, sweeps)
CROSSING = {"when": "crossing", "surface": "x + 1", "condition": "x*t <= 1"}
PIECE = Region("a", Side((3,), -1)), 1, 2, (fmpq(1, 2), fmpq(1, 4))


def coarse_split(numbers):
    near, distances = rounding.split(numbers)
    return near, distances + 2.0**-20 * abs(near)


def short_transitions(rate, find=guesses.transitions):
    return tuple(series[:4] for series in find(rate))


def taylor_bounds():
    for formula in FORMULAS:
        for order, width, size in [(2, 0.1, 0.05), (5, 0.01, 1e-6)]:
            tape, inputs, errors = swept(formula, order, width, size)
            sweep, tube = sweeps.Sweep(tape, inputs, 2, shape((1, 1), 2)), models.Tube(*errors)
            _, errors = sweeps.image(tape, inputs, errors, shape((1, 1), 1))
            mean = sweep.remainder(tube, on_average=True)
            yield f"{formula} at order {order}", [*errors.radii, *mean.radii]
    for order in (2, 6):
        dynamics, noise = {"x": "w - x^2"}, {"w": [0, 0.1**order]}
        problem = problem_of({"x": [0.5, 1]}, dynamics, CROSSING, horizon=0.5, disturbances=noise)
        flow = flow_of(problem, [move_of(problem, end, order, 2) for end in ((0.25, 0.01), None)])
        yield f"front at order {order}", [*flow.front.errors.radii, *flow.front.states.error]
        yield f"tube at order {order}", flow.slabs[2].tube.box
        yield f"first error at order {order}", flow.last[1].first
        pieces = requirements.Pieces(problem.requirements["r0"], flow)
        yield f"piece at order {order}", pieces.excess(*PIECE)


def bounds_after_poor_guesses():
    with mock.patch.object(
        guesses, "reduction", lambda rows, _: (rows[:1], np.ones((len(rows), 1)))
    ):
        yield "reduction", models.Zonotope(np.array([[1, 2.0], [3, 1]]), np.ones(2)).reduced(1).box
    with mock.patch.object(guesses, "powers_that_matter", lambda _: 1):
        problem = problem_of({"x": [0.5, 1]}, {"x": "-x^2"}, horizon=0.25)
        yield "tube", flow_of(problem, [move_of(problem, None, 2)]).slabs[1].tube.box
    yield "boxes", [step_holds(*case[:3]) for case in BOXES]


def wide_bounds():
    for kind in EXACT:
        yield f"sag of {kind}", forms.Fit(kind, np.array([0.1]), np.array([0.5])).sag
    for formula in FORMULAS:
        value = evaluated(formula, 0.1)[1]
        yield f"{formula} on forms", np.ravel([value.error, value.radius, value.low, value.high])
    dynamics, noise = {"x": "w - x^2 + t"}, {"w": [0, 0.1]}
    problem = problem_of({"x": [0.5, 1]}, dynamics, CROSSING, horizon=0.25, disturbances=noise)
    flight = flight_of(problem, [2], ["a"], symbols=3)
    yield "wide step", np.ravel([flight.slabs[2].stray, flight.states.radius])
    pieces = flights.WidePieces(problem.requirements["r0"], flight)
    yield "wide piece", [*pieces.excess(*PIECE), *pieces.surface(*PIECE)]


def coarse_bounds():
    coarse = {"gamma": lambda depth: (depth + 1) * 2.0**-20, "split": coarse_split, "_TERMS": 4}
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(guesses, "transitions", short_transitions))
        for module in MODULES:
            for name in coarse.keys() & vars(module).keys():
                stack.enter_context(mock.patch.object(module, name, coarse[name]))
        for module, name in ((models, "_powers"), (forms, "_by_arb")):
            stack.enter_context(mock.patch.object(module, name, getattr(module, name).__wrapped__))
        stack.enter_context(np.errstate(all="ignore"))
        found = [*taylor_bounds(), *wide_bounds(), *bounds_after_poor_guesses()]
    tiny = sweeps.image(*swept("sin(y)", 2, 1e-50, 0), shape((1, 1), 1))
    found.append(("underflow", tiny[1].radii))
    return {name: [float(x) for x in values] for name, values in found}


def test_the_bounds_are_as_recorded():
    found, recorded = coarse_bounds(), json.loads(RECORD.read_text())
    assert found.keys() == recorded.keys()
    for name, values in recorded.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, err_msg=name)


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {values}" for name, values in coarse_bounds().items())
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
