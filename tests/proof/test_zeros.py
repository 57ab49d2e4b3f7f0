"""The rule for a surface's zero, against closed forms."""

import math
from fractions import Fraction

import numpy as np
import pytest
from eventful import problem
from proving import require

from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.loading.problems import load_problem
from rigor.model import graph
from rigor.proof.backends import backend_for
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.pieces import UNKNOWN, Evaluator
from rigor.proof.system import system_for
from rigor.proof.zeros import (
    CLOCK,
    Meeting,
    at_crossing,
    bracket,
    is_transversal,
    levelled,
    meeting,
    time_to_zero,
)

X, T = map(graph.variable, "xt")


def pieces_of(surface, **more):
    """x = x0 exp(-t) from [2, 2.1], in steps of 1/4 up to t = 1, with the lanes s, s', t and x."""
    tables = problem(1, {"x": [2, 2.1]}, {"x": "-x"}, [], require("end", "x <= 9"), **more)
    system = system_for(load_problem(tables).source, backend_for())
    step = Step(0.25, (), Shape((1, 1), 8, (1, 1), 1), 1)
    proof, slabs = LeafProof(system, box_of_path(system.problem, ""), step), []
    for length in (0.25, 0.25, 0.25, None):
        proof.take(step._replace(length=length))
        slabs += proof.tracks()[0].slabs
    return list(map(Evaluator(system, [surface, system.rate(surface), T, X]).on, slabs))


@pytest.mark.parametrize(
    ("height", "rate", "expected"),
    [
        ((1e-300, 1), UNKNOWN, Meeting.ABOVE),
        ((-1, -1e-300), UNKNOWN, Meeting.BELOW),
        ((0, 1), (-2, -1), Meeting.FALLS),
        ((-1, 0), (-2, 0), Meeting.UNCLEAR),
        ((-1, 1), (-math.inf, -1), Meeting.UNCLEAR),
        ((math.nan, math.nan), (math.nan, math.nan), Meeting.UNCLEAR),
    ],
)
def test_only_a_strict_sign_says_anything(height, rate, expected):
    assert meeting(height, rate) is expected


def test_a_bracket_holds_each_time_and_state():
    (piece,), crossed = bracket(pieces_of(X - Fraction(11, 10)))
    assert crossed and is_transversal([piece])
    ranges, _ = at_crossing(piece)
    first, last = math.log(2 / 1.1), math.log(2.1 / 1.1)
    assert first - 0.02 < ranges[CLOCK][0] <= first and last <= ranges[CLOCK][1] < last + 0.02
    assert ranges[-1][0] <= 1.1 <= ranges[-1][1] < ranges[-1][0] + 1e-8


def test_a_surface_that_some_runs_miss_is_not_crossed():
    assert bracket(pieces_of(X - Fraction(1, 2))) == ([], False)
    pieces, crossed = bracket(pieces_of(X - Fraction(3, 4)))
    assert pieces and not crossed


def test_a_touch_is_not_transversal():
    pieces, crossed = bracket(pieces_of((X - Fraction(11, 10)) * (X - Fraction(11, 10))))
    assert not (crossed or is_transversal(pieces))


def test_nothing_is_levelled_just_after_a_jump():
    """The update takes x to -1, where x - s is 1."""
    (piece,), crossed = bracket(pieces_of(X - 1, period=1, update={"x": "-1"}))
    multipliers = np.zeros((piece.values.space.size, 4))
    multipliers[0] = 1
    assert crossed and is_transversal([piece])
    assert levelled(piece, piece.values, multipliers).ranges()[-1] == pytest.approx((-1, -1))


def test_the_time_to_a_zero_holds_for_every_mean_rate():
    low, high = time_to_zero((-1.0, 1.0), (-7.0, -5.0), (-4.0, -3.0))
    assert -0.3334 < low <= Fraction(-1, 3) and Fraction(1, 3) <= high < 0.3334
    assert time_to_zero((1.0, 2.0), (-2.0, -1.0), (-1.0, 0.5)) == UNKNOWN
    assert time_to_zero((1.0, math.nan), (-2.0, -1.0)) == UNKNOWN
