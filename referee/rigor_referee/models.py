"""Taylor models, and sets of errors. Vectors are rows, so a matrix M takes e to e M.

Each operation's result holds the exact result for all that its operands hold.
"""

from functools import cached_property, lru_cache
from math import comb
from typing import Any, NamedTuple, cast

import numpy as np
from flint import fmpq

from . import guesses
from .errors import limit
from .monomials import Monomials, Shape, placement
from .rounding import Array, Number, above, gamma, split, up

Box = list[tuple[Number, Number]]  # Each axis's centre and radius.


class Model:
    """Every function on [-1, 1]^m that is within `error` of the polynomial with these terms.

    `terms` is [..., monomial, column], and `error` is [..., column]. The distance is also at most
    `mean` **on average**: it is below some function that grows with |tau| and has that mean.
    """

    def __init__(self, monomials: Monomials, terms: Array, error: Any = 0.0, mean: Any = None):
        self.monomials, self.terms = monomials, terms
        self.error: Array = error + np.zeros(terms.shape[:-2] + terms.shape[-1:])
        self.mean: Array = self.error if mean is None else mean

    size = property(lambda self: up(self.norm, self.error))

    @cached_property
    def norm(self) -> Array:
        """A bound on the polynomial."""
        return up(np.ones(self.monomials.size) @ abs(self.terms))

    @cached_property
    def by_degree(self) -> Array:
        """Bounds on each degree's sum of |terms|: its peak, and its root mean square over tau."""
        sums = up(cast(Shape, self.monomials).by_degree @ abs(self.terms))
        return sums.reshape(*sums.shape[:-2], 2, sums.shape[-2] // 2, sums.shape[-1])

    @cached_property
    def live(self) -> slice:
        """Outside these rows of models, every term is 0."""
        rows = np.flatnonzero(self.terms.any((-2, -1)))
        return slice(rows[0], rows[-1] + 1) if len(rows) else slice(0, 0)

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

    def times(self, other: "Model") -> Array:
        """The polynomial times each of the other's rows. `product_error` bounds what is lost."""
        shape, rest = self.monomials, np.vstack([np.zeros_like(self.terms[0]), self.terms[1:]])
        assert isinstance(shape, Shape) and other.monomials is shape
        terms: Array = self.terms[0] * other.terms
        if other.live.stop and rest.any():
            terms[other.live, 1:] += shape.convolve(rest, other.terms[other.live])
        return terms

    def mapped(self, matrix: Array, doubt: Any = 0.0) -> "Model":
        """The row of models times any matrix that is within `doubt` of this one."""
        rounding, doubt = gamma(len(matrix)) * self.norm @ abs(matrix), doubt + 0 * matrix
        error = up(self.error @ abs(matrix), self.size @ doubt, rounding)
        return Model(self.monomials, self.terms @ matrix, error)

    def table(self, axis: int) -> Array:
        """The terms as [..., power of one variable, monomial in the others, column]."""
        padded = np.concatenate([self.terms, np.zeros_like(self.terms[..., :1, :])], -2)
        return padded.take(self.monomials.along(axis), -2)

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

    def on(self, path: str) -> "Model":
        """The same on the box that a path names, in that box's coordinates."""
        for axis, part in enumerate(place(path, self.monomials.exponents.shape[1] - 1)):
            self = self.within(axis, *part)
        return self


def place(path: str, axes: int) -> Box:
    """The centre and the radius on each axis of the box that a path names in [-1, 1]^m."""
    box = [(fmpq(0), fmpq(1))] * axes
    for letter in path:
        axis = ord(letter.lower()) - ord("a")
        centre, radius = box[axis]
        box[axis] = centre + (radius if letter.isupper() else -radius) / 2, radius / 2
    return box


def product_error(left: Model, right: Model) -> Array:
    """A computed product's error at its peak, and on average, by the Cauchy-Schwarz inequality."""
    shape = cast(Shape, left.monomials)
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

    @cached_property
    def hull(self) -> Zonotope:
        """It holds the tube at all times, as each term of a generator becomes a generator."""
        whole, count = Zonotope(np.concatenate(self.generators), 0 * self.slack), len(self.slack)
        hull = whole.reduced(max(2 * count, 16)) if len(self.generators) > 1 else whole
        return hull.widened(up(self.slack, gamma(count) * hull.radii))

    def majorant(self, tangent: Model) -> Model:
        """Each term bounds that of e T. The hull's box has room for the rounding."""
        terms = tangent.terms.reshape(len(self.slack), -1)[tangent.live]
        generators, box = (each[..., tangent.live] for each in self.hull)
        limit(len(generators) * terms.shape[1], 2**23, "terms in the image of a tube")
        sizes = up(np.ones(len(generators)) @ abs(generators @ terms), box @ abs(terms))
        return Model(tangent.monomials, sizes.reshape(tangent.terms.shape[1:]))

    def spread(self, matrix: Model) -> Array:
        """A bound on e V on average, for polynomials V [state, monomial, column].

        Each g_a V is multiplied out before magnitudes are taken, so a thin tube stays thin.
        """
        table, (powers, count, states) = matrix.table(-1), self.generators.shape
        length, depth = powers + table.shape[1] - 1, states * table.shape[1]
        limit(length * count * max(depth, table[0, 0].size), 2**23, "terms in the image of a tube")
        left = np.zeros((length, count, states, table.shape[1]))
        for k in range(table.shape[1]):  # V's power k delays the generators by so much.
            left[k : k + powers, :, :, k] = self.generators
        images = abs(left.reshape(-1, depth) @ table.reshape(depth, -1))
        along = np.repeat(1 / np.arange(1, length + 1), count) @ images
        along, sizes = along.reshape(table.shape[2:]).sum(0), matrix.by_degree[:, 1].sum(1)
        return up(along, sizes.T @ (self.slack + gamma(depth) * self.box))
