"""Plain binary64 trajectories, many at once. They guide the search and prove nothing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigor.errors import InputError
from rigor.kernels.simulator.float_stepper import Ending
from rigor.model.constants import approximate
from rigor.model.problem import Problem, Signal
from rigor.simulation.floats import Floats
from rigor.simulation.signals import RandomSignals, schedule_of
from rigor.simulation.system import Trajectories, system_of

# The default error of one step, relative to the state. A SIREN loop amplifies it up to 10^6 times.
TOLERANCE = 1e-12


@dataclass(frozen=True)
class Simulated:
    """One row for each start, and in two dimensions one column for each requirement."""

    # The bounded value. NaN if the condition is not one comparison with a constant, for a missed
    # crossing, and wherever the excess is NaN.
    values: Floats
    # At most 0 if the requirement holds, so just above 0 where a strict comparison ties. Infinite
    # for a missed crossing. NaN if the start failed before the requirement was settled.
    excesses: Floats
    # The time of the extremum, the crossing or the end; NaN if there is none.
    event_times: Floats
    # The time that each start reached: the horizon, unless its flow failed.
    reached: Floats
    # The flow blew up or stalled, an expression was undefined, or a surface did not rise above 0.
    failed: NDArray[np.bool_]

    @property
    def holds(self) -> NDArray[np.bool_]:
        return self.excesses <= 0

    @property
    def violated(self) -> NDArray[np.bool_]:
        """Not the opposite of `holds`: an unsettled requirement is neither."""
        return self.excesses > 0


def domain_box(problem: Problem) -> Floats:
    """The nearest floats to each axis's ends, of shape (axes, 2). They may lie just outside it."""
    ends = [(approximate(axis.low), approximate(axis.high)) for axis in problem.domain]
    return np.array(ends, dtype=np.float64).reshape(-1, 2)


def sample_starts(problem: Problem, count: int, seed: int) -> Floats:
    """Independent uniform starts, of shape (count, axes)."""
    low, high = domain_box(problem).T
    share = np.random.default_rng(seed).random((count, len(low)))
    starts: Floats = np.clip(low * (1 - share) + high * share, low, high)
    return starts


def simulate(
    problem: Problem,
    starts: ArrayLike,
    tolerance: float = TOLERANCE,
    signals: Mapping[str, Signal] | RandomSignals | None = None,
) -> Simulated:
    """Judge every requirement from each row of `starts`, of shape (count, axes).

    A disturbance that has no signal stays at the middle of its range, and a noise at its mean.
    """
    system = system_of(problem)
    points, watches = system.points(as_starts(problem, starts)), system.watches
    if not isinstance(signals, RandomSignals):
        run = system.follow(points, schedule_of(problem, signals), watches, tolerance)
    elif (problem.disturbances or problem.noise) and len(points):
        runs = (
            system.follow(point[None], signals.schedule(problem, number), watches, tolerance)
            for number, point in enumerate(points)
        )
        run = Trajectories(*map(np.concatenate, zip(*runs, strict=True)))
    else:
        return simulate(problem, starts, tolerance)
    reached = run.points[:, system.states]
    values, excesses = np.empty_like(run.least), np.empty_like(run.least)
    with np.errstate(all="ignore"):
        for k, watch in enumerate(watches):
            scores = watch.scores(run.least[:, k], run.undefined[:, k], run.points)
            values[:, k] = np.where(np.isfinite(scores), scores * watch.sign, np.nan)
            excesses[:, k] = watch.excesses(scores)
            run.times[~np.isfinite(scores), k] = np.nan
    failed = (run.endings != Ending.FINE) | run.undefined.any(axis=1)
    return Simulated(values, excesses, run.times, reached, failed)


def trajectory(
    problem: Problem,
    start: ArrayLike,
    tolerance: float = TOLERANCE,
    signals: Mapping[str, Signal] | None = None,
) -> tuple[Floats, Floats]:
    """Times, close enough to plot, and the states at them, of shape (times, states).

    A jump has two rows with the same time. It ends at the horizon, or where the flow fails.
    """
    system = system_of(problem)
    points, _ = system.path(as_start(problem, start), schedule_of(problem, signals), tolerance)
    return points[:, system.states], points[:, : system.states]


def as_start(problem: Problem, start: ArrayLike) -> Floats:
    row: Floats = as_starts(problem, np.reshape(start, (1, -1)))[0]
    return row


def as_starts(problem: Problem, starts: ArrayLike) -> Floats:
    rows = np.asarray(starts, dtype=np.float64)
    if rows.ndim != 2 or rows.shape[1] != len(problem.domain):
        names = ", ".join(axis.name for axis in problem.domain)
        raise InputError(f"each start needs one value for each of ({names}); got {rows.shape}")
    return rows
