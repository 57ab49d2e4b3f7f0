"""Follows a network's nodes in binary32, with a slack node wherever a runtime may round.

Each rule takes the operator's name, then its operands and attributes as `operators` does. The
network has been read in real numbers first, so shapes and attributes are known to fit.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import numpy as np
from onnx import TensorProto

from rigor.errors import InputError
from rigor.model.onnx import activation_errors as stated
from rigor.model.onnx import binary32, layers, layout, recurrent
from rigor.model.onnx.allowances import Bound, magnitude
from rigor.model.onnx.binary32 import TINY, Rounded, exact, gamma, numbered, within
from rigor.model.onnx.operators import OPERATORS, REAL_CELLS, aligned
from rigor.model.onnx.program import OnnxNode, Program
from rigor.model.onnx.tensors import Array, Floats, Tensor, stored

Rule = Callable[..., Rounded | list[Rounded]]

_HALVES = (TensorProto.FLOAT16, TensorProto.BFLOAT16)
# With moderate weights and signals, what is lost to underflow inside a normalisation: of a
# variance, and of the result, where a flushed scale has the most effect (2^-126 2^31 2^51).
_VARIANCE_UNDERFLOW, _RESULT_UNDERFLOW = 2.0**-60, 2.0**-40


def in_binary32(
    program: Program,
    xs: Sequence[Tensor],
    files: Mapping[str, bytes],
    overrides: Mapping[str, Fraction],
) -> list[Tensor]:
    """Tensors that take the runtime's outputs for some values of their slack nodes."""
    _refuse_half_precision(program)
    rules = rules_for(stated.activation_errors(overrides))

    def execute(step: OnnxNode, operands: list[Rounded | None]) -> list[Rounded]:
        operator = step.node.op_type
        on_integers = operands and all(a.value.is_integer for a in operands if a)
        rule = _given if on_integers else rules[operator]
        result = rule(operator, *operands, **step.attributes)
        results = result if isinstance(result, list) else [result]
        xs[0].budget.spend(sum(m.size // 32 for y in results for m in y.error.shares.values()))
        return results

    with np.errstate(over="ignore", invalid="ignore"):  # No slack is made of a bound that did.
        return [y.settled for y in program.run(xs, files, binary32.as_given, execute)]


def _refuse_half_precision(program: Program) -> None:
    """A 16-bit weight is a binary32 number too, so it may be stored, and cast at once."""
    halves = {weight.name for weight in program.weights if weight.data_type in _HALVES}
    computes = any(port.type.tensor_type.elem_type in _HALVES for port in program.inputs)
    for node in program.nodes.values():
        if any(a.t.data_type in _HALVES for a in node.attribute):
            halves.update(node.output)
        if node.op_type == "Cast":
            computes |= any(a.name == "to" and a.i in _HALVES for a in node.attribute)
        else:
            computes |= not halves.isdisjoint(node.input)
    if computes:
        raise InputError("the network computes in 16 bits, so a bound for binary32 does not hold")


def _real(operator: str, *operands: Tensor | None, **attributes: Any) -> Tensor:
    result = OPERATORS[operator](*operands, **attributes)
    assert isinstance(result, Tensor)
    return result


def _given(operator: str, *operands: Rounded | None, **attributes: Any) -> list[Rounded]:
    """An operator that yields weights or integers, whatever the errors of its operands."""
    result = OPERATORS[operator](*(x and x.value for x in operands), **attributes)
    return [binary32.as_given(y) for y in (result if isinstance(result, list) else [result])]


def _exactly(operator: str, *operands: Rounded | None, **attributes: Any) -> Rounded:
    return exact(_real(operator, *(x.settled if x else None for x in operands), **attributes))


def _move(operator: str, *operands: Rounded | None, **attributes: Any) -> list[Rounded]:
    """The errors go where the entries go, which is found by moving their numbers."""
    count = len(operands) if operator == "Concat" else 1
    parts = [x for x in operands[:count] if x]
    if operator == "Expand" and not parts[0].value.is_constant:
        parts = [exact(parts[0].settled)]  # The copies share one error.
    indices = [x and x.value for x in operands[count:]]

    def moved(tensors: list[Tensor]) -> list[Tensor]:
        result = layout.MOVERS[operator](*tensors, *indices, **attributes)
        return result if isinstance(result, list) else [result]

    def from_part(part: int) -> list[Rounded]:
        numbers = [numbered(x.value) * (i == part) for i, x in enumerate(parts)]
        places = moved([Tensor(np.asarray(n), parts[0].value.budget) for n in numbers])
        return [parts[part].picked(p.data, y) for p, y in zip(places, values, strict=True)]

    values = moved([x.value for x in parts])
    if count == 1:
        return from_part(0)
    shares = (from_part(i)[0] for i, x in enumerate(parts) if not x.is_exact)
    return [reduce(_overlaid, shares, exact(values[0]))]


def _overlaid(a: Rounded, b: Rounded) -> Rounded:
    return Rounded(a.value, a.error + b.error, a.relative + b.relative)


def _arithmetic(operation: Callable[[Rounded, Rounded], Rounded]) -> Rule:
    def rule(_: str, a: Rounded, b: Rounded, **alignment: int) -> Rounded:
        return operation(a, b.picked(numbered(b.value), aligned(a.value, b.value, **alignment)))

    return rule


def _select(operator: str, *operands: Rounded | None, **attributes: Any) -> Rounded:
    """Clip, Max and Min, which round nothing.

    A limit c that is off by e <= U |c| + TINY matters only where the result y is within e of it.
    There e <= U (|y| + e) + TINY, as for one rounding of y.
    """
    tensors = [(x.value if x.is_weight else x.settled) if x else None for x in operands]
    result = exact(_real(operator, *tensors, **attributes))
    inexact = any(x and x.is_weight and not x.is_exact for x in operands)
    return result.rounded(tiny=2 * TINY) if inexact else result


def _one_product(operator: str, *operands: Rounded, **attributes: Any) -> Rounded:
    """LeakyRelu and PRelu."""
    return binary32.require_no_overflow(_exactly(operator, *operands, **attributes).rounded())


def _activation(
    error: stated.ActivationError, operator: str, x: Rounded, *exponent: Rounded, **attributes: Any
) -> Rounded:
    if not all(operand.is_exact for operand in exponent):
        raise InputError("with rounding, an exponent must be a binary32 number")
    y, size = _exactly(operator, x, *exponent, **attributes).value, float(error.size)
    if error.times == stated.ONE:
        return within(y, size + TINY)
    if error.times == stated.ARGUMENT:
        return within(y, x.size() * size + TINY)
    if error.times == stated.DEPTH_PLUS_RESULT:
        floor = abs(float(np.prod([factor.floats() for factor in attributes.values()])))
    else:
        floor = float(error.times == stated.ONE_PLUS_RESULT)
    return within(y, size * floor + TINY, size or TINY)


def _product(operator: str, *operands: Rounded | None, **attributes: Any) -> Rounded:
    """Gemm, MatMul and Conv. As in `_move`, numbers show where each operand's entries went."""
    a, b, *bias = (x for x in operands if x)
    weights, x = (b, a) if b.value.is_constant else (a, b)
    build = partial(layers.PRODUCTS[operator], **attributes)
    layer = build(*(x.value for x in (a, b, *bias)))
    places = build(*(replace(x.value, data=numbered(x.value)) for x in (a, b, *bias)))
    weights, x = (
        weights.picked(places.weights.data, layer.weights),
        x.picked(places.x.data, layer.x),
    )
    product = binary32.dot(weights, x, layer.alpha, layer.shape)
    if layer.bias is None or places.bias is None:
        return product
    shift = bias[0].picked(places.bias.data, layer.bias)
    if layer.beta != 1:
        beta = stored(np.array(float(layer.beta)), x.value.budget)
        shift = binary32.multiply(shift, binary32.as_given(beta))
    return binary32.add(product, shift)


def _reduction(operator: str, x: Rounded, *axes: Rounded | None, **attributes: Any) -> Rounded:
    layer = layers.REDUCTIONS[operator](x.value, *(a and a.value for a in axes), **attributes)
    return replace(binary32.dot(exact(layer.weights), x, layer.alpha, layer.shape), terms=None)


def _with_root(roundings: float, root_error: float) -> float:
    """The relative error of some roundings, and of a product or quotient with a square root."""
    return (gamma(roundings) + root_error) / (1 - root_error)


def _norm(root_error: float, operator: str, x: Rounded, *axes: Rounded, **options: int) -> Rounded:
    """The sum of n squares has n roundings, which the root halves. Scaling first adds up to 6.

    Flushing its terms loses at most 2^10 TINY of the sum, and so 2^-57 of the root.
    """
    y = _exactly(operator, x, *axes, **options).value
    relative = _with_root(x.value.data.size / y.data.size / 2 + 6, root_error)
    return within(binary32.if_moderate(y, x), 2.0**-56, relative)


def _weights(*operands: Rounded) -> list[Tensor]:
    if not all(operand.is_weight for operand in operands):
        raise InputError("with rounding, this operator's parameters must be stored weights")
    return [operand.value for operand in operands]


def _entries(x: Rounded, parameter: Tensor) -> Floats:
    return layers.fitted_to(x.value, parameter).floats().ravel()


def _batch_normalization(
    root_error: float, operator: str, x: Rounded, *parameters: Rounded, **attributes: Any
) -> Rounded:
    """With a = scale / sqrt(variance + epsilon), it is (x - mean) a + bias, or x a + a constant.

    Either way, each of x a, mean a and the bias meets at most these roundings: 2 under the root,
    which count for 1; the reciprocal; the scale and the mean as weights; 2 products; 2 sums; and 1
    that stands for a flushed variance.
    """
    weights = _weights(*parameters)
    scale, bias, mean, variance = (_entries(x, layers.per_channel(x.value, w)) for w in weights)
    epsilon = attributes["epsilon"].floats()
    if epsilon < 0 or (variance < 0).any():
        raise InputError("a variance or epsilon is negative")
    inverse = 1 / np.sqrt(variance + epsilon)
    y = _real(operator, x.settled, *weights, **attributes)
    size = (x.size() + abs(mean)) * (abs(scale) * inverse) + abs(bias)
    error = size * _with_root(9, root_error) + _RESULT_UNDERFLOW
    return within(binary32.if_moderate(y, x, scale, bias, mean, inverse), error)


def _layer_normalization(
    root_error: float, _: str, x: Rounded, *operands: Rounded | None, **attributes: Any
) -> Rounded:
    """Over n entries with mean m, mean magnitude A and mean square Q = variance + m^2 >= A^2.

    The mean has n + 1 roundings, so it is off by d <= gamma(n + 1) A. As Q - m^2, the variance is
    off by gamma(n + 2) Q for the first term and gamma(2 n + 3) Q for the second, and adding them to
    epsilon rounds twice. Summing squared deviations errs less.
    The rest is (x - m) a + bias or x a + (bias - m a), where each of x a and m a meets the root and
    at most 6 roundings before the last sum. That is booked as a change of x - m.
    """
    scale, *bias = _weights(*(operand for operand in operands if operand))
    axis, epsilon, budget = attributes["axis"], attributes["epsilon"], x.value.budget
    mean, centred, variance = layers.moments(x.settled, axis)
    groups = layers.mean_layer(x.value, axis).weights.floats()
    n = groups.shape[1] / groups.shape[0]
    square = magnitude(variance) + magnitude(mean.squared()) + abs(float(epsilon.floats()))
    spread = square * gamma(3 * n + 7) + _VARIANCE_UNDERFLOW
    average, rest = x.size().mapped(groups.T @ groups / n), _with_root(6, root_error)
    shift = average * (gamma(n + 1) * (1 + rest) + rest) + x.size() * rest + 4 * TINY
    y = layers.normalised(
        centred + centred.holding(shift.slack(budget)),
        variance + epsilon + variance.holding(spread.slack(budget)),
        scale,
        bias[0] if bias else None,
    )
    offset = abs(_entries(x, bias[0])) if bias else np.zeros(y.data.size)
    y = binary32.if_moderate(y, x, scale.floats(), offset)
    return within(y, Bound(offset * gamma(2.0) + _RESULT_UNDERFLOW)).rounded()


class _RoundedCells:
    """The `CellArithmetic` of binary32. A runtime may split and join a gate's sum as it likes."""

    def __init__(self, errors: Mapping[str, stated.ActivationError]) -> None:
        self._errors = errors

    def tensor(self, x: Rounded) -> Tensor:
        return x.value

    def moved(self, x: Rounded, move: Callable[[Array], Array]) -> Rounded:
        if not x.value.is_constant:
            x = exact(x.settled)  # Every gate reads the same numbers.
        return x.picked(move(numbered(x.value)), REAL_CELLS.moved(x.value, move))

    def image(self, weights: Rounded, x: Rounded) -> Rounded:
        return binary32.dot(weights, x, Fraction(1), weights.shape[:1])

    def total(self, terms: Sequence[Rounded]) -> Rounded:
        return binary32.total(terms)

    def product(self, a: Rounded, b: Rounded) -> Rounded:
        return binary32.multiply(a, b)

    def activated(self, operator: str, x: Rounded) -> Rounded:
        if operator == "Relu":
            return _exactly(operator, x)
        return _activation(self._errors[operator], operator, x)

    def blend(self, share: Rounded, old: Rounded, new: Rounded) -> Rounded:
        """Runtimes write (1 - z) n + z h, or n + z (h - n), or n - z n + z h.

        With e the Sigmoid's error, |z| and |1 - z| are at most Z = 1 + e. In each form a term meets
        at most 3 roundings, and the terms' magnitudes sum to at most (1 + Z) |n| + Z |h|. Each of
        up to 4 results may be flushed to zero, and then be scaled by Z <= 3/2.
        """
        most = 1 + float(self._errors["Sigmoid"].size) + TINY
        value = REAL_CELLS.blend(share.settled, old.settled, new.settled)
        size = new.size() * (1 + most) + old.size() * most
        return within(value, size * gamma(3.0) + 8 * TINY)

    def zeros(self, like: Rounded, width: int) -> Rounded:
        return exact(REAL_CELLS.zeros(like.value, width))


def rules_for(errors: Mapping[str, stated.ActivationError]) -> dict[str, Rule]:
    root_error = float(errors["Sqrt"].size)
    return {
        **{name: partial(_activation, error) for name, error in errors.items()},
        **dict.fromkeys(layout.MOVERS, _move),
        **dict.fromkeys(recurrent.CELLS, partial(recurrent.run_cell, _RoundedCells(errors))),
        **dict.fromkeys(layers.PRODUCTS, _product),
        **dict.fromkeys(layers.REDUCTIONS, _reduction),
        **dict.fromkeys(("Constant", "ConstantOfShape", "Equal", "Mod", "Shape"), _given),
        **dict.fromkeys(("Abs", "Greater", "Relu", "Where"), _exactly),
        **dict.fromkeys(("Clip", "Max", "Min"), _select),
        **dict.fromkeys(("LeakyRelu", "PRelu"), _one_product),
        "Add": _arithmetic(binary32.add),
        "BatchNormalization": partial(_batch_normalization, root_error),
        "Cast": lambda _, x, **attributes: x,
        "Div": _arithmetic(binary32.divide),
        "LayerNormalization": partial(_layer_normalization, root_error),
        "Mul": _arithmetic(binary32.multiply),
        "Neg": lambda _, x: binary32.negative(x),
        "Reciprocal": lambda _, x: binary32.reciprocal(x),
        "ReduceL2": partial(_norm, root_error),
        "Sub": _arithmetic(lambda a, b: binary32.add(a, binary32.negative(b))),
    }
