"""Sets of monomials in the axes and, last, in time, and their products."""

from functools import cache, cached_property, lru_cache
from math import prod

import numpy as np

from .errors import limit
from .rounding import Array, Indices

Exponents = tuple[int, ...]
MAX_MONOMIALS, MAX_PAIRS, _SUM = 20_000, 1_000_000, "pkc,...pkc->...kc"
# By degree, or for all: portions of rows [pair, product], and where each product is in those.
Pairs = dict[int | None, tuple[list[tuple[Indices, Indices]], Indices]]


class Monomials:
    """A set that holds every divisor of each of its monomials. The constant comes first."""

    def __init__(self, members: list[Exponents]) -> None:
        limit(len(members), MAX_MONOMIALS, "monomials in a polynomial")
        self.size, self.index = len(members), {member: row for row, member in enumerate(members)}
        self.exponents: Indices = np.array(members, np.intp)
        self.along = cache(self._along)

    def _along(self, axis: int) -> Indices:
        """[k, j] is the row of variable^k times the j-th monomial that lacks it, or `size`."""
        bases = self.exponents[self.exponents[:, axis] == 0]
        unit, count = np.eye(bases.shape[1], dtype=np.intp)[axis], self.exponents[:, axis].max() + 1
        moved = [(bases + power * unit).tolist() for power in range(count)]
        return np.array([[self.index.get(tuple(e), self.size) for e in row] for row in moved])


class Shape(Monomials):
    """The monomials whose weighted degree is at most an order, by rising degree."""

    def __init__(self, weights: Exponents, order: int) -> None:
        found: list[tuple[int, Exponents]] = [(0, ())]
        for weight in weights:
            found = [
                (degree + power * weight, (*member, power))
                for degree, member in found[: MAX_MONOMIALS + 1]
                for power in range((order - degree) // weight + 1)
            ]
        # A monomial's divisors are the pairs of terms whose product it is.
        ranked = sorted((degree, prod(k + 1 for k in each), each) for degree, each in found)
        super().__init__([member for _, _, member in ranked])
        self.weights, self.order = weights, order
        self.degrees = np.array([degree for degree, _, _ in ranked])
        self.divisors = np.array([count for _, count, _ in ranked])
        self._radices = (self.exponents.max(0) + 1).tolist()
        limit(self.divisors.sum(), MAX_PAIRS, "terms in a product")
        limit(prod(self._radices), 2**62, "combinations of powers")
        self.depth = int(self.divisors.max()) + 1  # No term of a product passes more roundings.
        ends = np.searchsorted(self.degrees, range(order + 2)).tolist()
        self.rows = {k: slice(*ends[k : k + 2]) for k in sorted(set(self.degrees.tolist()))}
        every = np.arange(order + 1)
        means = 1 / np.sqrt(1 + 2 * self.exponents[:, -1])  # Root mean squares over time.
        self.by_degree = np.vstack([x * (self.degrees == every[:, None]) for x in (1, means)])
        self.sums = every + every[:, None]  # The degree of a product.

    @cached_property
    def timeless(self) -> "Shape":
        """The monomials without time, in the same order."""
        return shape((*self.weights[:-1], self.order + 1), self.order)

    def convolve(self, left: Array, right: Array, degree: int | None = None) -> Array:
        """The terms of one positive degree in left * right, or of all. Left's constant must be 0.

        Left is [monomial, column], and right is [..., monomial, column].
        """
        portions, places = _pairs(self)[degree]
        parts = [np.einsum(_SUM, left.take(i, 0), right.take(j, -2)) for i, j in portions]
        terms: Array = parts[0] if len(parts) == 1 else np.concatenate(parts, -2)
        return terms if degree else terms.take(places, -2)

    def tabulate(self) -> Pairs:
        """In portions that fit the cache. Products with fewer pairs are padded with (0, 0)."""
        keys = self.exponents @ np.cumprod([1, *self._radices[:-1]])
        partners = np.searchsorted(self.degrees, self.order - self.degrees, side="right")
        partners[0] = 0
        first = np.repeat(np.arange(self.size), partners)
        second = np.concatenate([np.arange(count) for count in partners])
        by_key = np.argsort(keys)
        products = by_key[np.searchsorted(keys[by_key], keys[first] + keys[second])]
        ranks = np.argsort(products, kind="stable")
        first, second = np.append(first[ranks], 0), np.append(second[ranks], 0)
        counts, tables = self.divisors - 1, Pairs()
        starts = np.cumsum(counts) - counts
        for degree, rows in [*self.rows.items(), (None, slice(1, self.size))][1:]:
            order, total = np.argsort(counts[rows], kind="stable"), counts[rows].sum()
            tables[degree] = [], np.argsort(order)  # Within one degree, that is no change.
            pieces = min(len(order), int(1 + np.sqrt(total / 500) + total / 4000))
            for part in np.array_split(rows.start + order, pieces):
                pair = np.arange(counts[part].max())[:, None]
                places = np.where(pair < counts[part], starts[part] + pair, -1)
                tables[degree][0].append((first[places], second[places]))
        return tables


shape, _pairs = lru_cache(128)(Shape), lru_cache(12)(Shape.tabulate)


@lru_cache(128)
def union(first: Monomials, second: Monomials) -> Monomials:
    extra = [member for member in second.index if member not in first.index]
    return Monomials([*first.index, *extra]) if extra else first


@lru_cache(256)
def placement(source: Monomials, target: Monomials) -> tuple[Indices, Indices, Array]:
    """The source's rows that the target holds, their rows there, and 1 for each other row."""
    rows = np.array([target.index.get(member, -1) for member in source.index])
    return np.flatnonzero(rows >= 0), rows[rows >= 0], np.where(rows < 0, 1.0, 0.0)
