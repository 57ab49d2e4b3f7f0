"""The report's charts over time: certified bands, and simulated runs that only illustrate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from math import inf

import numpy as np

from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Problem, Signal
from rigor.proof.records import Certificate
from rigor.proof.slabs import Floats
from rigor.reporting.cells import CellTable
from rigor.reporting.charts import Band, Curve, Level, plane_chart, time_chart
from rigor.reporting.claim import when_text
from rigor.reporting.colours import CENTRE, COUNTEREXAMPLE, RUNS
from rigor.reporting.dispersions import margin_text
from rigor.reporting.drawing import Drawing
from rigor.reporting.flights import DRAWN_RUNS, Flights, SimulatedRun, flights_in, histories
from rigor.reporting.frames import Scale
from rigor.reporting.limits import unit_of
from rigor.reporting.margins import RequirementRow
from rigor.reporting.quantities import Quantity, quantities_of, tightened, zoom_of
from rigor.reporting.text import counted, labelled, near, quantity
from rigor.reporting.tube_choice import chosen_tube
from rigor.reporting.tubes import ROWS, Tube
from rigor.runtime.allowance import allowance

_MOST_QUANTITIES, _MOST_STATES = 16, 24
_TOO_LONG = "Simulations take too long for every run to be drawn."
# States with these names are taken for a position; otherwise the first two are drawn.
_PLANES = (("x", "y"), ("x", "z"), ("px", "py"), ("rx", "ry"), ("x", "h"))
# A band has burst where it is this many times as wide as the runs' spread, with this share of
# their whole range added.
_BURST, _LEAST_SPREAD = 1.6, 0.04


@dataclass(frozen=True)
class Histories:
    # Sentences on what is not drawn.
    left_out: list[str]
    # The starts that the bands cover; empty if there are no bands.
    coverage: str = ""
    # How many runs from those starts are drawn.
    runs: int = 0
    # The requirements that the counterexample violates, and its signals.
    violated: list[Drawing] = field(default_factory=list)
    signals: list[Drawing] = field(default_factory=list)
    # For each requirement: its name, and the counterexample's simulated value, time and margin.
    outcomes: list[tuple[str, str, str, str]] = field(default_factory=list)
    requirements: list[Drawing] = field(default_factory=list)
    path: list[Drawing] = field(default_factory=list)
    states: list[Drawing] = field(default_factory=list)


def histories_of(
    certificate: Certificate,
    table: CellTable,
    rows: Sequence[RequirementRow],
    flights: Flights,
    violated: Sequence[str],
    tube_seconds: float,
) -> Histories:
    problem, example = table.problem, certificate.counterexample
    quantities = sorted(
        quantities_of(problem, rows),
        key=lambda each: (each.row.requirement.name not in violated, each.row.status == "proved"),
    )
    drawn = quantities[:_MOST_QUANTITIES]
    expressions = {f"#{number}": plotted.expression for number, plotted in enumerate(drawn)}
    with allowance(inf):  # It sets its own limits, unless there is a hurry.
        tube, coverage = chosen_tube(certificate, table, expressions, tube_seconds)
    left_out = [] if tube else [f"No certified bands are drawn: {coverage}"]
    if not (flights.centre or tube):
        return Histories([*left_out, _TOO_LONG])
    charts = _Charts(problem, tube, flights)
    failing, others = list[Drawing](), list[Drawing]()
    for key, plotted in zip(expressions, drawn, strict=True):
        is_violated = plotted.row.requirement.name in violated
        (failing if is_violated else others).append(charts.of_quantity(key, plotted, is_violated))
    names = [name for name in problem.initial if name not in charts.states_shown]
    left_out += charts.remarks(has_example=example is not None)
    if extra := len(quantities) - len(drawn):
        left_out.append(f"{counted(extra, 'more chart')} of requirements would not fit.")
    if extra := len(names[_MOST_STATES:]):
        left_out.append(f"{counted(extra, 'more state')} would not fit.")
    signals = [
        charts.of_signal(each.name, example.signals.get(each.name), flights.counterexample)
        for each in islice(problem.disturbances, _MOST_STATES)
        if example and flights.counterexample
    ]
    return Histories(
        left_out,
        coverage if tube else "",
        len(charts.dispersed),
        failing,
        signals,
        _outcomes(problem, rows, flights.counterexample) if flights.counterexample else [],
        others,
        [charts.of_plane(*plane)] if (plane := _plane(problem)) else [],
        [charts.of_state(name) for name in names[:_MOST_STATES]],
    )


class _Charts:
    """Draws the same runs and the same tube in each chart."""

    def __init__(self, problem: Problem, tube: Tube | None, flights: Flights) -> None:
        self._problem, self._tube, self._flights = problem, tube, flights
        self._horizon = approximate(problem.horizon)
        self._clock = Scale(labelled(TIME, problem.units), 0, self._horizon)
        # Runs from elsewhere would leave the band, and so seem to contradict it.
        is_part = tube is not None and tube.path
        dispersed = flights_in(problem, tube.path) if tube and is_part else flights.dispersed
        self.dispersed = dispersed[:DRAWN_RUNS]
        coloured = [(run, RUNS) for run in self.dispersed]
        coloured += [(flights.centre, CENTRE)] if flights.centre else []
        coloured += [(flights.counterexample, COUNTEREXAMPLE)] if flights.counterexample else []
        self._runs, self._colours = [run for run, _ in coloured], [each for _, each in coloured]
        self._rows = self._telling_rows(tube) if tube else 0
        # Those that a requirement's chart shows whole.
        self.states_shown = set[str]()

    def of_quantity(self, key: str, plotted: Quantity, is_violated: bool) -> Drawing:
        problem, requirement, limits = self._problem, plotted.row.requirement, plotted.limits
        title, label, levels = f"The surface {requirement.surface_text}", "", [Level(0, "crossing")]
        if limits:
            when = "at the crossing" if requirement.surface else when_text(problem, requirement)
            title, unit = f"{requirement.name}: {when}", unit_of(problem, requirement, limits)
            label = labelled(limits[0].text, {limits[0].text: unit})
            # A line across the whole chart would suggest that an earlier excess matters.
            first = 0.9 if requirement.when == "end" else 0
            levels = [Level(x.value, f"{x.relation} {near(x.value)}", first) for x in limits]
        begin, end = map(approximate, requirement.during)
        window = (begin, end) if 0 < end - begin < self._horizon else None
        runs = [r._replace(rows=r.rows[:, : r.end_of(problem, requirement)]) for r in self._runs]
        values = histories(plotted.expression, runs)
        zoom = zoom_of(plotted, runs, values, self._horizon)
        if plotted.expression.kind is kinds.VARIABLE and not (zoom or requirement.until):
            self.states_shown.add(plotted.expression.name)
        curves = [
            Curve(run.times, each, colour, run.event_times[plotted.number] if dotted else np.nan)
            for run, each, colour in zip(runs, values, self._colours, strict=True)
            for dotted in [requirement.surface or (is_violated and colour == COUNTEREXAMPLE)]
        ]
        band = self._band(key)
        if band and runs and requirement.until:
            shown = band.across[:, 0] <= max(run.times[-1] for run in runs)
            band = Band(band.across[shown], band.up[shown])
        return time_chart(
            title + " (shaded)" * bool(window),
            self._clock,
            curves,
            band and tightened(band, plotted),
            label=label,
            levels=levels,
            window=window,
            zoom=zoom,
        )

    def of_state(self, name: str) -> Drawing:
        curves = self._curves(graph.variable(TIME), graph.variable(name))
        label = labelled(name, self._problem.units)
        return time_chart(label, self._clock, curves, self._band(name))

    def of_plane(self, x: str, y: str) -> Drawing:
        """Without the tube: it bounds each state alone, so here its boxes would be one block."""
        labels = [labelled(name, self._problem.units) for name in (x, y)]
        return plane_chart(labels, self._curves(graph.variable(x), graph.variable(y)))

    def of_signal(self, name: str, signal: Signal | None, run: SimulatedRun) -> Drawing:
        times, (values,) = run.times, histories(graph.variable(name), [run])
        if signal is not None:
            times = np.minimum(np.repeat([*signal.times, self._horizon], 2)[1:-1], self._horizon)
            values = np.repeat([float(value) for value in signal.values], 2)
        label = labelled(name, self._problem.units)
        return time_chart(label, self._clock, [Curve(times, values, COUNTEREXAMPLE)])

    def remarks(self, has_example: bool) -> list[str]:
        problem, tube, (centre, example, _) = self._problem, self._tube, self._flights
        found = [_TOO_LONG] * (not centre or (has_example and not example))
        if tube and self._rows < ROWS:
            end = _time(problem, float(tube.times[self._rows - 1, 1]))
            why = "as far as the certificate follows them all"
            if self._rows < len(tube.times):
                why = "after which they grow too wide to tell anything"
            found.append(f"The bands end at t ≈ {end}, {why}.")
        for name, run in (("the centre", centre), ("the counterexample", example)):
            if run and (last := float(run.times[-1])) < self._horizon:
                found.append(f"The run from {name} broke down at t ≈ {_time(problem, last)}.")
        return found

    def _curves(self, across: Node, up: Node) -> list[Curve]:
        sides = (histories(node, self._runs) for node in (across, up))
        return [Curve(*each) for each in zip(*sides, self._colours, strict=True)]

    def _band(self, name: str) -> Band | None:
        if (tube := self._tube) is None:
            return None
        column, rows = tube.states.index(name), slice(self._rows)
        return Band(
            tube.times[rows], np.column_stack([tube.low[:, column], tube.high[:, column]])[rows]
        )

    def _telling_rows(self, tube: Tube) -> int:
        """An enclosure bursts just before its flow is lost. That is no motion of the system."""
        if len(tube.times) == ROWS or not self.dispersed:
            return len(tube.times)
        has_burst = np.zeros(len(tube.times), dtype=bool)
        for column, name in enumerate(self._problem.initial):
            values = histories(graph.variable(name), self.dispersed)
            pairs = zip(self.dispersed, values, strict=True)
            seen: Floats = np.hstack([np.interp(tube.times, run.times, x) for run, x in pairs])
            with np.errstate(all="ignore"):
                spread = np.ptp(seen, axis=1) + _LEAST_SPREAD * np.ptp(seen)
                has_burst |= (spread > 0) & ((tube.high - tube.low)[:, column] > _BURST * spread)
        calm = np.flatnonzero(~has_burst)
        return max(int(calm[-1]) + 1 if len(calm) else len(has_burst), len(has_burst) // 4, 1)


def _outcomes(
    problem: Problem, rows: Sequence[RequirementRow], run: SimulatedRun
) -> list[tuple[str, str, str, str]]:
    columns = (each.tolist() for each in (run.values, run.event_times, run.excesses))
    return [
        (
            row.requirement.name,
            quantity(near(value), row.unit) if np.isfinite(value) else "",
            _time(problem, time) if np.isfinite(time) else "",
            margin_text(-excess, row.unit, 4),
        )
        for row, value, time, excess in zip(rows, *columns, strict=True)
    ]


def _plane(problem: Problem) -> tuple[str, ...]:
    first = tuple(problem.initial)[:2] if len(problem.initial) > 1 else ()
    return next((pair for pair in _PLANES if problem.initial.keys() >= set(pair)), first)


def _time(problem: Problem, time: float) -> str:
    return quantity(near(time, 4), problem.units.get(TIME, ""))
