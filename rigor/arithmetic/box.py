"""The range of one variable x of a Taylor model, and the change to its scaled twin in [-1, 1]."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

from rigor.arithmetic.exact import Ends

ONE = Fraction(1)


@dataclass(frozen=True)
class AxisScale:
    """x = centre + radius * scaled. An end that is not rational is known only by an enclosure."""

    low: Ends
    high: Ends

    @property
    def centre(self) -> Ends:
        return (self.low[0] + self.high[0]) / 2, (self.low[1] + self.high[1]) / 2

    @property
    def radius(self) -> Ends:
        return (self.high[0] - self.low[1]) / 2, (self.high[1] - self.low[0]) / 2

    @property
    def may_be_point(self) -> bool:
        return self.radius[0] <= 0

    @property
    def limits(self) -> Ends:
        """The values that are certainly in range; for what may be a point, its enclosure."""
        return (self.low[0], self.high[1]) if self.may_be_point else (self.low[1], self.high[0])

    def holds(self, values: Ends) -> bool:
        return self.limits[0] <= values[0] and values[1] <= self.limits[1]

    def scaled(self, values: Ends) -> Ends:
        """Encloses the scaled variable at those values, which is monotonic in x and in each end."""
        if self.may_be_point:
            return -ONE, ONE
        corners = [2 * (x - a) / (b - a) - 1 for x in values for a in self.low for b in self.high]
        return min(corners), max(corners)
