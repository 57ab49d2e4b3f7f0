"""A simulated trajectory, as charts. It illustrates a counterexample, and proves nothing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Problem, Requirement
from rigor.reporting.charts import curve_chart
from rigor.reporting.drawing import Drawing
from rigor.reporting.text import near
from rigor.simulation.floats import Evaluator, Floats
from rigor.simulation.simulate import trajectory

# Finer than a chart can show, at under half the cost of the default.
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Simulation:
    # A sentence if the simulation ended before the horizon.
    breakdown: str
    requirements: list[Drawing]
    states: list[Drawing]


def simulation_of(problem: Problem, start: Mapping[str, float]) -> Simulation:
    horizon = approximate(problem.horizon)
    times, states = trajectory(problem, [start[axis.name] for axis in problem.domain], _TOLERANCE)
    history = {
        TIME: times,
        **dict(zip(problem.initial, states.T, strict=True)),
        **{name: np.full(len(times), start[name]) for name in problem.parameters},
    }
    return Simulation(
        f"It broke down at t ≈ {near(float(times[-1]), 4)}." if times[-1] < horizon else "",
        [chart for r in problem.requirements for chart in _charts(r, history, horizon)],
        [curve_chart(name, times, history[name], horizon) for name in problem.initial],
    )


def _charts(
    requirement: Requirement, history: Mapping[str, Floats], horizon: float
) -> list[Drawing]:
    """The compared expression and the surface, where the requirement has them."""
    comparison, times = requirement.comparison, history[TIME]
    values = _along(comparison.expression if comparison else None, history)
    surface = _along(requirement.surface, history)
    begin, end = map(approximate, requirement.during)
    # The instant that decides the requirement.
    mark = horizon if requirement.when == "end" else None
    if surface is not None and (reached := np.flatnonzero(surface <= 0)).size:
        mark = float(times[reached[0]])
    elif comparison and values is not None and requirement.when in ("sometime", "always"):
        sign = comparison.sign if requirement.when == "sometime" else -comparison.sign
        watched = (begin <= times) & (times <= end) & np.isfinite(values)
        mark = float(times[watched][np.argmin(sign * values[watched])]) if watched.any() else None
    limit = approximate(comparison.threshold) if comparison else math.nan
    curves = (requirement.condition_text, values, limit), ("the surface", surface, 0.0)
    window = (begin, end) if 0 < end - begin < horizon else None
    return [
        curve_chart(
            f"{requirement.name}: {title}",
            times,
            curve,
            horizon,
            limit=at,
            window=window,
            mark=mark,
        )
        for title, curve, at in curves
        if curve is not None and math.isfinite(at)
    ]


def _along(node: Node | None, history: Mapping[str, Floats]) -> Floats | None:
    # A trajectory does not record a sampled controller's held outputs.
    if node is None or not node.variables <= history.keys():
        return None
    with np.errstate(all="ignore"):
        values: Floats = Evaluator([node], list(history))(np.array(list(history.values())))[0]
    return values
