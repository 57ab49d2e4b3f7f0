"""Plain binary64 trajectories, many at once. They guide the search and prove nothing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigor.errors import InputError
from rigor.model.constants import approximate
from rigor.model.graph import stack
from rigor.model.problem import TIME, Problem
from rigor.simulation.floats import Evaluator, Floats
from rigor.simulation.monitor import Monitor, Watch
from rigor.simulation.runge_kutta import Arcs, Flow

# The default error of one step, relative to the state. A SIREN loop amplifies it up to 10^6 times.
TOLERANCE = 1e-12
# Requirements are sampled per step, so even trivial dynamics take this many steps.
_FEWEST_STEPS = 32
# More starts than this at once only fall out of the cache.
_BATCH = 1024
_SAMPLES_PER_STEP = 8


@dataclass(frozen=True)
class Outcome:
    """One row for each start, and in two dimensions one column for each requirement."""

    # The bounded value. NaN if the condition is not one comparison with a constant, for a missed
    # crossing, and wherever the margin is NaN.
    values: Floats
    # At most 0 if the requirement holds; infinite for a missed crossing. NaN if the start failed
    # before the requirement was settled.
    margins: Floats
    # The time of the extremum, the crossing or the end; NaN if there is none.
    event_times: Floats
    # The time that each start reached: the horizon, unless its flow failed.
    reached: Floats
    # The flow blew up or stalled, an expression was undefined, or a surface did not start positive.
    failed: NDArray[np.bool_]

    @property
    def holds(self) -> NDArray[np.bool_]:
        return self.margins <= 0

    @property
    def violated(self) -> NDArray[np.bool_]:
        """Not the opposite of `holds`: an unsettled requirement is neither."""
        return self.margins > 0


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


def simulate(problem: Problem, starts: ArrayLike, tolerance: float = TOLERANCE) -> Outcome:
    """Judge every requirement from each row of `starts`, of shape (count, axes)."""
    system, rows = _system(problem), _as_starts(problem, starts)
    shape = (len(rows), len(system.watches))
    scores, event_times = np.empty(shape), np.empty(shape)
    reached, failed = np.empty(len(rows)), np.empty(len(rows), dtype=bool)
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), _BATCH):
            batch = slice(first, first + _BATCH)
            flow = system.flow(rows[batch], tolerance)
            monitors = [watch.monitor(len(flow.times)) for watch in system.watches]
            for _ in system.run(flow, monitors):
                pass
            reached[batch] = flow.times
            failed[batch] = np.any([flow.failed, *(m.undefined for m in monitors)], axis=0)
            scores[batch] = np.transpose([monitor.scores(flow.times) for monitor in monitors])
            event_times[batch] = np.transpose([monitor.times for monitor in monitors])
        known = np.isfinite(scores)
        values = np.where(known, scores * [watch.sign for watch in system.watches], np.nan)
        margins = scores - [watch.limit for watch in system.watches]
    return Outcome(values, margins, np.where(known, event_times, np.nan), reached, failed)


def trajectory(
    problem: Problem, start: ArrayLike, tolerance: float = TOLERANCE
) -> tuple[Floats, Floats]:
    """Times, close enough to plot, and the states at them, of shape (times, states).

    It ends at the horizon, or where the flow fails.
    """
    system = _system(problem)
    fractions = np.arange(_SAMPLES_PER_STEP)[:, None] / _SAMPLES_PER_STEP
    with np.errstate(all="ignore"):
        flow = system.flow(_as_starts(problem, np.reshape(start, (1, -1))), tolerance)
        pieces = [arcs.at(fractions)[:, :, 0] for arcs in system.run(flow, [])]
    points = np.hstack([*pieces, flow.points])
    return points[system.states], points[: system.states].T


def _as_starts(problem: Problem, starts: ArrayLike) -> Floats:
    rows = np.asarray(starts, dtype=np.float64)
    if rows.ndim != 2 or rows.shape[1] != len(problem.domain):
        names = ", ".join(axis.name for axis in problem.domain)
        raise InputError(f"each start needs one value for each of ({names}); got {rows.shape}")
    return rows


class _System:
    """A problem in floats. A point's rows are the states, time, parameters and held outputs."""

    def __init__(self, problem: Problem) -> None:
        held = problem.outputs if problem.period else ()
        variables = [*problem.initial, TIME, *problem.parameters, *held]
        axes = [axis.name for axis in problem.domain]
        self.states, self.horizon = len(problem.initial), approximate(problem.horizon)
        self.rows, self.first_held = len(variables), len(variables) - len(held)
        self.initial = Evaluator(list(problem.initial.values()), axes)
        rates = [stack([problem.dynamics[state] for state in problem.initial])]
        self.field = Evaluator(rates, variables)
        self.watches = [Watch(requirement, variables) for requirement in problem.requirements]
        self.control: Evaluator | None = None
        self.updates: set[float] = set()
        if problem.control and problem.period:
            self.control = Evaluator([problem.control], variables)
            # Rounding the exact multiples makes equal times equal floats.
            count = math.ceil(self.horizon / approximate(problem.period)) + 1
            multiples = (approximate(problem.period * k) for k in range(count))
            self.updates = {time for time in multiples if time <= self.horizon}
        windows = (time for watch in self.watches for time in (watch.begin, watch.end))
        self.landmarks = sorted({0.0, self.horizon, *self.updates, *windows})

    def flow(self, starts: Floats, tolerance: float) -> Flow:
        points = np.zeros((self.rows, len(starts)))
        points[: self.states] = self.initial(starts.T)
        parameters = self.first_held - self.states - 1
        points[self.states + 1 : self.first_held] = starts.T[:parameters]
        return Flow(self.field, points, self.states, tolerance, self.horizon / _FEWEST_STEPS)

    def run(self, flow: Flow, monitors: Sequence[Monitor]) -> Iterator[Arcs]:
        """Take the flow to the horizon past the monitors, yielding its steps."""
        for begin, end in zip([0.0, *self.landmarks], self.landmarks, strict=False):
            for arcs in flow.advance(end) if begin < end else ():
                for monitor in monitors:
                    monitor.along(begin, end, arcs)
                yield arcs
            alive = np.flatnonzero(~flow.failed)
            if not alive.size:
                return
            if self.control and end in self.updates:
                flow.points[self.first_held :] = self.control(flow.points)
            for monitor in monitors:
                monitor.at_landmark(end, alive, flow.points[:, alive])


_systems: WeakKeyDictionary[Problem, _System] = WeakKeyDictionary()


def _system(problem: Problem) -> _System:
    if problem not in _systems:
        _systems[problem] = _System(problem)
    return _systems[problem]
