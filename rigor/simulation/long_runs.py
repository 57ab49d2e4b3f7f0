"""Follows runs that have no horizon, for twice as long each time, to see what becomes of them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil, floor, inf, log2
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.simulator.float_stepper import Ending
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.model.expression import atoms
from rigor.model.forever.lasting import LastingLoop, ReadsTimeError
from rigor.model.forever.records import ApproachPart
from rigor.model.forever.unrolling import least_span, time_of
from rigor.model.limits import MAX_PERIODS
from rigor.model.problem import TIME, Problem
from rigor.model.reader import read_problem
from rigor.simulation.floats import FloatEvaluator, Floats
from rigor.simulation.signals import SignalTable, schedule_of
from rigor.simulation.system import FloatSystem

Mask = NDArray[np.bool_]

# In units of time: the first stretch, the last, and what is shown of runs that never settle.
FIRST, LAST, MODEST = 16, 1 << 15, 256
# Runs are looked at this often in each stretch.
LOOKS = 16
# Runs times units in one stretch. Past that only the first runs go on, but at least so many.
WORK, FEWEST_RUNS = 1 << 16, 4
TOLERANCE = 1e-8
# The longest cycle of a counter that is looked for, in periods.
LONGEST_CYCLE = 64
# A run has come to rest once each state moves by less than this share of its whole range.
REST = 1e-4
# A state keeps to one range if the ends of that move by less than this share of it.
RECURRENCE = 0.25


class Looks(NamedTuple):
    """As [look][run][variable] and [look][run][requirement]. An excess is that since the look
    before, and NaN if there is none. A run that has broken down has NaN for its points."""

    points: Floats
    excesses: Floats


class LongRuns:
    """Times are spans: counts of periods, if there is a period. Without `signals`, disturbances
    stay at their middles."""

    def __init__(
        self, problem: Problem, starts: Floats, signals: SignalTable | None = None
    ) -> None:
        self.problem, self.least = problem, least_span(problem)
        self._signals = signals or schedule_of(problem)
        self._reach, self._system = 0.0, self._built(self.least or 1.0)
        self.variables, first = self._system.variables, self._system.points(starts)
        self.states = self._system.states
        # A period, a counter's cycle, or the fastest time scale.
        self.unit = self._cycle(first[:1]) if problem.period else self._time_scale(first[:FIRST])
        self.longest = max(LAST * self.unit, 2 * self.least)
        if problem.period:
            self.longest = max(min(self.longest, MAX_PERIODS // 2), self.least)
        # The loop is None if it reads the time without end. Else it stops by the span `switched`.
        self.loop, self.switched = self._lasting_loop()
        self.least = max(self.least, self.switched)
        self.spans, self.points = np.zeros(1), first[None]
        # By run: whether it goes on, whether it has failed, and the span by which it did so or
        # met the last of the requirements that it need meet only once.
        self.going, self.failed = np.ones(len(starts), bool), np.zeros(len(starts), bool)
        self.judged = np.zeros(len(starts))
        awaited = [each.endless and each.when != "always" for each in problem.requirements]
        self.awaited = np.tile(awaited, (len(starts), 1))

    @property
    def span(self) -> float:
        return float(self.spans[-1])

    @property
    def is_over(self) -> bool:
        return 2 * self.span > self.longest or not self.going.any()

    def rounded(self, span: float) -> float:
        """The next span after which a proof may end."""
        span = max(span, self.least, self.unit)
        if self.problem.period:
            return float(min(ceil(span / self.unit), MAX_PERIODS // self.unit) * self.unit)
        grain = 2.0 ** (floor(log2(span)) - 5)
        return float(ceil(span / grain) * grain)

    def extend(self) -> None:
        """Follow the runs that go on for as long again."""
        length = self.span or FIRST * self.unit
        most = max(FEWEST_RUNS, int(WORK * self.unit / length))
        self.going &= np.cumsum(self.going) <= most
        spans, runs = self.span + self.grid(length), np.flatnonzero(self.going)
        found = self.follow(self.points[-1, runs], spans)
        points = np.full((len(spans), *self.points.shape[1:]), np.nan)
        points[:, runs] = found.points
        kinds = np.array([each.when for each in self.problem.requirements])
        for span, reached, excesses in zip(spans, *found, strict=True):
            awaited, is_new = self.awaited[runs], ~self.failed[runs]
            met = awaited & ((excesses <= 0) | ((kinds == "crossing") & np.isfinite(excesses)))
            fails = ((excesses > 0) & (met | (kinds == "always"))).any(axis=1)
            fails |= np.isnan(reached).any(axis=1)
            self.judged[runs[is_new & (fails | met.any(axis=1))]] = span
            self.failed[runs] |= fails
            self.awaited[runs] &= ~met
        self.going &= ~self.failed
        self.spans, self.points = np.append(self.spans, spans), np.vstack([self.points, points])

    def grid(self, length: float, looks: int = LOOKS) -> Floats:
        """Evenly spread, up to that length."""
        spans: Floats = np.arange(1.0, looks + 1) * (length / looks)
        return np.unique(np.ceil(spans / self.unit)) * self.unit if self.problem.period else spans

    def at_rest(self, share: float = REST) -> Mask:
        """Those that go on, and in which no state that matters has moved of late."""
        return self._steady(share, 0.0)

    def have_settled(self) -> bool:
        return bool((self.going == self.at_rest() & ~self.awaited.any(axis=1)).all())

    def recurring(self, share: float) -> Mask:
        """The same, but a state may also keep to one range, as it does on a limit cycle."""
        return self._steady(share, RECURRENCE)

    def _steady(self, share: float, drift: float) -> Mask:
        names = self.loop.states if self.loop else self.variables[: self.states]
        paths = self.points[:, :, self.columns(names)]
        late, early = paths[-LOOKS:], paths[-3 * LOOKS : -LOOKS]
        rests = np.ptp(late[-LOOKS // 4 - 1 :], axis=0) <= share * np.ptp(paths, axis=0)
        if drift and len(early):
            shifts = (abs(end(late, axis=0) - end(early, axis=0)) for end in (np.min, np.max))
            rests |= np.maximum(*shifts) <= drift * np.ptp(late, axis=0)
        found: Mask = self.going & rests.all(axis=1) & (self.span >= 2 * self.switched)
        return found

    def columns(self, names: Sequence[str]) -> list[int]:
        return [self.variables.index(name) for name in names]

    def counters(self, points: Floats) -> list[str]:
        """The states that only updates change, and that are whole numbers in all these points."""
        problem, rows = self.problem, points.reshape(-1, len(self.variables))
        names = [name for name in problem.updates if graph.rational(problem.dynamics[name]) == 0]
        values = np.nan_to_num(rows[:, self.columns(names)])
        return [name for name, x in zip(names, values.T, strict=True) if (x == x.round()).all()]

    def follow(self, points: Floats, spans: Floats, signals: SignalTable | None = None) -> Looks:
        """From the points' own time to each of the spans in turn."""
        if spans[-1] > self._reach:
            most = MAX_PERIODS if self.problem.period else inf
            self._reach = max(min(2 * float(spans[-1]), most), self.least)
            self._system = self._built(self._reach)
        system, looks, excesses = self._system, [], []
        signals = signals or self._signals
        for span in spans.tolist():
            run = system.follow(points, signals, system.watches, TOLERANCE, self.time(span))
            points = np.where((run.endings == Ending.FINE)[:, None], run.points, np.nan)
            scores = np.where(np.isfinite(run.least), run.least, np.nan).T
            pairs = zip(system.watches, scores, strict=True)
            excesses.append(np.column_stack([w.excesses(w.direction * x) for w, x in pairs]))
            looks.append(points)
        return Looks(np.array(looks), np.array(excesses))

    def time(self, span: float) -> float:
        return approximate(time_of(self.problem, span)) if span else 0.0

    def _built(self, span: float) -> FloatSystem:
        return FloatSystem(
            read_problem(replace(self.problem.source, followed=span, part=ApproachPart()))
        )

    def _cycle(self, point: Floats) -> float:
        if not self.counters(point):
            return 1.0
        path = self.follow(point, np.arange(1.0, 4 * LONGEST_CYCLE)).points[-2 * LONGEST_CYCLE :]
        values, cycles = path[:, 0, self.columns(self.counters(path))].T, [1]
        for x in values:
            repeats = (k for k in range(1, LONGEST_CYCLE + 1) if (x[k:] == x[:-k]).all())
            cycles.append(next(repeats, 1))
        return float(min(np.lcm.reduce(cycles), LONGEST_CYCLE))

    def _time_scale(self, points: Floats) -> float:
        """A power of 2, from the Jacobians at some starts."""
        field = FloatEvaluator(list(self.problem.dynamics.values()), self.variables)
        steps = 1e-6 * np.nan_to_num(abs(points[:, : self.states])).max(axis=0) + 1e-12
        moves, speeds = np.eye(len(self.variables), self.states) * steps, [0.0]
        for point in points[:, :, None]:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                jacobian = (field(point + moves) - field(point - moves)) / (2 * steps)
                speeds.append(float(abs(np.linalg.eigvals(jacobian)).max()))
        return float(2.0 ** -round(log2(max(speeds)))) if 1e-100 < max(speeds) < 1e100 else 1.0

    def _lasting_loop(self) -> tuple[LastingLoop | None, float]:
        span = first = self.rounded(0)
        while span <= max(self.longest / 2, first):
            with suppress(ReadsTimeError):
                loop = LastingLoop(followed(self.problem, span))
                return loop, span if TIME in self._variables_read() else 0.0
            span *= 2
        return None, 0.0

    def _variables_read(self) -> frozenset[str]:
        problem = self.problem
        formulas = [*problem.dynamics.values(), *problem.updates.values(), *problem.inputs]
        formulas += [atom for each in problem.requirements for atom in atoms(each.condition)]
        return frozenset[str]().union(*(node.variables for node in formulas))


def followed(problem: Problem, span: float) -> Problem:
    return read_problem(replace(problem.source, followed=float(span)))


def followed_until_settled(
    problem: Problem, starts: Floats, signals: SignalTable | None = None
) -> Problem:
    """With a horizon by which each of the runs has failed or come to rest. If some never do, it is
    past the last failure."""
    runs = LongRuns(problem, starts, signals)
    switch = signals.times[-1] / runs.time(1) if signals else 0.0
    runs.extend()
    while not runs.is_over and (runs.span < 2 * switch or not runs.have_settled()):
        runs.extend()
    span = runs.span if runs.have_settled() else MODEST * runs.unit
    return followed(problem, runs.rounded(max(span, 1.25 * runs.judged.max(), 1.25 * switch)))
