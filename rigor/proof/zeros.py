"""Where runs meet a surface s: the one rule for events, `crossing` requirements and event maps.

It says that s is not met, or in which pieces it first is, and whether only once. At that zero,
y = y - k s for any y and any k. Each caller picks a k that cancels y's dependence on time, which
leaves y as a function of the start. Nothing rests on that choice. docs/method.md derives the rule.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto
from math import inf, nextafter
from typing import TypeVar

import numpy as np

from rigor.kernels.rigorous.model import Matrix, Model, from_floats
from rigor.kernels.rigorous.piece import Piece, ranges_within
from rigor.model import graph
from rigor.model.graph import Node
from rigor.proof.pieces import UNKNOWN, Range
from rigor.proof.slabs import Floats

# The first lanes of a piece: s, its rate along the flow, and the time.
SURFACE, RATE, CLOCK = range(3)
P = TypeVar("P")


class Meeting(Enum):
    """Over a stretch of time, s is not met from either side, or at most once, or it is unclear."""

    ABOVE = auto()
    BELOW = auto()
    FALLS = auto()
    UNCLEAR = auto()


def meeting(height: Range, rate: Range = UNKNOWN) -> Meeting:
    if height[0] > 0 or height[1] < 0:
        return Meeting.ABOVE if height[0] > 0 else Meeting.BELOW
    return Meeting.FALLS if falls(rate) else Meeting.UNCLEAR


def falls(rate: Range) -> bool:
    return -inf < rate[0] <= rate[1] < 0


def is_finite(ends: Range) -> bool:
    return -inf < ends[0] < inf and -inf < ends[1] < inf


def _height(piece: Piece) -> Range:
    return piece.whole[SURFACE]


def _ends_below(piece: Piece) -> bool:
    if (values := piece.values) is None:
        return False
    end = values.remap(values.space.section(_time_axis(values), 1))
    return ranges_within(end, piece.side)[SURFACE][1] < 0


def bracket(pieces: Iterable[Piece]) -> tuple[list[Piece], bool]:
    """Of the pieces of runs that begin above s, in order: those that may hold a run's first
    crossing, and whether every run has one."""
    return bracket_by(pieces, _height, _ends_below)


def bracket_by(
    pieces: Iterable[P], height: Callable[[P], Range], is_past: Callable[[P], bool]
) -> tuple[list[P], bool]:
    """For any kind of piece. It `is_past` if it has an instant at which s is positive for none."""
    kept = []
    for piece in pieces:
        if not height(piece)[0] > 0:
            kept.append(piece)
            if is_past(piece):
                return kept, True
    return kept, False


def is_transversal(pieces: Iterable[Piece]) -> bool:
    """Whether any crossing in them is in a jump, or else a zero through which s falls."""
    return all(piece.jumped or falls(piece.whole[RATE]) for piece in pieces)


def levelled(piece: Piece, values: Model, multipliers: Floats | None = None) -> Model:
    """Encloses some values over a piece, of which the first is s, at any crossing in it.

    `multipliers` has the coefficients of each k, as [monomial][lane]. By default k is the
    number that cancels the term in time. Just after a jump s need not be 0, so there k is 0.
    """
    if piece.jumped or (multipliers is None and piece.instant):
        return values
    if multipliers is not None:
        surface = values.take([SURFACE] * values.lanes)
        return values - from_floats(values.backend, values.space, multipliers) * surface
    rates = values.remap(values.space.coefficient(_time_axis(values), 1)).floats()[0]
    matrix = np.eye(values.lanes)
    if abs(rates[SURFACE]) > 1e-100:
        matrix[SURFACE] -= rates / rates[SURFACE]
    entries = matrix.ravel().tolist()
    return values.transform(Matrix(values.backend, values.lanes, values.lanes, entries))


def at_crossing(piece: Piece) -> tuple[list[Range], Floats]:
    """The ranges of a piece's lanes at any crossing in it, and their remainders."""
    if piece.values is None:
        return piece.whole, np.zeros(len(piece.whole))
    values = levelled(piece, piece.values)
    pairs = zip(piece.whole, ranges_within(values, piece.side), strict=True)
    return [(max(a[0], b[0]), min(a[1], b[1])) for a, b in pairs], values.errors()


def levelling(surface: Node, rate: Node, field: Mapping[str, Node]) -> dict[str, Node]:
    """Each moving state x as x - k s, with k = x' / s'. Where s' is not 0, this map leaves the
    states on the surface as they are. Near it, it takes away an error along the flow."""
    delay = -surface / rate
    return {n: graph.variable(n) + r * delay for n, r in field.items() if graph.rational(r) != 0}


def time_to_zero(height: Range, *rates: Range) -> Range:
    """From an instant at which s is within `height`, forwards or backwards. Between that instant
    and the zero, s' must always lie in one of the `rates`. It is s / -s' for a mean s'."""
    if not (all(map(falls, rates)) and is_finite(height)):
        return UNKNOWN
    quotients = [value / -slope for value in height for rate in rates for slope in rate]
    return nextafter(min(quotients), -inf), nextafter(max(quotients), inf)


def _time_axis(values: Model) -> int:
    return len(values.space.weights) - 1
