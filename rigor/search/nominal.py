"""Where a box lies from the nominal start, which is the domain's centre."""

from __future__ import annotations

from fractions import Fraction
from math import log2

from rigor.proof import cover


def gap_to_nominal(path: str, axes: int) -> Fraction:
    """The least factor by which the domain, scaled about its centre, meets the box."""
    gaps = (max(2 * low - 1, 1 - 2 * high) for low, high in cover.unit_box(path, axes))
    return max([Fraction(0), *gaps])


def crowding(path: str, axes: int) -> float:
    """The binary logarithm of the leaves that it takes to get this deep: all over the domain, or
    all around the nominal start if the box touches it.

    There, the first halving of each axis doubles the boxes, and a later one adds a leaf to each.
    """
    if gap_to_nominal(path, axes):
        return len(path)
    halved = len(set(path.lower()))
    return halved + log2(1 + len(path) - halved)
