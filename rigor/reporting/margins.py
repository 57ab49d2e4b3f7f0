"""One row for each requirement: how it stands over the whole domain, and by what margin."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from math import inf, isfinite, nextafter
from typing import Any

import numpy as np

from rigor.model.constants import approximate
from rigor.model.problem import Problem, Requirement, Signal
from rigor.proof.records import Bound, Certificate
from rigor.proof.standings import Standing, standings
from rigor.reporting.cells import CellTable
from rigor.reporting.limits import limits_of, unit_of
from rigor.runtime.allowance import allowance

# Where nothing is certified, this many random starts are simulated, and the counterexample.
SIMULATED_STARTS = 16
# The processor time for those, and again for the runs that a report draws.
SIMULATION_SECONDS = 2.0
_TOLERANCE = 1e-8
_STATUS = {"holds": "proved", "violated": "violated", "undecided": "undecided"}


@dataclass(frozen=True)
class RequirementRow:
    requirement: Requirement
    unit: str
    # "proved", "violated" or "undecided".
    status: str
    # None unless the condition is one comparison with a constant.
    limit: float | None
    # Enclosures of the worst bounded value, and of the least margin, that any start has.
    worst: Bound
    margin: Bound
    # Only where no margin is certified: the least of a few simulations. It proves nothing.
    simulated_margin: float | None = None

    def entry(self) -> dict[str, Any]:
        """As summary.json has it."""
        return {
            "name": self.requirement.name,
            "when": self.requirement.when,
            "condition": self.requirement.condition_text,
            "unit": self.unit or None,
            "status": self.status,
            "limit": self.limit,
            "worst": list(self.worst),
            "margin": list(self.margin),
            "simulated_margin": self.simulated_margin,
        }


def requirement_rows(certificate: Certificate, table: CellTable) -> list[RequirementRow]:
    problem, rows, simulated = table.problem, [], list[float | None]()
    pairs = zip(problem.requirements, standings(problem, certificate), strict=True)
    for index, (requirement, standing) in enumerate(pairs):
        worst, margin = _certified(requirement, standing, table)
        # A margin of "at least 0" only repeats the status.
        vague = not any(margin)
        if vague and not simulated:
            simulated = _simulated_margins(problem, certificate)
        rows.append(
            RequirementRow(
                requirement,
                unit_of(problem, requirement, limits_of(problem, requirement)),
                _STATUS[standing.status],
                approximate(c.threshold) if (c := requirement.comparison) else None,
                worst,
                margin,
                simulated[index] if vague else None,
            )
        )
    return rows


def _certified(
    requirement: Requirement, standing: Standing, table: CellTable
) -> tuple[Bound, Bound]:
    """The worst value and the least margin. A compound condition's value is minus its margin."""
    comparison, name = requirement.comparison, requirement.name
    sign, limit = (comparison.sign, approximate(comparison.threshold)) if comparison else (1, 0.0)
    bounds = table.bounds.get(name) or [cell.bounds.get(name, (None, None)) for cell in table.cells]
    best, worst = (sign * np.array(bounds, dtype=float)).T[::sign]
    # Some start is at least as bad as `reached`, and none is worse than `most`.
    reached = float(np.max(best, initial=-inf, where=~np.isnan(best)))
    above = nextafter(sign * limit, inf)
    safe = np.array([cell.verdict == "safe" for cell in table.cells])
    most = float(np.where(safe, np.fmin(worst, above), worst).max())
    least = nextafter(above - reached, inf)
    if standing.status == "violated":
        least = min(least, 0.0)
        if requirement.when != "crossing":  # That may fail by a miss, whatever its values.
            reached = max(reached, nextafter(sign * limit, -inf))
    low, high = (_finite(sign * reached), _finite(sign * most))[::sign]
    return (low, high) if comparison else (None, None), (_finite(standing.margin), _finite(least))


def _simulated_margins(problem: Problem, certificate: Certificate) -> list[float | None]:
    from rigor.simulation.simulate import sample_starts, simulate  # Few summaries need it.

    count = SIMULATED_STARTS if problem.domain else 1
    runs: list[tuple[list[float], dict[str, Signal]]] = [
        (start.tolist(), {}) for start in sample_starts(problem, count, seed=0)
    ]
    if example := certificate.counterexample:
        start = [float(example.start[axis.name]) for axis in problem.domain]
        runs.insert(0, (start, dict(example.signals)))
    worst = np.full(len(problem.requirements), np.nan)
    with suppress(TimeoutError), allowance(SIMULATION_SECONDS):
        for start, signals in runs:
            worst = np.fmax(worst, simulate(problem, [start], _TOLERANCE, signals).margins[0])
    return [_finite(-x) for x in worst.tolist()]


def _finite(value: float) -> float | None:
    return value + 0.0 if isfinite(value) else None
