"""The rule for `sometime`, `always` and `end`: bound a least value over a window of time.

The score is the condition's margin for `sometime`, and minus that otherwise. For each start, its
least value is at least the least lower bound of any piece, once the pieces cover the window. It is
at most any piece's upper bound at its middle time, which is a witness.
"""

from __future__ import annotations

from copy import copy
from math import inf
from typing import Self

from rigor.model import graph
from rigor.model.constants import approximate
from rigor.model.problem import TIME, Requirement
from rigor.proof.finding import Finding
from rigor.proof.flow import Slab
from rigor.proof.pieces import UNKNOWN, Gauge, Piece, Range, margin_of
from rigor.proof.system import System


class Extremum:
    """A `Region`. Copy an empty one for each leaf."""

    def __init__(self, system: System, requirement: Requirement) -> None:
        atoms = [graph.variable(TIME)]
        self.margin = margin_of(requirement.condition, atoms)
        self.gauge = Gauge(system, [system.lower(atom) for atom in atoms])
        self.first, self.last = map(system.landmark, requirement.during)
        self.least, comparison = requirement.when == "sometime", requirement.comparison
        self.scale = abs(approximate(comparison.threshold)) if comparison else None
        self.pieces: list[Piece] = []
        self.upper, self.covered, self.slabs = inf, False, 0

    def score(self, ranges: list[Range]) -> Range:
        low, high = self.margin(ranges)
        return (low, high) if self.least else (-high, -low)

    def add(self, slab: Slab) -> None:
        if slab.instant and slab.mark in (self.first, self.last):
            self.covered = slab.mark == self.last
        elif slab.instant or not self.first <= slab.mark < self.last:
            return
        self.slabs += 1
        piece = self.gauge.on(slab)
        self.upper = min(self.upper, self.score(piece.middle)[1])
        self.pieces = [*self.pieces, piece]
        if self.slabs % 16 == 0:
            self._keep(self.pieces)

    def half(self, axis: int, upper: bool) -> Self:
        child = copy(self)
        child._keep([self.gauge.half(piece, axis, upper) for piece in self.pieces])
        return child

    def _keep(self, pieces: list[Piece]) -> None:
        """A piece whose score is above a witness's holds no start's least value."""
        self.upper = min([self.upper, *(self.score(piece.middle)[1] for piece in pieces)])
        level = self.upper + 2.0**-30 * (abs(self.upper) + (self.scale or 0))
        self.pieces = [
            piece
            for piece in pieces
            if not self.score(piece.whole)[0] > level
            or not self.score(piece.whole)[0] > level + _error(piece)
        ]

    def refine(self, effort: int) -> None:
        self._keep(self.pieces)
        for _ in range(30 + 4 * effort):
            if not 0 < len(self.pieces) <= (2 * self.slabs + 128) << effort:
                return
            if self.scale is None and ((found := self.finding()).holds or found.fails):
                return
            coarse = self._coarse(0.25**effort)
            if not any(coarse):
                return
            self._halve(coarse)

    def confine(self, times: Range, effort: int) -> None:
        """Halve the pieces that may hold the extreme and reach outside a claimed span of time.

        `refine` stops once the value is tight, which comes sooner at a higher precision.
        """
        for _ in range(30 + 4 * effort):
            astray = [
                not (piece.instant or self.score(piece.whole)[0] > self.upper)
                and not times[0] <= piece.whole[0][0] <= piece.whole[0][1] <= times[1]
                for piece in self.pieces
            ]
            if not any(astray) or len(self.pieces) > (2 * self.slabs + 128) << effort:
                return
            self._halve(astray)

    def _halve(self, chosen: list[bool]) -> None:
        pairs = zip(self.pieces, chosen, strict=True)
        halves = [self.gauge.halves_in_time(p) if split else [p] for p, split in pairs]
        self._keep([piece for pair in halves for piece in pair])

    def _coarse(self, strictness: float) -> list[bool]:
        """Which pieces' stretch of time may be costing either bound more than a tolerance."""
        middles = [self.score(piece.middle) for piece in self.pieces]
        known = [m[0] + p.looseness for m, p in zip(middles, self.pieces, strict=True) if p.values]
        floor = min([self.upper, *known])
        fine = min(1e-7 * (abs(floor) + (self.scale or 0)), abs(floor) / 8)
        tolerance = strictness * max(0.02 * (self.upper - floor), fine) if known else 0.0
        coarse = []
        for piece, (middle_low, middle_high) in zip(self.pieces, middles, strict=True):
            low = self.score(piece.whole)[0]
            best_witness = middle_high - (middle_low - low) - piece.looseness
            tight = low >= floor - tolerance and best_witness >= self.upper - tolerance
            coarse.append(not (tight or piece.instant))
        return coarse

    def finding(self, generous: bool = False) -> Finding:
        lows = [self.score(piece.whole)[0] for piece in self.pieces]
        lower, times = -inf, UNKNOWN
        if self.covered and lows:
            lower = min(lows)
            spans = [
                piece.whole[0]
                for piece, low in zip(self.pieces, lows, strict=True)
                if generous or not low > self.upper
            ] or [UNKNOWN]
            times = min(span[0] for span in spans), max(span[1] for span in spans)
        obstacle = next((piece.failure for piece in self.pieces if piece.failure), "")
        # The two bounds come from these pieces.
        deciding = sorted(self.pieces, key=lambda piece: self.score(piece.middle)[1])[:1]
        if self.covered and lows:
            deciding.append(self.pieces[lows.index(lower)])
        low, high = (lower, self.upper) if self.least else (-self.upper, -lower)
        return Finding(low, high, times, False, obstacle, max(map(_error, deciding), default=0.0))


def _error(piece: Piece) -> float:
    return max(piece.errors[1:])
