"""The wide flow holds exact values. Boxes are wide and steps long, so that each term shows."""

import itertools
import json
from unittest import mock

import numpy as np
import pytest
from flint import arb, fmpq
from referee_support import flight_of, is_inside, judged, problem_of, text_of
from rigor_referee.errors import RefusedError, UnprovedError
from rigor_referee.flights import WidePieces
from rigor_referee.forms import Fit, Forms, evaluate
from rigor_referee.requirements import WHOLE, Region, Side
from test_referee_enclosures import FLOWS, FORMULAS, swept, turned
from test_referee_rules import FALSE, MIDDLE, TRUE, claim, ramp, verdict_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
EXACT = {name: getattr(arb, name) for name in ("sin", "exp", "log", "sqrt", "tanh")} | {
    "relu": lambda x: (x + abs(x)) / 2,
    "reciprocal": lambda x: 1 / x,
    "root": arb.sqrt,
    "log cosh": lambda x: x.cosh().log(),
}


@pytest.mark.parametrize("kind", EXACT)
def test_a_fit_holds_the_function_between_its_nodes(kind):
    rng = np.random.default_rng(0)
    ranges = [(0.01, 1), (0.5, 0.6), (1, 9), (3, 3.0001), (11, 30)]
    ranges += {"root": [(0, 1)], "reciprocal": [(-3, -0.1)], "log": [], "sqrt": []}.get(
        kind, [(-0.7, 1), (-40, 9), (-3, -2)]
    )
    for low, high in ranges:
        fit = Fit(kind, np.array([float(low)]), np.array([float(high)]))
        points = [low, high, *rng.uniform(low, high, 200), *np.clip([0, 1e-3], low, high)]
        values = np.array([float(EXACT[kind](arb(float(x)))) for x in points])
        assert (fit.image[0] <= values).all() and (values <= fit.image[1]).all()
        for slope in (0, (values[1] - values[0]) / (high - low)):
            offset = values[0] - slope * low
            worst = abs(values - offset - slope * np.array(points)).max()
            distance = fit.distance(offset, slope)[0]
            assert worst <= distance
            assert high - low > 0.2 or distance < 1.3 * worst + 2e-7


def evaluated(formula, width):
    """x = 1 + width a and y = width (b + a / 2), in two boxes. The second is a point."""
    terms = np.zeros((2, 4, 3))
    terms[:, 0, 0], terms[0, :2, 1:] = 1, [[width, 0], [width / 2, width]]
    inputs = Forms(terms, np.array([width / 8, 0])[:, None, None])
    return inputs, evaluate(swept(formula, 1, 0, 0)[0], inputs)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("width", [0.01, 0.3])
def test_forms_hold_the_function(formula, width):
    inputs, value = evaluated(formula, width)
    grid = np.array(list(itertools.product([1], *[np.linspace(-1, 1, 13)] * 2))).T
    for box in (0, 1):
        rest, worst = abs(value.terms[box, 0, 3:]).sum() + value.error[box, 0, 0], 0
        for signs in itertools.product([-1, 1], repeat=2):
            x, y = inputs.terms[box, :2] @ grid + np.array(signs)[:, None] * inputs.error[box, :2]
            truth = FORMULAS[formula](x, y)
            assert (value.low[box] <= truth + 1e-15).all() and (
                truth <= value.high[box] + 1e-15
            ).all()
            worst = max(worst, abs(truth - value.terms[box, 0, :3] @ grid).max())
        assert worst <= rest + 1e-15 and (width > 0.1 or rest < 4 * worst + 1e-6)


def test_a_limiter_has_its_exact_interval():
    value = evaluated("clip(3*y, -0.1, 0.2)", 0.3)[1]
    assert (value.low[0, 0, 0], value.high[0, 0, 0]) == pytest.approx((-0.1, 0.2))


@pytest.mark.parametrize("formula", ["1/y", "log(y)", "sqrt(y)", "0*log(y)", "tanh(log(-x))"])
def test_an_expression_that_may_be_undefined_has_no_bound(formula):
    value = evaluated(formula, 0.1)[1]
    assert np.isnan([value.low[0], value.high[0]]).all()


@pytest.mark.parametrize("name", FLOWS)
@pytest.mark.parametrize(("count", "symbols", "widest"), [(4, 0, 2), (4, 50, 1), (32, 50, 0.02)])
def test_a_flight_holds_the_solution(name, count, symbols, widest):
    initial, dynamics, solution = FLOWS[name]
    problem, axes = problem_of(initial, dynamics), len(initial)
    flight = flight_of(problem, [count], ["a", "A"], symbols, passes=5)
    for box, point in itertools.product((0, 1), itertools.product([-1, 0.3, 1], repeat=axes)):
        shares = (np.array(point) + 1) / 2
        shares[0] = (shares[0] + box) / 2
        start = [a + (b - a) * s for (a, b), s in zip(initial.values(), shares, strict=True)]
        for slab, s in itertools.product(flight.slabs[:: 1 + count // 8], (0, 0.4, 0.6, 1)):
            terms = np.zeros((axes, max(slab.start.columns, slab.move.columns)))
            terms[:, : slab.start.columns] = slab.start.terms[box]
            terms[:, : slab.move.columns] += s * slab.move.terms[box]
            truth = solution(*start, float(slab.begin) + s * float(slab.length))
            error = truth - terms[:, : 2 + axes] @ [1, 0, *point]
            stray = (slab.stray + slab.move.error)[box, :, 0]
            assert is_inside(error, terms[:, 2 + axes :].T, stray, 1e-15)
        error = solution(*start, 1) - flight.states.terms[box, :, : 2 + axes] @ [1, 0, *point]
        assert is_inside(error, flight.states.terms[box, :, 2 + axes :].T, np.full(axes, 1e-15))
    assert abs(flight.states.terms[..., 2 + axes :]).sum(-1).max() < widest


@pytest.mark.parametrize("count", [2, 16])
def test_a_flight_holds_the_worst_signals(count):
    dynamics = {"x": "y + w", "y": "-x + w"}
    problem = problem_of({"x": 0, "y": 0}, dynamics, disturbances={"w": [-1, 1]})
    states, s = flight_of(problem, [count]).states, (np.arange(2000) + 0.5) / 2000
    for direction in np.random.default_rng(0).normal(size=(20, 2)):
        farthest, reach = abs(direction @ turned(1, 1, s)).mean(), abs(direction @ states.terms[0])
        assert farthest - 1e-6 <= reach.sum() < (9 if count == 2 else 1.1 * farthest + 0.1)


def test_a_lost_box_shows_nothing_more_and_leaves_the_others_alone():
    """From x > 1 there is no solution up to t = 1. The condition does not read the state."""
    problem = problem_of({"x": [0, 2]}, {"x": "x^2"}, {"when": "end", "condition": "t <= 2"})
    pieces = WidePieces(problem.requirements["r0"], flight_of(problem, [16], ["aaa", "AAA"]))
    assert pieces.excess(Region("aaa", None), 0, 17, WHOLE)[1] < 0
    with pytest.raises(UnprovedError, match="lost"):
        pieces.excess(Region("AAA", None), 0, 17, WHOLE)


# A rate, the shift and the radius of the box that is guessed, and whether the run stays inside.
BOXES = [
    ("1", 0.5, 0.51, True),
    ("1", 0.5, 0.49, False),
    ("1", 1, 0.9, False),
    ("1", 0, 0.9, False),
    ("1 - 2*t", 0, 0.2, False),
    ("1 - 2*t", 0, 0.6, True),
]


def step_holds(rate, shift, radius):
    guess = np.array([[[shift, 0.0]]]), np.array([[[radius]]])
    with mock.patch("rigor_referee.guesses.box", lambda *_: guess):
        return np.isfinite(flight_of(problem_of({"x": 0}, {"x": rate}), [1]).states.size).all()


@pytest.mark.parametrize(("rate", "shift", "radius", "stays"), BOXES)
def test_a_step_holds_only_inside_its_box(rate, shift, radius, stays):
    assert step_holds(rate, shift, radius) == stays


def test_a_piece_is_its_stretch_of_time_and_its_side():
    problem = problem_of({"x": [0, 1]}, {"x": "x*0 + 2"}, {"when": "always", "condition": "x <= t"})
    pieces = WidePieces(problem.requirements["r0"], flight_of(problem, [1]))
    late = fmpq(1, 2), fmpq(1, 2)
    assert pieces.excess(Region("", None), 0, 1, late) == pytest.approx((0.5, 2))
    assert pieces.excess(Region("", Side((2,), -1)), 0, 1, late) == pytest.approx((0.5, 1.25))


def widened(line):
    """The same claims, for a wide flow with one step to each landmark."""
    (flow,) = line["flows"]
    counts = [1] * sum(step[0] is None for step in flow["steps"])
    flow = json.loads(json.dumps(flow).replace("[0, [0, null]]", "[1, [1, null]]"))
    return line | {
        "flows": [{"symbols": 9, "passes": 2, "counts": counts, "claims": flow["claims"]}]
    }


@pytest.mark.parametrize("name", [name for name in TRUE if name != "signal"])
def test_a_true_claim(name):
    text, line = TRUE[name]
    outcome = judged(text, verdict_of(line), [widened(line)])
    assert outcome.safe + outcome.unsafe == 1


@pytest.mark.parametrize(
    "message",
    [x for x in FALSE if any(word in x for word in ("decided", "cross", "cover", "such"))],
)
def test_a_false_claim(message):
    text, line = FALSE[message]
    with pytest.raises(UnprovedError):
        judged(text, verdict_of(line), [widened(line)])


def wide(*claims, counts=(1,)):
    return {"box": "", "flows": [{"symbols": 9, "passes": 2, "counts": counts, "claims": claims}]}


def test_each_claim_is_judged_on_its_own_cell():
    text, end = ramp("end", "x <= 1.6"), {"slab": 2, "tau": 0.0}
    line = wide(claim(True, [0], "a"), claim(False, end, "AA"))
    assert judged(text, "refuted", [line])[1:3] == (fmpq(1, 2), fmpq(1, 4))
    with pytest.raises(UnprovedError, match="cell 'A'"):
        judged(text, "proved", [wide(claim(True, [0], "a"), claim(True, [0], "A"))])


def test_the_parts_of_an_or_cancel():
    text = text_of({"x": [-3, 5]}, {"x": 0}, {"when": "end", "condition": "x >= -2 or x <= 2"})
    assert judged(text, "proved", [wide(claim(True, [0]))]).safe == 1


def test_a_course_has_limits():
    text = ramp("always", "x <= 0.4")
    for line, cause in [
        (wide(claim(False, MIDDLE), counts=(1, 1)), "counts"),
        (wide(claim(False, MIDDLE), counts=(0,)), "integer"),
        (wide(*[claim(False, MIDDLE)] * 65), "claims"),
    ]:
        with pytest.raises(RefusedError, match=cause):
            judged(text, "refuted", [line])
