"""The supported ONNX operators, as functions of real numbers.

Each takes the node's inputs in order and its attributes by name. Where a later opset turned an
attribute into an input, one parameter serves for both. Attributes that hold floats or lists arrive
as tensors. A shape that does not fit raises ValueError or IndexError, from NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

import numpy as np
from flint import fmpq

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.onnx_file import REAL_TYPES
from rigor.model.tensors import Tensor, concatenate, dense, signal, stored


def _binary(operation: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def run(a: Tensor, b: Tensor, broadcast: int = 0, axis: int | None = None) -> Tensor:
        if broadcast and axis is not None:  # Opset 6 aligns b with this axis of a.
            trailing = a.data.ndim - axis - b.data.ndim
            if axis < 0 or trailing < 0:
                raise InputError(f"cannot broadcast along axis {axis}")
            b = b.moved(b.data.reshape(b.data.shape + (1,) * trailing))
        return operation(a, b)

    return run


def _single(tensor: Tensor) -> Fraction:
    value: fmpq = tensor.values().item()
    return Fraction(int(value.p), int(value.q))


def _power(x: Tensor, y: Tensor) -> Tensor:
    exponent = Fraction(y.data.item()) if y.node is None and y.data.dtype != object else _single(y)
    limits.require(int(abs(exponent)), limits.MAX_EXPONENT, "an exponent")
    base = (x * 1).flat()  # Multiplying pays for rewriting the base, as x^0 does.
    if graph.rational(base) is not None:
        limits.require(
            x.bits * int(abs(exponent)), limits.MAX_NUMBER_BITS, "a power's size in bits"
        )
    x.budget.spend(100 * int(abs(exponent)).bit_length())
    node = graph.power(base, graph.number(exponent))
    return signal(node, np.broadcast_shapes(x.data.shape, y.data.shape), x.budget)


def _sigmoid(x: Tensor) -> Tensor:
    return (x * 0.5).apply("tanh") * 0.5 + 0.5


def _gelu(x: Tensor, approximate: bytes) -> Tensor:
    if approximate != b"none":
        raise InputError("only the erf form of Gelu is supported")
    root_half = signal(graph.apply("sqrt", graph.number(Fraction(1, 2))), (), x.budget)
    return x * ((x * root_half).apply("erf") * 0.5 + 0.5)


def _clip(x: Tensor, min: Tensor | None = None, max: Tensor | None = None) -> Tensor:
    if min and max and _single(min) > _single(max):
        raise InputError("min is above max")
    raised = (x - min).apply("relu") + min if min else x
    return raised - (x - max).apply("relu") if max else raised


def _where(room: Tensor, above: Tensor, below: Tensor) -> Tensor:
    """PyTorch's newer exporter writes Softplus as Where(Greater(x, 20), x, Softplus(x)).

    That function jumps, so it is defined here only on the side where `room`, 20 - x, is positive.
    """
    parts = (below.node, *below.node.args) if below.node else ()
    if not any(part.op == "softplus" for part in parts):
        raise InputError("the operator is supported only as PyTorch's threshold on Softplus")
    if above.data.shape != below.data.shape:
        raise InputError("the branches differ in shape")
    return below + room.apply("log") * 0


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    left, right = a.data.shape, b.data.shape
    if b.node is None and len(right) in (1, 2) and left[-1] == a.data.size:
        result = dense(b.moved(b.data.reshape(right[0], -1).T), a)
        return result.moved(result.data.reshape(left[:-1] + right[1:]))
    if a.node is None and len(left) in (1, 2) and right in ((left[-1],), (left[-1], 1)):
        result = dense(a.moved(a.data.reshape(-1, left[-1])), b)
        return result.moved(result.data.reshape(left[:-1] + right[1:]))
    raise InputError("only the product of a constant matrix and one vector is supported")


def _gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    *,
    alpha: Tensor,
    beta: Tensor,
    transA: int,
    transB: int,
    broadcast: int = 0,
) -> Tensor:
    if a.data.ndim > 2 and not transA:  # MATLAB's exporter leaves out the Flatten.
        a = _flatten(a, 1)
    if a.data.ndim != 2 or b.data.ndim != 2:
        raise InputError("both factors must be matrices")
    product = _matmul(a.moved(a.data.T) if transA else a, b.moved(b.data.T) if transB else b)
    if _single(alpha) != 1:
        product *= alpha
    return product + c.moved(np.broadcast_to(c.data, product.data.shape)) * beta if c else product


def _conv(
    x: Tensor,
    w: Tensor,
    b: Tensor | None = None,
    *,
    auto_pad: bytes,
    group: int,
    dilations: Tensor | None = None,
    kernel_shape: Tensor | None = None,
    pads: Tensor | None = None,
    strides: Tensor | None = None,  # Irrelevant: the kernel fits in one place only.
) -> Tensor:
    channels, kernel = w.data.shape[0], w.data.shape[2:]
    if (
        x.data.shape != (1, *w.data.shape[1:])
        or group != 1
        or auto_pad not in (b"NOTSET", b"VALID")
        or (pads and any(pads.integers()))
        or (dilations and set(dilations.integers()) != {1})
        or (kernel_shape and tuple(kernel_shape.integers()) != kernel)
    ):
        raise InputError(
            "only a dense layer is supported: one unpadded kernel over the whole input"
        )
    result = dense(w.moved(w.data.reshape(channels, -1)), x)
    if b:
        result += b.moved(b.data.reshape(channels))
    return result.moved(result.data.reshape(1, channels, *[1] * len(kernel)))


def _flatten(x: Tensor, axis: int) -> Tensor:
    if abs(axis) > x.data.ndim:
        raise InputError(f"there is no axis {axis}")
    return x.moved(x.data.reshape(math.prod(x.data.shape[:axis]), -1))


def _reshape(x: Tensor, shape: Tensor, allowzero: int = 0) -> Tensor:
    lengths = [n if n or allowzero else x.data.shape[i] for i, n in enumerate(shape.integers())]
    return x.moved(x.data.reshape(lengths))


def _axes(axes: Tensor | None) -> tuple[int, ...] | None:
    return tuple(axes.integers()) if axes else None


def _gather(x: Tensor, indices: Tensor, axis: int) -> Tensor:
    chosen = np.array(indices.integers(), dtype=np.int64).reshape(indices.data.shape)
    x.budget.spend(chosen.size * x.data.size // max(x.data.shape[axis], 1))
    return x.moved(np.take(x.data, chosen, axis))


def _slice(
    x: Tensor, starts: Tensor, ends: Tensor, axes: Tensor | None = None, steps: Tensor | None = None
) -> Tensor:
    count, index = starts.data.size, [slice(None)] * x.data.ndim
    columns = _axes(axes) or range(count), starts.integers(), ends.integers()
    for axis, start, end, step in zip(*columns, _axes(steps) or [1] * count, strict=True):
        if step < 0 and start < -x.data.shape[axis]:  # ONNX's text and its evaluator disagree.
            raise InputError("a backward slice starts before the first entry")
        index[axis] = slice(start, end, step)
    return x.moved(x.data[tuple(index)])


def _shape(x: Tensor, start: int = 0, end: int | None = None) -> Tensor:
    return stored(np.array(x.data.shape[start:end], dtype=np.int64), x.budget)


def _cast(x: Tensor, to: int, saturate: int = 1, round_mode: bytes = b"") -> Tensor:
    if to not in REAL_TYPES or (x.node is None and x.data.dtype != object):
        raise InputError("only a cast from one floating-point type to another is supported")
    return x


_FUNCTIONS = ("Sin", "Cos", "Atan", "Exp", "Log", "Sqrt", "Tanh", "Softplus", "Erf", "Relu")

OPERATORS: dict[str, Callable[..., Tensor]] = {
    **{name: partial(Tensor.apply, function=name.lower()) for name in _FUNCTIONS},
    "Add": _binary(lambda a, b: a + b),
    "Sub": _binary(lambda a, b: a - b),
    "Mul": _binary(lambda a, b: a * b),
    "Div": _binary(lambda a, b: a * b.apply("reciprocal")),
    "Neg": lambda x: x * -1,
    "Reciprocal": lambda x: x.apply("reciprocal"),
    "Pow": _binary(_power),
    "Sigmoid": _sigmoid,
    "Swish": lambda x, alpha: x * _sigmoid(x * alpha),
    "Gelu": _gelu,
    "LeakyRelu": lambda x, alpha: x * alpha + x.apply("relu") * (alpha * -1 + 1),
    "Clip": _clip,
    "Greater": _binary(lambda a, b: b - a),  # Only Where may use the result.
    "Where": _where,
    "MatMul": _matmul,
    "Gemm": _gemm,
    "Conv": _conv,
    "Constant": lambda **value: dict.popitem(value)[1],
    "Identity": lambda x: x,
    "Cast": _cast,
    "Flatten": _flatten,
    "Reshape": _reshape,
    "Squeeze": lambda x, axes=None: x.moved(np.squeeze(x.data, _axes(axes))),
    "Unsqueeze": lambda x, axes: x.moved(np.expand_dims(x.data, axes.integers())),
    "Transpose": lambda x, perm=None: x.moved(np.transpose(x.data, _axes(perm))),
    "Concat": lambda *parts, axis: concatenate(parts, axis),
    "Gather": _gather,
    "Slice": _slice,
    "Shape": _shape,
}
