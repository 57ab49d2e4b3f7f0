"""Each enclosure holds exact values. Orders are low and errors large, so that each term shows."""

import itertools
from fractions import Fraction
from math import prod

import numpy as np
import pytest
from flint import arb, ctx, fmpq
from referee_support import flow_of, is_inside, move_of, problem_of, snug_passage, value_of
from rigor_referee.errors import UnprovedError
from rigor_referee.graph import Tape
from rigor_referee.models import Model, Tube, Zonotope, product_error
from rigor_referee.monomials import shape
from rigor_referee.requirements import Ceilings, Side
from rigor_referee.rounding import exp_up
from rigor_referee.steps import Curve
from rigor_referee.sweeps import Sweep, image
from rigor_referee.verdicts import box_of

CORNERS = list(itertools.product([-1, 0.25, 1], repeat=2))


def exactly(model, point):
    powers = [prod(Fraction(x) ** k for x, k in zip(point, e)) for e in model.monomials.index]  # noqa: B905
    return np.array(powers) @ np.frompyfunc(Fraction, 1, 1)(model.terms)


@pytest.mark.parametrize("error", [0, 0.25])
@pytest.mark.parametrize("degree", [1, 3])
def test_models_hold_exact_rationals(error, degree):
    rng, space = np.random.default_rng(degree), shape((1, 1), 3)
    terms = rng.uniform(0.1, 1, (2, space.size, 2)) * (space.degrees <= degree)[:, None]
    a, b, matrix = Model(space, terms[0], error), Model(space, terms[1]), rng.uniform(size=(2, 2))
    doubtful = np.frompyfunc(Fraction, 1, 1)(matrix) + Fraction(error)
    product = Model(space, a.times(Model(space, terms[1:]))[0], product_error(a, b)[0])
    for (x, y), sign in itertools.product(CORNERS, (-1, 1)):
        off = sign * Fraction(error)
        u, v = exactly(a, (x, y)) + off, exactly(b, (x, y))
        cases = [
            (product, (u - off) * v),
            (a.plus(b), u + v),
            (b.plus(a, -1), v - u),
            (a.mapped(matrix, error), u @ doubtful),
            (a.to(shape((2, 1), 2)), u),
            (a.on("Aa"), exactly(a, ((1 + Fraction(x)) / 4, y)) + off),
            (a.within(0, fmpq(1, 3), fmpq(2, 3)), exactly(a, ((1 + 2 * Fraction(x)) / 3, y)) + off),
        ]
        for model, truth in cases:
            assert (abs(exactly(model, (x, y)) - truth) <= model.error).all()
        assert (u <= a.high()).all()
    if degree == 1 and not error:
        assert product.error.max() < 1e-13


def test_exp_up():
    x = np.array([0, 1e-9, 0.5, 3, 40])
    assert all(arb(each).exp() <= bound for each, bound in zip(x, exp_up(x), strict=True))
    assert (exp_up(x[:4]) < 1.01 * np.exp(x[:4])).all()
    with np.errstate(divide="ignore"):
        assert exp_up(np.array([1024.0])) == np.inf


def test_a_reduced_zonotope_holds_the_original_and_stays_thin():
    rng = np.random.default_rng(0)
    thin = np.array([[1, 1], [1e-6, -1e-6]])
    whole = Zonotope(rng.normal(size=(60, 2)) @ thin, np.array([1e-7, 0]))
    for smaller in (whole.reduced(8), whole.boxed(3)):
        for direction in np.linalg.solve(thin, rng.normal(size=(2, 60))).T:
            assert is_inside(np.sign(whole.rows @ direction) @ whole.rows, *smaller)
    across = np.array([1, -1])
    assert abs(whole.reduced(8).rows @ across).sum() < 1.3 * abs(whole.rows @ across).sum()


def test_a_tube_bounds_its_image_and_stays_thin():
    """The tube turns a little, and the polynomials are nearly blind to its long direction."""
    rng, space, times = np.random.default_rng(0), shape((1, 1), 2), np.arange(-39, 40, 2) / 40
    thin = np.array([[1, 1], [0.01, -0.01]])
    tube = Tube(rng.normal(size=(3, 4, 2)) @ thin, np.array([1e-3, 2e-3]))
    terms = rng.normal(size=(space.size, 3))
    matrix = Model(space, np.array([terms, rng.normal(-terms, 0.01)]))
    majorant, spread = tube.majorant(matrix).terms, tube.spread(matrix)
    for start in (-1, 0.25, 1):
        reaches = []
        for tau in times:
            moved = np.polynomial.polynomial.polyval(tau, tube.generators)
            rows = Zonotope(moved, tube.slack).rows
            assert (abs(np.tensordot(rows, matrix.terms, 1)).sum(0) <= majorant).all()
            reaches.append(abs(rows @ value_of(matrix, (start, tau))).sum(0))
        assert (np.mean(reaches, 0) <= spread).all()
    assert (spread < majorant.sum(0)).all() and (
        majorant.sum(0) < tube.box @ matrix.norm / 20
    ).all()


def test_ceilings_on_a_side():
    space = shape((1, 1, 1), 2)
    model = Model(space, np.random.default_rng(0).normal(size=(space.size, 8)), 0.1)
    model.terms[space.degrees == 2] *= 0.01
    highs = Ceilings.of(model).on(Side((2, -1), -1))
    grid = itertools.product(np.linspace(-1, 1, 9), np.linspace(-1, 1, 9), (-1, 1))
    values = np.max([value_of(model, p) for p in grid if 2 * p[0] - p[1] <= -1], 0) + 0.1
    assert (values <= highs).all() and (highs < values + 0.15).all()
    assert Side((2, -1), -1).share() == fmpq(1, 4) and Side((1, 1, 1), -2).share() == fmpq(1, 48)


FORMULAS = {
    "x*y": lambda x, y: x * y,
    "sin(x)": lambda x, y: np.sin(x),
    "cos(2*x + y)": lambda x, y: np.cos(2 * x + y),
    "exp(x)": lambda x, y: np.exp(x),
    "log(x)": lambda x, y: np.log(x),
    "sqrt(x)": lambda x, y: np.sqrt(x),
    "1/x - 1/(y - 2)": lambda x, y: 1 / x - 1 / (y - 2),
    "x^0.3 + x^-1.5": lambda x, y: x**0.3 + x**-1.5,
    "tanh(x - 0.5)": lambda x, y: np.tanh(x - 0.5),
    "tanh(y/2)": lambda x, y: np.tanh(y / 2),
    "tanh(8*y) + tanh(3*x - 3)": lambda x, y: np.tanh(8 * y) + np.tanh(3 * x - 3),
    "tanh(100*y + 10)": lambda x, y: np.tanh(100 * y + 10),
    "abs(y)": lambda x, y: abs(y),
    "clip(3*y, -0.1, 0.2)*x": lambda x, y: np.clip(3 * y, -0.1, 0.2) * x,
    "norm(x - 1, y)": lambda x, y: np.hypot(x - 1, y),
    "sin(3*sin(x*x) + exp(y)^3)": lambda x, y: np.sin(3 * np.sin(x * x) + np.exp(y) ** 3),
    "softplus": lambda x, y: np.log1p(np.exp(3 * y)),
}


def swept(formula, order, width, size):
    """x = 1 + width a, and y = width b + width a b / 2, with errors of that size."""
    problem = problem_of(
        {"x": 1, "y": 0}, {"x": "3*y" if formula == "softplus" else formula, "y": 0}
    )
    graph, form = problem.graph, problem.rates[0]
    tape = Tape(graph, [graph.apply("softplus", form) if formula == "softplus" else form])
    space, terms = shape((1, 1), order), {(0, 0): (1, 0), (1, 0): (width, 0), (0, 1): (0, width)}
    terms[1, 1] = 0, width / 2
    table = np.array([[*terms.get(each, (0, 0)), 0, 0] for each in space.index], float)
    errors = Zonotope(np.array([[size, size / 2]]), np.array([size / 4, size / 8]))
    return tape, Model(space, table, np.array([size / 8, 0, 0, 0])), errors


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("formula", FORMULAS)
def test_a_sweep_holds_the_function(formula):
    settings = [
        (1, 0, 0.1, 0),
        (3, 1, 0.15, 0),
        (2, 2, 0, 0.1),
        (4, 0, 0.1, 1e-3),
        (2, 1, 0.1, 0.05),
    ]
    for order, slope, width, size in settings:
        tape, inputs, errors = swept(formula, order, width, size)
        sweep = Sweep(tape, inputs, 2, shape((1, 1), slope))
        radius = sweep.remainder(Tube(errors.generators[None], errors.box)).radii[0]
        value, mapped = image(tape, inputs, errors, shape((1, 1), slope))
        worst = 0
        for point, signs in itertools.product(CORNERS, itertools.product([-1, 1], repeat=3)):
            e = np.array(signs) @ errors.rows
            states = value_of(inputs, point)[:2] + e + signs[0] * inputs.error[:2]
            truth = FORMULAS[formula](*states)
            linear = value_of(sweep.value, point) + e @ value_of(
                Model(sweep.slope, sweep.jacobian), point
            )
            worst = max(worst, abs(truth - linear[0]))
            assert abs(truth - value_of(value, point)[0]) <= mapped.radii[0] + 1e-15
        assert worst <= radius + 1e-15 and radius < 300 * worst + 1e-12


@pytest.mark.parametrize("formula", ["y*y*y*x", "sin(3*y)", "exp(y)", "tanh(y/2)", "sqrt(1 + y)"])
def test_a_sweep_holds_the_function_on_average(formula):
    tape, inputs, errors = swept(formula, 2, 0.1, 0)
    sweep, tube = Sweep(tape, inputs, 2, shape((1, 1), 1)), Tube(*errors)
    peak, mean = (sweep.remainder(tube, on_average).radii[0] for on_average in (False, True))
    exact = eval(f"lambda x, y: {formula}", vars(np).copy())
    for start in (-1, 0.25, 1):
        points = [(start, tau) for tau in np.arange(-99, 100, 2) / 100]
        misses = [exact(*value_of(inputs, p)[:2]) - value_of(sweep.value, p)[0] for p in points]
        assert np.abs(misses).mean() <= mean
    assert np.abs(misses).mean() > mean / 30 and mean < peak / 2


@pytest.mark.parametrize(("width", "widest"), [(1e-3, 1e-8), (1e-20, 1e-34), (1e-50, 1e-35)])
def test_a_sine_holds_what_binary32_rounds_or_loses(width, widest):
    for order in (1, 2, 5):
        tape, inputs, errors = swept("sin(y)", order, width, 0)
        value, rest = image(tape, inputs, errors, shape((1, 1), 1))
        for point in CORNERS:
            y, found = (
                fmpq(*exactly(each, point)[k].as_integer_ratio())
                for each, k in ((inputs, 1), (value, 0))
            )
            with ctx.workprec(400):
                assert abs(arb(y).sin() - found) <= rest.radii[0]
    assert rest.radii[0] < widest


def test_the_peak_of_a_transition_counts_only_forward_time():
    """For the rate -2, the transition from s to tau is exp(2 s - 2 tau)."""
    series = np.cumprod([1, *(2 / np.arange(1, 25))])[:, None, None]
    back, forth = Curve(series), Curve(series * (-1.0) ** np.arange(25)[:, None, None])
    assert 1 <= back.peak(forth) < 6 and np.exp(4) <= forth.peak(back) < np.exp(4) + 4
    rng, times = np.random.default_rng(0), np.linspace(-1, 1, 41)
    for terms in rng.normal(size=(20, 2, 4, 2, 2)):
        left, right = (
            np.polynomial.polynomial.polyval(times, each).transpose(2, 0, 1) for each in terms
        )
        worst = np.max([abs(a @ right[k:]).max(0) for k, a in enumerate(left)], 0)
        assert (worst <= Curve(terms[0]).peak(Curve(terms[1]))).all()


@pytest.mark.parametrize("formula", ["1/y", "log(y)", "sqrt(y)", "0*log(y)", "log(y)^0", "log(-x)"])
def test_an_expression_that_may_be_undefined_has_no_bound(formula):
    tape, inputs, errors = swept(formula, 2, 0.1, 0)
    inputs.terms[0, 1] = 0.05
    with pytest.raises(UnprovedError), np.errstate(all="ignore"):
        value, rest = image(tape, inputs, errors, shape((1, 1), 1))
        Ceilings.of(Model(value.monomials, value.terms, rest.radii)).on(None)


def turned(x, y, t):
    return np.array([x * np.cos(t) + y * np.sin(t), y * np.cos(t) - x * np.sin(t)])


# The initial values, the rates, and the solution from a start at a time.
FLOWS = {
    "growth": ({"x": [1, 2]}, {"x": "x"}, lambda x, t: x * np.exp(t)),
    "square": ({"x": [0.2, 0.4]}, {"x": "x^2"}, lambda x, t: x / (1 - x * t)),
    "timed": ({"x": [1, 2]}, {"x": "-2*t*x"}, lambda x, t: x * np.exp(-t * t)),
    "drag": ({"x": [-0.1, 0.3]}, {"x": "-x*abs(x)"}, lambda x, t: x / (1 + abs(x) * t)),
    "turn": ({"x": [1, 2], "y": [0, 1]}, {"x": "y", "y": "-x"}, turned),
}


@pytest.mark.parametrize("name", FLOWS)
@pytest.mark.parametrize(("order", "slope", "widest"), [(1, 0, 3), (3, 1, 0.05), (9, 3, 0.05)])
def test_a_flow_holds_the_solution(name, order, slope, widest):
    initial, dynamics, solution = FLOWS[name]
    problem, axes = problem_of(initial, dynamics), len(initial)
    ends = [(k / 4, *[0.02] * axes) for k in (1, 2, 3)] + [None]
    moves = [move_of(problem, end, order, slope, extrapolate=order > 1) for end in ends]
    flow = flow_of(problem, moves)
    steps = [slab for slab in flow.slabs if slab.kind == "step"]
    for point in itertools.product([-1, -0.5, 0.3, 1], repeat=axes):
        start = [
            a + (b - a) * (1 + s) / 2 for (a, b), s in zip(initial.values(), point, strict=True)
        ]
        times = [0, *(k / 4 + 0.02 * sum(point) for k in (1, 2, 3)), 1]
        for slab, (begin, end) in zip(steps, itertools.pairwise(times), strict=True):
            for tau in (-1, 0.2, 1):
                time = (begin + end + tau * (end - begin)) / 2
                error = solution(*start, time) - value_of(slab.inputs, (*point, tau))[:axes]
                moved = np.polynomial.polynomial.polyval(tau, slab.tube.generators)
                assert is_inside(error, moved, slab.tube.slack, 1e-15)
        error = solution(*start, 1) - value_of(flow.front.states, (*point, 0))
        assert is_inside(error, *flow.front.errors.widened(flow.front.states.error), 1e-15)
    assert flow.front.errors.radii.max() < (1e-5 if order == 9 and name != "drag" else widest)


@pytest.mark.parametrize("name", FLOWS)
def test_a_part_of_a_flow_holds_the_solution_and_leaves_the_whole_alone(name):
    """The part has the coordinates from 0 to 1/2 on the first axis. The clock is tilted."""
    initial, dynamics, solution = FLOWS[name]
    problem, axes = problem_of(initial, dynamics), len(initial)
    whole = flow_of(problem, [move_of(problem, (k / 4, *[0.02] * axes), 9, 3) for k in (1, 2)])
    before = repr(vars(whole)), whole.front.states.terms.copy()
    part = whole.part("A").part("a")
    for end in ((0.75, *[0.0] * axes), None):
        part.advance(move_of(problem, end, 9, 3, extrapolate=True), snug_passage)
    assert repr(vars(whole)) == before[0] and (whole.front.states.terms == before[1]).all()
    assert part.box == box_of("Aa", problem)
    for point in itertools.product([-1, 0.3, 1], repeat=axes):
        start = [float(a) + float(b) * s for (a, b), s in zip(part.box, point, strict=True)]
        error = solution(*start, 1) - value_of(part.front.states, (*point, 0))
        assert is_inside(error, *part.front.errors.widened(part.front.states.error), 1e-15)
    assert part.front.errors.radii.max() < (0.05 if name == "drag" else 1e-5)


@pytest.mark.parametrize("steps", [1, 8])
def test_a_flow_holds_the_worst_signals(steps):
    """For x' = y + w and y' = -x + w, the farthest x(1) is the integral of |cos s + sin s|."""
    dynamics = {"x": "y + w", "y": "-x + w"}
    problem = problem_of({"x": 0, "y": 0}, dynamics, disturbances={"w": [-1, 1]})
    ends = [(k / steps,) for k in range(1, steps)] + [None]
    flow = flow_of(problem, [move_of(problem, end, 4, generators=40) for end in ends])
    s = (np.arange(2000) + 0.5) / 2000
    for direction in np.random.default_rng(0).normal(size=(20, 2)):
        farthest = abs(direction @ turned(1, 1, s)).mean()
        reach = abs(flow.front.errors.rows @ direction).sum()
        assert farthest - 1e-6 <= reach
        assert steps == 1 or reach < 1.1 * farthest + 0.02


def test_a_signal_counts_only_where_it_is_constant():
    problem = problem_of({"x": 0}, {"x": "w"}, disturbances={"w": [-1, 1]})
    signal = [([fmpq(0), fmpq(1, 2)], [fmpq(1), fmpq(-1, 2)])]
    for first, middle, radius in [(0.5, 0.25, 0), (0.75, -0.125, 0.75)]:
        flow = flow_of(problem, [move_of(problem, end, 2) for end in ((first,), None)], signal)
        assert flow.front.states.terms[0] == pytest.approx(middle)
        assert flow.front.errors.radii == pytest.approx(radius, abs=1e-6)
