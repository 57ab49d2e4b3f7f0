"""What a cell claims of a box within it, once its cut is taken into account."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from math import ceil, floor
from typing import NamedTuple

from rigor.comparison.volumes import share_on, share_on_both
from rigor.errors import InputError
from rigor.proof import cover
from rigor.proof.cuts import Side, safe_side, unsafe_side
from rigor.proof.records import Cell, CellVerdict

# Boxes that a plane crosses are halved, so that a map shows its course: this often at most, and
# only while there are fewer than so many.
MAX_HALVINGS, MAX_CROSSED = 14, 256
# Exact shares have unlike denominators, and a sum of thousands would be too long to compute.
_GRID = 1 << 64


class Claim(NamedTuple):
    """A box's verdict. If a plane crosses it, it is undecided, and has sides in its coordinates."""

    verdict: CellVerdict
    safe: Side | None = None
    unsafe: Side | None = None

    @property
    def is_crossed(self) -> bool:
        return bool(self.safe or self.unsafe)

    def half(self, axis: int, upper: bool) -> Claim:
        if not self.is_crossed:
            return self
        return _claim(*(side and _halved(side, axis, upper) for side in (self.safe, self.unsafe)))

    def share(self, verdict: CellVerdict) -> Fraction:
        """The exact part of the box that is safe, or unsafe."""
        side = self.safe if verdict == "safe" else self.unsafe
        return share_on(side) if side else Fraction(self.verdict == verdict)

    def safe_and(self, other: Claim, verdict: CellVerdict) -> Fraction:
        """The part that is safe by this claim, and safe or unsafe by the other."""
        side = other.safe if verdict == "safe" else other.unsafe
        if self.safe and side:
            return share_on_both(self.safe, side)
        return self.share("safe") * other.share(verdict)


# A path, a number that its halves keep, and what each of some certificates claims there.
Box = tuple[str, int, tuple[Claim, ...]]


def claim_on(path: str, cell: Cell, cell_path: str, axes: int) -> Claim:
    """For a box within the cell. Both paths lead from the domain, by halvings in any order."""
    if (cut := cell.cut) is None:
        return Claim(cell.verdict)
    claim = _claim(safe_side(cut), unsafe_side(cut))
    done = [depth for _, depth in cover.intervals(cell_path, axes)]
    for axis, upper in map(cover.turn, path):
        done[axis] -= 1
        if done[axis] < 0:
            claim = claim.half(axis, upper)
    return claim


def is_safe_at(cell: Cell, path: str, point: Sequence[Fraction]) -> bool:
    """Whether the cell at `path` calls a start safe. The start is given within [0, 1]^axes."""
    box = cover.unit_box(path, len(point))
    own = [(2 * x - low - high) / (high - low) for x, (low, high) in zip(point, box, strict=True)]
    if any(abs(x) > 1 for x in own):
        return False
    if cell.cut and (side := safe_side(cell.cut)):
        return sum(n * x for n, x in zip(side[0], own, strict=True)) <= side[1]
    return cell.verdict == "safe"


def require_sides_apart(cells: Iterable[Cell]) -> None:
    """Raises InputError if a cut calls some starts both safe and unsafe."""
    for cell in cells:
        below, above = (cell.cut.safe_below, cell.cut.unsafe_above) if cell.cut else (None, None)
        if below is not None and above is not None and below > above:
            raise InputError("the safe and the unsafe side of a cut overlap")


def traced(boxes: Iterable[Box]) -> list[Box]:
    """The same, with those that a plane crosses halved a few times."""
    done, pending = list[Box](), list(boxes)
    for _ in range(MAX_HALVINGS):
        crossed = list[Box]()
        for box in pending:
            (crossed if any(claim.is_crossed for claim in box[2]) else done).append(box)
        pending = crossed
        if len(crossed) >= MAX_CROSSED:
            break
        pending = [
            (half, number, tuple(claim.half(*cover.turn(half[-1])) for claim in claims))
            for path, number, claims in crossed
            for half in cover.halves(path, _steepest_axis(claims))
        ]
    return done + pending


def rounded_down(share: Fraction) -> Fraction:
    return _rounded(share, floor)


def rounded_up(share: Fraction) -> Fraction:
    return _rounded(share, ceil)


def _rounded(share: Fraction, direction: Callable[[Fraction], int]) -> Fraction:
    return Fraction(direction(share * _GRID), _GRID)


def _claim(safe: Side | None, unsafe: Side | None) -> Claim:
    """A side that only touches the box is dropped."""
    if safe and safe[1] >= _reach(safe):
        return Claim("safe")
    if unsafe and unsafe[1] >= _reach(unsafe):
        return Claim("unsafe")
    return Claim("undecided", *(s if s and s[1] > -_reach(s) else None for s in (safe, unsafe)))


def _reach(side: Side) -> int:
    return sum(map(abs, side[0]))


def _halved(side: Side, axis: int, upper: bool) -> Side:
    normal, level = side
    doubled = tuple(entry if i == axis else 2 * entry for i, entry in enumerate(normal))
    return doubled, 2 * level + (-normal[axis] if upper else normal[axis])


def _steepest_axis(claims: Sequence[Claim]) -> int:
    sides = [side for claim in claims if (side := claim.safe or claim.unsafe)]
    axes = range(len(sides[0][0]))
    return max(axes, key=lambda axis: sum(abs(side[0][axis]) / _reach(side) for side in sides))
