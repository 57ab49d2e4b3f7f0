"""The rules by which a requirement holds, or fails, for every run from a region."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from flint import fmpq

from .pieces import WHOLE, Pieces, Stretch
from .regions import Region
from .rounding import require

# A slab's times: one piece of some depth, two halves, or None for "all have crossed by now".
Tree: TypeAlias = "int | tuple[Tree, Tree] | None"


class Instant(NamedTuple):
    slab: int
    tau: fmpq


Argument: TypeAlias = Instant | list[Tree]


def needs_instant(when: str, holds: bool) -> bool:
    """Whether one time shows it. Otherwise every time must be looked at."""
    return when != "crossing" and holds == (when == "sometime")


def window(pieces: Pieces) -> list[int]:
    """The slabs that lie in the window. The states just after a jump begin the next step."""
    first, last = pieces.requirement.window
    ends = [(s.landmark, s.landmark + (s.kind == "step"), s.kind) for s in pieces.slabs]
    return [i for i, (a, b, kind) in enumerate(ends) if first <= a and b <= last and kind != "jump"]


def shows(pieces: Pieces, cell: Region, holds: bool, depth: int, slab: int, time: Stretch) -> bool:
    """Whether the condition holds, or fails, wherever it matters on the piece."""
    if pieces.requirement.surface and pieces.surface(cell, depth, slab, time)[0] > 0:
        return True
    low, high = pieces.excess(cell, depth, slab, time)
    return high < 0 if holds else low > 0


def has_crossed(pieces: Pieces, region: Region, slab: int, time: Stretch) -> bool:
    """Whether the surface is negative as the stretch begins, and so was not positive earlier.

    Just after a jump it may have been positive until then.
    """
    begin = time[0] - time[1], fmpq(0)
    is_jump = pieces.slabs[slab].kind == "jump"
    return not is_jump and pieces.surface(region, len(region.path), slab, begin)[1] < 0


def check(pieces: Pieces, region: Region, holds: bool, argument: Argument) -> None:
    """Fail unless the argument proves that the requirement holds, or that it fails."""
    requirement = pieces.requirement
    is_instant = isinstance(argument, Instant)
    require(is_instant == needs_instant(requirement.when, holds), "the argument is of another kind")
    if isinstance(argument, Instant):
        # A step's ends may be limits that no run takes, so the instant lies inside.
        require(argument.slab in window(pieces) and abs(argument.tau) < 1, "no such instant")
        slab, time = argument.slab, (argument.tau, fmpq(0))
        is_shown = shows(pieces, region, holds, len(region.path), slab, time)
        require(is_shown, "the condition is not decided at that instant")
        return
    slabs = list(range(len(pieces.slabs))) if requirement.surface else window(pieces)
    if requirement.surface:
        low = pieces.surface(region, len(region.path), 0, WHOLE)[0]
        require(low > 0, "the surface is not proved to start above 0")
    for slab, tree in zip(slabs, argument, strict=False):
        for depth, time in _leaves(tree, WHOLE):
            if depth is None:
                # Each run's first crossing lies in an earlier piece, and all of those are decided.
                crossed = requirement.surface and has_crossed(pieces, region, slab, time)
                require(bool(crossed), f"not every run is proved to have crossed in slab {slab}")
                return
            is_shown = shows(pieces, region, holds, depth, slab, time)
            require(is_shown, f"the condition is not decided on slab {slab}")
    is_whole = len(argument) == len(slabs) and pieces.slabs[-1].landmark >= requirement.window[1]
    require(is_whole, "the pieces do not cover the window")
    require(not (requirement.surface and holds), "not every run is proved to cross")


def halves(time: Stretch) -> tuple[Stretch, Stretch]:
    centre, radius = time[0], time[1] / 2
    return (centre - radius, radius), (centre + radius, radius)


def _leaves(tree: Tree, time: Stretch) -> Iterator[tuple[int | None, Stretch]]:
    if isinstance(tree, tuple):
        for part, half in zip(tree, halves(time), strict=True):
            yield from _leaves(part, half)
    else:
        yield tree, time
