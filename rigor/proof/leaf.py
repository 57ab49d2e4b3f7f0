"""One leaf's proof: its flow, step by step, and every requirement along it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import lru_cache

from rigor.model import graph
from rigor.model.constants import decimal
from rigor.model.graph import Node
from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.crossing import Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Region
from rigor.proof.flow import Flow, Front, Slab
from rigor.proof.records import Shape, Step
from rigor.proof.system import System

# The centre and the radius on each axis, as constant nodes.
Box = Sequence[tuple[Node, Node]]


def box_of_path(problem: Problem, path: str) -> Box:
    box = []
    for axis, (low, high) in zip(
        problem.domain, cover.unit_box(path, len(problem.domain)), strict=True
    ):
        width = axis.high - axis.low
        box.append((axis.low + width * ((low + high) / 2), width * ((high - low) / 2)))
    return box


def box_of_start(problem: Problem, start: Mapping[str, str]) -> Box:
    return [(graph.number(decimal(start[axis.name])), graph.number(0)) for axis in problem.domain]


@lru_cache(maxsize=16)
def _empty_regions(system: System) -> list[Region]:
    return [
        (Crossing if requirement.when == "crossing" else Extremum)(system, requirement)
        for requirement in system.problem.requirements
    ]


class LeafProof:
    """The only way to a finding. `regions` has one entry for each requirement, over the whole leaf.

    The first step's shape also serves for the initial states.
    """

    def __init__(self, system: System, box: Box, shape: Shape) -> None:
        self.flow, self.steps = Flow(system, box), list[Step]()
        self.regions = [copy(region) for region in _empty_regions(system)]
        self.front = self.flow.start(shape)
        self._add(self.flow.instant(self.front))

    def take(self, step: Step, veto: Callable[[Front], bool] | None = None) -> Slab | None:
        """Take one more step, or raise EnclosureError and stay. The search may veto it too."""
        front, slab = self.flow.advance(self.front, step)
        if veto and veto(front):
            return None
        self.front = front
        self.steps.append(step)
        self._add(slab)
        if front.on_mark:
            self._add(self.flow.instant(front))
        return slab

    def _add(self, slab: Slab) -> None:
        for region in self.regions:
            region.add(slab)


def halve(regions: Iterable[Region], letter: str) -> list[Region]:
    """The regions over the half of their box that a path's letter names, refined."""
    return refined([region.half(*cover.turn(letter)) for region in regions])


def refined(regions: Iterable[Region], effort: int = 0) -> list[Region]:
    copies = [copy(region) for region in regions]
    for region in copies:
        region.refine(effort)
    return copies
