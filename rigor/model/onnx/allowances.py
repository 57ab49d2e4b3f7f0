"""Upper bounds that are linear in the magnitudes of nodes, and the slack that they allow.

The arithmetic is plain binary64 on numbers that are never negative, so each operation errs by a
factor within 1 +- 2^-53. A budget allows fewer than 2^30 of them along any path, and `slack` ends
by multiplying with 1 + 2^-20. What binary64 loses to underflow is far below the 2^-126 by which
each step overstates binary32's.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from flint import fmpq, fmpq_mat

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.graph import Node
from rigor.model.onnx.tensors import Array, Floats, Tensor, stored

# A slack node is undefined from this allowance on.
UNDEFINED_FROM = 2.0**100
_INFLATION = 1 + 2.0**-20


@dataclass(frozen=True, eq=False)
class Bound:
    """`least` + the sum of matrix times |node|, with a row for each entry of a tensor."""

    least: Floats
    shares: Mapping[Node, Floats] = field(default_factory=dict)

    @property
    def is_zero(self) -> bool:
        return not self.shares and not self.least.any()

    def __add__(self, other: Bound | Floats | float) -> Bound:
        if not isinstance(other, Bound):
            return Bound(self.least + other, self.shares)
        shares = dict(self.shares)
        for node, matrix in other.shares.items():
            shares[node] = shares[node] + matrix if node in shares else matrix
        return Bound(self.least + other.least, shares)

    def __mul__(self, factor: Floats | float) -> Bound:
        column = np.reshape(factor, (-1, 1))
        return _bound(self.least * factor, {n: m * column for n, m in self.shares.items()})

    def mapped(self, matrix: Floats) -> Bound:
        return _bound(matrix @ self.least, {n: matrix @ m for n, m in self.shares.items()})

    def picked(self, numbers: Array) -> Bound:
        """The rows with these numbers, counted from 1. A number 0 gives a row of zeros."""

        def pick(rows: Floats) -> Floats:
            return np.concatenate([np.zeros((1, *rows.shape[1:])), rows])[numbers.ravel()]

        if self.shares:
            limits.require(numbers.size, limits.MAX_WIDTH, "the width of a layer")
        return _bound(pick(self.least), {n: pick(m) for n, m in self.shares.items()})

    def slack(self, budget: limits.Budget) -> Node:
        """A new unknown within this bound."""
        if not all((m < UNDEFINED_FROM).all() for m in (self.least, *self.shares.values())):
            raise InputError("a value may overflow binary32")
        terms = [(_upper_matrix(matrix, budget), node) for node, matrix in self.shares.items()]
        return graph.slack(terms, _upper_matrix(self.least[:, None], budget))


def _bound(least: Floats, shares: Mapping[Node, Floats]) -> Bound:
    return Bound(least, {node: matrix for node, matrix in shares.items() if matrix.any()})


def magnitude(x: Tensor) -> Bound:
    if x.is_constant:
        return Bound(np.abs(x.floats()).ravel())
    limits.require(x.data.size, limits.MAX_WIDTH, "the width of a layer")
    x.budget.spend(x.data.size * x.node.width // 64)
    chosen = np.equal.outer(x.data.ravel(), np.arange(x.node.width))
    return Bound(np.zeros(x.data.size), {x.node: chosen.astype(np.float64)})


def _upper_matrix(matrix: Floats, budget: limits.Budget) -> fmpq_mat:
    raised = matrix * _INFLATION
    if np.count_nonzero(raised) > raised.size // 4:
        return stored(raised, budget).matrix()
    budget.spend(2 * int(np.count_nonzero(raised)) + raised.size // 64)
    result = fmpq_mat(*raised.shape)
    for row, column in np.argwhere(raised).tolist():
        result[row, column] = fmpq(*raised[row, column].as_integer_ratio())
    return result
