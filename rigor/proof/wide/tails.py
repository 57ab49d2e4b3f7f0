"""How likely a *standard* vector is to be long.

That is z = M w for a fixed matrix with |M| <= 1, and independent draws w that are each normal or
uniform, with mean 0 and variance 1. docs/noise.md derives both bounds.
"""

from __future__ import annotations

from bisect import bisect_left
from functools import lru_cache
from math import inf, nextafter

from flint import arb

from rigor.kernels.rigorous.precision import WorkingPrecision

BITS = 128
# A radius is a multiple of 1 / GRID, up to LONGEST, so that every processor finds the same one.
GRID, LONGEST = 256, 128


@lru_cache(maxsize=4096)
def tail(size: int, radius: float, all_normal: bool) -> float:
    """At least the probability that a standard vector of `size` entries is longer than `radius`."""
    if not size:
        return 0.0
    with WorkingPrecision(BITS):
        square, half = arb(radius) ** 2, arb(size) / 2
        if all_normal:
            bound = (square / 2).gamma_upper(half, regularized=1)
        elif square > size:
            bound = (half * (square / size).log() + half - square / 2).exp()
        else:
            return 1.0
        return nextafter(float(bound.upper()), inf) if bound.is_finite() else 1.0


@lru_cache(maxsize=4096)
def radius_for(size: int, risk: float, all_normal: bool) -> float:
    """Guesses the least radius whose `tail` is at most that risk."""
    radii = range(GRID, LONGEST * GRID)
    place = bisect_left(radii, True, key=lambda k: tail(size, k / GRID, all_normal) <= risk)
    return (GRID + place) / GRID
