"""The exact share of the box [-1, 1]^m that lies in one half-space, or in two at once."""

from __future__ import annotations

from fractions import Fraction
from math import comb, factorial, prod

from flint import fmpq

from rigor.proof.cuts import Side


def share_on(side: Side) -> Fraction:
    return share_on_both(side, side)


def share_on_both(first: Side, second: Side) -> Fraction:
    """Neither normal may be zero.

    Put the origin at the corner where the first sum is least. Over the k axes of that sum, the box
    is a signed sum of orthants, one at each corner, and the first side cuts a simplex from each.
    Over the r other axes of the second sum, its indicator integrates to a signed sum of powers
    z^r / r!, where z is the level less that sum, if that is positive. By the Hermite-Genocchi
    formula, the integral of that over a simplex is a divided difference of z^(k+r) / (k+r)!.
    """
    pairs = list(zip(first[0], second[0], strict=True))
    # How much each sum grows from one end of an axis to the other.
    shared = [(2 * abs(a), 2 * b if a > 0 else -2 * b) for a, b in pairs if a]
    others = [(0, 2 * abs(b)) for a, b in pairs if b and not a]
    spans = shared + others
    corners = [
        (first[1] + sum(a for a, _ in spans) // 2, second[1] + sum(b for _, b in spans) // 2, 1)
    ]
    for a, b in spans:
        corners += [(room - a, level - b, -sign) for room, level, sign in corners if room > a]
    slopes = sorted([fmpq(0), *(fmpq(b, a) for a, b in shared)], reverse=True)
    total = fmpq(0)
    for room, level, sign in corners:
        if room > 0:
            knots = [level - room * slope for slope in slopes]
            total += sign * room ** len(shared) * _divided_difference(knots, len(spans))
    total /= factorial(len(spans)) * prod(a or b for a, b in spans)
    return Fraction(int(total.p), int(total.q))


def _divided_difference(knots: list[fmpq], power: int) -> fmpq:
    """Of max(z, 0)^power, at knots that are in order and not all 0."""
    zero = fmpq(0)
    if knots[-1] <= 0:
        return zero
    if knots[0] >= 0 and power == len(knots) - 1:
        return fmpq(1)
    column = [max(z, zero) ** power for z in knots]
    for order in range(1, len(knots)):
        column = [
            (column[i + 1] - column[i]) / (high - low)
            if high != low
            else comb(power, order) * max(low, zero) ** (power - order)
            for i, (low, high) in enumerate(zip(knots, knots[order:], strict=False))
        ]
    return column[0]
