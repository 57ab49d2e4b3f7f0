"""Lower bounds on the probability that a start lies in a cell, or on one side of its cut.

The axes are independent, so a cell's mass is a product. Every number here is a sum of products of
non-negative doubles, each at most its true value. `_down` takes away what rounding may have added.
"""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from math import fsum, ldexp, nextafter, prod

import numpy as np
from flint import arb

from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.model.constants import approximate, enclose
from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.cuts import MILLION, Side, millionths_on, safe_side, unsafe_side
from rigor.proof.records import Leaf, Probability
from rigor.proof.slabs import Floats

# For a cut, each axis of a cell is halved this often into bins, and the sums lie on a grid.
BIN_HALVINGS, GRID = 6, 512
BITS = 128


def _down(value: float) -> float:
    """For a result that is at most 2^13 roundings deep, with underflow."""
    return max(0.0, value * (1 - 2.0**-39) - 2.0**-1000)


class Masses:
    def __init__(self, problem: Problem) -> None:
        self.axes = len(problem.domain)
        # A start's verdict holds for its runs but for this share, which is rounded up.
        self.risk = nextafter(approximate(problem.risk), 1) if problem.risk else 0.0
        # For each normal axis, its low end and its width, in units of sigma sqrt(2) from the mean.
        self.scales: dict[int, tuple[arb, arb]] = {}
        for number, axis in enumerate(problem.domain):
            if normal := (problem.distribution or {}).get(axis.name):
                nodes = axis.low - normal.mean, axis.high - axis.low, normal.sigma
                low, width, sigma = (enclose(node, 4 * BITS)[0] for node in nodes)
                with WorkingPrecision(4 * BITS):
                    unit = sigma * arb(2).sqrt()
                    self.scales[number] = low / unit, width / unit
        self._interval = lru_cache(1 << 17)(self._interval_mass)
        self._bins = lru_cache(1 << 13)(self._bin_masses)

    def of_cell(self, path: str) -> float:
        intervals = enumerate(cover.intervals(path, self.axes))
        return _down(prod(self._interval(axis, *interval) for axis, interval in intervals))

    def of_side(self, path: str, side: Side | None) -> float:
        """Each bin's part of the sum is rounded up to the grid. The bins whose rounded sum is at
        most the level lie wholly on the side, and a convolution adds their masses."""
        if side is None:
            return 0.0
        normal, level = side
        if not any(normal[axis] for axis in self.scales):
            return _down(self.of_cell(path) * millionths_on(side) / MILLION)
        reach, bins = sum(map(abs, normal)), 1 << BIN_HALVINGS
        unit = -(-2 * reach * bins // GRID)
        sums, factor = np.ones(1), 1.0
        for axis, interval in enumerate(cover.intervals(path, self.axes)):
            if not normal[axis]:
                factor *= self._interval(axis, *interval)
                continue
            masses = self._bins(axis, *interval)[:: 1 if normal[axis] > 0 else -1]
            # Times `bins`, and from its least value, the sum is at most this on each bin.
            tops = 2 * abs(normal[axis]) * np.arange(1, bins + 1, dtype=np.int64)
            sums = np.convolve(sums, np.bincount(-(-tops // unit), masses))
        count = max(0, (level + reach) * bins // unit + 1)
        return _down(factor * float(sums[:count].sum()))

    def bounds(self, leaves: Iterable[Leaf]) -> Probability:
        """For cells that tile the domain, and whose claims are true."""
        parts: dict[str, list[float]] = {"safe": [], "unsafe": []}
        for leaf in leaves:
            for cell in leaf.cells:
                path = leaf.path + cell.path
                if cell.verdict != "undecided":
                    parts[cell.verdict].append(self.of_cell(path))
                elif cell.cut:
                    parts["safe"].append(self.of_side(path, safe_side(cell.cut)))
                    parts["unsafe"].append(self.of_side(path, unsafe_side(cell.cut)))
        return Probability(*(_down(fsum(masses) * (1 - self.risk)) for masses in parts.values()))

    def _bin_masses(self, axis: int, index: int, depth: int) -> Floats:
        first, depth = index << BIN_HALVINGS, depth + BIN_HALVINGS
        return np.array([self._interval(axis, first + i, depth) for i in range(1 << BIN_HALVINGS)])

    def _interval_mass(self, axis: int, index: int, depth: int) -> float:
        """(erfc(a) - erfc(b)) / 2, mirrored on the left so that a far tail does not cancel."""
        if axis not in self.scales:
            return ldexp(1.0, -depth)
        low, width = self.scales[axis]
        with WorkingPrecision(BITS + depth):
            a, b = (low + width * arb((end, -depth)) for end in (index, index + 1))
            mass = ((-b).erfc() - (-a).erfc() if b < 0 else a.erfc() - b.erfc()) / 2
            least = mass.lower()
        return _down(float(least)) if mass.is_finite() and least > 0 else 0.0


@lru_cache(maxsize=4)
def masses_of(problem: Problem) -> Masses:
    return Masses(problem)


def two_sided(probability: Probability) -> dict[str, tuple[float, float]]:
    """[low, high] for a safe start and for an unsafe one, rounded outward."""

    def complement(low: float) -> float:
        high = 1 - low
        return high if Fraction(high) + Fraction(low) >= 1 else float(np.nextafter(high, 2))

    safe, unsafe = probability
    return {"safe": (safe, complement(unsafe)), "unsafe": (unsafe, complement(safe))}
