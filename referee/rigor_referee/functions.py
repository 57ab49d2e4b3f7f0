"""The operations of a tape. Each acts on every column of its arguments apart.

An operation w = f(u) is given polynomials U, one degree at a time, and grows a polynomial W. It
then gives models of f(U) and of its derivatives at U. Last, it is told how far the true u may be
from U, and bounds the **bend**: how far the mean derivative from U to u is from the one at U.
That is at most half the deviation times the largest |f''| on the way.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from flint import arb

from . import guesses
from .forms import Fit
from .models import Model, product_error
from .monomials import Shape
from .rounding import Array, above, below, exp_up, gamma, require, split, up


class Function:
    """The operation w = u, and what all others share."""

    def __init__(self, shape: Shape, arguments: list[Array]) -> None:
        self.shape, self.arguments = shape, arguments
        self.u, self.pair = arguments[0], np.zeros((2, *arguments[0].shape))
        (self.w, self.g), self.du = self.pair, np.zeros_like(self.u)  # See `Series` for G and DU.
        self.argument = Model(shape, self.u)

    def fit(self, deviation: Array) -> None:
        """Choose a stand-in for f, where all of U is known before W grows."""

    def grow(self, degree: int, rows: slice) -> None:
        self.w[rows] = self.u[rows]

    def enclose(self) -> tuple[Model, list[Model]]:
        """Models of f(U), and of the derivative by each argument."""
        return Model(self.shape, self.w), [Model(self.shape, self._constant(1.0))]

    def bends(self, deviations: list[Array]) -> list[Array]:
        return [up(self.curvature(deviations[0]) * deviations[0] / 2)]

    def curvature(self, deviation: Array) -> Any:
        """A bound on |f''| within the deviation of U. It fails unless f is smooth there."""
        return 0.0

    def gap(self, deviation: Array) -> Any:
        """A bound on the distance of f from its stand-in, within the deviation of U."""
        return 0.0

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        return -Model(self.shape, -self.u).high(), self.argument.high()

    def reach(self, deviation: Any) -> tuple[Array, Array]:
        return below(self.ends[0], deviation), above(self.ends[1], deviation)

    def _constant(self, value: Any) -> Array:
        return np.where(self.shape.degrees[:, None], np.zeros_like(self.u), value)


class Product(Function):
    """u v - U V = (V + (v - V) / 2) (u - U) + (U + (u - U) / 2) (v - V)."""

    def grow(self, degree: int, rows: slice) -> None:
        self.w[rows] = self.u[0] * self.arguments[1][rows]
        if degree:
            self.du[rows] = self.u[rows]  # Here just U, without its constant.
            self.w[rows] += self.shape.convolve(self.du, self.arguments[1], degree)

    def enclose(self) -> tuple[Model, list[Model]]:
        second = Model(self.shape, self.arguments[1])
        value = Model(self.shape, self.w, *product_error(self.argument, second))
        return value, [second, self.argument]

    def bends(self, deviations: list[Array]) -> list[Array]:
        return [up(deviations[1] / 2), up(deviations[0] / 2)]


class Series(Function):
    """W grows by DW = G DU, where G stands for f'(U), and D multiplies each term by its degree.

    Take the ray from the centre to a point, on which a term of degree d grows as s^d for s in
    [0, 1]. There W' = G U' + rho, and `defect` bounds the integral of |rho|. Let f' = g(u, f) have
    the Lipschitz constant L in f, and let G be within eta of g(U, W). The error E = W - f(U) obeys
    |E'| <= |rho| + (eta + L |E|) |U'|. By Gronwall's lemma, with `length` for the integral of |U'|,
    |E| <= (|E(0)| + defect + eta length) exp(L length). G is within eta + L |E| of f'(U).
    The ray stays within |tau|, so the defect and eta may both be taken on average.
    """

    at: Any  # f on a ball, which is NaN where it is undefined.
    grow_slope: Callable[..., None]  # G's terms of one degree.
    slope_bounds: Callable[..., tuple[Any, Any]]  # eta and L, given W.

    def grow(self, degree: int, rows: slice) -> None:
        if degree:
            self.du[rows] = degree * self.u[rows]
            self.w[rows] = self.shape.convolve(self.du, self.g, degree) / degree
        else:
            self.w[0], self.first_error = split(self.at(arb(x)) for x in self.u[0].tolist())
        self.grow_slope(degree, rows)

    def defect(self, slope: Array, coarse: Any = 0.0) -> Array:
        """A product of degrees i and j is i U_i G_j s^(i + j - 1), given |G_j|.

        All of it is lost if it is dropped. Otherwise its rounding is, and any `coarse` share.
        """
        shape, sizes = self.shape, self.argument.by_degree
        self.length = up(sizes[0, 1:].sum(0))
        lost = up(shape.sums > shape.order, gamma(shape.depth + 2), coarse)
        return up((sizes * (lost * shape.sums[:, :1] / np.maximum(shape.sums, 1) @ slope)).sum(1))

    def enclose(self) -> tuple[Model, list[Model]]:
        self.value, self.slope = Model(self.shape, self.w), Model(self.shape, self.g)
        eta, lipschitz = self.slope_bounds(self.value)
        drift = up(self.first_error, self.defect(self.slope.by_degree), eta * self.length)
        self.value.error, self.value.mean = errors = up(drift * exp_up(up(lipschitz * self.length)))
        self.slope.error, self.slope.mean = up(eta, lipschitz * errors)
        return self.value, [self.slope]


class Sine(Series):
    """The cosine grows with it. Their errors rotate, so the length of that pair does not grow.

    High degrees are small and dear, so they are found in binary32. There n roundings lose at most
    the share n 2^-23, and an underflow 2^-150, in a factor or in any of at most 2^20 products.
    """

    def grow(self, degree: int, rows: slice) -> None:
        if degree > 0.6 * self.shape.order and self.du.dtype != np.float32:
            self.du, self.pair = self.du.astype(np.float32), self.pair.astype(np.float32)
        if degree:
            self.du[rows] = degree * self.u[rows]
            terms = self.shape.convolve(self.du, self.pair, degree)
            self.w[rows] = self.pair[0, rows] = terms[1] / degree
            self.g[rows] = self.pair[1, rows] = terms[0] / -degree
        else:
            near, error = split(y for x in self.u[0].tolist() for y in arb(x).sin_cos())
            self.w[0], self.g[0] = near[::2], near[1::2]
            self.first_error = up(error[::2], error[1::2])

    def enclose(self) -> tuple[Model, list[Model]]:
        self.value, shape = Model(self.shape, self.w), self.shape
        sine, cosine = self.value.by_degree, Model(shape, self.g).by_degree
        lengths = up(np.sqrt(sine * sine + cosine * cosine))
        defect = self.defect(lengths, (shape.sums > 0.6 * shape.order) * (shape.depth + 3) / 2**23)
        underflow = 2.0**-126 * (1 + self.length + lengths[0].sum(0))
        self.value.error, self.value.mean = errors = up(self.first_error, defect, underflow)
        return self.value, [Model(shape, self.g, *errors)]

    def curvature(self, deviation: Array) -> Any:
        return np.minimum(1, up(self.value.size, deviation))


class Exp(Series):
    at = staticmethod(arb.exp)

    def grow_slope(self, degree: int, rows: slice) -> None:
        self.g[rows] = self.w[rows]

    def slope_bounds(self, value: Model) -> tuple[Any, Any]:
        return 0.0, 1.0

    def curvature(self, deviation: Array) -> Any:
        return up(self.value.size * exp_up(deviation))


class Riccati(Series):
    """g = c - f^2, and |f^2 - W^2| <= (|f| + |W|) |f - W|."""

    c: int
    square = cached_property(lambda self: Product(self.shape, [self.w, self.w]))

    def grow_slope(self, degree: int, rows: slice) -> None:
        self.square.grow(degree, rows)
        self.g[rows] = self.c * (degree == 0) - self.square.w[rows]


class Tanh(Riccati):
    at, c = staticmethod(arb.tanh), 1

    def slope_bounds(self, value: Model) -> tuple[Any, Any]:
        return up(product_error(value, value), gamma(1) * abs(self.g[0])), up(1.0, value.norm)

    def curvature(self, deviation: Array) -> Any:
        """|f''| = 2 |f| f' is below 0.77. Since |f''| <= 2 f', f' grows at most as exp(2 u)."""
        steepest = np.minimum(1, up(self.slope.size * exp_up(2 * deviation)))
        return np.minimum(0.77, up(2 * np.minimum(1, up(self.value.size, deviation)) * steepest))


class Reciprocal(Riccati):
    at, c = staticmethod(lambda x: 1 / x), 0

    def largest(self, deviation: Any) -> Array:
        """A bound on |1 / u| within the deviation of U."""
        low, high = self.reach(deviation)
        require((low > 0) | (high < 0), "a divisor or a base may be 0")
        return up(1 / np.maximum(low, -high))

    def slope_bounds(self, value: Model) -> tuple[Any, Any]:
        return product_error(value, value), up(self.largest(0.0), value.norm)

    def curvature(self, deviation: Array) -> Any:
        largest = self.largest(deviation)
        return up(2 * largest * largest * largest)


class Log(Series):
    """Arb's logarithm is NaN unless U is positive at the centre, and U is nowhere 0."""

    at: Any = staticmethod(arb.log)
    derivative: type[Riccati] = Reciprocal

    def __init__(self, shape: Shape, arguments: list[Array]) -> None:
        super().__init__(shape, arguments)
        self.inner: Any = self.derivative(self.shape, [self.u])
        self.g, self.grow_slope = self.inner.w, self.inner.grow

    def slope_bounds(self, value: Model) -> tuple[Any, Any]:
        return self.inner.enclose()[0].error, 0.0

    def curvature(self, deviation: Array) -> Any:
        return up(np.square(self.inner.largest(deviation)))


class LogCosh(Log):
    at, derivative = staticmethod(lambda x: x.cosh().log()), Tanh

    def curvature(self, deviation: Array) -> Any:
        return 1.0


class Sqrt(Series):
    """g = f / (2 u), and |f''| = 1 / (4 u^1.5). As for the logarithm, U must be positive."""

    at = staticmethod(arb.sqrt)
    inverse = cached_property(lambda self: Reciprocal(self.shape, [self.u]))
    ratio = cached_property(lambda self: Product(self.shape, [self.w, self.inverse.w]))

    def grow_slope(self, degree: int, rows: slice) -> None:
        self.inverse.grow(degree, rows)
        self.ratio.grow(degree, rows)
        self.g[rows] = self.ratio.w[rows] / 2

    def slope_bounds(self, value: Model) -> tuple[Any, Any]:
        inverse = self.inverse.enclose()[0]
        eta = up(product_error(value, inverse), value.norm * [inverse.error, inverse.mean]) / 2
        return eta, self.inverse.largest(0.0) / 2

    def curvature(self, deviation: Array) -> Any:
        largest = self.inverse.largest(deviation)
        return up(largest * np.sqrt(largest) / 4)


class Fitted(Function):
    """A line stands in where a column is `wide`, and its gap from f is a local error."""

    def __init__(self, kind: str, shape: Shape, arguments: list[Array]) -> None:
        super().__init__(shape, arguments)
        self.kind, self.narrow = kind, _SERIES[kind](shape, [np.zeros_like(self.u)])
        self.wide: Any = None

    def needs_fit(self) -> bool:
        """Whether W, grown without `fit`, may be far from f(U)."""
        return bool(self.wide.any() or guesses.is_wide(self.kind, *self.ends, 0.0).any())

    def fit(self, deviation: Any, ends: Any = None) -> None:
        low, high = ends or self.reach(deviation)
        self.wide = guesses.is_wide(self.kind, low, high, deviation) | (self.kind == "relu")
        self.offset = self.slope = np.zeros(len(low))
        if self.wide.any():
            fit = Fit(self.kind, low[:, None], high[:, None])
            self.offset, self.slope = np.hstack(guesses.line(fit.u, fit.f, self.kind == "root")).T

    def grow(self, degree: int, rows: slice) -> None:
        if self.wide is None:
            self.fit(0.0, (below(self.u[0], 0.0), above(self.u[0], 0.0)))
        self.narrow.u[rows] = np.where(self.wide, degree == 0, self.u[rows])  # 1 is in any domain.
        self.narrow.grow(degree, rows)
        line = self.slope * self.u[rows] + (0 if degree else self.offset)
        self.w[rows] = np.where(self.wide, line, self.narrow.w[rows])

    def enclose(self) -> tuple[Model, list[Model]]:
        value, (slope,) = self.narrow.enclose()
        rounding = up(gamma(2) * (abs(self.offset) + abs(self.slope) * self.argument.norm))
        terms = np.where(self.wide, self._constant(self.slope), slope.terms)
        slope = Model(self.shape, terms, np.where(self.wide, 0, slope.error))
        errors = np.where(self.wide, rounding, [value.error, value.mean])
        return Model(self.shape, self.w, *errors), [slope]

    def curvature(self, deviation: Array) -> Any:
        return np.where(self.wide, 0, self.narrow.curvature(np.where(self.wide, 0, deviation)))

    def gap(self, deviation: Array) -> Any:
        if not self.wide.any():
            return 0.0
        fit = Fit(self.kind, *np.array(self.reach(deviation))[..., None])
        return np.where(self.wide, fit.distance(self.offset[:, None], self.slope[:, None])[:, 0], 0)


_SERIES = {"root": Sqrt, "tanh": Tanh, "relu": Function}  # A ReLU is wide whatever is guessed.
FUNCTIONS: dict[str, Any] = {kind: partial(Fitted, kind) for kind in _SERIES}
FUNCTIONS |= {"copy": Function, "product": Product, "reciprocal": Reciprocal, "sqrt": Sqrt}
FUNCTIONS |= {"sin": Sine, "exp": Exp, "log": Log, "log cosh": LogCosh}
