"""Finds the comparisons of a condition that hold with equality, and caps their ranges at 0."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from rigor.kernels.rigorous.piece import Piece
from rigor.kernels.rigorous.states import Slab
from rigor.model import graph
from rigor.model.constants import compare
from rigor.model.graph import Node
from rigor.proof.edges import Edge, Known
from rigor.proof.given import Box
from rigor.proof.pieces import Caps
from rigor.proof.slabs import exact_value
from rigor.proof.system import System
from rigor.proof.triggers import triggers_of


class TieSigns(NamedTuple):
    """What is known of minus each followed lane, and the caps that hold at time 0."""

    followed: tuple[tuple[int, Known], ...]
    first_caps: Caps = ()


class Ties:
    """For the excesses of some comparisons, which are all the lanes but the first."""

    none = TieSigns(())

    def __init__(self, system: System, lanes: Sequence[Node]) -> None:
        self.system, self.lanes = system, list(enumerate(lanes))[1:]
        self.edges = {lane: Edge(system, -node) for lane, node in self.lanes}
        # The triggers whose surfaces each lane is a negative multiple of.
        self.floors = {lane: triggers_of(system).alike(-node) for lane, node in self.lanes}
        self.has_constant = not all(node.variables for _, node in self.lanes)

    def at_start(self, box: Box, first: Piece) -> TieSigns:
        followed, caps = [], []
        for lane, edge in self.edges.items():
            low, high = first.whole[lane]
            touches = False
            if low <= 0 <= high:
                least, most = edge.start_range(box)
                touches = least >= 0
                caps += [(lane, 0.0, inf)] * (most <= 0)
            if touches or edge.is_guarded:
                followed.append((lane, edge.at_start(box) | ({0} if high < 0 else set())))
        return TieSigns(tuple(followed), tuple(caps))

    def follow(self, edges: TieSigns, slab: Slab) -> tuple[TieSigns, Caps]:
        """What is known after the slab, and the caps that hold on it. While any lane is
        followed, every slab must come. `LeastScore.add` skips those on which this does nothing."""
        followed, caps = [], [*edges.first_caps]
        for lane, known in edges.followed:
            edge = self.edges[lane]
            after = edge.at_landmark(slab, known) if slab.instant else edge.across(slab, known)
            if after and 0 in after:
                caps.append((lane, -inf, 0.0))
            if after or edge.is_guarded:
                followed.append((lane, after or frozenset()))
        for lane, node in self.lanes:
            if not self.floors[lane].isdisjoint(slab.moment.floors):
                caps.append((lane, -inf, 0.0))
            value = exact_value(self.system, node, slab.moment)
            if value is not None and compare(value, graph.number(0)) == 0:
                caps.append((lane, 0.0, 0.0))
        return TieSigns(tuple(followed)), tuple(caps)
