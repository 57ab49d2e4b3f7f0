"""A table as an exact function. rigor/kernels/rigorous/grid.pyx says how its cells are numbered."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, reduce
from itertools import product
from typing import Literal

from flint import arb, fmpq

from rigor.kernels.rigorous.grid import Grid

Outside = Literal["hold", "extend", "undefined"]
Numbers = tuple[Fraction, ...]

_ZERO, _ONE = Fraction(0), Fraction(1)


@dataclass(frozen=True)
class Lookup:
    """Linear in each argument between its points, of which it has two or more, rising strictly."""

    points: tuple[Numbers, ...]
    # A row for each point of the first argument. With no second argument, a row has one entry.
    values: tuple[Numbers, ...]
    outside: Outside = "hold"
    # If set, this is that table's derivative by this argument. At a point it is either side's.
    along: int | None = None

    def __hash__(self) -> int:
        return hash((self.points[0][0], self.values[0][0], len(self.values), self.along))

    @property
    def is_total(self) -> bool:
        return self.outside != "undefined"

    @cached_property
    def slopes(self) -> tuple[Lookup, ...]:
        return tuple(replace(self, along=axis) for axis in range(len(self.points)))

    @cached_property
    def image(self) -> tuple[Fraction, Fraction] | None:
        """The least and the greatest value, if it has them among those at its points."""
        if self.outside == "extend" or self.along is not None:
            return None
        return min(map(min, self.values)), max(map(max, self.values))

    @cached_property
    def grid(self) -> Grid:
        ends = [[_enclosing(point) for point in points] for points in self.points]
        return Grid(ends, lambda *cell: [*map(_nearest, self.polynomial(*cell))], not self.is_total)

    def polynomial(self, i: int, j: int = 0) -> Numbers:
        """The coefficients of 1, x, y and x y on a cell."""
        across = self._weights(1, j) if len(self.points) == 2 else [(0, _ONE, _ZERO)]
        c = [_ZERO] * 4
        for (row, a0, a1), (column, b0, b1) in product(self._weights(0, i), across):
            value = self.values[row][column]
            for k, (a, b) in enumerate(((a0, b0), (a1, b0), (a0, b1), (a1, b1))):
                c[k] += value * a * b
        if self.along is None:
            return tuple(c)
        return (c[2], c[3], _ZERO, _ZERO) if self.along else (c[1], _ZERO, c[3], _ZERO)

    def _weights(self, axis: int, cell: int) -> list[tuple[int, Fraction, Fraction]]:
        """Each point that counts in the cell, with its weight there as a level and a slope."""
        points = self.points[axis]
        upper = min(max(cell, 1), len(points) - 1)
        if upper != cell and self.outside != "extend":
            return [(upper if cell else 0, _ONE, _ZERO)]
        low, high = points[upper - 1 : upper + 1]
        slope = 1 / (high - low)
        return [(upper - 1, high * slope, -slope), (upper, -low * slope, slope)]

    def at(self, *args: Fraction) -> Fraction | None:
        """None where it has no single value."""
        pairs = list(zip(self.points, args, strict=True))
        inside = all(points[0] <= x <= points[-1] for points, x in pairs)
        if self.along is not None or not (inside or self.is_total):
            return None
        c, (x, y) = self.polynomial(*(bisect_left(*pair) for pair in pairs)), (*args, _ZERO)[:2]
        return c[0] + c[1] * x + c[2] * y + c[3] * x * y

    def ball(self, *args: arb) -> arb:
        """Encloses its values on the balls. It is not finite unless they are proved defined."""
        cells = list(map(self._cells_met, self.points, args))
        if not all(cells):
            return arb("nan")
        x, y = (*args, arb(0))[:2]
        polynomials = (map(_ball, self.polynomial(*cell)) for cell in product(*cells))
        return reduce(arb.union, (a + b * x + (c + d * x) * y for a, b, c, d in polynomials))

    def _cells_met(self, points: Numbers, x: arb) -> range:
        """There are none if it may be undefined. Any cell that is left out is proved to miss x."""
        is_inside = x >= _ball(points[0]) and x <= _ball(points[-1])
        if not (x.is_finite() and (is_inside or self.is_total)):
            return range(0)
        first = bisect_left(points, True, key=lambda point: not _ball(point) < x)
        return range(first, bisect_left(points, True, key=lambda point: _ball(point) > x) + 1)


def _ball(value: Fraction) -> arb:
    return arb(fmpq(value.numerator, value.denominator))


def _nearest(value: Fraction) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.nan


def _enclosing(value: Fraction) -> tuple[float, float]:
    near = float(value)
    low = near if near <= value else math.nextafter(near, -math.inf)
    return low, near if near >= value else math.nextafter(near, math.inf)
