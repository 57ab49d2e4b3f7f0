"""The requirement rules, on the pieces that a strand of the wide flow has kept."""

from __future__ import annotations

from math import inf
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rigor.errors import Cause, Failure
from rigor.kernels.rigorous.piece import HalfSpace
from rigor.model import kinds
from rigor.model.expression import atoms
from rigor.model.problem import Requirement
from rigor.proof.finding import Finding, Monitor, empty_window
from rigor.proof.pieces import UNKNOWN
from rigor.proof.zeros import bracket_by

Floats = NDArray[np.float64]

# A table's columns, and those of the score and the surface within it; see track.pyx.
BEGIN, END, INSTANT, SCORED, SCORE = range(5)
LOW, HIGH, ERROR, CONSTANT, TERMS = range(5)
# The box's centre is exact down to here, and it is narrowed no further.
NARROWEST = 2.0**-40
# A share of the terms' sizes that covers the rounding of any sum over the axes.
ROUNDING = 2.0**-44
# A generous span of time takes in the pieces that come this near to the extreme, by their errors.
NEAR = 0.02


class Record(NamedTuple):
    """What a strand has shown of one requirement. The flags are those of track.pyx."""

    table: Floats
    crossed: bool = False
    covered: bool = False
    starts_low: bool = False
    obstacle: Failure | None = None

    def then(self, later: Record) -> Record:
        """For runs that follow this one, and then the other."""
        if self.crossed or self.covered:
            return self
        return later._replace(
            table=np.vstack([self.table, later.table]),
            starts_low=self.starts_low or later.starts_low,
            obstacle=self.obstacle or later.obstacle,
        )


def joined(records: list[Record], crossing: bool) -> Record:
    """For runs that follow any one of these: a single piece, which does not depend on the start.

    A run's greatest score is at least the greatest lower bound of its own record.
    """
    table = np.vstack([record.table for record in records])
    table, piece = table[table[:, SCORED] > 0], np.zeros((1, table.shape[1]))
    if len(table):
        lows = [record.table[:, SCORE + LOW].max(initial=-inf) for record in records]
        low = table[:, SCORE + LOW].min() if crossing else min(lows)
        piece[0, :SCORE] = table[:, BEGIN].min(), table[:, END].max(), False, True
        piece[0, SCORE : SCORE + CONSTANT] = low, table[:, SCORE + HIGH].max(), inf
        surfaces(piece)[0, :CONSTANT] = -inf, inf, inf
    return Record(
        piece[: len(table)],
        all(record.crossed for record in records),
        all(record.covered for record in records),
        any(record.starts_low for record in records),
        next((record.obstacle for record in records if record.obstacle), None),
    )


def surfaces(table: Floats) -> Floats:
    return table[:, (SCORE + table.shape[1]) // 2 :]


def scores(table: Floats) -> Floats:
    return table[:, SCORE : (SCORE + table.shape[1]) // 2]


class Patch(NamedTuple):
    """A box within the leaf's, and perhaps only its part in a half-space."""

    centre: Floats
    radius: Floats
    side: HalfSpace | None = None
    # False once a halving has been left out. The box is then larger than was asked.
    exact: bool = True

    @staticmethod
    def whole(axes: int) -> Patch:
        return Patch(np.zeros(axes), np.ones(axes))

    def half(self, axis: int, upper: bool) -> Patch:
        if not (self.exact and self.radius[axis] > NARROWEST):
            return self._replace(exact=False)
        centre, radius = self.centre.copy(), self.radius.copy()
        radius[axis] /= 2
        centre[axis] += radius[axis] if upper else -radius[axis]
        return Patch(centre, radius)

    def ranges(self, forms: Floats) -> tuple[Floats, Floats]:
        if self.side is None and (self.radius == 1).all():
            return forms[:, LOW], forms[:, HIGH]
        terms = forms[:, TERMS:]
        middle, slopes = forms[:, CONSTANT] + terms @ self.centre, terms * self.radius
        size = abs(forms[:, CONSTANT]) + abs(terms).sum(axis=1) + forms[:, ERROR]
        error = forms[:, ERROR] + ROUNDING * size + 2.0**-300
        low, high = middle - (self._peak(-slopes) + error), middle + (self._peak(slopes) + error)
        return np.fmax(forms[:, LOW], low), np.fmin(forms[:, HIGH], high)

    def _peak(self, slopes: Floats) -> Floats:
        """Of a.x on the box, where a.x <= (a - k normal).x + k level for any k >= 0."""
        peak: Floats = abs(slopes).sum(axis=1)
        if self.side is None:
            return peak
        entries, level = self.side.plane()
        normal = np.array(entries)
        k = np.maximum(slopes[:, normal != 0] / normal[normal != 0], 0)
        rounding = ROUNDING * k * (abs(normal).sum() + abs(level))
        bounds = abs(slopes[:, None] - k[:, :, None] * normal).sum(axis=2) + k * level + rounding
        return np.fmin(peak, np.fmin.reduce(bounds, axis=1, initial=inf))


class WideMonitor(Monitor):
    def __init__(self, requirement: Requirement, record: Record, axes: int) -> None:
        self.when, self.record, self.patch = requirement.when, record, Patch.whole(axes)
        self.strict = any(atom.kind is kinds.STRICT for atom in atoms(requirement.condition))

    def half(self, axis: int, upper: bool) -> Self:
        child = self.copy()
        child.patch = self.patch.half(axis, upper)
        return child

    def within(self, side: HalfSpace) -> Self:
        child = self.copy()
        child.patch = self.patch._replace(side=side if self.patch.exact else None)
        return child

    def refine(self, effort: int) -> None:
        """The pieces are as the flight left them."""

    def finding(self, generous: bool = False) -> Finding:
        found = self._crossing() if self.when == "crossing" else self._extremum(generous)
        high = np.nextafter(0.0, 1.0).item() if self.strict and found.high == 0 else found.high
        return found._replace(high=high, fitted=True)

    def _extremum(self, generous: bool) -> Finding:
        """The greatest score reaches each piece's lower bound, and is in one of the pieces."""
        table, record = self.record.table, self.record
        if record.crossed:
            return empty_window(self.when == "sometime")
        if not len(table):
            return Finding(obstacle=record.obstacle)
        lows, highs = self.patch.ranges(scores(table))
        low, high = float(lows.max()), float(highs.max()) if record.covered else inf
        errors = np.minimum(scores(table)[:, ERROR], (highs - lows) / 2)
        near = table[~((highs + NEAR * errors if generous else highs) < low)]
        times = _span(near) if record.covered and len(near) else UNKNOWN
        error = float(max(errors[lows.argmax()], errors[highs.argmax()]))
        low, high = (-high, -low) if self.when == "sometime" else (low, high)
        return Finding(low, high, times, False, record.obstacle, error if error < inf else 0.0)

    def _crossing(self) -> Finding:
        table, record = self.record.table, self.record
        if record.starts_low:
            return Finding(obstacle=Failure.of(Cause.SURFACE_NOT_POSITIVE))
        lows, highs = self.patch.ranges(surfaces(table))
        heights = list(zip(lows.tolist(), highs.tolist(), strict=True))
        is_past = (table[:, INSTANT] > 0) & (highs <= 0)
        rows, crossed = bracket_by(range(len(table)), heights.__getitem__, is_past.item)
        table, crossed = table[rows], crossed or record.crossed
        kept = table[:, SCORED] > 0
        if not (crossed or record.covered):
            return Finding(obstacle=record.obstacle)
        if not kept.any():
            return Finding(missed=not crossed)
        forms = scores(table[kept])
        lows, highs = self.patch.ranges(forms)
        error = float(np.minimum(forms[:, ERROR], (highs - lows) / 2).max())
        low, error = float(lows.min()), error if error < inf else 0.0
        if crossed:
            # A time says that every run crosses, which an undefined surface leaves open.
            high = float(highs.max())
            times = _span(table[kept]) if high < inf else UNKNOWN
            return Finding(low, high, times, False, record.obstacle, error)
        # Each start either misses, which is a violation, or crosses with an excess above `low`.
        return Finding(low, obstacle=record.obstacle or Failure.of(Cause.GRAZE), error=error)


def _span(table: Floats) -> tuple[float, float]:
    return float(table[:, BEGIN].min()), float(table[:, END].max())
