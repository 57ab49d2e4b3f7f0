"""The operators that only move entries, or work out shapes. `operators` has their conventions."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate

import numpy as np
from onnx import TensorProto

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.onnx.storage import INTEGER_TYPES, REAL_TYPES
from rigor.model.onnx.tensors import Array, Tensor, concatenate, stored

# Types are not tracked, so a computed integer must fit the narrower one.
_INTEGER_LIMIT = 2**31 - 1


def flatten(x: Tensor, axis: int) -> Tensor:
    if abs(axis) > x.data.ndim:
        raise InputError(f"there is no axis {axis}")
    return x.reshaped(math.prod(x.shape[:axis]), -1)


def _reshape(x: Tensor, shape: Tensor, allowzero: int = 0) -> Tensor:
    return x.reshaped(
        *(n if n or allowzero else x.shape[i] for i, n in enumerate(shape.integers()))
    )


def _axes(axes: Tensor | None) -> tuple[int, ...] | None:
    return tuple(axes.integers()) if axes else None


def _squeeze(x: Tensor, axes: Tensor | None = None) -> Tensor:
    if _axes(axes) == () and 1 in x.shape:
        raise InputError("runtimes disagree on an empty list of axes")
    return x.moved(np.squeeze(x.data, _axes(axes)))


def _gather(x: Tensor, indices: Tensor, axis: int) -> Tensor:
    chosen = np.array(indices.integers(), dtype=np.int64).reshape(indices.shape)
    x.budget.spend(chosen.size * x.data.size // max(x.shape[axis], 1))
    return x.moved(np.take(x.data, chosen, axis))


def _slice(
    x: Tensor, starts: Tensor, ends: Tensor, axes: Tensor | None = None, steps: Tensor | None = None
) -> Tensor:
    count, whole = starts.data.size, slice(None)
    index = [whole] * x.data.ndim
    columns = _axes(axes) or range(count), starts.integers(), ends.integers()
    for axis, start, end, step in zip(*columns, _axes(steps) or [1] * count, strict=True):
        # ONNX's text disagrees with its evaluator on the first, and with onnxruntime on the second.
        if step < 0 and (start < -x.shape[axis] or end >= _INTEGER_LIMIT):
            raise InputError("a backward slice starts before the first entry, or ends at infinity")
        if index[axis] is not whole:
            raise InputError(f"axis {axis} is sliced twice")
        index[axis] = slice(start, end, step)
    return x.moved(x.data[tuple(index)])


def _split(
    x: Tensor,
    split: Tensor | None = None,
    *,
    axis: int,
    outputs: int,
    version: int,
    num_outputs: int | None = None,
) -> list[Tensor]:
    length = x.shape[axis]
    if version >= 18 and (split is None) == (num_outputs is None):
        raise InputError("either `split` or `num_outputs` must be given, and not both")
    if split:
        sizes = split.integers()
    elif num_outputs is None:
        sizes = [length // outputs] * outputs
    else:
        most = -(-length // outputs)
        sizes = [most] * (outputs - 1) + [length - most * (outputs - 1)]
    counts_fit = len(sizes) == outputs and num_outputs in (None, outputs)
    if not counts_fit or sum(sizes) != length or min(sizes) < 0:
        raise InputError(f"a length of {length} cannot be split into these {outputs} parts")
    return [x.moved(part) for part in np.split(x.data, list(accumulate(sizes[:-1])), axis)]


def _expand(x: Tensor, shape: Tensor) -> Tensor:
    limits.require(shape.data.size, limits.MAX_RANK, "the rank of a tensor")
    lengths = np.broadcast_shapes(x.shape, tuple(shape.integers()))
    # An empty tensor may have huge lengths, which later operators would loop over.
    size = math.prod(max(length, 1) for length in lengths)
    limits.require(size, limits.MAX_TENSOR_ENTRIES, "the size of a tensor")
    x.budget.spend(size)
    return x.moved(np.broadcast_to(x.data, lengths))


def constant_of_shape(shape: Tensor, value: Tensor | None = None) -> Tensor:
    return _expand(value.reshaped() if value else stored(np.zeros(()), shape.budget), shape)


def shape_of(x: Tensor, start: int = 0, end: int | None = None) -> Tensor:
    return stored(np.array(x.shape[start:end], dtype=np.int64), x.budget)


def cast(x: Tensor, to: int, saturate: int = 1, round_mode: bytes = b"") -> Tensor:
    if not x.is_integer and to in REAL_TYPES:
        return x
    if x.is_integer and to in INTEGER_TYPES:
        return x if to == TensorProto.INT64 else _integers(x.data, x.budget)
    exact_up_to = 2**24 if to in (TensorProto.FLOAT, TensorProto.DOUBLE) else 2**8
    if x.is_integer and to in REAL_TYPES and all(abs(i) <= exact_up_to for i in x.integers()):
        return stored(x.data.astype(np.float64), x.budget)
    raise InputError("only a cast between floating-point types, or one that is exact, is supported")


def _integers(values: Array, budget: limits.Budget) -> Tensor:
    array = np.asarray(values, dtype=object)
    limits.require(max(map(abs, array.flat), default=0), _INTEGER_LIMIT, "a computed integer")
    return stored(array.astype(np.int64), budget)


def on_integers(function: Callable[..., int]) -> Callable[..., Tensor]:
    """The operator that applies a function to each entry of some integer tensors."""

    def run(*operands: Tensor) -> Tensor:
        arrays = np.broadcast_arrays(*(operand.data for operand in operands))
        columns = [x.moved(array).integers() for x, array in zip(operands, arrays, strict=True)]
        operands[0].budget.spend(len(arrays) * arrays[0].size)
        try:
            values = np.array(list(map(function, *columns)), dtype=object)
        except ZeroDivisionError:
            raise InputError("division by zero") from None
        return _integers(values.reshape(arrays[0].shape), operands[0].budget)

    return run


def quotient(a: int, b: int) -> int:
    """Rounded toward zero."""
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)


def modulo(a: Tensor, b: Tensor, fmod: int) -> Tensor:
    if not (a.is_integer and b.is_integer) or fmod not in (0, 1):
        raise InputError("the operator is supported only on constant integers")
    return on_integers(lambda x, y: x - y * quotient(x, y) if fmod else x % y)(a, b)


def equal(a: Tensor, b: Tensor) -> Tensor:
    """1 or 0. Only Where may use the result."""
    if not (a.is_integer and b.is_integer):
        raise InputError("the operator is supported only on constant integers")
    return on_integers(lambda x, y: int(x == y))(a, b)


# Each entry of a result is an entry of the first operand, or for Concat, of any.
MOVERS: dict[str, Callable[..., Tensor | list[Tensor]]] = {
    "Concat": lambda *parts, axis: concatenate(parts, axis),
    "Expand": _expand,
    "Flatten": flatten,
    "Gather": _gather,
    "Identity": lambda x: x,
    "Reshape": _reshape,
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _squeeze,
    "Transpose": lambda x, perm=None: x.moved(np.transpose(x.data, _axes(perm))),
    "Unsqueeze": lambda x, axes: x.moved(np.expand_dims(x.data, axes.integers())),
}
