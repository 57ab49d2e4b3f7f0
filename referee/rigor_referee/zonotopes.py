"""Sets of errors. Vectors are rows, so a matrix M takes e to e M."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import guesses
from .errors import limit
from .models import Model
from .rounding import Array, gamma, up


class Zonotope(NamedTuple):
    """Every sum of the generators, each times a number in [-1, 1], and of a point of the box."""

    generators: Array
    box: Array

    @property
    def radii(self) -> Array:
        return up(abs(self.generators).sum(0), self.box)

    @property
    def rows(self) -> Array:
        """The same set as generators alone."""
        return np.vstack([self.generators, np.diag(self.box)])

    def plus(self, other: Zonotope) -> Zonotope:
        return Zonotope(np.vstack([self.generators, other.generators]), up(self.box, other.box))

    def widened(self, box: Array) -> Zonotope:
        return Zonotope(self.generators, up(self.box, box))

    def mapped(self, matrix: Array, doubt: Any = 0.0) -> Zonotope:
        """The image under any matrix that is within `doubt` of this one."""
        slip = up(gamma(len(matrix)) * abs(matrix), doubt)
        return Zonotope(self.rows @ matrix, up(self.radii @ slip))

    def boxed(self, count: int) -> Zonotope:
        """A set that holds this one, in which all but `count` generators have joined the box."""
        kept = guesses.most_slanted(self.generators, count)
        return Zonotope(self.generators[kept], up(self.box, abs(self.generators[~kept]).sum(0)))

    def reduced(self, count: int) -> Zonotope:
        """A set that holds this one, with about `count` generators.

        For any B and C, the generators are C B + (G - C B). So each row of B is lengthened to the
        sum of its |C|, and the rest joins the box.
        """
        rows = self.rows
        basis, shares = guesses.reduction(rows, count)
        generators = up(abs(shares).sum(0))[:, None] * basis
        rounding = gamma(len(basis) + 1) * abs(generators).sum(0)
        return Zonotope(generators, up(abs(rows - shares @ basis).sum(0), rounding))


class Tube:
    """Every e = sum of s_a g_a(tau) + d, for |s_a| <= 1 and |d| <= slack, at each time tau.

    The generators are polynomials in tau, given as [power, generator, state].
    """

    def __init__(self, generators: Array, slack: Array) -> None:
        self.generators, self.slack = generators, slack
        self.box = up(abs(generators).sum((0, 1)), slack)

    def spread(self, tangent: Model) -> Array:
        """A bound on e T, for the polynomials T [state, monomial, column].

        Each g_a T is multiplied out before magnitudes are taken, so a thin tube stays thin.
        """
        live = np.flatnonzero(tangent.terms.any((1, 2)))
        terms = tangent.terms[live]
        table = tangent.monomials.delayed(len(self.generators))
        rows = max(len(live) * len(table), self.generators.shape[1])
        limit(rows * table.shape[1] * terms.shape[2], 2**23, "terms in the image of a tube")
        right = np.concatenate([terms, np.zeros_like(terms[:, :1])], 1).take(table, 1)
        depth, (products, columns) = len(live) * len(table), right.shape[2:]
        left = self.generators[:, :, live].transpose(1, 2, 0)
        images = left.reshape(len(left), depth) @ right.reshape(depth, products * columns)
        along = (np.ones(len(images)) @ abs(images)).reshape(products, columns).sum(0)
        return up(along, self.slack @ tangent.norm, gamma(depth) * self.box @ tangent.norm)
