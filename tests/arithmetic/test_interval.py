"""The public Interval, against exact rationals and mpmath at high precision."""

import copy
import math
import operator
import pickle
import random
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from flint import ctx
from kernel_support import mp, real

from rigor.arithmetic.interval import Interval
from rigor.errors import EnclosureError, InputError

FORMATS = [{}, *({"arithmetic": "arb", "precision": bits} for bits in (2, 7, 64, 200))]
every_format = pytest.mark.parametrize("form", FORMATS, ids=lambda f: str(f.get("precision", 53)))


def ends(interval):
    return interval.low, interval.high


def assert_tight(result, values):
    """It contains the values, and each end is within one unit in the last place of them."""
    low, high, unit = min(values), max(values), 2.0 ** (1 - result.precision)
    assert 0 <= low - real(result.low) <= unit * abs(low)
    assert 0 <= real(result.high) - high <= unit * abs(high)


def random_interval(rng, form, low=-8, high=8):
    start = rng.uniform(low, high)
    return Interval(start, start + rng.choice([0, 1e-9, 0.1, 3, 7]), **form)


@every_format
def test_decimals_are_exact_and_floats_are_binary(form):
    for tenth in ("0.1", "1e-1", Decimal("0.1"), Fraction(1, 10)):
        interval = Interval(tenth, **form)
        assert interval.low < Fraction(1, 10) < interval.high
        assert_tight(interval, [real(Fraction(1, 10))])
    assert Interval(0.1).low - Fraction(1, 10) == Fraction(1, 180143985094819840)
    assert "0.1" not in Interval(0.1)
    assert Interval(np.float32(0.1)).low == Fraction("0.100000001490116119384765625")
    assert ends(Interval(np.int64(2**53 + 1))) == (2**53, 2**53 + 2)


@pytest.mark.parametrize("bad", [math.nan, math.inf, "nan", "-inf", "one", "", "1e999999999"])
def test_what_is_not_a_finite_number_is_refused(bad):
    with pytest.raises(InputError):
        Interval(bad)
    with pytest.raises(InputError):
        Interval(1) + bad


def test_other_bad_input():
    for options in ({"arithmetic": "x"}, {"precision": 80}, {"arithmetic": "arb", "precision": 1}):
        with pytest.raises(InputError):
            Interval(1, **options)
    with pytest.raises(InputError, match="above"):
        Interval("0.10000000000000000001", "0.1")
    for misuse in (lambda x: x + None, lambda x: x * 1j, lambda x: x < 2, float):
        with pytest.raises(TypeError):
            misuse(Interval(1))


@every_format
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arithmetic_is_tight(form, operation):
    rng = random.Random(1)
    for _ in range(40):
        a, b, number = random_interval(rng, form), random_interval(rng, form), Fraction(-7, 3)
        if operation is operator.truediv and 0 in b:
            with pytest.raises(EnclosureError, match="zero"):
                a / b
            continue
        assert_tight(operation(a, b), [real(operation(x, y)) for x in ends(a) for y in ends(b)])
        assert_tight(operation(a, number), [real(operation(x, number)) for x in ends(a)])
        assert_tight(operation(number, b), [real(operation(number, y)) for y in ends(b)])


@every_format
@pytest.mark.parametrize("name", ["sin", "cos", "tan", "atan", "exp", "log", "sqrt", "tanh"])
def test_functions_are_tight(form, name):
    rng = random.Random(2)
    for _ in range(40):
        x = random_interval(rng, form, low=0.01 if name in ("log", "sqrt") else -8)
        low, high = map(real, ends(x))
        turns = [k for k in range(-8, 12) if low <= k * mp.pi / 2 <= high]
        if name == "tan" and any(k % 2 for k in turns):
            with pytest.raises(EnclosureError, match="pole"):
                x.tan()
            continue
        values = [getattr(mp, name)(end) for end in (low, high)]
        if name in ("sin", "cos"):
            values += [mp.nint(getattr(mp, name)(k * mp.pi / 2)) for k in turns]
        assert_tight(getattr(x, name)(), values)


@every_format
def test_powers_are_tight(form):
    rng = random.Random(3)
    for _ in range(20):
        x, positive = random_interval(rng, form), random_interval(rng, form, low=0.1)
        for n in (1, 2, 3, 4, 17) if 0 in x else (-3, -2, -1, 2, 5):
            assert_tight(x**n, [real(end**n) for end in ends(x)] + [0] * (0 in x))
        assert_tight(positive**x, [real(a) ** real(b) for a in ends(positive) for b in ends(x)])
        assert_tight(positive ** "-1.3", [real(a) ** mp.mpf("-1.3") for a in ends(positive)])
        assert_tight(3**x, [3 ** real(b) for b in ends(x)])


@pytest.mark.parametrize("arithmetic", ["binary64", "arb"])
def test_wide_intervals_on_which_balls_are_loose(arithmetic):
    x, unit = (Interval(*pair, arithmetic=arithmetic) for pair in ((1, 3), (-1, 1)))
    assert [ends(y) for y in (x * x, x**3, unit**2, unit**0)] == [(1, 9), (1, 27), (0, 1), (1, 1)]
    assert_tight(1 / x**3, [1 / mp.mpf(27), 1])
    assert_tight((3 * unit).tanh(), [mp.tanh(-3), mp.tanh(3)])
    assert ends(abs(unit).sqrt()) == ends(abs(unit) ** 0.5) == (0, 1)
    assert Interval(1e-12, 1, arithmetic=arithmetic).log().high == 0


@pytest.mark.parametrize("arithmetic", ["binary64", "arb"])
def test_faults_that_other_libraries_shipped(arithmetic):
    def interval(*pair):
        return Interval(*pair, arithmetic=arithmetic)

    assert ends(interval(1.5707963267948966, 7.853981633974483).cos()) == (-1, 1)
    for x in (1e22, 2.0**1000):
        assert_tight(interval(x).sin(), [mp.sin(x)])
    assert_tight(interval(3893924827815215 / 2**50).exp(), [mp.exp(3893924827815215 / 2**50)])
    # Either side of a tie in argument reduction, and either side of a pole.
    eighth = interval(0.499 * math.pi / 2, 0.501 * math.pi / 2)
    assert_tight(eighth.sin(), [mp.sin(real(end)) for end in ends(eighth)])
    assert interval(math.pi / 2).tan().low > 1e16
    with pytest.raises(EnclosureError):
        interval(math.pi / 2, math.nextafter(math.pi / 2, 2)).tan()
    assert (1 + Fraction(1, 2**52)) ** 2 in interval(1 + 2.0**-52) ** 2


@pytest.mark.parametrize(
    "undefined",
    [
        lambda x: 1 / x,
        lambda x: x**-2,
        lambda x: x**-0.5,
        lambda x: x.log(),
        lambda x: (x - "1e-400").sqrt(),
        lambda x: (-x) ** 0.5,
        lambda x: (-2) ** (x + 1),
        lambda x: x**x,
    ],
)
@every_format
def test_domain_errors(form, undefined):
    with pytest.raises(EnclosureError):
        undefined(Interval(0, 1, **form))


def test_overflow_is_refused_and_underflow_is_enclosed():
    largest = Interval(sys.float_info.max)
    for overflow in (
        lambda: largest + 1,
        lambda: -largest - 1,
        largest.exp,
        lambda: largest**10**30,
    ):
        with pytest.raises(EnclosureError, match="too large"):
            overflow()
    assert ends(Interval(1e-200) ** 2) == ends((-largest).exp()) == (0, Fraction(5e-324))
    assert ends(Interval(-0.5) ** (10**30 + 1)) == (Fraction(-5e-324), 0)
    assert_tight(Interval(-5000, 5000, arithmetic="arb").exp(), [mp.exp(-5000), mp.exp(5000)])
    assert 0 == Interval(-1e15, arithmetic="arb").exp().low < Interval(-1e15).exp().high


def test_sets_and_signs():
    x = Interval(-1, 3)
    assert (x.width, x.midpoint, ends(-x), ends(abs(x)), +x) == (4, 1, (-3, 1), (0, 3), x)
    assert ends(abs(Interval(-3, -2))) == ends(abs(Interval(2, 3))) == (2, 3)
    assert 3 in x and Interval(0, 3) in x
    assert "3.0000000000000000000001" not in x and Interval(0, 4) not in x
    assert x.hull(5) == x.hull(Interval(4, 5)) == Interval(-1, 5) != x
    assert len({x, Interval(-1, 3, arithmetic="arb")}) == 1


def test_mixed_operands_take_the_finer_arithmetic():
    fine = Interval(3, arithmetic="arb", precision=100)
    for result in (Interval(1) / fine, fine**-1, Interval(0).hull(fine)):
        assert (result.arithmetic, result.precision) == ("arb", 100)
    assert Interval(1 / fine) == Interval(1) / 3


@every_format
def test_printing_encloses_and_pickling_changes_nothing(form):
    x = Interval("-1e-30", "0.7", **form).sin()
    assert x in eval(repr(x))
    assert x in Interval(*str(x).strip("[]").split(", "), arithmetic="arb", precision=900)
    for twin in (pickle.loads(pickle.dumps(x)), copy.deepcopy(x)):
        assert (twin, twin.arithmetic, twin.precision) == (x, x.arithmetic, x.precision)


def test_arbs_global_precision_is_neither_used_nor_changed():
    expected = Interval("0.3").exp() ** "0.7"
    with ctx.workprec(5):
        assert Interval("0.3").exp() ** "0.7" == expected
        assert ctx.prec == 5


def test_a_precision_is_any_whole_number():
    assert Interval(1, 2, arithmetic="arb", precision=np.int64(81)).precision == 81
    with pytest.raises(InputError, match="whole number"):
        Interval(1, 2, arithmetic="arb", precision=2.5)
