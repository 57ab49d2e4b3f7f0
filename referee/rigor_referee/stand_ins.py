"""Operations for which a polynomial q stands in. Its gap from f is a local error."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from flint import arb

from . import functions, guesses
from .functions import Function
from .models import Model
from .rounding import Array, gamma, split, up


class Relu(Function):
    """Any line stands in for it. The gap is linear on each side of 0, so three points bound it."""

    line: tuple[Array, Array] | None = None

    def fit(self, deviation: Array) -> None:
        self.line = guesses.relu_line(*self.reach(deviation))

    def needs_fit(self) -> bool:
        return True

    def grow(self, degree: int, rows: slice) -> None:
        self.line = self.line or guesses.relu_line(self.u[0], self.u[0])
        self.w[rows] = self.line[1] * self.u[rows] + (0 if degree else self.line[0])

    def enclose(self) -> tuple[Model, list[Model]]:
        assert self.line
        offset, slope = self.line
        rounding = up(gamma(2) * (abs(offset) + abs(slope) * self.argument.norm))
        return Model(self.shape, self.w, rounding), [self._constant(slope)]

    def gap(self, deviation: Array) -> Any:
        assert self.line
        (offset, slope), (low, high) = self.line, self.reach(deviation)
        points = np.array([low, np.clip(0, low, high), high])
        rises = ((points > 0) - slope) * points
        return up(abs(rises - offset), gamma(2) * abs(rises)).max(0)


class Fitted(Function):
    """In the columns that are `wide`, q(u - U(0)) stands in. The others have f's series.

    The series of a wide column is that of the argument 1, and is not used.
    """

    series: type[functions.Series]
    choose: Callable[..., tuple[Array, Array]]  # `wide` as 0 or 1, and q [power, column].

    def prepare(self) -> None:
        self.narrow = self.series(self.shape, [np.zeros_like(self.u)])
        self.q, self.wide = np.zeros((1, self.u.shape[1])), np.zeros(self.u.shape[1])
        self.fitted = self.fitted_slope = self._constant(0.0)

    def needs_fit(self) -> bool:
        return bool(self.wide.any() or self.choose(*self.ends)[0].any())

    def fit(self, deviation: Array) -> None:
        self.wide, self.q = self.choose(*self.reach(deviation))
        shift = Model(self.shape, self.u - self._constant(self.u[0]).terms)
        for coefficient in self.q[::-1] if self.wide.any() else ():  # Horner's rule.
            self.fitted_slope = self.fitted_slope.times(shift).plus(self.fitted)
            self.fitted = self.fitted.times(shift).plus(self._constant(coefficient))

    def grow(self, degree: int, rows: slice) -> None:
        self.narrow.u[rows] = np.where(self.wide, degree == 0, self.u[rows])
        self.narrow.grow(degree, rows)
        self.w[rows] = np.where(self.wide, self.fitted.terms[rows], self.narrow.w[rows])

    def enclose(self) -> tuple[Model, list[Model]]:
        value, (slope,) = self.narrow.enclose()
        return self._either(self.fitted, value), [self._either(self.fitted_slope, slope)]

    def _either(self, wide: Model, narrow: Model) -> Model:
        terms = np.where(self.wide, wide.terms, narrow.terms)
        return Model(self.shape, terms, np.where(self.wide, wide.error, narrow.error))

    def curvature(self, deviation: Array) -> Any:
        far = up(abs(np.array(self.reach(deviation)) - self.u[0]).max(0))
        narrow = self.narrow.curvature(np.where(self.wide, 0, deviation))
        return np.where(self.wide, self.stand_in_curvature(far), narrow)

    def stand_in_curvature(self, far: Array) -> Array:
        k = np.arange(len(self.q))[:, None]
        return up(_horner((k * (k - 1) * abs(self.q))[2:], far))


class Root(Fitted):
    """A square root, whose true u is never negative. Near 0, a constant stands in."""

    series = functions.Sqrt

    def choose(self, low: Array, high: Array) -> tuple[Array, Array]:
        return guesses.is_near_zero(low, high), self._image(low, high).mean(0)[None]

    def grow(self, degree: int, rows: slice) -> None:
        if not degree:
            self.wide = np.maximum(self.wide, guesses.is_near_zero(self.u[0], self.u[0]))
        super().grow(degree, rows)

    def gap(self, deviation: Array) -> Any:
        return self.wide * up(abs(self._image(*self.reach(deviation)) - self.w[0]).max(0))

    def _image(self, low: Array, high: Array) -> Array:
        """IEEE 754 rounds a square root to nearest."""
        return np.nextafter(np.sqrt(np.maximum([low, high], 0)), [[0.0], [np.inf]])


class FittedTanh(Fitted):
    series = functions.Tanh

    def choose(self, low: Array, high: Array) -> tuple[Array, Array]:
        width, order = self.ends[1] - self.ends[0], int(self.shape.exponents.max())
        return guesses.tanh_fit(self.u[0], low, high, width, order)

    def gap(self, deviation: Array) -> Any:
        """It is found on a grid. Between two points h apart, it grows by h^2 |f'' - q''| / 8."""
        if not self.wide.any():
            return 0.0
        low, high = self.reach(deviation)
        grid = np.round(np.linspace(np.floor(256 * low), np.ceil(256 * high), 257))
        shifts, spacing = grid / 256 - self.u[0], up(abs(np.diff(grid, axis=0)).max(0) / 256)
        table, doubt = _tanh_table()
        values = np.sign(grid) * table[np.fmin(abs(grid), len(table) - 1).astype(np.intp)]
        far = up(abs(shifts).max(0))
        between = spacing * spacing * up(0.77, self.stand_in_curvature(far)) / 8
        rounding = gamma(3 * len(self.q)) * _horner(abs(self.q), far)
        on_grid = abs(values - _horner(self.q, shifts)).max(0)
        return self.wide * up(on_grid, between, rounding, doubt)


@cache
def _tanh_table() -> tuple[Array, Array]:
    """tanh at the multiples of 1/256 up to 20, and a bound on the error there and beyond."""
    table, errors = split((arb(k) / 256).tanh() for k in range(20 * 256 + 1))
    return table, up(errors.max(), 2.0**-56)  # 1 - tanh(20) < 2 exp(-40) < 2^-56.


def _horner(coefficients: Array, x: Array) -> Array:
    result = np.zeros_like(x)
    for coefficient in coefficients[::-1]:
        result = result * x + coefficient
    return result


FUNCTIONS: dict[str, type[Function]] = {
    **{"copy": Function, "product": functions.Product, "sin": functions.Sine, "relu": Relu},
    **{"exp": functions.Exp, "log": functions.Log, "sqrt": functions.Sqrt, "root": Root},
    **{"tanh": FittedTanh, "softplus": functions.Softplus, "reciprocal": functions.Reciprocal},
}
