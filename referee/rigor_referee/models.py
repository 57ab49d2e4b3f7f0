"""Taylor models, and sets of errors. Vectors are rows, so a matrix M takes e to e M.

Each operation's result holds the exact result for all that its operands hold.
"""

from functools import cached_property, lru_cache
from math import comb
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from . import guesses
from .errors import limit
from .monomials import Monomials, Shape, placement
from .rounding import Array, above, gamma, split, up


class Model:
    """Every function on [-1, 1]^m that is within `error` of the polynomial with these terms.

    `terms` is [..., monomial, column], and `error` is [..., column]. The distance is also at most
    `mean` **on average**: it is below some function that grows with |tau| and has that mean.
    """

    def __init__(self, monomials: Monomials, terms: Array, error: Any = 0.0, mean: Any = None):
        self.monomials, self.terms = monomials, terms
        self.error: Array = error + np.zeros(terms.shape[:-2] + terms.shape[-1:])
        self.mean: Array = self.error if mean is None else mean

    @cached_property
    def norm(self) -> Array:
        """A bound on the polynomial."""
        return up(self.by_degree[..., 0, :, :].sum(-2))

    @cached_property
    def by_degree(self) -> Array:
        """Bounds on each degree's sum of |terms|: its peak, and its root mean square over tau."""
        return up(self.monomials.by_degree @ abs(self.terms)[..., None, :, :])

    @property
    def size(self) -> Array:
        return up(self.norm, self.error)

    def high(self) -> Array:
        """An upper bound. A monomial of even powers lies in [0, 1], and any other in [-1, 1]."""
        rest, odd = self.terms[1:], (self.monomials.exponents[1:] % 2).any(1, keepdims=True)
        rise = np.where(odd, abs(rest), np.maximum(rest, 0)).sum(0)
        return above(self.terms[0], up(rise, self.error))

    def to(self, target: Monomials) -> "Model":
        """The same with other monomials. The terms that they lack join the error."""
        if target is self.monomials:
            return self
        kept, places, lost = placement(self.monomials, target)
        terms = np.zeros((target.size, self.terms.shape[1]))
        terms[places] = self.terms[kept]
        return Model(target, terms, up(self.error, lost @ abs(self.terms)))

    def plus(self, other: "Model", sign: int = 1) -> "Model":
        assert other.monomials is self.monomials
        terms, error = self.terms + sign * other.terms, up(self.error, other.error)
        return Model(self.monomials, terms, up(error, gamma(1) * abs(terms).sum(-2)))

    def times(self, other: "Model") -> "Model":
        """The product with each of the other's rows of models, whose errors must be 0."""
        shape = self.monomials
        assert isinstance(shape, Shape) and other.monomials is shape and not other.error.any()
        rest = self.terms.copy()
        rest[0] = 0
        right = other.terms.reshape(-1, *self.terms.shape)
        terms, live = self.terms[0] * right, np.flatnonzero(right.any((1, 2)))
        if len(live) and rest.any():
            terms[live, 1:] += shape.convolve(rest, right[live])
        errors = up(product_error(self, other), self.error * other.norm[..., None, :])
        return Model(shape, terms.reshape(other.terms.shape), *errors.swapaxes(0, -2))

    def mapped(self, matrix: Array, doubt: Any = 0.0) -> "Model":
        """The row of models times any matrix that is within `doubt` of this one."""
        rounding, doubt = gamma(len(matrix)) * self.norm @ abs(matrix), doubt + 0 * matrix
        error = up(self.error @ abs(matrix), self.size @ doubt, rounding)
        return Model(self.monomials, self.terms @ matrix, error)

    def table(self, axis: int) -> Array:
        """The terms as [power of one variable, monomial in the others, column]."""
        padded = np.vstack([self.terms, np.zeros_like(self.terms[:1])])
        return padded[self.monomials.along(axis)]

    def within(self, axis: int, centre: fmpq, radius: fmpq) -> "Model":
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
    """A computed product's error at its peak, and on average, by the Cauchy-Schwarz inequality."""
    shape = left.monomials
    assert isinstance(shape, Shape)
    lost = up(shape.sums > shape.order, gamma(shape.depth))
    return up((left.by_degree * (lost @ right.by_degree)).sum(-2))


@lru_cache(1024)
def _powers(centre: fmpq, radius: fmpq, count: int) -> tuple[Array, float]:
    """Column k has the coefficients of (centre + radius x)^k. Also, a bound on a column's error."""
    pairs = [(j, k) for j in range(count) for k in range(count)]
    numbers = split(comb(k, j) * centre ** max(k - j, 0) * radius**j for j, k in pairs)
    matrix, doubt = np.reshape(numbers, (2, count, count))
    return matrix, float(up(doubt.sum(0)).max())


class Zonotope(NamedTuple):
    """Every sum of the generators, each times a number in [-1, 1], and of a point of the box."""

    generators: Array
    box: Array

    @property
    def radii(self) -> Array:
        return up(abs(self.generators).sum(0), self.box)

    @property
    def rows(self) -> Array:
        """The same set as generators alone."""
        return np.vstack([self.generators, np.diag(self.box)])

    def plus(self, other: "Zonotope") -> "Zonotope":
        return Zonotope(np.vstack([self.generators, other.generators]), up(self.box, other.box))

    def widened(self, box: Array) -> "Zonotope":
        return Zonotope(self.generators, up(self.box, box))

    def mapped(self, matrix: Array, doubt: Any = 0.0) -> "Zonotope":
        """The image under any matrix that is within `doubt` of this one."""
        slip = up(gamma(len(matrix)) * abs(matrix), doubt)
        return Zonotope(self.rows @ matrix, up(self.radii @ slip))

    def boxed(self, count: int) -> "Zonotope":
        """A set that holds this one, in which all but `count` generators have joined the box."""
        loss = guesses.slants(self.generators.T)[0]
        kept = (np.argsort(np.argsort(-loss)) < count) & (loss > 1e-3)
        return Zonotope(self.generators[kept], up(self.box, abs(self.generators[~kept]).sum(0)))

    def reduced(self, count: int) -> "Zonotope":
        """A set that holds this one, with about `count` generators.

        For any B and C, the generators are C B + (G - C B). So each row of B is lengthened to the
        sum of its |C|, and the rest joins the box.
        """
        rows = self.rows
        basis, shares = guesses.reduction(rows, count)
        generators = up(abs(shares).sum(0))[:, None] * basis
        rounding = gamma(len(basis) + 1) * abs(generators).sum(0)
        return Zonotope(generators, up(abs(rows - shares @ basis).sum(0), rounding))


class Tube:
    """Every e = sum of s_a g_a(tau) + d, for |s_a| <= 1 and |d| <= slack, at each time tau.

    The generators are polynomials in tau, given as [power, generator, state], or are constant.
    """

    def __init__(self, generators: Array, slack: Array) -> None:
        self.generators, self.slack = np.array(generators, ndmin=3), slack
        self.box = up(abs(self.generators).sum((0, 1)), slack)

    def spread(self, tangent: Model, on_average: bool = False) -> Array:
        """A bound on e T, at its peak or on average, for polynomials T [state, monomial, column].

        Each g_a T is multiplied out before magnitudes are taken, so a thin tube stays thin.
        """
        live = np.flatnonzero(tangent.terms.any((1, 2)))
        terms = tangent.terms[live]
        table, means = tangent.monomials.delayed(len(self.generators))
        rows = max(len(live) * len(table), self.generators.shape[1])
        limit(rows * table.shape[1] * terms.shape[2], 2**23, "terms in the image of a tube")
        right = np.concatenate([terms, np.zeros_like(terms[:, :1])], 1).take(table, 1)
        depth, (products, columns) = len(live) * len(table), right.shape[2:]
        left = self.generators[:, :, live].transpose(1, 2, 0)
        images = left.reshape(len(left), depth) @ right.reshape(depth, products * columns)
        along = means**on_average @ (np.ones(len(images)) @ abs(images)).reshape(products, columns)
        sizes = tangent.by_degree[:, int(on_average)].sum(1)
        return up(along, (self.slack + gamma(depth) * self.box) @ sizes)
