"""One row for each requirement: how it stands over the whole domain, and by what margin."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, isfinite, nextafter
from typing import Any

import numpy as np

from rigor.model.constants import approximate
from rigor.model.problem import Requirement
from rigor.proof.records import Bound, Certificate
from rigor.proof.standings import Standing, standings
from rigor.reporting.cells import CellTable
from rigor.reporting.influences import Influence, influences
from rigor.reporting.limits import limits_of, unit_of

# The worst starts of proved requirements may take this long, or this share of the run's time.
_SPARE_SECONDS, _SPARE_SHARE = 0.05, 0.05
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
    influence: Influence

    @property
    def simulated_margin(self) -> float | None:
        """Only where no margin is certified. One of "at least 0" only repeats the status."""
        low, high = self.margin
        return None if low or (high and self.status != "undecided") else self.influence.margin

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


def requirement_rows(
    certificate: Certificate, table: CellTable, run: Mapping[str, object] | None = None
) -> list[RequirementRow]:
    """`run` has the costs of the run that made the certificate, if they are known."""
    problem, rows = table.problem, []
    pairs = list(zip(problem.requirements, standings(problem, certificate), strict=True))
    certified = [_certified(requirement, standing, table) for requirement, standing in pairs]
    cost = (run or {}).get("cpu_seconds")
    spare = max(_SPARE_SECONDS, _SPARE_SHARE * cost) if isinstance(cost, float) else inf
    is_open = [not (low and low > 0) for _, (low, _) in certified]
    found = influences(problem, certificate, is_open, spare)
    for (requirement, standing), (worst, margin), influence in zip(
        pairs, certified, found, strict=True
    ):
        rows.append(
            RequirementRow(
                requirement,
                unit_of(problem, requirement, limits_of(problem, requirement)),
                _STATUS[standing.status],
                approximate(c.threshold) if (c := requirement.comparison) else None,
                worst,
                margin,
                influence,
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


def _finite(value: float) -> float | None:
    return value + 0.0 if isfinite(value) else None
