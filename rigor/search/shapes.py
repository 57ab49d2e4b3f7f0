"""Predicts the error and the cost of a step for other orders and lengths than the last one's."""

from __future__ import annotations

from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cython_ext.space import Space
from rigor.model import graph
from rigor.proof.flow import Floats
from rigor.proof.system import System

# Weights of (each axis, time). Heavier axes leave more of the order to time.
LADDER = ((1, 1), (3, 2), (2, 1), (3, 1), (5, 1), (10, 1))


class Orders(NamedTuple):
    """The monomials of degree a in the starts and j in time with a * start + j * time <= order."""

    start: int
    time: int
    order: int

    @property
    def in_starts(self) -> int:
        return self.order // self.start

    def classes(self) -> list[tuple[int, int]]:
        return [
            (a, j)
            for a in range(self.in_starts + 1)
            for j in range((self.order - a * self.start) // self.time + 1)
        ]


@lru_cache(maxsize=4096)
def frontier(orders: Orders) -> list[tuple[int, int]]:
    """For each degree in the starts, the first power of time that is left out."""
    return [
        (a, max(0, (orders.order - a * orders.start) // orders.time + 1))
        for a in range(orders.in_starts + 2)
    ]


@lru_cache(maxsize=4096)
def neighbours(orders: Orders, axes: int, most_in_time: int) -> list[Orders]:
    """Orders within a move or two, which the last step's terms can speak for."""
    in_time = orders.order // orders.time
    found = [
        Orders(start, time, order)
        for start, time in (LADDER if axes else [(orders.start, 1)])
        for order in range(max(start if axes else 0, 2 * time), most_in_time * time + 1)
        if abs(order // time - in_time) <= 1
        and (not axes or abs(order // start - orders.in_starts) <= 2)
    ]
    return list(dict.fromkeys([orders, *found]))


@lru_cache(maxsize=4096)
def size_of(orders: Orders, axes: int) -> tuple[int, int]:
    """The number of monomials, and of terms in a product."""
    if not axes:
        count = orders.order // orders.time + 1
        return count, count * (count + 1) // 2
    classes = orders.classes()
    return (
        sum(comb(a + axes - 1, a) for a, _ in classes),
        sum(comb(a + 2 * axes - 1, a) * (j + 1) for a, j in classes),
    )


class Costs:
    """Rough microseconds for a step. Only their ratios matter."""

    def __init__(self, system: System) -> None:
        nodes = graph.ordered(system.rates[name] for name in system.groups[0].names)
        nonlinear = [n for n in nodes if n.variables and n.op not in ("affine", "variable")]
        weights = sum(m.nrows() * m.ncols() for n in nodes for m in n.matrices)
        self.per_monomial = 7e-5 * weights + 2e-3 * sum(n.width for n in nodes) + 0.1
        self.per_term = sum(4e-4 * n.width if n.width > 1 else 1e-3 for n in nonlinear) + 1e-3
        self.fixed = 250 + 60 * self.per_monomial + 3 * len(nodes)

    def of(self, orders: Orders, axes: int) -> float:
        monomials, terms = size_of(orders, axes)
        return self.fixed + self.per_monomial * monomials + self.per_term * terms


@lru_cache(maxsize=4096)
def _class_index(space: Space) -> tuple[NDArray[np.int64], int]:
    columns = space.order + 1
    return space.exponents[:, :-1].sum(axis=1) * columns + space.exponents[:, -1], columns


class Spectrum:
    """The size of a polynomial's terms by degree in the starts and in time, and beyond its order.

    Terms of f(alpha xi + beta tau) obey Pascal's rule N[a][j] = alpha N[a-1][j] + beta N[a][j-1].
    """

    def __init__(self, space: Space, sizes: Floats, orders: Orders, axes: int) -> None:
        index, columns = _class_index(space)
        starts = orders.in_starts if axes else 0
        totals = np.bincount(index, sizes, (starts + 1) * columns).astype(float, copy=False)
        table = totals.reshape(-1, columns).tolist()
        ends = [j for _, j in frontier(orders)]
        self.rows: list[list[float]] = [row[:end] for row, end in zip(table, ends, strict=False)]
        self.alpha = _decay([row[0] for row in self.rows]) if axes else 0.0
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
        return min(1.0, terms[-1] / (terms[-2] + terms[-1] + 1e-300)) if len(terms) > 1 else 0.0
    return min(1.5, ((terms[-1] + terms[-2]) / (terms[-3] + terms[-4] + 1e-300)) ** 0.5)


def best_stretch(cost: float, terms: list[tuple[int, float]], longest: float) -> float:
    """Where cost / s + the sum of size s^j is least: cost = the sum of j size s^(j + 1)."""
    stretch = min(1.0, longest)
    for _ in range(2):
        total = slope = 0.0
        for j, size in terms:
            part = j * size * stretch ** (j + 1)
            total, slope = total + part, slope + (j + 1) * part
        if not 1e-200 < total < 1e200:
            return longest if total <= 1e-200 else 0.01
        stretch = max(0.01, min(longest, stretch * (cost / total) ** (total / slope)))
    return stretch
