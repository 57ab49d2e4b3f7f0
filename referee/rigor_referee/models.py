"""Taylor models. Each operation's result holds the exact result for all that its operands hold."""

from __future__ import annotations

from functools import cached_property, lru_cache
from math import comb
from typing import Any

import numpy as np
from flint import fmpq

from .monomials import Monomials, Shape, placement
from .rounding import Array, above, gamma, split, up


class Model:
    """Every function on [-1, 1]^m that is within `error` of the polynomial with these terms.

    `terms` is [..., monomial, column], and `error` is [..., column].
    """

    def __init__(self, monomials: Monomials, terms: Array, error: Any = 0.0) -> None:
        self.monomials, self.terms = monomials, terms
        self.error: Array = error + np.zeros(terms.shape[:-2] + terms.shape[-1:])

    @cached_property
    def norm(self) -> Array:
        """A bound on the polynomial."""
        return up(np.ones(self.monomials.size) @ abs(self.terms))

    @cached_property
    def by_degree(self) -> Array:
        """A bound on the polynomial's part of each degree."""
        assert isinstance(self.monomials, Shape)
        return up(self.monomials.by_degree @ abs(self.terms))

    @property
    def size(self) -> Array:
        return up(self.norm, self.error)

    @property
    def polynomial(self) -> Model:
        return Model(self.monomials, self.terms)

    def high(self) -> Array:
        """An upper bound. A monomial of even powers lies in [0, 1], and any other in [-1, 1]."""
        rest, odd = self.terms[1:], (self.monomials.exponents[1:] % 2).any(1, keepdims=True)
        rise = np.where(odd, abs(rest), np.maximum(rest, 0)).sum(0)
        return above(self.terms[0], up(rise, self.error))

    def low(self) -> Array:
        return -Model(self.monomials, -self.terms, self.error).high()

    def to(self, target: Monomials) -> Model:
        """The same with other monomials. The terms that they lack join the error."""
        if target is self.monomials:
            return self
        kept, places, lost = placement(self.monomials, target)
        terms = np.zeros((target.size, self.terms.shape[1]))
        terms[places] = self.terms[kept]
        return Model(target, terms, up(self.error, abs(self.terms[lost]).sum(0)))

    def plus(self, other: Model, sign: int = 1) -> Model:
        assert other.monomials is self.monomials
        terms, error = self.terms + sign * other.terms, up(self.error, other.error)
        return Model(self.monomials, terms, up(error, gamma(1) * abs(terms).sum(-2)))

    def times(self, other: Model) -> Model:
        """The product with each of the other's rows of models, whose errors must be 0."""
        shape = self.monomials
        assert isinstance(shape, Shape) and other.monomials is shape and not other.error.any()
        rest = self.terms.copy()
        rest[0] = 0
        right = other.terms.reshape(-1, *self.terms.shape)
        terms, live = self.terms[0] * right, np.flatnonzero(right.any((1, 2)))
        right = right[live]
        for degree, rows in shape.rows.items() if len(live) else ():
            if degree:
                terms[live, rows] += shape.convolve(rest, right, degree)
        error = up(product_error(self, other), self.error * other.norm)
        return Model(shape, terms.reshape(other.terms.shape), error)

    def mapped(self, matrix: Array, doubt: Any = 0.0) -> Model:
        """The row of models times any matrix that is within `doubt` of this one."""
        rounding = gamma(len(matrix)) * self.norm @ abs(matrix)
        error = up(self.error @ abs(matrix), self.size @ (doubt + 0 * matrix), rounding)
        return Model(self.monomials, self.terms @ matrix, error)

    def table(self, axis: int) -> Array:
        """The terms as [power of one variable, monomial in the others, column]."""
        padded = np.vstack([self.terms, np.zeros_like(self.terms[:1])])
        return padded[self.monomials.along(axis)]

    def within(self, axis: int, centre: fmpq, radius: fmpq) -> Model:
        """One variable x becomes centre + radius x, which stays within [-1, 1].

        The magnitudes of the coefficients of (centre + radius x)^k then sum to at most 1.
        """
        assert radius >= 0 and abs(centre) + radius <= 1
        if radius == 1:
            return self
        table = self.table(axis)
        matrix, doubt = _powers(centre, radius, len(table))
        terms = np.zeros((self.monomials.size + 1, table.shape[2]))
        terms[self.monomials.along(axis)] = np.tensordot(matrix, table, 1)
        error = up(self.error, doubt * self.norm, gamma(len(table)) * self.norm)
        return Model(self.monomials, terms[:-1], error)


def product_error(left: Model, right: Model) -> Array:
    """The distance of a computed product from that of two polynomials of one shape."""
    shape = left.monomials
    assert isinstance(shape, Shape)
    truncation = (left.by_degree * (shape.dropped @ right.by_degree)).sum(-2)
    return up(truncation, gamma(shape.depth) * left.norm * right.norm)


@lru_cache(1024)
def _powers(centre: fmpq, radius: fmpq, count: int) -> tuple[Array, float]:
    """Column k has the coefficients of (centre + radius x)^k. Also, a bound on a column's error."""
    pairs = [(j, k) for j in range(count) for k in range(count)]
    numbers = split(comb(k, j) * centre ** max(k - j, 0) * radius**j for j, k in pairs)
    matrix, doubt = np.reshape(numbers, (2, count, count))
    return matrix, float(up(doubt.sum(0)).max())
