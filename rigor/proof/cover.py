"""Paths name the boxes made by repeated halving, and show that boxes tile their parent.

In a path, the k-th letter of the alphabet halves axis k. Lower case takes the lower half and upper
case the upper half, so "aB" is the low half of axis 0 and the high half of axis 1.
"""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from string import ascii_lowercase

MAX_AXES = len(ascii_lowercase)
_TURNS = {
    letter: (axis, letter.isupper())
    for axis, lower in enumerate(ascii_lowercase)
    for letter in (lower, lower.upper())
}


def halves(path: str, axis: int) -> tuple[str, str]:
    return path + ascii_lowercase[axis], path + ascii_lowercase[axis].upper()


def turn(letter: str) -> tuple[int, bool]:
    """The axis that a letter halves, and whether it takes the upper half."""
    return _TURNS[letter]


def share(path: str) -> Fraction:
    """The box's part of the whole volume."""
    return Fraction(1, 1 << len(path))


def intervals(path: str, axes: int) -> list[tuple[int, int]]:
    """For each axis, (i, d): the box spans the i-th of its 2^d equal parts, counted from 0."""
    index, depth = [0] * axes, [0] * axes
    for letter in path:
        axis, upper = _TURNS[letter]
        index[axis] = 2 * index[axis] + upper
        depth[axis] += 1
    return list(zip(index, depth, strict=True))


def unit_box(path: str, axes: int) -> list[tuple[Fraction, Fraction]]:
    """The box inside [0, 1]^axes."""
    return [(Fraction(i, 1 << d), Fraction(i + 1, 1 << d)) for i, d in intervals(path, axes)]


def tiles(paths: Iterable[str], axes: int) -> bool:
    """Whether the paths are exactly the leaves of one tree of halvings, each once.

    Sorted, they must be a walk through a tree that takes each upper half before its lower half.
    """
    lower = ascii_lowercase[:axes]
    upper = lower.upper()
    # The box that the walk enters next, or None once it has ended.
    box: str | None = ""
    for path in sorted(paths):
        if path.rstrip(upper) != box:
            return False
        last_upper = path.rstrip(lower)
        box = last_upper[:-1] + last_upper[-1].lower() if last_upper else None
    return box is None
