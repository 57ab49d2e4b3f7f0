"""Exact rationals: reading them, rounding them outward, and exchanging them with Arb."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from numbers import Rational
from typing import TypeAlias

import numpy as np
from flint import arb, ctx, fmpq

from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.precision import WorkingPrecision

Number: TypeAlias = int | float | Fraction | Decimal | str
Ends: TypeAlias = tuple[Fraction, Fraction]

# Magnitudes stay below 2^MAX_EXPONENT, so that every end fits in memory as a Fraction.
MAX_EXPONENT = 1 << 16
MAX_DECIMAL_EXPONENT = 19_000
TWO = Fraction(2)


def is_number(value: object) -> bool:
    return isinstance(value, Rational | float | np.floating | Decimal | str)


def rational(value: Number) -> Fraction:
    """The number itself: a float is its binary value, and a string its decimal value."""
    if not is_number(value):
        raise TypeError(f"expected a number or a decimal string, not {type(value).__name__}")
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    try:
        number = Decimal(value) if isinstance(value, str) else value
        if not isinstance(number, Decimal) or abs(number.adjusted()) <= MAX_DECIMAL_EXPONENT:
            return Fraction(*number.as_integer_ratio())
    except (InvalidOperation, ValueError, OverflowError):
        raise InputError(f"{value!r} is not a finite decimal number") from None
    raise InputError(f"the exponent of {value!r} is beyond {MAX_DECIMAL_EXPONENT}")


def ball(value: Fraction) -> arb:
    """Encloses a rational, at Arb's current precision."""
    return arb(fmpq(value.numerator, value.denominator))


def ends(value: arb) -> Ends:
    """Encloses a ball. An exact one keeps every bit, unless it is below 2^-MAX_EXPONENT."""
    if not value.is_finite():
        raise EnclosureError("the result is too large")
    with WorkingPrecision(value.bits() + ctx.prec):
        return _dyadic(value.lower(), upward=False), _dyadic(value.upper(), upward=True)


def _dyadic(point: arb, upward: bool) -> Fraction:
    mantissa, exponent = map(int, point.man_exp())
    if exponent + mantissa.bit_length() > MAX_EXPONENT:
        raise EnclosureError("the result is too large")
    if exponent + mantissa.bit_length() < -MAX_EXPONENT:
        mantissa, exponent = max(0, min(mantissa, 1)) if upward else -(mantissa < 0), -MAX_EXPONENT
    return mantissa * TWO**exponent


def binary_exponent(value: Fraction) -> int:
    """The e with 2^(e-1) <= |value| < 2^e, for a value other than zero."""
    estimate = value.numerator.bit_length() - value.denominator.bit_length()
    return estimate + (abs(value) >= TWO**estimate)


@dataclass(frozen=True, order=True)
class Format:
    """The floating-point numbers of one arithmetic. Arb's sort after binary64, then by bits."""

    is_arb: bool
    precision: int

    @property
    def arithmetic(self) -> str:
        return "arb" if self.is_arb else "binary64"

    def floor(self, value: Fraction) -> Fraction:
        """The greatest such number that is not above the value."""
        if not value:
            return value
        least = -MAX_EXPONENT - self.precision if self.is_arb else -1074
        greatest = MAX_EXPONENT if self.is_arb else 1024
        unit = TWO ** max(binary_exponent(value) - self.precision, least)
        rounded = value // unit * unit
        if rounded and binary_exponent(rounded) > greatest:
            raise EnclosureError(f"the result is too large for {self.arithmetic}")
        return rounded

    def ceiling(self, value: Fraction) -> Fraction:
        return -self.floor(-value)
