"""The parser and the values of constants."""

import math
import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from flint import arb, ctx

from rigor.errors import EnclosureError, InputError
from rigor.loading.hints import with_hints
from rigor.model import graph
from rigor.model.constants import approximate, compare, decimal, enclose
from rigor.model.expression import parse_condition, parse_expression
from rigor.model.problem import Junction
from rigor.simulation.floats import FloatEvaluator

X, Y = graph.variable("x"), graph.variable("y")
NAMES = {"x": X, "y": Y, "speed": X + Y}


def parse(text):
    return parse_expression(text, NAMES)


def at(node, x, y=0):
    return graph.rational(graph.substitute(node, {"x": graph.number(x), "y": graph.number(y)}))


def holds(condition, x, y):
    if isinstance(condition, Junction):
        return {"and": all, "or": any}[condition.op](holds(p, x, y) for p in condition.parts)
    return at(condition, x, y) <= 0


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1", Fraction(1, 10)),
        ("0.1 + 0.2 - 0.3", 0),
        ("1. + .5 + 25E-2 + 1e+1", Fraction(47, 4)),
        ("-x^2", -9),
        ("-x**2", -9),
        ("(-x)^3", -27),
        ("2^3^2", 512),
        ("2^-2*4", 1),
        ("x^-2", Fraction(1, 9)),
        ("12/x/2", 2),
        ("1/2*x", Fraction(3, 2)),
        ("1 - x - 1", -3),
        ("1 - -x", 4),
        ("(x + 2^24) - 2^24", 3),
        ("\N{MINUS SIGN}x \N{MULTIPLICATION SIGN} 2 \N{EN DASH} 1", -7),
        ("x\n + 1", 4),
    ],
)
def test_precedence_and_exact_decimals(text, value):
    assert at(parse(text), 3) == value


def test_random_formulas_agree_with_exact_arithmetic():
    rng = random.Random(1)

    def formula(depth):
        """Text with only the brackets that are needed, its value, and how tightly it binds."""
        if depth == 0:
            return rng.choice([("x", Fraction(3, 7), 4), ("1.25", Fraction(5, 4), 4), ("2", 2, 4)])
        op = rng.choice("+-*/^n")
        level = {"+": 0, "-": 0, "*": 1, "/": 1, "n": 2, "^": 3}[op]

        def operand(least):
            text, value, binds = formula(rng.randrange(depth))
            return text if binds >= least else f"({text})", Fraction(value)

        left, a = operand(level + (op == "^"))
        right, b = operand(level + 1)
        if op == "n":
            return f"-{left}", -a, level
        if op == "^":
            return f"{left}^3", a**3, level
        if op == "/" and b:
            return f"{left}/{right}", a / b, level
        op = op.replace("/", "*")
        return f"{left} {op} {right}", {"+": a + b, "-": a - b, "*": a * b}[op], level

    for _ in range(300):
        text, value, _ = formula(5)
        assert at(parse(text), Fraction(3, 7)) == value, text


def test_a_square_is_the_same_however_it_is_written():
    assert parse("-x^2") is parse("-(x*x)")


@pytest.mark.parametrize("text", ["0*log(x)", "log(x)^0", "log(x) - log(x)", "0/(x + 1)"])
def test_an_undefined_part_never_vanishes(text):
    with pytest.raises(EnclosureError):
        enclose(graph.substitute(parse(text), {"x": graph.number(-1)}), 64)
    assert np.isnan(FloatEvaluator([parse(text)], ["x"])(np.array([[-1.0]]))).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "found the end"),
        ("2x", "expected an operator, found 'x' at character 2"),
        ("(x", "found the end"),
        ("x)", "found '\\)'"),
        ("1.2.3", "expected an operator"),
        ("1,5", "decimals take a point"),
        ("sped", "did you mean 'speed'"),
        ("X", "did you mean 'x'"),
        ("Sin(x)", "unknown function 'Sin'; did you mean 'sin'"),
        ("sin x", "after sin"),
        ("2^x", "exponent must be a constant"),
        ("x <= 1", "comparison where a number"),
        ("x/(1 - 1)", "divisor is zero"),
        ("0^-1", "divisor is zero"),
        ("x*log(-1)", "log is not proved positive"),
        ("(-8)^(1/3)", "not proved positive"),
        ("tan(pi/2)", "divisor is zero"),
        ("__import__('os').system('true')", "unknown function"),
        ("x.real", "expected an operator"),
        ("\N{ARABIC-INDIC DIGIT THREE}", "expected a number"),
        ("9^9^9^9", "over the limit"),
        ("((9^999)^999)^999", "over the limit"),
        ("exp(exp(exp(10)))", "too large"),
        ("1e999999999", "over the limit"),
        pytest.param("1" * 5000, "over the limit", id="long decimal"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "nesting", id="brackets"),
        pytest.param("-" * 5000 + "x", "nesting", id="signs"),
        pytest.param("x" + "^1" * 5000, "nesting", id="powers"),
        pytest.param("x" + "*1e1000" * 100, "size of a number", id="growing factor"),
        pytest.param("+".join(f"sin({i}*x)" for i in range(5000)), "work", id="long sum"),
    ],
)
def test_bad_expressions_are_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause), with_hints():
        parse(text)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("(x >= 1 or x <= -1) and y >= 0", lambda x, y: abs(x) >= 1 and y >= 0),
        ("x >= 1 or x <= -1 and y >= 0", lambda x, y: x >= 1 or (x <= -1 and y >= 0)),
        ("0 <= x <= 1", lambda x, y: 0 <= x <= 1),
        ("2 >= x >= y >= -1", lambda x, y: 2 >= x >= y >= -1),
        ("((x + 1)*2 <= (y)) or ((y) \u2265 2)", lambda x, y: (x + 1) * 2 <= y or y >= 2),
    ],
)
def test_conditions(text, truth):
    condition, comparison = parse_condition(text, NAMES)
    assert comparison is None
    for x in range(-3, 4):
        for y in range(-3, 4):
            assert holds(condition, x, y) == truth(x, y)


@pytest.mark.parametrize(
    ("text", "sign"), [("x <= 2", 1), ("x >= 2", -1), ("2 >= x", 1), ("(1 + 1 <= x)", -1)]
)
def test_a_comparison_with_a_constant_on_either_side(text, sign):
    condition, comparison = parse_condition(text, NAMES)
    assert (comparison.expression, comparison.sign) == (X, sign)
    assert graph.rational(comparison.threshold) == 2
    assert at(condition, 5) == 3 * sign


@pytest.mark.parametrize(
    "text",
    ["x", "x =< 1", "x == 1", "x <= 1 && y <= 1", "x and y <= 1", "0 <= x >= 1", "(x <= 1) <= 2"],
)
def test_bad_conditions(text):
    with pytest.raises(InputError):
        parse_condition(text, NAMES)


@pytest.mark.parametrize("text", ["", ".", "e5", "nan", "inf", "1/2", " 1", "1\n", "0x1", "1e1201"])
def test_bad_decimals(text):
    with pytest.raises(InputError):
        decimal(text)


def test_a_decimal_holds_any_float_exactly():
    assert decimal(f"{-5e-324:.1074f}") == Fraction(-5e-324)
    assert decimal("0.1") != Fraction(0.1)


@pytest.mark.parametrize("precision", [8, 53, 200])
@pytest.mark.parametrize(
    ("function", "reference"),
    [
        *((f, getattr(mpmath, f)) for f in "sin cos tan atan exp log sqrt tanh erf".split()),  # noqa: SIM905
        ("softplus", lambda x: mpmath.log(1 + mpmath.exp(x))),
        ("sigmoid", lambda x: 1 / (1 + mpmath.exp(-x))),
        ("relu", lambda x: x),
    ],
)
def test_enclosures_are_true_and_narrow(function, reference, precision):
    before = ctx.prec
    node = graph.apply(function, graph.stack([parse("1/3"), parse("pi/5")]))
    balls = enclose(node, precision)
    assert ctx.prec == before
    with mpmath.workprec(400), ctx.workprec(400):
        for ball, x in zip(balls, [mpmath.mpf(1) / 3, mpmath.pi / 5], strict=True):
            assert ball.is_finite()
            assert ball.contains(arb(mpmath.nstr(reference(x), 110)))
            assert ball.rad() < 2.0 ** (5 - precision)


def test_a_failed_enclosure_restores_the_precision():
    before = ctx.prec
    with pytest.raises(EnclosureError):
        enclose(graph.apply("log", graph.number(0)), 300)
    assert ctx.prec == before


@pytest.mark.parametrize(
    ("a", "b", "sign"),
    [
        ("0.10000000000000000001", "0.1", 1),
        ("20*pi", "pi*40/2", 0),
        ("sqrt(2)", "sqrt(2)", 0),
        ("pi", "pi + 1e-1000", -1),
        ("sqrt(2 + 1e-300)", "sqrt(2)", 1),
        ("sqrt(2)^2", "2", None),
        ("sin(pi)", "0", None),
        ("exp(-1e100)", "0", None),
    ],
)
def test_compare(a, b, sign):
    assert compare(parse(a), parse(b)) == sign


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1", 0.1),
        ("pi", math.pi),
        ("sqrt(2)", math.sqrt(2)),
        ("sin(1e22)", -0.85220084976718880177),
        ("sin(2^1000)", -0.15920170308624243824),
        ("-1e400", -math.inf),
        ("sin(pi)", 0),
    ],
)
def test_approximate_is_nearest(text, value):
    assert approximate(parse(text)) == value
