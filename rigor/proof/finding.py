"""What the rules prove about one requirement over one box, and the verdict that follows."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, nextafter
from typing import NamedTuple, Protocol, Self

from rigor.model.constants import approximate
from rigor.model.problem import Comparison
from rigor.proof.flow import Slab
from rigor.proof.pieces import UNKNOWN, Gauge, Piece, Range
from rigor.proof.records import CellVerdict


class Finding(NamedTuple):
    """Each start's margin lies in [low, high]. The requirement holds if the margin is <= 0."""

    low: float = -inf
    high: float = inf
    times: Range = UNKNOWN
    # No start reaches the surface.
    missed: bool = False
    # What stands in the way of a verdict, if anything but the width of [low, high].
    obstacle: str = ""
    # The part of the margin's width that is remainder. It only steers.
    error: float = 0.0

    @property
    def holds(self) -> bool:
        return -inf < self.high <= 0

    @property
    def fails(self) -> bool:
        return self.missed or 0 < self.low < inf


class Region(Protocol):
    """One requirement over one box of starts: the pieces of the flow that can still matter."""

    gauge: Gauge
    pieces: list[Piece]

    def add(self, slab: Slab) -> None:
        """Take in the next slab. Every slab of the flow must come, in order."""

    def half(self, axis: int, upper: bool) -> Self: ...

    def refine(self, effort: int) -> None:
        """Halve pieces in time while that pays. More effort gives tighter findings."""

    def finding(self, generous: bool = False) -> Finding:
        """A `generous` one has wider times, which another arithmetic can prove as well."""


def verdict_of(findings: Sequence[Finding]) -> CellVerdict:
    if any(finding.fails for finding in findings):
        return "unsafe"
    return "safe" if findings and all(finding.holds for finding in findings) else "undecided"


def bounded_value(finding: Finding, comparison: Comparison) -> Range:
    """Encloses threshold + sign * margin. `approximate` is within a float of the threshold."""
    threshold = approximate(comparison.threshold)
    low, high = (
        (finding.low, finding.high) if comparison.sign > 0 else (-finding.high, -finding.low)
    )
    return (
        nextafter(nextafter(threshold, -inf) + low, -inf),
        nextafter(nextafter(threshold, inf) + high, inf),
    )
