"""What the bound on binary32 rounding assumes of a runtime, and above all of its activations."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from rigor.errors import InputError
from rigor.model.messages import quoted, suggestion
from rigor.model.onnx import recurrent

# An activation y = f(x) is computed to within its error times one of these.
ONE, RESULT, ONE_PLUS_RESULT, ARGUMENT = "1", "|y|", "(1 + |y|)", "|x|"
# For Elu and Selu, whose lower half is a multiple of exp(x) - 1.
DEPTH_PLUS_RESULT = "(|y| + |y at -infinity|)"

_LARGEST_ERROR = Fraction(1, 2)
# Their square roots are held to Sqrt's error.
_TAKE_ROOTS = ("BatchNormalization", "LayerNormalization", "ReduceL2")


class ActivationError(NamedTuple):
    size: Fraction
    times: str


# docs/networks.md sets these beside the largest errors that were measured.
DEFAULTS = {
    name: ActivationError(Fraction(size), times)
    for name, size, times in (
        ("Atan", "5e-7", ONE),
        ("Cos", "2.5e-7", ONE),
        ("Elu", "5e-7", DEPTH_PLUS_RESULT),
        ("Erf", "1e-6", ONE),
        ("Exp", "5e-7", RESULT),
        ("Gelu", "1e-6", ARGUMENT),
        ("Log", "5e-7", ONE_PLUS_RESULT),
        ("Pow", "1e-6", RESULT),
        ("Selu", "5e-7", DEPTH_PLUS_RESULT),
        ("Sigmoid", "4e-7", ONE),
        ("Sin", "2.5e-7", ONE),
        ("Softplus", "5e-7", ONE_PLUS_RESULT),
        ("Softsign", "2.5e-7", ONE),
        ("Sqrt", "2.5e-7", RESULT),
        ("Swish", "5e-7", ARGUMENT),
        ("Tan", "5e-7", RESULT),
        ("Tanh", "7e-7", ONE),
    )
}


def activation_errors(overrides: Mapping[str, Fraction]) -> dict[str, ActivationError]:
    errors = dict(DEFAULTS)
    for name, size in overrides.items():
        if name not in DEFAULTS:
            hint = suggestion(name, DEFAULTS) or f"; expected one of {', '.join(DEFAULTS)}"
            raise InputError(f"activation_error: {quoted(name)} has no error to state{hint}")
        if not 0 <= size <= _LARGEST_ERROR:
            raise InputError(f"activation_error: that of {name} must be from 0 to 0.5")
        errors[name] = errors[name]._replace(size=size)
    return errors


def assumptions(operators: Collection[str], overrides: Mapping[str, Fraction]) -> tuple[str, ...]:
    """For a network with these operators."""
    sentences = [
        "The network's inputs, weights and nodes are rounded to the nearest IEEE binary32 number; "
        "anything below 2^-126 may become 0.",
        "A node's sums may be taken in any order, with or without fused multiply-add, and a "
        "quotient through a reciprocal.",
        "A layer without a bias may be merged with the Add that follows it; no other nodes are "
        "merged or reordered.",
        "The runtime is set to keep the graph and its precision, which its defaults may not do: "
        "ORT_DISABLE_ALL in ONNX Runtime, use_tf32=0 on CUDA, and the precision f32 in OpenVINO.",
    ]
    if "LayerNormalization" in operators:
        sentences.append(
            "LayerNormalization's mean and variance are no less accurate than plain sums of the "
            "entries and of their squares make them."
        )
    if cells := sorted(recurrent.CELLS.keys() & set(operators)):
        operators = {*operators, *recurrent.ACTIVATIONS}
        sentences.append(
            f"{' and '.join(cells)} round as their equations do in these operators, with each "
            "gate's terms as one sum."
        )
    takes_roots = any(operator in operators for operator in _TAKE_ROOTS)
    for name, (size, times) in activation_errors(overrides).items():
        if name in operators or (name == "Sqrt" and takes_roots):
            bound = _written(size) if times == ONE else f"{_written(size)} * {times}"
            sentences.append(f"Each y = {name}(x) is computed to within {bound}.")
    return tuple(sentences)


def _written(size: Fraction) -> str:
    """Exactly: as a short decimal if it is one."""
    decimal = Decimal(repr(float(size)))
    return f"{decimal.normalize():e}" if size and Fraction(decimal) == size else str(size)
