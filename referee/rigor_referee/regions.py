"""Boxes made by halving, and their parts on one side of a plane. All of it is exact."""

from itertools import combinations
from math import factorial, prod
from typing import NamedTuple

from flint import fmpq


class Side(NamedTuple):
    """The points x of [-1, 1]^m with normal . x <= level."""

    normal: tuple[int, ...]
    level: int

    def share(self) -> fmpq:
        """A simplex at the lowest corner, less what sticks out, by inclusion and exclusion."""
        widths = [2 * abs(entry) for entry in self.normal if entry]
        height, count = self.level + sum(widths) // 2, len(widths)
        volume = sum(
            (-1) ** size * max(0, height - sum(subset)) ** count
            for size in range(count + 1)
            for subset in combinations(widths, size)
        )
        return fmpq(volume, factorial(count) * prod(widths))


class Region(NamedTuple):
    """A cell of a leaf, or one side of it."""

    path: str
    side: Side | None

    def share(self) -> fmpq:
        return (self.side.share() if self.side else fmpq(1)) * fmpq(1, 2 ** len(self.path))


def place(path: str, axes: int) -> list[tuple[fmpq, fmpq]]:
    """The centre and the radius on each axis of the box that a path names in [-1, 1]^m."""
    box = [(fmpq(0), fmpq(1))] * axes
    for letter in path:
        axis = ord(letter.lower()) - ord("a")
        centre, radius = box[axis]
        box[axis] = centre + (radius if letter.isupper() else -radius) / 2, radius / 2
    return box


def are_disjoint(paths: list[str]) -> bool:
    """Whether they are different leaves of one tree of halvings, and so share only faces."""
    pending = [(0, paths)]
    while pending:
        depth, group = pending.pop()
        if len(group) < 2:
            continue
        letters = {path[depth : depth + 1] for path in group}
        if len({letter.lower() for letter in letters}) != 1 or "" in letters:
            return False
        pending += [(depth + 1, [p for p in group if p[depth] == letter]) for letter in letters]
    return True
