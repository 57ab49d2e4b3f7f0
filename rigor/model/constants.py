"""The values of nodes that have no variables, and of decimals."""

from __future__ import annotations

import math
import re
from fractions import Fraction

from flint import arb, arb_mat

from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.model import kinds, limits
from rigor.model.graph import Node, ordered, rational
from rigor.model.messages import quoted

PRECISIONS = (128, 512, limits.MAX_PRECISION)

_DECIMAL = re.compile(r"([+-]?)(?=\.?\d)(\d*+)\.?(\d*+)(?:[eE]([+-]?\d+))?", re.ASCII)
# Arb's exponents are unbounded. Keeping them within these keeps every later conversion cheap.
_HUGE = arb((1, limits.MAX_NUMBER_BITS))
_TINY = arb((1, -limits.MAX_NUMBER_BITS))


def decimal(text: str) -> Fraction:
    """The exact value of a decimal such as `-1.5e-3`. Raises InputError for anything else."""
    limits.require(len(text), limits.MAX_DECIMAL_DIGITS, "the length of a decimal")
    if not (match := _DECIMAL.fullmatch(text)):
        raise InputError(f"{quoted(text)} is not a finite decimal number")
    sign, whole, fraction, exponent = match.groups()
    shift = int(exponent or 0)
    limits.require(abs(shift), limits.MAX_DECIMAL_EXPONENT, f"the exponent of {quoted(text)}")
    return int(sign + whole + fraction) * Fraction(10) ** (shift - len(fraction))


def enclose(node: Node, precision: int) -> list[arb]:
    """A finite ball around each entry. Raises EnclosureError unless every part is defined."""
    if node.variables:
        raise ValueError(f"not a constant: it depends on {', '.join(sorted(node.variables))}")
    values: dict[Node, list[arb]] = {}
    with WorkingPrecision(precision):
        for part in ordered([node]):
            balls = _evaluate(part, [values[arg] for arg in part.args])
            values[part] = [_moderate(ball, part.kind) for ball in balls]
    return values[node]


def _evaluate(node: Node, args: list[list[arb]]) -> list[arb]:
    if node.kind is kinds.PI:
        return [arb.pi()]
    if node.offset is not None:
        total = arb_mat(node.offset)
        for matrix, arg in zip(node.matrices, args, strict=True):
            total += arb_mat(matrix) * arb_mat(len(arg), 1, arg)
        return list(total.entries())
    if node.kind is kinds.CHOICE:
        (excess,), strict = args[0], node.args[0].kind is kinds.STRICT
        if excess < 0 or (excess <= 0 and not strict):
            return args[1]
        if excess > 0 or (excess >= 0 and strict):
            return args[2]
        raise EnclosureError("the condition of a choice cannot be decided")
    if node.kind is kinds.POWER:
        (exponent,) = args[1]
        if not all(x > 0 or (x.is_zero() and exponent > 0) for x in args[0]):
            raise EnclosureError("the base of a root or fractional power is not proved positive")
        return [x if x.is_zero() else x**exponent for x in args[0]]
    assert node.kind.ball
    return list(map(node.kind.ball, *args))


def _moderate(ball: arb, kind: kinds.Kind) -> arb:
    if not (ball.is_finite() and ball.abs_upper() < _HUGE):
        if kind is kinds.RECIPROCAL:
            raise EnclosureError("a divisor is zero, or too near it")
        if kind.table and not kind.is_total:
            raise EnclosureError("the argument of a table is not proved to lie within its points")
        if kind.function and not kind.is_total:
            raise EnclosureError(f"the argument of {kind} is not proved {kind.function.inside()}")
        raise EnclosureError("a value is too large")
    if 0 < ball.abs_upper() < _TINY:
        return arb(0, _TINY)
    return ball


def compare(a: Node, b: Node) -> int | None:
    """The sign of a - b, proved; None if it cannot be decided."""
    difference = a - b
    if (value := rational(difference)) is not None:
        return (value > 0) - (value < 0)
    for precision in PRECISIONS:
        try:
            (ball,) = enclose(difference, precision)
        except EnclosureError:
            continue
        if ball > 0 or ball < 0 or ball.is_zero():
            return (ball > 0) - (ball < 0)
    return None


def approximate(node: Node) -> float:
    """A constant scalar lies between this float's neighbours. It is the nearest, but near a tie."""
    if (value := rational(node)) is not None:
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
    for precision in PRECISIONS:
        try:
            (ball,) = enclose(node, precision)
        except EnclosureError:
            continue
        with WorkingPrecision(precision):
            low, high = float(ball.lower()), float(ball.upper())
        if low == high or (precision == PRECISIONS[-1] and math.nextafter(low, high) == high):
            return float(ball)
    raise InputError(f"a constant cannot be evaluated accurately in {PRECISIONS[-1]:,} bits")
