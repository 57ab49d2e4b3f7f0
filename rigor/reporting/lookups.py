"""The report's picture of each table, with the part of it that the simulated runs use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rigor.model import graph
from rigor.model.expression import atoms
from rigor.model.graph import Node
from rigor.model.problem import Problem
from rigor.model.tables.function import Lookup
from rigor.proof.slabs import Floats
from rigor.reporting.charts import Curve, blank_chart, contents, fitted
from rigor.reporting.colours import BAND, CENTRE, COUNTEREXAMPLE, RUNS, TABLE_SHADES
from rigor.reporting.drawing import Dots, Drawing, Line, Rectangles, Shape, Text
from rigor.reporting.flights import DRAWN_RUNS, Flights, SimulatedRun, histories
from rigor.reporting.frames import Frame, Scale
from rigor.reporting.text import labelled, near
from rigor.simulation.floats import FloatEvaluator

_ORDINALS = ("first", "second")
# The columns and rows in which a table of two arguments is shaded.
_RASTER = 72, 40
_MOST_DOTS, _MOST_USES = 60, 16


class TableView(NamedTuple):
    name: str
    drawing: Drawing
    # What the runs ask of it, in words.
    used: str


def table_views(problem: Problem, flights: Flights) -> list[TableView]:
    coloured = [(run, RUNS) for run in flights.dispersed[:DRAWN_RUNS]]
    coloured += [(flights.centre, CENTRE)] if flights.centre else []
    coloured += [(flights.counterexample, COUNTEREXAMPLE)] if flights.counterexample else []
    nodes, views = graph.ordered(_roots(problem)) if problem.tables else [], []
    for name, table in problem.tables.items():
        uses = [node for node in nodes if node.kind.table == table][:_MOST_USES]
        paths = [path for node in uses for path in _paths(node, coloured)]
        seen = np.hstack([np.empty((2, 0)), *([path.across, path.up] for path in paths)])
        seen = seen[: len(table.points), np.isfinite(seen).all(axis=0)]
        ends = np.column_stack([seen.min(axis=1), seen.max(axis=1)]) if seen.size else None
        drawing = _drawn(labelled(name, problem.units), table, ends, paths)
        views.append(TableView(name, drawing, _described(table, ends)))
    return views


def _roots(problem: Problem) -> list[Node]:
    roots = [*problem.initial.values(), *problem.dynamics.values(), *problem.updates.values()]
    roots += problem.inputs
    for event in problem.triggers:
        roots += [event.surface, *(node for _, node in event.assignments)]
    for requirement in problem.requirements:
        roots += [*atoms(requirement.condition), *filter(None, [requirement.surface])]
    return roots


def _paths(use: Node, coloured: Sequence[tuple[SimulatedRun, str]]) -> list[Curve]:
    """The arguments along each run. A single one stands for both."""
    runs = [run for run, _ in coloured]
    sides = (histories(arg, runs) for arg in (use.args[0], use.args[-1]))
    return [Curve(*each) for each in zip(*sides, (colour for _, colour in coloured), strict=True)]


def _described(table: Lookup, ends: Floats | None) -> str:
    if ends is None:
        return "no simulated run reads it"
    return " by ".join(
        f"{near(low, 4)} to {near(high, 4)}"
        + " (beyond its points)" * bool(low < float(points[0]) or high > float(points[-1]))
        for (low, high), points in zip(ends.tolist(), table.points, strict=True)
    )


def _drawn(title: str, table: Lookup, ends: Floats | None, paths: Sequence[Curve]) -> Drawing:
    points = [np.array(each, dtype=float) for each in table.points]
    scales = [
        fitted(f"{_ORDINALS[k]} argument", each if ends is None else np.append(each, ends[k]))
        for k, each in enumerate(points)
    ]
    drawing, frame = blank_chart(title, 496, 260, 74)
    if len(points) == 2:
        drawing.shapes += _shaded(frame, table, scales) + contents(
            frame, scales[0], scales[1], paths, None
        )
        if ends is not None:
            (left, right), (low, high) = (s.position(x) for s, x in zip(scales, ends, strict=True))
            corners = (left, low), (right, low), (right, high), (left, high), (left, low)
            drawing.shapes.append(Line([frame.place(*corner) for corner in corners], CENTRE))
    else:
        across = np.array([scales[0].low, *points[0], scales[0].high])
        values = _values(table, across[None])
        scales = [Scale("argument", across[0], across[-1]), fitted("", values[np.isfinite(values)])]
        if ends is not None:
            spans = np.array([[*scales[0].position(ends[0]), 0, 1]])
            drawing.shapes.append(Rectangles(frame.corners(spans), BAND))
        drawing.shapes += contents(
            frame, scales[0], scales[1], [Curve(across, values, CENTRE)], None
        )
        if len(across) <= _MOST_DOTS:
            places = np.column_stack([scales[0].position(across), scales[1].position(values)])
            drawing.shapes.append(Dots(frame.points(places[1:-1]), CENTRE, 2.5))
    drawing.shapes += frame.axes(scales[0], scales[1])
    return drawing


def _values(table: Lookup, args: Floats) -> Floats:
    names = _ORDINALS[: len(args)]
    node = graph.lookup(table, list(map(graph.variable, names)))
    return np.asarray(FloatEvaluator([node], names)(args)[0])


def _shaded(frame: Frame, table: Lookup, scales: Sequence[Scale]) -> list[Shape]:
    """Darker is larger. It is blank where the table is undefined, and has a key beside it."""
    size = 1 / np.array(_RASTER)
    lows = np.indices(_RASTER).reshape(2, -1).T * size
    middles = [
        s.low + x * (s.high - s.low) for s, x in zip(scales, (lows + size / 2).T, strict=True)
    ]
    values, count = _values(table, np.array(middles)), len(TABLE_SHADES)
    least, most = float(min(map(min, table.values))), float(max(map(max, table.values)))
    shades = np.floor((values - least) / (most - least or 1) * count).clip(0, count - 1)
    corners = frame.corners(np.hstack([lows, np.minimum(lows + 1.1 * size, 1)])[:, [0, 2, 1, 3]])
    shapes: list[Shape] = []
    for k, colour in enumerate(TABLE_SHADES):
        swatch = frame.corners(np.array([[1.03, 1.07, 0.1 + 0.8 * k / count, 0.9]]))
        shapes.append(Rectangles(np.vstack([corners[shades == k], swatch]), colour))
    for value, height in ((least, 0.02), (most, 0.93)):
        shapes.append(Text(*frame.place(1.03, height), near(value, 3), size=11))
    return shapes
