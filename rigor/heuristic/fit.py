"""The extrapolated truncation error, and the splitting direction and the bounds built on it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rigor.heuristic.algebra import Floats
from rigor.kernels.rigorous.space import Space


def truncation_errors(monomials: Space, polynomials: Floats) -> Floats:
    """For each lane, the extrapolated 1-norm of its terms of the next order."""
    return np.array([_next_size(monomials.degrees, p, monomials.order) for p in polynomials.T])


def errors_by_variable(monomials: Space, polynomial: Floats) -> Floats:
    """The same for one polynomial, with its terms grouped by the power of each variable."""
    return np.array([_next_size(e, polynomial, monomials.order) for e in monomials.exponents.T])


def estimated_ranges(monomials: Space, polynomials: Floats) -> tuple[Floats, Floats]:
    """Each lane's low and high end: every monomial in [-1, 1], plus the truncation error."""
    radii = np.abs(polynomials[1:]).sum(axis=0) + truncation_errors(monomials, polynomials)
    return polynomials[0] - radii, polynomials[0] + radii


def _next_size(groups: NDArray[np.int64], coefficients: Floats, order: int) -> float:
    """Fit A exp(B i) to the 1-norms of groups 1 to `order`, and evaluate it at `order` + 1."""
    sizes = np.bincount(groups, np.abs(coefficients))
    orders = np.flatnonzero(sizes[1:]) + 1
    if len(orders) < 2:
        return 0.0
    logs, offsets = np.log(sizes[orders]), orders - orders.mean()
    slope = offsets @ logs / (offsets @ offsets)
    return float(np.exp(logs.mean() + slope * (order + 1 - orders.mean())))
