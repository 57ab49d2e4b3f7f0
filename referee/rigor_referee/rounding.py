"""Exact numbers, doubles, and bounds on the distance between them.

A bound is an array of doubles that are not negative. NaN and infinity spread through bounds, and
every test that decides something is a strict comparison, which they fail.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias, cast

import numpy as np
from flint import arb, fmpq
from numpy.typing import NDArray

from .errors import RefusedError, UnprovedError

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Number: TypeAlias = Any  # An exact rational, or a ball. Balls compare as "certainly".
PRECISION = 128  # Of balls, in bits. No rule depends on it.
_FACTOR, _FLOOR = np.array(1 + 2.0**-30), np.array(2.0**-300)


def up(first: Any, *terms: Any) -> Array:
    """A bound on the exact sum of terms, each made of sums and products of bounds.

    Without cancellation, n roundings lose at most the share n 2^-53, so the factor covers 2^22 of
    them. An underflow loses at most 2^-1074, which the floor covers. The floor also keeps a product
    of three bounds from underflowing.
    """
    return cast(Array, sum(terms, first) * _FACTOR + _FLOOR)


def gamma(depth: Any) -> Any:
    """The error of a sum of products, in any order, as a share of its terms' magnitudes.

    If no term passes more than n roundings, that is (1 + u)^n - 1 <= (n + 1) u, for u = 2^-53.
    """
    return (depth + 1) * 2.0**-53


def above(value: Any, bound: Any) -> Array:
    """A double that is at least value + bound."""
    return cast(Array, np.nextafter(value + bound, np.inf))


def below(value: Any, bound: Any) -> Array:
    """A double that is at most value - bound."""
    return cast(Array, np.nextafter(value - bound, -np.inf))


def split(numbers: Iterable[Number]) -> tuple[Array, Array]:
    """Doubles near the numbers, and bounds on the distances."""
    balls = [arb(number) for number in numbers]
    near = [float(each) for each in balls]
    distances = [float((each - x).abs_upper()) for each, x in zip(balls, near, strict=True)]
    return np.array(near), up(np.array(distances))


def exp_up(x: Array) -> Array:
    """A bound on exp(x) for x >= 0, since exp(x / 1024) <= 1 / (1 - x / 1024)."""
    power = up(1 / np.maximum(below(1.0, x / 1024), 0.0))
    for _ in range(10):
        power = power * power
    return up(power)


def ball(low: Number, high: Number) -> Number:
    """It holds the whole range, so `split` makes its radius an error."""
    return (low + high) / 2 + (high - low) / 2 * arb(0, 1)


def exact(value: float) -> fmpq:
    return fmpq(*value.as_integer_ratio())


def require(holds: Any, otherwise: str) -> None:
    if not np.asarray(holds).all():
        raise UnprovedError(otherwise)


def check_processor() -> None:
    """Another library may have changed the rounding, or have flushed subnormal numbers."""
    one, small, tiny = np.array([1.0, 2.0**-54, 2.0**-1022])
    if not (one + small == one and one + 3 * small > one and tiny / 4 * 4 == tiny):
        raise RefusedError("the processor does not round to nearest with subnormal numbers")
