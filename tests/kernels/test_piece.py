"""Ranges over a box, a half-space or the middle time, and the excesses that are made of them."""

import itertools
import math
import pickle
from copy import copy
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from kernel_support import (
    BINARY64,
    backends,
    corners,
    derived,
    gamma,
    model_of,
    polynomials,
    random_model,
)

from rigor.kernels.guesses.planes import LevelFinder, share_below
from rigor.kernels.rigorous.piece import HalfSpace, Piece, atom, failed, junction, ranges_within
from rigor.kernels.rigorous.space import space
from rigor.proof.cuts import MILLION, millionths_on

MOMENT = SimpleNamespace(instant=False, jumped=False)
# The monomials are 1, t, x, t^2, x t and x^2.
STEP = space((1, 1), 2)
WHOLE_LINE = -math.inf, math.inf


def piece_of(values, excess=None, negated=False, caps=()):
    return Piece(values, None, MOMENT, 0.0, [0.0] * values.lanes, excess, negated, caps)


def vertices(normal, level):
    """Of the part of [-1, 1]^m in the half-space, exactly."""
    found = [corner for corner in corners(len(normal)) if np.dot(corner, normal) <= level]
    for corner, axis in itertools.product(corners(len(normal)), np.flatnonzero(normal)):
        entry = corner[axis] + Fraction(int(level - np.dot(corner, normal)), int(normal[axis]))
        if abs(entry) <= 1:
            found.append((*corner[:axis], entry, *corner[axis + 1 :]))
    return found


@backends("binary64", "arb128")
@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("order", [1, 3])
def test_a_range_on_a_half_space_encloses_and_is_exact_for_a_plane(backend, axes, order):
    rng = np.random.default_rng([axes, order])
    for _ in range(6):
        model = random_model(rng, backend, space((1,) * (axes + 1), order), 2, 0.01, decay=0.1)
        normal = rng.integers(-9, 10, axes)
        level = int(rng.integers(-abs(normal).sum(), abs(normal).sum() + 1))
        at, error = polynomials(model), Fraction(0.01)
        values = np.array([at((*v, t)) for v in vertices(normal, level) for t in (-1, 1)])
        rest = 2 * abs(model.floats()[model.space.degrees > 1]).sum(axis=0) + 1e-9
        for lane, (low, high) in enumerate(ranges_within(model, HalfSpace(normal, level))):
            least, most = min(values[:, lane]) - error, max(values[:, lane]) + error
            assert least - rest[lane] <= low <= least and most <= high <= most + rest[lane]


def test_the_rounding_of_a_peak_is_the_derived_one():
    """On x <= 0, x - k x + k 0 with k = 1 is all rounding."""
    ((low, high),) = ranges_within(model_of(BINARY64, STEP, [0, 0, 1]), HalfSpace([1], 0))
    assert (low, high) == derived((-1, 2 * gamma(3)))


def test_an_axis_that_the_monomials_leave_out_has_no_slope():
    model = model_of(BINARY64, space((0, 1, 1), 1), [0, 0, 1])
    assert ranges_within(model, HalfSpace([1, 2], -2))[0] == derived((-1, -0.5))


@pytest.mark.parametrize("size", [math.nan, math.inf])
@pytest.mark.parametrize("row", range(4))
def test_a_range_that_is_not_finite_is_the_whole_line(size, row):
    model = model_of(BINARY64, STEP, [0] * row + [size])
    for side in (None, HalfSpace([1], 0)):
        assert ranges_within(model, side) == [WHOLE_LINE]


@backends("binary64", "arb128")
def test_a_piece_has_its_whole_range_and_that_at_the_middle_time(backend):
    values = model_of(backend, STEP, [[1, 1], [2, 0], [-4, 0], [8, -1], [16, 0], [-32, 2]], 0.5)
    piece = piece_of(values, atom(0, False))
    assert np.ravel(piece.whole) == derived([-53.5, 31.5, -0.5, 3.5])
    assert np.ravel(piece.middle) == derived([-35.5, 5.5, 0.5, 3.5])
    scores = [
        (p.low, p.high, p.middle_low, p.middle_high)
        for p in (piece, piece_of(values, atom(0, False), True))
    ]
    assert np.ravel(scores) == derived([-53.5, 31.5, -35.5, 5.5, -31.5, 53.5, -5.5, 35.5])


def test_halves_and_half_spaces_keep_the_error_and_the_caps():
    values = model_of(BINARY64, STEP, [[0, 0], [0, 0], [1, 1]], 0.25)
    piece = piece_of(values, atom(1, False), caps=((1, -0.5, 0.75),))
    assert np.ravel(piece.half(0, True).whole) == derived([-0.25, 1.25, -0.25, 0.75])
    assert np.ravel(piece.within(HalfSpace([2], -1)).whole) == derived([-1.25, -0.25, -0.5, -0.25])
    assert copy(piece).whole == piece.whole


def test_a_piece_that_failed_says_nothing():
    piece = failed("log", None, MOMENT, 2, atom(1, True), True)
    assert piece.whole == piece.middle == [WHOLE_LINE] * 2 == piece.within(HalfSpace([1], 0)).whole
    assert (piece.low, piece.high) == (piece.middle_low, piece.middle_high) == WHOLE_LINE


def test_a_margin_is_at_most_zero_just_where_its_condition_holds():
    a, b, c = atom(0, False), atom(1, True), atom(2, False)
    excess = pickle.loads(pickle.dumps(junction(False, [junction(True, [a, b]), c])))
    sides = list(itertools.combinations_with_replacement((-1.0, -0.0, 1.0), 2))
    for ranges in itertools.product(sides, repeat=3):
        truths = {(x <= 0 and y < 0) or z <= 0 for x, y, z in itertools.product(*ranges)}
        low, high = excess(list(ranges))
        assert (high <= 0, low > 0) == (truths == {True}, truths == {False})


def test_misfits_are_refused():
    values = model_of(BINARY64, STEP, [0])
    for misfit in (
        lambda: piece_of(values, atom(1, False)),
        lambda: piece_of(values, caps=((1, 0.0, 0.0),)),
        lambda: piece_of(values).within(HalfSpace([1, 1], 0)),
        lambda: ranges_within(values, HalfSpace([], 0)),
        lambda: atom(1, False)([(0.0, 0.0)]),
        lambda: atom(-1, False),
    ):
        with pytest.raises((ValueError, IndexError)):
            misfit()


@pytest.mark.parametrize("sense", [1, -1])
def test_a_guessed_plane_is_where_the_margin_changes_sign(sense):
    """Nothing rests on it, but a poor guess would decide less."""
    values = model_of(BINARY64, space((1, 1, 1), 1), [0.25, 0, 2, 1], 0.125)
    normal = [sense, 2 * sense]
    level, _ = LevelFinder(normal, sense)(values, atom(0, False), False, 0.0, 0.0)
    assert level == derived(-0.25 * sense - 0.125)
    assert share_below([1, 2, -3], 1) == derived(millionths_on(((1, 2, -3), 1)) / MILLION, 1e-5)
