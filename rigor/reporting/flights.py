"""The simulated runs that a report draws. They illustrate, and prove nothing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from rigor.model import kinds
from rigor.model.graph import Node
from rigor.model.problem import TIME, Problem, Requirement, Signal
from rigor.proof.cover import unit_box
from rigor.proof.records import Counterexample
from rigor.proof.slabs import Floats
from rigor.reporting.influences import SIMULATION_SECONDS
from rigor.reporting.margins import RequirementRow
from rigor.runtime.allowance import allowance
from rigor.simulation.floats import FloatEvaluator
from rigor.simulation.signals import RandomSignals, schedule_of
from rigor.simulation.simulate import domain_box, simulate
from rigor.simulation.system import system_of
from rigor.simulation.watch import counter_name, excess_node

# Finer than a chart can show, at under half the cost of the default.
_TOLERANCE = 1e-8
# So many runs are drawn over time, and so many make a footprint. Each kind may take so long.
DRAWN_RUNS, _FOOTPRINT_RUNS, _RUNS_SECONDS = 24, 200, 0.4


class SimulatedRun(NamedTuple):
    """One trajectory, with a row for each of its variables."""

    variables: Sequence[str]
    rows: Floats
    # By requirement, as `Simulated` has them.
    values: Floats
    excesses: Floats
    event_times: Floats

    @property
    def times(self) -> Floats:
        return np.asarray(self.rows[self.variables.index(TIME)])

    def end_of(self, problem: Problem, requirement: Requirement) -> int | None:
        """How many of its points come before the requirement's `until` has fallen, if it does."""
        if (closer := problem.closer_of(requirement)) is None:
            return None
        fallen = np.flatnonzero(self.rows[self.variables.index(counter_name(closer))])
        return int(fallen[0]) if len(fallen) else None

    def at(self, name: str, time: float) -> float:
        return float(np.interp(time, self.times, self.rows[self.variables.index(name)]))


class Flights(NamedTuple):
    """Any may be missing, if there was no time for it."""

    centre: SimulatedRun | None
    counterexample: SimulatedRun | None
    # From all over the domain: the worst starts that were found, and then random ones.
    dispersed: list[SimulatedRun]


def flights_of(
    problem: Problem, example: Counterexample | None, rows: Sequence[RequirementRow]
) -> Flights:
    centre = counterexample = None
    with suppress(TimeoutError), allowance(SIMULATION_SECONDS):
        centre = _flight(problem, (domain_box(problem) / 2).sum(axis=1), {})
        if example:
            start = np.array([float(example.start[axis.name]) for axis in problem.domain])
            counterexample = _flight(problem, start, example.signals)
    worst = (row.influence.worst for row in rows if problem.domain or problem.disturbances)
    known = (_flight(problem, np.array([*w.start.values()]), w.signals) for w in worst if w)
    has_footprint = any(footprint_plane(problem, each) for each in problem.requirements)
    count = _FOOTPRINT_RUNS if has_footprint else DRAWN_RUNS
    return Flights(centre, counterexample, _in_time(chain(known, _random(problem, "")), count))


def footprint_plane(problem: Problem, requirement: Requirement) -> list[str]:
    """The two states that a crossing or an end limits. Empty if it reads anything else."""
    read = excess_node(requirement.condition).variables
    names = [name for name in problem.initial if name in read]
    is_instant = requirement.when in ("crossing", "end")
    return names if is_instant and len(names) == len(read) == 2 else []


def flights_in(problem: Problem, path: str) -> list[SimulatedRun]:
    """From random starts in one box of the domain."""
    return _in_time(_random(problem, path), DRAWN_RUNS)


def histories(node: Node, flights: Sequence[SimulatedRun]) -> list[Floats]:
    """An expression's values along each run."""
    if not flights:
        return []
    variables = flights[0].variables
    if node.kind is kinds.VARIABLE:
        return [flight.rows[variables.index(node.name)] for flight in flights]
    evaluator = FloatEvaluator([node], variables)
    return [evaluator(flight.rows)[0] for flight in flights]


def _in_time(flights: Iterator[SimulatedRun], count: int) -> list[SimulatedRun]:
    found: list[SimulatedRun] = []
    with suppress(TimeoutError), allowance(_RUNS_SECONDS):
        found.extend(islice(flights, count))
    return found


def _random(problem: Problem, path: str) -> Iterator[SimulatedRun]:
    """Some of the first start at corners, where the extremes often lie."""
    (low, high), axes = domain_box(problem).T, len(problem.domain)
    first, last = np.array(unit_box(path, axes), dtype=float).reshape(axes, 2).T
    generator, corners = np.random.default_rng(0), min(2**axes, DRAWN_RUNS // 3)
    is_random = bool(problem.disturbances or problem.noise)
    for number in range(_FOOTPRINT_RUNS if axes or is_random else 0):
        unit: Floats = generator.random(axes)
        if number < corners:
            unit[:] = unit.round() if corners < 2**axes else (number >> np.arange(axes)) % 2
        unit = first + (last - first) * unit
        signals = RandomSignals().signals(problem, number) if is_random else {}
        yield _flight(problem, np.clip(low * (1 - unit) + high * unit, low, high), signals)


def _flight(problem: Problem, start: Floats, signals: Mapping[str, Signal]) -> SimulatedRun:
    system, found = system_of(problem), simulate(problem, [start], _TOLERANCE, signals)
    points, _ = system.path(start, schedule_of(problem, signals), _TOLERANCE)
    outcome = found.values[0], found.excesses[0], found.event_times[0]
    return SimulatedRun(system.variables, np.ascontiguousarray(points.T), *outcome)
