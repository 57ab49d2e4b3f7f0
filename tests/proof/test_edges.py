"""Conditions that hold with equality: edges, ties, strict comparisons and exact ranges.

A term 0*sin(x) keeps a state from being replaced by its closed form.
"""

import random
from fractions import Fraction
from math import inf

import pytest
from kernel_support import real
from stepping import P, case_of, crossing, feedback, finished, proof_of, step
from tapes import X, Y, noise, oracle

from rigor.kernels.rigorous.shapes import Aid
from rigor.model import graph
from rigor.proof.edges import Edge
from rigor.proof.exact import Ranges
from rigor.proof.finding import verdict_of

SIDE, REST = {"x": ["0", "1"]}, {"x": "0", "v": "0"}
ABOVE = "always", "x >= 0"


def problem(initial, dynamics, requirement=ABOVE, **tables):
    """A function from a number's text, which stands for `d`, to the problem."""
    return lambda d: case_of(initial, dynamics, requirement, constants={"d": d}, **tables)


def reset(update):
    return {"period": "0.5", "update": {"x": update}}


# Each holds for d = 0, and is false for the d beside it.
EDGES = {
    "a start on the edge": (problem({"x": ["-d", "1"]}, {"x": "1"}), "1e-30"),
    "a limit that is irrational": (
        problem({"x": ["pi/8", "1"]}, {"x": "1"}, ("always", "x >= pi/8 + d")),
        "1e-60",
    ),
    "an upper limit that is irrational": (
        problem({"x": ["0", "pi/8"]}, {"x": "-1"}, ("always", "x <= pi/8 - d")),
        "1e-60",
    ),
    "a state at rest": (problem(SIDE, {"x": "-d"}), "1e-30"),
    "a rise that turns": (problem(SIDE, {"x": "1 - (1.9 + d)*t"}), "0.1001"),
    "the second derivative": (problem(REST, {"x": "v", "v": "1e-40 - d + 0*sin(x)"}), "1e-30"),
    "a first derivative below 0": (
        problem({"x": "0", "v": "-d"}, {"x": "v", "v": "1 + 0*sin(x)"}),
        "1e-30",
    ),
    "the third derivative": (problem(REST, {"x": "v", "v": "t - d + 0*sin(x)"}), "1e-30"),
    "a rate that is a square": (problem(SIDE, {"x": "(t - 0.3)^2*t^2 - d"}), "1e-30"),
    "a face that the flow follows": (problem(SIDE, {"x": "-x - d"}), "1e-30"),
    "an upper face": (problem(SIDE, {"x": "x*(1 - x)/4 + d"}, ("always", "x <= 1")), "1e-30"),
    "a face with a kink": (problem(SIDE, {"x": "-abs(x)/4 - d"}), "1e-30"),
    "a surface that repels": (
        problem(SIDE | {"y": "0"}, {"x": "0.1 - d - x + y", "y": "0.01*y"}, ("always", "x >= y")),
        "0.100001",
    ),
    "a reset above the edge": (problem(SIDE, {"x": "1"}, **reset("abs(x - 0.75) - d")), "1e-30"),
    "a held output that is never negative": (
        problem(
            {"x": ["-1", "1"]}, {"x": "0"}, ("always", "u >= d"), **feedback("Relu", period="0.5")
        ),
        "1e-30",
    ),
    "a rate that a sample changes": (
        problem(
            {"x": "1", "y": "0"},
            {"x": "-1.9 - d", "y": "u"},
            ("always", "y >= 0"),
            **feedback(period="0.5"),
        ),
        "3",
    ),
    "a square": (problem({"x": ["-1", "1"]}, {"x": "-x"}, ("always", "x^2 >= d")), "1e-30"),
    "a clipped value": (
        problem({"x": ["-2", "2"]}, {"x": "0"}, ("always", "tanh(x)^2 + min(x, 1) <= 2 - d")),
        "0.1",
    ),
    "a clock at the horizon": (
        problem(SIDE, {"x": "0"}, ("end", "3*t <= 1 - d"), horizon="1/3"),
        "1e-30",
    ),
    "a clock at a window's end": (
        problem(SIDE, {"x": "0"}, ("sometime", "t >= 0.3 + d", {"during": ["0", "0.3"]})),
        "1e-30",
    ),
    "a counter": (problem({"x": "0"}, {}, ("always", "x <= 0.2 - d"), **reset("x + 0.1")), "1e-30"),
}


def verdict(case, bits=53, path="", **options):
    evidence = finished(case, bits, count=4, **options).evidence().refined(1)
    for letter in path:
        evidence = evidence.half(letter)
    (found,) = evidence.findings()
    assert found.low <= found.high
    return verdict_of([found])


@pytest.mark.parametrize("bits", [53, 100])
@pytest.mark.parametrize("name", EDGES)
def test_equality_is_proved_and_its_twin_is_not(name, bits):
    case, excess = EDGES[name]
    assert verdict(case("0"), bits) == "safe"
    assert verdict(case(excess), bits) != "safe"


# Its next digits are 1888.
EIGHTH_OF_PI = "0.39269908169872415480783042290993786052464617492"
FALSE = {
    "a face that is not Lipschitz": case_of({"x": ["0", "0.1"]}, {"x": "-(x^2)^0.25/2"}, ABOVE),
    "a face of a state that is pushed": case_of(
        {"x": "0"}, {"x": "w - x"}, ABOVE, disturbances={"w": ["-1e-30", "1"]}
    ),
    "a face that a choice moves": case_of(
        SIDE, {"x": "0"}, ("always", "(x if t < 0.5 else x - 1e-30) >= 0")
    ),
    "a rate that switches": case_of(
        {"x": "0"}, {"x": "1e-30 + 0*sin(x) if t < 0.25 else -1e-30"}, ABOVE
    ),
    "a jump off a face": case_of(SIDE, {"x": "-x"}, ABOVE, **reset("x - 1e-30")),
    "a jump of the rate": case_of(
        REST, {"x": "v", "v": "1e-40"}, ABOVE, period="0.5", update={"v": "v - 1e-30"}
    ),
    "a rate that the first sample sets": case_of(
        {"x": "-1e-30", "y": "0"},
        {"x": "0", "y": "u"},
        ("always", "y >= 0"),
        **feedback(period="1"),
    ),
    "a start below a face that holds": case_of({"x": ["-1e-30", "1"]}, {"x": "-x"}, ABOVE),
    "a start below what a reset restores": case_of(
        {"x": ["-1e-30", "1"]}, {"x": "1"}, ABOVE, **reset("abs(x)")
    ),
    "a start that is not linear": case_of({"x": "p^3 + p^2 - 1e-30*p"}, {"x": "1"}, ABOVE, **P),
    "a square that is undefined": case_of(SIDE, {"x": "-2"}, ("always", "log(x + 1)^2 >= 0")),
    "a root of a magnitude is not Lipschitz": case_of(
        {"x": ["0", "0.1"]}, {"x": "-sqrt(abs(x))/2"}, ABOVE
    ),
    "a face that moves": case_of(
        SIDE | {"y": "0"}, {"x": "0*sin(y)", "y": "1e-30 + 0*sin(x)"}, ("always", "x >= y")
    ),
    "two faces, of which one holds": case_of(
        {"x": ["0", "0.5"]}, {"x": "x"}, ("always", "x*(1 - x) >= 0")
    ),
    "a face that another state pushes": case_of(
        SIDE | {"y": ["-1e-30", "1"]}, {"x": "y - x", "y": "0*sin(x)"}, ABOVE
    ),
    "a rate that was positive once": case_of({"x": "0"}, {"x": "cos(6*t) + 0.1 + 0*sin(x)"}, ABOVE),
    "the first output": case_of(
        {"x": ["-1e-30", "1"]}, {"x": "0"}, ("always", "u >= 0"), **feedback(period="2")
    ),
    "a rate that a later sample sets": case_of(
        {"x": "1", "y": ["0", "1"]},
        {"x": "-6", "y": "1e-30*u"},
        ("always", "y >= 0"),
        **feedback(period="0.5"),
    ),
    "a choice at the horizon alone": case_of(
        SIDE, {"x": "0"}, ("always", "(x if t <= 0 else 1 if t < 1 else x - 1e-30) >= 0")
    ),
    "a limit just above an irrational start": case_of(
        {"x": ["pi/8", "1"]}, {"x": "1"}, ("always", f"x >= {EIGHTH_OF_PI}2")
    ),
    "a limit just below an irrational start": case_of(
        {"x": ["0", "pi/8"]}, {"x": "-1"}, ("always", f"x <= {EIGHTH_OF_PI}1")
    ),
    "a value that is only approached after a jump": case_of(
        {"x": "1"}, {"x": "1"}, ("sometime", "x <= 0"), **reset("0")
    ),
    "a strict comparison on the edge": case_of(SIDE, {"x": "1"}, ("always", "x > 0")),
    "a strict comparison of a square": case_of({"x": ["-1", "1"]}, {"x": "0"}, ("end", "x^2 > 0")),
}


@pytest.mark.parametrize("name", FALSE)
def test_what_is_just_false_is_not_proved(name):
    assert verdict(FALSE[name], aids=Aid.ROOTS) != "safe"


@pytest.mark.parametrize(
    ("requirement", "expected"),
    [
        (("end", "t < 1"), "unsafe"),
        (("end", "t <= 1"), "safe"),
        (("end", "t > 1 or n < 2"), "unsafe"),
        (("end", "t >= 1 and n <= 2"), "safe"),
        (("sometime", "n > 2"), "unsafe"),
        (("sometime", "n >= 2"), "safe"),
        (("always", "x > 0"), "unsafe"),
        (("always", "x >= 0"), "safe"),
        (("always", "x > 0", {"during": ["0.25", "1"]}), "safe"),
        (("always", "max(n, t) < 2"), "unsafe"),
        (("always", "max(n, t) <= 2"), "safe"),
    ],
    ids=str,
)
def test_a_tie_fails_a_strict_comparison_and_meets_the_other(requirement, expected):
    tables = {"period": "0.5", "update": {"n": "n + 1"}}
    assert verdict(case_of({"x": "0", "n": "0"}, {"x": "1"}, requirement, **tables)) == expected


def test_a_moving_state_that_starts_on_a_strict_limit_fails():
    assert verdict(case_of({"x": "0"}, {"x": "1 - x"}, ("always", "x > 0"))) == "unsafe"


def test_a_box_whose_best_start_is_on_a_strict_limit_fails():
    case = case_of({"x": ["-0.3", "0.1"]}, {"x": "1 - x"}, ("always", "x > 0.1"))
    assert verdict(case) == "unsafe"


def test_only_what_is_proved_stays_known():
    """x' = -x keeps x >= 0, but not x' >= 0. No sign is known of what may be undefined."""
    proof = finished(case_of(SIDE, {"x": "-x/4"}))
    slab, log = proof.trails[0].slabs[0], graph.apply("log", X)
    assert Edge(proof.system, X).signs(slab, frozenset({0})) == ({0}, False)
    for node in (log, log * log):
        assert Edge(proof.system, node).signs(slab, frozenset()) == (set(), False)


def test_a_second_derivative_that_may_be_undefined_has_no_sign():
    case = case_of(REST | {"y": ["-1", "1"]}, {"x": "v", "v": "log(y)^2", "y": "-y"})
    proof = proof_of(case, step())
    assert Edge(proof.system, X).signs(proof.trails[0].slabs[0], frozenset(), 2) == (set(), False)


def test_the_sign_of_a_rate_is_forgotten_once_it_is_not_proved():
    proof = finished(case_of({"x": "5"}, {"x": "1 - 3*t"}))
    assert Edge(proof.system, X).across(proof.trails[0].slabs[0], frozenset({0, 1})) == {0}


def test_a_tie_at_one_corner_does_not_condemn_the_box():
    case = case_of(SIDE, {"x": "1"}, ("always", "x > 0"))
    assert [verdict(case, path=path) for path in ("", "a", "A")] == ["undecided"] * 2 + ["safe"]


BALL = {"x": "v", "v": "-2 + 0*sin(x)"}
NO_CROSSING = {
    "leaves downwards": case_of(
        {"x": "0", "v": "-1e-30"}, {"x": "v", "v": "1 - 4*t + 0*sin(x)"}, crossing("x")
    ),
    "starts below": case_of({"x": "-1e-30", "v": "0.7"}, BALL, crossing("x")),
    "stays on it for a while": case_of(
        {"x": "0"}, {"x": "0*sin(x) if t < 0.25 else 1 - 1.9*t"}, crossing("x")
    ),
    "some starts stay on it": case_of(
        {"x": "0", "v": ["0", "0.7"]}, {"x": "v*(1 - 3*t)", "v": "0"}, crossing("x")
    ),
    "jumps back before it is clear": case_of(
        {"x": "0"},
        {"x": "1e-200 if t < 0.5 else 3 - 4.1*t"},
        crossing("x", "t >= 0.75"),
        **reset("0"),
    ),
}


@pytest.mark.parametrize("name", NO_CROSSING)
def test_a_flow_that_does_not_leave_the_surface_upwards_is_not_proved(name):
    assert verdict(NO_CROSSING[name]) != "safe"


def test_a_flow_that_leaves_the_surface_for_good_misses_it():
    assert verdict(case_of({"x": "0"}, {"x": "t + 0*sin(x)"}, crossing("x"))) == "unsafe"


def test_a_rise_is_followed_until_its_enclosure_is_clear_of_the_surface():
    """At order 1, p^2 is all remainder."""
    case = case_of({"x": "p^2"}, {"x": "1.5 + 0*sin(x)"}, crossing("x"), **P)
    assert verdict(case, order=1) == "unsafe"


def test_a_flow_that_rests_on_the_surface_has_not_left_it():
    case = case_of({"x": "0", "y": "-0.25"}, {"x": "max(y, 0)", "y": "1 + 0*sin(x)"}, crossing("x"))
    assert verdict(case) == "undecided"


def test_a_miss_on_one_strand_is_neither_safe_nor_unsafe_for_all():
    case = case_of({"x": "1"}, {"x": "-2 + 0*sin(x) if p < 0.3 else 0"}, crossing("x"), **P)
    assert [verdict(case, path=path) for path in ("", "a", "AA")] == ["undecided", "safe", "unsafe"]


def random_expression(rng, depth):
    if not depth:
        return rng.choice([X, Y, X - Y, X * Fraction(-2, 3) + 1, graph.pi() - Y])
    a, b = (random_expression(rng, rng.randrange(depth)) for _ in "ab")
    function = rng.choice(["sin", "cos", "atan", "tanh", "exp", "relu", "reciprocal"])
    builders = [
        *(lambda: a + b, lambda: a - b, lambda: a * b, lambda: a * a, lambda: graph.absolute(a)),
        *(lambda: graph.maximum(a, b), lambda: graph.minimum(a, b)),
        *[lambda: graph.apply(function, a)] * 3,
        lambda: graph.power(a * a + Fraction(1, 8), Fraction(rng.choice([-3, 1, 3]), 2)),
    ]
    return rng.choice(builders)()


@pytest.mark.parametrize("seed", range(4))
def test_exact_ranges_enclose(seed):
    rng, finite = random.Random(seed), 0
    for _ in range(60):
        node = random_expression(rng, rng.randint(1, 3))
        sides = {n: tuple(sorted(Fraction(rng.randint(-20, 20), 9) for _ in "lh")) for n in "xy"}
        (low, high), truth = Ranges(sides).of(node), oracle([node])
        finite += high - low < 100
        for shares in [(0, 0), (0, 1), (1, 0), (1, 1), (Fraction(1, 3), Fraction(4, 7))]:
            pairs = zip(sides.items(), shares, strict=True)
            try:
                (value,) = truth({n: real(a + (b - a) * share) for (n, (a, b)), share in pairs})
            except ZeroDivisionError:
                continue
            assert (
                real(low) - 1e-100 * (1 + abs(value))
                <= value
                <= real(high) + 1e-100 * (1 + abs(value))
            )
    assert finite > 40


@pytest.mark.parametrize(
    ("node", "ends"),
    [
        (X * X - 1, (-1, 3)),
        (graph.absolute(X) * -2, (-4, 0)),
        (graph.choice(Y, X, X + 5), (-1, 7)),
        (graph.apply("reciprocal", X + 2), (Fraction(1, 4), 1)),
        (graph.apply("tanh", Y), (-1, 1)),
        (graph.apply("sqrt", X * X), (0, inf)),
        (noise(), (-inf, inf)),
        (graph.apply("sin", X * 0), (0, 0)),
    ],
)
def test_exact_ranges_have_no_rounding(node, ends):
    assert Ranges({"x": (Fraction(-1), Fraction(2))}).of(node) == ends
