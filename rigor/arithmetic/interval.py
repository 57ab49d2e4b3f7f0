"""Closed, bounded intervals with exact ends.

Each operation finds its range as rationals, from Arb where it is not rational, and rounds outward.
Arb only ever sees single points, because it is loose on wide balls.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from functools import wraps
from typing import TYPE_CHECKING, TypeAlias

from flint import arb

from rigor.arithmetic.exact import (
    Ends,
    Format,
    Number,
    ball,
    binary_exponent,
    ends,
    is_number,
    rational,
)
from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.catalogue import FUNCTIONS, Elementary
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.proof.backends import backend_for

Operand: TypeAlias = "Interval | Number"
GUARD_BITS = 64
BINARY64_SMALLNESS = 1074
ZERO, ONE = Fraction(0), Fraction(1)


def _operator(
    method: Callable[[Interval, Interval], Interval],
) -> Callable[[Interval, Operand], Interval]:
    """Hands the method both operands in the finer format, with a number not yet rounded."""

    @wraps(method)
    def apply(self: Interval, other: Operand) -> Interval:
        if not (isinstance(other, Interval) or is_number(other)):
            return NotImplemented  # type: ignore[no-any-return]
        form = max(self._format, other._format) if isinstance(other, Interval) else self._format
        return method(unrounded(ends_of(self), form), unrounded(ends_of(other), form))

    return apply


class Interval:
    """The real numbers from `low` to `high`, rounded outward. Immutable.

    The result of an operation contains its exact result on all members of the operands. If that
    may be undefined, or is too large, the operation raises EnclosureError.
    """

    __slots__ = ("_format", "_high", "_low")
    _format: Format
    _low: Fraction
    _high: Fraction

    def __init__(
        self,
        low: Operand,
        high: Operand | None = None,
        *,
        arithmetic: str = "binary64",
        precision: int | None = None,
    ) -> None:
        least, greatest = ends_of(low)[0], ends_of(low if high is None else high)[1]
        if least > greatest:
            raise InputError(f"the low end {low} is above the high end {high}")
        self._format = format_for(arithmetic, precision)
        self._low, self._high = self._format.floor(least), self._format.ceiling(greatest)

    @property
    def low(self) -> Fraction:
        return self._low

    @property
    def high(self) -> Fraction:
        return self._high

    @property
    def width(self) -> Fraction:
        return self._high - self._low

    @property
    def midpoint(self) -> Fraction:
        return (self._low + self._high) / 2

    @property
    def arithmetic(self) -> str:
        return self._format.arithmetic

    @property
    def precision(self) -> int:
        return self._format.precision

    def __contains__(self, other: Operand) -> bool:
        low, high = ends_of(other)
        return self._low <= low and high <= self._high

    def __eq__(self, other: object) -> bool:
        return ends_of(self) == ends_of(other) if isinstance(other, Interval) else NotImplemented

    def __hash__(self) -> int:
        return hash(ends_of(self))

    def __reduce__(self) -> tuple[object, ...]:
        return unrounded, (ends_of(self), self._format)

    def __repr__(self) -> str:
        options = f", arithmetic='arb', precision={self.precision}" if self._format.is_arb else ""
        return "Interval('{}', '{}'{})".format(*self._decimals(), options)

    def __str__(self) -> str:
        return "[{}, {}]".format(*self._decimals())

    def _decimals(self) -> list[str]:
        """The ends, rounded outward so that what is printed is an enclosure too."""
        digits = math.ceil(self.precision * math.log10(2)) + 1
        return [
            f"{Context(digits, mode).divide(Decimal(end.numerator), Decimal(end.denominator)):g}"
            for end, mode in ((self._low, ROUND_FLOOR), (self._high, ROUND_CEILING))
        ]

    def hull(self, other: Operand) -> Interval:
        """The least interval that contains both."""
        form = max(self._format, other._format) if isinstance(other, Interval) else self._format
        return spanning((*ends_of(self), *ends_of(other)), form)

    def _spanning(self, *values: Fraction) -> Interval:
        return spanning(values, self._format)

    def __pos__(self) -> Interval:
        return self

    def __neg__(self) -> Interval:
        return self._spanning(-self._low, -self._high)

    def __abs__(self) -> Interval:
        return self._spanning(max(ZERO, self._low, -self._high), max(-self._low, self._high))

    def _add(self, other: Interval) -> Interval:
        return self._spanning(self._low + other._low, self._high + other._high)

    def _subtract(self, other: Interval) -> Interval:
        return self._spanning(self._low - other._high, self._high - other._low)

    def _multiply(self, other: Interval) -> Interval:
        return self._spanning(*(a * b for a in ends_of(self) for b in ends_of(other)))

    def _divide(self, other: Interval) -> Interval:
        if 0 in other:
            raise EnclosureError(f"the divisor {other} contains zero")
        return self._spanning(*(a / b for a in ends_of(self) for b in ends_of(other)))

    def _power(self, other: Interval) -> Interval:
        """On either side of a zero base, a power is monotonic in each argument."""
        whole = not other.width and other._low.denominator == 1
        if whole and not other._low:
            return self._spanning(ONE)
        if self._low < 0 and not whole:
            raise EnclosureError(f"the base {self} of a fractional power reaches below zero")
        if 0 in self and other._low <= 0:
            raise EnclosureError(f"the base {self} contains zero, and the exponent is not positive")
        values = [ZERO] if 0 in self else []
        # The exponent multiplies the base's relative error.
        with WorkingPrecision(self._working_bits() + other._whole_bits()):
            for base in set(ends_of(self)) - {ZERO}:
                for exponent in set(ends_of(other)):
                    sign = -1 if base < 0 and exponent % 2 else 1
                    size = ends(ball(abs(base)) ** ball(exponent))
                    values += [sign * max(ZERO, end) for end in size]
        return self._spanning(*values)

    __add__ = __radd__ = _operator(_add)
    __sub__ = _operator(_subtract)
    __mul__ = __rmul__ = _operator(_multiply)
    __truediv__ = _operator(_divide)
    __pow__ = _operator(_power)
    __rsub__ = _operator(lambda self, other: other._subtract(self))
    __rtruediv__ = _operator(lambda self, other: other._divide(self))
    __rpow__ = _operator(lambda self, other: other._power(self))

    def _working_bits(self) -> int:
        """Twice the precision, since a value near a function's zero loses about as many bits."""
        return 2 * self.precision + GUARD_BITS

    def _whole_bits(self) -> int:
        return max(0, binary_exponent(max(-self._low, self._high)))

    def _at_ends(self, function: Callable[[arb], arb]) -> list[Fraction]:
        values: list[Fraction] = []
        for end in set(ends_of(self)):
            # Near zero, it takes the cubic term to tell on which side of x its sine lies.
            smallness = min(max(0, -binary_exponent(end)), BINARY64_SMALLNESS)
            with WorkingPrecision(self._working_bits() + 2 * smallness):
                values += ends(function(ball(end)))
        return values

    def _quarter_turns(self) -> set[int]:
        """k modulo 4, for every whole k such that k pi / 2 may lie in the interval."""
        with WorkingPrecision(self._working_bits() + self._whole_bits()):
            first = math.ceil(ends(2 * ball(self._low) / arb.pi())[0])
            last = math.floor(ends(2 * ball(self._high) / arb.pi())[1])
        return {k % 4 for k in range(first, min(last + 1, first + 4))}

    def _within_one(self, values: list[Fraction]) -> Interval:
        return self._spanning(*(max(-ONE, min(value, ONE)) for value in values))

    def _wave(self, function: Callable[[arb], arb], crest: int, trough: int) -> Interval:
        turns = self._quarter_turns()
        extremes = [value for turn, value in ((crest, ONE), (trough, -ONE)) if turn in turns]
        return self._within_one(self._at_ends(function) + extremes)

    def sin(self) -> Interval:
        return self._wave(arb.sin, crest=1, trough=3)

    def cos(self) -> Interval:
        return self._wave(arb.cos, crest=0, trough=2)

    def tan(self) -> Interval:
        if self._quarter_turns() & {1, 3}:
            raise EnclosureError(f"tan has a pole in {self}")
        return self._spanning(*self._at_ends(arb.tan))

    def _apply(self, entry: Elementary) -> Interval:
        """A function that is monotone between its turns. Its domain's ends count if it is finite
        there."""
        ends_in_domain = [end for end in entry.domain if math.isfinite(end)]
        poles = [end for end in ends_in_domain if not entry.ball(arb(end)).is_finite()]
        inside = entry.domain[0] <= self._low and self._high <= entry.domain[1]
        if not inside or any(self._low <= pole <= self._high for pole in poles):
            raise EnclosureError(
                f"the argument {self} of {entry.name} is not {entry.inside()} throughout"
            )
        values = self._at_ends(entry.ball)
        for turn in entry.turns:
            if self._low < turn < self._high:
                values += self._spanning(Fraction(turn))._at_ends(entry.ball)
        for end, clamp in zip(entry.image, (max, min), strict=True):
            if math.isfinite(end):
                values = [clamp(value, Fraction(end)) for value in values]
        return self._spanning(*values)

    def sqrt(self) -> Interval:
        if self._low < 0:
            raise EnclosureError(f"the argument {self} of sqrt reaches below zero")
        return self._spanning(*self._at_ends(arb.sqrt))

    if TYPE_CHECKING:
        # The catalogue's other functions, which are added below.
        def __getattr__(self, name: str) -> Callable[[], Interval]: ...


def _method(entry: Elementary) -> Callable[[Interval], Interval]:
    return lambda self: self._apply(entry)


for _entry in FUNCTIONS.values():
    if _entry.in_formulas and not hasattr(Interval, _entry.name):
        setattr(Interval, _entry.name, _method(_entry))


def format_for(arithmetic: str, precision: int | None) -> Format:
    return Format(arithmetic == "arb", backend_for(arithmetic, precision).precision)


def ends_of(value: Operand) -> Ends:
    if isinstance(value, Interval):
        return value.low, value.high
    return (number := rational(value)), number


def unrounded(pair: Ends, form: Format) -> Interval:
    """An interval with exactly these ends, whose results are rounded to the format."""
    interval = Interval.__new__(Interval)
    (interval._low, interval._high), interval._format = pair, form
    return interval


def spanning(values: Iterable[Fraction], form: Format) -> Interval:
    """The least interval of the format that contains the values."""
    ordered = sorted(values)
    return unrounded((form.floor(ordered[0]), form.ceiling(ordered[-1])), form)
