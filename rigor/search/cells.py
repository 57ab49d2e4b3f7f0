"""Bisects a leaf's enclosures, not its flow, to trace the boundary between verdicts."""

from __future__ import annotations

from collections import deque
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from rigor.proof import cover
from rigor.proof.crossing import CLOCK, SURFACE, Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Finding, Region, verdict_of
from rigor.proof.flow import Floats
from rigor.proof.leaf import halve, refined
from rigor.proof.pieces import Piece
from rigor.proof.records import Cell
from rigor.proof.system import System
from rigor.search.claims import cell_of, hedged

# Evaluations and halvings of pieces for one leaf: along a boundary between verdicts, in an attempt
# at a proof, and on a flow that broke off.
BOUNDARY_WORK, PROOF_WORK, SALVAGE_WORK = 600_000, 20_000, 1_500
MAX_CELL_DEPTH = 120
# With `tight`, decided cells are halved this often too, for closer bounds.
TIGHT_DEPTH = 4

ON_THE_BOUNDARY = "the cell may straddle the requirement's threshold"
WITHIN_THE_ERROR = "the margin is within the enclosure's error; try more precision"


class Tracing(NamedTuple):
    cells: tuple[Cell, ...]
    # Shares of the leaf: all that is undecided, and the part that needs a better flow.
    undecided: float
    stuck: float


def trace_cells(
    system: System,
    regions: list[Region],
    failure: str,
    allowance: float,
    violation_known: bool,
    tight: bool,
) -> Tracing:
    """Halve undecided cells, largest first, until their share is within the allowance.

    The allowance only counts once some violation is known: until then a proof is possible.
    """
    axes, work_before = len(system.problem.domain), _work(regions)
    cells: list[Cell] = []
    waiting: deque[tuple[str, list[Region], list[Finding]]] = deque()
    undecided = stuck = 0.0
    seen: set[str] = set()

    def admit(path: str, regions: list[Region]) -> None:
        nonlocal undecided, stuck, violation_known
        findings = hedged(system, regions)
        verdict = verdict_of(findings)
        if verdict != "undecided" and tight and axes and len(path) < TIGHT_DEPTH:
            children = [halve(regions, letter) for letter in cover.halves("", len(path) % axes)]
            if all(verdict_of(hedged(system, child)) == verdict for child in children):
                for half, child in zip(cover.halves(path, len(path) % axes), children, strict=True):
                    admit(half, child)
                return
        violation_known |= verdict == "unsafe"
        seen.add(verdict)
        if verdict != "undecided":
            cells.append(cell_of(system, path, findings, ""))
            return
        undecided += 0.5 ** len(path)
        pairs = zip(regions, findings, strict=True)
        hopeful = axes and len(path) < MAX_CELL_DEPTH and any(_may_resolve(*pair) for pair in pairs)
        if hopeful and (violation_known or not any(map(_centre_in_doubt, regions))):
            waiting.append((path, regions, findings))
        else:
            stuck += 0.5 ** len(path)
            cells.append(cell_of(system, path, findings, _reason(findings, failure, stuck=True)))

    admit("", refined(regions))
    while waiting and not (violation_known and undecided <= allowance):
        budget = SALVAGE_WORK if failure else BOUNDARY_WORK if "unsafe" in seen else PROOF_WORK
        # Once too much is stuck, the leaf will be tried again anyway.
        if _work(regions) - work_before > budget or stuck > max(allowance, 0.25 * undecided):
            break
        path, local, findings = waiting.popleft()
        undecided -= 0.5 ** len(path)
        for half in cover.halves(path, _best_axis(path, local, findings, axes)):
            admit(half, halve(local, half[-1]))
    for path, _, findings in waiting:
        cells.append(cell_of(system, path, findings, _reason(findings, failure, stuck=False)))
    undecided = sum(0.5 ** len(cell.path) for cell in cells if cell.verdict == "undecided")
    return Tracing(tuple(sorted(cells, key=lambda cell: cell.path)), undecided, stuck)


def _work(regions: list[Region]) -> int:
    return sum(region.gauge.work for region in regions)


def _reason(findings: list[Finding], failure: str, stuck: bool) -> str:
    open_findings = [found for found in findings if not found.holds]
    if failure and any(not isfinite(found.high - found.low) for found in open_findings):
        return failure
    obstacle = next((found.obstacle for found in open_findings if found.obstacle), "")
    return obstacle or (WITHIN_THE_ERROR if stuck else ON_THE_BOUNDARY)


def _may_resolve(region: Region, found: Finding) -> bool:
    """Whether smaller cells could be decided on this flow."""
    if found.holds or not region.pieces:
        return False
    if isfinite(found.high - found.low):
        return found.high - found.low > 4.5 * found.error
    if any(piece.values is None for piece in region.pieces):
        return True
    if isinstance(region, Crossing):
        # The surface itself is in doubt: is it more than its own remainder that hides its sign?
        widths = [(piece.middle[SURFACE], piece.errors[SURFACE]) for piece in region.pieces]
        return any(high - low > 4 * error for (low, high), error in widths)
    # The window is not covered, so only a witness can decide.
    assert isinstance(region, Extremum)
    lowest = min((region.score(piece.whole)[0] for piece in region.pieces), default=inf)
    return lowest < -2 * found.error and region.upper - lowest > 4.5 * found.error


def _centre_in_doubt(region: Region) -> bool:
    """Whether remainders alone hide the verdict of the cell's centre, which rules out a proof."""
    if not (isinstance(region, Extremum) and region.covered):
        return False
    scores = []
    for piece in region.pieces:
        if piece.values and piece.inputs is None:
            pairs = zip(piece.values.floats()[0].tolist(), piece.errors, strict=True)
            scores.append(region.score([(value - error, value + error) for value, error in pairs]))
    return bool(scores) and min(low for low, _ in scores) < 0 < min(high for _, high in scores)


def _best_axis(path: str, regions: list[Region], findings: list[Finding], axes: int) -> int:
    """The axis along which the undecided margins vary most; failing that, the least halved."""
    variation = np.zeros(axes)
    for region, found in zip(regions, findings, strict=True):
        if not found.holds:
            pieces = region.pieces
            if isinstance(region, Extremum):
                pieces = sorted(pieces, key=lambda piece: region.score(piece.whole)[0])[:2]
            for piece in pieces[:3]:
                variation += _variation(region, piece, isfinite(found.high))
    if not variation.max() > 0:
        return min(range(axes), key=lambda axis: path.lower().count(cover.halves("", axis)[0]))
    return int(variation.argmax())


def _variation(region: Region, piece: Piece, bounded: bool) -> Floats | float:
    if piece.values is None:
        return 0.0
    terms, exponents = piece.values.floats(), piece.values.space.exponents
    lanes = range(1, terms.shape[1])
    if isinstance(region, Crossing):
        lanes = range(CLOCK + 1, terms.shape[1]) if bounded else range(1)
        if bounded:
            terms = terms @ region.levelling(piece.values)
    doubtful = [i for i in lanes if piece.whole[i][0] <= 0 <= piece.whole[i][1]] or list(lanes)
    shares = abs(terms[:, doubtful]).T @ exponents[:, :-1]
    result: Floats = (shares / (shares.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    return result
