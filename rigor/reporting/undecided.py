"""Undecided cells grouped by their reason, each group with what to try next."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from rigor.reporting.boxes import total_share
from rigor.reporting.cells import CellTable
from rigor.reporting.summary import NO_REASON

# The first pattern found in a reason gives its advice.
_ADVICE = (
    (
        r"budget|interrupt|stopped|not (yet )?(attempted|examined|tried|explored)",
        "The run ended before this part was settled. Continue it with --resume, with a larger "
        "--budget or none, and without --stop-at-refutation.",
    ),
    (
        r"graz|tangen|transvers",
        "Trajectories here may touch the surface without passing through it, and then the first "
        "crossing jumps. A smaller --undecided narrows the band but cannot close it. Move the "
        "surface, or state the requirement with `sometime`.",
    ),
    (
        r"kink",
        "The dynamics are not smooth along these trajectories, as with ReLU under continuous "
        "feedback. If the controller runs at a fixed rate, give its `period`.",
    ),
    (
        r"sqrt|square root|\blog|divi(sion|de)|reciprocal|power|undefined|singular",
        "An expression may be undefined along these trajectories. Simulate a start from here. If "
        "it nears the singularity, change the model or the domain; if not, try a smaller "
        "--undecided, which splits further.",
    ),
    (
        r"flow|step|tube|blow|diverg|overflow|finite",
        "The trajectories could not be enclosed for long enough. Simulate a start from here. If it "
        "diverges, shorten the horizon or shrink the domain; if not, certify this part on its own.",
    ),
    (
        r"precision|rounding",
        "The margin may be as small as the rounding error. Try --arithmetic arb with a higher "
        "--precision.",
    ),
)
_OTHERWISE = (
    "The enclosure does not settle the condition here, as happens along the border between safe "
    "and unsafe starts. A smaller --undecided narrows the band. If the margin is tiny throughout, "
    "try --arithmetic arb with a higher --precision."
)
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class UndecidedGroup:
    """Cells whose reasons differ at most in their numbers."""

    # The reason of the largest cell.
    reason: str
    advice: str
    share: Fraction
    # Indices into the table, the largest cell first.
    cells: list[int]


def undecided_groups(table: CellTable) -> list[UndecidedGroup]:
    """The groups, the largest first."""
    members = defaultdict(list)
    for index, cell in enumerate(table.cells):
        if cell.verdict == "undecided":
            members[_without_numbers(cell.reason)].append(index)
    groups = []
    for cells in members.values():
        cells.sort(key=lambda index: len(table.paths[index]))
        reason = table.cells[cells[0]].reason or NO_REASON
        advice = next((a for words, a in _ADVICE if re.search(words, reason, re.I)), _OTHERWISE)
        share = total_share(table.paths[index] for index in cells)
        groups.append(UndecidedGroup(reason, advice, share, cells))
    return sorted(groups, key=lambda group: -group.share)


@lru_cache(maxsize=256)
def _without_numbers(reason: str) -> str:
    return _NUMBER.sub("#", reason)
