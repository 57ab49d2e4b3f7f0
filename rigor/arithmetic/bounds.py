"""Range bounds of a one-lane Model over [-1, 1]^m, as rationals that keep Arb's precision."""

from __future__ import annotations

import heapq
from fractions import Fraction
from itertools import count

import numpy as np

from rigor.arithmetic.exact import Ends, ends
from rigor.errors import EnclosureError
from rigor.kernels.rigorous.model import Model

MAX_SPLITS = 2000


def monomial_sum(model: Model) -> Ends:
    """The constant term, plus or minus the error and the magnitudes of all other coefficients."""
    require_finite(model)
    (low, high), *others = (ends(model.ball(k, 0)) for k in range(model.rows))
    radius = sum((max(-a, b) for a, b in others), Fraction(model.errors()[0]))
    return low - radius, high + radius


def branch_and_bound(
    model: Model, known: Ends, tolerance: Fraction, max_splits: int = MAX_SPLITS
) -> Ends:
    """The polynomial's range, widened by the error, within a `known` enclosure of the function.

    Each side is within the tolerance, or of rounding's size, unless the splits run out first.
    """
    require_finite(model)
    polynomial, error = model.polynomial(), Fraction(model.errors()[0])
    below, above = (
        _maximum(polynomial, sign, sign * end - error, tolerance, max_splits)
        for sign, end in zip((-1, 1), known, strict=True)
    )
    return -below - error, above + error


def require_finite(model: Model) -> None:
    if not np.isfinite(model.magnitudes()).all():
        raise EnclosureError("the Taylor model is too large for binary64's range")


def _maximum(
    polynomial: Model, sign: int, cap: Fraction, tolerance: Fraction, max_splits: int
) -> Fraction:
    """Bounds min(sign * polynomial, cap). The pieces always cover a maximum."""
    pieces: list[tuple[Fraction, int, Model]] = []
    attained: Fraction | None = None
    fresh, serial = [polynomial], count()
    for splits in count():
        for piece in fresh:
            piece = _highest_face(piece, sign)
            centre = max(sign * end for end in ends(piece.ball(0, 0)))
            attained = centre if attained is None else max(attained, centre)
            heapq.heappush(pieces, (-centre - _rise(piece, sign), next(serial), piece))
        negated, _, top = heapq.heappop(pieces)
        bound = min(-negated, cap)
        assert attained is not None
        # Halving only adds to the rounding error, so it cannot close a gap of that size.
        reachable = max(tolerance, 2 * Fraction(top.errors()[0]))
        if bound - attained <= reachable or splits >= max_splits or top.rows == 1:
            break
        axis = int(np.argmax(np.abs(top.floats()[:, 0]) @ top.space.exponents))
        fresh = [top.remap(top.space.half(axis, upper)) for upper in (False, True)]
    return bound


def _rise(piece: Model, sign: int) -> Fraction:
    """Bounds sign * the piece, less its constant term. An even monomial lies in [0, 1]."""
    require_finite(piece)
    terms = sign * piece.floats()[1:, 0]
    even = (piece.space.exponents[1:] % 2 == 0).all(axis=1)
    total = np.where(even, np.maximum(terms, 0), np.abs(terms)).sum()
    return Fraction(_up(total)) + Fraction(piece.errors()[0])


def _highest_face(piece: Model, sign: int) -> Model:
    """Fixes each variable in which the polynomial is monotonic at its better end.

    The partial derivative is the linear coefficient, give or take the sum of power * |coefficient|
    over the other terms. The piece's error covers the function on the whole piece, so the
    polynomial's maximum plus that error still bounds the function's.
    """
    while piece.rows > 1:
        exponents, terms = piece.space.exponents, sign * piece.floats()[:, 0]
        linear = exponents.sum(axis=1) == 1
        slopes = terms[linear] @ exponents[linear]
        others = np.abs(terms[~linear]) @ exponents[~linear]
        monotonic = [axis for axis, rest in enumerate(others) if abs(slopes[axis]) > _up(rest)]
        if not monotonic:
            break
        for axis in monotonic:
            piece = piece.remap(piece.space.section(axis, 1 if slopes[axis] > 0 else -1))
    return piece


def _up(total: float) -> float:
    """Covers the rounding and underflow of a sum of up to 2^16 magnitudes, each itself rounded."""
    return total * (1 + 2.0**-35) + 2.0**-1000
