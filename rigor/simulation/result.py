"""What `rigor.simulate` returns. None of it is a bound."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigor.model.messages import quoted
from rigor.model.problem import TIME, Problem, Signal
from rigor.simulation.floats import FloatEvaluator, Floats
from rigor.simulation.signals import RandomSignals, schedule_of
from rigor.simulation.simulate import TOLERANCE, as_start
from rigor.simulation.system import system_of
from rigor.simulation.tables import html_table, strict_json


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """Arrays by name, with one entry for each time. A jump has two: before it, then after it."""

    times: Floats
    states: Mapping[str, Floats]
    outputs: Mapping[str, Floats]
    disturbances: Mapping[str, Floats]

    def table(self) -> dict[str, Floats]:
        return {TIME: self.times, **self.states, **self.outputs, **self.disturbances}

    def to_json(self) -> str:
        return strict_json({name: column.tolist() for name, column in self.table().items()})

    def __repr__(self) -> str:
        return f"<Trajectory: {self._extent()}>"

    def _repr_html_(self) -> str:
        rows = [
            (name, *map(float, (x[0], x[-1], np.fmin.reduce(x), np.fmax.reduce(x))))
            for name, x in self.table().items()
        ]
        headings = ("name", "first", "last", "least", "greatest")
        return html_table(f"{self._extent()}. A simulation proves nothing.", headings, rows)

    def _extent(self) -> str:
        return f"{len(self.times):,} points, to t = {self.times[-1]:.6g}"


def trajectory_of(
    problem: Problem,
    start: ArrayLike,
    tolerance: float = TOLERANCE,
    signals: Mapping[str, Signal] | None = None,
) -> Trajectory:
    """It ends at the horizon, or where the flow fails."""
    system = system_of(problem)
    points, _ = system.path(as_start(problem, start), schedule_of(problem, signals), tolerance)
    rows = np.ascontiguousarray(points.T)
    columns = dict(zip(system.variables, rows, strict=True))
    if problem.control and not problem.period:
        outputs = FloatEvaluator([problem.control], system.variables)(rows)
        columns.update(zip(problem.outputs, outputs, strict=True))
    inputs = [*(disturbance.name for disturbance in problem.disturbances), *problem.noise]
    groups = problem.initial, problem.outputs, inputs
    return Trajectory(columns[TIME], *({name: columns[name] for name in g} for g in groups))


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What `simulate` returns. Each array has one entry for each start.

    Attributes:
        starts: By axis.
        values: By requirement, its bounded value, or NaN where there is none.
        event_times: By requirement, the time of its event, or NaN where there is none.
        holds: Whether every requirement was met.
        violated: Whether some one was violated. A start whose flow broke down may be neither.
        margins: By requirement, positive if it holds, negative if it is violated, and 0 at a tie.
            Minus infinity for a missed crossing, and NaN if the flow broke down first.
    """

    starts: Mapping[str, Floats]
    values: Mapping[str, Floats]
    event_times: Mapping[str, Floats]
    holds: NDArray[np.bool_]
    violated: NDArray[np.bool_]
    margins: Mapping[str, Floats]
    problem: Problem
    _signals: Mapping[str, Signal] | RandomSignals

    def signals(self, index: int = 0) -> dict[str, Signal]:
        """The signals and the noise that one start met. Any other stayed at its middle."""
        number = range(len(self.holds))[index]
        if isinstance(self._signals, RandomSignals):
            return self._signals.signals(self.problem, number)
        return dict(self._signals)

    def trajectory(self, index: int = 0) -> Trajectory:
        """One start's path, which is simulated again."""
        start = [column[index] for column in self.starts.values()]
        return trajectory_of(self.problem, start, signals=self.signals(index))

    def table(self) -> dict[str, NDArray[Any]]:
        """Columns with one row for each start, as `pandas.DataFrame` takes them."""
        verdicts = {"holds": self.holds, "violated": self.violated}
        groups = {"value": self.values, "margin": self.margins, "event_time": self.event_times}
        return {
            **{f"start.{n}" if n in verdicts else n: column for n, column in self.starts.items()},
            **{f"{kind}.{n}": group[n] for kind, group in groups.items() for n in group},
            **verdicts,
        }

    def to_json(self) -> str:
        groups = {
            "starts": self.starts,
            "values": self.values,
            "margins": self.margins,
            "event_times": self.event_times,
        }
        return strict_json(
            {
                "name": self.problem.name,
                "rigorous": False,
                **{key: {n: group[n].tolist() for n in group} for key, group in groups.items()},
                "holds": self.holds.tolist(),
                "violated": self.violated.tolist(),
            }
        )

    def __repr__(self) -> str:
        return f"<Simulation of {quoted(self.problem.name)}: {self._counts()}>"

    def _repr_html_(self) -> str:
        rows = []
        for requirement in self.problem.requirements:
            margins = self.margins[requirement.name]
            least, greatest = float(np.fmin.reduce(margins)), float(np.fmax.reduce(margins))
            condition = f"{requirement.when}: {requirement.condition_text}"
            rows.append((requirement.name, condition, least, greatest))
        caption = f"{self.problem.name}: {self._counts()}. A simulation proves nothing."
        return html_table(caption, ("requirement", "condition", "least margin", "greatest"), rows)

    def _counts(self) -> str:
        count, held, violated = len(self.holds), self.holds.sum(), self.violated.sum()
        unsettled = f", {count - held - violated:,} unsettled" if held + violated < count else ""
        return (
            f"{count:,} start{'s' * (count != 1)}, {held:,} met, {violated:,} violated{unsettled}"
        )
