"""The operators that sum many entries: products with a matrix, reductions and normalisations."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import fmpq
from onnx import TensorProto

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.onnx.layout import flatten
from rigor.model.onnx.tensors import Tensor, dense, stored


class Layer(NamedTuple):
    """`alpha * weights @ x + beta * bias`, over the entries of x in row-major order.

    The functions that build one only move their operands' entries, and fill gaps with 0.
    """

    weights: Tensor
    x: Tensor
    shape: tuple[int, ...]
    alpha: Fraction = Fraction(1)
    # It has the result's shape.
    bias: Tensor | None = None
    beta: Fraction = Fraction(1)

    def value(self) -> Tensor:
        result = dense(self.weights, self.x).reshaped(*self.shape)
        if self.alpha != 1:
            result *= self.alpha
        if self.bias is None:
            return result
        return result + (self.bias if self.beta == 1 else self.bias * self.beta)


def _matmul(a: Tensor, b: Tensor) -> Layer:
    """If both factors are constant, the second is taken for the weights."""
    left, right = a.shape, b.shape
    if b.is_constant and len(right) in (1, 2):
        weights = b.moved(b.data.reshape(right[0], -1).T)
        return Layer(_for_each_row(weights, a), a, left[:-1] + right[1:])
    one_vector = right in ((left[-1],), (left[-1], 1))
    if a.is_constant and not b.is_constant and len(left) in (1, 2) and one_vector:
        return Layer(a.reshaped(-1, left[-1]), b, left[:-1] + right[1:])
    raise InputError(
        "only a product with a constant matrix is supported; on the left, with one vector"
    )


def _for_each_row(weights: Tensor, x: Tensor) -> Tensor:
    """The block-diagonal matrix that applies `weights` to each vector along x's last axis."""
    rows, columns = weights.shape
    if columns != x.shape[-1]:
        raise InputError(f"the layer takes {columns} values, but is given {x.shape[-1]}")
    count = x.data.size // max(columns, 1)
    if count == 1:
        return weights
    limits.require(count * max(rows, columns), limits.MAX_WIDTH, "the width of a layer")
    zero = fmpq(0) if weights.data.dtype == object else 0
    blocks = np.full((count, rows, count, columns), zero, dtype=weights.data.dtype)
    for i in range(count):
        blocks[i, :, i, :] = weights.data
    return weights.moved(blocks.reshape(count * rows, count * columns))


def _gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    *,
    alpha: Tensor,
    beta: Tensor,
    transA: int,
    transB: int,
    version: int,
    broadcast: int = 0,
) -> Layer:
    if version < 29 and a.data.ndim > 2 and not transA:  # MATLAB's exporter omits the Flatten.
        a = flatten(a, 1)
    if b.data.ndim != 2 or a.data.ndim == 0 or (version < 29 and a.data.ndim != 2):
        raise InputError("both factors must be matrices")
    if transA and a.data.ndim > 1:
        a = a.moved(a.data.swapaxes(-1, -2))
    layer = _matmul(a, b.moved(b.data.T) if transB else b)
    bias = c.moved(np.broadcast_to(c.data, layer.shape)) if c else None
    return layer._replace(alpha=alpha.single(), bias=bias, beta=beta.single())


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
) -> Layer:
    channels, kernel = w.shape[0], w.shape[2:]
    if (
        x.shape != (1, *w.shape[1:])
        or not w.is_constant
        or group != 1
        or auto_pad not in (b"NOTSET", b"VALID")
        or (pads and any(pads.integers()))
        or (dilations and set(dilations.integers()) != {1})
        or (kernel_shape and tuple(kernel_shape.integers()) != kernel)
    ):
        raise InputError(
            "only a dense layer is supported: one unpadded, constant kernel over the whole input"
        )
    shape = (1, channels, *[1] * len(kernel))
    return Layer(w.reshaped(channels, -1), x, shape, bias=b.reshaped(*shape) if b else None)


def sum_layer(
    x: Tensor, axes: Tensor | None = None, *, keepdims: int, noop_with_empty_axes: int = 0
) -> Layer:
    chosen = tuple(axes.integers()) if axes else ()
    if not chosen and not noop_with_empty_axes:
        chosen = tuple(range(x.data.ndim))
    return _sum_over(x, chosen, bool(keepdims))


def _sum_over(x: Tensor, axes: tuple[int, ...], keepdims: bool) -> Layer:
    limits.require(x.data.size, limits.MAX_WIDTH, "the width of a layer")
    if x.data.size == 0:
        raise InputError("a tensor is empty")
    kept = np.zeros(x.shape).sum(axes, keepdims=True)
    totals = np.arange(kept.size)
    total_of_entry = np.broadcast_to(totals.reshape(kept.shape), x.shape).ravel()
    ones = stored(np.equal.outer(totals, total_of_entry).astype(np.float64), x.budget)
    return Layer(ones, x, kept.shape if keepdims else kept.squeeze(axes).shape)


def averaged(layer: Layer) -> Layer:
    return layer._replace(alpha=Fraction(*layer.weights.shape))


def reduce_l2(x: Tensor, axes: Tensor | None = None, **options: int) -> Tensor:
    return sum_layer(x.squared(), axes, **options).value().apply("sqrt")


def inverse_root(x: Tensor) -> Tensor:
    return x.holding(graph.power(x.flat(), Fraction(-1, 2)))


def per_channel(x: Tensor, parameter: Tensor) -> Tensor:
    """A parameter of BatchNormalization, shaped to broadcast along x's channels."""
    if parameter.shape != (x.shape[1:2] or (1,)):
        raise InputError("each parameter must have one entry for each channel")
    return parameter.reshaped(-1, *[1] * (x.data.ndim - 2))


def batch_normalization(
    x: Tensor,
    *parameters: Tensor,
    epsilon: Tensor,
    momentum: Tensor,
    outputs: int,
    is_test: int = 1,
    spatial: int = 1,
    training_mode: int = 0,
) -> Tensor:
    if training_mode or not is_test or outputs > 1:
        raise InputError("it is in training mode; export the network in eval mode")
    if not spatial and x.data.ndim > 2:
        raise InputError("only spatial = 1 is supported")
    scale, bias, mean, variance = (per_channel(x, parameter) for parameter in parameters)
    if not all(value > 0 for value in (variance + epsilon).values().flat):
        raise InputError("a variance plus epsilon is not positive")
    return (x - mean) * (inverse_root(variance + epsilon) * scale) + bias


def mean_layer(x: Tensor, axis: int) -> Layer:
    """The means that LayerNormalization takes."""
    if not -x.data.ndim <= axis < x.data.ndim:
        raise InputError(f"there is no axis {axis}")
    return averaged(_sum_over(x, tuple(range(x.data.ndim))[axis:], keepdims=True))


def moments(x: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, x less the mean, and the variance, which is plainly a sum of squares."""
    mean = mean_layer(x, axis).value()
    centred = x - mean
    return mean, centred, mean_layer(centred.squared(), axis).value()


def fitted_to(x: Tensor, parameter: Tensor) -> Tensor:
    """The parameter, which must broadcast to x's shape."""
    return parameter.moved(np.broadcast_to(parameter.data, x.shape))


def normalised(centred: Tensor, variance: Tensor, scale: Tensor, bias: Tensor | None) -> Tensor:
    result = centred * inverse_root(variance) * fitted_to(centred, scale)
    return result + fitted_to(centred, bias) if bias else result


def layer_normalization(
    x: Tensor,
    scale: Tensor,
    bias: Tensor | None = None,
    *,
    axis: int,
    epsilon: Tensor,
    stash_type: int,
) -> Tensor:
    if stash_type != TensorProto.FLOAT:
        raise InputError("only stash_type = 1 is supported")
    _, centred, variance = moments(x, axis)
    return normalised(centred, variance + epsilon, scale, bias)


PRODUCTS: dict[str, Callable[..., Layer]] = {"Conv": _conv, "Gemm": _gemm, "MatMul": _matmul}
REDUCTIONS: dict[str, Callable[..., Layer]] = {
    "ReduceMean": lambda *operands, **options: averaged(sum_layer(*operands, **options)),
    "ReduceSum": sum_layer,
}
