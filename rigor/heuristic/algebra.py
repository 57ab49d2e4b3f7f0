"""Differential algebra: truncated polynomials in plain floats, on the compiled kernels.

A vector of polynomials is an array [monomial][lane], with the constant terms in row 0. A series in
time has one more axis in front, for the power of the time offset.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.space import space
from rigor.proof.backends import backend_for

Floats = NDArray[np.float64]


class Breakdown(ArithmeticError):
    """The method cannot go on for one subdomain. The message is the reason shown to the user."""


class Algebra:
    """Polynomials of one order in some variables. With no variables, they are plain numbers."""

    def __init__(self, variables: int, order: int) -> None:
        self.order, self._backend = order, backend_for()
        self.space = space((1,) * variables, order if variables else 0)
        # One order higher, so that a derivative in time still has the full order.
        self.timed = space((1,) * (variables + 1), order + 1)
        powers = (np.full((self.space.size, 1), power) for power in range(order + 2))
        self._places = np.array(
            [self.timed.locate(np.hstack([self.space.exponents, column])) for column in powers]
        )

    def box(self, centres: Floats, radii: Floats) -> Floats:
        """Lane i is centres[i] + radii[i] times variable i."""
        values: Floats = np.where(self.space.degrees[:, None] == 1, self.space.exponents * radii, 0)
        values[0] = centres
        return values

    def with_time(self, values: Floats) -> Floats:
        """The same polynomials over `timed`."""
        lifted = np.zeros((self.timed.size, values.shape[1]))
        lifted[self._places[0]] = values
        return lifted

    def series(self, timed_values: Floats) -> Floats:
        """Polynomials over `timed`, as a series in time."""
        return np.where(self._places[:, :, None] >= 0, timed_values[self._places], 0.0)

    def integral(self, timed_values: Floats) -> Floats:
        """Polynomials over `timed`, integrated in time from 0 and truncated."""
        model = from_floats(self._backend, self.timed, timed_values)
        return model.remap(self.timed.integral(len(self.timed.weights) - 1, self.timed)).floats()

    def multiply(self, a: Floats, b: Floats) -> Floats:
        left, right = (from_floats(self._backend, self.space, factor) for factor in (a, b))
        return (left * right).floats()

    def compose(self, series: Floats, offset: Floats) -> Floats:
        """The series at a time offset that is itself one polynomial."""
        offsets = np.repeat(offset, series.shape[2], axis=1)
        total: Floats = series[-1]
        for coefficient in series[-2::-1]:
            total = self.multiply(total, offsets) + coefficient
        return total

    def invert(self, series: Floats) -> Floats:
        """The time offset at which a scalar series is zero, as a polynomial.

        This is the inverse of the map (variables, offset) -> (variables, series), taken at zero.
        Each round of the fixed-point iteration gains an order.
        """
        offset: Floats = np.zeros_like(series[0])
        # The spare rounds absorb a constant term that is not quite zero.
        for _ in range(self.order + 3):
            offset = offset - self.compose(series, offset) / series[1, 0, 0]
        return offset


def derivative(series: Floats) -> Floats:
    powers = np.arange(1, len(series), dtype=np.float64)
    return series[1:] * powers[:, None, None]
