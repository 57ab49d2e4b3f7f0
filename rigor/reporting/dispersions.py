"""The dispersions: which of them matter, what they do to each requirement, and where it fails."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from rigor.model.problem import Axis, Problem
from rigor.proof.cuts import MILLION
from rigor.reporting.boxes import constant_value
from rigor.reporting.cells import VERDICTS, CellTable
from rigor.reporting.charts import blank_chart
from rigor.reporting.colours import COLOURS
from rigor.reporting.drawing import Drawing, Rectangles
from rigor.reporting.flights import Flights
from rigor.reporting.frames import Scale
from rigor.reporting.margins import RequirementRow
from rigor.reporting.text import labelled, near, quantity, range_text

# The table has room for so many requirements. So many axes get a chart, of so many slices.
_COLUMNS, _CHARTS, _SLICES = 6, 6, 32
_NEGLIGIBLE = 0.001


class Effect(NamedTuple):
    """Of one axis on one requirement."""

    figure: str
    # Beside the largest effect on that requirement, from 0 to 1.
    weight: float
    # Where the worst start has this axis.
    worst: str


class DispersionTable(NamedTuple):
    requirements: list[str]
    # For each axis, the most telling first: its name, its range, and its effects.
    rows: list[tuple[str, str, list[Effect]]]


def axes_that_matter(problem: Problem, rows: Sequence[RequirementRow]) -> list[int]:
    """By their effect on the requirements that are most in doubt. Empty if none is known."""
    scores = dict.fromkeys((axis.name for axis in problem.domain), 0.0)
    for row in _most_in_doubt(rows):
        for name, weight in _weights(row).items():
            scores[name] += weight
    values = list(scores.values())
    return sorted(range(len(values)), key=lambda axis: -values[axis]) if any(values) else []


def dispersion_table(problem: Problem, rows: Sequence[RequirementRow]) -> DispersionTable | None:
    if not problem.domain:
        return None
    known = [row for row in rows if row.influence.worst]
    shown = sorted(known, key=lambda row: ("violated", "undecided", "proved").index(row.status))
    shown, lines = shown[:_COLUMNS], []
    for index in axes_that_matter(problem, rows) or range(len(problem.domain)):
        axis = problem.domain[index]
        span = range_text(constant_value(axis.low), constant_value(axis.high))
        effects = [_effect(axis, row) for row in shown]
        lines.append((axis.name, quantity(span, problem.units.get(axis.name, "")), effects))
    names = [labelled(r.requirement.name, {r.requirement.name: r.unit}) for r in shown]
    return DispersionTable(names, lines)


def outcome_rows(rows: Sequence[RequirementRow], flights: Flights) -> list[tuple[str, ...]]:
    """For each requirement, its margin: at the centre, over the runs, and at the worst start."""
    table: list[tuple[str, ...]] = []
    for number, row in enumerate(rows):
        if flights.centre and row.influence.worst:
            runs = [-run.excesses[number] for run in [flights.centre, *flights.dispersed]]
            runs = [margin for margin in runs if not np.isnan(margin)] or [np.nan]
            margins = -flights.centre.excesses[number], max(runs), min(runs)
            margins = *margins[:2], min(margins[2], -row.influence.worst.excess)
            table.append((row.requirement.name, *(margin_text(x, row.unit) for x in margins)))
    return table


def margin_text(margin: float, unit: str, digits: int = 3) -> str:
    if isfinite(margin):
        return quantity(near(float(margin), digits), unit)
    return "the surface is never reached" if margin == -inf else "not settled"


def share_charts(table: CellTable, order: Sequence[int]) -> list[Drawing]:
    """The shares of the verdicts along single axes. A map of many axes cannot show them."""
    if len(table.edges) < 3 or 1 in table.shares.values():
        return []
    parts = np.array([[cell.verdict == each for each in VERDICTS] for cell in table.cells], float)
    safe, unsafe = table.planes.millionths.T / MILLION
    by_verdict = {"safe": safe, "unsafe": unsafe, "undecided": 1 - safe - unsafe}
    parts[table.planes.cells] = np.column_stack([by_verdict[each] for each in VERDICTS])
    parts *= 0.5 ** np.array([len(path) for path in table.paths])[:, None]
    marks, charts = np.linspace(0, 1, _SLICES + 1), []
    for edges in (table.edges[axis] for axis in order[:_CHARTS]):
        low, high = edges.spans().T[:, :, None]
        below = ((marks - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
        shares = dict(zip(VERDICTS, _SLICES * parts.T @ np.diff(below, axis=1), strict=True))
        label = labelled(edges.name, table.problem.units)
        (drawing, frame), floor = (
            blank_chart(f"Shares along {edges.name}", 330, 180, 22),
            0 * marks[1:],
        )
        for verdict in ("safe", "undecided", "unsafe"):
            top = np.minimum(floor + shares[verdict], 1)
            spans = np.column_stack([marks[:-1], marks[1:], floor, top])[shares[verdict] > 0]
            drawing.shapes.append(Rectangles(frame.corners(spans), COLOURS[verdict]))
            floor = top
        drawing.shapes += frame.axes(Scale.along(edges, label), Scale("% of the slice", 0, 100))
        charts.append(drawing)
    return charts


def _most_in_doubt(rows: Sequence[RequirementRow]) -> list[RequirementRow]:
    """Those that fail. Or else the one whose margin is least beside what the axes do to it."""
    known = [row for row in rows if _weights(row)]
    if failing := [r for r in known if r.status == "violated" or (r.influence.margin or 0) < 0]:
        return failing

    def room(row: RequirementRow) -> float:
        return (row.influence.margin or 0) / sum(effect for _, effect in row.influence.effects)

    return sorted([row for row in known if row.status != "proved"] or known, key=room)[:1]


def _weights(row: RequirementRow) -> dict[str, float]:
    effects = {name: effect for name, effect in row.influence.effects if effect > 0}
    largest = max(effects.values(), default=0.0)
    return {name: 1.0 if x == largest else x / largest for name, x in effects.items()}


def _effect(axis: Axis, row: RequirementRow) -> Effect:
    assert row.influence.worst
    effect, weight = dict(row.influence.effects).get(axis.name), _weights(row).get(axis.name, 0)
    value = row.influence.worst.start[axis.name]
    ends = {float(constant_value(axis.low)): "low", float(constant_value(axis.high)): "high"}
    figure = "?" if effect is None else "misses" if effect == inf else near(effect, 2)
    if effect is not None and weight < _NEGLIGIBLE:
        figure = "≈0" if effect else "0"
    return Effect(figure, weight, ends.get(value) or f"at {near(value, 4)}")
