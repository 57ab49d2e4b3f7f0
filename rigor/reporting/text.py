"""Numbers and users' words, as pages show them. Bounds are rounded outward."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction
from functools import cache

from rigor.proof.records import Bound

DIGITS = 6
# Illegal in XML or UTF-8, or able to reorder the text around them.
_UNPRINTABLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    return _UNPRINTABLE.sub("\ufffd", text.replace("\r\n", "\n"))


def shortened(text: str, length: int) -> str:
    """One line of at most `length` characters."""
    line = " ".join(text.split())
    return line if len(line) <= length else line[: length - 1] + "…"


def quantity(number: str, unit: str) -> str:
    return f"{number} {unit}" if unit else number


def labelled(name: str, units: Mapping[str, str]) -> str:
    return f"{name} ({unit})" if (unit := units.get(name)) else name


def counted(count: int, singular: str, plural: str = "") -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


@cache
def _context(digits: int, rounding: str) -> Context:
    return Context(prec=digits, rounding=rounding)


def _decimal(value: float | Fraction, digits: int, rounding: str) -> str:
    context = _context(digits, rounding)
    if isinstance(value, float):
        rounded = context.create_decimal_from_float(value)
    else:
        rounded = context.divide(Decimal(value.numerator), Decimal(value.denominator))
    if not rounded:
        return "0"
    return format(context.normalize(rounded), "f" if -5 <= rounded.adjusted() < 12 else "e")


def down(value: float | Fraction, digits: int = DIGITS) -> str:
    """A decimal that is at most `value`."""
    return _decimal(value, digits, ROUND_FLOOR)


def up(value: float | Fraction, digits: int = DIGITS) -> str:
    """A decimal that is at least `value`."""
    return _decimal(value, digits, ROUND_CEILING)


def near(value: float | Fraction, digits: int = DIGITS) -> str:
    return _decimal(value, digits, ROUND_HALF_EVEN)


def constant_text(value: Fraction) -> str:
    """A short decimal exactly; anything else marked as approximate."""
    text = near(value, 30)
    return text if Fraction(text) == value else "≈" + near(value, 10)


def digits_between(low: float, high: float, extra: int) -> int:
    """The significant digits that show `extra` digits of the distance from `low` to `high`."""
    if not 0 < high - low < math.inf:
        return 17
    return min(17, extra + math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))))


def bound_text(bound: Bound, near_to: float = math.nan) -> str:
    """An enclosure, rounded outward, with enough digits to show its width, and each end's
    distance from `near_to`."""
    low, high = bound
    gaps = [sorted((end, near_to)) for end in bound if end is not None and abs(end - near_to) > 0]
    digits = max([DIGITS, *(digits_between(a, b, 2) for a, b in gaps)])
    if low is None:
        return "unknown" if high is None else f"≤ {up(high, digits)}"
    if high is None:
        return f"≥ {down(low, digits)}"
    digits = max(digits, digits_between(low, high, 2))
    return f"[{down(low, digits)}, {up(high, digits)}]"


def share_text(share: Fraction) -> str:
    """A percentage that reads 0% or 100% only when it is exactly that."""
    percent = 100 * share
    if 0 < percent < Fraction(1, 10):
        return near(percent, 2) + "%"
    if Fraction("99.9999") < percent < 100:
        return ">99.9999%"
    return near(round(percent, 4 if percent > Fraction("99.9") else 2)) + "%"


def share_number(share: Fraction) -> float:
    """The nearest float that is 0 or 1 only when the share is."""
    if share in (0, 1):
        return float(share)
    return min(max(float(share), math.ulp(0.0)), math.nextafter(1.0, 0.0))


def range_text(low: Fraction, high: Fraction) -> str:
    return f"[{constant_text(low)}, {constant_text(high)}]"


def box_text(box: Mapping[str, Sequence[float]], units: Mapping[str, str] = {}) -> str:
    """A box, with the same digits as in the JSON files."""
    ranges = (
        f"{name} in [{', '.join(repr(end).removesuffix('.0') for end in ends)}]"
        for name, ends in box.items()
    )
    labels = (units.get(name, "") for name in box)
    return ", ".join(map(quantity, ranges, labels)) or "the one start"
