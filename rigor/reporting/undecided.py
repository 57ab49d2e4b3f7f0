"""Undecided cells grouped by their reason, each group with what to try, if anything would help."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from rigor.errors import Cause, Failure, Splitting
from rigor.proof.cuts import MILLION
from rigor.reporting.cells import CellTable
from rigor.reporting.summary import NO_REASON
from rigor.search.released_reasons import with_cause

_RESUME = "The run ended early. Continue it with --resume, and a larger --budget or none."
_REFINE = (
    "This is the border between safe and unsafe starts, which no run closes entirely. "
    "A smaller --undecided or --probability-width narrows it."
)
_NEAR_A_SINGULARITY = (
    "Simulate a start from here. If it comes near that point, change the expression or the domain."
)
_DIVERGES = "Simulate a start from here. If it diverges, shorten the horizon or shrink the domain."
_BY_CAUSE = {
    Cause.TIE: "A trajectory seems to touch the limit exactly. If the design allows it, move the "
    "limit or the domain's edge a little.",
    Cause.STIFF: "Replace the fastest dynamics by their steady state, or shorten the horizon.",
    Cause.BADLY_SCALED: "Choose units in which the states have about the same size.",
    Cause.NOISE: "Smaller boxes do not shrink what noise and rounding can do. Certify with "
    "narrower disturbances, or without “rounding”, to find how much the proof carries.",
    Cause.BREAKDOWN: "The model itself breaks down here, so no option helps. Change that "
    "expression, or keep the domain and the horizon clear of it.",
    Cause.SURFACE_NOT_POSITIVE: "A surface must be positive just after the start. Change its "
    "sign, or move it.",
    Cause.GRAZE: "Where a trajectory only touches the surface, its first crossing jumps, and no "
    "run decides it. Move the surface, lengthen the horizon, or state the requirement with "
    "“sometime”.",
}
_BY_STOP: dict[Cause | None, str] = {
    Cause.VIOLATION_PROVED: "Certify again without --stop-at-refutation.",
    **dict.fromkeys((Cause.OUT_OF_TIME, Cause.INTERRUPTED, Cause.UNFINISHED), _RESUME),
}
_OF_THE_FLOW = (
    Cause.NOT_ENCLOSED,
    Cause.STEPS_TOO_SMALL,
    Cause.ERROR_TOO_LARGE,
    Cause.TOO_MANY_BRANCHES,
)
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class UndecidedGroup:
    """Cells whose reasons differ at most in their numbers."""

    # The reason of the largest cell.
    reason: Failure
    # Empty if nothing is known to help.
    advice: str
    # Without the parts that their cuts decide.
    share: Fraction
    # Indices into the table, the largest cell first.
    cells: list[int]


def undecided_groups(table: CellTable, stop: Cause | None = None) -> list[UndecidedGroup]:
    """The groups, the largest first. `stop` is why the run ended, if that is known."""
    members = defaultdict(list)
    for index, cell in enumerate(table.cells):
        if cell.verdict == "undecided":
            members[_kind_of(cell.reason or NO_REASON)].append(index)
    groups = []
    for cells in members.values():
        cells.sort(key=lambda index: len(table.paths[index]))
        reason = with_cause(table.cells[cells[0]].reason or NO_REASON)
        advice = advice_for(reason, stop, has_border=bool(table.shares["unsafe"]))
        groups.append(UndecidedGroup(reason, advice, _undecided_share(table, cells), cells))
    return sorted(groups, key=lambda group: -group.share)


def advice_for(reason: Failure, stop: Cause | None = None, *, has_border: bool = False) -> str:
    cause = reason.cause
    if cause is Cause.ROUNDING:
        return f"Certify again with --arithmetic arb --precision {reason.bits}."
    if cause in _BY_CAUSE:
        return _BY_CAUSE[cause]
    if reason.splitting is Splitting.CANNOT_HELP:
        return ""
    if cause.is_of_domain or cause in _OF_THE_FLOW:
        # Smaller boxes may still succeed, if the run had no time to try them.
        return _BY_STOP.get(stop, _NEAR_A_SINGULARITY if cause.is_of_domain else _DIVERGES)
    if cause in (Cause.BOUNDARY, Cause.WITHIN_ERROR):
        # More of the same search would settle it, so what matters is why the search ended.
        return _REFINE if has_border and stop in (None, Cause.GOAL_MET) else _BY_STOP.get(stop, "")
    return _BY_STOP.get(cause, "")


def _undecided_share(table: CellTable, cells: list[int]) -> Fraction:
    millionths: Counter[int] = Counter()
    for index in cells:
        cut = table.cells[index].cut
        millionths[len(table.paths[index])] += MILLION - (cut.safe + cut.unsafe if cut else 0)
    return sum((Fraction(n, MILLION << depth) for depth, n in millionths.items()), Fraction(0))


@lru_cache(maxsize=256)
def _kind_of(reason: Failure) -> tuple[str, str]:
    return _NUMBER.sub("#", reason.message), reason.expression
