"""Continuous functions of one variable that are made of straight pieces, in exact arithmetic."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from fractions import Fraction
from math import inf, nextafter
from typing import NamedTuple

from rigor.kernels.rigorous.curves import BrokenFitter

# A slope and an intercept.
Line = tuple[Fraction, Fraction]


class Polyline(NamedTuple):
    """`lines[i]` holds up to `knots[i]`, and the last line from the last knot on."""

    knots: tuple[Fraction, ...]
    lines: tuple[Line, ...]

    @staticmethod
    def line(slope: Fraction, intercept: Fraction) -> Polyline:
        return Polyline((), ((slope, intercept),))

    def scaled(self, factor: Fraction) -> Polyline:
        return Polyline(self.knots, tuple((factor * a, factor * b) for a, b in self.lines))

    def plus(self, other: Polyline) -> Polyline:
        knots = sorted({*self.knots, *other.knots})
        pairs = ((self._at(x), other._at(x)) for x in _within(knots))
        return _joined(knots, [(a + c, b + d) for (a, b), (c, d) in pairs])

    def maximum(self, other: Polyline) -> Polyline:
        """Between the knots and the zeros of their difference, one of them is the larger."""
        gap = self.plus(other.scaled(Fraction(-1)))
        knots = sorted({*self.knots, *other.knots, *(-b / a for a, b in gap.lines if a)})
        return _joined(knots, [(self if gap(x) > 0 else other)._at(x) for x in _within(knots)])

    def __call__(self, x: Fraction) -> Fraction:
        slope, intercept = self._at(x)
        return slope * x + intercept

    def _at(self, x: Fraction) -> Line:
        return self.lines[bisect_left(self.knots, x)]

    def curve(self) -> BrokenFitter:
        """Raises OverflowError if a number is too large for a double."""
        values = [self(x) for x in self.knots or [Fraction(0)]]
        before, after = self.lines[0][0], self.lines[-1][0]
        low = -inf if before > 0 or after < 0 else _outward(min(values), -inf)
        high = inf if before < 0 or after > 0 else _outward(max(values), inf)
        slopes, intercepts = ([float(x) for x in part] for part in zip(*self.lines, strict=True))
        return BrokenFitter([float(x) for x in self.knots], slopes, intercepts, (low, high))


def _within(knots: list[Fraction]) -> Iterator[Fraction]:
    """A point inside each piece."""
    ends = [knots[0] - 1, *knots, knots[-1] + 1] if knots else [Fraction(0)] * 2
    return ((ends[i] + ends[i + 1]) / 2 for i in range(len(ends) - 1))


def _joined(knots: list[Fraction], lines: list[Line]) -> Polyline:
    bends = [i for i in range(len(knots)) if lines[i] != lines[i + 1]]
    return Polyline(tuple(knots[i] for i in bends), (*(lines[i] for i in bends), lines[-1]))


def _outward(value: Fraction, direction: float) -> float:
    near = float(value)
    return near if near == value else nextafter(near, direction)
