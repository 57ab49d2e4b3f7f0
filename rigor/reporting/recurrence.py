"""The report's charts of the sets that runs return to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rigor.checker.recurrence import SetOutline, set_outlines
from rigor.model.constants import approximate
from rigor.model.expression import atoms
from rigor.model.problem import TIME, Problem
from rigor.proof.records import Certificate
from rigor.proof.slabs import Floats
from rigor.reporting.charts import Curve, blank_chart, contents, fitted
from rigor.reporting.colours import BAND, CENTRE, RUNS
from rigor.reporting.drawing import Drawing, Line, Polygons
from rigor.reporting.flights import DRAWN_RUNS, Flights, SimulatedRun
from rigor.reporting.text import labelled

_MOST_CHARTS = 6
# The view is this many times as wide as the set.
_VIEW = 2.0


def set_charts(problem: Problem, certificate: Certificate, flights: Flights) -> list[Drawing]:
    """Each set's shadow on planes of two states, with the simulated runs that come near it."""
    runs = [(run, RUNS) for run in flights.dispersed[:DRAWN_RUNS]]
    runs += [(flights.centre, CENTRE)] if flights.centre else []
    outlines, charts = list(set_outlines(certificate)), []
    for number, outline in enumerate(outlines, 1):
        title = f"Set {number}" if len(outlines) > 1 else "The set"
        planes = _planes(problem, outline)[: max(1, _MOST_CHARTS // len(outlines))]
        charts += [_chart(problem, title, outline, plane, runs) for plane in planes]
    return charts


def _planes(problem: Problem, outline: SetOutline) -> list[tuple[str, str]]:
    """Those of the states that requirements read come first. A lone state is drawn over time."""
    read = {v for r in problem.requirements for a in atoms(r.condition) for v in a.variables}
    names = [name for name in outline.states if name in problem.initial]
    names.sort(key=lambda name: name not in read)
    names += names[:1] * (len(names) % 2)
    return [(x if x != y else TIME, y) for x, y in zip(names[::2], names[1::2], strict=True)]


def _chart(
    problem: Problem,
    title: str,
    outline: SetOutline,
    plane: tuple[str, str],
    runs: Sequence[tuple[SimulatedRun, str]],
) -> Drawing:
    middle, generators = np.zeros(2), np.zeros((2, outline.generators.shape[1] + 1))
    for side, name in enumerate(plane):
        if name == TIME:
            middle[side] = generators[side, -1] = approximate(problem.horizon) / 2
        else:
            index = outline.states.index(name)
            middle[side], generators[side, :-1] = outline.middle[index], outline.generators[index]
    radii = abs(generators).sum(axis=1) * [1 if name == TIME else _VIEW for name in plane]
    across, up = (
        fitted(labelled(name, problem.units), np.array([centre - radius, centre + radius]))
        for name, centre, radius in zip(plane, middle, radii, strict=True)
    )
    drawing, frame = blank_chart(f"{title}: {up.label} against {across.label}", 496, 360, 22)
    corners = middle + _corners(generators)
    points = frame.points(
        np.column_stack([across.position(corners[:, 0]), up.position(corners[:, 1])])
    )
    paths = ((run.rows[[*map(run.variables.index, plane)]], colour) for run, colour in runs)
    curves = [Curve(x, y, colour) for (x, y), colour in paths]
    drawing.shapes += [Polygons(points[None], BAND), *contents(frame, across, up, curves, None)]
    drawing.shapes += [Line([(x, y) for x, y in points.tolist()]), *frame.axes(across, up)]
    return drawing


def _corners(generators: Floats) -> Floats:
    """Of a zonotope in the plane, in order, with the first one again at the end."""
    x, y = generators
    upward = generators * np.where((y < 0) | ((y == 0) & (x < 0)), -1, 1)
    edges = 2 * upward.T[np.argsort(np.arctan2(abs(upward[1]), upward[0]))]
    corners: Floats = np.cumsum(np.vstack([-edges.sum(axis=0) / 2, edges, -edges]), axis=0)
    return corners
