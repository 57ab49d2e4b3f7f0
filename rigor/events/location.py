"""Proves that every start of a box has its event, and says when, cell by cell."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite
from typing import NamedTuple

from cython_ext.model import Model
from rigor.errors import EnclosureError
from rigor.events.passage import TIGHT_REMEDY, Passage, busiest_axis
from rigor.model import graph
from rigor.model.graph import Node
from rigor.model.problem import Requirement
from rigor.proof import cover
from rigor.proof.crossing import SURFACE, Crossing
from rigor.proof.pieces import Range

# Past these, the fault is taken to be the event's and not the cells'.
DEPTH_PER_AXIS, MAX_CELLS = 12, 512
# A cell is halved this often for the sake of a proof that its extremum is the global one.
GLOBAL_DEPTH = 8


class Site(NamedTuple):
    """The event of each start in a cell lies within `times`."""

    times: Range
    is_global: bool = True
    # For an extremum: no other stationary point is within this time of it.
    isolation: float = inf


class Doubt(NamedTuple):
    """Why a cell has no site, and whether that is already known to hold for its halves."""

    cause: str
    final: bool = False


class Location(NamedTuple):
    """The event is a zero of the lowered `surface`. The sites' paths tile the passage's box."""

    passage: Passage
    surface: Node
    sites: dict[str, Site]

    @property
    def is_global(self) -> bool:
        return all(site.is_global for site in self.sites.values())

    @property
    def isolation(self) -> float:
        return min(site.isolation for site in self.sites.values())


# A cell's site, and models whose variation suggests how to halve the cell.
Rule = Callable[[Passage], tuple[Site | Doubt, list[Model]]]


def tile(passage: Passage, rule: Rule, seek_global: bool = False) -> dict[str, Site]:
    """Halves the box until the rule gives every cell a site, or raises EnclosureError."""
    axes, sites = len(passage.system.problem.domain), dict[str, Site]()
    pending = [passage]
    while pending:
        cell = pending.pop()
        path = cell.path.removeprefix(passage.path)
        found, models = rule(cell)
        room = len(sites) + len(pending) < MAX_CELLS and len(path) < DEPTH_PER_AXIS * axes
        if isinstance(found, Doubt):
            if found.final or not room:
                raise EnclosureError(found.cause)
        elif found.is_global or not (seek_global and room and len(path) < GLOBAL_DEPTH):
            sites[path] = found
            continue
        halvings = [path.lower().count(cover.halves("", axis)[0]) for axis in range(axes)]
        pending += map(cell.half, cover.halves("", busiest_axis(models, halvings)))
    return sites


def locate_crossing(passage: Passage, requirement: Requirement) -> Location:
    assert requirement.surface is not None
    surface = passage.system.lower(requirement.surface)
    return Location(passage, surface, tile(passage, _first_crossing))


def _first_crossing(cell: Passage) -> tuple[Site | Doubt, list[Model]]:
    """The requirement's own rule gives finite times only for a first, transversal crossing."""
    region = cell.region
    assert isinstance(region, Crossing)
    finding = region.finding()
    models = [piece.values.take([SURFACE]) for piece in region.pieces if piece.values]
    if all(map(isfinite, finding.times)):
        return Site(finding.times), models
    if finding.missed:
        cause = "some starts do not reach the surface by the horizon"
    elif not (region.crossed or region.covered):
        cause = f"the flow stops before the surface is crossed; {TIGHT_REMEDY}"
    else:
        cause = finding.obstacle
    return Doubt(cause, final=not region.pieces), models


def locate_end(passage: Passage) -> Location:
    """Only the flow at the horizon is kept, and every point of that is an event."""
    if not passage.slabs[-1].instant:
        raise EnclosureError(f"the flow stops before the horizon; {TIGHT_REMEDY}")
    horizon = passage._replace(slabs=passage.slabs[-1:], spans=passage.spans[-1:])
    return Location(horizon, graph.number(0), {"": Site(passage.spans[-1])})
