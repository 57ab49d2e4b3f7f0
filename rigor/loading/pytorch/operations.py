"""The ATen operations that may act on a module's input, each as ONNX nodes.

A rule takes `op`, and then the operation's arguments by the names in its schema. An overload with
other arguments does not fit the rule, and so is not allowed. `op(operator, *operands)` adds a node;
an operand is a tensor, a number, a list of axes, or what `op` returned. A rule returns None for
options that it does not follow, and only gives an operation's first result.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

Op = Callable[..., str]
Rule = Callable[..., str | None]

# They only move entries, so running one on the entries' numbers shows what it does.
MOVERS = frozenset(
    {"cat", "clone", "constant_pad_nd", "fill", "flip", "gather", "index", "index_copy"}
    | {"index_put", "index_select", "masked_fill", "repeat", "roll", "stack", "take", "where"}
    | {"zero"}
)
# They read nothing of their argument but its shape.
MAKERS = frozenset(
    {"empty_like", "full_like", "ones_like", "zeros_like"}
    | {"new_empty", "new_empty_strided", "new_full", "new_ones", "new_zeros"}
)
_SELU = 1.6732632423543772848170429916717, 1.0507009873554804934193349852946


def _unary(operator: str, **attributes: float) -> Rule:
    return lambda op, self: op(operator, self, **attributes)


def _binary(operator: str) -> Rule:
    return lambda op, self, other: op(operator, self, other)


def _times(op: Op, x: Any, factor: float) -> Any:
    return x if factor == 1 else op("Mul", x, factor)


def _div(op: Op, self: Any, other: Any, rounding_mode: str | None = None) -> str | None:
    return None if rounding_mode else op("Div", self, other)


def _pow(op: Op, self: Any, exponent: Any) -> str:
    if isinstance(self, Tensor):
        return op("Pow", self, exponent)
    return op("Exp", op("Mul", exponent, op("Log", self)))


def _affine(op: Op, bias: Tensor, a: Tensor, b: Tensor, beta: float, alpha: float) -> str:
    if beta == alpha == 1 and b.dim() == 2:
        return op("Gemm", a, b, bias)
    return op("Add", _times(op, op("MatMul", a, b), alpha), _times(op, bias, beta))


def _bmm(op: Op, self: Tensor, mat2: Tensor) -> str | None:
    if len(self) != 1:
        return None
    return op("Unsqueeze", op("MatMul", self[0], mat2[0]), [0])


def _clamp(op: Op, self: Any, min: Any = None, max: Any = None) -> str:
    limits = [limit for limit in (min, max) if limit is not None]
    if not any(isinstance(limit, Tensor) for limit in limits) and limits == sorted(limits):
        return op("Clip", self, min, max)
    raised = self if min is None else op("Max", self, min)
    return str(raised) if max is None else op("Min", raised, max)


def _elu(op: Op, self: Tensor, alpha: float, scale: float, input_scale: float) -> str | None:
    if input_scale != 1:
        return None
    if (alpha, scale) == _SELU:
        return op("Selu", self)
    return str(_times(op, op("Elu", self, alpha=float(alpha)), scale))


def _celu(op: Op, self: Tensor, alpha: float) -> str | None:
    return op("Mul", op("Elu", op("Div", self, alpha)), alpha) if alpha > 0 else None


def _softplus(op: Op, self: Tensor, beta: float = 1, threshold: float = 20) -> str:
    """Above its threshold, PyTorch's Softplus is the identity."""
    z = _times(op, self, beta)
    smooth = op("Softplus", z) if beta == 1 else op("Div", op("Softplus", z), beta)
    return (
        smooth if threshold == math.inf else op("Where", op("Greater", z, threshold), self, smooth)
    )


def _hardsigmoid(op: Op, self: Tensor) -> str:
    return op("Div", op("Clip", op("Add", self, 3), 0, 6), 6)


def _glu(op: Op, self: Tensor, dim: int) -> str:
    value, gate = self.chunk(2, dim)
    return op("Mul", value, op("Sigmoid", gate))


def _axes(x: Tensor, dim: int | list[int] | None) -> list[int]:
    """No axis means all of them."""
    return [dim] if isinstance(dim, int) else list(dim or range(x.dim()))


def _reduction(operator: str) -> Rule:
    def rule(
        op: Op, self: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None
    ) -> str:
        return op(operator, self, _axes(self, dim), keepdims=int(keepdim))

    return rule


def _norm(op: Op, self: Tensor, ord: float, dim: Any, keepdim: bool, dtype: Any) -> str | None:
    if ord not in (1, 2):
        return None
    operator, x = ("ReduceL2", self) if ord == 2 else ("ReduceSum", op("Abs", self))
    return op(operator, x, _axes(self, dim), keepdims=int(keepdim))


def _extreme(operator: str) -> Rule:
    def rule(op: Op, self: Tensor, dim: Any = None, keepdim: bool = False) -> str:
        parts = [self]
        for axis in _axes(self, dim):
            parts = [entry for part in parts for entry in part.chunk(part.shape[axis], axis)]
        result = op(operator, *parts)
        return result if keepdim else op("Squeeze", result, _axes(self, dim))

    return rule


def _variance(op: Op, self: Tensor, dim: Any, correction: float | None, keepdim: bool) -> str:
    axes = _axes(self, dim)
    centred = op("Sub", self, op("ReduceMean", self, axes))
    count = math.prod(self.shape[axis] for axis in axes) - (1 if correction is None else correction)
    total = op("ReduceSum", op("Mul", centred, centred), axes, keepdims=int(keepdim))
    return op("Div", total, max(count, 0))


def _softmax(op: Op, self: Tensor, dim: int, half_to_float: bool) -> str:
    powers = op("Exp", self)
    return op("Div", powers, op("ReduceSum", powers, [dim]))


def _layer_norm(
    op: Op, input: Tensor, normalized_shape: list[int], weight: Any, bias: Any, eps: float
) -> str:
    scale = input.new_ones(normalized_shape) if weight is None else weight
    return op("LayerNormalization", input, scale, bias, axis=-len(normalized_shape), epsilon=eps)


def _batch_norm(
    op: Op,
    input: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    running_mean: Tensor,
    running_var: Tensor,
    momentum: float,
    eps: float,
    training: bool = False,
) -> str | None:
    if training:
        return None
    scale = input.new_ones(input.shape[1]) if weight is None else weight
    shift = input.new_zeros(input.shape[1]) if bias is None else bias
    return op("BatchNormalization", input, scale, shift, running_mean, running_var, epsilon=eps)


def _convolution(
    op: Op,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
) -> str | None:
    """Only a kernel that covers its whole input, which is a dense layer."""
    is_dense = input.shape[1:] == weight.shape[1:] and set(dilation) == {1} and not any(padding)
    return op("Conv", input, weight, bias) if is_dense and not transposed else None


def _prelu(op: Op, self: Tensor, weight: Tensor) -> str:
    return op("PRelu", self, weight)


def _hyperbolic(operator: str) -> Rule:
    return lambda op, self: op("Div", op(operator, op("Exp", self), op("Exp", op("Neg", self))), 2)


_SAME_NAME = "Abs Atan Cos Erf Exp Log Neg Reciprocal Relu Sigmoid Sin Sqrt Tan Tanh"

RULES: dict[str, Rule] = {
    **{operator.lower(): _unary(operator) for operator in _SAME_NAME.split()},
    "_native_batch_norm_legit_no_training": _batch_norm,
    "_prelu_kernel": _prelu,
    "_softmax": _softmax,
    "add": lambda op, self, other, alpha: op("Add", self, _times(op, other, alpha)),
    "addcdiv": lambda op, self, tensor1, tensor2, value: op(
        "Add", self, op("Div", _times(op, tensor1, value), tensor2)
    ),
    "addcmul": lambda op, self, tensor1, tensor2, value: op(
        "Add", self, op("Mul", _times(op, tensor1, value), tensor2)
    ),
    "addmm": lambda op, self, mat1, mat2, beta, alpha: _affine(op, self, mat1, mat2, beta, alpha),
    "addmv": lambda op, self, mat, vec, beta, alpha: _affine(op, self, mat, vec, beta, alpha),
    "amax": _extreme("Max"),
    "amin": _extreme("Min"),
    "bmm": _bmm,
    "celu": _celu,
    "clamp": _clamp,
    "clamp_max": _clamp,
    "clamp_min": _clamp,
    "convolution": _convolution,
    "cosh": _hyperbolic("Add"),
    "div": _div,
    "dot": lambda op, self, tensor: op("ReduceSum", op("Mul", self, tensor), keepdims=0),
    "elu": _elu,
    "expm1": lambda op, self: op("Sub", op("Exp", self), 1),
    "gelu": lambda op, self, approximate: op("Gelu", self, approximate=approximate),
    "glu": _glu,
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda op, self: op("Mul", self, _hardsigmoid(op, self)),
    "hardtanh": lambda op, self, min_val, max_val: _clamp(op, self, min_val, max_val),
    "leaky_relu": lambda op, self, negative_slope: op(
        "LeakyRelu", self, alpha=float(negative_slope)
    ),
    "lerp": lambda op, self, end, weight: op("Add", self, op("Mul", op("Sub", end, self), weight)),
    "linalg_vector_norm": _norm,
    "log10": lambda op, self: op("Div", op("Log", self), math.log(10)),
    "log1p": lambda op, self: op("Log", op("Add", self, 1)),
    "log2": lambda op, self: op("Div", op("Log", self), math.log(2)),
    "log_sigmoid_forward": lambda op, self: op("Neg", op("Softplus", op("Neg", self))),
    "max": _extreme("Max"),
    "maximum": _binary("Max"),
    "mean": _reduction("ReduceMean"),
    "min": _extreme("Min"),
    "minimum": _binary("Min"),
    "mish": lambda op, self: op("Mul", self, op("Tanh", op("Softplus", self))),
    "mm": lambda op, self, mat2: op("MatMul", self, mat2),
    "mul": _binary("Mul"),
    "mv": lambda op, self, vec: op("MatMul", self, vec),
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "norm": lambda op, self, p, dim=None, keepdim=False: _norm(op, self, p, dim, keepdim, None),
    "pow": _pow,
    "rsqrt": lambda op, self: op("Reciprocal", op("Sqrt", self)),
    "rsub": lambda op, self, other, alpha: op("Sub", other, _times(op, self, alpha)),
    "silu": lambda op, self: op("Mul", self, op("Sigmoid", self)),
    "sinh": _hyperbolic("Sub"),
    "softplus": _softplus,
    "std": lambda op, **arguments: op("Sqrt", _variance(op, **arguments)),
    "sub": lambda op, self, other, alpha: op("Sub", self, _times(op, other, alpha)),
    "sum": _reduction("ReduceSum"),
    "var": _variance,
}
