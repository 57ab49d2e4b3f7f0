"""Bisects a leaf's enclosures, not its flow, to trace the boundary between verdicts."""

from __future__ import annotations

from collections import deque
from math import isfinite
from typing import NamedTuple

import numpy as np

from rigor.proof import cover
from rigor.proof.finding import Finding, Region, verdict_of
from rigor.proof.flow import Floats
from rigor.proof.leaf import halve, refined
from rigor.proof.records import Cell
from rigor.proof.system import System
from rigor.search.claims import cell_of, hedged
from rigor.search.margins import centre_in_doubt, may_resolve, variation_by_axis

# Evaluations and halvings of pieces for one leaf: along a boundary between verdicts, in an attempt
# at a proof, and on a flow that broke off.
BOUNDARY_WORK, PROOF_WORK, SALVAGE_WORK = 600_000, 20_000, 1_500
MAX_CELL_DEPTH = 120
# With `tight`, decided cells are halved this often too, for closer bounds.
TIGHT_DEPTH = 4

ON_THE_BOUNDARY = "the cell may straddle the requirement's threshold"
WITHIN_THE_ERROR = "the margin is within the enclosure's error; try more precision"


class Goal(NamedTuple):
    """How much of a leaf may stay undecided, once some violation is known. Until then, nothing."""

    violation_known: bool
    # A cell on the boundary between verdicts may stay if the boundary's band is this thin, along
    # some axis and as a share of the leaf's side on it.
    thickness: Floats
    # The share of the leaf that may stay otherwise.
    allowance: float
    tight: bool


class Tracing(NamedTuple):
    cells: tuple[Cell, ...]
    # Whether the goal is met, and whether what stands in its way is the flow's enclosure.
    enough: bool
    stuck: bool


def trace_cells(system: System, regions: list[Region], failure: str, goal: Goal) -> Tracing:
    """Halve undecided cells, largest first, until the goal is met or out of reach."""
    tracer, work_before = _Tracer(system, failure, goal), _work(regions)
    tracer.admit("", refined(regions))
    while tracer.waiting and not tracer.enough:
        budget = SALVAGE_WORK if failure else BOUNDARY_WORK if tracer.unsafe else PROOF_WORK
        # Once too much is stuck, the leaf will be tried again anyway.
        if _work(regions) - work_before > budget or tracer.stuck > max(
            goal.allowance, tracer.open / 4
        ):
            break
        tracer.halve_largest()
    for path, _, findings in tracer.waiting:
        tracer.settle(path, findings)
    cells = tuple(sorted(tracer.cells, key=lambda cell: cell.path))
    return Tracing(cells, tracer.enough, tracer.stuck > 0)


class _Tracer:
    """`open` is the share of the leaf that is waiting to be halved or is `stuck`."""

    def __init__(self, system: System, failure: str, goal: Goal) -> None:
        self.system, self.failure, self.goal = system, failure, goal
        self.axes = len(system.problem.domain)
        self.cells: list[Cell] = []
        self.waiting: deque[tuple[str, list[Region], list[Finding]]] = deque()
        self.open = self.stuck = 0.0
        self.unsafe = False

    @property
    def refuted(self) -> bool:
        return self.goal.violation_known or self.unsafe

    @property
    def enough(self) -> bool:
        if self.refuted and self.open <= self.goal.allowance:
            return True
        return not (self.waiting or self.stuck)

    def admit(self, path: str, regions: list[Region]) -> None:
        findings = hedged(self.system, regions)
        verdict = verdict_of(findings)
        self.unsafe |= verdict == "unsafe"
        if verdict != "undecided":
            if not self._tighten(path, regions, verdict):
                self.settle(path, findings)
            return
        self.open += 0.5 ** len(path)
        hopeful = (
            self.axes and len(path) < MAX_CELL_DEPTH and any(map(may_resolve, regions, findings))
        )
        if hopeful and (self.refuted or not any(map(centre_in_doubt, regions))):
            self.waiting.append((path, regions, findings))
        else:
            self.stuck += 0.5 ** len(path)
            self.settle(path, findings, WITHIN_THE_ERROR)

    def halve_largest(self) -> None:
        path, regions, findings = self.waiting.popleft()
        self.open -= 0.5 ** len(path)
        variation = variation_by_axis(regions, findings, self.axes)
        halvings = np.array(halvings_of(path, self.axes))
        known = all(isfinite(found.high - found.low) for found in findings if not found.holds)
        if self.refuted and known and (0.5**halvings <= self.goal.thickness * variation).any():
            self.settle(path, findings)
            return
        axis = variation.argmax() if variation.max() > 0 else halvings.argmin()
        for half in cover.halves(path, int(axis)):
            self.admit(half, halve(regions, half[-1]))

    def _tighten(self, path: str, regions: list[Region], verdict: str) -> bool:
        """Halve a decided cell, if that is asked for and both halves keep its verdict."""
        if not (self.goal.tight and self.axes and len(path) < TIGHT_DEPTH):
            return False
        halves = {h: halve(regions, h[-1]) for h in cover.halves(path, len(path) % self.axes)}
        if any(verdict_of(hedged(self.system, part)) != verdict for part in halves.values()):
            return False
        for half, part in halves.items():
            self.admit(half, part)
        return True

    def settle(self, path: str, findings: list[Finding], reason: str = ON_THE_BOUNDARY) -> None:
        doubtful = [found for found in findings if not found.holds]
        reason = next((found.obstacle for found in doubtful if found.obstacle), reason)
        if self.failure and any(not isfinite(found.high - found.low) for found in doubtful):
            reason = self.failure
        self.cells.append(cell_of(self.system, path, findings, reason))


def halvings_of(path: str, axes: int) -> list[int]:
    """How often the path halves each axis."""
    return [path.lower().count(cover.halves("", axis)[0]) for axis in range(axes)]


def _work(regions: list[Region]) -> int:
    return sum(region.gauge.work for region in regions)
