"""Sets of monomials in the axes and, last, in time, and their products."""

from functools import cache, cached_property, lru_cache
from math import prod

import numpy as np

from .errors import limit
from .rounding import Array, Indices

Exponents = tuple[int, ...]
MAX_MONOMIALS, MAX_PAIRS = 20_000, 1_000_000
Pairs = dict[int | None, list[tuple[Indices, Indices]]]  # By degree, rows [pair, product].


class Monomials:
    """A set that holds every divisor of each of its monomials. The constant comes first."""

    def __init__(self, members: list[Exponents]) -> None:
        limit(len(members), MAX_MONOMIALS, "monomials in a polynomial")
        self.size, self.index = len(members), {member: row for row, member in enumerate(members)}
        self.exponents: Indices = np.array(members, np.intp)
        self.along, self.delayed = cache(self._along), cache(self._delayed)
        # Each monomial's peak, and its root mean square over time. A plain set has one degree.
        self.by_degree = 1 / np.sqrt(1 + self.exponents[:, -1] * np.array([[[0]], [[2]]]))

    def _along(self, axis: int) -> Indices:
        """[k, j] is the row of variable^k times the j-th monomial that lacks it, or `size`."""
        bases = [member for member in self.index if not member[axis]]
        return self._shifts(bases, axis, range(self.exponents[:, axis].max() + 1))

    def _delayed(self, count: int) -> tuple[Indices, Array]:
        """[k, j] is the row that time^k takes to the product j. Also, each product's mean size."""
        products = sorted({(*e[:-1], e[-1] + k) for e in self.index for k in range(count)})
        return self._shifts(products, -1, range(0, -count, -1)), 1 / (np.array(products)[:, -1] + 1)

    def _shifts(self, members: list[Exponents], axis: int, powers: range) -> Indices:
        unit = np.eye(len(members[0]), dtype=np.intp)[axis]
        moved = [(np.array(members) + power * unit).tolist() for power in powers]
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
        self.rows = {
            degree: slice(*np.searchsorted(self.degrees, [degree, degree + 1]).tolist())
            for degree in sorted(set(self.degrees.tolist()))
        }
        every = np.arange(order + 1)
        self.by_degree = self.by_degree * (self.degrees == every[:, None])
        self.sums = every + every[:, None]  # The degree of a product.

    @cached_property
    def timeless(self) -> "Shape":
        """The monomials without time, in the same order."""
        return shape((*self.weights[:-1], self.order + 1), self.order)

    def convolve(self, left: Array, right: Array, degree: int | None = None) -> Array:
        """The terms of one positive degree in left * right, or of all. Left's constant must be 0.

        Left is [monomial, column], and right is [..., monomial, column].
        """
        parts = [
            np.einsum("pkc,...pkc->...kc", left.take(first, 0), right.take(second, -2))
            for first, second in _pairs(self)[degree]
        ]
        return np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts, -2)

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
        counts = self.divisors - 1
        starts = np.cumsum(counts) - counts
        tables: Pairs = {}
        for degree, rows in list(self.rows.items())[1:]:
            pieces = min(rows.stop - rows.start, counts[rows].sum() // 1200 + 1)
            for part in np.array_split(np.arange(rows.start, rows.stop), pieces):
                pair = np.arange(counts[part].max())[:, None]
                places = np.where(pair < counts[part], starts[part] + pair, -1)
                tables.setdefault(degree, []).append((first[places], second[places]))
        return tables | {None: [part for parts in tables.values() for part in parts]}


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
