"""Tapes: output - value - jacobian e must lie within the remainder.

Most terms of a bound are attained in some limit, so containment there fails if one is halved. The
others are compared with their derivation, worked by hand for one small case.
"""

import math
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, fmpq, fmpq_mat
from kernel_support import (
    BACKENDS,
    BINARY64,
    backends,
    derived,
    gamma,
    model_of,
    mp,
    polynomials,
    random_model,
    real,
)
from tapes import G, X, Y, attained, evaluate, network, oracle

from rigor.errors import EnclosureError
from rigor.kernels.guesses.readings import ErrorSource
from rigor.kernels.rigorous.functions import Reciprocal, Sine
from rigor.kernels.rigorous.model import Matrix
from rigor.kernels.rigorous.operations import Input, Linear, Product
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.tape import Tape
from rigor.model import graph
from rigor.proof.compiler import compile_tape

# Each function, with centres at which its bounds on the derivatives are nearly attained.
CENTRES = {
    "sin": [0, 1.5],
    "cos": [0, 1.5],
    "reciprocal": [0.75, -3],
    "exp": [-1, 2],
    "log": [0.5, 3],
    "tanh": [0, 0.66, 3, -3],
    "atan": [0, 0.58],
    "softplus": [0, 1, 5, -5],
    "erf": [0, 0.71],
    "sqrt": [2],
    "power": [0.75, 2],
    "square": [1.5],
    "sinh": [3, -3],
    "cosh": [0, -3],
    "asin": [0.5, -0.5],
    "acos": [0.5],
}
every_function = pytest.mark.parametrize("name", CENTRES)


def function(name, argument):
    if name == "power":
        return graph.power(argument, graph.number(Fraction(-3, 2)))
    return argument * argument if name == "square" else graph.apply(name, argument)


def by_source(backend, node, rows, order, box, slope_order=None, given_error=None):
    """As `evaluate`, through adjoints. Time has weight 0, so the series is the given polynomial."""
    monomials = space((1, 0), order)
    slopes = space((1, 0), order if slope_order is None else slope_order)
    state, given = (
        model_of(backend, monomials, rows),
        model_of(backend, monomials, [0], given_error),
    )
    tape = compile_tape([node], "x", ["g"], backend, step=graph.number(1))
    tape.expand(state, given, slopes)
    value, jacobian = tape.linearise()
    forcing, parts = tape.remainder(np.array([box], float), None, slopes), tape.sources
    for bound in (forcing.bound(), parts[: ErrorSource.ROUNDING].sum(axis=0) * (1 + 1e-12)):
        share = attained([node], "x", state, given, (value, jacobian, bound), [box])
    return jacobian, parts[:, 0], share


@backends("binary64", "arb3", "arb12", "unlinked3", "arb128")
@every_function
def test_each_function_in_a_weighted_space(backend, name):
    rng, outputs = np.random.default_rng(1), [function(name, X + Y * Fraction(1, 3) + G)]
    tape = compile_tape(outputs, "xy", ["g"], backend)
    for order in (0, 1, 2, 5):
        monomials, box = space((1, 2), order), np.array([1e-3, 2e-3])
        coefficients = random_model(rng, backend, monomials, 2, decay=0.1).floats()
        coefficients[0] = 0.2 if name in ("asin", "acos") else 2, 0.1
        state = model_of(backend, monomials, coefficients)
        given = model_of(backend, monomials, [0.01], 1e-6)
        result = tape.evaluate(state, given, space((1, 2), order // 2), box)
        attained(outputs, "xy", state, given, result, box)
        assert result[2][0] < (0.25 if order < 5 else 1e-3) + 1000 * 2.0**-backend.precision


@backends("binary64", "arb128")
@every_function
def test_each_error_term_is_nearly_attained_when_it_is_alone(backend, name):
    node = function(name, X + G)
    regimes = {
        "truncation": [{"h": 2.0**-7, "order": order, "box": 0} for order in (1, 2)],
        "slope truncation": [{"h": 2.0**-8, "order": 7, "box": 2.0**-20, "slope_order": 0}],
        "curvature": [{"h": 0, "order": 1, "box": 2.0**-8}],
        "given error": [{"h": 0, "order": 1, "box": 0, "given_error": 2.0**-12}],
    }
    for regime, settings in regimes.items():
        shares, through_adjoints = [], []
        for centre in CENTRES[name]:
            for options in map(dict, settings):
                rows, box = [centre, options.pop("h")], options.pop("box")
                shares.append(evaluate(backend, [node], rows, box=[box], **options)[1])
                through_adjoints.append(by_source(backend, node, rows, box=box, **options)[2])
        # The bound a (a + 1) on a power's second derivative is three times a square root's.
        least = 0.3 if (name, regime) == ("sqrt", "curvature") else 0.6
        assert min(max(shares), max(through_adjoints)) > least, regime


@every_function
def test_the_slope_is_enclosed_by_itself(name):
    """At equal orders its error is a small part of the remainder, so it is tested apart."""
    node, h = function(name, X), 2.0**-6
    slope = oracle([graph.rate(node, {"x": graph.number(1)})])
    for centre in CENTRES[name]:
        for order in (1, 2):
            jacobian, parts, _ = by_source(BINARY64, node, [centre, h], order, 2.0**-30)
            for x in (-1, 1):
                (exact,) = slope({"x": mp.mpf(centre) + h * x})
                gap = abs(exact - real(polynomials(jacobian)((x, 0))[0]))
                assert gap <= parts[1] * 2.0**30 < 300 * h ** (order + 1)


@backends("binary64", "arb128")
@pytest.mark.parametrize("slope_order", [0, 2])
def test_a_polynomial_with_positive_terms_attains_its_whole_bound(backend, slope_order):
    rows, options = [[1, 2], [0.5, 0.25], [0.25, 1]], {"slope_order": slope_order}
    for node in (X * Y, (X + G) * Y * 3 + Y, Y * (X + G) + G * 2):
        given = {"given": [1, 1], "given_error": 0.125}
        _, share = evaluate(backend, [node], rows, 2, [0.5, 0.25], **options, **given)
        assert share > 1 - 1e-8
    cubic = (X + G) * (X + G * 2) * (X + 1) + X * X
    *_, share = by_source(backend, cubic, [1, 0.5, 0.25], 2, 0.5, given_error=0.125, **options)
    assert share > 1 - 1e-8


@pytest.mark.parametrize("name", ["sin", "exp", "reciprocal"])
def test_the_bend_of_a_slope_carries_an_inherited_error(name):
    # Where the slope is stationary or small, what is inherited passes through the bend alone.
    node = function("cos" if name == "sin" else name, X + G)
    centre = {"sin": 0, "exp": 0, "reciprocal": 1}[name]
    assert evaluate(BINARY64, [node], [centre], 1, [0], given_error=2.0**-6)[1] > 0.99
    assert by_source(BINARY64, node, [centre], 1, 0, given_error=2.0**-6)[2] > 0.99


def test_an_inherited_error_passes_through_a_truncated_slope():
    options = {"slope_order": 0, "given_error": 1e-6}
    assert evaluate(BINARY64, [graph.apply("cos", X + G)], [0, 0.01], 8, [0], **options)[1] > 0.99
    assert by_source(BINARY64, graph.apply("cos", X + G), [0, 0.01], 8, 0, **options)[2] > 0.99
    # No slope of a sine exceeds 1, however large its polynomial's norm.
    assert (
        evaluate(BINARY64, [graph.apply("sin", X + G)], [0, math.pi], 40, [0], **options)[1] > 0.99
    )


def growth(x):
    """The kernels' upper bound on exp."""
    return (1 - x / 1024) ** -1024


def test_gronwall_bounds_are_the_derived_ones():
    """U = centre + h x at order 1. Each is (the dropped term + eta h) exp(L h)."""
    h, a = 0.25, 0.5
    inverse_error = h * h / (1 - h)
    eta = a * (a * h * h + (1 + a * h) * inverse_error)
    root = (a * (1 - a) * h * h / 2 + eta * h) * growth(a * h / (1 - h))
    cases = {
        "exp": (0, h * h / 2 * growth(h), 0, 1),
        "tanh": (0, h**3 * growth((1 + h) * h), h * h, 1 + h),
        "log": (1, h * h / 2 + inverse_error * h, inverse_error, 0),
        "sqrt": (1, root, eta, a / (1 - h)),
    }
    for name, (centre, error, eta, lipschitz) in cases.items():
        _, parts, _ = by_source(BINARY64, graph.apply(name, X), [centre, h], 1, 2.0**-40)
        assert parts[:2] == derived([error, (eta + lipschitz * error) * 2.0**-40]), name
    # A power's curvature starts from its value at the centre, error included.
    curvature = (1 + root) / (1 - h) ** 2 * growth(a * 2 * h / (1 - h)) * a * (a + 1)
    assert parts[2] == derived(curvature * 2.0**-80 / 2, rel=2e-3)


def test_the_rounding_of_du_lengthens_the_ray_as_derived():
    """Far out, tanh is 1 and the ray's length V is all rounding, so the error is eta V exp(2 V)."""
    line = space((1,), 1)
    tape = compile_tape([graph.apply("tanh", X)], "x", ["g"], BINARY64)
    errors, length = [], gamma(1 + 3) * 2.0**47
    for centre in (2.0**47, 2.0**48):
        state, given = model_of(BINARY64, line, [centre]), model_of(BINARY64, line, [0])
        tape.evaluate(state, given, line, np.zeros(1))
        errors.append(tape.operations[-1].value.errors()[0])
    assert errors[1] / errors[0] == derived(2 * growth(4 * length) / growth(2 * length), rel=1e-3)


def test_curvatures_are_the_derived_ones():
    """Each is a bound on f'' over centre +- box, times box^2 / 2."""
    box, low, ratio = 0.25, 1.75, 0.5 / 1.75
    cases = [
        ("sin", 2, 1),
        ("atan", 2, 1),
        ("erf", 2, 1),
        ("exp", 2, growth(2.25)),
        ("tanh", 0, 2 * box),
        ("tanh", 0.5, 0.77),
        ("tanh", -2, 8 * growth(-2 * low)),
        ("softplus", 0, 0.25),
        ("softplus", 2, growth(-low)),
        ("sinh", -2, growth(2.25) / 2),
        ("sinh", 0, growth(box) * box),
        ("cosh", -2, (growth(2.25) + 1) / 2),
        ("asin", -0.5, 0.75 / (1 - 0.75**2) ** 1.5),
        ("log", 2, low**-2),
        ("reciprocal", -2, 2 * low**-3),
        ("sqrt", 2, math.sqrt(2) * low**-2 * growth(ratio / 2) * 0.5 * 1.5),
    ]
    for name, centre, curvature in cases:
        _, parts, _ = by_source(BINARY64, graph.apply(name, X), [centre], 1, box)
        assert parts[2] == derived(curvature * box * box / 2), name


def own_error(build, rows, order, backend=BINARY64):
    """The error of one operation on exact polynomials."""
    monomials = space((1,), order)
    state = model_of(backend, monomials, rows)
    x, given = Input(state.lanes, varies=True, exact=True), Input(1, varies=False, exact=False)
    tape = Tape(backend, x, given, [build(x)], [])
    zero = model_of(backend, monomials, [0])
    return tape.evaluate(state, zero, monomials, np.zeros(state.lanes))[2][0]


def test_binary64_rounding_terms_are_the_derived_ones():
    """At order 40 nothing else is left. A term of degree d in a product sums d + 1 others."""
    h = 0.5
    euler = 40 * gamma(1 + 3) * (1 + h)
    recurrence = math.exp(h) * (gamma(0) * 2 * h * (1 + h) + gamma(2) * h + euler)
    assert own_error(Sine, [1, h], 40) == derived(2 * 2.0**-48 + recurrence)
    assert own_error(lambda x: Product([x, x]), [1, h], 40) == derived(gamma(0) * (2**2 + 1.5**2))

    norm, sums = 1 / (3 - h), h / (3 - h)
    first = float(abs(Fraction(1, 3) - Fraction(1 / 3)))
    product = gamma(0) * ((3 + 2 * h) * 3 * norm**2 + (3 + h) * norm)
    residual = product + 3 * first * (1 + sums) + gamma(2) * sums
    assert own_error(Reciprocal, [3, h], 40) == derived(residual / (3 - h), rel=1e-5)

    def linear(x, weight=-2.0, offset=5.0):
        matrix = Matrix(BINARY64, 1, 1, [weight])
        return Linear(1, [x], [matrix], [matrix], Matrix(BINARY64, 1, 1, [offset]))

    assert own_error(linear, [1, h], 1) == derived(gamma(2) * (2 * 1.5 + 5))
    balls = arb(-2, 0.25), arb(5, 0.125)
    assert own_error(lambda x: linear(x, *balls), [1, h], 1) == derived(0.25 * 1.5 + 0.125)


@backends("arb3", "arb12", "unlinked3")
@pytest.mark.parametrize("name", ["sin", "reciprocal", "exp", "log", "square"])
def test_rounding_at_low_precision_is_enclosed(backend, name):
    rng, node = np.random.default_rng(2), function(name, X)
    rows = rng.uniform([1, -0.1, -0.01], [2, 0.1, 0.01], (12, 3))
    shares = [evaluate(backend, [node], row[:n], 6, [0])[1] for row in rows for n in (1, 3)]
    assert max(shares) > 0.05


@backends("binary64", "arb12")
@pytest.mark.parametrize("order", [1, 6])
def test_a_tanh_layer_with_wide_arguments(backend, order):
    tanh = [graph.apply("tanh", graph.stack([X + G, X * Fraction(1, 2)]))]
    for rows, box in [([0, 1], 0), ([0.5, 2, -0.5], 0.1), ([-1], 1), ([3, 4], 0.01)]:
        assert evaluate(backend, tanh, rows, order, [box], given_error=0.01)[1] > 0.01


@backends("binary64", "arb12")
@pytest.mark.parametrize(
    ("name", "message"),
    [("log", "log"), ("sqrt", "sqrt"), ("power", "fractional power"), ("reciprocal", "divisor")],
)
def test_leaving_the_domain_is_refused_by_name(backend, name, message):
    for rows, box, error in [([0], 0, 0), ([1, 1], 0, 0), ([1], 1, 0), ([1, 0.5], 0.25, 0.25)]:
        with pytest.raises(EnclosureError, match=message):
            evaluate(backend, [function(name, X + G)], rows, 3, [box], given_error=error)
    with pytest.raises(EnclosureError, match=message):
        evaluate(backend, [function(name, X) * 0], [0], 1, [0])


@pytest.mark.parametrize("sign", [1, -1])
def test_an_interval_domain_is_left_at_either_end(sign):
    with pytest.raises(EnclosureError, match="asin"):
        evaluate(BINARY64, [graph.apply("asin", X)], [0.75 * sign], 1, [0.25])


def test_the_rounding_of_a_sum_in_arb_is_attained():
    assert evaluate(BACKENDS["arb3"], [X * 8 + Y], [[7, 7]], 1, [0, 0])[1] > 0.6


def test_overflow_gives_no_finite_bound():
    line, w = space((1,), 1), 10**200
    tape = compile_tape([(X * w) * (X * w) - (X * w) * (Y * w) + 1], "xy", ["g"], BINARY64)
    state, given = model_of(BINARY64, line, [[1.5, 1.5], [0.5, 0.5]]), model_of(BINARY64, line, [0])
    assert not np.isfinite(tape.evaluate(state, given, line, np.zeros(2))[2][0])


def test_the_bound_on_exp_overflows_rather_than_wraps():
    line, tape = space((1,), 1), compile_tape([graph.apply("exp", X)], "x", ["g"], BINARY64)
    zero = model_of(BINARY64, line, [0])
    assert not np.isfinite(tape.evaluate(zero, zero, line, np.array([4096.0]))[2][0])


def test_the_rounding_of_a_tangent_is_the_derived_one():
    assert evaluate(BINARY64, [X * 3], [0], 1, [0.5])[0][0] == derived(gamma(2) * 3 * 0.5)


@backends("binary64", "portable", "arb12", "unlinked64")
@pytest.mark.parametrize("activation", ["sin", "tanh", "softplus", "erf", "atan", "relu"])
def test_deep_networks(backend, activation):
    rng = np.random.default_rng(3)
    outputs, monomials, box = [network(rng, activation)], space((1, 1), 3), np.array([1e-3, 2e-3])
    state = random_model(rng, backend, monomials, 2, decay=0.1)
    given = model_of(backend, monomials, [0.3, 0.01], 1e-6)
    tape = compile_tape(outputs, "xy", ["g"], backend)
    result = tape.evaluate(state, given, space((1, 1), 1), box)
    attained(outputs, "xy", state, given, result, box)
    assert result[2].max() < (0.05 if activation == "relu" or backend.precision < 53 else 1e-3)


@backends("binary64", "arb12", "arb128")
@pytest.mark.parametrize("activation", ["sin", "tanh"])
@pytest.mark.parametrize("weights", [(1, 1), (2, 1), (1, 2)], ids=str)
def test_a_closed_loop_along_its_own_series(backend, activation, weights):
    rng, step = np.random.default_rng(4), graph.number(Fraction(1, 20))
    control = network(rng, activation)
    rates = [graph.select(control, [0]) + Y, graph.select(control, [1]) * X]
    monomials, box = space(weights, 4), np.array([1e-4, 2e-4])
    centre = random_model(rng, backend, monomials.without(1), 2, decay=0.1)
    given = model_of(backend, monomials, [0.3], 1e-7)
    tape = compile_tape(rates, "xy", ["g"], backend, step=step)
    series = tape.expand(centre, given, space(weights, 2))
    value, jacobian = tape.linearise()
    rounding = 100 * 2.0**-backend.precision
    defect = series - centre.into(monomials) - value.remap(monomials.integral(1, monomials))
    assert abs(defect.floats()).max() < rounding
    for scale in (1, 100, 0):
        remainder = tape.remainder(scale * box, None, space(weights, 1)).bound()
        result = value, jacobian, remainder
        attained([rate * step for rate in rates], "xy", series, given, result, scale * box)
        assert remainder.max() < 1e-3 + rounding


def test_errors_cancel_through_signed_products():
    both = graph.affine([(fmpq_mat(2, 1, [1, 1]), X + G)], fmpq_mat(2, 1, [0, fmpq(1, 100)]))
    node = graph.affine([(fmpq_mat(1, 2, [1, -1]), graph.apply("sin", both))], fmpq_mat(1, 1))
    remainder, share = evaluate(BINARY64, [node], [1], 2, [0], given_error=1e-6)
    assert remainder[0] < 1e-8 and share > 0.99
