"""Exact tensors over graph nodes, with NumPy's broadcasting. All work is paid for in advance."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpz
from numpy.typing import NDArray

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.graph import Node

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Tensor:
    """Without a node, `data` holds the values: rationals, or int64 for shapes and indices.

    With one, it holds positions in that node. Either way, reshaping acts on `data` alone.
    """

    data: Array
    budget: limits.Budget
    node: Node | None = None
    # A bound on the bits of the values, or of the node's affine map, over a common denominator.
    bits: int = 0

    def moved(self, data: Any) -> Tensor:
        data = np.asarray(data, dtype=self.data.dtype)
        limits.require(data.ndim, limits.MAX_RANK, "the rank of a tensor")
        limits.require(data.size, limits.MAX_TENSOR_ENTRIES, "the size of a tensor")
        self.budget.spend(data.size // 32)
        return replace(self, data=data)

    def values(self) -> Array:
        if self.node is not None:
            raise InputError("an operand that must be constant depends on the input")
        if self.data.dtype != object:
            raise InputError("arithmetic on integer tensors is not supported")
        return self.data

    def integers(self) -> list[int]:
        if self.node is not None or self.data.dtype == object:
            raise InputError("shapes, axes and indices must be constant integers")
        limits.require(self.data.size, limits.MAX_WIDTH, "the number of indices")
        return [int(i) for i in self.data.flat]

    def flat(self) -> Node:
        """The entries in row-major order."""
        if self.node is not None and np.array_equal(self.data.ravel(), range(self.node.width)):
            return self.node
        return _sum([self]).flat()

    def apply(self, function: str) -> Tensor:
        if function == "reciprocal" and self.node is None:
            if not all(self.values().flat):
                raise InputError("division by zero")
            return _exact(1 / self.values(), self.budget)
        return signal(graph.apply(function, self.flat()), self.data.shape, self.budget)

    def __add__(self, other: Tensor | float) -> Tensor:
        a, b = self._broadcast(other)
        if a.node is None and b.node is None:
            return _exact(a.values() + b.values(), self.budget)
        return _sum([a, b])

    def __sub__(self, other: Tensor) -> Tensor:
        return self + other * -1

    def __mul__(self, other: Tensor | float) -> Tensor:
        a, b = self._broadcast(other)
        if a.node is None and b.node is None:
            return _exact(a.values() * b.values(), self.budget)
        if a.node is None or b.node is None:
            return _sum([b], a) if a.node is None else _sum([a], b)
        return signal(a.flat() * b.flat(), a.data.shape, self.budget)

    def _broadcast(self, other: Tensor | float) -> tuple[Tensor, Tensor]:
        if not isinstance(other, Tensor):
            other = stored(np.array(float(other)), self.budget)
        a, b = np.broadcast_arrays(self.data, other.data)
        self.budget.spend(a.size * (1 + (self.bits + other.bits) // 128))
        return self.moved(a), other.moved(b)


def stored(array: Array, budget: limits.Budget) -> Tensor:
    """The tensor with exactly the values of a float64 or int64 array."""
    budget.spend(2 * array.size)
    if array.dtype == np.int64:
        return Tensor(array, budget)
    if not np.isfinite(array).all():
        raise InputError("a weight is NaN or infinite")
    values = [fmpq(*x.as_integer_ratio()) for x in array.ravel().tolist()]
    # Every denominator is a power of two, so the largest is common to all.
    denominator = max((x.q.bit_length() for x in values), default=0)
    bits = denominator + int(np.abs(array).max(initial=0)).bit_length()
    return Tensor(np.array(values, dtype=object).reshape(array.shape), budget, None, bits)


def _exact(values: Any, budget: limits.Budget) -> Tensor:
    array = np.asarray(values, dtype=object)
    return Tensor(array, budget, None, _height(array.flat, budget))


def _height(values: Iterable[fmpq], budget: limits.Budget) -> int:
    denominator, magnitude = fmpz(1), 0
    for value in values:
        denominator = denominator.lcm(value.q)
        magnitude = max(magnitude, value.p.bit_length() - value.q.bit_length() + 1)
        bits = denominator.bit_length() + magnitude
        limits.require(bits, limits.MAX_NUMBER_BITS, "the size of a number in bits")
        budget.spend(2 + bits // 256)
    return int(denominator.bit_length() + magnitude)


def signal(
    node: Node, shape: Sequence[int], budget: limits.Budget, bits: int | None = None
) -> Tensor:
    """The entries of a node in this shape. Its `bits` are measured unless they are known."""
    budget.spend(50 + node.width)
    if bits is None:
        matrices = () if node.offset is None else (node.offset, *node.matrices)
        bits = _height((x for matrix in matrices for x in matrix.entries()), budget)
    return Tensor(np.arange(node.width).reshape(shape), budget, node, bits)


def _pay(rows: int, tensor: Tensor, bits: int, sparse: bool = True) -> None:
    """Pay for a matrix of this many rows times the tensor's node, with entries of `bits`."""
    if rows == 0:
        raise InputError("a tensor is empty")
    limits.require(rows, limits.MAX_WIDTH, "the width of a layer")
    limits.require(bits, limits.MAX_NUMBER_BITS, "the size of a number in bits")
    node, words = tensor.node, 1 + bits // 128
    inner = 1 if node is None else node.width
    args = node.args if node is not None and node.offset is not None else ()
    columns = 1 + sum(arg.width for arg in args)
    products = rows * inner * columns * words * math.isqrt(words) // 400
    arithmetic = (rows * columns * words // 2 + products) // (4 if sparse else 1)
    storage = (1 + len(args)) * (40 + rows * inner // 12)
    tensor.budget.spend(arithmetic + storage)


def _sum(terms: Sequence[Tensor], factor: Tensor | None = None) -> Tensor:
    """The sum of tensors of one shape, times a constant of that shape."""
    shape, rows = terms[0].data.shape, terms[0].data.size
    bits = sum(term.bits + 1 for term in terms) + (factor.bits if factor else 0)
    for term in terms:
        _pay(rows, term, bits)
    scale = factor.values().ravel() if factor else np.full(rows, fmpq(1))
    offset, parts = fmpq_mat(rows, 1), []
    for term in terms:
        if term.node is None:
            offset += fmpq_mat(rows, 1, list(term.values().ravel() * scale))
        else:
            parts.append((fmpq_mat(rows, term.node.width), term.node))
            for row, column in enumerate(term.data.ravel().tolist()):
                parts[-1][0][row, column] = scale[row]
    return signal(graph.affine(parts, offset), shape, terms[0].budget, bits)


def dense(weights: Tensor, x: Tensor) -> Tensor:
    """The constant matrix `weights` times the entries of `x`, as a tensor of rank 1."""
    rows, columns = weights.values().shape
    if columns != x.data.size:
        raise InputError(f"the layer takes {columns} values, but is given {x.data.size}")
    node, bits = x.flat(), weights.bits + x.bits + columns.bit_length()
    _pay(rows, replace(x, node=node), bits, sparse=False)
    x.budget.spend(rows * columns // 2)
    matrix = fmpq_mat(rows, columns, weights.data.ravel().tolist())
    return signal(graph.affine([(matrix, node)], fmpq_mat(rows, 1)), (rows,), x.budget, bits)


def concatenate(parts: Sequence[Tensor], axis: int) -> Tensor:
    budget, size = parts[0].budget, sum(part.data.size for part in parts)
    budget.spend(size)
    if all(part.node is None for part in parts):
        if all(part.data.dtype != object for part in parts):
            return parts[0].moved(np.concatenate([part.data for part in parts], axis))
        return _exact(np.concatenate([part.values() for part in parts], axis), budget)
    bits = sum(part.bits for part in parts)
    nodes, positions, start = [], [], 0
    for part in parts:
        nodes.append(part.flat())
        _pay(size, replace(part, node=nodes[-1]), bits)
        positions.append(start + np.arange(part.data.size).reshape(part.data.shape))
        start += part.data.size
    return Tensor(np.concatenate(positions, axis), budget, graph.stack(nodes), bits)
