"""Predicts the error and the cost of a step for other orders and lengths than the last one's."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.space import Space, cached_with_spaces
from rigor.model import graph, kinds
from rigor.proof.slabs import Floats
from rigor.proof.system import System

# Weights of (the strongest axis, time). Heavier axes leave more of the order to time.
LADDER = ((1, 1), (3, 2), (2, 1), (3, 1), (5, 1), (10, 1))
# Rough microseconds: for each monomial times a weight, or times an entry of a node; for each term
# of a product times an entry of a layer, or times a scalar; for a step; and for each of its nodes.
PER_WEIGHT, PER_ENTRY, PER_LAYER_TERM, PER_SCALAR_TERM = 7e-5, 2e-3, 4e-4, 1e-3
PER_STEP, PER_NODE = 600, 3
# Tangents and adjoints cost about as much as this many monomials.
SLOPE_MONOMIALS = 60
# Terms are not believed to grow faster than this from one power to the next.
FASTEST_GROWTH = 1.5
LEAST_STRETCH = 0.01
TINY = 1e-300


class Orders(NamedTuple):
    """The monomials of class a in the starts and power j of time with a start + j time <= order.

    A monomial's class is the sum of its powers of the axes, each times that axis's `weakness`.
    """

    start: int
    time: int
    order: int
    # One for each axis of a leaf, and none for a single start.
    weakness: tuple[int, ...] = ()

    @property
    def in_starts(self) -> int:
        return self.order // self.start if self.weakness else 0

    @property
    def in_time(self) -> int:
        return self.order // self.time


@lru_cache(maxsize=4096)
def frontier(orders: Orders) -> list[tuple[int, int]]:
    """For each class, the first power of time that is left out."""
    return [
        (a, max(0, (orders.order - a * orders.start) // orders.time + 1))
        for a in range(orders.in_starts + 1 + bool(orders.weakness))
    ]


@lru_cache(maxsize=4096)
def neighbours(orders: Orders, most_in_time: int) -> list[Orders]:
    """Other orders within a move or two, which the last step's terms can speak for."""
    found = [
        Orders(start, time, order, orders.weakness)
        for start, time in (LADDER if orders.weakness else [(orders.start, 1)])
        for order in range(max(start if orders.weakness else 0, 2 * time), most_in_time * time + 1)
    ]
    return [
        other
        for other in found
        if other != orders
        and abs(other.in_time - orders.in_time) <= 1
        and abs(other.in_starts - orders.in_starts) <= 2
    ]


@lru_cache(maxsize=4096)
def size_of(orders: Orders) -> tuple[int, int]:
    """The number of monomials, and of terms in a product."""
    monomials = terms = 0
    singles, pairs = (_counts(orders.weakness * n, orders.in_starts) for n in (1, 2))
    for (_, powers), single, pair in zip(frontier(orders), singles, pairs, strict=False):
        monomials += single * powers
        terms += pair * powers * (powers + 1) // 2
    return monomials, terms


def _counts(weights: tuple[int, ...], top: int) -> list[int]:
    """How many monomials there are of each weighted degree."""
    counts = [1] + [0] * top
    for weight in weights:
        for degree in range(weight, top + 1):
            counts[degree] += counts[degree - weight]
    return counts


class Costs:
    """Rough microseconds for a step. They are the same on every machine."""

    def __init__(self, system: System) -> None:
        rates = [system.rates[name] for name in system.groups[0].names]
        maps = [node for node in (system.control, *system.updates.values()) if node]
        self.per_monomial, self.per_term, self.fixed = _rates(rates)
        self.maps = _rates(maps) if maps else (0.0, 0.0, 0.0)

    def of(self, orders: Orders) -> float:
        """A step, as if it ended at a sample."""
        monomials, terms = size_of(orders)
        cost = self.fixed + self.per_monomial * monomials + self.per_term * terms
        if self.maps[2]:
            monomials, terms = size_of(orders._replace(time=orders.order + 1))
            cost += self.maps[2] + self.maps[0] * monomials + self.maps[1] * terms
        return cost


def _rates(roots: list[graph.Node]) -> tuple[float, float, float]:
    nodes = graph.ordered(roots)
    curved = [
        n
        for n in nodes
        if n.variables and n.kind not in (kinds.AFFINE, kinds.VARIABLE, kinds.SLACK)
    ]
    weights = sum(m.nrows() * m.ncols() for n in nodes for m in n.matrices)
    per_monomial = PER_WEIGHT * weights + PER_ENTRY * (50 + sum(n.width for n in nodes))
    per_term = PER_SCALAR_TERM + sum(
        PER_LAYER_TERM * n.width if n.width > 1 else PER_SCALAR_TERM for n in curved
    )
    return per_monomial, per_term, PER_STEP + SLOPE_MONOMIALS * per_monomial + PER_NODE * len(nodes)


@cached_with_spaces
def _class_index(space: Space, weakness: tuple[int, ...]) -> tuple[NDArray[np.int64], int]:
    columns = space.order + 1
    classes = space.exponents[:, : len(weakness)] @ np.array(weakness, dtype=np.int64)
    return classes * columns + space.exponents[:, -1], columns


class Spectrum:
    """The size of a polynomial's terms by class and by power of time, and beyond its order.

    Terms of f(alpha xi + beta tau) obey Pascal's rule N[a][j] = alpha N[a-1][j] + beta N[a][j-1].
    """

    def __init__(self, space: Space, sizes: Floats, orders: Orders) -> None:
        index, columns = _class_index(space, orders.weakness)
        totals = np.bincount(index, sizes, (orders.in_starts + 1) * columns)
        table = totals.astype(float, copy=False).reshape(-1, columns).tolist()
        ends = [j for _, j in frontier(orders)]
        self.rows: list[list[float]] = [row[:end] for row, end in zip(table, ends, strict=False)]
        self.alpha = _decay([row[0] for row in self.rows])
        self.beta = _decay(self.rows[0])

    def term(self, a: int, j: int) -> float:
        while len(self.rows) <= a:
            self.rows.append([])
        row = self.rows[a]
        while len(row) <= j:
            below = self.alpha * self.term(a - 1, len(row)) if a else 0.0
            row.append(below + (self.beta * row[-1] if row else 0.0))
        return row[j]

    def left_out(self, orders: Orders) -> list[tuple[int, float]]:
        """The first terms that are left out, each with its power of time."""
        return [(j, self.term(a, j)) for a, j in frontier(orders)]


def _decay(terms: list[float]) -> float:
    """The ratio of one term to the last, taken in pairs since odd or even ones may vanish."""
    if len(terms) < 5:
        return min(1.0, terms[-1] / (terms[-2] + terms[-1] + TINY)) if len(terms) > 1 else 0.0
    ratio = (terms[-1] + terms[-2]) / (terms[-3] + terms[-4] + TINY)
    return float(min(FASTEST_GROWTH, ratio**0.5))


def best_stretch(cost: float, terms: list[tuple[int, float]], longest: float) -> float:
    """Where cost / s + the sum of size s^j is least: cost = the sum of j size s^(j + 1)."""
    stretch = min(1.0, longest)
    for _ in range(2):
        total = slope = 0.0
        for j, size in terms:
            part = j * size * stretch ** (j + 1)
            total, slope = total + part, slope + (j + 1) * part
        if not 1e-200 < total < 1e200:
            return longest if total <= 1e-200 else LEAST_STRETCH
        stretch = max(LEAST_STRETCH, min(longest, stretch * (cost / total) ** (total / slope)))
    return stretch
