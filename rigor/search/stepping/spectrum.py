"""A step's orders: which terms they leave out, their neighbours, and their size."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from rigor.search.tuning import TUNING

# A neighbour has at most so many more classes.
FARTHEST = 2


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
def frontier(orders: Orders) -> list[int]:
    """For each class, the first power of time that is left out."""
    return [
        max(0, (orders.order - a * orders.start) // orders.time + 1)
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
        and abs(other.in_starts - orders.in_starts) <= FARTHEST
    ]


@lru_cache(maxsize=4096)
def size_of(orders: Orders) -> tuple[int, int]:
    """The number of monomials, and of terms in a product."""
    monomials = terms = 0
    singles, pairs = (_counts(orders.weakness * n, orders.in_starts) for n in (1, 2))
    for powers, single, pair in zip(frontier(orders), singles, pairs, strict=False):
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
