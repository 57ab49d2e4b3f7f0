"""Evaluates graph nodes in plain binary64, at many points at once. Nothing here is a bound."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from cython_ext.catalogue import FUNCTIONS
from rigor.model import graph
from rigor.model.graph import Node, ordered

Floats = NDArray[np.float64]

_OPERATIONS: dict[str, Callable[..., Floats]] = {
    "pi": lambda: np.full((1, 1), np.pi),
    "product": np.multiply,
    "power": np.power,
    "max": np.maximum,
    "strict": lambda x: x,
    **{name: FUNCTIONS[name].floats for name in graph.FUNCTIONS},
}


class Evaluator:
    """Maps points, one row for each of `variables`, to one row for each entry of `roots`.

    Each column is a point. One outside a function's domain gives NaN in its own column only.
    """

    def __init__(self, roots: Sequence[Node], variables: Sequence[str]) -> None:
        nodes = ordered(roots)
        slots = {node: slot for slot, node in enumerate(nodes)}
        self._width = sum(root.width for root in roots)
        self._roots = [(slots[root], root.width) for root in roots]
        self._inputs: list[tuple[int, int]] = []
        self._constants: dict[int, Floats] = {}
        self._program: list[tuple[int, Callable[..., Floats], list[int]]] = []
        for slot, node in enumerate(nodes):
            if node.op == "variable":
                self._inputs.append((slot, variables.index(node.name)))
                continue
            args = [slots[arg] for arg in node.args]
            with np.errstate(all="ignore"):
                if node.op == "slack":
                    self._constants[slot] = np.zeros((node.width, 1))
                    continue
                if node.op == "choice":
                    operation: Callable[..., Floats] = partial(_choose, node.args[0].op == "strict")
                elif node.offset is None:
                    operation = _OPERATIONS[node.op]
                else:
                    operation, args = self._affine(node.offset, node.matrices, args)
                if not self._constants.keys() >= set(args):
                    self._program.append((slot, operation, args))
                else:
                    self._constants[slot] = operation(*(self._constants[arg] for arg in args))

    def _affine(
        self, offset: fmpq_mat, matrices: Sequence[fmpq_mat], args: list[int]
    ) -> tuple[Callable[..., Floats], list[int]]:
        """One matrix product over the varying arguments; the constant ones join the offset."""
        shift, varying = to_floats(offset), {}
        for matrix, arg in zip(matrices, args, strict=True):
            if arg in self._constants:
                shift += to_floats(matrix) @ self._constants[arg]
            else:
                varying[arg] = to_floats(matrix)
        if not varying:
            return lambda: shift, []
        return partial(_affine_map, np.hstack(list(varying.values())), shift), list(varying)

    def __call__(self, points: Floats) -> Floats:
        values = self._constants | {slot: points[row : row + 1] for slot, row in self._inputs}
        with np.errstate(all="ignore"):
            for slot, operation, args in self._program:
                values[slot] = operation(*[values[arg] for arg in args])
        result, row = np.empty((self._width, points.shape[1])), 0
        for slot, width in self._roots:
            result[row : row + width] = values[slot]
            row += width
        return result


def _choose(strict: bool, margin: Floats, then: Floats, otherwise: Floats) -> Floats:
    holds = margin < 0 if strict else margin <= 0
    return np.where(np.isnan(margin), np.nan, np.where(holds, then, otherwise))


def _affine_map(matrix: Floats, shift: Floats, *args: Floats) -> Floats:
    result: Floats = np.dot(matrix, args[0] if len(args) == 1 else np.concatenate(args))
    result += shift
    return result


def to_floats(matrix: fmpq_mat) -> Floats:
    """The nearest float to each entry."""
    entries = [_nearest(entry) for entry in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


def _nearest(value: fmpq) -> float:
    try:
        return int(value.p) / int(value.q)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
