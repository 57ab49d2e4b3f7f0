"""The Arb back end's sums in whole numbers: their error, and the cases that they leave to Arb."""

import math
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx
from kernel_support import BACKENDS, assert_encloses, derived, fraction, model_of, polynomials

from rigor.kernels.rigorous.arb_backend import MAX_FIXED_PRECISION, ArbBackend
from rigor.kernels.rigorous.functions import Sine
from rigor.kernels.rigorous.model import Matrix, from_balls, from_floats
from rigor.kernels.rigorous.operations import Input
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.tape import Tape

ARB = BACKENDS["arb64"]
POINT, LINE = space((), 0), space((1,), 1)
pytestmark = pytest.mark.skipif(not ARB.linked, reason="needs Arb's C functions")


def exact(number, exponent=0):
    return arb((number, exponent))


def assert_product_enclosed(a, b, samples):
    left, right = polynomials(a), polynomials(b)
    assert_encloses(a * b, lambda x: np.multiply(left(x), right(x)), samples)


@pytest.mark.parametrize("sign", [1, -1])
def test_terms_below_the_last_place_are_in_the_error(sign):
    model = model_of(ARB, LINE, [1 - 2.0**-30, sign * (1 - 2.0**-53) * 2.0**-112])
    square = model * model
    assert square.floats()[1, 0] == 0
    assert_product_enclosed(model, model, [(1,), (-1,)])
    # The two coefficients are sums of one term and of two.
    assert square.errors()[0] == derived((5 + 8) * 2.0**-112)


@pytest.mark.parametrize("precision", [53, 64, MAX_FIXED_PRECISION])
def test_each_coefficient_is_within_the_error_at_any_scale(precision):
    backend, rng, monomials = ArbBackend(precision), np.random.default_rng(0), space((1,), 8)

    def model():
        # Up to 128 bits each, falling away below an exact constant term, with room for a product.
        tops = rng.integers(-100, 100, 40).tolist()
        rows = [[exact(int(rng.choice([-3, 1, 7])), top) for top in tops]]
        for _ in range(4):
            bits = rng.integers(1, 129, 40).tolist()
            numbers = [int.from_bytes(rng.bytes(16), "big", signed=True) >> 128 - n for n in bits]
            drops = rng.integers(60, 130, 40).tolist()
            parts = zip(numbers, tops, bits, drops, strict=True)
            rows.append([exact(number, top - n - drop) for number, top, n, drop in parts])
        with ctx.workprec(128):
            return from_balls(backend, monomials, rows)

    a, b = model(), model()
    product = a * b
    for lane in range(40):
        left, right, found = (
            [fraction(m.ball(k, lane)) for k in range(9)] for m in (a, b, product)
        )
        misses = [sum(left[i] * right[k - i] for i in range(k + 1)) - found[k] for k in range(9)]
        assert sum(map(abs, misses)) <= product.errors()[lane]
        assert product.errors()[lane] <= 2.0**-100 * abs(left[0] * right[0])


def test_a_small_lane_keeps_its_precision_beside_a_large_one():
    model = model_of(ARB, POINT, [[1e30, 1e-10 / 3, 0]])
    image = model.transform(Matrix(ARB, 3, 3, np.diag([1.0, 1 / 7, 1.0]).ravel().tolist()))
    truth = [Fraction(1e30), Fraction(1e-10 / 3) * Fraction(1 / 7), 0]
    assert_encloses(image, lambda _: truth, [()])
    assert (image.errors() <= [1e11, 1e-30, 1e-80]).all()


@pytest.mark.parametrize("length", [2**14, 20_000])
def test_the_longest_sums_do_not_overflow(length):
    with ctx.workprec(128):
        nearly_one = exact(2**112 - 1, -112)
        model = from_balls(ARB, POINT, [[nearly_one] * length])
        image = model.transform(Matrix(ARB, length, 1, [nearly_one] * length))
    assert_encloses(image, lambda _: [length * fraction(nearly_one) ** 2], [()])
    assert image.errors()[0] <= length * 2.0**-62


def test_numbers_that_do_not_suit_are_left_to_arb():
    with ctx.workprec(300):
        long = from_balls(ARB, LINE, [[exact(3**150, -237)], [arb(0)]])
    assert_product_enclosed(long, long, [(0,)])
    assert (long * long).errors()[0] <= 2.0**-60
    one = model_of(ARB, LINE, [1, 1])
    for exponent in (2**21, 2**61, 2**80):
        huge, tiny = (from_balls(ARB, LINE, [[exact(1, e)]]) for e in (exponent, -exponent))
        assert (huge * one).ranges() == [(-math.inf, math.inf)]
        assert (tiny * one).ball(1, 0) == exact(1, -exponent)
    for lost in ("nan", "inf", "-inf"):
        model = from_balls(ARB, LINE, [[arb(lost)]])
        for result in (model * one, model.transform(Matrix(ARB, 1, 1, [1.0]))):
            assert result.ranges() == [(-math.inf, math.inf)]
            assert not result.ball(0, 0).is_finite()


@pytest.mark.parametrize("slope", [1e-3, 0.5, 40.0])
def test_a_series_whose_terms_outgrow_their_scale(slope):
    """Each degree reads the last one's result, and may need the earlier ones at a new scale."""

    def sine(backend):
        monomials, given = space((1, 2), 9), Input(2, varies=False, exact=False)
        operation = Sine(given)
        tape = Tape(backend, Input(0, varies=False, exact=True), given, [operation], [])
        argument = model_of(backend, monomials, [[1e-9, 1], [slope, -slope], [0, slope], [1, 0]])
        nothing = from_floats(backend, monomials, np.zeros((monomials.size, 0)))
        tape.evaluate(nothing, argument, monomials, np.zeros(0))
        return operation.value.floats()

    expected = sine(BACKENDS["arb128"])
    assert (abs(sine(ARB) - expected) <= 2.0**-51 * abs(expected).max(axis=0)).all()


def test_doubles_are_the_nearest_ones():
    rng = np.random.default_rng(1)
    scales = 2.0 ** rng.integers(-520, 510, 300)
    a, b = (model_of(ARB, POINT, [rng.uniform(-1, 1, 300) * scales]) for _ in "ab")
    product = a * b
    assert product.floats()[0].tolist() == [float(fraction(product.ball(0, i))) for i in range(300)]
