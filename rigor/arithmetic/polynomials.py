"""Builds one-lane Models from rationals, and substitutes Models into a polynomial."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from flint import arb

from rigor.arithmetic.exact import Ends, Format, ball
from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.model import Model, from_balls
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.kernels.rigorous.space import Space

GUARD_BITS = 32
BINARY64 = Format(is_arb=False, precision=53)


def constant(backend: Backend, space: Space, values: Ends) -> Model:
    """Stands for every function whose values lie between the ends."""
    with WorkingPrecision(backend.precision + GUARD_BITS):
        centre = from_balls(backend, space, [[ball((values[0] + values[1]) / 2)]])
    return widened(centre, (values[1] - values[0]) / 2)


def widened(model: Model, bound: Fraction) -> Model:
    return model.widened(np.array([float(BINARY64.ceiling(bound))]))


def affine(backend: Backend, space: Space, axis: int, centre: Fraction, radius: Fraction) -> Model:
    """centre + radius * one variable."""
    (row,) = space.locate(np.eye(1, len(space.weights), axis, dtype=np.int64))
    if row < 0:
        return constant(backend, space, (centre - radius, centre + radius))
    with WorkingPrecision(backend.precision + GUARD_BITS):
        rows = [[ball(centre)], *[[arb(0)]] * (row - 1), [ball(radius)]]
        return from_balls(backend, space, rows)


def substitute(outer: Model, inner: Sequence[Model], space: Space, lanes: int = 1) -> Model:
    """The one-lane `outer` at the inner functions, by Horner's rule in each variable in turn.

    Its error is carried over as it is, so the inner functions must stay within [-1, 1].
    """
    backend, exponents = outer.backend, outer.space.exponents
    zero = from_balls(backend, space, [[arb(0)] * lanes]).polynomial()

    def horner(rows: list[int], first_axis: int) -> Model:
        """The sum of those terms, with the variables before `first_axis` left out."""
        total = zero
        # Terms that are free of a variable stay in this loop, so the recursion is no deeper than
        # the order, however many variables there are.
        for axis in range(first_axis, len(inner)):
            by_power: dict[int, list[int]] = {}
            for row in rows:
                by_power.setdefault(int(exponents[row, axis]), []).append(row)
            rows, part = by_power.pop(0, []), zero
            for power in range(max(by_power, default=0), 0, -1):
                if power in by_power:
                    part = part + horner(by_power[power], axis + 1)
                part = part * inner[axis]
            total = total + part if by_power else total
        for row in rows:
            total = total + from_balls(backend, space, [[outer.ball(row, 0)] * lanes])
        return total

    terms = [row for row in range(outer.rows) if not outer.ball(row, 0).is_zero()]
    return horner(terms, 0).widened(np.repeat(outer.errors(), lanes))
