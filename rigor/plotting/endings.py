"""When the windows that run `until` a surface end, by simulated runs. It proves nothing."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, isfinite

from rigor.model.constants import approximate
from rigor.model.problem import Problem, Requirement
from rigor.proof.records import Counterexample
from rigor.reporting.flights import SimulatedRun, flights_in, flights_of


class Endings:
    """For the runs from some boxes of the domain, and for a counterexample."""

    def __init__(
        self, problem: Problem, paths: Sequence[str], example: Counterexample | None
    ) -> None:
        self._problem = problem
        self.by_path: dict[str, list[SimulatedRun]] = {path: [] for path in paths}
        self.example: list[SimulatedRun] = []
        if any(requirement.until for requirement in problem.requirements):
            centre, violation, _ = flights_of(problem, example, [])
            lone = [centre] if centre and not problem.domain else []
            self.by_path = {path: flights_in(problem, path) + lone for path in paths}
            self.example = [violation] if violation else []
        self.every = [run for runs in (*self.by_path.values(), self.example) for run in runs]

    def time(self, runs: Sequence[SimulatedRun], requirements: Sequence[Requirement]) -> float:
        """By when those requirements are over on all the runs. Infinite if none has `until`."""
        ends = (self._end(run, each) for run in runs for each in requirements)
        has_until = any(each.until for each in requirements)
        return max(ends, default=inf) if has_until else inf

    def _end(self, run: SimulatedRun, requirement: Requirement) -> float:
        end = approximate(requirement.during[1])
        if count := run.end_of(self._problem, requirement):
            return min(end, float(run.times[count - 1]))
        crossing = float(run.event_times[self._problem.requirements.index(requirement)])
        return crossing if requirement.surface and isfinite(crossing) else end
