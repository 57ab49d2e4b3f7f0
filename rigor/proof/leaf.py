"""The Taylor way of advancing: a flow, step by step, and every requirement along it."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from math import inf
from typing import NamedTuple

from rigor.kernels.rigorous.forks import END_OF_START, Forks
from rigor.kernels.rigorous.shapes import Aid, Step
from rigor.kernels.rigorous.states import Trail
from rigor.kernels.rigorous.watching import Walk
from rigor.model import graph
from rigor.model.constants import decimal
from rigor.model.graph import Node
from rigor.model.problem import Problem, Signal
from rigor.proof import cover
from rigor.proof.crossing import Crossing
from rigor.proof.edges import Edge, Known
from rigor.proof.evidence import Branch, Evidence
from rigor.proof.extremum import Extremum
from rigor.proof.finding import SlabMonitor
from rigor.proof.flow import Flow
from rigor.proof.given import Box
from rigor.proof.slabs import Track
from rigor.proof.system import System


def box_of_path(problem: Problem, path: str) -> Box:
    sides = zip(problem.domain, cover.unit_box(path, len(problem.domain)), strict=True)
    return [_side(axis.low, axis.high, *shares) for axis, shares in sides]


@lru_cache(maxsize=4096)
def _side(first: Node, last: Node, low: Fraction, high: Fraction) -> tuple[Node, Node]:
    """The middle and the radius of the part of a range between two shares of it."""
    width = last - first
    return first + width * ((low + high) / 2), width * ((high - low) / 2)


def box_of_start(problem: Problem, start: Mapping[str, str]) -> Box:
    return [(graph.number(decimal(start[axis.name])), graph.number(0)) for axis in problem.domain]


def half_of(box: Box, letter: str) -> Box:
    axis, upper = cover.turn(letter)
    centre, radius = box[axis][0], box[axis][1] * Fraction(1, 2)
    return [*box[:axis], (centre + radius if upper else centre - radius, radius), *box[axis + 1 :]]


class Monitors(NamedTuple):
    """Along one strand: each requirement's monitor, and what is known of each doubtful base."""

    monitors: tuple[SlabMonitor, ...]
    bases: tuple[Known, ...]


class Rules(NamedTuple):
    """What every leaf of a system shares: empty monitors, and the bases' edges."""

    monitors: tuple[SlabMonitor, ...]
    bases: tuple[Edge, ...]


@lru_cache(maxsize=16)
def rules_of(system: System) -> Rules:
    monitors = tuple(
        (Crossing if requirement.when == "crossing" else Extremum)(system, requirement)
        for requirement in system.problem.requirements
    )
    return Rules(monitors, tuple(Edge(system, base) for base in system.bases))


def aided(step: Step) -> Step:
    """With every aid that can only help, and with its forks left open."""
    return step._replace(aids=step.aids | Aid.NARROW | Aid.ADJOINTS | Aid.GENERATORS, forks=None)


class LeafProof(Walk):
    """A `replay.Proof`, whose `take` is compiled. The first step's shape also serves for the
    initial states."""

    def __init__(
        self, system: System, box: Box, first: Step, signals: Mapping[str, Signal] | None = None
    ) -> None:
        self.system, self.rules = system, rules_of(system)
        self.flow, self.taken = Flow(system, box, signals), 0
        forks = Forks(first.forks and first.forks.rpartition(END_OF_START)[0])
        self.front, self.trails = self.flow.start(first, forks)
        # The last step, with the forks that it made. At first, those of the start.
        self.step = first._replace(forks=forks.made and forks.made + END_OF_START)
        watches = []
        for trail in self.trails:
            monitors = tuple(monitor.copy() for monitor in self.rules.monitors)
            for monitor in monitors:
                monitor.begin(box, trail.slabs[0])
            bases = tuple(edge.at_start(box) for edge in self.rules.bases)
            watches.append(self._watched(Monitors(monitors, bases), trail, first))
        self.watches = tuple(watches)

    def half(self, letter: str) -> LeafProof:
        """The proof so far, over the half of its box that a path's letter names."""
        (axis, upper), given = cover.turn(letter), self.flow.given
        child = self.copy()
        child.flow = Flow(self.system, half_of(given.box, letter), given.signals)
        child.front, kept = self.flow.half(self.front, axis, upper)
        child.trails = list(map(Trail, child.front.strands, kept))
        child.watches = tuple(
            watch._replace(monitors=tuple(monitor.half(axis, upper) for monitor in watch.monitors))
            for watch in (self.watches[index] for index in kept)
        )
        return child

    def evidence(self) -> Evidence:
        """Over the whole box, not yet refined."""
        pairs = zip(self.front.strands, self.watches, strict=True)
        branches = tuple(Branch(strand.guards, watch.monitors) for strand, watch in pairs)
        return Evidence(branches, len(self.rules.monitors))

    def tracks(self) -> list[Track]:
        return [Track(trail.parent, trail.strand.guards, trail.slabs) for trail in self.trails]

    def reach(self) -> float:
        return inf if self.front.mark == self.system.schedule.last else self.front.time.earliest
