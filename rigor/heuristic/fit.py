"""The extrapolated truncation error, and the splitting direction and the bounds built on it."""

from __future__ import annotations

import numpy as np

from rigor.heuristic.algebra import Floats
from rigor.kernels.rigorous.space import Space


def truncation_errors(monomials: Space, polynomials: Floats) -> Floats:
    """For each lane, the extrapolated 1-norm of its terms of the next order."""
    groups = monomials.degrees == np.arange(1, monomials.order + 1)[:, None]
    return _next_sizes(np.where(groups[:, :, None], np.abs(polynomials), 0).sum(axis=1))


def errors_by_variable(monomials: Space, polynomial: Floats) -> Floats:
    """The same for one polynomial, with its terms grouped by the power of each variable."""
    groups = monomials.exponents == np.arange(1, monomials.order + 1)[:, None, None]
    return _next_sizes(np.where(groups, np.abs(polynomial)[:, None], 0).sum(axis=1))


def estimated_ranges(monomials: Space, polynomials: Floats) -> tuple[Floats, Floats]:
    """Each lane's low and high end: every monomial in [-1, 1], plus the truncation error."""
    radii = np.abs(polynomials[1:]).sum(axis=0) + truncation_errors(monomials, polynomials)
    return polynomials[0] - radii, polynomials[0] + radii


def _next_sizes(sizes: Floats) -> Floats:
    """Fit A exp(B i) to each column, of sizes at orders i from 1, and evaluate it at the next.

    Sizes of 0 are left out. With fewer than two others, the result is 0.
    """
    used, orders = sizes != 0, np.arange(1.0, len(sizes) + 1)[:, None]
    counts = np.maximum(used.sum(axis=0), 1)
    logs, middles = np.log(np.where(used, sizes, 1)), (used * orders).sum(axis=0) / counts
    offsets = used * (orders - middles)
    slopes = (offsets * logs).sum(axis=0) / np.where(counts > 1, (offsets**2).sum(axis=0), 1)
    fitted = np.exp(logs.sum(axis=0) / counts + slopes * (len(sizes) + 1 - middles))
    return np.where(counts > 1, fitted, 0.0)
