"""The flow from a chart: the usual step rule, with the chart's axes in place of the leaf's."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.gauge import joined
from rigor.kernels.rigorous.model import Model, join
from rigor.kernels.rigorous.shapes import Step
from rigor.kernels.rigorous.states import Enclosure, Front, Moment, Slab, StateSet, Strand, halved
from rigor.kernels.rigorous.zonotope import origin
from rigor.model import graph
from rigor.proof import cover
from rigor.proof.charts.polynomials import affine, constant
from rigor.proof.flow import Flow
from rigor.proof.given import Given
from rigor.proof.leaf import LeafProof, Monitors, rules_of
from rigor.proof.records import Stage
from rigor.proof.slabs import Floats
from rigor.proof.system import System


class ChartSystem(System):
    """Its axes are those of the domain's that are `read` after time 0, then one for each state,
    and then one for time. Raises EnclosureError for a system that charts cannot carry."""

    def __init__(self, outer: System) -> None:
        if outer.problem.triggers:
            raise EnclosureError("charts cannot carry events or `until`")
        if outer.held or outer.updates:
            raise EnclosureError("charts cannot carry samples or updates")
        if len(outer.groups) > 1:
            raise EnclosureError("charts cannot carry states that are integrated apart")
        super().__init__(outer.problem, outer.backend)
        atoms = [a for monitor in rules_of(outer).monitors for a in monitor.evaluator.program.roots]
        needs = set[str]().union(*(node.variables for node in [*outer.rates.values(), *atoms]))
        self.read = [axis for axis, name in enumerate(outer.starts) if name in needs]
        own = (f"chart axis {axis}" for axis in range(len(self.states) + 1))
        self.starts = (*(outer.starts[axis] for axis in self.read), *own)
        self.given = (*outer.given[:2], *self.starts, *outer.given[2 + len(outer.starts) :])
        if len(self.starts) > cover.MAX_AXES:
            raise EnclosureError(f"charts cannot have more than {cover.MAX_AXES} axes")


@lru_cache(maxsize=16)
def chart_system(outer: System) -> ChartSystem:
    return ChartSystem(outer)


class PastSlabs(NamedTuple):
    """For one step or landmark. Each run from the chart's part at `path` is in one of them."""

    path: str
    slabs: tuple[Slab, ...]


class CellProof(LeafProof):
    """From the points centre + eta frame, whose times lie as `moment` says. It assumes nothing of
    the runs' past, so each monitor speaks of this chart alone. Its `past` has whole slabs if it is
    `traceable`, and otherwise only a box around each one's states and time."""

    def __init__(
        self, outer: Given, moment: Moment, centre: Sequence[float], frame: Floats, traceable: bool
    ) -> None:
        system, zero = chart_system(outer.system), graph.number(0)
        size, self.system, self.rules = len(system.states), system, rules_of(system)
        # No formula reads the chart's own axes.
        box = [outer.box[axis] for axis in system.read] + [(zero, zero)] * (size + 1)
        self.flow = Flow(system, box, outer.signals)
        given = self.flow.given
        # On a landmark every run has that time exactly, whatever the frame says.
        clock = np.array([centre[-1], *frame[:, -1]])
        time = given.landmark(moment.mark) if moment.instant else given.clock(clock)
        points = affine(system.backend, centre[:-1], frame[:, :-1])
        strand = Strand((StateSet(points, origin(system.backend, size)),), (), {}, {})
        self.front, self.trails = Front((strand,), time, moment.mark, moment.instant), []
        self.watches = (Monitors(self.rules.monitors, (frozenset(),) * len(self.rules.bases)),)
        # A step has no forks of the start before its own.
        self.taken = 1
        self.path, self.past, self.traceable = "", tuple[PastSlabs, ...](), traceable

    def take(self, step: Step) -> None:
        super().take(step)
        strands = zip(*(trail.slabs for trail in self.trails), strict=True)
        kept = (slabs if self.traceable else tuple(map(boxed, slabs)) for slabs in strands)
        self.past += tuple(PastSlabs(self.path, slabs) for slabs in kept)

    def half(self, letter: str) -> CellProof:
        child = super().half(letter)
        assert isinstance(child, CellProof)
        child.path += letter
        return child


def boxed(slab: Slab) -> Slab:
    """With constant models, and with the time as its only given value."""
    ((states, box),), given, moment, _ = slab
    return Slab((Enclosure(constant(states), box),), constant(given.take([0])), moment)


def cells_of(start: CellProof, stages: Sequence[Stage]) -> dict[str, CellProof]:
    """The proof of each stage that the next does not go on from, by path."""
    following = [*(stage.path for stage in stages[1:]), None]
    is_cell = [
        after is None or not after.startswith(stage.path)
        for stage, after in zip(stages, following, strict=False)
    ]
    paths = [stage.path for stage, ends in zip(stages, is_cell, strict=True) if ends]
    if not cover.tiles(paths, start.flow.axes):
        raise EnclosureError("a chart's cells must tile it")
    cells, above = {}, [("", start)]
    for (path, steps, _), ends in zip(stages, is_cell, strict=True):
        while not path.startswith(above[-1][0]):
            above.pop()
        proof = copy(above[-1][1])
        for letter in path[len(above[-1][0]) :]:
            proof = proof.half(letter)
        for step in steps:
            proof.take(step)
        above.append((path, proof))
        if ends and proof.taken == start.taken:
            raise EnclosureError("a chart's cell needs steps")
        if ends:
            cells[path] = proof
    return cells


def abreast(cells: Collection[CellProof]) -> Iterator[tuple[Moment, list[tuple[str, Model]]]]:
    """The cells' first slabs, then their second, and so on, or EnclosureError. Each is given as
    its cell's path, and the points over that cell and the step's own time."""
    if not all(cell.traceable for cell in cells):
        raise EnclosureError("a traced chart's cells must keep their slabs")
    paths, pasts = zip(*((cell.path, cell.past) for cell in cells), strict=True)
    moments = {tuple(each.slabs[0].moment[:2] for each in past) for past in pasts}
    if len(moments) != 1:
        raise EnclosureError("a traced chart's cells must keep step")
    for moment, row in zip(moments.pop(), zip(*pasts, strict=True), strict=True):
        parts = []
        for path, (above, slabs) in zip(paths, row, strict=True):
            for slab in slabs:
                ((states, box),), given, *_ = joined(slab)
                points = join([states.widened(box), given.take([0])])
                for letter in path[len(above) :]:
                    points = halved(points, *cover.turn(letter))
                parts.append((path, points))
        yield Moment(*moment), parts
