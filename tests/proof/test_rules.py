"""The requirement rules and the checker's, on loose steps, unfinished flows and exact ties."""

import itertools
import random
from fractions import Fraction
from math import inf, nan

import numpy as np
import pytest
from random_problems import draw_case
from stepping import (
    UNIT,
    P,
    case_of,
    crossing,
    feedback,
    grid,
    problem_of,
    proof_of,
    random_steps,
    stages,
    step,
)

from rigor.errors import Cause, EnclosureError
from rigor.kernels.rigorous.piece import HalfSpace
from rigor.kernels.rigorous.space import space
from rigor.model.constants import approximate
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.check import check_counterexample, check_leaf
from rigor.proof.finding import Finding, bounded_value, verdict_of
from rigor.proof.outline import check_outline, verdict_for
from rigor.proof.records import Cell, Certificate, Counterexample, Leaf, Stage
from rigor.proof.replay import Invalid, Replayer
from rigor.proof.system import System

# Of the simulation's margins, and of the time of an extreme.
ACCURACY, TIME_ACCURACY = 1e-12, 1e-7


def assert_findings_hold(case, proof, steps, skip_refused=False):
    """After every step: over the leaf as it is and refined. At the end, over its parts too."""
    places, simulation = grid(case, 5)
    outcomes = [simulation.outcome(requirement) for requirement in case.tables["require"]]

    def compare(evidence, inside=slice(None)):
        for found, (margins, times) in zip(evidence.findings(), outcomes, strict=True):
            for margin, time in zip(margins[inside], times[inside], strict=True):
                if np.isnan(margin):
                    assert not (found.holds or found.fails)
                    continue
                assert found.low - ACCURACY <= margin <= found.high + ACCURACY
                assert margin == inf or not found.missed
                assert found.times[0] - TIME_ACCURACY <= time <= found.times[1] + TIME_ACCURACY

    compare(proof.evidence())
    for each in steps:
        try:
            proof.take(each)
        except EnclosureError:
            if not skip_refused:
                raise
        compare(proof.evidence())
    compare(evidence := proof.evidence().refined())
    for axis, column in enumerate(places.T):
        for letter, sign in zip(cover.halves("", axis), (-1, 1), strict=True):
            compare(evidence.half(letter), sign * column >= 0)
    for sign, level in itertools.product((-1, 1), (-0.5, 0.5)):
        normal = sign * np.arange(1, places.shape[1] + 1)
        compare(evidence.within(HalfSpace(normal, level)), places @ normal <= level)
    return evidence.findings()


@pytest.mark.parametrize("seed", range(100, 124))
def test_findings_on_random_loose_steps(seed):
    rng = random.Random(seed)
    case = draw_case(rng)
    proof = proof_of(case, step(order=3, weights=(1,) * (len(case.domain) + 1)))
    landmarks = [approximate(mark) for mark in proof.flow.system.landmarks]
    assert_findings_hold(case, proof, random_steps(rng, proof, landmarks), skip_refused=True)
    assert proof.taken


def still(*requirements, x="p"):
    return case_of({"x": x}, {"x": "0"}, *requirements, **P)


WINDOW = {"during": ["0.25", "0.5"]}
HALVES, QUARTERS = [step(0.5, 4), step(None, 4)], [*[step(0.25, 4)] * 3, step(None, 4)]
# name: the problem, its steps, and its verdict. At order 1, p^2 is all remainder.
CASES = {
    "a state's remainder": (still(("end", "x <= 0.9"), x="p^2"), [step()], "undecided"),
    "a remainder through a curve": (
        still(("always", "exp(x) <= 2.7"), ("end", "x^2 <= 0.99"), x="p^2"),
        [step()],
        "undecided",
    ),
    "a condition's own remainder": (still(("end", "p^2 <= 0.9")), [step()], "undecided"),
    "an axis left out": (
        still(("end", "p <= 2"), ("always", "p + t^2 <= 3"), ("sometime", "x + t^2 <= 2")),
        [step(weights=(0, 1))],
        "safe",
    ),
    "a remainder in halves of time": (
        still(("always", "x + 9*t^4 <= 11"), x="p^2"),
        [step()],
        "safe",
    ),
    "a late extreme": (still(("always", "x + 3*t <= 1.9")), HALVES, "unsafe"),
    "an extreme between the middles": (
        still(("sometime", "(t - 0.49)^2 + 9*(t - 0.49)^3 + 99*(t - 0.49)^4 <= 0.001")),
        QUARTERS,
        "safe",
    ),
    "an extreme off the only middle": (
        still(("sometime", "(t - 0.4)^2 <= 0.1")),
        [step(order=2)],
        "safe",
    ),
    "the deeper well has the higher middle": (
        still(("sometime", "sin(14*t) + 0.1*t <= -0.95")),
        [step(0.5, 12), step(None, 12)],
        "safe",
    ),
    "an extreme that moves": (
        still(("sometime", "(t - 0.5 - 0.45*x)^2 + 0.1*x <= 1")),
        QUARTERS,
        "safe",
    ),
    "a window": (
        still(("always", "0.2 <= t <= 0.51", WINDOW), ("sometime", "t >= 0.49", WINDOW)),
        [step(None, 2), step(0.125, 2), step(None, 2), step(0.25, 2), step(None, 2)],
        "safe",
    ),
    "outside a window": (
        still(("sometime", "t <= 0.2 or t >= 0.55", WINDOW)),
        [step(0.125), step(), step(), step(0.25), step()],
        "unsafe",
    ),
    "a window of one instant, at the start": (
        still(("always", "x + t <= 1.5", {"during": ["0", "0"]})),
        [step()],
        "safe",
    ),
    "and": (still(("end", "x <= 2 and -2 <= x + t <= 1.5")), [step()], "undecided"),
    "or": (still(("end", "x <= 0 or 2*x >= 0.5")), [step()], "undecided"),
    "a crossing that moves": (
        still(crossing("0.5 + 0.4*x - t", "t <= 0.95"), crossing("0.5 + 0.4*x - t", "t >= 0.05")),
        QUARTERS,
        "safe",
    ),
    "a crossing that some miss": (
        still(crossing("0.9 + 0.4*x - t", "t <= 0.6")),
        QUARTERS,
        "undecided",
    ),
    "a crossing in a remainder": (
        still(crossing("0.5 + 0.25*x - t", "t <= 0.7"), x="p^2"),
        [step()],
        "undecided",
    ),
    "a dip between the middles": (still(crossing("(t - 0.4)^2 - 0.001")), HALVES, "safe"),
    "a miss": (still(crossing("2.5 + x - t")), HALVES, "unsafe"),
    "a miss, but for the last step": (
        still(crossing("0.9 - t", "t <= 2"), ("always", "t <= 2", WINDOW)),
        [step()] * 3,
        "safe",
    ),
    "a tangency on the way": (still(crossing("(t - 0.25)^2*(0.8 - t) + 0.000001")), HALVES, "safe"),
    "a surface that starts below zero": (still(crossing("0.5*x + 0.25 - t")), HALVES, "undecided"),
}


@pytest.mark.parametrize("name", CASES)
def test_findings_hold_for_every_start(name):
    case, steps, verdict = CASES[name]
    assert verdict_of(assert_findings_hold(case, proof_of(case, steps[0]), steps)) == verdict


def findings_of(case, *steps, bits=53):
    proof = proof_of(case, steps[0], bits)
    for each in steps:
        proof.take(each)
    return proof.evidence().refined().findings()


def test_a_crossing_must_be_transversal():
    (found,) = findings_of(still(crossing("(0.5 - t)^3")), step(order=4))
    assert not found.holds and found.obstacle.cause is Cause.GRAZE


def test_a_crossing_at_the_horizon_sees_the_last_sample():
    """u is 0 until the horizon, where the surface is met and u becomes 1."""
    case = case_of({"x": "0"}, {"x": "1"}, crossing("1 - x", "u >= 0.5"), **feedback(period="1"))
    assert not findings_of(case, step(weights=(1,)))[0].fails


def test_a_surface_that_cannot_be_evaluated_is_not_crossed():
    (found,) = findings_of(still(crossing("1/(0.5 - t)^2", "t >= 2")), *QUARTERS[:2])
    assert found == Finding()


@pytest.mark.parametrize(
    "expression",
    [
        "sqrt(x)",
        "sqrt(x^2 - 0.5)",
        "sqrt(x^2 - pi/8)",
        "sqrt(x^2 + sin(4))",
        "sqrt(x^2 + x)",
        "sqrt(x^2 - 2*x^4)",
        "sqrt(x*(x + 1))",
        "sqrt(sin(x))",
        "(x^2)^-0.5",
        "1/x",
        "exp(1000*x)",
    ],
)
@pytest.mark.parametrize("when", ["end", "sometime"])
def test_an_expression_that_is_not_finite_for_some_start_decides_nothing(when, expression):
    (found,) = findings_of(still((when, f"{expression} <= 100")), step(order=4))
    assert (found.low, found.high) == (-inf, inf) and found.obstacle


def test_terms_of_a_state_that_a_slab_leaves_out_still_count():
    proof = proof_of(still(("end", "x <= 0"), x="p^2"), step(order=2))
    slab = proof.trails[0].slabs[0]
    piece = proof.rules.monitors[0].evaluator.on(
        slab._replace(given=slab.given.into(space((1, 0), 1)))
    )
    assert 1 <= piece.whole[1][1] < 1.001


def test_a_constant_keeps_its_radius():
    """At 35 bits the factor's ball is wide, and its midpoint is not 1."""
    factor = "(1e12*pi + 1 - 4e12*atan(1))"
    (found,) = findings_of(still(("end", f"{factor}*x <= 0"), x="1"), step(), bits=3)
    assert found.low <= 1 <= found.high


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [
        (-1, 0, "safe"),
        (0, 0, "safe"),
        (0, 1, "undecided"),
        (-1, 5e-324, "undecided"),
        (5e-324, inf, "unsafe"),
        (nan, nan, "undecided"),
        (-inf, -inf, "undecided"),
        (inf, inf, "undecided"),
    ],
)
def test_a_verdict_needs_a_finite_number_on_the_right_side(low, high, verdict):
    assert verdict_of([Finding(low, high)]) == verdict
    assert verdict_of([Finding(-2, -1), Finding(low, high)]) == verdict
    assert verdict_of([]) == "undecided"


@pytest.mark.parametrize("relation", ["<=", ">="])
@pytest.mark.parametrize("threshold", ["0.1", "0.3", "-0.1", "-0.3"])
def test_a_bounded_value_is_rounded_outward(relation, threshold):
    comparison = problem_of(still(("end", f"x {relation} {threshold}"))).requirements[0].comparison
    for margin in (0.0, float(threshold), -float(threshold), 100.0, -100.0, 1e20, -1e20):
        low, high = bounded_value(Finding(margin, margin), comparison)
        assert low <= Fraction(threshold) + comparison.sign * Fraction(margin) <= high
        assert high - low <= 1e-15 * (abs(margin) + 1)


@pytest.mark.parametrize(
    "paths", ["", "a", "A", "a a A", "a A B", "a A b B", "b c C", "c C", "aa aA Aa", "Aa AA aA"]
)
def test_paths_that_do_not_tile(paths):
    assert not cover.tiles(paths.split(), 2)
    assert cover.tiles(["a", "Ab", "AB"], 2)


RISING = problem_of(case_of({"x": UNIT}, {"x": "1"}, ("always", "x <= 1.25")))
CELLS = Cell("a", "safe"), Cell("Aa", "undecided"), Cell("AA", "unsafe")


def check(*cells, only_step=None, problem=RISING):
    return check_leaf(
        Replayer(System(problem, backend_for())), Leaf("", stages([only_step or step()]), cells)
    )


def test_each_cell_is_held_against_its_own_box():
    assert check(*CELLS) == 3
    with pytest.raises(Invalid, match="cell 'A': requirement rule"):
        check(Cell("a", "safe"), Cell("A", "safe"))


@pytest.mark.parametrize("bound", [(0.01, 2.1), (-0.1, 1.99), (nan, None), (None, nan)], ids=str)
def test_a_bound_that_is_too_narrow(bound):
    assert check(Cell("", "undecided", {"r0": (-0.1, 2.1)})) == 1
    with pytest.raises(Invalid, match="bound rule"):
        check(Cell("", "undecided", {"r0": bound}))


def test_the_bound_of_a_compound_condition_is_on_its_excess():
    problem = problem_of(still(("end", "-3 <= x <= 0.5")))
    assert check(Cell("", "undecided", {"r0": (-1.6, 0.6)}), problem=problem) == 1
    for false in [(-1.4, None), (None, 0.4)]:
        with pytest.raises(Invalid, match="bound rule"):
            check(Cell("", "undecided", {"r0": false}), problem=problem)


@pytest.mark.parametrize(
    ("leaf", "fault"),
    [
        (Leaf("", (), (Cell("", "unsafe"),)), "unsafe is not proved"),
        (Leaf("", (), (Cell("", "safe"),)), "safe is not proved"),
        (Leaf("", (Stage("", ()),), CELLS), "needs steps"),
    ],
)
def test_a_leaf_without_its_steps(leaf, fault):
    with pytest.raises(Invalid, match=fault):
        check_leaf(Replayer(System(RISING, backend_for())), leaf)


@pytest.mark.parametrize("condition", ["t <= 0.5", "t <= 0.5 or t >= 9"])
def test_a_time_is_proved_more_finely_than_the_value_needs(condition):
    """A lower precision halves more often before its value settles, and so claims such times."""
    problem = problem_of(still(("sometime", condition)))
    assert check(Cell("", "safe", event_times={"r0": (-1e-9, 1e-6)}), problem=problem) == 1
    for false in [(1e-9, 1e-6), (None, -1e-9)]:
        with pytest.raises(Invalid, match="time rule"):
            check(Cell("", "safe", event_times={"r0": false}), problem=problem)


@pytest.mark.parametrize(
    "misfit", [step(weights=(1,)), step(weights=(1, 1, 1)), step(0.5, tilt=(0.0, 0.0))], ids=str
)
def test_a_step_for_other_axes(misfit):
    with pytest.raises(Invalid, match="does not fit"):
        check(Cell("", "undecided"), only_step=misfit)


def test_a_proof_needs_every_cell():
    leaves = [Leaf("", (), CELLS[:1]), Leaf("", (), CELLS[1:2])]
    assert (verdict_for(leaves[:1], None), verdict_for(leaves, None)) == ("proved", "undecided")


@pytest.mark.parametrize(
    ("start", "fault"),
    [
        ("-1.000000000000000000001", "outside"),
        ("1.000000000000000000001", "outside"),
        ("0.499999999999999999999", "no unsafe cell"),
    ],
)
def test_where_a_counterexample_may_lie(start, fault):
    def outline(x):
        leaves, example = (Leaf("", (), CELLS),), Counterexample({"x": x})
        check_outline(RISING, Certificate(RISING.source, "arb", 64, "refuted", leaves, example))

    outline("0.5")
    with pytest.raises(Invalid, match=fault):
        outline(start)


def test_a_counterexample_must_violate():
    def prove(x):
        example = Counterexample({"x": x}, (step(),))
        return check_counterexample(System(RISING, backend_for()), example)

    assert prove("0.2501") == 1
    with pytest.raises(Invalid, match="unsafe is not proved"):
        prove("0.25")
