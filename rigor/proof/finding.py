"""What the rules prove about one requirement over one box, and the verdict that follows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import inf, nextafter
from typing import NamedTuple, Self

from rigor.errors import Failure
from rigor.kernels.rigorous.piece import HalfSpace, Piece
from rigor.kernels.rigorous.states import Slab
from rigor.kernels.rigorous.watching import Shallow
from rigor.model.constants import approximate
from rigor.model.problem import Inequality
from rigor.proof.given import Box
from rigor.proof.pieces import UNKNOWN, Evaluator, Range
from rigor.proof.records import CellVerdict

# Beyond any value that an enclosure can hold.
FAR = 1e300


class Finding(NamedTuple):
    """Each start's excess lies in [low, high]. The requirement holds if the excess is <= 0."""

    low: float = -inf
    high: float = inf
    times: Range = UNKNOWN
    # No start reaches the surface, or has a window in which to meet a `sometime`.
    missed: bool = False
    # What stands in the way of a verdict, if anything but the width of [low, high].
    obstacle: Failure | None = None
    # The part of the excess's width that is remainder, and whether that comes of fits, which
    # hardly depend on the arithmetic. These only steer.
    error: float = 0.0
    fitted: bool = False

    @property
    def holds(self) -> bool:
        return -inf < self.high <= 0

    @property
    def fails(self) -> bool:
        return self.missed or 0 < self.low < inf


def empty_window(is_sometime: bool) -> Finding:
    """Of runs whose `until` comes before their window opens. The greatest excess at no time is
    below every number."""
    return Finding(missed=True) if is_sometime else Finding(high=-FAR)


class Monitor(Shallow, ABC):
    """What a flow shows of one requirement over one box of starts. Cells, cuts and bounds ask
    nothing else of a way of advancing."""

    @abstractmethod
    def half(self, axis: int, upper: bool) -> Self:
        """Over half the range of one axis."""

    @abstractmethod
    def within(self, side: HalfSpace) -> Self:
        """Over the box's part in a half-space. It serves only for a finding."""

    @abstractmethod
    def refine(self, effort: int) -> None:
        """Tighten it while that pays. More effort gives tighter findings."""

    def confine(self, times: Range, effort: int) -> None:
        """Tighten it further, if it can, wherever its event may lie outside these times."""

    @abstractmethod
    def finding(self, generous: bool = False) -> Finding:
        """A `generous` one has wider times, which another arithmetic can prove as well."""


class SlabMonitor(Monitor):
    """Keeps the pieces of a flow's slabs that can still matter. Each leaf copies an empty one."""

    evaluator: Evaluator
    pieces: list[Piece]

    @abstractmethod
    def begin(self, box: Box, slab: Slab) -> None:
        """Look at the flow at time 0, before that slab is added."""

    @abstractmethod
    def add(self, slab: Slab) -> None:
        """Take in the next slab. Every slab of the flow must come, in order."""


def hull(findings: Sequence[Finding]) -> Finding:
    """What holds of a start that has one of these findings."""
    if len(findings) == 1:
        return findings[0]
    if not (crossing := [found for found in findings if not found.missed]):
        return findings[0] if findings else Finding()
    low, error = min(found.low for found in crossing), max(found.error for found in crossing)
    obstacle = next((found.obstacle for found in crossing if found.obstacle), None)
    known = Finding(low, obstacle=obstacle, error=error, fitted=crossing[0].fitted)
    if len(crossing) < len(findings):
        return known
    times = min(found.times[0] for found in findings), max(found.times[1] for found in findings)
    return known._replace(high=max(found.high for found in findings), times=times)


def verdict_of(findings: Sequence[Finding]) -> CellVerdict:
    if any(finding.fails for finding in findings):
        return "unsafe"
    return "safe" if findings and all(finding.holds for finding in findings) else "undecided"


def bounded_value(finding: Finding, comparison: Inequality) -> Range:
    """Encloses threshold + sign * excess. `approximate` is within a float of the threshold."""
    threshold = approximate(comparison.threshold)
    low, high = (
        (finding.low, finding.high) if comparison.sign > 0 else (-finding.high, -finding.low)
    )
    return (
        nextafter(nextafter(threshold, -inf) + low, -inf),
        nextafter(nextafter(threshold, inf) + high, inf),
    )
