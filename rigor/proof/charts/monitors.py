"""Reads the requirements through charts.

Every run from the leaf passes through some cell of each chart. So whatever the usual rules show of
all the cells holds for the whole leaf. Where a chart ends, the states are known start by start.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from rigor.kernels.rigorous.piece import HalfSpace, Piece, atom
from rigor.proof.charts.polynomials import chebyshev, constant
from rigor.proof.crossing import NOT_POSITIVE, Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Finding, Monitor, SlabMonitor, hull
from rigor.proof.pieces import Range
from rigor.proof.slabs import Moment, Slab

# Of a piece that stands for a whole chart. Nothing reads it.
_WITHIN = Moment(0, False)


class ChartedExtremum(Extremum):
    """Each chart gives a piece for its end, and one without values for the time before that."""

    def __init__(self, at_start: Extremum) -> None:
        vars(self).update(vars(at_start))

    def after(self, cells: Sequence[Any], times: Range, end: Slab | None) -> Self:
        """With one more chart: its cells' monitors, a span that holds its times, and its end. A
        closing chart has none, as each of its cells may end anywhere."""
        if self.covered:
            return self
        child, pieces, cells = self.copy(), [*self.pieces], [cell.copy() for cell in cells]
        for cell in cells:
            cell.refine(0)
        # The end's own piece stands for those at the landmark that it lies on.
        inside = [
            piece
            for cell in cells
            for piece in cell.pieces
            if not (end and end.instant and piece.moment.mark == end.mark)
        ]
        if inside:
            # A run's witness is that of its own cell.
            score = min(piece.low for piece in inside), max(cell.upper for cell in cells)
            errors, caps = [0.0, max(piece.error for piece in inside)], ((0, *times), (1, *score))
            failure = next((piece.failure for piece in inside if piece.failure), None)
            pieces.append(
                Piece(None, None, _WITHIN, 0, errors, atom(1, False), False, caps, None, failure)
            )
        if end and self.first <= end.mark < self.last + end.instant:
            pieces.append(_capped(self.evaluator.on(end)))
        child.covered = end.mark >= self.last if end else all(cell.covered for cell in cells)
        child._keep(pieces)
        return child

    def half(self, axis: int, upper: bool) -> Self:
        child, halve = self.copy(), self.evaluator.half
        child._keep([_capped(halve(p, axis, upper)) if p.values else p for p in self.pieces])
        return child

    def refine(self, effort: int) -> None:
        """No piece has a stretch of time that could be halved."""

    def confine(self, times: Range, effort: int) -> None:
        """The same."""


def _capped(piece: Piece) -> Piece:
    """With the ranges that its Chebyshev form gives, which are closer over many axes."""
    if piece.values is None:
        return piece
    ranges = constant(chebyshev(piece.values)).ranges()
    caps = tuple((lane, *ends) for lane, ends in enumerate(ranges))
    rest = piece.looseness, piece.errors, piece.excess, piece.negated, caps
    return Piece(piece.values, piece.inputs, piece.moment, *rest)


class ChartedCrossing(Monitor):
    """Keeps the monitors of the cells in which a run may cross. Its finding is the whole leaf's."""

    def __init__(self, at_start: Crossing) -> None:
        # Only the edge rule could follow a start that may be on the surface.
        self.is_clear = not at_start.pieces
        self.cells: list[Crossing] = []
        self.crossed = self.covered = False

    def after(self, cells: Sequence[Any], times: Range, end: Slab | None) -> Self:
        if self.crossed:
            return self
        child, cells = self.copy(), [cell.copy() for cell in cells]
        for cell in cells:
            cell.refine(0)
        child.crossed = all(cell.crossed for cell in cells)
        child.covered = all(cell.crossed or cell.covered for cell in cells)
        for cell in cells:
            cell.crossed = True  # Its finding is then about the runs that cross in it.
        child.cells = [*self.cells, *(cell for cell in cells if cell.pieces)]
        return child

    def half(self, axis: int, upper: bool) -> Self:
        return self.copy()

    def within(self, side: HalfSpace) -> Self:
        return self.copy()

    def refine(self, effort: int) -> None:
        """The cells' monitors were refined as they came."""

    def finding(self, generous: bool = False) -> Finding:
        if not self.is_clear:
            return Finding(obstacle=NOT_POSITIVE)
        if not (self.crossed or self.covered):
            return Finding()
        misses = [] if self.crossed else [Finding(missed=True)]
        return hull([*(cell.finding(generous) for cell in self.cells), *misses])


def charted(at_start: SlabMonitor) -> ChartedExtremum | ChartedCrossing:
    """From a monitor that has seen the states at time 0."""
    if isinstance(at_start, Extremum):
        return ChartedExtremum(at_start)
    assert isinstance(at_start, Crossing)
    return ChartedCrossing(at_start)
