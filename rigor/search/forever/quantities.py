"""Finds the linear and quadratic quantities that a loop conserves, such as a quaternion's norm."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations_with_replacement
from math import gcd, lcm
from string import ascii_lowercase

import numpy as np
from flint import fmpq, fmpq_mat

from rigor.errors import EnclosureError
from rigor.model import graph
from rigor.model.forever.conserved import Expander, polynomial_of
from rigor.model.forever.lasting import LastingLoop
from rigor.model.forever.records import Terms
from rigor.proof.laps import MAX_COEFFICIENT
from rigor.simulation.floats import FloatEvaluator, Floats

# The most entries of the exact linear system.
_MOST_ENTRIES = 200_000


def conserved_by(loop: LastingLoop) -> list[Terms]:
    """A basis of them, the linear ones first."""
    linear = [(name,) for name in loop.states]
    if len(linear) > len(ascii_lowercase):
        return []
    quadratic = list(combinations_with_replacement(loop.states, 2))
    return _unchanged(loop, [*linear, *quadratic]) or _unchanged(loop, linear)


def _unchanged(loop: LastingLoop, monomials: Sequence[tuple[str, ...]]) -> list[Terms]:
    changes, rows = Expander(loop.rates, loop.updates), dict[object, dict[int, Fraction]]()
    try:
        for column, names in enumerate(monomials):
            for kind, expansion in enumerate(changes.of(polynomial_of(((1, names),)))):
                for term, coefficient in expansion.items():
                    rows.setdefault((kind, term), {})[column] = coefficient
    except EnclosureError:
        return []
    # A term that only one monomial has rules that monomial out, which leaves few.
    columns = set(range(len(monomials)))
    while lone := {min(left) for row in rows.values() if len(left := row.keys() & columns) == 1}:
        columns -= lone
    kept, equations = sorted(columns), [row for row in rows.values() if row.keys() & columns]
    if not kept or len(kept) * len(equations) > _MOST_ENTRIES:
        return []
    entries = [row.get(column, Fraction(0)) for row in equations for column in kept]
    matrix = fmpq_mat(len(equations), len(kept), [fmpq(*x.as_integer_ratio()) for x in entries])
    reduced, rank = matrix.rref() if equations else (matrix, 0)
    pivots = {next(j for j in range(len(kept)) if reduced[i, j]): i for i in range(rank)}
    found = []
    for free in (j for j in range(len(kept)) if j not in pivots):
        weights = {j: -reduced[i, free] for j, i in pivots.items()} | {free: fmpq(1)}
        scale = lcm(*(int(x.q) for x in weights.values()))
        whole = {j: int((x * scale).p) for j, x in sorted(weights.items()) if x}
        factor = gcd(*whole.values())
        if max(map(abs, whole.values())) // factor <= MAX_COEFFICIENT:
            found.append(tuple((x // factor, monomials[kept[j]]) for j, x in whole.items()))
    return found


class Quantities:
    """Those of some conserved quantities whose gradients are independent at a state."""

    def __init__(self, found: Sequence[Terms], names: Sequence[str], at: Floats, sizes: Floats):
        self.terms, self.gradients = list[Terms](), np.zeros((0, len(names)))
        for terms in found:
            quantity = polynomial_of(terms)
            slopes = [graph.rate(quantity, {name: graph.number(1)}) for name in names]
            gradient = FloatEvaluator(slopes, names)(at[:, None])[:, 0]
            # A gradient counts only beside the terms' own size, as at 0 a square has none.
            size = sum(abs(c) * np.prod([sizes[names.index(n)] for n in each]) for c, each in terms)
            scaled = np.vstack([self.gradients, gradient]) * sizes
            scaled[:-1] /= np.linalg.norm(scaled[:-1], axis=1, keepdims=True)
            scaled[-1] /= size
            if np.linalg.matrix_rank(scaled, tol=0.05) == len(scaled):
                self.terms.append(terms)
                self.gradients = np.vstack([self.gradients, gradient])
        self._values = FloatEvaluator(list(map(polynomial_of, self.terms)), names)

    def of(self, states: Floats) -> Floats:
        """The last axis of the states becomes one of quantities."""
        rows = states.reshape(int(np.prod(states.shape[:-1])), states.shape[-1])
        return self._values(rows.T).T.reshape(*states.shape[:-1], len(self.terms))
