"""Fits a polynomial's terms with those of 1 / (1 - the sum of rate_i times variable i)."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from rigor.kernels.rigorous.space import Space, cached_with_spaces
from rigor.proof.charts.records import Monomials
from rigor.proof.slabs import Floats
from rigor.search.charts.tuning import CHARTING
from rigor.search.tuning import TINY


def rates_of(monomials: Space, sizes: Floats, least_degree: int = 0) -> Floats:
    """From the highest terms of these sizes that have at least a degree in the axes."""
    above, below = _neighbours(monomials, least_degree)
    rates: Floats = np.clip(above @ sizes / (below @ sizes + TINY), CHARTING.least_rate, 1)
    return rates


@cached_with_spaces
def _neighbours(monomials: Space, least_degree: int) -> tuple[Floats, Floats]:
    """By Pascal's rule, a term times a variable's share of its degree is that variable's rate times
    the term with one power less."""
    exponents, weights = monomials.exponents, [w for w in monomials.weights if w]
    degrees = exponents.sum(axis=1)
    highest = (monomials.degrees > monomials.order - 2 * min(weights)) & (degrees > 2)
    highest &= degrees - exponents[:, -1] >= least_degree
    above = exponents.T * highest / np.maximum(degrees, 1)
    below = np.zeros_like(above)
    for axis, row in enumerate(above):
        lower = exponents[row > 0]
        lower[:, axis] -= 1
        below[axis, monomials.locate(lower)] = 1
    return above, below


def weights_for(rates: Floats) -> tuple[int, ...]:
    """Those under which the terms of one degree are about alike in size."""
    logs = np.log(np.clip(rates, CHARTING.least_rate, CHARTING.most_rate))
    return tuple(round(CHARTING.least_weight * each) for each in (logs / logs.max()).tolist())


def monomials_for(weights: tuple[int, ...], order: int, most: int, copies: int = 1) -> Monomials:
    """Of at most that order and number. In two copies, the number is that of a product's terms."""
    counts = [1] * (order + 1)
    for weight in weights * copies:
        for degree in range(weight, order + 1):
            counts[degree] += counts[degree - weight]
    order = bisect_right(counts, most) - 1
    return Monomials(tuple(min(weight, order) for weight in weights), order)
