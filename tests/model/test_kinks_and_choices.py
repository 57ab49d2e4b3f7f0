"""Functions of several arguments, strict comparisons and choices, against Python's own."""

import itertools
import math
import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from flint import arb, ctx

from rigor.errors import EnclosureError, InputError
from rigor.model import graph
from rigor.model.constants import approximate, enclose
from rigor.model.expression import parse_condition, parse_expression
from rigor.simulation.floats import FloatEvaluator

X, Y = graph.variable("x"), graph.variable("y")
NAMES = {"x": X, "y": Y, "zero": graph.number(0)}
GRID = list(itertools.product([-2, -1, -0.5, 0, 0.5, 1, 2], repeat=2))
PYTHON = {
    "clip": lambda x, low, high: min(max(x, low), high),
    "norm": math.hypot,
    "sign": np.sign,
    **{name: getattr(math, name) for name in ("asin", "acos", "sinh", "cosh", "log", "sqrt")},
}


def parse(text):
    return parse_expression(text, NAMES)


def floats(text, points):
    return FloatEvaluator([parse(text)], ["x", "y"])(np.array(points, float).T)[0]


def assert_as_python(text):
    expected = [eval(text, PYTHON | {"x": x, "y": y}) for x, y in GRID]
    assert floats(text, GRID) == pytest.approx(expected, abs=1e-14), text


@pytest.mark.parametrize(
    "text",
    [
        "abs(x - y)",
        "min(x, y, 0.25) - 2*max(x, -y, x*y, -1)",
        "clip(2*x, -1, 0.75)",
        "clip(x, y, 1)",
        "norm(x) + norm(x, y) - norm(x + 1, y, 2)",
        "sign(x)*sign(x - y)",
        "asin(x/3) + acos(y/3) + sinh(x)*cosh(y)",
        "1 + x if x < y else 2*y - 1",
        "-1 if x < -1 else 0 if x <= 1 else 1",
        "x if 0 <= x < 1 else y",
        "x if 1 > x >= y > -2 else 7",
        "max(x if y > 0 else -x, 0.5)",
        "1 if (x if y >= 0 else -x) > 0 else 2",
        "log(x) if x > 0 else 0",
        "1 if x > 0 and log(x) > 0 else 2",
        "1 if x <= 0 or log(x) > 0 else 2",
    ],
)
def test_a_formula_means_what_it_does_in_python(text):
    assert_as_python(text)


def test_random_choices_mean_what_they_do_in_python():
    rng = random.Random(2)

    def number(depth):
        if depth == 0 or rng.random() < 0.3:
            return rng.choice(["x", "y", "0", "1", "-x", "x + y", "abs(y)", "sign(x)"])
        return f"({number(depth - 1)}) if {condition(depth)} else {number(depth - 1)}"

    def condition(depth):
        if depth == 0 or rng.random() < 0.4:
            sides = [f"({number(max(depth - 2, 0))})" for _ in range(2)]
            return f" {rng.choice(['<', '<=', '>', '>='])} ".join(sides)
        text = rng.choice([" and ", " or "]).join(condition(depth - 1) for _ in range(2))
        return rng.choice([text, f"({text})"])

    for _ in range(100):
        assert_as_python(number(3))


def test_min_and_max_take_a_single_argument():
    assert parse("min(x)") is parse("max(x)") is X


def test_a_norm_is_the_root_of_plain_squares():
    assert parse("norm(x, y - 1)") is graph.apply("sqrt", X * X + (Y - 1) * (Y - 1))
    assert parse("norm(x)") is graph.absolute(X)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("norm(0, zero) + sqrt(zero) + 0^0.5 + sqrt(sin(1) - sin(1))", 0),
        ("0^0", 1),
        ("norm(3, -4)", 5),
        ("clip(5, -pi, pi)", math.pi),
        ("1/zero if zero > 0 else 3", 3),
        ("3 if sqrt(2) > 1 else log(-1)", 3),
        ("1 if zero > 0 and 1/zero > 0 else 3", 3),
        ("3 if zero <= 0 or 1/zero > 0 else 1", 3),
        ("sign(-pi) + 2*sign(zero)", -1),
        ("atan2(1, 0)", math.pi / 2),
    ],
)
def test_constants(text, value):
    assert approximate(parse(text)) == value


def test_a_constant_condition_leaves_no_choice():
    assert parse("x if pi > 3 else x/zero") is X


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1/zero if zero >= 0 else 3", "divisor is zero"),
        ("1/zero if x > 0 else 3", "divisor is zero"),
        ("1 if 1/zero > 0 else 3", "divisor is zero"),
        ("sign(log(zero))", "log is not proved positive"),
        ("max(1, log(zero))", "log is not proved positive"),
        ("0^-0.5", "not proved positive"),
        ("1 if sin(pi) > 0 else 0", "cannot be decided"),
        ("sign(sin(pi))", "cannot be decided"),
        ("clip(x, 1, -1)", "reversed"),
        ("clip(x, pi, 3)", "reversed"),
        ("clip(x, 1)", r"expected clip\(x, low, high\), found 2"),
        ("abs(0,5)", "decimals take a point"),
        ("max()", "expected a number"),
        ("atan2(0, -1)", "undefined where y = 0 and x <= 0"),
        ("atan2(0, 0)", "undefined where y = 0 and x <= 0"),
        ("1 if x else 2", "number where a comparison"),
        ("1 if x > 0", "expected 'else'"),
        ("x <= 1 if y < 2 else 3", "bracket it"),
        ("1 if 0 < x > y else 2", "cannot mix"),
        pytest.param("max(" * 100 + "x" + ")" * 100, "nesting", id="calls"),
        pytest.param("norm(" + "x, " * 5000 + "y)", "work", id="arguments"),
        pytest.param("1 if x > 0 else " * 15000 + "0", "work", id="cases"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


def test_atan2_in_every_quadrant_and_at_every_scale():
    angles = np.linspace(-3.1, 3.1, 63)
    points = [(r * math.cos(a), r * math.sin(a)) for a in angles for r in (1e-30, 1, 1e30)]
    expected = [math.atan2(y, x) for x, y in points]
    assert floats("atan2(y, x)", points) == pytest.approx(expected, abs=2e-14)


@pytest.mark.parametrize(("y", "x"), [(1, 2), (1, -2), (-1, -2), (-3, 0), (0, 5), (1, -(10**6))])
def test_atan2_is_enclosed_narrowly(y, x):
    (ball,) = enclose(graph.atan2(graph.number(y), graph.number(x)), 100)
    with mpmath.workprec(400), ctx.workprec(400):
        assert ball.contains(arb(mpmath.nstr(mpmath.atan2(y, x), 110)))
    assert ball.rad() < 1e-20


@pytest.mark.parametrize("x", [0, -1, Fraction(-1, 3)])
def test_atan2_is_undefined_on_its_cut(x):
    assert np.isnan(floats("atan2(y, x)", [(x, 0)])).all()
    with pytest.raises(EnclosureError):
        enclose(graph.atan2(graph.number(0), graph.number(x)), 100)


@pytest.mark.parametrize(
    ("text", "sign", "strict"),
    [("x < 2", 1, True), ("x > 2", -1, True), ("2 > x", 1, True), ("x <= 2", 1, False)],
)
def test_strict_comparisons(text, sign, strict):
    condition, comparison = parse_condition(text, NAMES)
    assert (comparison.expression, comparison.sign, comparison.strict) == (X, sign, strict)
    margin = (X - 2) * sign
    assert condition is (graph.strict(margin) if strict else margin)


def test_each_link_of_a_chain_has_its_own_strictness():
    assert parse_condition("0 <= x < 1", NAMES).condition.parts == (-X, graph.strict(X - 1))


@pytest.mark.parametrize("word", ["max", "norm", "sign", "abs", "asin", "if", "else"])
def test_a_new_word_may_be_a_name(word):
    names = {word: X}
    assert parse_expression(f"2*{word} - {word}^2", names) is X * 2 - X * X
    chosen = parse_expression(f"{word} if {word} <= 0 else max({word}, 1)", names)
    assert chosen is graph.choice(X, X, graph.maximum(X, graph.number(1)))
