"""Tapes in an a priori set: spreads on the zonotope, signed curvature, symbols and directions."""

import itertools

import numpy as np
import pytest
from flint import arb
from kernel_support import (
    BINARY64,
    backends,
    box_of,
    corners,
    derived,
    directions,
    gamma,
    model_of,
    polynomials,
    random_model,
    real,
    support,
    zonotope_of,
)
from linear_flows import STEP, LinearField
from tapes import G, X, Y, dense, network, noise, oracle, residuals

from rigor.kernels.guesses.readings import ErrorSource
from rigor.kernels.rigorous.apriori import standing
from rigor.kernels.rigorous.model import Matrix
from rigor.kernels.rigorous.operations import Input, Linear, Product
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.rigorous.zonotope import origin
from rigor.model import graph
from rigor.proof.compiler import compile_tape

# As 0 would give no generator at all.
TINY = 2.0**-60


def sin(node):
    return graph.apply("sin", node)


def framed(errors, padding, backend):
    """The a priori set of a step that does not move its errors, with a frame."""
    field = LinearField([[0] * 4], backend=backend)
    field.step(errors, narrow=2, stray=np.array(padding) / 2)
    return field.apriori


def plain(errors, padding, _):
    return standing(errors, np.array(padding, float))


def in_apriori(kind, outputs, rows, errors, padding=(0, 0), g_error=None, backend=BINARY64):
    """The tape, and the largest share of its forcing that is attained in any direction."""
    state, given = model_of(backend, STEP, rows), model_of(backend, STEP, [0], g_error)
    tape, apriori = compile_tape(outputs, "xy", "g", backend), kind(errors, padding, backend)
    value, jacobian, _ = tape.evaluate(state, given, STEP, errors.box() + padding, apriori)
    rows = [row for row in [*errors.rows(), *np.diag(padding)] if row.any()]
    extremes = [np.dot(signs, rows) for signs in corners(len(rows))] if rows else []
    gaps = residuals(outputs, "xy", state, given, value, jacobian, [*extremes, np.zeros(2)])
    along = directions(np.random.default_rng(0), value.lanes)
    bound = support(tape.forcing.added_to(origin(backend, value.lanes)).rows(), along)
    share = (abs(np.array(list(gaps), float) @ along.T) / bound).max()
    assert share <= 1
    return tape, share


@backends("binary64", "arb128")
@pytest.mark.parametrize("kind", [plain, framed])
def test_a_linear_function_is_measured_on_the_zonotope(kind, backend):
    errors = zonotope_of([[1, 0.875]], [0.25, 0.125], backend)
    tape, _ = in_apriori(
        kind, [X - Y, X + Y], [[0, 0]], errors, (2.0**-4, 2.0**-5), backend=backend
    )
    assert tape.spread() == derived(np.array([0.125, 1.875]) + 0.375 + 3 * 2.0**-5)


def test_many_generators_and_a_tangent_that_varies():
    """At x = t = 1 every term has one sign."""
    errors, rows = zonotope_of(np.outer(np.arange(1, 26), [1, -1]) / 325), [[0, 0]]
    given = model_of(BINARY64, STEP, [1, 0.5, 0.25, 0.125, 2, 4])
    tape = compile_tape([(X * 2 + Y) * G], "xy", "g", BINARY64)
    apriori = standing(errors, np.zeros(2))
    tape.evaluate(model_of(BINARY64, STEP, rows), given, STEP, errors.box(), apriori)
    assert tape.spread() == derived([7.875])


def test_the_rounding_of_a_apriori_is_the_derived_one():
    tape, _ = in_apriori(plain, [X - Y], [[0, 0]], zonotope_of([[1, 1]]))
    assert tape.spread() == derived([2 * gamma(2 * 2 + 2)])


def test_a_padding_may_cover_more_states_than_the_zonotope():
    tape, zero = compile_tape([X - Y], "xy", "g", BINARY64), model_of(BINARY64, STEP, [0])
    apriori = standing(box_of([1]), np.array([0.5, 0.25]))
    tape.evaluate(model_of(BINARY64, STEP, [[0, 0]]), zero, STEP, np.array([9.0, 9]), apriori)
    assert tape.spread() == derived([1.75])
    with pytest.raises(ValueError, match="padding"):
        standing(box_of([1, 1]), np.zeros(1))


LINE, SQUARE = zonotope_of([[0.01, 0.02]]), box_of([0.01, 0.02])
QUARTER = [[np.pi / 2, 0]]
# name: the outputs, the state's polynomial, the errors, the padding and the given value's error.
SHARP = {
    "a product along a line": ([X * Y], [[1, 1]], LINE),
    "a product's mixed term": ([X * Y], [[1, 1]], SQUARE),
    "a square's every term": ([(X + Y) * (X + Y)], [[1, 1]], SQUARE),
    "the first factor's padding": ([X * Y], [[0, 0]], box_of([TINY, 1]), (0.5, 0)),
    "the second factor's padding": ([X * Y], [[0, 0]], box_of([1, TINY]), (0, 0.5)),
    "a factor's inherited error": ([(X + G) * Y], [[0, 0]], box_of([TINY, 1]), (0, 0), 0.5),
    "the other's inherited error": ([X * (Y + G)], [[0, 0]], box_of([1, TINY]), (0, 0), 0.5),
    "a form times an error": ([(X * X) * Y], [[0, 0]], SQUARE),
    "an error times a form": ([Y * (X * X)], [[0, 0]], SQUARE),
    "a form times a form": ([(X * X) * (Y * Y)], [[0, 0]], SQUARE),
    "a form through a slope": ([sin(X * X * 3)], [[0, 0]], SQUARE),
    "a form through a bend": ([graph.apply("exp", X * X * 300)], [[0, 0]], SQUARE),
    "a form that varies": ([(X * X) * Y], [[0, 1], [0, 1], [0, 1], [0, 1]], box_of([1, TINY])),
    "a form that is truncated": ([X * X * Y * Y], [[0, 0]] * 5 + [[0, 1]], box_of([1, TINY])),
    "a sine at its top": ([sin(X + Y)], QUARTER, SQUARE),
    "a sine at its steepest": ([sin(X)], [[0, 0]], box_of([0.1, TINY])),
    "a sine's padding": ([sin(X + Y)], QUARTER, box_of([0.01, TINY]), (0, 0.002)),
    "a sine's inherited error": ([sin(X + G)], QUARTER, box_of([0.01, TINY]), (0, 0), 0.01),
    "a sine of a form": ([sin(X + Y * Y)], QUARTER, box_of([0.01, 0.1])),
}


@pytest.mark.parametrize("name", SHARP)
def test_each_term_of_signed_curvature_is_attained(name):
    assert in_apriori(framed, *SHARP[name])[1] > 0.85


def test_the_square_of_the_padding_is_the_derived_one():
    """No error attains it."""
    for node, factor in (X * Y, 3), (sin(X), 1.5 + 0.25 / 6):
        tape, _ = in_apriori(framed, [node], [[0, 0]], box_of([TINY, TINY]), (0.25, 0.25))
        assert tape.forcing.bound()[0] == derived(factor * 0.25**2)


def test_the_error_of_a_sine_is_also_that_of_its_form():
    arguments = [sin(X)], [[0, 0], [1, 0]], box_of([0.5, TINY])
    with_form, without = (
        in_apriori(kind, *arguments)[0].sources[ErrorSource.SLOPE_TRUNCATION, 0]
        for kind in (framed, plain)
    )
    assert with_form == derived(without * (1 + 0.5 / 2))


def test_a_form_in_a_apriori_that_moves_past_the_monomials():
    """Both errors grow to e^2, and the a priori set follows them to the third power of time."""
    field, tape = LinearField([[1, 0, 0, 1]]), compile_tape([X * Y], "xy", "g", BINARY64)
    field.step(box_of([1, 1]), narrow=2)
    given = model_of(BINARY64, STEP, [0])
    (bound,) = tape.evaluate(field.zero, given, STEP, field.assumed, field.apriori)[2]
    assert np.exp(4) <= bound <= 1.01 * np.exp(4)


def test_a_form_is_made_again_for_another_apriori():
    tape = compile_tape([X * X, Y * 0], "xy", "g", BINARY64, step=graph.number(1))
    tape.expand(model_of(BINARY64, STEP, [[0, 0]]), model_of(BINARY64, STEP, [0]), STEP)
    tape.linearise()
    for size in (0.25, 0.5):
        errors = box_of([size, size])
        forcing = tape.remainder(errors.box(), framed(errors, (0, 0), BINARY64), STEP)
        assert forcing.bound()[0] == derived(size**2)


@backends("binary64", "arb128")
def test_curvatures_of_opposite_signs_cancel(backend):
    outputs, errors = (
        [X * X * 4 - Y * Y + sin(X * 2) - sin(Y)],
        zonotope_of([[1e-3, 2e-3]], 0, backend),
    )
    signed, unsigned = (
        in_apriori(kind, outputs, [[0.5, 1]], errors, backend=backend)[0].forcing.bound()[0]
        for kind in (framed, plain)
    )
    assert signed < 1e-8 and unsigned > 1e-5


@backends("binary64", "arb12")
@pytest.mark.parametrize("kind", [plain, framed])
@pytest.mark.parametrize("activation", ["sin", "tanh", "relu"])
def test_a_network_in_a_wide_apriori(backend, kind, activation):
    rng = np.random.default_rng(5)
    control = network(rng, activation, widths=(3, 3, 3, 2))
    outputs = [graph.select(control, [0]) * Y, graph.select(control, [1]) + sin(X * Y)]
    rows = random_model(rng, BINARY64, STEP, 2, decay=0.05).floats()
    errors = zonotope_of([[0.1, 0.08], [0.01, -0.02]], 0, backend)
    assert in_apriori(kind, outputs, rows, errors, (1e-3, 0), 1e-4, backend)[1] > 0.05


def deviations(output, rows, g_error, errors=None):
    """For a network of three layers: its bound on output - value, and the largest true one."""
    errors = errors or box_of([0, 0])
    state, given = model_of(BINARY64, STEP, rows), model_of(BINARY64, STEP, [0], g_error)
    tape, truth = compile_tape([output], "xy", "g", BINARY64), oracle([output])
    assert tape.layers == 3
    value, *_ = tape.evaluate(state, given, STEP, errors.box(), standing(errors, np.zeros(2)))
    gaps = []
    for point, signs in itertools.product(corners(2), corners(3)):
        centre = [*map(real, polynomials(state)(point)), 0]
        variables = np.add(centre, signs * np.array([*errors.box(), g_error]))
        (exact,) = truth(dict(zip("xyg", variables, strict=True)))
        gaps.append(abs(exact - real(polynomials(value)(point)[0])))
    return tape.operations[-1].gaps()[1][0], float(max(gaps))


def layered(*layers):
    node = graph.stack([X + G, Y + G])
    for name, rows, offsets in layers:
        node = graph.apply(name, dense(rows, node, offsets))
    return dense([[1, 1]], node)


HADAMARD, IDENTITY = [[1, 1], [1, -1]], np.eye(2)


def test_errors_that_layers_share_cancel():
    """By magnitudes, each of these layers would double the error."""
    mixing = [("relu", HADAMARD, [9, 9]), ("relu", HADAMARD, [0, 9]), ("relu", HADAMARD, [0, 0])]
    bound, truth = deviations(layered(*mixing), [[0, 0]], 0.125)
    assert truth == 0.5 and bound == derived(truth)


@pytest.mark.parametrize(
    ("first", "rows", "g_error", "least"),
    [
        (("sin", IDENTITY, [0, 0]), [[0, 0]], 2.0**-12, 0.99),
        (("relu", IDENTITY, [0, 0]), [[0, 0]], 0.25, 0.99),
        (("exp", IDENTITY, [0, 0]), [[0, 0]], 0.125, 0.98),
        (("exp", IDENTITY, [0, 0]), [[0, 0], [0.25, 0.25]], 1, 0.4),
        (("relu", [[1, 0], [0, 2.0**-9]], [0, 0]), [[0, 0]], 0.25, 0.99),
    ],
    ids=["a slope", "a gap", "a bend", "a slope that varies", "too small for a symbol"],
)
def test_each_part_of_a_shared_error_is_attained(first, rows, g_error, least):
    passing = "relu", IDENTITY, [9, 9]
    for layers in ([first, passing, passing], [("relu", IDENTITY, [0, 0]), first, passing]):
        bound, truth = deviations(layered(*layers), rows, g_error)
        assert (least if layers[0] is first else 0.3) * bound <= truth <= bound


def shared_deviation(first, second, factor=None, slope_order=2):
    """The bound on g first, times a polynomial if one is given, times second, for |g| <= 1."""

    def linear(arg, rows):
        inner, outer = len(rows), len(rows[0])
        entries = np.array(rows, object)
        matrix = Matrix(BINARY64, inner, outer, entries.ravel().tolist())
        transpose = Matrix(BINARY64, outer, inner, entries.T.ravel().tolist())
        return Linear(
            outer, [arg], [matrix], [transpose], Matrix(BINARY64, 1, outer, [0.0] * outer)
        )

    x, g = Input(2, varies=False, exact=True), Input(1, varies=False, exact=False)
    operations = [linear(g, first)]
    operations += [Product([operations[0], x])] if factor else []
    operations.append(linear(operations[-1], second))
    state = model_of(BINARY64, STEP, np.outer(factor or [0], [1, 1]))
    given, apriori = model_of(BINARY64, STEP, [0], 1), standing(box_of([0, 0]), np.zeros(2))
    tape = Tape(BINARY64, x, g, operations, [], layers=3)
    tape.evaluate(state, given, space((1, 1), slope_order), np.zeros(2), apriori)
    return operations[-1].gaps()[1][0]


def test_symbols_allow_for_uncertain_weights_and_slopes():
    ball, both, total = arb(1, 0.25), [[1.0, 1.0]], [[1.0], [1.0]]
    assert shared_deviation([[ball]], [[ball]]) == derived(1.25**2)
    for slope_order in (0, 2):
        assert shared_deviation(both, total, [1, 0.5], slope_order) == derived(2 * 1.5)


def test_the_rounding_of_symbols_is_the_derived_one():
    both, difference = [[1.0, 1.0]], [[1.0], [-1.0]]
    sums = gamma(2 + 1) + gamma(3 + 1)
    assert shared_deviation(both, difference) == derived(2 * sums)
    # The slope is rounded as it is copied, and again as it scales the symbols.
    assert shared_deviation(both, difference, [1]) == derived(2 * (sums + gamma(4) + gamma(4)))


def test_a_lone_noise_is_a_generator_and_its_rounding():
    tape, _ = in_apriori(plain, [noise()], [[0, 0]], box_of([0, 0]))
    assert tape.forcing.added_to(box_of([0])).rows().ravel() == derived([1, gamma(3)])
    assert in_apriori(plain, [noise(2.0**-210)], [[0, 0]], box_of([0, 0]))[1] > 0.99


def test_what_merging_leaves_of_a_thin_forcing_joins_its_box():
    """The pushes differ from (1, 1) by less than the merger sees."""
    lesser = np.column_stack([np.ones(6), 1 + 2.0**-45 * np.tile([1, -1], 3)])
    thin = np.vstack([np.full((6, 2), 1.125), lesser])
    field = LinearField([[0] * 4], pushes=np.stack([thin, 0 * thin], axis=1))
    rows = field.remainder(np.zeros(2), None, None).added_to(box_of([0, 0])).rows()
    assert 1 <= support(rows, np.array([[1.0, -1]])) / (6 * 2.0**-45) < 1.5


@backends("binary64", "arb128")
def test_noise_keeps_its_direction(backend):
    one, other = noise(0.5), noise(0.25)
    outputs, nothing = [one + other, one * 2 - other], box_of([0, 0], backend)
    tape, share = in_apriori(plain, outputs, [[0, 0]], nothing, backend=backend)
    rows = tape.forcing.added_to(nothing).rows()
    assert share > 1 - 1e-9 and support(rows, np.array([[2.0, -1]])) == derived([0.75])


@pytest.mark.parametrize("monomial", range(STEP.size))
def test_noise_through_an_adjoint_that_varies_is_attained(monomial):
    rows = np.zeros((STEP.size, 2))
    rows[0, 0], rows[monomial, 0] = 0.25, 1
    tape, share = in_apriori(plain, [X * noise()], rows, box_of([0, 0]))
    assert share > 1 - 1e-9 and tape.forcing.bound() == derived([rows.sum()])


def test_many_noises_are_merged():
    weights = np.random.default_rng(6).normal(size=(2, 40))
    total = dense(weights, graph.stack([noise() for _ in range(40)]))
    tape, zero = compile_tape([total], "x", "g", BINARY64), model_of(BINARY64, STEP, [0])
    tape.evaluate(zero, zero, STEP, np.zeros(1))
    along = directions(np.random.default_rng(0), 2)
    bound = support(tape.forcing.added_to(origin(BINARY64, 2)).rows(), along)
    truth = support(weights.T, along)
    assert tape.forcing.count < 20 and (truth <= bound).all() and (bound <= 1.15 * truth).all()
