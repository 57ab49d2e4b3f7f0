"""The report's charts over time: certified bands, and simulated runs that only illustrate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import NamedTuple

import numpy as np

from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Junction, Problem, Signal
from rigor.proof.records import Certificate
from rigor.proof.slabs import Floats
from rigor.reporting.cells import CellTable
from rigor.reporting.charts import Band, Curve, Level, plane_chart, time_chart
from rigor.reporting.claim import when_text
from rigor.reporting.colours import CENTRE, COUNTEREXAMPLE
from rigor.reporting.drawing import Drawing
from rigor.reporting.frames import Scale
from rigor.reporting.influences import SIMULATION_SECONDS
from rigor.reporting.limits import Limit, limits_of, unit_of
from rigor.reporting.margins import RequirementRow
from rigor.reporting.text import counted, labelled, near, quantity
from rigor.reporting.tube_choice import chosen_tube
from rigor.reporting.tubes import ROWS
from rigor.runtime.allowance import allowance
from rigor.simulation.floats import FloatEvaluator
from rigor.simulation.signals import schedule_of
from rigor.simulation.simulate import domain_box, simulate
from rigor.simulation.system import system_of

# Finer than a chart can show, at under half the cost of the default.
_TOLERANCE = 1e-8
_MOST_QUANTITIES, _MOST_STATES = 16, 24
_TOO_LONG = "Simulations take too long for every run to be drawn."
# States with these names are taken for a position; otherwise the first two are drawn.
_PLANES = (("x", "y"), ("x", "z"), ("px", "py"), ("rx", "ry"), ("x", "h"))


@dataclass(frozen=True)
class Histories:
    # The starts that the bands cover; empty if there are no bands.
    coverage: str
    # The requirements that the counterexample violates, and its signals.
    violated: list[Drawing]
    signals: list[Drawing]
    # For each requirement: its name, and the counterexample's simulated value, time and margin.
    outcomes: list[tuple[str, str, str, str]]
    requirements: list[Drawing]
    path: list[Drawing]
    states: list[Drawing]
    # Sentences on what is not drawn.
    left_out: list[str]


class _History(NamedTuple):
    """One simulated trajectory, with a row for each of its variables."""

    variables: Sequence[str]
    rows: Floats
    colour: str

    def of(self, node: Node) -> Floats:
        if node.kind is kinds.VARIABLE:
            return np.asarray(self.rows[self.variables.index(node.name)])
        return np.asarray(FloatEvaluator([node], self.variables)(self.rows)[0])

    def curve(self, node: Node, across: str = TIME) -> Curve:
        return Curve(self.rows[self.variables.index(across)], self.of(node), self.colour)


class _Quantity(NamedTuple):
    """One expression that a requirement watches, and its limits. None for a crossing's surface."""

    row: RequirementRow
    expression: Node
    limits: list[Limit] | None


def histories_of(
    certificate: Certificate,
    table: CellTable,
    rows: Sequence[RequirementRow],
    violated: Sequence[str],
    tube_seconds: float,
) -> Histories:
    problem, example = table.problem, certificate.counterexample
    ranked = sorted(rows, key=lambda r: (r.requirement.name not in violated, r.status == "proved"))
    quantities = [plotted for row in ranked for plotted in _quantities(problem, row)]
    drawn = quantities[:_MOST_QUANTITIES]
    expressions = {f"#{number}": plotted.expression for number, plotted in enumerate(drawn)}
    with allowance(inf):  # It sets its own limits, unless there is a hurry.
        tube, coverage = chosen_tube(certificate, table, expressions, tube_seconds)
    horizon = approximate(problem.horizon)
    clock = Scale(labelled(TIME, problem.units), 0, horizon)

    runs, marks = dict[str, _History](), dict[str, float]()
    outcomes, signals = list[tuple[str, str, str, str]](), []
    with suppress(TimeoutError), allowance(SIMULATION_SECONDS):
        runs["the centre"] = _run(problem, (domain_box(problem) / 2).sum(axis=1), {}, CENTRE)
        if example:
            start = np.array([float(example.start[axis.name]) for axis in problem.domain])
            runs["the counterexample"] = run = _run(problem, start, example.signals, COUNTEREXAMPLE)
            for name in islice((each.name for each in problem.disturbances), _MOST_STATES):
                given = _steps(example.signals.get(name), horizon)
                steps = given or run.curve(graph.variable(name))
                signals.append(time_chart(labelled(name, problem.units), clock, [steps]))
            marks, outcomes = _outcomes(problem, rows, start, example.signals)

    def ends(name: str) -> Floats:
        assert tube is not None
        column = tube.states.index(name)
        return np.column_stack([tube.low[:, column], tube.high[:, column]])

    def curves(node: Node, across: str = TIME) -> list[Curve]:
        return [run.curve(node, across) for run in runs.values()]

    if not (runs or tube):
        why = [f"No certified bands are drawn: {coverage}", _TOO_LONG]
        return Histories("", [], [], [], [], [], [], why)
    failing, others = list[Drawing](), list[Drawing]()
    for key, plotted in zip(expressions, drawn, strict=True):
        name = plotted.row.requirement.name
        band = _tightened(Band(tube.times, ends(key)), plotted) if tube else None
        mark = marks.get(name) if name in violated else _crossing(runs.get("the centre"), plotted)
        chart = _quantity_chart(problem, plotted, clock, curves(plotted.expression), band, mark)
        (failing if name in violated else others).append(chart)
    states = [
        time_chart(
            labelled(name, problem.units),
            clock,
            curves(graph.variable(name)),
            Band(tube.times, ends(name)) if tube else None,
        )
        for name in islice(problem.initial, _MOST_STATES)
    ]
    path = []
    if plane := _plane(problem):
        labels, (x, y) = [labelled(name, problem.units) for name in plane], plane
        band = Band(ends(x), ends(y)) if tube else None
        path.append(plane_chart(labels, curves(graph.variable(y), x), band))

    left_out = [] if tube else [f"No certified bands are drawn: {coverage}"]
    if len(runs) < 1 + bool(example):
        left_out.append(_TOO_LONG)
    if tube and len(tube.times) < ROWS:
        end = _time(problem, float(tube.times[-1, 1]))
        left_out.append(f"The bands end at t ≈ {end}, as far as the certificate follows them all.")
    for name, run in runs.items():
        if (end_time := float(run.of(graph.variable(TIME))[-1])) < horizon:
            left_out.append(f"The run from {name} broke down at t ≈ {_time(problem, end_time)}.")
    if extra := len(quantities) - len(drawn):
        left_out.append(f"{counted(extra, 'more chart')} of requirements would not fit.")
    if extra := len(problem.initial) - len(states):
        left_out.append(f"{counted(extra, 'more state')} would not fit.")
    return Histories(
        coverage if tube else "", failing, signals, outcomes, others, path, states, left_out
    )


def _run(problem: Problem, start: Floats, signals: Mapping[str, Signal], colour: str) -> _History:
    system = system_of(problem)
    points, _ = system.path(start, schedule_of(problem, signals), _TOLERANCE)
    return _History(system.variables, np.ascontiguousarray(points.T), colour)


def _crossing(run: _History | None, plotted: _Quantity) -> float | None:
    """About when the run first meets the requirement's surface, if it has one."""
    if run is None or (surface := plotted.row.requirement.surface) is None:
        return None
    times, heights, _ = run.curve(surface)
    return next(iter(times[(heights <= 0) & (times > 0)].tolist()), None)


def _steps(signal: Signal | None, horizon: float) -> Curve | None:
    if signal is None:
        return None
    times = np.minimum(np.repeat([*signal.times, horizon], 2)[1:-1], horizon)
    return Curve(times, np.repeat([float(value) for value in signal.values], 2), COUNTEREXAMPLE)


def _outcomes(
    problem: Problem, rows: Sequence[RequirementRow], start: Floats, signals: Mapping[str, Signal]
) -> tuple[dict[str, float], list[tuple[str, str, str, str]]]:
    """By requirement, the instant that decides it, and the rows of `Histories.outcomes`."""
    found = simulate(problem, [start], _TOLERANCE, signals)
    columns = (array[0].tolist() for array in (found.values, found.event_times, found.margins))
    marks, outcomes = {}, []
    for row, value, time, excess in zip(rows, *columns, strict=True):
        name, unit = row.requirement.name, row.unit
        if np.isfinite(time):
            marks[name] = time
        margin = "the surface is never reached" if excess == inf else "not settled"
        outcomes.append(
            (
                name,
                quantity(near(value), unit) if np.isfinite(value) else "",
                _time(problem, time) if name in marks else "",
                quantity(near(-excess, 4), unit) if np.isfinite(excess) else margin,
            )
        )
    return marks, outcomes


def _quantities(problem: Problem, row: RequirementRow) -> Iterator[_Quantity]:
    groups: dict[Node, list[Limit]] = {}
    for limit in limits_of(problem, row.requirement):
        groups.setdefault(limit.expression, []).append(limit)
    yield from (_Quantity(row, expression, limits) for expression, limits in groups.items())
    if row.requirement.surface:
        yield _Quantity(row, row.requirement.surface, None)


def _quantity_chart(
    problem: Problem,
    plotted: _Quantity,
    clock: Scale,
    curves: Sequence[Curve],
    band: Band | None,
    mark: float | None,
) -> Drawing:
    requirement, limits = plotted.row.requirement, plotted.limits
    title, label, levels = f"{requirement.name}: its surface", "", [Level(0, "crossing")]
    if limits:
        when = "at the crossing" if requirement.surface else when_text(problem, requirement)
        title, unit = f"{requirement.name}: {when}", unit_of(problem, requirement, limits)
        label = labelled(limits[0].text, {limits[0].text: unit})
        # A line across the whole chart would suggest that an earlier excess matters.
        first = 0.9 if requirement.when == "end" else 0
        levels = [Level(x.value, f"{x.relation} {near(x.value)}", first) for x in limits]
    begin, end = map(approximate, requirement.during)
    window = (begin, end) if 0 < end - begin < clock.high else None
    title += " (shaded)" * bool(window)
    return time_chart(
        title, clock, curves, band, label=label, levels=levels, window=window, mark=mark
    )


def _tightened(band: Band, plotted: _Quantity) -> Band:
    """The proof halves its boxes further than a tube does, so its margin may be the tighter."""
    requirement, margin = plotted.row.requirement, plotted.row.margin[0]
    if requirement.when != "always" or margin is None or _has_or(requirement.condition):
        return band
    begin, end = map(approximate, requirement.during)
    inside, ends = (begin <= band.across[:, 0]) & (band.across[:, 1] <= end), band.up.copy()
    for limit in plotted.limits or ():
        if limit.relation in "<≤":
            ends[inside, 1] = np.minimum(ends[inside, 1], limit.value - margin)
        else:
            ends[inside, 0] = np.maximum(ends[inside, 0], limit.value + margin)
    return Band(band.across, ends)


def _has_or(condition: Junction | Node) -> bool:
    if isinstance(condition, Node):
        return False
    return condition.op == "or" or any(map(_has_or, condition.parts))


def _plane(problem: Problem) -> tuple[str, ...]:
    first = tuple(problem.initial)[:2] if len(problem.initial) > 1 else ()
    return next((pair for pair in _PLANES if problem.initial.keys() >= set(pair)), first)


def _time(problem: Problem, time: float) -> str:
    return quantity(near(time, 4), problem.units.get(TIME, ""))
