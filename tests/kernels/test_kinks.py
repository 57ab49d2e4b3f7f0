"""Operations that are not smooth: the ReLU, a root near 0, and an unknown error."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from kernel_support import (
    BACKENDS,
    BINARY64,
    backends,
    derived,
    gamma,
    model_of,
    polynomials,
    zonotope_of,
)
from tapes import G, X, Y, attained, dense, evaluate, matrix, noise

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.apriori import standing
from rigor.kernels.rigorous.kinks import Relu
from rigor.kernels.rigorous.space import space
from rigor.model import graph
from rigor.proof.compiler import compile_tape

RELU = [graph.apply("relu", X + G)]
LINE = space((1,), 1)


@backends("binary64", "arb12", "arb128")
def test_relu_is_exact_off_the_kink_and_sharp_across_it(backend):
    for centre in (-2, 2):
        assert evaluate(backend, RELU, [centre, 1], 1, [0.5])[0][0] < 4e-3
    for rows, box, error in [([0.5, 1], 0, 0), ([-0.5, 1], 0.5, 0), ([0], 1, 0), ([0], 0, 1)]:
        assert evaluate(backend, RELU, rows, 1, [box], given_error=error)[1] > 0.99


@pytest.mark.parametrize("dip", [1e-20, 1.2e-16], ids=["slope rounded up", "slope rounded down"])
def test_relu_allows_for_the_rounding_of_its_slope(dip):
    """The gaps at the two ends differ only by that, which shows when the kink is near one end."""
    line, backend = space((1,), 2), BACKENDS["arb128"]
    state, given = model_of(backend, line, [-dip, 0, 1]), model_of(backend, line, [0])
    tape = compile_tape([graph.apply("relu", X)], "x", ["g"], backend)
    value, _, (remainder,) = tape.evaluate(state, given, line, np.zeros(1))
    for x in (0, 1):
        gap = max(x - Fraction(dip), 0) - polynomials(value)((x,))[0]
        assert abs(gap) <= remainder < 3e-15


def test_relu_uses_a_thin_zonotope():
    outputs, errors = [graph.apply("relu", X - Y + G)], zonotope_of([[1, 0.875]])
    state, given = model_of(BINARY64, LINE, [[0, 0]]), model_of(BINARY64, LINE, [0], 0.125)
    tape = compile_tape(outputs, "xy", ["g"], BINARY64)
    result = tape.evaluate(state, given, LINE, errors.box(), standing(errors, np.zeros(2)))
    assert result[2][0] == derived(0.25 / 4 + 0.125 / 2)
    assert attained(outputs, "xy", state, given, result, None, [(1, 0.875), (-1, -0.875)]) > 0.99


def along_the_line(value, jacobian, rows, box):
    """The largest gap of relu(P + e), over a fine grid of the variable."""
    x = np.linspace(-1, 1, 401)
    centre, level, slope = (
        np.polynomial.polynomial.polyval(x, np.ravel(terms))
        for terms in (rows, value.floats(), jacobian.floats())
    )
    return max(abs(np.maximum(centre + e, 0) - level - e * slope).max() for e in (-box, 0, box))


@backends("binary64", "arb128")
@pytest.mark.parametrize("centre", [0, 0.3, -0.6, 0.95])
@pytest.mark.parametrize(("order", "box"), [(2, 0), (2, 0.1), (1, 0)])
def test_a_parabola_stands_in_for_a_kink(backend, centre, order, box):
    monomials, tape = space((1,), order), compile_tape([graph.apply("relu", X)], "x", "g", backend)
    state, given = model_of(backend, monomials, [centre, 1]), model_of(backend, monomials, [0])
    remainders = []
    for curved in (False, True):
        result = tape.evaluate(state, given, monomials, np.array([box], float), None, curved)
        gap = along_the_line(*result[:2], [centre, 1], box)
        assert (0.8 if order == 2 else 0.5) * result[2][0] < gap <= result[2][0]
        remainders.append(result[2][0])
    if (centre, order, box) == (0, 2, 0):
        assert remainders[1] < 0.3 * remainders[0]


@backends("binary64", "arb128")
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seen", [[0, 1], [2, 1], [-2, 1], [0.25, 0.5]], ids=str)
def test_a_line_that_was_chosen_for_another_range_is_still_enclosed(backend, curved, seen):
    """A step fixes it from a first look. Time has weight 0, so the series is the centre."""
    monomials, relu = space((1, 0), 2), [graph.apply("relu", X)]
    tape = compile_tape(relu, "x", "g", backend, step=graph.number(1))
    given = model_of(backend, monomials, [0])
    tape.survey(model_of(backend, monomials, seen), given, monomials, np.zeros(1), None, curved)
    for rows, box in ([0, 3], 0), ([3, 1], 0), ([-3, 1], 0), ([0], 2), ([0.3, 0.1], 0):
        tape.expand(model_of(backend, monomials, rows), given, monomials)
        value, jacobian = tape.linearise()
        (bound,) = tape.remainder(np.array([box], float), None, monomials).bound()
        gap = along_the_line(value, jacobian, rows, box)
        assert gap <= bound <= (5 if box and curved else 1.001) * gap + 1e-13


def held_relu(backend, curved):
    """A function from U's coefficients to the operation, with q chosen for [-1, 1]."""
    monomials, relu = space((1, 0), 2), [graph.apply("relu", X)]
    tape = compile_tape(relu, "x", "g", backend, step=graph.number(1))
    given, seen = (model_of(backend, monomials, rows) for rows in ([0], [0, 1]))
    tape.survey(seen, given, monomials, np.zeros(1), None, curved)

    def at(*rows):
        tape.expand(model_of(backend, monomials, rows), given, monomials)
        tape.linearise()
        tape.remainder(np.zeros(1), None, monomials)
        return next(operation for operation in tape.operations if isinstance(operation, Relu))

    return at


@pytest.mark.parametrize("curved", [False, True])
def test_the_rounding_of_a_kink_is_the_derived_one(curved):
    """Beside each zero of the gap, where nothing else hides it."""
    at = held_relu(BINARY64, curved)
    level, slope, bow = at(0, 1).value.floats()[:, 0]
    for root, shift in itertools.product(np.roots([-bow, 1 - slope, -level]), (-1, 1)):
        u = root * (1 + shift * 2.0**-46)
        relu = at(u)
        ends = map(Fraction, model_of(BINARY64, LINE, [u], relu.arg.gaps()[1][0]).ranges()[0])
        gap = max(
            abs((1 - Fraction(slope) - Fraction(bow) * x) * x - Fraction(level)) for x in ends
        )
        rounding = gamma(8) * ((1 - slope + bow * u) * u + level)
        assert relu.gaps()[0][0] - float(gap) == derived(rounding, 0.1)
        size = (slope + bow * u) * u
        rounding = gamma(2) * (level + (1 + curved) * size) + curved * 2 * gamma(0) * size
        assert relu.value.errors()[0] == derived(rounding)


@pytest.mark.parametrize("size", [np.inf, np.nan])
def test_a_range_that_is_not_finite_has_no_finite_gap(size):
    assert not np.isfinite(held_relu(BINARY64, curved=False)(size).gaps()[0][0])


def test_a_parabola_is_rounded_in_arb():
    at = held_relu(BACKENDS["arb3"], curved=True)
    for u in np.outer([4, 5, 6, 7, -4, -5, -6, -7], 2.0 ** np.arange(-2, 6)).ravel():
        relu = at(u)
        gap = abs(max(u, 0) - relu.value.floats()[0, 0])
        assert gap <= relu.gaps()[0][0] + relu.value.errors()[0]
    # slope + bow u is rounded twice, by up to 4 each time, and the value by up to 256.
    assert at(64).value.errors()[0] == derived(2 * 4 * 64 + 256)


@backends("binary64", "arb12")
def test_the_larger_and_the_lesser(backend):
    for node in (graph.maximum(X, Y), graph.minimum(X, Y), graph.absolute(X - Y)):
        assert evaluate(backend, [node], [[0, 0.25], [1, 0]], 1, [0.25, 0])[1] > 0.98
    far = graph.maximum(graph.number(-(10**38)), X)
    assert evaluate(backend, [graph.maximum(X, graph.number(3))], [1, 1], 1, [0])[0][0] < 0.01
    assert evaluate(backend, [far], [1, 1], 1, [0])[0][0] < 0.01


@backends("binary64", "arb12", "arb128")
def test_a_root_near_zero(backend):
    norm = graph.apply("sqrt", X * X + Y * Y)
    remainder, share = evaluate(backend, [norm], [[0, 0], [0.3, 0.4]], 2, [0, 0])
    assert remainder[0] == derived(0.25, rel=1e-2) and share > 0.99
    remainder, share = evaluate(backend, [norm], [[0, 0]], 2, [0.3, 0.4])
    assert remainder[0] == derived(0.25, rel=1e-2) and share > 0.99
    remainder, _ = evaluate(backend, [norm], [[3, 4], [0.3, -0.1]], 4, [1e-3, 1e-3])
    assert remainder[0] < 0.05


@backends("binary64", "arb128")
def test_a_level_that_was_chosen_for_another_range_still_encloses_a_root(backend):
    monomials, root = space((1, 0), 2), [graph.power(X, graph.number(Fraction(1, 2)))]
    tape = compile_tape(root, "x", "g", backend, step=graph.number(1), bases=[X])
    given, seen = (model_of(backend, monomials, rows) for rows in ([0], [2, 2]))
    tape.survey(seen, given, monomials, np.zeros(1), None, False)
    for rows, box, gap in ([8, 8], 0, 3), ([4.5], 4.5, 2), ([0.5, 0.5], 0, 1):
        state = model_of(backend, monomials, rows)
        tape.expand(state, given, monomials)
        result = (
            *tape.linearise(),
            tape.remainder(np.array([box], float), None, monomials).bound(),
        )
        assert result[2][0] == derived(gap)
        assert attained(root, "x", state, given, result, [box]) > 0.999


@backends("binary64", "arb12", "arb128")
@pytest.mark.parametrize("sign", [1, -1])
def test_an_unknown_error_grows_with_its_arguments(backend, sign):
    outputs = [X + noise(0.125, (0.25, X + G), (0.5, Y * Y))]
    rows = np.array([[2, 1], [1, 0.5]]) * sign
    remainder, share = evaluate(backend, outputs, rows, 2, [0.5, 0.5], given_error=0.25)
    assert remainder[0] == derived(0.125 + 0.25 * 3.75 + 0.5 * 4, rel=1e-2) and share > 0.99


def test_a_wide_sum_is_bounded_by_the_magnitudes_of_its_terms():
    signs, state = np.tile([1.0, -1], 10), graph.stack([X, Y])
    wides = [dense(np.outer(signs, [k, 2 * k]), state, 4 * k * signs) for k in (1, -3)]
    outputs = [graph.slack([(matrix(np.full((1, 20), 1 / 32)), w) for w in wides], matrix([[0.5]]))]
    remainder, share = evaluate(BINARY64, outputs, [[1, 1], [1, 0]], 1, [0, 0.5])
    assert remainder[0] == derived(0.5 + 2.5 * (2 + 3 + 4)) and share > 0.99


def test_an_error_that_may_overflow_binary32_is_refused():
    outputs = [noise(0, (1, X))]
    assert evaluate(BINARY64, outputs, [2.0**99], 1, [0])[1] > 0.99
    for size in (2.0**100, np.nan):
        with pytest.raises(EnclosureError, match="too large"):
            evaluate(BINARY64, outputs, [size], 1, [0])
