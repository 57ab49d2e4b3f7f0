"""Turns findings into a cell's claims, with slack for another processor or arithmetic."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import floor, inf, isfinite, log10

from rigor.arithmetic.backends import backend_for
from rigor.model.constants import approximate
from rigor.proof.check import Invalid, descend, replay
from rigor.proof.finding import Finding, Region, bounded_value, verdict_of
from rigor.proof.leaf import box_of_path, refined
from rigor.proof.pieces import Range
from rigor.proof.records import Bound, Cell, Leaf
from rigor.proof.system import System, system_for

# Of the remainder, and of the numbers' own size.
ERROR_SLACK, RELATIVE_SLACK = 0.3, 2.0**-46
# Above the allowances for underflow, which are all that an exact zero's bounds consist of.
LEAST_SLACK = 1e-80


def hedged(system: System, regions: Sequence[Region]) -> list[Finding]:
    """The regions' findings, a little weaker than they were proved."""
    relative = min(2.0**-20, RELATIVE_SLACK * 2.0 ** (53 - system.backend.precision))
    findings = []
    for requirement, region in zip(system.problem.requirements, regions, strict=True):
        found, comparison = region.finding(generous=True), requirement.comparison
        threshold = approximate(comparison.threshold) if comparison else 0.0
        rounding = relative * _size(threshold, found.low, found.high)
        slack, error = ERROR_SLACK * found.error + rounding, found.error + rounding
        findings.append(found._replace(low=found.low - slack, high=found.high + slack, error=error))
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


def portable(system: System, leaf: Leaf) -> Leaf:
    """A leaf made in Arb, with its bounds widened to binary64's wherever that proves the verdict.

    No slack could foresee binary64's rounding, and running it costs little beside Arb.
    """
    if system.backend.name == "binary64" or not leaf.steps:
        return leaf
    other = system_for(system.problem.source, backend_for())
    try:
        proof = replay(other, box_of_path(other.problem, leaf.path), leaf.steps)
    except Invalid:
        return leaf
    cells = []
    for cell, regions in descend(refined(proof.regions), leaf.cells):
        weaker = cell_of(other, cell.path, hedged(other, regions), "")
        if cell.verdict in ("undecided", weaker.verdict):
            bounds, times = (
                _hull(cell.bounds, weaker.bounds),
                _hull(cell.event_times, weaker.event_times),
            )
            cell = replace(cell, bounds=bounds, event_times=times)
        cells.append(cell)
    return replace(leaf, cells=tuple(cells))


def _hull(ours: Mapping[str, Bound], theirs: Mapping[str, Bound]) -> dict[str, Bound]:
    def outer(name: str, side: int) -> float | None:
        a, b = ours[name][side], theirs.get(name, (None, None))[side]
        return None if a is None or b is None else (min, max)[side](a, b)

    return {name: (outer(name, 0), outer(name, 1)) for name in ours}


def undecided_cell(system: System, reason: str) -> Cell:
    return cell_of(system, "", [Finding()] * len(system.problem.requirements), reason)


def _size(*numbers: float) -> float:
    return max((abs(x) for x in numbers if isfinite(x)), default=0.0)


def _shortened(value: Range, threshold: float = inf) -> Bound:
    """Rounded outward to short decimals, but as far as may be not across the threshold."""
    size = _size(*value)
    width = value[1] - value[0] if isfinite(value[1] - value[0]) else size

    def moved(end: float, direction: int) -> float | None:
        room = min(1e-5 * width, abs(end - threshold) / 4)
        unit = max(room, RELATIVE_SLACK * size / 4, LEAST_SLACK)
        end += direction * unit
        return round(end, -floor(log10(unit))) if isfinite(end) else None

    return moved(value[0], -1), moved(value[1], 1)
