"""The rule for `crossing`: find where the surface can first be zero, and bound the condition there.

Pieces on which the surface is positive are dropped. Once it is negative at the end of a piece,
every start has crossed, by continuity, and so its first zero lies in one of the pieces kept. At a
zero, c = c - k s for any number k. With k chosen to cancel time, that bounds c to second order.
"""

from __future__ import annotations

from copy import copy
from math import inf
from typing import Self

import numpy as np

from cython_ext.model import Matrix, Model
from rigor.model import graph
from rigor.model.problem import TIME, Requirement
from rigor.proof.finding import Finding
from rigor.proof.flow import Floats, Slab
from rigor.proof.pieces import Gauge, Piece, Range, margin_of
from rigor.proof.system import System

SURFACE, RATE, CLOCK = range(3)


class Crossing:
    """A `Region`. Copy an empty one for each leaf."""

    def __init__(self, system: System, requirement: Requirement) -> None:
        assert requirement.surface is not None
        surface = system.lower(requirement.surface)
        atoms = [surface, system.rate(surface), graph.variable(TIME)]
        self.margin = margin_of(requirement.condition, atoms)
        self.screen = Gauge(system, [surface])
        self.gauge = Gauge(system, [system.lower(atom) for atom in atoms])
        self.last = len(system.landmarks) - 1
        # A sample at the horizon changes the held outputs, and no step follows to show them.
        held = any(atom.variables & {*system.problem.outputs} for atom in atoms[CLOCK + 1 :])
        self.instants = {0, self.last} if held and self.last in system.samples else {0}
        self.pieces: list[Piece] = []
        self.crossed, self.covered, self.slabs = False, False, 0

    def add(self, slab: Slab) -> None:
        self.covered = slab.instant and slab.mark == self.last
        if self.crossed or (slab.instant and slab.mark not in self.instants):
            return
        if not self.screen.on(slab).whole[SURFACE][0] > 0:
            self.slabs += 1
            self._keep([*self.pieces, self.gauge.on(slab)])

    def half(self, axis: int, upper: bool) -> Self:
        child = copy(self)
        child._keep([self.gauge.half(piece, axis, upper) for piece in self.pieces])
        return child

    def _keep(self, pieces: list[Piece]) -> None:
        self.pieces = []
        for piece in pieces:
            if not piece.whole[SURFACE][0] > 0:
                self.pieces.append(piece)
                end = self.gauge.section(piece.values, 1)[SURFACE][1] if piece.values else inf
                if end < 0:
                    self.crossed = True
                    return

    def refine(self, effort: int) -> None:
        for _ in range(16 + 4 * effort):
            coarse = [self._is_coarse(piece, 0.5**effort) for piece in self.pieces]
            if not any(coarse) or len(self.pieces) > (2 * self.slabs + 64) << effort:
                return
            pairs = zip(self.pieces, coarse, strict=True)
            halves = [self.gauge.halves_in_time(p) if split else [p] for p, split in pairs]
            self._keep([piece for pair in halves for piece in pair])

    def _is_coarse(self, piece: Piece, strictness: float) -> bool:
        """Whether the surface varies more with the piece's time than with its starts."""
        if piece.instant or piece.values is None:
            return not piece.instant
        whole, middle = (high - low for low, high in (piece.whole[SURFACE], piece.middle[SURFACE]))
        grazes = piece.middle[RATE][1] < 0 <= piece.whole[RATE][1]
        return grazes or whole - middle > 1.7 * strictness * middle

    def levelling(self, values: Model) -> Floats:
        """A matrix that subtracts a multiple of the surface from each expression."""
        rates = values.remap(values.space.coefficient(self.gauge.time, 1)).floats()[0]
        matrix = np.eye(values.lanes)
        if abs(rates[SURFACE]) > 1e-100:
            matrix[SURFACE] -= rates / rates[SURFACE]
        return matrix

    def _on_surface(self, piece: Piece) -> tuple[list[Range], Floats]:
        """The expressions' ranges over the zeros of the surface in the piece, and remainders."""
        values = piece.values
        if values is None:
            return piece.whole, np.zeros(self.gauge.width)
        entries = self.levelling(values).ravel().tolist()
        levelled = values.transform(Matrix(values.backend, values.lanes, values.lanes, entries))
        pairs = zip(piece.whole, levelled.ranges(), strict=True)
        return [(max(a[0], b[0]), min(a[1], b[1])) for a, b in pairs], levelled.errors()

    def finding(self, generous: bool = False) -> Finding:
        if any(piece.instant and not piece.whole[CLOCK][0] > 0 for piece in self.pieces):
            return Finding(obstacle="the surface may not be positive at the start")
        if not (self.crossed or self.covered):
            return Finding()
        if not self.pieces:
            return Finding(missed=not self.crossed)
        ranges, remainders = zip(*map(self._on_surface, self.pieces), strict=True)
        lows, highs = zip(*map(self.margin, ranges), strict=True)
        errors = np.max(remainders, axis=0).tolist()
        error, spare = max(errors[CLOCK + 1 :]), errors[CLOCK] if generous else 0.0
        if self.crossed and all(piece.whole[RATE][1] < 0 for piece in self.pieces):
            times = (
                min(r[CLOCK][0] for r in ranges) - spare,
                max(r[CLOCK][1] for r in ranges) + spare,
            )
            return Finding(min(lows), max(highs), times, error=error)
        # Each start either misses, which is a violation, or crosses with a margin above `low`.
        failure = next((piece.failure for piece in self.pieces if piece.failure), "")
        doubt = "the flow may graze the surface, or meet it only at the horizon"
        return Finding(low=min(lows), obstacle=failure or doubt, error=error)
