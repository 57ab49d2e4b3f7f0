"""Sets of monomials, and the linear maps between polynomials over them.

Every variable ranges over [-1, 1], so no monomial exceeds 1 in magnitude.
"""
import gc
from functools import lru_cache
from math import comb
from weakref import WeakValueDictionary

import numpy as np

from rigor.kernels.rigorous.errors import TooManyMonomialsError

from rigor.kernels.rigorous.upward cimport LONGEST_SUM, up

MAX_PAIRS = 10_000_000
# Once tables of this many bytes have been made, those that are not in use are let go.
MAX_TABLE_BYTES = 256 << 20

# Models over one set of monomials must share one Space, so it is found here while it is in use.
_in_use = WeakValueDictionary()
_caches = []
cdef long table_bytes = 0


def cached_with_spaces(function):
    """A cache that may hold spaces, and so is emptied when their tables grow too large."""
    _caches.append(lru_cache(maxsize=4096)(function))
    return _caches[-1]


cdef int charge(long size) except -1:
    global table_bytes
    table_bytes += size
    if table_bytes > MAX_TABLE_BYTES:
        table_bytes = size
        for cache in _caches:
            cache.cache_clear()
        for reference in _in_use.valuerefs():
            monomials = reference()
            if monomials is not None:
                (<Space>monomials).maps.clear()
        gc.collect()
    return 0


@cached_with_spaces
def space(tuple weights, int order):
    """The monomials of weighted degree up to `order`. Weight 0 leaves a variable out."""
    key = tuple([w if w <= order else 0 for w in weights]), order
    found = _in_use.get(key)
    return _in_use.setdefault(key, Space(*key)) if found is None else found


cdef class Space:
    """Monomials sorted by degree: those of degree d are first[d] to first[d + 1]."""

    def __init__(self, tuple weights, int order):
        if order < 0 or min(weights, default=0) < 0:
            raise ValueError("orders and weights cannot be negative")
        exponents, degrees = np.zeros((1, 0), np.int64), np.zeros(1, np.int64)
        for weight in weights:
            counts = (order - degrees) // weight + 1 if weight else np.ones_like(degrees)
            if counts.sum() > LONGEST_SUM:
                raise TooManyMonomialsError(f"more than {LONGEST_SUM} monomials")
            rows, powers = _spans(counts)
            exponents = np.column_stack([exponents[rows], powers])
            degrees = degrees[rows] + weight * powers
        rank = np.argsort(degrees, kind="stable")
        self.weights, self.order, self.size, self.maps = weights, order, len(rank), {}
        self.exponents, self.degrees = np.ascontiguousarray(exponents[rank]), degrees[rank]
        self.first = np.searchsorted(self.degrees, np.arange(order + 2)).astype(np.intc)
        self.even = (self.exponents % 2 == 0).all(axis=1).astype(np.uint8)
        self.last_power = self.exponents[:, -1:].sum(axis=1).astype(np.intc)
        # The root mean square of each monomial's power of the last variable.
        self.rms = 1 / np.sqrt(2.0 * np.asarray(self.last_power) + 1)
        self.only_last = (self.exponents[:, :-1] == 0).all(axis=1).astype(np.uint8)
        # A monomial's key has its exponents as digits, so keys add when monomials multiply.
        radix = [1]
        for weight in weights:
            radix.append(radix[-1] * (order // weight + 1 if weight else 1))
        self.radix = np.array(radix[:-1], np.int64 if radix[-1] < 2**62 else object)
        keys = self.exponents @ self.radix
        self.key_order = np.argsort(keys)
        self.sorted_keys = keys[self.key_order]
        # Where each monomial is once it is multiplied by the last variable.
        raised = self.exponents.copy()
        raised[:, -1:] += 1
        self.later = self.locate(raised).astype(np.intc)
        # For each degree, the most divisors that a monomial of it has.
        divisors = np.zeros(order + 1, np.intc)
        np.maximum.at(divisors, self.degrees, (self.exponents + 1).prod(axis=1))
        self.divisors = divisors
        # Where each variable is, or -1; and which monomials are a variable other than the last.
        self.linear = self.locate(np.eye(len(weights), dtype=np.int64)).astype(np.intc)
        lone = self.exponents.sum(axis=1) == 1
        self.straight = (lone & (np.asarray(self.last_power) == 0)).astype(np.uint8)
        charge(self.exponents.nbytes + 56 * self.size + 2000)

    def __reduce__(self):
        return space, (self.weights, self.order)

    def locate(self, exponents):
        """The index of each row of exponents, or -1 where the monomial is not in the space."""
        weights = np.array([w or self.order + 1 for w in self.weights], np.int64)
        inside = exponents @ weights <= self.order
        found = np.full(len(exponents), -1)
        keys = exponents[inside] @ self.radix
        found[inside] = self.key_order[np.searchsorted(self.sorted_keys, keys)]
        return found

    cdef int build_pairs(self) except -1:
        """List the pairs (left, right) that multiply to each monomial, (1, itself) first."""
        counts = np.asarray(self.first)[self.order + 1 - self.degrees]
        if counts.sum() > MAX_PAIRS:
            raise TooManyMonomialsError(f"a product would have more than {MAX_PAIRS} terms")
        left, right = _spans(counts)
        keys = self.exponents @ self.radix
        products = self.key_order[np.searchsorted(self.sorted_keys, keys[left] + keys[right])]
        rank = np.argsort(products, kind="stable")
        start = np.searchsorted(products[rank], np.arange(self.size + 1)).astype(np.intc)
        self.left, self.right = left[rank].astype(np.intc), right[rank].astype(np.intc)
        self.pair_start, self.pair_second = start, start + np.intc(1)
        self.longest = np.diff(start).max()
        return charge(8 * len(rank))

    def pair_ends(self, int rows):
        """For each monomial, where its pairs end if their left factors are among the first rows."""
        key = "ends", rows
        if key not in self.maps:
            if not self.longest:
                self.build_pairs()
            start = np.asarray(self.pair_start)[:-1]
            counts = np.add.reduceat(np.asarray(self.left) < rows, start, dtype=np.intc)
            charge(4 * self.size + 200)
            self.maps[key] = start + counts
        return self.maps[key]

    def without(self, int axis):
        """The monomials that are free of one variable."""
        return space(self.weights[:axis] + (0,) + self.weights[axis + 1:], self.order)

    def into(self, Space target):
        """The same function over other monomials."""
        return self.maps.get(target) or self._keep(target, target, self.exponents)

    def euler(self):
        """Multiplies each term by its degree. For polynomials alone."""
        return self.maps.get("euler") or self._keep(
            "euler", self, self.exponents, weights=self.degrees, error_gain=0)

    def section(self, int axis, int value):
        """Sets a variable to -1, 0 or 1."""
        key = "section", axis, value
        return self.maps.get(key) or self._keep(
            key, self.without(axis), self._with_powers(axis, 0),
            weights=value ** self.exponents[:, axis])

    def coefficient(self, int axis, int power):
        """The coefficient of one power of a variable. For polynomials alone."""
        key = "coefficient", axis, power
        return self.maps.get(key) or self._keep(
            key, self.without(axis), self._with_powers(axis, 0),
            weights=self.exponents[:, axis] == power, error_gain=0)

    def integral(self, int axis, Space target):
        """Integrates from 0, over a length of at most 1."""
        key = "integral", axis, target
        found = self.maps.get(key)
        if found is None:
            raised = self.exponents[:, axis] + 1
            found = self._keep(key, target, self._with_powers(axis, raised), divisors=raised)
        return found

    def half(self, int axis, bint upper):
        """Substitutes (x + 1) / 2 or (x - 1) / 2 for a variable x, by the binomial theorem."""
        key = "half", axis, upper
        found = self.maps.get(key)
        if found is None:
            columns, powers = _spans(self.exponents[:, axis] + 1)
            exponents, old = self.exponents[columns], self.exponents[columns, axis]
            exponents[:, axis] = powers
            top = int(old.max()) + 1
            table = np.array([[comb(n, k) / (1 << n) for k in map(int, range(top))]
                              for n in map(int, range(top))])
            weights = table[old, powers] * (1 if upper else -1) ** (old - powers)
            # Binomial coefficients fit 53 bits up to the 56th power.
            found = self._keep(key, self, exponents, columns=columns, weights=weights,
                               exact=top <= 57)
        return found

    def _with_powers(self, axis, powers):
        exponents = self.exponents.copy()
        exponents[:, axis] = powers
        return exponents

    def _keep(self, key, target, exponents, **options):
        charge(12 * (len(exponents) + target.size) + 2000)
        found = self.maps[key] = Map(self, target, exponents, **options)
        return found


cdef class Map:
    """Sends monomial columns[i] to weights[i] / divisors[i] times monomial exponents[i], summed.

    Divisors are whole numbers, equal wherever the exponents are. Terms outside the target go to the
    remainder, which the map also multiplies by at most `error_gain`.
    """

    def __init__(self, Space source, Space target, exponents, columns=None, weights=None,
                 divisors=None, error_gain=1, exact=True):
        ones = np.ones(len(exponents))
        columns = np.arange(source.size) if columns is None else columns
        weights = ones if weights is None else ones * weights
        divisors = ones if divisors is None else ones * divisors
        rows = target.locate(exponents)
        lost = (rows < 0) & (weights != 0)
        kept = np.flatnonzero((rows >= 0) & (weights != 0))
        kept = kept[np.argsort(rows[kept], kind="stable")]
        start = np.searchsorted(rows[kept], np.arange(target.size + 1))
        divisor, sizes = np.ones(target.size), abs(weights) / divisors
        divisor[rows[kept]] = divisors[kept]
        self.source, self.target, self.error_gain = source, target, error_gain
        self.start, self.index = start.astype(np.intc), columns[kept].astype(np.intc)
        self.weight, self.divisor = weights[kept], divisor
        self.dropped, self.dropped_weight = columns[lost].astype(np.intc), sizes[lost]
        # On average over the last variable, its power k is smaller than 1 by k / (k + 1).
        powers = np.asarray(source.last_power)[columns[lost]]
        self.dropped_relief = sizes[lost] * powers / (powers + 1)
        # The terms that the kernel sums have magnitudes of at most `gain` times the 1-norm.
        self.gain = up(np.bincount(columns, sizes).max())
        self.weight_error = 0 if exact else 2.0 ** -52
        # The sum, the reciprocal of the divisor, its product, and the addition to the output.
        self.depth = np.diff(start).max() + 3


def _spans(counts):
    """All pairs (i, j) with 0 <= j < counts[i], as two arrays."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
