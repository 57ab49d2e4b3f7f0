"""Tensors as a binary32 runtime holds them, and the bounds for its sums and products.

One rounding moves a number z by at most U |z| + TINY. An error stays pending, as a bound, through
the sums and scalings that follow it, and becomes one slack node when its sign begins to matter.

Overflow needs no case of its own. Every computed z has at least `_NOTICE` |z| in some allowance,
so that slack is undefined once |z| reaches 2^127. No pending error is ever scaled down.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from rigor.errors import InputError
from rigor.model.onnx.allowances import UNDEFINED_FROM, Bound, magnitude
from rigor.model.onnx.tensors import Array, Floats, Tensor, dense, signal

U = 2.0**-24
# Twice the largest number that may be flushed to zero.
TINY = 2.0**-125
_OVERFLOW = 2.0**127
_NOTICE = UNDEFINED_FROM / _OVERFLOW
# Within these, nothing inside a compound node overflows, and what underflows stays negligible.
MODERATE_WEIGHT, MODERATE_SIGNAL = 2.0**30, 2.0**50

Count = TypeVar("Count", float, Floats)


def gamma(roundings: Count) -> Count:
    """A bound on the relative error of so many roundings in a row."""
    return roundings * U / (1 - roundings * U)


class Terms(NamedTuple):
    """For each entry, the binary32 or exact numbers that a runtime is about to add up."""

    # How many may be other than 0.
    number: Floats
    # The sum of their magnitudes.
    size: Bound
    # How far their exact sum may be from the value in real numbers.
    error: Bound

    def joined(self, other: Terms) -> Terms:
        return Terms(self.number + other.number, self.size + other.size, self.error + other.error)


@dataclass(frozen=True, eq=False)
class Rounded:
    """The runtime's tensor is within `error` + `relative` |value| of `value`, entry by entry."""

    value: Tensor
    error: Bound
    relative: Floats
    # Set for a layer without a bias: a runtime may take the Add that follows into the same sum.
    terms: Terms | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def is_exact(self) -> bool:
        return self.error.is_zero and not self.relative.any()

    @property
    def is_weight(self) -> bool:
        """Whether it is a real constant that was rounded at most once."""
        if not self.value.is_constant or self.value.is_integer:
            return False
        return bool((self.distance().least <= U * magnitude(self.value).least + TINY).all())

    def distance(self) -> Bound:
        """From the value to the runtime's tensor."""
        if not self.relative.any():
            return self.error
        return self.error + magnitude(self.value) * self.relative

    def size(self) -> Bound:
        """Of the runtime's tensor."""
        return self.error + magnitude(self.value) * (1 + self.relative)

    @cached_property
    def settled(self) -> Tensor:
        """The runtime's tensor itself."""
        if self.is_exact:
            return self.value
        return self.value + self.value.holding(self.distance().slack(self.value.budget))

    def picked(self, numbers: Array, value: Tensor) -> Rounded:
        """The entries with these numbers, counted from 1, whose values are `value`."""
        if np.array_equal(numbers.ravel(), numbered(self.value).ravel()):
            return self if value.shape == self.shape else replace(self, value=value)
        relative = Bound(self.relative).picked(numbers).least
        return Rounded(value, self.error.picked(numbers), relative)

    def rounded(self, roundings: Floats | float = 1.0, tiny: Floats | float = TINY) -> Rounded:
        """After so many more roundings. Each is relative to the runtime's tensor, not the value."""
        more = gamma(np.asarray(roundings, dtype=np.float64))
        relative = self.relative + more * (1 + self.relative)
        return Rounded(self.value, self.error * (1 + more) + tiny, relative)


def numbered(x: Tensor) -> Array:
    return np.arange(1, x.data.size + 1).reshape(x.shape)


def exact(value: Tensor) -> Rounded:
    zeros = np.zeros(value.data.size)
    return Rounded(value, Bound(zeros), zeros)


def within(value: Tensor, error: Bound | float, relative: float = 0) -> Rounded:
    """For a result that is not bounded, `relative` must be positive, to notice an overflow."""
    zeros = np.zeros(value.data.size)
    return Rounded(value, Bound(zeros) + error, zeros + (relative and max(relative, _NOTICE)))


def as_given(x: Tensor) -> Rounded:
    """The input or a weight, once it is a binary32 number."""
    if x.is_integer:
        return exact(x)
    if not x.is_constant:
        return exact(x).rounded()
    # An infinite limit stays infinite. Any other use of it is refused.
    weights = np.where(np.isinf(x.floats()), 0, x.floats()).ravel()
    if (abs(weights) > np.finfo(np.float32).max).any():
        raise InputError("a weight is too large for binary32")
    subnormal = (weights != 0) & (abs(weights) < TINY / 2)
    error = np.where(subnormal, TINY, abs(weights.astype(np.float32) - weights))
    return replace(exact(x), error=Bound(error))


def require_no_overflow(x: Rounded) -> Rounded:
    """A computed constant has no slack node to notice it."""
    if x.value.is_constant and not (x.size().least < _OVERFLOW).all():
        raise InputError("a constant is too large for binary32")
    return x


def if_moderate(result: Tensor, x: Rounded, *weights: Floats | float) -> Tensor:
    """The result, but undefined unless the magnitudes of x sum to less than MODERATE_SIGNAL."""
    if any((np.abs(weight) > MODERATE_WEIGHT).any() for weight in weights):
        raise InputError("with rounding, this operator's weights must be within 2^30")
    total = x.size().mapped(np.ones((1, x.value.data.size)))
    watch = (total * (UNDEFINED_FROM / MODERATE_SIGNAL)).slack(result.budget)
    return result + signal(watch, (), result.budget) * 0


def broadcast(x: Rounded, shape: tuple[int, ...]) -> Rounded:
    if x.value.data.size != np.prod(shape) and not x.value.is_constant:
        x = exact(x.settled)  # The copies share one error.
    numbers = np.broadcast_to(numbered(x.value), shape)
    return x.picked(numbers, x.value.moved(np.broadcast_to(x.value.data, shape)))


def _together(a: Rounded, b: Rounded) -> tuple[Rounded, Rounded]:
    shape = np.broadcast_shapes(a.shape, b.shape)
    return broadcast(a, shape), broadcast(b, shape)


def negative(x: Rounded) -> Rounded:
    return replace(x, value=x.value * -1)


def _as_terms(x: Rounded) -> Terms:
    if x.terms is not None:
        return x.terms
    size = x.size()
    number = (size.least != 0) if x.value.is_constant else np.ones(size.least.size)
    return Terms(number.astype(np.float64), size, x.distance())


def summed(value: Tensor, terms: Terms) -> Rounded:
    """The sum of n terms, taken in any order.

    Let their magnitudes sum to T, and the terms to s. Any part of them sums to at most the
    positive ones or the negative ones, which is at most (T + |s|) / 2. Of the n - 1 additions, the
    last yields s and the others such a part, each off by at most the whole error E. So
        E <= U ((n - 2) (T + |s|) / 2 + |s|) + (n - 1) (U E + TINY),
    where |s| <= |value| + terms.error. At worst, where |s| = T, that is the usual gamma(n - 1) T.
    Scaling a part enlarges its errors by two more roundings, which the divisor allows for.
    """
    n = np.where(terms.number > 1, terms.number, 0)
    unit = U / (1 - (n + 1) * U)
    relative = unit * n / 2
    error = terms.error * (1 + relative) + terms.size * (unit * np.maximum(n - 2, 0) / 2)
    return require_no_overflow(Rounded(value, error + n * TINY, relative))


def add(a: Rounded, b: Rounded) -> Rounded:
    return total(_together(a, b))


def total(parts: Sequence[Rounded]) -> Rounded:
    """Of tensors of one shape, whose terms a runtime may add in any order."""
    value = reduce(Tensor.__add__, (part.value for part in parts))
    return summed(value, reduce(Terms.joined, map(_as_terms, parts)))


def _roundings_by(factor: Rounded) -> Floats:
    """How often a product with each entry of a constant rounds: a power of two is exact."""
    size = magnitude(factor.value).least
    is_power = np.isin(np.frexp(size)[0], (0, 0.5)) & (factor.distance().least == 0)
    return np.where(is_power, (size > 1) * _NOTICE / U, 1.0)


def multiply(a: Rounded, b: Rounded) -> Rounded:
    a, b = _together(a, b)
    x, factor = (b, a) if a.value.is_constant and not b.value.is_constant else (a, b)
    if not factor.value.is_constant:
        return exact(x.settled * factor.settled).rounded()
    size, off = magnitude(factor.value).least, factor.distance().least
    if (off > size).any():
        return exact(x.settled * factor.settled).rounded()
    if (size < 1).any() and not x.value.is_constant:
        x = exact(x.settled)
    # The factor is its value times 1 + d, with |d| <= drift.
    drift = np.divide(off, size, out=np.zeros(size.size), where=off > 0)
    relative = x.relative + drift * (1 + x.relative)
    product = Rounded(x.value * factor.value, x.error * (size + off), relative)
    roundings = _roundings_by(factor)
    changes = (roundings > 0) | (size != 1)
    return require_no_overflow(product.rounded(roundings, np.where(changes, TINY, 0.0)))


def reciprocal(x: Rounded) -> Rounded:
    if not x.value.is_constant or not (inverse := x.value.apply("reciprocal")).is_constant:
        return exact(x.settled.apply("reciprocal")).rounded()
    size, off = magnitude(x.value).least, x.distance().least
    if (2 * off > size).any():
        raise InputError("a divisor may be zero in binary32")
    # |1 / (x + d) - 1 / x| <= |d| / (|x| - |d|) times |1 / x|.
    result = replace(exact(inverse), relative=off / (size - off))
    rounds = (_roundings_by(x) == 1).astype(np.float64)
    return require_no_overflow(result.rounded(rounds, np.where(size * TINY > 1, TINY, 0.0)))


def divide(a: Rounded, b: Rounded) -> Rounded:
    """The bound for a product with the reciprocal also covers a true division."""
    if b.value.is_constant:
        return multiply(a, reciprocal(b))
    a = broadcast(a, np.broadcast_shapes(a.shape, b.shape))
    quotient = exact(a.settled * b.settled.apply("reciprocal")).rounded(2)
    # The reciprocal itself may be flushed to zero.
    return replace(quotient, error=quotient.error + a.size() * TINY)


def dot(weights: Rounded, x: Rounded, alpha: Fraction, shape: tuple[int, ...]) -> Rounded:
    """`alpha * weights @ x`. Each product is rounded, or else fused into its addition."""
    value = dense(weights.value, x.settled).reshaped(*shape)
    scale, matrix = abs(float(alpha)), weights.shape
    off = weights.distance().least.reshape(matrix)
    reach = magnitude(weights.value).least.reshape(matrix) + off
    roundings, number = _roundings_by(weights).reshape(matrix), np.count_nonzero(reach, axis=1)
    underflow = number * TINY
    if alpha != 1:
        # It may be rounded itself, and be applied to either factor or to parts of the sum.
        value = if_moderate(value * alpha, x, reach, scale)
        roundings, underflow = roundings + 2, underflow + 2.0**-70
    growth, size = gamma(roundings), x.size()
    terms = Terms(
        number.astype(np.float64),
        size.mapped(scale * reach * (1 + growth)) + underflow,
        size.mapped(scale * (off + reach * growth)) + underflow,
    )
    return replace(summed(value, terms), terms=terms)
