"""Python's and NumPy's numbers as exact text."""

from __future__ import annotations

from decimal import Decimal
from fractions import Fraction
from numbers import Integral

import numpy as np

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.messages import quoted


def number_text(value: object) -> str:
    """As a value in TOML. A float means its shortest decimal. Raises InputError."""
    if isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64):
        value = Fraction(int(value))
    if isinstance(value, Fraction):
        bits = max(abs(value.numerator), value.denominator).bit_length()
        limits.require(bits, limits.MAX_NUMBER_BITS, "the size of a number in bits")
        return str(value) if value.denominator == 1 else f'"{value}"'
    if isinstance(value, np.floating):
        value = Decimal(np.format_float_scientific(value, unique=True, trim="-"))
    elif isinstance(value, float):
        value = Decimal(repr(float(value)))
    if not isinstance(value, Decimal):
        raise InputError(f"expected a number, a string, a list or a dict, found {quoted(value)}")
    if not value.is_finite():
        raise InputError(f"{value} is not a finite number")
    # Equal numbers are written alike, so that the same problem has the same text.
    whole = value == value.to_integral_value() and abs(value.adjusted()) < 16
    return str(int(value)) if whole else str(value).lower()


def from_text(text: str) -> Fraction | Decimal:
    """The number that `number_text` wrote so."""
    return Fraction(text.strip('"')) if "/" in text else Decimal(text)
