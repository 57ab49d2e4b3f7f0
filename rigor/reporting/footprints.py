"""Where runs are at a crossing or at the end, in the plane of the two states that are limited."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.model.problem import Problem
from rigor.proof.slabs import Floats
from rigor.reporting.charts import blank_chart
from rigor.reporting.colours import BAND, CENTRE, COUNTEREXAMPLE, LIMIT, RUNS
from rigor.reporting.drawing import Dots, Drawing, Rectangles, Strokes
from rigor.reporting.flights import Flights, SimulatedRun, footprint_plane
from rigor.reporting.frames import Scale
from rigor.reporting.margins import RequirementRow
from rigor.reporting.text import labelled
from rigor.simulation.floats import FloatEvaluator
from rigor.simulation.watch import excess_node

_MOST_FOOTPRINTS, _GRID = 8, 160
# The limit is sought in views that are so many times as wide as the runs' own extent.
_WIDENINGS = 1.6 ** np.arange(12)
_PADDING, _MOST_STRETCH = 1.15, 50


class _View(NamedTuple):
    centre: Floats
    reach: Floats

    def steps(self, count: int) -> Floats:
        return self.centre + np.linspace(-1, 1, count)[:, None] * self.reach


def footprints(problem: Problem, rows: Sequence[RequirementRow], flights: Flights) -> list[Drawing]:
    charts: list[Drawing] = []
    for number, row in enumerate(rows):
        if (names := footprint_plane(problem, row.requirement)) and len(charts) < _MOST_FOOTPRINTS:
            groups = {
                colour: _landings([run for run in runs if run], number, names)
                for colour, runs in (
                    (RUNS, flights.dispersed),
                    (CENTRE, [flights.centre]),
                    (COUNTEREXAMPLE, [flights.counterexample]),
                )
            }
            if len(groups[RUNS]):
                charts += _footprint(problem, row, names, groups)
    return charts


def _landings(runs: Sequence[SimulatedRun], number: int, names: Sequence[str]) -> Floats:
    points = np.array([[run.at(name, run.event_times[number]) for name in names] for run in runs])
    points = points.reshape(-1, 2)
    return np.asarray(points[np.isfinite(points).all(axis=1)])


def _footprint(
    problem: Problem, row: RequirementRow, names: Sequence[str], groups: dict[str, Floats]
) -> Iterator[Drawing]:
    evaluator = FloatEvaluator([excess_node(row.requirement.condition)], names)
    is_alike = len({problem.units.get(name) for name in names}) == 1
    points = np.vstack([*groups.values()])
    if (view := _around(points, is_alike)) is None:
        return
    view = _around(np.vstack([points, _limit_near(evaluator, view)]), is_alike) or view
    across, up = (
        Scale(labelled(name, problem.units), *ends)
        for name, ends in zip(names, view.steps(2).T.tolist(), strict=True)
    )
    when = "at the crossing" if row.requirement.surface else "at the end"
    drawing, frame = blank_chart(f"{row.requirement.name}: {when}", 440, 404, 22)
    heights, margin = _excesses(evaluator, view, _GRID), row.margin[0]
    if margin is not None and (margin or row.status == "proved"):
        drawing.shapes.append(Rectangles(frame.corners(_strips(heights <= -margin)), BAND))
    drawing.shapes.append(Strokes(list(frame.points(_contour(heights))), LIMIT, 1.5))
    for colour, each in groups.items():
        places = np.column_stack([across.position(each[:, 0]), up.position(each[:, 1])])
        drawing.shapes.append(Dots(frame.points(places), colour, 2 if colour == RUNS else 4))
    drawing.shapes += frame.axes(across, up)
    yield drawing


def _around(points: Floats, is_alike: bool) -> _View | None:
    """None if floats cannot show it. Axes in one unit get one scale, so a circle looks like one."""
    low, high = points.min(axis=0), points.max(axis=0)
    centre, reach = low / 2 + high / 2, high / 2 - low / 2
    if is_alike and reach.min() > reach.max() / _MOST_STRETCH:
        reach[:] = reach.max()
    is_shown = (1e-9 * np.abs(centre) < reach).all() and reach.max() < 1e290
    return _View(centre, _PADDING * reach) if is_shown else None


def _excesses(evaluator: FloatEvaluator, view: _View, count: int) -> Floats:
    grid = np.array(np.meshgrid(*view.steps(count).T, indexing="ij"))
    return evaluator(grid.reshape(2, -1)).reshape(count, count)


def _limit_near(evaluator: FloatEvaluator, view: _View) -> Floats:
    """Points on the limit: all of it if it closes, or else the part that is nearest."""
    nearest = np.empty((0, 2))
    for wider in (view._replace(reach=factor * view.reach) for factor in _WIDENINGS):
        places = _contour(_excesses(evaluator, wider, _GRID // 4)).reshape(-1, 2)
        points: Floats = wider.centre + (2 * places - 1) * wider.reach
        if len(places) and ((places > 0) & (places < 1)).all():
            return points
        nearest = nearest if len(nearest) else points
    return nearest


def _strips(inside: NDArray[np.bool_]) -> Floats:
    """The marked points of a grid, as rows of positions (left, right, bottom, top)."""
    changes = np.diff(np.pad(inside, ((0, 0), (1, 1))).astype(int), axis=1)
    (columns, first), (_, last) = np.nonzero(changes > 0), np.nonzero(changes < 0)
    spans = (np.column_stack([columns, columns + 1, first, last]) - 0.5) / (len(inside) - 1)
    return np.asarray(spans.clip(0, 1))


def _contour(heights: Floats) -> Floats:
    """Segments along which a grid's heights are 0, from each square's two triangles."""
    places = np.stack(np.meshgrid(*[np.linspace(0, 1, len(heights))] * 2, indexing="ij"), axis=-1)
    grid = np.dstack([places, heights])
    halves = (
        np.stack([grid[:-1, :-1], x, grid[1:, 1:]], 2) for x in (grid[1:, :-1], grid[:-1, 1:])
    )
    corners = np.concatenate([half.reshape(-1, 3, 3) for half in halves])
    corners = corners[np.isfinite(corners).all(axis=(1, 2))]
    following = np.roll(corners, 1, axis=1)
    crossed = (corners[..., 2] > 0) != (following[..., 2] > 0)
    a, b = corners[crossed], following[crossed]
    points = a[:, :2] + (b - a)[:, :2] * (a[:, 2:] / (a[:, 2:] - b[:, 2:]))
    return np.asarray(points.reshape(-1, 2, 2))
