"""Reads the requirements through charts.

Every run from the leaf passes through some cell of each chart. So whatever the usual rules show of
all the cells holds for the whole leaf. Where a chart ends, the states are known start by start,
and so they are throughout a traced chart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rigor.kernels.rigorous.piece import HalfSpace, Piece, atom, is_settled
from rigor.kernels.rigorous.states import Moment, Slab
from rigor.model.problem import TIME
from rigor.proof.charts.polynomials import chebyshev, constant
from rigor.proof.crossing import NOT_POSITIVE, Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Finding, Monitor, SlabMonitor, hull
from rigor.proof.pieces import Evaluator, Range

# A piece that stands for a whole chart has no time of its own to halve.
_WITHIN = Moment(0, True)


class ChartView(NamedTuple):
    """What a chart has shown."""

    # A span that holds its times.
    times: Range
    # If it is traced, the slabs over the leaf, but for one on the landmark where it ends.
    slabs: list[Slab] | None
    # A closing chart has none, as each of its cells may end anywhere.
    end: Slab | None


class ChartedExtremum(Extremum):
    """Each chart gives a piece for its end. For the time before that it gives its slabs if it is
    traced, and otherwise one piece without values."""

    def __init__(self, at_start: Extremum) -> None:
        vars(self).update(vars(at_start))
        # The edge rule needs every slab.
        self.edges = self.ties.none

    def after(self, cells: Sequence[Any], chart: ChartView) -> Self:
        """With one more chart, whose cells have these monitors."""
        if self.covered:
            return self
        child, end = self.copy(), chart.end
        for slab in chart.slabs or ():
            child.add(slab)
        pieces = [*child.pieces]
        if chart.slabs is None and (whole := standing_for(cells, chart)):
            pieces.append(whole)
        if end and self.first <= end.mark < self.last + end.instant:
            pieces.append(_capped(self.evaluator.on(end)))
        child.covered = end.mark >= self.last if end else all(cell.covered for cell in cells)
        child._keep(_settled(pieces, self.evaluator))
        return child

    def half(self, axis: int, upper: bool) -> Self:
        """Only a piece that stands for a whole chart stays. One that has failed keeps its inputs,
        and may get values from them later, so they must be halved too."""
        child, halve = self.copy(), self.evaluator.half
        halves = (halve(p, axis, upper) if p.values or p.inputs else p for p in self.pieces)
        child._keep(list(map(_capped, halves)))
        return child


def standing_for(cells: Sequence[Any], chart: ChartView) -> Piece | None:
    """One piece for all that the cells' monitors have kept, if that is anything."""
    cells, end = [cell.copy() for cell in cells], chart.end
    for cell in cells:
        cell.refine(0)
    # The end's own piece stands for those at the landmark that it lies on.
    inside = [
        piece
        for cell in cells
        for piece in cell.pieces
        if not (end and end.instant and piece.moment.mark == end.mark)
    ]
    if not inside:
        return None
    # A run's witness is that of its own cell.
    score = min(piece.low for piece in inside), max(cell.upper for cell in cells)
    errors, caps = [0.0, max(piece.error for piece in inside)], ((0, *chart.times), (1, *score))
    failure = next((piece.failure for piece in inside if piece.failure), None)
    return Piece(None, None, _WITHIN, 0, errors, atom(1, False), False, caps, None, failure)


def _settled(pieces: list[Piece], evaluator: Evaluator) -> list[Piece]:
    """The time has an error too, which an evaluation counts as its own. Where that is the only
    reason to evaluate a piece again when it is halved, its inputs are dropped. This only steers."""
    timeless = [TIME not in root.variables for root in evaluator.program.roots]

    def settled(piece: Piece) -> Piece:
        if piece.values is None or piece.inputs is None:
            return piece
        errors = piece.values.errors()
        own = np.where(timeless, errors - piece.errors, 0).tolist()
        if not is_settled(piece.values, own, piece.errors, evaluator.rounding):
            return piece
        rest = errors.tolist(), piece.excess, piece.negated, piece.caps
        return Piece(piece.values, None, piece.moment, 0, *rest)

    return list(map(settled, pieces))


def _capped(piece: Piece) -> Piece:
    """A piece with no time of its own gets the ranges that its Chebyshev form gives, which are
    closer over many axes."""
    if piece.values is None or piece.values.space.weights[-1]:
        return piece
    ranges = constant(chebyshev(piece.values)).ranges()
    caps = tuple((lane, *ends) for lane, ends in enumerate(ranges))
    rest = piece.looseness, piece.errors, piece.excess, piece.negated, caps
    return Piece(piece.values, piece.inputs, piece.moment._replace(instant=True), *rest)


class ChartedCrossing(Monitor):
    """Keeps the monitors of the cells in which a run may cross, after the leaf's own from `before`
    those. Its finding is the whole leaf's."""

    def __init__(self, before: Crossing, is_clear: bool = True) -> None:
        self.is_clear, self.crossed, self.covered = is_clear, False, False
        self.cells = _about_crossers([before])

    def after(self, cells: Sequence[Any]) -> Self:
        if self.crossed:
            return self
        child = self.copy()
        child.crossed = all(cell.crossed for cell in cells)
        child.covered = all(cell.crossed or cell.covered for cell in cells)
        child.cells = [*self.cells, *_about_crossers(cells)]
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


def _about_crossers(monitors: Sequence[Crossing]) -> list[Crossing]:
    """Those in which a run may cross, with findings that are about such runs."""
    kept = [monitor.copy() for monitor in monitors if monitor.pieces]
    for monitor in kept:
        monitor.crossed = True
    return kept


def charted(at_start: SlabMonitor) -> Monitor:
    """From a monitor that has seen the states at time 0."""
    if isinstance(at_start, Extremum):
        return ChartedExtremum(at_start)
    assert isinstance(at_start, Crossing)
    # Only the edge rule could follow a start that may be on the surface.
    return ChartedCrossing(at_start, is_clear=False) if at_start.pieces else at_start


def after(monitor: Monitor, cells: Sequence[Any], chart: ChartView) -> Monitor:
    """With one more chart, whose cells have these monitors. A crossing keeps the leaf's own monitor
    for as long as every chart is traced, or clear of the surface."""
    if isinstance(monitor, ChartedExtremum):
        return monitor.after(cells, chart)
    assert isinstance(monitor, Crossing | ChartedCrossing)
    if monitor.crossed:
        return monitor
    cells = [cell.copy() for cell in cells]
    for cell in cells:
        cell.refine(0)
    if isinstance(monitor, ChartedCrossing):
        return monitor.after(cells)
    child = monitor.copy()
    if not any(cell.pieces for cell in cells):
        child.covered = all(cell.covered for cell in cells)
    elif chart.slabs is not None and chart.end:
        for slab in chart.slabs + [chart.end] * chart.end.instant:
            child.add(slab)
        child.pieces = _settled(child.pieces, child.evaluator)
    else:
        child.refine(0)
        return child if child.crossed else ChartedCrossing(child).after(cells)
    return child
