"""Predicts the error of a step for other orders and lengths than the last one's."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.space import Space, cached_with_spaces
from rigor.proof.slabs import Floats
from rigor.search.tuning import TINY, TUNING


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
        for start, time in (TUNING.weights if orders.weakness else [(orders.start, 1)])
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


@cached_with_spaces
def _class_index(space: Space, weakness: tuple[int, ...]) -> tuple[NDArray[np.int64], int]:
    columns = space.order + 1
    classes = space.exponents[:, : len(weakness)] @ np.array(weakness, dtype=np.int64)
    return classes * columns + space.exponents[:, -1], columns


class Spectrum:
    """The size of a polynomial's terms by class and by power of time, and beyond its order.

    Terms of f(alpha xi + beta tau) obey Pascal's rule N[a][j] = alpha N[a-1][j] + beta N[a][j-1].
    In an `averaged` step, a term that is left out counts by its mean over the time.
    """

    def __init__(self, space: Space, sizes: Floats, orders: Orders, averaged: bool = False) -> None:
        self.averaged = averaged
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
        return [(j, self.term(a, j) / (1 + j * self.averaged)) for a, j in frontier(orders)]


def _decay(terms: list[float]) -> float:
    """The ratio of one term to the last, taken in pairs since odd or even ones may vanish."""
    pairs = [a + b for a, b in pairwise(terms[1:])]
    if len(pairs) <= 2:
        return min(1.0, terms[-1] / (terms[-2] + terms[-1] + TINY)) if len(terms) > 1 else 0.0
    ratio = pairs[-1] / (pairs[-3] + TINY)
    return float(min(TUNING.fastest_growth, ratio**0.5))


def best_stretch(cost: float, terms: list[tuple[int, float]], longest: float) -> float:
    """Where cost / s + the sum of size s^j is least: cost = the sum of j size s^(j + 1)."""
    stretch, shortest = min(1.0, longest), TUNING.vanishing**0.5
    for _ in range(2):
        total = slope = 0.0
        for j, size in terms:
            part = j * size * stretch ** (j + 1)
            total, slope = total + part, slope + (j + 1) * part
        if not TINY**0.5 < total < TINY**-0.5:
            return longest if total < 1 else shortest
        stretch = max(shortest, min(longest, stretch * (cost / total) ** (total / slope)))
    return stretch
