"""Whether a value stays within an estimated bound, asked of one flow's evidence."""

from __future__ import annotations

from math import inf, isfinite
from typing import NamedTuple

from rigor.comparison.subdomains import UNKNOWN, distance, hull, intersection
from rigor.model.problem import Requirement
from rigor.proof import cover
from rigor.proof.evidence import Evidence
from rigor.proof.finding import bounded_value
from rigor.proof.records import Bound
from rigor.search.tuning import TUNING

# The most halvings of one flow's evidence, for one side of one estimate.
MAX_HALVINGS = 96


class Question(NamedTuple):
    """About one requirement, over the part of a subdomain that lies in some box."""

    subdomain: int
    path: str
    requirement: int
    estimate: Bound
    # The value is proved to lie in this.
    known: Bound
    # The path of a box over which the value lies wholly outside the estimate, and its range there.
    outlier: tuple[str, Bound] | None = None

    @property
    def is_open(self) -> bool:
        overshoots = (_overshoot(self.known, self.estimate, side) for side in (0, 1))
        return not self.outlier and max(overshoots) > 0


class _Part(NamedTuple):
    path: str
    evidence: Evidence
    bound: Bound
    error: float
    # Those of the larger parts that it came from, the smallest last.
    earlier: tuple[Bound, ...]


def answered(
    question: Question, requirement: Requirement, evidence: Evidence, path: str, axes: int
) -> Question:
    """From the evidence on that requirement alone, over the box at `path`.

    The part that reaches furthest past a side of the estimate is halved, until none does, or one
    lies wholly past it, or halving has stopped helping.
    """

    def part_of(path: str, evidence: Evidence, earlier: tuple[Bound, ...]) -> _Part:
        found, bound = evidence.finding(0), UNKNOWN
        assert requirement.comparison
        # A start that may miss the surface has no value.
        if requirement.when != "crossing" or isfinite(found.high):
            low, high = bounded_value(found, requirement.comparison)
            bound = low if isfinite(low) else None, high if isfinite(high) else None
        return _Part(path, evidence, intersection(bound, earlier[-1]), found.error, earlier)

    parts, outlier = [part_of(path, evidence, (question.known,))], None
    for side in (0, 1):
        for _ in range(MAX_HALVINGS):
            overshoots = [_overshoot(part.bound, question.estimate, side) for part in parts]
            worst = parts[index := overshoots.index(max(overshoots))]
            if distance(worst.bound, question.estimate):
                outlier = worst.path, worst.bound
                break
            if not (overshoots[index] > 0 and _may_help(worst, question.estimate, side, axes)):
                break
            depths = [depth for _, depth in cover.intervals(worst.path, axes)]
            parts[index : index + 1] = [
                part_of(half, worst.evidence.half(half[-1]), (*worst.earlier, worst.bound))
                for half in cover.halves(worst.path, depths.index(min(depths)))
            ]
    return question._replace(known=hull(part.bound for part in parts), outlier=outlier)


def _may_help(part: _Part, estimate: Bound, side: int, axes: int) -> bool:
    """Not if the last halving of every axis gained little, and the flow's error may be why."""
    if not axes or not part.evidence.branches:
        return False
    if len(part.earlier) <= axes:
        return True
    now, before = (_overshoot(b, estimate, side) for b in (part.bound, part.earlier[-axes]))
    return now < (1 - TUNING.noticeable) * before or TUNING.resolvable * part.error < now < inf


def _overshoot(bound: Bound, estimate: Bound, side: int) -> float:
    """How far a range reaches past the estimate's low side (0) or its high side (1)."""
    end, limit = bound[side], estimate[side]
    if limit is None:
        return -inf
    return inf if end is None else (end - limit if side else limit - end)
