"""Turns findings into a cell's claims, with slack for another processor or arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from math import floor, inf, isfinite, log10

from rigor.model.constants import approximate
from rigor.proof.finding import Finding, Region, bounded_value, verdict_of
from rigor.proof.pieces import Range
from rigor.proof.records import Bound, Cell
from rigor.proof.system import System

# Of the remainder, and of the numbers' own size.
ERROR_SLACK, RELATIVE_SLACK = 0.3, 2.0**-36


def hedged(system: System, regions: Sequence[Region]) -> list[Finding]:
    """The regions' findings, a little weaker than they were proved."""
    relative = min(2.0**-20, RELATIVE_SLACK * 2.0 ** (53 - system.backend.precision))
    findings = []
    for requirement, region in zip(system.problem.requirements, regions, strict=True):
        found, comparison = region.finding(generous=True), requirement.comparison
        threshold = approximate(comparison.threshold) if comparison else 0.0
        slack = ERROR_SLACK * found.error + relative * _size(threshold, found.low, found.high)
        findings.append(found._replace(low=found.low - slack, high=found.high + slack))
    return findings


def cell_of(system: System, path: str, findings: Sequence[Finding], reason: str) -> Cell:
    bounds, times = {}, {}
    for requirement, found in zip(system.problem.requirements, findings, strict=True):
        crosses = requirement.when != "crossing" or isfinite(found.high)
        if requirement.comparison:
            value = bounded_value(found, requirement.comparison)
            threshold = approximate(requirement.comparison.threshold)
            bounds[requirement.name] = _shortened(value, threshold) if crosses else (None, None)
        if requirement.when != "end" and (span := _shortened(found.times)) != (None, None):
            times[requirement.name] = span
    verdict = verdict_of(findings)
    return Cell(path, verdict, bounds, times, reason if verdict == "undecided" else "")


def undecided_cell(system: System, reason: str) -> Cell:
    return cell_of(system, "", [Finding()] * len(system.problem.requirements), reason)


def _size(*numbers: float) -> float:
    return max((abs(x) for x in numbers if isfinite(x)), default=0.0)


def _shortened(value: Range, threshold: float = inf) -> Bound:
    """Rounded outward to short decimals, but as far as may be not across the threshold."""
    size = _size(*value)
    width = value[1] - value[0] if isfinite(value[1] - value[0]) else size

    def moved(end: float, direction: int) -> float | None:
        unit = max(min(1e-5 * width, abs(end - threshold) / 4), RELATIVE_SLACK * size / 4, 1e-280)
        end += direction * unit
        return round(end, -floor(log10(unit))) if isfinite(end) else None

    return moved(value[0], -1), moved(value[1], 1)
