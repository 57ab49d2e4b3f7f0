"""Guesses one polynomial for a box, from those of its cells. Nothing rests on the guess."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, partial

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly, chebpts1, chebvander

from rigor.kernels.rigorous.model import Model
from rigor.proof import cover
from rigor.proof.charts.polynomials import along_axis, on_every_axis
from rigor.proof.slabs import Floats

NODES = 256


def merged(cells: Mapping[str, Model]) -> Model:
    """The Chebyshev series of the function that some cells make up.

    They are by path, tile the box, and are in Chebyshev form over one space.
    """
    parts = dict(cells)
    while "" not in parts:
        path = max(sorted(parts), key=len)
        axis, _ = cover.turn(path[-1])
        halves = (parts.pop(half) for half in cover.halves(path[:-1], axis))
        lower, upper = (
            half.remap(along_axis(half.space, axis, table))
            for half, table in zip(halves, _FROM_HALVES, strict=True)
        )
        parts[path[:-1]] = lower + upper
    return parts[""]


def in_powers(series: Model) -> Floats:
    """The monomials' coefficients, near enough, of a model in Chebyshev form."""
    return on_every_axis(series, _chebyshev_in_powers).floats()


@cache
def _from_half(side: int, size: int) -> Floats:
    """The series of each Chebyshev polynomial on one half of [-1, 1], with 0 on the other."""
    nodes = side * chebpts1(NODES)[NODES // 2 :]
    table: Floats = chebvander(2 * nodes - side, size - 1).T @ chebvander(nodes, size - 1) / NODES
    table[:, 1:] *= 2
    return table


_FROM_HALVES = partial(_from_half, -1), partial(_from_half, 1)


@cache
def _chebyshev_in_powers(size: int) -> Floats:
    return np.array([np.pad(cheb2poly([0] * p + [1]), (0, size - 1 - p)) for p in range(size)])
