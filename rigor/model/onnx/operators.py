"""The supported ONNX operators, as functions of real numbers.

Each takes the node's inputs in order and its attributes by name. Where a later opset turned an
attribute into an input, one parameter serves for both. Attributes that hold floats or lists arrive
as tensors. A shape that does not fit raises ValueError or IndexError, from NumPy.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.onnx import layers, layout, recurrent
from rigor.model.onnx.tensors import Array, Tensor, dense, signal, stored
from rigor.model.onnx.threshold import thresholded_softplus

# Subtracting a lower limit of Clip and adding it back costs a digit for each digit of its size.
_MODEST_LIMIT = 1024


def aligned(a: Tensor, b: Tensor, broadcast: int = 0, axis: int | None = None) -> Tensor:
    """b, shaped for NumPy's broadcasting. Opset 6 may align it with any axis of a."""
    if not broadcast or axis is None:
        return b
    trailing = a.data.ndim - axis - b.data.ndim
    if axis < 0 or trailing < 0:
        raise InputError(f"cannot broadcast along axis {axis}")
    return b.reshaped(*b.shape, *[1] * trailing)


def _binary(operation: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    return lambda a, b, **alignment: operation(a, aligned(a, b, **alignment))


def _either(real: Callable[..., Tensor], integer: Callable[..., int]) -> Callable[..., Tensor]:
    """An operator that also works on constant integers, as exporters use it for shapes."""

    def run(*operands: Tensor) -> Tensor:
        whole = all(operand.is_integer for operand in operands)
        return (layout.on_integers(integer) if whole else real)(*operands)

    return run


def _power(x: Tensor, y: Tensor) -> Tensor:
    exponent = Fraction(y.data.item()) if y.is_integer else y.single()
    limits.require(int(abs(exponent)), limits.MAX_EXPONENT, "an exponent")
    base = (x * 1).flat()  # Multiplying pays for rewriting the base, as x^0 does.
    if graph.rational(base) is not None:
        limits.require(
            x.bits * int(abs(exponent)), limits.MAX_NUMBER_BITS, "a power's size in bits"
        )
    x.budget.spend(100 * int(abs(exponent)).bit_length())
    node = graph.power(base, graph.number(exponent))
    return signal(node, np.broadcast_shapes(x.shape, y.shape), x.budget)


def _sigmoid(x: Tensor) -> Tensor:
    return (x * 0.5).apply("tanh") * 0.5 + 0.5


def _gelu(x: Tensor, approximate: bytes) -> Tensor:
    def root(square: graph.Node) -> Tensor:
        return signal(graph.apply("sqrt", square), (), x.budget)

    if approximate == b"none":
        step = (x * root(graph.number(Fraction(1, 2)))).apply("erf")
    elif approximate == b"tanh":
        cubic = x + x.squared() * x * Fraction("0.044715")
        step = (cubic * root(graph.number(2) / graph.pi())).apply("tanh")
    else:
        raise InputError("`approximate` must be 'none' or 'tanh'")
    return x * (step * 0.5 + 0.5)


def _leaky(x: Tensor, alpha: Tensor) -> Tensor:
    return x * alpha + x.apply("relu") * (alpha * -1 + 1)


def _prelu(x: Tensor, slope: Tensor, version: int) -> Tensor:
    if version < 7 and slope.data.size > 1 and x.data.ndim > 2:
        raise InputError("opset 6 does not say which axis the slopes belong to")
    if np.broadcast_shapes(x.shape, slope.shape) != x.shape:
        raise InputError("the slopes do not fit the input")
    return _leaky(x, slope)


def _elu(x: Tensor, alpha: Tensor) -> Tensor:
    """Both halves use one kink, so its error cancels where their slopes agree."""
    positive = x.apply("relu")
    return positive + ((x - positive).apply("exp") + -1) * alpha


def _softsign(x: Tensor) -> Tensor:
    """x / (1 + |x|), with one kink and no product."""
    right = x.apply("relu") + 1
    return (right - x).apply("reciprocal") - right.apply("reciprocal")


def _absolute(x: Tensor) -> Tensor:
    if x.is_constant:
        return x.moved(np.abs(x.data))
    return x.holding(graph.absolute(x.flat()))


def _is_open(limit: Tensor, side: int) -> np.ndarray[Any, Any]:
    """Which entries stand for no limit on this side: infinity, or the largest binary64 number."""
    if not limit.is_constant or limit.data.dtype != np.float64:
        return np.zeros(limit.shape, dtype=bool)
    return np.asarray(side * limit.data >= sys.float_info.max)


def _extreme(side: int, a: Tensor, b: Tensor) -> Tensor:
    """The larger of two tensors for side 1, and the smaller for side -1."""
    x, limit = b.broadcast(a) if a.is_constant else a.broadcast(b)
    is_open = _is_open(limit, -side)
    if is_open.all():
        return x
    if x.is_constant:
        pick = np.maximum if side > 0 else np.minimum
        return (x * 1).moved(pick(x.values(), limit.values())) * 1
    if is_open.any():  # There x is compared with itself.
        closed = limit.moved(np.where(is_open, 0, limit.data))
        limit = x * stored(is_open.astype(np.float64), x.budget) + closed
    larger = graph.maximum((x if side > 0 else x * -1).flat(), (limit * side).flat())
    return x.holding(larger) * side


def _clip(x: Tensor, min: Tensor | None = None, max: Tensor | None = None) -> Tensor:
    low = None if min is None or _is_open(min, -1).all() else min
    high = None if max is None or _is_open(max, 1).all() else max
    if low and high and low.single() > high.single():
        raise InputError("min is above max")
    if low is None:
        raised = x
    elif low.is_constant and (low.floats() < -_MODEST_LIMIT).any():
        raised = _extreme(1, x, low)
    else:
        raised = (x - low).apply("relu") + low
    # Both kinks act on x itself, which encloses more tightly than one on the other's result.
    return raised - (x - high).apply("relu") if high else raised


def _where(test: Tensor, then: Tensor, otherwise: Tensor) -> Tensor:
    if test.is_integer:
        return layout.on_integers(lambda holds, a, b: a if holds else b)(test, then, otherwise)
    return thresholded_softplus(test, then, otherwise)


def _value_of(layer: Callable[..., layers.Layer]) -> Callable[..., Tensor]:
    return lambda *operands, **attributes: layer(*operands, **attributes).value()


class _RealCells:
    """The `CellArithmetic` of real numbers."""

    def tensor(self, x: Tensor) -> Tensor:
        return x

    def moved(self, x: Tensor, move: Callable[[Array], Array]) -> Tensor:
        return x.moved(move(x.data))

    def image(self, weights: Tensor, x: Tensor) -> Tensor:
        return dense(weights, x)

    def total(self, terms: Sequence[Tensor]) -> Tensor:
        return reduce(Tensor.__add__, terms)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def activated(self, operator: str, x: Tensor) -> Tensor:
        return _sigmoid(x) if operator == "Sigmoid" else x.apply(operator.lower())

    def blend(self, share: Tensor, old: Tensor, new: Tensor) -> Tensor:
        return new + share * (old - new)

    def zeros(self, like: Tensor, width: int) -> Tensor:
        return stored(np.zeros(width), like.budget)


REAL_CELLS = _RealCells()

_FUNCTIONS = ("Atan", "Cos", "Erf", "Exp", "Log", "Reciprocal", "Relu", "Sin", "Softplus", "Sqrt")

OPERATORS: dict[str, Callable[..., Tensor | list[Tensor]]] = {
    **{name: partial(Tensor.apply, function=name.lower()) for name in (*_FUNCTIONS, "Tan", "Tanh")},
    **{name: _value_of(layer) for name, layer in (layers.PRODUCTS | layers.REDUCTIONS).items()},
    **layout.MOVERS,
    **{name: partial(recurrent.run_cell, REAL_CELLS, name) for name in recurrent.CELLS},
    "Abs": _either(_absolute, abs),
    "Add": _binary(_either(lambda a, b: a + b, lambda a, b: a + b)),
    "BatchNormalization": layers.batch_normalization,
    "Cast": layout.cast,
    "Clip": _clip,
    "Constant": lambda **value: dict.popitem(value)[1],
    "ConstantOfShape": layout.constant_of_shape,
    "Div": _binary(_either(lambda a, b: a * b.apply("reciprocal"), layout.quotient)),
    "Elu": _elu,
    "Equal": layout.equal,
    "Gelu": _gelu,
    "Greater": _binary(lambda a, b: b - a),  # Only Where may use the result.
    "LayerNormalization": layers.layer_normalization,
    "LeakyRelu": _leaky,
    "Max": _either(lambda *xs: reduce(partial(_extreme, 1), xs), lambda *xs: max(xs)),
    "Min": _either(lambda *xs: reduce(partial(_extreme, -1), xs), lambda *xs: min(xs)),
    "Mod": layout.modulo,
    "Mul": _binary(_either(lambda a, b: a * b, lambda a, b: a * b)),
    "Neg": _either(lambda x: x * -1, lambda x: -x),
    "PRelu": _prelu,
    "Pow": _binary(_power),
    "ReduceL2": layers.reduce_l2,
    "Selu": lambda x, alpha, gamma: _elu(x, alpha) * gamma,
    "Shape": layout.shape_of,
    "Sigmoid": _sigmoid,
    "Softsign": _softsign,
    "Sub": _binary(_either(lambda a, b: a - b, lambda a, b: a - b)),
    "Swish": lambda x, alpha: x * _sigmoid(x * alpha),
    "Where": _where,
}
