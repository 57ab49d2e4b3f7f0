"""What the requirements watch over time, and the part of each chart where a limit is near."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rigor.model import kinds
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import Junction, Problem, Requirement
from rigor.proof.slabs import Floats
from rigor.reporting.charts import Band, Zoom
from rigor.reporting.flights import SimulatedRun
from rigor.reporting.limits import Limit, limits_of
from rigor.reporting.margins import RequirementRow
from rigor.simulation.watch import excess_node

# A chart is zoomed if that magnifies it so many times. It keeps this share of the horizon.
_LEAST_ZOOM, _LEAST_TIME = 4, 0.04


class Quantity(NamedTuple):
    """One expression that a requirement watches, and its limits. A crossing's surface has none."""

    # Of the requirement, in the problem.
    number: int
    row: RequirementRow
    expression: Node
    limits: list[Limit]


def quantities_of(problem: Problem, rows: Sequence[RequirementRow]) -> Iterator[Quantity]:
    """A surface comes once, and not at all if it is a state, since those have their own charts."""
    surfaces = set[Node]()
    for number, row in enumerate(rows):
        groups: dict[Node, list[Limit]] = {}
        for limit in _limits(problem, row.requirement):
            groups.setdefault(limit.expression, []).append(limit)
        yield from (Quantity(number, row, node, limits) for node, limits in groups.items())
        surface = row.requirement.surface
        if surface and surface.kind is not kinds.VARIABLE and surface not in surfaces:
            surfaces.add(surface)
            yield Quantity(number, row, surface, [])


def zoom_of(
    plotted: Quantity, flights: Sequence[SimulatedRun], values: Sequence[Floats], horizon: float
) -> Zoom | None:
    """Around the limits and each run's deciding value, if those would be too close to tell."""
    requirement = plotted.row.requirement
    instants = [flight.event_times[plotted.number] for flight in flights]
    if not (plotted.limits and flights) or not np.isfinite(instants).all():
        return None
    runs = [(flight.times, each) for flight, each in zip(flights, values, strict=True)]
    deciding = [np.interp(time, *run) for time, run in zip(instants, runs, strict=True)]
    near, everything = np.array([*deciding, *(x.value for x in plotted.limits)]), np.hstack(values)
    if not np.isfinite(everything).all() or not np.isfinite(near).all():
        return None
    with np.errstate(over="ignore"):
        width = float(np.ptp(near))
        if not 1e-9 * np.abs(near).max() < 2 * width < np.ptp(everything) / _LEAST_ZOOM < np.inf:
            return None
    low, high = float(near.min()) - width / 2, float(near.max()) + width / 2
    if requirement.when in ("always", "sometime"):
        begin, end = map(approximate, requirement.during)
        for times, each in runs:
            instants += times[(low <= each) & (each <= high)].clip(begin, end).tolist()
    first, last = min(instants), max(instants)
    padding = max((last - first) / 10, _LEAST_TIME * horizon)
    return Zoom(max(first - padding, 0), min(last + padding, horizon), low, high)


def tightened(band: Band, plotted: Quantity) -> Band:
    """The proof halves its boxes further than a tube does, so its margin may be the tighter."""
    requirement, margin = plotted.row.requirement, plotted.row.margin[0]
    if requirement.when != "always" or requirement.until or margin is None:
        return band
    begin, end = map(approximate, requirement.during)
    inside, ends = (begin <= band.across[:, 0]) & (band.across[:, 1] <= end), band.up.copy()
    for limit in plotted.limits:
        if limit.relation in "<≤":
            ends[inside, 1] = np.minimum(ends[inside, 1], limit.value - margin)
        else:
            ends[inside, 0] = np.maximum(ends[inside, 0], limit.value + margin)
    return Band(band.across, ends)


def _limits(problem: Problem, requirement: Requirement) -> list[Limit]:
    """A run may pass one limit of an `or` and still be safe, so that is drawn as its margin."""
    if _has_or(requirement.condition):
        return [Limit("margin", -excess_node(requirement.condition), "≥", 0.0)]
    return limits_of(problem, requirement)


def _has_or(condition: Junction | Node) -> bool:
    if isinstance(condition, Node):
        return False
    return condition.op == "or" or any(map(_has_or, condition.parts))
