"""The public TaylorModel, against exact rationals and mpmath at high precision."""

import doctest
import itertools
import math
import pickle
import random
from fractions import Fraction
from pathlib import Path

import pytest
from flint import arb, ctx
from kernel_support import model_of, mp, real

from rigor.arithmetic.bounds import branch_and_bound
from rigor.arithmetic.interval import Interval
from rigor.arithmetic.taylor_model import TaylorModel
from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.space import space
from rigor.proof.backends import backend_for

ARB = {"arithmetic": "arb", "precision": 200}
FORMATS = [{}, {"arithmetic": "arb", "precision": 8}, ARB]
every_format = pytest.mark.parametrize("form", FORMATS, ids=["binary64", "arb8", "arb200"])
both = pytest.mark.parametrize("form", [{}, ARB], ids=["binary64", "arb"])
NAMES = ["sin", "cos", "tan", "atan", "exp", "log", "sqrt", "tanh"]


def variable(low, high, order, **form):
    return TaylorModel.variables([(low, high)], order, **form)[0]


def holds(interval, value):
    return real(interval.low) <= value <= real(interval.high)


def assert_encloses(model, truth, inner=3):
    """The parts, the value and both bounds hold the truth. Returns the largest true error."""
    rng, box, worst = random.Random(0), model.box, 0
    samples = list(itertools.product((-1, 1), repeat=len(box)))
    samples += [[Fraction(rng.randint(-99, 99), 100) for _ in box] for _ in range(inner)]
    bounds, terms = [model.bounds(), model.bounds("monomial")], model.coefficients.items()
    for scaled in samples:
        point = [(a + b + (b - a) * s) / 2 for (a, b), s in zip(box, scaled, strict=True)]
        value = truth(*map(real, point))
        error = value - real(sum(c * math.prod(map(pow, scaled, row)) for row, c in terms))
        assert holds(model.remainder, error)
        # The oracle's own rounding shows where an end of the enclosure is exact.
        for interval in (model.evaluate(point), *bounds):
            assert real(interval.low) - 2.0**-450 <= value <= real(interval.high) + 2.0**-450
        worst = max(worst, abs(error))
    return float(worst)


@every_format
@pytest.mark.parametrize("order", [0, 1, 2, 6])
@pytest.mark.parametrize("name", NAMES)
def test_functions_of_two_variables(form, order, name):
    x, y = TaylorModel.variables([("0.7", "0.9"), (-0.125, 0.25)], order, **form)
    model = getattr(x + x * y / 2, name)()
    assert_encloses(model, lambda x, y: getattr(mp, name)(x + x * y / 2), inner=2)
    assert model.remainder.high < 2 * 0.4**order + 30 * 2.0**-model.precision


@every_format
@pytest.mark.parametrize("order", [0, 1, 5])
def test_operators(form, order):
    def formula(x, y, number):
        return (
            (1 - x) * (y + 2) / (3 + x * y)
            - number("0.1") / y
            + (-x) ** 3
            + y**-2
            + y ** number("1.5")
            + 2**x
            + y**x
            + abs(x - 1)
        )

    x, y = TaylorModel.variables([(-0.25, 0.125), ("1.9", "2.1")], order, **form)
    model = formula(x, y, Fraction)
    assert_encloses(model, lambda x, y: formula(x, y, mp.mpf))
    assert model.remainder.high < 3 * 0.2**order + 300 * 2.0**-model.precision
    assert_encloses(abs(x), lambda x, y: abs(x))
    for c in (2, 3):
        assert_encloses(Interval(2, 3) * x - Interval(2, 3) / y, lambda x, y, c=c: c * x - c / y)
        assert_encloses(y ** Interval(2, 3), lambda x, y, c=c: y**c)


@both
@pytest.mark.parametrize("order", [3, 4, 9])
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("log", 1, 3), ("sqrt", 1, 3), ("tanh", -1, 1), ("exp", -2, 2), ("sin", 0, 3), ("tan", -1, 1)],
)
def test_remainders_are_near_the_true_error_on_wide_ranges(form, order, name, low, high):
    model = getattr(variable(low, high, order, **form), name)()
    assert model.remainder.high < 1.1 * assert_encloses(model, getattr(mp, name))


@pytest.mark.parametrize("order", [1, 2, 5])
def test_the_remainder_has_the_next_order(order):
    wide, narrow = (variable(1 - h, 1 + h, order).log().remainder.high for h in (0.02, 0.01))
    assert math.log2(wide / narrow) == pytest.approx(order + 1, abs=0.05)


@both
def test_an_interval_stands_in_where_no_series_converges(form):
    for name, low, high in [("tanh", -5, 5), ("sqrt", 0, 4), ("sin", 0, 1e6), ("atan", -9, 9)]:
        model, image = getattr(variable(low, high, 8, **form), name)(), Interval(low, high, **form)
        assert_encloses(model, getattr(mp, name))
        assert model.bounds() == getattr(image, name)()
        assert model.remainder.width <= 1.001 * model.bounds().width
    x, y = TaylorModel.variables([(-3, 3), (-4, 4)], 4, **form)
    assert (x**2 + y**2).sqrt().bounds() == Interval(0, 5)


def test_an_argument_that_only_seems_to_leave_the_domain():
    x = variable(-1, 1, 4)
    assert_encloses((x * x - x + 0.25001).log(), lambda x: mp.log(x * x - x + 0.25001))


@both
def test_domain_errors_and_overflow(form):
    x = variable(-1, 1, 3, **form)
    for undefined in (x.log, x.sqrt, (2 * x).tan, (x + 1).log, lambda: 1 / x, lambda: x**-2):
        with pytest.raises(EnclosureError):
            undefined()
    for overflow in (lambda: (1e200 * x) * (1e200 * x), (1000 * x).exp, lambda: x + 10**400):
        with pytest.raises(EnclosureError, match="too large"):
            overflow()


@both
def test_faults_that_other_libraries_shipped(form):
    x, tiny = variable(-1, 1, 1, **form), Fraction(1, 2**40)
    assert (1 + tiny) ** 2 in ((1 + tiny * x) ** 2).evaluate([1])
    assert Interval(0, 1) in (x * x).bounds()
    assert Fraction(64, 3) in (variable(0, 4, 2, **form) ** 2).integrate(0).evaluate([4])
    integral = TaylorModel(Interval(-1, 1), [(0, 0.25)], 2, **form).integrate(0)
    assert integral.bounds() == Interval(-0.25, 0.25) and 0.25 <= integral.remainder.high < 0.2501
    near_one = TaylorModel(1 + 2.0**-52, [], 3, **form)
    assert (1 + Fraction(1, 2**52)) ** 2 in (near_one * near_one).evaluate([])
    for method in ("tight", "monomial"):
        assert 1 + Fraction(1, 2**60) in (1 + 2.0**-60 * x).bounds(method)
    x = variable(-0.5, 0.5, 4, **form)
    for n in (3, 4):
        assert (x**n).coefficients == {(n,): Fraction(1, 2**n)}
    assert (1 - x).coefficients == {(0,): 1, (1,): -0.5}


@both
def test_each_monomial_has_its_own_value(form):
    x, y = TaylorModel.variables([(0, 2), (1, 4)], 5, **form)
    cases = [(x**a * y**b, 2**a * 3**b) for a in range(6) for b in range(6 - a)]
    for model, value in [*cases, (x**2 * y + x * y**3, 66)]:
        assert value in model.evaluate([2, 3]) and model.evaluate([2, 3]).width < 1e-10


@both
def test_a_remainder_is_no_extrapolation(form):
    x = variable(-1, 1, 4, **form)
    model = 1 / (1 - Fraction(9, 10) * x)
    assert list(map(float, model.coefficients.values())) == pytest.approx(
        [0.9**k for k in range(5)]
    )
    assert Fraction("5.9049") <= model.remainder.high < 5.91
    assert 10 in model.bounds() and model.bounds() in Interval(0.526, 10.001)
    assert 2 in (1 / (1 - x / 2)).bounds("monomial")
    assert 10**6 in (1e-3 * x + 1e-6 * x**2 + 10**6 * x**5).remainder


@every_format
@pytest.mark.parametrize("order", [0, 1, 7])
def test_integration_starts_at_the_low_end(form, order):
    x, t = TaylorModel.variables([(1, 1.25), ("0.1", "0.7")], order, **form)
    model, start = (x * t).cos().integrate(1), mp.mpf("0.1")
    assert_encloses(model, lambda x, t: (mp.sin(x * t) - mp.sin(x * start)) / x)
    assert model.remainder.high < 0.25**order + 30 * 2.0**-model.precision
    assert_encloses((x * t).integrate(0), lambda x, t: t * (x * x - 1) / 2)


@every_format
def test_composition(form):
    x, y = TaylorModel.variables([(0, "0.3"), (1, 2)], 6, **form)
    outer, s = (x * y).exp() + Interval(0, 1e-9), variable(-0.25, 0.25, 5, **form)
    model = outer.compose([s**2 + 0.125, 1.5 + s.sin()])
    assert_encloses(model, lambda s: mp.exp((s * s + 0.125) * (1.5 + mp.sin(s))) + 1e-9)
    assert (model.order, model.box) == (5, s.box)
    assert model.remainder.high < 2e-3 + 300 * 2.0**-model.precision
    assert_encloses(outer.compose([x, y]), lambda x, y: mp.exp(x * y))
    with pytest.raises(EnclosureError, match="variable 0"):
        outer.compose([s, s + 1.5])


@both
def test_evaluation_over_part_of_the_box(form):
    x, y = TaylorModel.variables([(0, 4), (-1, "0.1")], 3, **form)
    model = x * (2 - x) + y
    part = model.evaluate([(0.5, 3), Interval(-1, 0)])
    assert Interval(-4, 1) in part and part.width < 5 + 1e-7
    assert "1.1" in model.evaluate([(0, 2), "0.1"])
    assert model.evaluate(model.box).width < 10.1 + 1e-7
    for outside in ([4 + 2.0**-50, 0], [1, 0.1], [(-1, 1), 0]):
        with pytest.raises(EnclosureError, match="outside"):
            model.evaluate(outside)


@both
def test_range_bounds(form):
    x, y = TaylorModel.variables([(-2, 2), (-1, 1)], 6, **form)
    camel = 4 * x**2 - x**4 * "2.1" + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
    least, greatest = Fraction("-1.0316284534898773"), Fraction(86, 15)
    tight, rough = camel.bounds(), camel.bounds(tolerance=0.5)
    assert 0 <= least - tight.low < 1e-6 and 0 <= tight.high - greatest < 1e-6
    assert tight in rough and rough.width < tight.width + 1
    total = sum(map(abs, camel.coefficients.values()))
    assert Interval(-total, total, **form) in camel.bounds("monomial")
    assert camel.bounds("monomial").width < 2 * total + 1e-9


def test_branch_and_bound_holds_when_stopped_early():
    rng, monomials = random.Random(1), space((1, 1), 4)
    grid = list(itertools.product([Fraction(k, 4) for k in range(-4, 5)], repeat=2))
    for _ in range(8):
        terms = [rng.randint(-9, 9) for _ in range(monomials.size)]
        rows = list(zip(terms, monomials.exponents.tolist(), strict=True))
        values = [sum(c * x**a * y**b for c, (a, b) in rows) for x, y in grid]
        model = model_of(backend_for(), monomials, terms, 0.5)
        for splits in (0, 3, 100):
            low, high = branch_and_bound(model, (-1000, 1000), Fraction(0), splits)
            assert low <= min(values) - 0.5 and max(values) + 0.5 <= high
        assert high - low < 1.25 * (max(values) - min(values)) + 1


def test_results_keep_arbs_precision():
    with ctx.workprec(10):
        x = variable(0, 1, 40, **ARB)
        third, hill = x / 3 + x * x - x, x * (1 - x) / 3
        assert third.evaluate(["0.3"]).width < 1e-55
        assert 0 <= third.bounds().high - Fraction(1, 3) < 1e-55
        assert 0 <= (x / 3).bounds("monomial").high - Fraction(1, 3) < 1e-55
        assert 0 <= (hill + x / 7).bounds(tolerance="1e-40").high - Fraction(25, 147) < 2e-40
        value = x.exp().evaluate(["0.3"])
    assert holds(value, mp.exp(mp.mpf("0.3"))) and value.width < 1e-55


def test_points_and_many_variables():
    x, y = TaylorModel.variables([("0.1", "0.1"), Interval(1, 2)], 3)
    assert_encloses((x * y).exp(), lambda x, y: mp.exp(x * y))
    assert_encloses((x * y).compose([x, 3 - y]), lambda x, y: x * (3 - y))
    assert (x * y).integrate(0).bounds() == Interval(0)
    many = TaylorModel.variables([(0, 1)] * 40, 2)
    assert 1600 in (sum(many) ** 2).evaluate([1] * 40)


def test_mixed_orders_take_the_lower():
    model = variable(0, 1, 5) ** 3 + variable(0, 1, 2)
    assert model.order == 2
    assert_encloses(model, lambda x: x**3 + x)


def test_bad_input():
    x = variable(0, 1, 2)
    for message, misuse in {
        "too large": lambda: TaylorModel.variables([(0, 1)] * 10, 12),
        "a product": lambda: variable(0, 1, 10**9),
        "negative": lambda: variable(0, 1, -1),
        "not a range": lambda: variable(1, 0, 2),
        "different boxes": lambda: x + variable(0, 2, 2),
        "arithmetic": lambda: x * variable(0, 1, 2, **ARB),
        "precision": lambda: x.compose([variable(0, 1, 2, **ARB)]),
        "1 variables, not 2": lambda: x.evaluate([0, 0]),
        "no variable": lambda: x.integrate(1),
        "unknown": lambda: x.bounds("fast"),
    }.items():
        with pytest.raises(InputError, match=message):
            misuse()
    for misuse in (lambda: x + None, lambda: x.compose([0.5]), lambda: variable(0, 1, 2.5)):
        with pytest.raises(TypeError):
            misuse()


@every_format
def test_pickling_changes_no_bit(form):
    def parts(model):
        return model.coefficients, model.remainder, model.box, model.bounds(), repr(model)

    x, y = TaylorModel.variables([("0.1", 1), (1, 2)], 4, **form)
    model = (x / y).sin()
    twin = pickle.loads(pickle.dumps(model))
    assert pickle.dumps(twin) == pickle.dumps(pickle.loads(pickle.dumps(twin)))
    assert parts(twin) == parts(model)
    assert parts(twin * x) == parts(model * x)
    assert (twin.arithmetic, twin.precision) == (model.arithmetic, model.precision)


@both
def test_wrapping_a_kernel_model(form):
    backend = backend_for(**form)
    line = model_of(backend, space((1,), 2), [1, 2], 1e-9)
    model = TaylorModel._wrap(line, [(Fraction(1, 10), arb.pi())])
    for x in (Fraction(1, 10), Fraction(3)):
        truth = 1 + 2 * (2 * (real(x) - mp.mpf("0.1")) / (mp.pi - mp.mpf("0.1")) - 1)
        value = pickle.loads(pickle.dumps(model)).evaluate([x])
        assert holds(value, truth - 1e-9) and holds(value, truth + 1e-9) and value.width < 3e-9
    point = TaylorModel._wrap(model_of(backend, space((), 4), [3], 0.5), [])
    assert Interval(2.5, 3.5) in point.evaluate([]) and point.bounds().width < 1.001


def test_the_manual_is_true():
    manual = (Path(__file__).parents[2] / "docs" / "arithmetic.md").read_text(encoding="utf-8")
    examples = doctest.DocTestParser().get_doctest(manual.replace("```", ""), {}, "manual", None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed
