"""A problem in floats."""

from __future__ import annotations

import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.simulator.float_event import FloatEvent
from rigor.kernels.simulator.float_loop import Loop
from rigor.kernels.simulator.float_stepper import Stepper
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Problem
from rigor.runtime.allowance import poll
from rigor.simulation.floats import FloatEvaluator, Floats, needed, tape_of
from rigor.simulation.signals import SignalTable, sample_times
from rigor.simulation.tableau import stepper_weights
from rigor.simulation.watch import Watch, counter_name, excess_node


class Trajectories(NamedTuple):
    """One row for each point. The last three have a column for each watch; see `Loop.follow`."""

    points: Floats
    endings: NDArray[np.long]
    least: Floats
    times: Floats
    undefined: NDArray[np.bool_]


class FloatSystem:
    """A point is a row of the `variables`. A system belongs to one thread."""

    def __init__(self, problem: Problem) -> None:
        held = problem.outputs if problem.period else ()
        disturbances = [disturbance.name for disturbance in problem.disturbances]
        counters = [counter_name(index) for index in range(len(problem.triggers))]
        self.variables = [*problem.initial, TIME, *problem.parameters, *counters]
        self.variables += [*held, *problem.noise, *disturbances]
        self._noise = [self.variables.index(name) for name in problem.noise]
        self._means = np.array([approximate(law.mean) for law in problem.noise.values()])
        self.states, self.horizon = len(problem.initial), approximate(problem.horizon)
        self._parameters = len(problem.parameters)
        self._initial = FloatEvaluator(
            list(problem.initial.values()), [a.name for a in problem.domain]
        )
        self.watches = [Watch(problem, each, self.variables) for each in problem.requirements]
        self.samples = set(sample_times(problem).tolist())
        windows = (time for watch in self.watches for time in (watch.begin, watch.end))
        self.landmarks = np.array(sorted({0.0, self.horizon, *self.samples, *windows}))

        rates = [problem.dynamics[state] for state in problem.initial]
        watched = _watched_between_landmarks(problem)
        # With these in the field, a step also ends where a requirement changes its branch.
        choices = [node for node in needed(watched) if node.kind is kinds.CHOICE]
        field = tape_of([*rates, *choices], self.variables)
        self.stepper = Stepper(field, self.states, self.horizon, stepper_weights())
        jumped = _states_after(problem, problem.updates)
        events = tuple(
            FloatEvent(
                tape_of([event.surface], self.variables),
                tape_of(_states_after(problem, dict(event.assignments)), self.variables),
                self.variables.index(counter),
                event.once,
            )
            for event, counter in zip(problem.triggers, counters, strict=True)
        )
        self.loop = Loop(
            self.stepper,
            tape_of([problem.control], self.variables) if problem.control and held else None,
            tape_of(jumped, self.variables) if problem.updates else None,
            len(problem.noise) + len(disturbances),
            self.landmarks,
            np.array([time in self.samples for time in self.landmarks.tolist()], dtype=np.uint8),
            moves=any(graph.rational(rate) != 0 for rate in rates)
            or any(TIME in node.variables for node in watched),
            poll=poll,
            events=events,
            closers=len(events) - len(problem.events),
        )

    def points(self, starts: Floats) -> Floats:
        """The points at time 0, before the controller has run or a disturbance has a value."""
        points = np.zeros((len(starts), len(self.variables)))
        points[:, : self.states] = self._initial(starts.T).T
        points[:, self.states + 1 :][:, : self._parameters] = starts[:, : self._parameters]
        points[:, self._noise] = self._means
        return points

    def follow(
        self,
        points: Floats,
        schedule: SignalTable,
        watches: Sequence[Watch],
        tolerance: float,
        end: float | None = None,
        record: list[bytes] | None = None,
    ) -> Trajectories:
        """Take each point from its own time to `end`, which is the horizon by default."""
        moved, monitors = points.copy(), tuple(watch.monitor for watch in watches)
        end = self.horizon if end is None else end
        times, values, noise = schedule
        if self._noise:
            noise = np.tile(self._means, (len(times), 1)) if noise is None else noise
            values = np.hstack([noise, values])
        with np.errstate(all="ignore"):
            found = self.loop.follow(moved, end, times, values, monitors, tolerance, record)
        return Trajectories(moved, *found)

    def path(
        self, start: Floats, schedule: SignalTable, tolerance: float, watches: Sequence[Watch] = ()
    ) -> tuple[Floats, Trajectories]:
        """The points that one start passes, close enough to plot. A jump gives two at one time."""
        record: list[bytes] = []
        run = self.follow(self.points(start[None]), schedule, watches, tolerance, record=record)
        passed = np.frombuffer(bytearray().join(record)).reshape(-1, len(self.variables))
        return passed if record else run.points, run


def _states_after(problem: Problem, assignments: Mapping[str, Node]) -> list[Node]:
    return [assignments.get(state, graph.variable(state)) for state in problem.initial]


def _watched_between_landmarks(problem: Problem) -> list[Node]:
    lasting = [r for r in problem.requirements if r.when != "end"]
    surfaces = [each.surface for each in problem.triggers]
    return [r.surface or excess_node(r.condition) for r in lasting] + surfaces


class _Systems(threading.local):
    def __init__(self) -> None:
        self.by_problem: WeakKeyDictionary[Problem, FloatSystem] = WeakKeyDictionary()


_systems = _Systems()


def system_of(problem: Problem) -> FloatSystem:
    if problem not in _systems.by_problem:
        _systems.by_problem[problem] = FloatSystem(problem)
    return _systems.by_problem[problem]
