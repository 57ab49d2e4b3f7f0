"""The sides of a cut, and the exact share of a cell that lies on each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from math import factorial, prod
from typing import get_args

from rigor.proof.records import CellVerdict, Cut, Leaf

MILLION = 10**6
# A cut's numbers are then exact as doubles, and its volume has at most 2^MAX_CUT_AXES terms.
MAX_CUT_NUMBER, MAX_CUT_AXES = 1 << 40, 10

# The points whose sum of normal times coordinate is at most the level.
Side = tuple[tuple[int, ...], int]


def safe_side(cut: Cut) -> Side | None:
    return None if cut.safe_below is None else (cut.normal, cut.safe_below)


def unsafe_side(cut: Cut) -> Side | None:
    return None if cut.unsafe_above is None else (tuple(-n for n in cut.normal), -cut.unsafe_above)


def is_empty(side: Side) -> bool:
    """Whether it holds no point of [-1, 1]^m, not even the corner where the sum is least."""
    return side[1] < -sum(map(abs, side[0]))


def millionths_on(side: Side | None) -> int:
    """Rounded down."""
    return int(MILLION * share_on(side))


def share_on(side: Side | None) -> Fraction:
    """The share of [-1, 1]^m on that side.

    With its zero entries left out, the normal maps the box to one with sides w_i = 2 |n_i| and a
    corner at 0. The simplex below the level T has the volume T^k / k!, and inclusion and exclusion
    take away what sticks out: the volume is the sum of (-1)^|S| (T - the sum of w over S)^k / k!
    over the sets S of axes for which that base is positive.
    """
    if side is None:
        return Fraction(0)
    widths = [2 * abs(entry) for entry in side[0] if entry]
    if not widths:
        return Fraction(side[1] >= 0)
    bases = [(side[1] + sum(widths) // 2, 1)]
    for width in widths:
        bases += [(base - width, -sign) for base, sign in bases if base > width]
    volume = sum(sign * base ** len(widths) for base, sign in bases if base > 0)
    return Fraction(volume, factorial(len(widths)) * prod(widths))


def shares_of(leaves: Iterable[Leaf]) -> dict[CellVerdict, Fraction]:
    """The claimed parts of the domain, with the sides of cuts."""
    counts: Counter[tuple[CellVerdict, int]] = Counter()
    for leaf in leaves:
        for cell in leaf.cells:
            depth = len(leaf.path) + len(cell.path)
            counts[cell.verdict, depth] += MILLION
            if cell.cut:
                counts["safe", depth] += cell.cut.safe
                counts["unsafe", depth] += cell.cut.unsafe
                counts[cell.verdict, depth] -= cell.cut.safe + cell.cut.unsafe
    verdicts: Sequence[CellVerdict] = get_args(CellVerdict)
    shares = dict.fromkeys(verdicts, Fraction(0))
    for (verdict, depth), count in counts.items():
        shares[verdict] += Fraction(count, MILLION << depth)
    return shares
