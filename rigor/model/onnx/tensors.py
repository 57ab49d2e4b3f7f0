"""Exact tensors over graph nodes, with NumPy's broadcasting. All work is paid for in advance."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpz, fmpz_mat
from numpy.typing import NDArray

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.graph import Node

Array = NDArray[Any]
Floats = NDArray[np.float64]

# Each distinct divisor lengthens the common denominator of every sum that follows.
_MOST_DIVISORS = 128


@dataclass(frozen=True, eq=False)
class Scaled:
    """`scale * base + shift`, entry by entry. As a node it needs a matrix, so that is put off."""

    base: Node
    scale: Array
    shift: Array
    budget: limits.Budget
    bits: int

    @property
    def width(self) -> int:
        return self.base.width

    @cached_property
    def node(self) -> Node:
        base = Tensor(np.arange(self.width), self.budget, self.base)
        terms, offset = _as_affine(base, self.scale, self.bits)
        return graph.affine(terms, offset + _column(self.shift))


@dataclass(frozen=True, eq=False)
class Tensor:
    """Without a source, `data` holds the values: float64 as stored, rationals once computed, or
    int64 for shapes and indices.

    With one, it holds positions in that source. Either way, reshaping acts on `data` alone.
    """

    data: Array
    budget: limits.Budget
    source: Node | Scaled | None = None
    # A bound on the bits of the values, or of the source's affine map, over a common denominator.
    bits: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def is_constant(self) -> bool:
        return self.source is None

    @property
    def is_integer(self) -> bool:
        return self.source is None and self.data.dtype == np.int64

    @property
    def is_whole_source(self) -> bool:
        """Whether its entries are those of its source, in order."""
        return self.source is not None and np.array_equal(
            self.data.ravel(), np.arange(self.source.width)
        )

    @property
    def node(self) -> Node:
        """The node in which `data` holds positions."""
        assert self.source is not None
        return self.source.node if isinstance(self.source, Scaled) else self.source

    def moved(self, data: Any) -> Tensor:
        data = np.asarray(data, dtype=self.data.dtype)
        limits.require(data.ndim, limits.MAX_RANK, "the rank of a tensor")
        limits.require(data.size, limits.MAX_TENSOR_ENTRIES, "the size of a tensor")
        self.budget.spend(data.size // 32)
        return replace(self, data=data)

    def reshaped(self, *shape: int) -> Tensor:
        return self.moved(self.data.reshape(shape))

    def values(self) -> Array:
        """The entries of a real constant, as rationals."""
        self._require_finite_constant()
        if self.data.dtype == object:
            return self.data
        values = [fmpq(*x.as_integer_ratio()) for x in self.data.ravel().tolist()]
        return np.array(values, dtype=object).reshape(self.shape)

    def floats(self) -> Floats:
        """The entries of a real constant, each to the nearest float."""
        self._require_real_constant()
        if self.data.dtype != object:
            return self.data
        return np.array([_nearest(x) for x in self.data.flat]).reshape(self.shape)

    def single(self) -> Fraction:
        value: fmpq = self.values().item()
        return Fraction(int(value.p), int(value.q))

    def integers(self) -> list[int]:
        if not self.is_integer:
            raise InputError("shapes, axes and indices must be constant integers")
        limits.require(self.data.size, limits.MAX_WIDTH, "the number of indices")
        return [int(i) for i in self.data.flat]

    def matrix(self) -> fmpq_mat:
        """A real constant of rank 2."""
        self._require_finite_constant()
        rows, columns = self.shape
        if self.data.dtype == object or self.bits > 1000:
            return fmpq_mat(rows, columns, self.values().ravel().tolist())
        # Whole numbers convert several times as fast. This scaling is exact, and cannot overflow.
        places = _binary_places(self.data)
        whole = list(map(int, np.ldexp(self.data, places).ravel().tolist()))
        return fmpq_mat(fmpz_mat(rows, columns, whole)) / (fmpz(1) << places)

    def _require_real_constant(self) -> None:
        if not self.is_constant:
            raise InputError("an operand that must be constant depends on the input")
        if self.is_integer:
            raise InputError("this arithmetic on integer tensors is not supported")

    def _require_finite_constant(self) -> None:
        self._require_real_constant()
        if self.data.dtype != object and not np.isfinite(self.data).all():
            raise InputError("a weight is infinite")

    def flat(self) -> Node:
        """The entries in row-major order."""
        return self.node if self.is_whole_source else _sum([self]).node

    def apply(self, function: str) -> Tensor:
        if function == "reciprocal" and self.is_constant:
            values = self.values()
            if not all(values.flat):
                raise InputError("division by zero")
            if values.size > limits.MAX_WIDTH or len(set(self.floats().flat)) <= _MOST_DIVISORS:
                return _exact(1 / values, self.budget)
        return self.holding(graph.apply(function, self.flat()))

    def holding(self, node: Node) -> Tensor:
        """The entries of a node, in this tensor's shape."""
        return signal(node, self.shape, self.budget)

    def squared(self) -> Tensor:
        node = self.flat()
        return self.holding(node * node)

    def __add__(self, other: Tensor | float | Fraction) -> Tensor:
        a, b = self.broadcast(other)
        if a.is_constant and b.is_constant:
            return _exact(a.values() + b.values(), self.budget)
        x, constant = (b, a) if a.is_constant else (a, b)
        if constant.is_constant and x.is_whole_source:
            return _rescaled(x, fmpq(1), constant.values().ravel(), a.bits + b.bits + 2)
        return _sum([a, b])

    def __sub__(self, other: Tensor) -> Tensor:
        return self + other * -1

    def __mul__(self, other: Tensor | float | Fraction) -> Tensor:
        a, b = self.broadcast(other)
        if a.is_constant and b.is_constant:
            return _exact(a.values() * b.values(), self.budget)
        x, constant = (b, a) if a.is_constant else (a, b)
        if not constant.is_constant:
            return a.holding(a.flat() * b.flat())
        if x.is_whole_source:
            return _rescaled(x, constant.values().ravel(), fmpq(0), a.bits + b.bits + 1)
        return _sum([x], constant)

    def broadcast(self, other: Tensor | float | Fraction) -> tuple[Tensor, Tensor]:
        if not isinstance(other, Tensor):
            other = _exact(fmpq(*other.as_integer_ratio()), self.budget)
        a, b = np.broadcast_arrays(self.data, other.data)
        self.budget.spend(a.size * (1 + (self.bits + other.bits) // 128))
        return self.moved(a), other.moved(b)


def stored(array: Array, budget: limits.Budget) -> Tensor:
    """The tensor with exactly the values of a float64 or int64 array.

    Only a limit may be infinite, so that is refused when the values are used.
    """
    budget.spend(array.size)
    if array.dtype == np.int64:
        return Tensor(array, budget)
    if np.isnan(array).any():
        raise InputError("a weight is NaN")
    finite = array[np.isfinite(array)]
    bits = _binary_places(finite) + 1 + int(np.abs(finite).max(initial=0)).bit_length()
    return Tensor(array, budget, None, bits)


def _binary_places(array: Floats) -> int:
    """The least k >= 0 for which 2^k times each entry is whole."""
    fractions, exponents = np.frexp(array[array != 0])
    mantissas = np.ldexp(fractions, 53).astype(np.int64)
    trailing_zeros = np.frexp(mantissas & -mantissas)[1] - 1
    return int((53 - trailing_zeros - exponents).max(initial=0))


def _nearest(value: fmpq | int) -> float:
    try:
        return int(value.numerator) / int(value.denominator)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _column(values: Array) -> fmpq_mat:
    return fmpq_mat(values.size, 1, values.ravel().tolist())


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


def measure(nodes: Iterable[Node], budget: limits.Budget) -> int:
    """The bits of the affine nodes' numbers, over a common denominator. Raises InputError."""
    matrices = (
        m for node in nodes if node.offset is not None for m in (node.offset, *node.matrices)
    )
    return _height((x for matrix in matrices for x in matrix.entries()), budget)


def signal(
    node: Node, shape: Sequence[int], budget: limits.Budget, bits: int | None = None
) -> Tensor:
    """The entries of a node in this shape. Its `bits` are measured unless they are known."""
    budget.spend(50 + node.width)
    if bits is None:
        bits = 0 if node.offset is None else measure([node], budget)
    return Tensor(np.arange(node.width).reshape(shape), budget, node, bits)


def _rescaled(x: Tensor, scale: Array | fmpq, shift: Array | fmpq, bits: int) -> Tensor:
    """`scale * x + shift`, for a tensor that is its whole source."""
    limits.require(bits, limits.MAX_NUMBER_BITS, "the size of a number in bits")
    x.budget.spend(50 + x.data.size)
    if isinstance(x.source, Scaled):
        base, scales, shifts = x.source.base, x.source.scale, x.source.shift
    else:
        base, scales, shifts = x.node, np.full(x.data.size, fmpq(1)), np.full(x.data.size, fmpq(0))
    source = Scaled(base, scales * scale, shifts * scale + shift, x.budget, bits)
    return Tensor(x.data, x.budget, source, bits)


def _pay(
    rows: int, node: Node | None, bits: int, budget: limits.Budget, sparse: bool = True
) -> None:
    """Pay for a matrix of this many rows times the node, with entries of `bits`."""
    if rows == 0:
        raise InputError("a tensor is empty")
    limits.require(rows, limits.MAX_WIDTH, "the width of a layer")
    limits.require(bits, limits.MAX_NUMBER_BITS, "the size of a number in bits")
    words, inner = 1 + bits // 128, 1 if node is None else node.width
    args = node.args if node is not None and node.offset is not None else ()
    columns = 1 + sum(arg.width for arg in args)
    products = rows * inner * columns * words * math.isqrt(words) // 400
    arithmetic = (rows * columns * words // 2 + products) // (4 if sparse else 1)
    storage = (1 + len(args)) * (40 + rows * inner // 12)
    budget.spend(arithmetic + storage)


def _is_uniform(values: Array) -> bool:
    return bool((values == values[0]).all())


def _as_affine(x: Tensor, scale: Array, bits: int) -> tuple[list[tuple[fmpq_mat, Node]], fmpq_mat]:
    """`scale * x`, as the terms and the offset that `graph.affine` takes."""
    rows = x.data.size
    if x.is_constant:
        _pay(rows, None, bits, x.budget)
        return [], _column(x.values().ravel() * scale)
    node = x.node
    if node.offset is not None and x.is_whole_source and _is_uniform(scale):
        x.budget.spend(sum(40 + rows * arg.width * (1 + bits // 128) // 8 for arg in node.args))
        matrices = [matrix * scale[0] for matrix in node.matrices]
        return list(zip(matrices, node.args, strict=True)), node.offset * scale[0]
    _pay(rows, node, bits, x.budget)
    matrix = fmpq_mat(rows, node.width)
    for row, column in enumerate(x.data.ravel().tolist()):
        matrix[row, column] = scale[row]
    return [(matrix, node)], fmpq_mat(rows, 1)


def _sum(terms: Sequence[Tensor], factor: Tensor | None = None) -> Tensor:
    """The sum of tensors of one shape, times a constant of that shape."""
    shape, rows, budget = terms[0].shape, terms[0].data.size, terms[0].budget
    bits = sum(term.bits + 1 for term in terms) + (factor.bits if factor else 0)
    limits.require(rows, limits.MAX_WIDTH, "the width of a layer")
    limits.require(bits, limits.MAX_NUMBER_BITS, "the size of a number in bits")
    scale = factor.values().ravel() if factor else np.full(rows, fmpq(1))
    parts, offset = [], fmpq_mat(rows, 1)
    for term in terms:
        more, shift = _as_affine(term, scale, bits)
        parts += more
        offset += shift
    return signal(graph.affine(parts, offset), shape, budget, bits)


def dense(weights: Tensor, x: Tensor) -> Tensor:
    """The constant matrix `weights` times the entries of `x`, as a tensor of rank 1."""
    rows, columns = weights.shape
    if columns != x.data.size:
        raise InputError(f"the layer takes {columns} values, but is given {x.data.size}")
    scaled = x.source if isinstance(x.source, Scaled) and x.is_whole_source else None
    node, bits = scaled.base if scaled else x.flat(), weights.bits + x.bits + columns.bit_length()
    _pay(rows, node, bits, x.budget, sparse=False)
    x.budget.spend(rows * columns // 2)
    matrix, offset = weights.matrix(), fmpq_mat(rows, 1)
    if scaled:
        x.budget.spend(rows * columns * (1 + bits // 128) // 2)
        matrix, offset = _scale_columns(matrix, scaled.scale), matrix * _column(scaled.shift)
    return signal(graph.affine([(matrix, node)], offset), (rows,), x.budget, bits)


def _scale_columns(matrix: fmpq_mat, scale: Array) -> fmpq_mat:
    if _is_uniform(scale):
        return matrix * fmpq(scale[0])
    rows = np.array(matrix.entries(), dtype=object).reshape(-1, scale.size)
    return fmpq_mat(*rows.shape, (rows * scale).ravel().tolist())


def concatenate(parts: Sequence[Tensor], axis: int) -> Tensor:
    budget, size = parts[0].budget, sum(part.data.size for part in parts)
    budget.spend(size)
    if all(part.is_integer for part in parts):
        return parts[0].moved(np.concatenate([part.data for part in parts], axis))
    if all(part.is_constant for part in parts):
        return _exact(np.concatenate([part.values() for part in parts], axis), budget)
    bits = sum(part.bits for part in parts)
    nodes, positions, start = [], [], 0
    for part in parts:
        nodes.append(part.flat())
        _pay(size, nodes[-1], bits, budget)
        positions.append(start + np.arange(part.data.size).reshape(part.shape))
        start += part.data.size
    return Tensor(np.concatenate(positions, axis), budget, graph.stack(nodes), bits)
