"""Why a simulated start breaks down, and whether a plant is stiff. Neither is a proof."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rigor.errors import Cause, Failure
from rigor.kernels.simulator.float_stepper import Ending
from rigor.model import graph
from rigor.model.graph import Node
from rigor.model.messages import quoted
from rigor.model.problem import Problem, Requirement, Signal
from rigor.simulation import culprits
from rigor.simulation.culprits import Entry
from rigor.simulation.floats import FloatEvaluator, Floats
from rigor.simulation.signals import schedule_of
from rigor.simulation.simulate import as_start
from rigor.simulation.system import system_of
from rigor.simulation.watch import Watch, excess_node

_TOLERANCE = 1e-9
# The end of a trajectory is its last part of this size. An argument is running out of its domain
# if its distance from the edge shrinks by the second factor in that time.
_LAST_MOMENT, _CLOSING = 1e-6, 0.03
# A divisor that changes its sign has passed 0, and not jumped, if it got this small.
_VANISHED = 1e-9
_MOST_DIVISORS = 64
_JACOBIANS = 32
# States' sizes further apart than the first are badly scaled. One smaller than the second, as a
# part of the largest, may be nothing but rounding.
_BADLY_SCALED, _ROUNDING = 1e6, 1e-14


@dataclass(frozen=True)
class Diagnosis:
    # "stall": the steps stay too short, as in a very stiff plant. "surface": it does not rise.
    kind: Literal["undefined", "blow-up", "stall", "surface", "pile-up"]
    time: float
    # A key of `Problem.written` and a name in it; or "require" or "event" and the name of one; or
    # "controller" and "" for the network. A blow-up or a stall names the fastest state's rate.
    section: str
    name: str
    # What is undefined, such as "log", "sqrt", "power" or "division"; else empty.
    function: str
    # All of that, as a clause.
    message: str
    # The expression at fault with its place, if there is one.
    expression: str = ""

    @property
    def failure(self) -> Failure:
        causes = {"surface": Cause.SURFACE_NOT_POSITIVE, "stall": Cause.STEPS_TOO_SMALL}
        causes["pile-up"] = Cause.PILE_UP
        cause = causes.get(self.kind, Cause.BREAKDOWN)
        return Failure(cause, self.message, self.time, self.expression)

    def __str__(self) -> str:
        return self.message


class Stiffness(NamedTuple):
    # The horizon over the shortest time scale of decay; 0 if nothing decays.
    ratio: float
    badly_scaled: bool
    # The states of the largest and the smallest size, and the ratio of those sizes.
    largest: str
    smallest: str
    spread: float


def diagnose(
    problem: Problem, start: ArrayLike, signals: Mapping[str, Signal] | None = None
) -> Diagnosis | None:
    """The earliest trouble on the way to the horizon; None if there is none."""
    with np.errstate(all="ignore"):
        found = list(_Postmortem(problem, as_start(problem, start), signals).findings())
    # A pole also makes the flow stop, at much the same time, but it is the better reason.
    moment = _LAST_MOMENT * system_of(problem).horizon
    return min(found, key=lambda d: d.time - moment * (d.kind == "undefined"), default=None)


def stiffness(problem: Problem, start: ArrayLike) -> Stiffness:
    """From the Jacobian of the rates along the trajectory, with any outputs that are held fixed."""
    system, names = system_of(problem), list(problem.initial)
    path, _ = system.path(as_start(problem, start), schedule_of(problem), _TOLERANCE)
    sizes = np.nan_to_num(np.abs(path[:, : len(names)]), posinf=0).max(axis=0)
    real = sizes > _ROUNDING * sizes.max()
    nudges = 1e-7 * np.where(real, sizes, sizes.max() or 1)
    rates = FloatEvaluator([problem.dynamics[name] for name in names], system.variables)
    fastest = 0.0
    for point in path[np.linspace(0, len(path) - 1, _JACOBIANS).astype(int)]:
        nudged = point[:, None] + np.eye(len(point), len(names) + 1) * np.append(nudges, 0)
        with np.errstate(all="ignore"):
            slopes = rates(nudged)
            jacobian = (slopes[:, :-1] - slopes[:, -1:]) / nudges
        if np.isfinite(jacobian).all():
            fastest = max(fastest, -float(np.linalg.eigvals(jacobian).real.min()))
    largest, smallest = int(sizes.argmax()), int(np.where(real, sizes, np.inf).argmin())
    spread = float(sizes[largest] / sizes[smallest]) if real.any() else 1.0
    ratio = system.horizon * fastest
    return Stiffness(ratio, spread > _BADLY_SCALED, names[largest], names[smallest], spread)


class _Postmortem:
    def __init__(
        self, problem: Problem, start: Floats, signals: Mapping[str, Signal] | None
    ) -> None:
        self._problem, self._start, self._system = problem, start, system_of(problem)
        self._schedule, watches = schedule_of(problem, signals), self._system.watches
        self._path, run = self._system.path(start, self._schedule, _TOLERANCE, watches)
        self._ending, self._last = Ending(run.endings[0]), run.points[0]
        self._reached, self._event_times = self._time(self._last), run.times[0]
        self._last_event = self._system.loop.last_event
        self._lost_rate = self._system.stepper.undefined_at
        self._lost_requirements = [watch.monitor.undefined_at for watch in watches]
        self._rates = self._entries("dynamics", problem.dynamics)

    def findings(self) -> Iterator[Diagnosis]:
        problem = self._problem
        axes = [axis.name for axis in problem.domain]
        yield from self._undefined(self._entries("initial", problem.initial), self._start, axes)
        if self._ending == Ending.UNDEFINED_START:
            return
        if self._ending == Ending.UNDEFINED_CONTROL:
            yield from self._undefined([culprits.network_of(problem)], self._last)
        elif self._ending == Ending.UNDEFINED_UPDATE:
            yield from self._undefined(self._entries("update", problem.updates), self._last)
        elif self._ending == Ending.UNDEFINED_EVENT:
            event = problem.triggers[self._last_event]
            yield from self._undefined(culprits.entries_of_event(event), self._last)
        elif self._ending == Ending.PILED_UP:
            name = problem.triggers[self._last_event].name
            message = (
                f"the events pile up near t = {self._reached:.6g}, where {quoted(name)} fires "
                "without end, so the run has no continuation"
            )
            yield Diagnosis("pile-up", self._reached, "event", name, "", message)
        elif self._ending != Ending.FINE:
            yield self._stoppage()
        for requirement, point in zip(problem.requirements, self._lost_requirements, strict=True):
            if point is not None:
                entries = _entries_of(requirement)
                yield next(self._undefined(entries[::-1], point), None) or _sunk(requirement)
        yield from self._poles()

    def _time(self, point: Floats) -> float:
        return float(point[self._system.states])

    def _entries(self, section: str, nodes: Mapping[str, Node]) -> list[Entry]:
        written = self._problem.written[section]
        return [Entry(section, name, text, nodes[name]) for name, text in written.items()]

    def _values(self, entry: Entry, point: Floats) -> dict[Node, Floats]:
        return culprits.values_at([entry.node], self._system.variables, point)

    def _undefined(
        self, entries: Sequence[Entry], point: Floats, axes: Sequence[str] | None = None
    ) -> Iterator[Diagnosis]:
        """Those that have no value at a point, or at a start if its `axes` are given."""
        variables, time = (self._system.variables, self._time(point)) if axes is None else (axes, 0)
        for entry in entries:
            values = culprits.values_at([entry.node], variables, point)
            if culprit := culprits.first_undefined(values):
                yield self._blame(entry, culprit, time, culprits.room(culprit, values) <= 0)

    def _blame(self, entry: Entry, culprit: Node, time: float, outside: bool = True) -> Diagnosis:
        """A culprit whose argument is not `outside` its domain has overflowed."""
        entry = culprits.author(self._problem, entry, culprit) if outside else entry
        (section, name, text, _), expression = entry, culprits.place_of(entry)
        place = expression + "," * (section in ("inputs", "require", "event"))
        if not outside:
            message = f"{place} overflows at t = {time:.6g}"
            return Diagnosis("blow-up", time, section, name, "", message, expression)
        function, cause = culprits.described(culprit, text)
        message = f"{place} is undefined at t = {time:.6g}: {cause}"
        return Diagnosis("undefined", time, section, name, function, message, expression)

    def _stoppage(self) -> Diagnosis:
        """Why the steps could not go on."""
        moment = _LAST_MOMENT * max(self._reached, 1e-3 * self._system.horizon)
        if abs(self._time(self._lost_rate) - self._reached) <= moment:
            for found in self._undefined(self._rates, self._lost_rate):
                if found.kind == "undefined" or self._ending == Ending.UNDEFINED_RATE:
                    return found
        times = self._path[:, self._system.states]
        earlier = self._path[max(int(np.searchsorted(times, self._reached - moment)) - 1, 0)]
        speeds = {}
        for entry in self._rates:
            before, now = self._values(entry, earlier), self._values(entry, self._last)
            for node in filter(before.__contains__, now):
                if culprits.room(node, now) < _CLOSING * culprits.room(node, before):
                    return self._blame(entry, node, self._reached)
            size = np.abs(self._path[:, self._system.variables.index(entry.name)]).max()
            speeds[entry.name] = np.nan_to_num(abs(now[entry.node][0]) / size)
        name, when = max(speeds, key=speeds.__getitem__, default=""), f"t = {self._reached:.6g}"
        if self._ending == Ending.STALLED or self._reached == 0:
            message = (
                f"the flow stalls near {when}: it is far too fast for its horizon, or chatters"
            )
            return Diagnosis("stall", self._reached, "dynamics", name, "", message)
        message = f"the state {name} blows up near {when}"
        return Diagnosis("blow-up", self._reached, "dynamics", name, "", message)

    def _poles(self) -> Iterator[Diagnosis]:
        """Divisors that pass through 0. A step can get over that, as in sin(x)/x."""
        spans = [(entry, 0.0, math.inf) for entry in self._rates]
        watched = self._problem.requirements, self._system.watches, self._event_times
        for requirement, watch, event in zip(*watched, strict=True):
            end = event if requirement.surface and event >= 0 else watch.end
            spans.append((_entries_of(requirement)[-1], watch.begin, end))
        suspects = [
            (entry, begin, end, node, divisor)
            for entry, begin, end in spans
            for node in culprits.unavoidable(entry.node)
            for divisor in culprits.divisors(node)
        ]
        zeros = self._zeros(list(dict.fromkeys(s[-1] for s in suspects))[:_MOST_DIVISORS])
        for entry, begin, end, node, divisor in suspects:
            if divisor in zeros and begin <= zeros[divisor] <= end:
                yield self._blame(entry, node, zeros[divisor])

    def _zeros(self, divisors: list[Node]) -> dict[Node, float]:
        """The first time at which each is 0, for those that have one."""
        if not divisors:
            return {}
        system, watches, during = self._system, [], (graph.number(0), self._problem.horizon)
        heights = FloatEvaluator(divisors, system.variables)(self._path[:1].T)[:, 0]
        for divisor, height in zip(divisors, heights, strict=True):
            surface = -divisor if height < 0 else divisor
            passing = Requirement("", "crossing", surface, None, during, surface, "", "")
            watches.append(Watch(self._problem, passing, system.variables))
        run = system.follow(system.points(self._start[None]), self._schedule, watches, _TOLERANCE)
        return {
            divisor: float(time) if height else 0.0
            for divisor, height, least, time in zip(
                divisors, heights, run.least[0], run.times[0], strict=True
            )
            if height == 0 or abs(least) <= _VANISHED * abs(height)
        }


def _entries_of(requirement: Requirement) -> list[Entry]:
    """Its condition, and then its surface if it has one."""
    name, surface = requirement.name, requirement.surface
    entries = [
        Entry("require", name, requirement.condition_text, excess_node(requirement.condition))
    ]
    if surface:
        entries.append(Entry("require", name, requirement.surface_text or "", surface))
    return entries


def _sunk(requirement: Requirement) -> Diagnosis:
    name = requirement.name
    message = f"the surface of the requirement {quoted(name)} is not positive just after t = 0"
    return Diagnosis("surface", 0.0, "require", name, "", message)
