"""The rule for `crossing`: keep the pieces that bracket the surface's first zero, and bound the
condition there. zeros.py has both steps. `add`, in watching.pyx, says which slabs count, and this
file says what follows."""

from __future__ import annotations

from typing import Self

import numpy as np

from rigor.errors import Cause, Failure
from rigor.kernels.rigorous.piece import HalfSpace, Piece
from rigor.kernels.rigorous.states import Sighting, Slab
from rigor.kernels.rigorous.watching import FirstZero
from rigor.model import graph
from rigor.model.problem import TIME, Requirement
from rigor.proof.conditions import expanded
from rigor.proof.edges import MAX_STRETCHES, MAX_TIME_HALVINGS, Edge, Known
from rigor.proof.finding import Finding, SlabMonitor
from rigor.proof.given import Box
from rigor.proof.pieces import Evaluator, excess_of, hidden_landmarks
from rigor.proof.system import System
from rigor.proof.triggers import triggers_of
from rigor.proof.zeros import CLOCK, RATE, SURFACE, at_crossing, bracket, is_transversal

NOT_POSITIVE, GRAZE = Failure.of(Cause.SURFACE_NOT_POSITIVE), Failure.of(Cause.GRAZE)


class Crossing(FirstZero, SlabMonitor):
    def __init__(self, system: System, requirement: Requirement) -> None:
        assert requirement.surface is not None
        surface = system.lower(requirement.surface)
        atoms = [surface, system.rate(surface), graph.variable(TIME)]
        self.excess = excess_of(expanded(requirement.condition), atoms)
        self.screen, self.edge = Evaluator(system, [surface]), Edge(system, surface)
        self.evaluator = Evaluator(system, [system.lower(atom) for atom in atoms])
        self.last = system.schedule.last
        # Whether only a jump can move the surface, and whether one can.
        self.resting = surface.variables <= system.steady
        self.jumps = not surface.variables.isdisjoint(system.updates)
        self.variables, self.twins = surface.variables, triggers_of(system).alike(surface)
        self.instants = hidden_landmarks(system, self.evaluator.program.roots[CLOCK + 1 :])
        self.pieces = []
        self.crossed, self.covered, self.slabs = False, False, 0
        # While the surface has not yet left 0 upwards, what is known of it.
        self.leaving: Known | None = None

    def begin(self, box: Box, slab: Slab) -> None:
        if not self._is_clear(slab):
            # This piece stands in the way of a verdict, until it is proved positive or is left.
            self.pieces, known = [self.evaluator.on(slab)], self.edge.at_start(box)
            self.leaving = known if 0 in known else None

    def _sight(self, slab: Slab, sighting: Sighting) -> None:
        """A surface that an event shares may never be negative, but it is known to be reached."""
        self.leaving, reached = None, not self.twins.isdisjoint(sighting.reached)
        hidden = slab.moment.on_mark and slab.mark in self.instants
        matters = reached or hidden or not self.variables.isdisjoint(sighting.changed)
        if matters and not self._is_clear(slab):
            self._take(slab)
        self.crossed |= reached

    def _take(self, slab: Slab) -> None:
        self.slabs += 1
        self._keep([*self.pieces, self.evaluator.on(slab)])

    def _leave(self, slab: Slab, known: Known) -> list[Slab]:
        """The parts of the slab after a first stretch on which the surface is proved positive.

        If that stretch ends clear of 0, the surface has left it. If there is none, it has not.
        """
        self.leaving = None
        if slab.instant:
            known = self.edge.at_landmark(slab, known)
            # A jump to 0 is a crossing for a start that was above the surface.
            may_cross = slab.moment.jumped and self.jumps and not self._is_clear(slab)
            if 0 not in known or may_cross:
                return [slab]
            self.leaving = known
            return []
        pending = [(slab, 0)]
        for _ in range(MAX_STRETCHES):
            part, depth = pending.pop()
            holds, rises = self.edge.signs(part, known)
            if rises:
                known, values = holds, self.screen.on(part).values
                if values and self.screen.section(values, 1)[SURFACE][0] > 0:
                    self.pieces = []
                    return [rest for rest, _ in reversed(pending)]
                if not pending:
                    self.leaving = known
                    return []
            elif depth < MAX_TIME_HALVINGS:
                halves = (part.half(self.evaluator.time, upper) for upper in (True, False))
                pending += [(half, depth + 1) for half in halves]
            else:
                break
        return [slab]

    def half(self, axis: int, upper: bool) -> Self:
        child = self.copy()
        child._keep([self.evaluator.half(piece, axis, upper) for piece in self.pieces])
        return child

    def within(self, side: HalfSpace) -> Self:
        child = self.copy()
        child._keep([piece.within(side) for piece in self.pieces])
        return child

    def _keep(self, pieces: list[Piece]) -> None:
        self.pieces, crossed = bracket(pieces)
        self.crossed |= crossed

    def refine(self, effort: int) -> None:
        for _ in range(16 + 4 * effort):
            coarse = [self._is_coarse(piece, 0.5**effort) for piece in self.pieces]
            if not any(coarse) or len(self.pieces) > (2 * self.slabs + 64) << effort:
                return
            pairs = zip(self.pieces, coarse, strict=True)
            halves = [self.evaluator.halves_in_time(p) if split else [p] for p, split in pairs]
            self._keep([piece for pair in halves for piece in pair])

    def _is_coarse(self, piece: Piece, strictness: float) -> bool:
        """Whether the surface varies more with the piece's time than with its starts."""
        if piece.instant or piece.values is None:
            return not piece.instant
        whole, middle = piece.whole, piece.middle
        across, along = (high - low for low, high in (whole[SURFACE], middle[SURFACE]))
        grazes = middle[RATE][1] < 0 <= whole[RATE][1]
        return grazes or across - along > 1.7 * strictness * along

    @property
    def is_located(self) -> bool:
        """Whether every run crosses in one of the pieces, and not at a graze."""
        return self.crossed and is_transversal(self.pieces)

    def finding(self, generous: bool = False) -> Finding:
        if any(map(_is_at_start, self.pieces)):
            return Finding(obstacle=NOT_POSITIVE)
        if not (self.crossed or self.covered):
            return Finding()
        if not self.pieces:
            return Finding(missed=not self.crossed)
        ranges, remainders = zip(*map(at_crossing, self.pieces), strict=True)
        lows, highs = zip(*map(self.excess, ranges), strict=True)
        errors = np.max(remainders, axis=0).tolist()
        error, spare = max(errors[CLOCK + 1 :]), errors[CLOCK] if generous else 0.0
        if self.is_located:
            times = (
                min(r[CLOCK][0] for r in ranges) - spare,
                max(r[CLOCK][1] for r in ranges) + spare,
            )
            return Finding(min(lows), max(highs), times, error=error)
        # Each start either misses, which is a violation, or crosses with an excess above `low`.
        failure = next((piece.failure for piece in self.pieces if piece.failure), GRAZE)
        return Finding(low=min(lows), obstacle=failure, error=error)


def _is_at_start(piece: Piece) -> bool:
    return piece.instant and not piece.jumped and piece.moment.mark == 0
