"""The rule for `sometime`, `always` and `end`: bound a least value over a window of time.

The score is the condition's excess for `sometime`, and minus that otherwise. For each start, its
least value is at least the least lower bound of any piece, once the pieces cover the window. It is
at most any piece's upper bound at its middle time, which is a witness. `add` is compiled,
in watching.pyx.
"""

from __future__ import annotations

from math import inf
from operator import attrgetter
from typing import Self

from rigor.kernels.rigorous.piece import HalfSpace
from rigor.kernels.rigorous.states import Moment, Phase, Slab
from rigor.kernels.rigorous.watching import LeastScore
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.model.problem import TIME, Requirement
from rigor.proof.conditions import expanded
from rigor.proof.finding import Finding, SlabMonitor, empty_window
from rigor.proof.given import Box
from rigor.proof.pieces import UNKNOWN, Evaluator, Range, excess_of, hidden_landmarks
from rigor.proof.system import System
from rigor.proof.ties import Ties

_LOW, _WITNESS = attrgetter("low"), attrgetter("middle_high")


class Extremum(LeastScore, SlabMonitor):
    def __init__(self, system: System, requirement: Requirement) -> None:
        atoms = [graph.variable(TIME)]
        excess = excess_of(expanded(requirement.condition), atoms)
        atoms = [system.lower(atom) for atom in atoms]
        self.least, comparison = requirement.when == "sometime", requirement.comparison
        self.evaluator, self.ties = (
            Evaluator(system, atoms, excess, not self.least),
            Ties(system, atoms),
        )
        self.first, self.last = map(system.schedule.index, requirement.during)
        hidden = hidden_landmarks(system, atoms)
        self.instants = {self.first, *(m for m in hidden if self.first < m < self.last)}
        self.scale = abs(approximate(comparison.threshold)) if comparison else None
        self.closer = system.problem.closer_of(requirement)
        # Those of an `until` that has made the coming landmark the last. A sample moves no surface.
        self.floors = frozenset[int]()
        self.pieces, self.edges = [], self.ties.none
        self.upper, self.covered, self.slabs = inf, False, 0

    def begin(self, box: Box, slab: Slab) -> None:
        self.edges = self.ties.at_start(box, self.evaluator.on(slab))

    def _admits(self, moment: Moment) -> bool:
        """Whether a landmark or a side of an event gives a piece. It may close the window."""
        if sighting := moment.sighting:
            closes, is_open = sighting.closer is not None, moment.mark >= self.first
            if closes and sighting.closer != self.closer:
                return False
            if closes and is_open and sighting.phase is Phase.ARRIVING:
                self.last, self.floors = moment.mark, sighting.floors
                return False
            self.covered = closes
            return is_open
        if moment.jumped or not (moment.mark in self.instants or moment.mark == self.last):
            return False
        self.covered = moment.mark == self.last
        return True

    def half(self, axis: int, upper: bool) -> Self:
        child = self.copy()
        child._keep([self.evaluator.half(piece, axis, upper) for piece in self.pieces])
        return child

    def within(self, side: HalfSpace) -> Self:
        child = self.copy()
        child._keep([piece.within(side) for piece in self.pieces])
        return child

    def refine(self, effort: int) -> None:
        self._keep(self.pieces)
        for _ in range(30 + 4 * effort):
            if not 0 < len(self.pieces) <= (2 * self.slabs + 128) << effort:
                return
            if all(piece.instant for piece in self.pieces):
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
                not (piece.instant or piece.low > self.upper)
                and not times[0] <= piece.whole[0][0] <= piece.whole[0][1] <= times[1]
                for piece in self.pieces
            ]
            if not any(astray) or len(self.pieces) > (2 * self.slabs + 128) << effort:
                return
            self._halve(astray)

    def _halve(self, chosen: list[bool]) -> None:
        pairs = zip(self.pieces, chosen, strict=True)
        halves = [self.evaluator.halves_in_time(p) if split else [p] for p, split in pairs]
        self._keep([piece for pair in halves for piece in pair])

    def _coarse(self, strictness: float) -> list[bool]:
        """Which pieces' stretch of time may be costing either bound more than a tolerance."""
        known = [piece.middle_low + piece.looseness for piece in self.pieces if piece.values]
        floor = min([self.upper, *known])
        fine = min(1e-7 * (abs(floor) + (self.scale or 0)), abs(floor) / 8)
        tolerance = strictness * max(0.02 * (self.upper - floor), fine) if known else 0.0
        coarse = []
        for piece in self.pieces:
            best_witness = piece.middle_high - (piece.middle_low - piece.low) - piece.looseness
            tight = piece.low >= floor - tolerance and best_witness >= self.upper - tolerance
            coarse.append(not (tight or piece.instant))
        return coarse

    def finding(self, generous: bool = False) -> Finding:
        if self.closer is not None and self.covered and not self.slabs:
            return empty_window(self.least)
        lower, times, error, obstacle = -inf, UNKNOWN, 0.0, None
        if self.pieces:
            error = min(self.pieces, key=_WITNESS).error
            obstacle = next((piece.failure for piece in self.pieces if piece.failure), None)
        if self.pieces and self.covered:
            lowest = min(self.pieces, key=_LOW)
            lower, error = lowest.low, max(error, lowest.error)
            spans = [p.whole[0] for p in self.pieces if generous or not p.low > self.upper]
            if spans:
                times = min(span[0] for span in spans), max(span[1] for span in spans)
        low, high = (lower, self.upper) if self.least else (-self.upper, -lower)
        return Finding(low, high, times, False, obstacle, error)
