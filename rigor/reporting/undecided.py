"""Undecided cells grouped by their reason, with the axes to blame and with what to try."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from math import inf
from typing import Any, NamedTuple

import numpy as np

from rigor.errors import Cause, Failure, Splitting
from rigor.proof.cover import turn
from rigor.proof.cuts import MILLION
from rigor.reporting.cells import CellTable
from rigor.reporting.text import share_number
from rigor.runtime.allowance import allowance
from rigor.runtime.terminal import duration_text
from rigor.search.released_reasons import with_cause

NO_REASON = Failure.of(Cause.UNKNOWN)
# The summary and the report list so many reasons.
LISTED_REASONS = 12
# The time for simulating where flows were lost. So many axes are blamed, down to this share of
# the heaviest.
_INQUIRY_SECONDS, _BLAMED, _LEAST_BLAME = 1.0, 3, 0.25

_RESUME = "The run ended early. Continue it with --resume, and a larger budget or none."
_ENVELOPE = "“rigor envelope” finds how much of the ranges can be proved."
_HOPELESS = (
    "At its recent rate the run would not finish. A run can gain nothing at first and then "
    f"speed up, so after a short one try --resume. Otherwise, {_ENVELOPE}"
)
_GOAL_MET = "The run had met its goal. A smaller --undecided or --probability-width goes on here."
_REFINE = (
    "This is the border between safe and unsafe starts, which no run closes entirely. "
    "A smaller --undecided or --probability-width narrows it."
)
_RANDOM = (
    "Smaller boxes do not shrink what random noise can do. “rigor simulate --samples” shows "
    "whether runs fail often. If not, certify at a larger risk, or with less noise, which “rigor "
    "envelope --scale” searches for."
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
    "narrower disturbances, which “rigor envelope --scale” searches for, or without “rounding”.",
    Cause.BREAKDOWN: "The model itself breaks down here, so no option helps. Change that "
    "expression, or keep the domain and the horizon clear of it.",
    Cause.PILE_UP: "End the horizon before that time, or add an event that brings the motion to "
    "rest before it.",
    Cause.EVENT_GRAZE: "Whether the event fires cannot be told where a trajectory only touches its "
    "surface. Move the surface, give the switch some hysteresis, or let it fire only “once”.",
    Cause.UNSETTLED: "A claim for ever needs a stable equilibrium or cycle, which every state that "
    "matters returns to. Simulate a start from here, and if it has none, give a finite horizon.",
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
    # The axes along which that cell is hardest to enclose, if its flow was lost.
    axes: tuple[str, ...]
    # Empty if nothing is known to help.
    advice: str
    # Without the parts that their cuts decide.
    share: Fraction
    # Indices into the table, the largest cell first.
    cells: list[int]

    def entry(self) -> dict[str, Any]:
        """As summary.json has it."""
        return {
            "share": share_number(self.share),
            "cause": self.reason.cause.name.lower(),
            "reason": self.reason.message,
            "time": self.reason.time,
            "expression": self.reason.expression or None,
            "axes": list(self.axes),
            "advice": self.advice or None,
        }


class Circumstances(NamedTuple):
    """What advice depends on, beside the reason."""

    # Why the run ended, and how long the rest would have taken, as far as those are known.
    stop: Cause | None = None
    seconds_to_go: float | None = None
    has_border: bool = False
    # The axes to blame for a lost flow. None unless simulated runs get past that place.
    axes: tuple[str, ...] | None = None


def undecided_groups(
    table: CellTable, stop: Cause | None = None, run: Mapping[str, object] = {}
) -> list[UndecidedGroup]:
    """The groups, the largest first. `stop` is the certificate's note on why its `run` ended."""
    members = defaultdict(list)
    for index, cell in enumerate(table.cells):
        if cell.verdict == "undecided":
            members[_kind_of(cell.reason or NO_REASON)].append(index)
    stop = Cause(run["stop_reason"]) if "stop_reason" in run else stop
    stop = None if stop is Cause.UNKNOWN and not run else stop
    to_go = run.get("seconds_to_go", "unknown")
    seconds = inf if to_go is None else to_go if isinstance(to_go, int) else None
    groups: list[UndecidedGroup] = []
    shares = [(_undecided_share(table, cells), cells) for cells in members.values()]
    with allowance(_INQUIRY_SECONDS):
        for share, cells in sorted(shares, key=lambda pair: -pair[0]):
            cells.sort(key=lambda index: len(table.paths[index]))
            reason = with_cause(table.cells[cells[0]].reason or NO_REASON)
            is_asked = stop is not Cause.GOAL_MET and len(groups) < LISTED_REASONS
            try:
                named = axes = _blamed_axes(table, cells[0], reason) if is_asked else None
            except TimeoutError:
                named, axes = _halved_axes(table, cells[0]), None
            advice = advice_for(
                reason, Circumstances(stop, seconds, bool(table.shares["unsafe"]), axes)
            )
            if reason.cause is Cause.NOISE and table.problem.noise:
                advice = _RANDOM
            groups.append(UndecidedGroup(reason, named or (), advice, share, cells))
    return groups


def advice_for(reason: Failure, known: Circumstances) -> str:
    cause, more = reason.cause, _more_search(known.stop, known.seconds_to_go)
    if cause is Cause.ROUNDING:
        return f"Certify again with --arithmetic arb --precision {reason.bits}."
    if cause in _BY_CAUSE:
        return _BY_CAUSE[cause]
    if reason.splitting is Splitting.CANNOT_HELP:
        return ""
    if _is_lost(reason) and known.axes is not None:
        narrow = f" Narrowing {', '.join(known.axes)} should help most." * bool(known.axes)
        fine = "Simulated runs get past this, so it is the enclosure that fails, and not the model."
        return f"{fine}{narrow} {more or _ENVELOPE}"
    if _is_lost(reason):
        # Smaller boxes may still succeed, if the run had no time to try them.
        more = _GOAL_MET if known.stop is Cause.GOAL_MET else more
        return more or (_NEAR_A_SINGULARITY if cause.is_of_domain else _DIVERGES)
    if cause in (Cause.BOUNDARY, Cause.WITHIN_ERROR):
        # More of the same search would settle it, so what matters is why the search ended.
        return _REFINE if known.has_border and known.stop in (None, Cause.GOAL_MET) else more
    return _more_search(cause, known.seconds_to_go)


def _more_search(stop: Cause | None, seconds_to_go: float | None) -> str:
    if (advice := _BY_STOP.get(stop, "")) != _RESUME or seconds_to_go is None:
        return advice
    if seconds_to_go == inf:
        return _HOPELESS
    return f"{advice} At its recent rate the rest takes {duration_text(seconds_to_go)} or more."


def _is_lost(reason: Failure) -> bool:
    return reason.cause.is_of_domain or reason.cause in _OF_THE_FLOW


def _blamed_axes(table: CellTable, cell: int, reason: Failure) -> tuple[str, ...] | None:
    if not (_is_lost(reason) and reason.time is not None and table.edges):
        return None
    from rigor.simulation.bending import bending

    low, high = np.array([axis.values[[axis.low[cell], axis.high[cell]]] for axis in table.edges]).T
    if (weights := bending(table.problem, low, high, reason.time)) is None:
        return None
    heaviest = np.argsort(-weights, kind="stable")[:_BLAMED].tolist()
    blamed = (axis for axis in heaviest if weights[axis] > _LEAST_BLAME * weights.max())
    return tuple(table.edges[axis].name for axis in blamed)


def _halved_axes(table: CellTable, cell: int) -> tuple[str, ...]:
    """The search halves the axis that it finds most to blame for a flow's error."""
    halvings = Counter(turn(letter)[0] for letter in table.paths[cell])
    return tuple(table.edges[axis].name for axis, _ in halvings.most_common(_BLAMED))


def _undecided_share(table: CellTable, cells: list[int]) -> Fraction:
    millionths: Counter[int] = Counter()
    for index in cells:
        cut = table.cells[index].cut
        millionths[len(table.paths[index])] += MILLION - (cut.safe + cut.unsafe if cut else 0)
    return sum((Fraction(n, MILLION << depth) for depth, n in millionths.items()), Fraction(0))


@lru_cache(maxsize=256)
def _kind_of(reason: Failure) -> tuple[str, str]:
    return _NUMBER.sub("#", reason.message), reason.expression
