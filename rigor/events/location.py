"""Proves that every start of a box has its event, and says when, cell by cell."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import inf, isfinite
from typing import NamedTuple

from rigor.errors import EnclosureError
from rigor.events.passage import TIGHT_REMEDY, Passage, busiest_axis, hull
from rigor.kernels.rigorous.model import Model
from rigor.model import graph
from rigor.model.graph import Node
from rigor.model.problem import Requirement
from rigor.proof import cover
from rigor.proof.crossing import Crossing
from rigor.proof.pieces import Range
from rigor.proof.system import System
from rigor.proof.zeros import SURFACE

# Past these, the fault is taken to be the event's and not the cells'.
DEPTH_PER_AXIS, MAX_CELLS = 12, 512
# A cell is halved this often for the sake of a proof that its extremum is the global one.
GLOBAL_DEPTH = 8
_BRANCH = ", on one branch of a choice that is not decided"


class Site(NamedTuple):
    """The event of each start in a cell lies within `times`."""

    times: Range
    is_global: bool = True
    # For an extremum: no other stationary point is within this time of it.
    isolation: float = inf
    # Whether it may be a zero of the surface, and whether a jump that takes that to 0 or below.
    at_zero: bool = True
    in_jump: bool = False


class Unlocated(NamedTuple):
    """Why a cell has no site, and whether that is already known to hold for its halves."""

    cause: str
    final: bool = False


class Tiling(NamedTuple):
    """The sites' paths lead from the passage's box to cells that hold all its starts."""

    passage: Passage
    sites: dict[str, Site]

    @property
    def times(self) -> Range:
        return hull(site.times for site in self.sites.values())


class Location(NamedTuple):
    """The events of a box of starts, along each of its strands. The `surface` is lowered."""

    surface: Node
    tilings: list[Tiling]

    @property
    def system(self) -> System:
        return self.tilings[0].passage.system

    @property
    def path(self) -> str:
        return self.tilings[0].passage.path

    @property
    def sites(self) -> list[Site]:
        return [site for tiling in self.tilings for site in tiling.sites.values()]

    @property
    def is_global(self) -> bool:
        return all(site.is_global for site in self.sites)

    @property
    def isolation(self) -> float:
        return min(site.isolation for site in self.sites)

    @property
    def is_mixed(self) -> bool:
        """Whether the starts may differ in their choices before the event, or in their updates."""
        times = hull(site.times for site in self.sites)
        histories = {
            tuple(id(timed.slab) for timed in passage.history if timed.span[0] <= times[1])
            for passage, _ in self.tilings
        }
        history = self.tilings[0].passage.history_meeting(times)
        jumps = sum(timed.slab.moment.jumped for timed in history)
        return len(histories) > 1 or jumps > (0 if any(s.at_zero for s in self.sites) else 1)


# A cell's site, and models whose variation suggests how to halve the cell.
Rule = Callable[[Passage], tuple[Site | Unlocated, list[Model]]]


def tile(passages: Sequence[Passage], rule: Rule, seek_global: bool = False) -> list[Tiling]:
    """Halves the box until the rule gives every cell a site, or raises EnclosureError."""
    tilings = [Tiling(passage, _sites(passage, rule, seek_global)) for passage in passages]
    return [tiling for tiling in tilings if tiling.sites]


def _sites(passage: Passage, rule: Rule, seek_global: bool) -> dict[str, Site]:
    axes, sites = len(passage.system.problem.domain), dict[str, Site]()
    pending = [passage]
    while pending:
        cell = pending.pop()
        path = cell.path.removeprefix(passage.path)
        found, models = rule(cell)
        room = len(sites) + len(pending) < MAX_CELLS and len(path) < DEPTH_PER_AXIS * axes
        if isinstance(found, Unlocated):
            # Under a guard, a smaller cell may yet turn out to have no start on this strand.
            if (found.final and not cell.guards) or not room:
                raise EnclosureError(found.cause + (_BRANCH if cell.guards else ""))
        elif found.is_global or not (seek_global and room and len(path) < GLOBAL_DEPTH):
            sites[path] = found
            continue
        halvings = [path.lower().count(cover.halves("", axis)[0]) for axis in range(axes)]
        axis = busiest_axis([*models, *cell.guards], halvings)
        pending += filter(None, map(cell.part, cover.halves("", axis)))
    return sites


def locate_crossing(passages: Sequence[Passage], requirement: Requirement) -> Location:
    assert requirement.surface is not None
    return Location(passages[0].system.lower(requirement.surface), tile(passages, _first_crossing))


def _first_crossing(cell: Passage) -> tuple[Site | Unlocated, list[Model]]:
    """The requirement's own rule gives finite times only for a first crossing that is transversal,
    or in a jump."""
    monitor = cell.monitor
    assert isinstance(monitor, Crossing)
    finding = monitor.finding()
    models = [piece.values.take([SURFACE]) for piece in monitor.pieces if piece.values]
    if all(map(isfinite, finding.times)):
        jumped = [piece.jumped for piece in monitor.pieces]
        return Site(finding.times, at_zero=not all(jumped), in_jump=any(jumped)), models
    if finding.missed:
        cause = "some starts do not reach the surface by the horizon"
    elif not (monitor.crossed or monitor.covered):
        cause = f"the flow stops before the surface is crossed; {TIGHT_REMEDY}"
    else:
        cause = str(finding.obstacle or "")
    return Unlocated(cause, final=not monitor.pieces), models


def locate_end(passages: Sequence[Passage]) -> Location:
    """Only the flow at the horizon is kept, and every point of that is an event."""
    tilings = []
    for passage in passages:
        slab, _, _, span = last = passage.history[-1]
        if not (slab.instant and slab.mark == passage.system.schedule.last):
            raise EnclosureError(f"the flow stops before the horizon; {TIGHT_REMEDY}")
        tilings.append(Tiling(passage._replace(history=(last,)), {"": Site(span)}))
    return Location(graph.number(0), tilings)
