"""Undecided cells grouped by their reason, each group with what to try, if anything would help."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from rigor.proof.cuts import MILLION
from rigor.reporting.cells import CellTable
from rigor.reporting.summary import NO_REASON

_STOPPED = r"budget|interrupt|stopped|not finished|not (yet )?(attempted|examined|tried|explored)"
_BORDER = r"straddle|within the enclosure's error"
_RESUME = "The run ended early. Continue it with --resume, and a larger --budget or none."
_REFINE = (
    "This is the border between safe and unsafe starts, which no run closes entirely. "
    "A smaller --undecided or --probability-width narrows it."
)
_NEAR_A_SINGULARITY = (
    "Simulate a start from here. If it comes near that point, change the expression or the domain."
)
_DIVERGES = "Simulate a start from here. If it diverges, shorten the horizon or shrink the domain."
# The first pattern found in a reason gives its advice. rigor/search/reasons.py words most reasons.
_ADVICE = (
    (r"--precision (\d+)", r"Certify again with --arithmetic arb --precision \1."),
    (
        r"exactly 0",
        "A trajectory seems to touch the limit exactly. If the design allows it, move the limit or "
        "the domain's edge a little.",
    ),
    (r"is stiff", "Replace the fastest dynamics by their steady state, or shorten the horizon."),
    (r"badly scaled", "Choose units in which the states have about the same size."),
    (
        r"noise (and|or) rounding",
        "Smaller boxes do not shrink what noise and rounding can do. Certify with narrower "
        "disturbances, or without “rounding”, to find how much the proof carries.",
    ),
    (
        r"is undefined at|overflows at|blows up",
        "The model itself breaks down here, so no option helps. Change that expression, or keep "
        "the domain and the horizon clear of it.",
    ),
    (
        r"surface.* positive",
        "A surface must be positive just after the start. Change its sign, or move it.",
    ),
    (
        r"graze",
        "Where a trajectory only touches the surface, its first crossing jumps, and no run decides "
        "it. Move the surface, lengthen the horizon, or state the requirement with “sometime”.",
    ),
    (r"splitting cannot help", ""),
    (r"may (not )?be (zero|negative|positive|between)", _NEAR_A_SINGULARITY),
    (r"enclosed|too small|too large|not finite", _DIVERGES),
    (r"a violation is proved|first refutation", "Certify again without --stop-at-refutation."),
    (_STOPPED, _RESUME),
)
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class UndecidedGroup:
    """Cells whose reasons differ at most in their numbers."""

    # The reason of the largest cell.
    reason: str
    # Empty if nothing is known to help.
    advice: str
    # Without the parts that their cuts decide.
    share: Fraction
    # Indices into the table, the largest cell first.
    cells: list[int]


def undecided_groups(table: CellTable, stop_reason: str = "") -> list[UndecidedGroup]:
    """The groups, the largest first. `stop_reason` is the run's, if it is known."""
    members = defaultdict(list)
    for index, cell in enumerate(table.cells):
        if cell.verdict == "undecided":
            members[_without_numbers(cell.reason)].append(index)
    groups = []
    for cells in members.values():
        cells.sort(key=lambda index: len(table.paths[index]))
        reason = table.cells[cells[0]].reason or NO_REASON
        advice = advice_for(reason, stop_reason, has_border=bool(table.shares["unsafe"]))
        groups.append(UndecidedGroup(reason, advice, _undecided_share(table, cells), cells))
    return sorted(groups, key=lambda group: -group.share)


def advice_for(reason: str, stop_reason: str = "", *, has_border: bool = False) -> str:
    advice = _listed_advice(reason)
    if advice in (_NEAR_A_SINGULARITY, _DIVERGES):
        # Smaller boxes may still succeed, if the run had no time to try them.
        return _listed_advice(stop_reason) or advice
    if advice is not None:
        return advice
    if not re.search(_BORDER, reason):
        return ""
    # More of the same search would settle it, so what matters is why the search ended.
    satisfied = not stop_reason or "goal is met" in stop_reason
    return _REFINE if satisfied and has_border else _listed_advice(stop_reason) or ""


def _listed_advice(reason: str) -> str | None:
    matches = ((re.search(pattern, reason), advice) for pattern, advice in _ADVICE)
    return next((match.expand(advice) for match, advice in matches if match), None)


def _undecided_share(table: CellTable, cells: list[int]) -> Fraction:
    millionths: Counter[int] = Counter()
    for index in cells:
        cut = table.cells[index].cut
        millionths[len(table.paths[index])] += MILLION - (cut.safe + cut.unsafe if cut else 0)
    return sum((Fraction(n, MILLION << depth) for depth, n in millionths.items()), Fraction(0))


@lru_cache(maxsize=256)
def _without_numbers(reason: str) -> str:
    return _NUMBER.sub("#", reason)
