"""Whether a value stays within an estimated bound, asked of one flow's evidence."""

from __future__ import annotations

from math import inf, isfinite
from typing import NamedTuple

from rigor.comparison.subdomains import UNKNOWN, Outlier, distance, hull, intersection, width
from rigor.model.problem import Requirement
from rigor.proof import cover
from rigor.proof.evidence import Evidence
from rigor.proof.finding import Finding, bounded_value, verdict_of
from rigor.proof.records import Bound
from rigor.search.tuning import TUNING

# The most halvings of one flow's evidence, for one side of one estimate.
MAX_HALVINGS = 96
# A range reaches up to one error past the true value, and has another on its far side. So a smaller
# part can lie wholly past an estimate if this one's overshoot is above two errors.
_ERRORS_TO_CLEAR = 2.1


class Question(NamedTuple):
    """About one requirement, over the part of a subdomain that lies in some box."""

    subdomain: int
    path: str
    requirement: int
    estimate: Bound
    # The value is proved to lie in this.
    known: Bound
    outlier: Outlier | None = None

    @property
    def is_open(self) -> bool:
        overshoots = (_overshoot(self.known, self.estimate, side) for side in (0, 1))
        return not self.outlier and max(overshoots) > 0


class _Part(NamedTuple):
    path: str
    evidence: Evidence
    finding: Finding
    # By this flow alone, and by all that is known.
    own: Bound
    bound: Bound
    # Those of the larger parts that it came from, the smallest last.
    earlier: tuple[Bound, ...]
    # By axis, how much its next halving is expected to take off the width.
    gains: tuple[float, ...]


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
        known = intersection(bound, earlier[-1])
        return _Part(path, evidence, found, bound, known, earlier, (inf,) * axes)

    def halves_of(part: _Part) -> list[_Part]:
        depths = [depth for _, depth in cover.intervals(part.path, axes)]
        axis = max(range(axes), key=lambda axis: (part.gains[axis], -depths[axis]))
        halves = []
        for path in cover.halves(part.path, axis):
            half = part_of(path, part.evidence.half(path[-1]), (*part.earlier, part.bound))
            gains = (*part.gains[:axis], _next_gain(part.own, half.own), *part.gains[axis + 1 :])
            halves.append(half._replace(gains=gains))
        return halves

    parts, outlier = [part_of(path, evidence, (question.known,))], None
    for side in (0, 1):
        for _ in range(MAX_HALVINGS):
            overshoots = [_overshoot(part.bound, question.estimate, side) for part in parts]
            worst = parts[index := overshoots.index(max(overshoots))]
            if distance(worst.bound, question.estimate):
                outlier = outlier or _outlier(worst, question.estimate)
                break
            if not (overshoots[index] > 0 and _may_help(worst, question.estimate, side, axes)):
                break
            parts[index : index + 1] = halves_of(worst)
    return question._replace(known=hull(part.bound for part in parts), outlier=outlier)


def _next_gain(whole: Bound, half: Bound) -> float:
    """An axis that gained nothing has its turn again, once the others have little left to gain."""
    before, after = width(whole), width(half)
    if before is None or after is None:
        return inf
    return max(before - after, TUNING.least_gain * after) / 2


def _outlier(part: _Part, estimate: Bound) -> Outlier:
    if distance(part.own, estimate) > 0:
        return Outlier(part.path, part.own, True, verdict_of([part.finding]))
    return Outlier(part.path, part.bound, False)


def _may_help(part: _Part, estimate: Bound, side: int, axes: int) -> bool:
    """Not if the last few halvings gained little, and the flow's error may be why."""
    if not axes or not part.evidence.branches:
        return False
    if len(part.earlier) <= axes:
        return True
    now, before = (_overshoot(b, estimate, side) for b in (part.bound, part.earlier[-axes]))
    return (
        now < (1 - TUNING.noticeable) * before or _ERRORS_TO_CLEAR * part.finding.error < now < inf
    )


def _overshoot(bound: Bound, estimate: Bound, side: int) -> float:
    """How far a range reaches past the estimate's low side (0) or its high side (1)."""
    end, limit = bound[side], estimate[side]
    if limit is None:
        return -inf
    return inf if end is None else (end - limit if side else limit - end)
