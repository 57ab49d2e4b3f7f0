"""The rules by which a requirement holds, or fails, for every run from a region.

They look at **pieces**. A piece is a box of starts, and a stretch of one slab.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations
from math import factorial, prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from flint import fmpq

from .models import Model, Zonotope
from .monomials import shape
from .problems import Junction, Requirement
from .rounding import Array, above, gamma, require, up
from .sweeps import image

Stretch = tuple[fmpq, fmpq]  # The centre and the radius of a range of tau.
WHOLE: Stretch = fmpq(0), fmpq(1)
# A slab's times: one piece of some depth, two halves, or None for "all have crossed by now".
Tree: TypeAlias = "int | tuple[Tree, Tree] | None"


class Side(NamedTuple):
    normal: tuple[int, ...]
    level: int  # The side has the points x of [-1, 1]^m with normal . x <= level.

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
    path: str
    side: Side | None  # Or the whole cell.

    def share(self) -> fmpq:
        return (self.side.share() if self.side else fmpq(1)) * fmpq(1, 2 ** len(self.path))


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


class Ceilings(NamedTuple):
    levels: Array
    slopes: Array  # [axis, column]. A column is at most its level, plus the start times these.

    @classmethod
    def of(cls, model: Model) -> "Ceilings":
        exponents = model.monomials.exponents
        is_linear = (exponents.sum(1) == 1) & (exponents[:, -1] == 0)
        slopes = exponents[is_linear, :-1].T @ model.terms[is_linear]
        rest = Model(model.monomials, model.terms * ~is_linear[:, None], model.error)
        return cls(rest.high(), slopes)

    def on(self, side: Side | None) -> Array:
        """Upper bounds. Where n x <= l, any k >= 0 has a x <= sum of |a - k n| + k l."""
        highs = above(self.levels, up(abs(self.slopes).sum(0)))
        if side:
            normal, level = np.array(side.normal, float)[:, None], float(side.level)
            k = np.maximum(self.slopes / np.where(normal, normal, np.inf), 0)
            pulls = k[:, None] * normal
            rounding = gamma(1) * (abs(pulls).sum(1) + k * abs(level))
            rises = above(k * level, up(abs(self.slopes - pulls).sum(1), rounding))
            highs = np.minimum(highs, above(self.levels, rises.min(0)))
        require(np.isfinite(highs), "an expression is not proved to be finite")
        return highs


class Pieces:
    """The pieces of one flow. A depth says how many letters of a cell's path give the box."""

    def __init__(self, requirement: Requirement, flow: Any) -> None:
        self.requirement, self.flow, self.slabs = requirement, flow, flow.slabs
        self._ceilings = lru_cache(50_000)(self._evaluate)

    def surface(self, region: Region, depth: int, slab: int, time: Stretch) -> tuple[float, float]:
        """Bounds on the surface."""
        high, minus_low = self._highs(region, depth, slab, time, True).tolist()
        return -minus_low, high

    def excess(self, region: Region, depth: int, slab: int, time: Stretch) -> tuple[float, float]:
        """The condition fails throughout if the first is positive, and holds if the second is not.

        For a crossing, that is only where the surface is 0, unless the slab follows a jump.
        """
        highs = self._highs(region, depth, slab, time, False)
        highs, minus_lows = highs.reshape(2, -1, self.requirement.forms).min(1)
        low, high = (_fold(self.requirement.condition, iter(x)) for x in (-minus_lows, highs))
        return max(low, -minus_lows[-1]), min(high, highs[-1])

    def _highs(self, region: Region, depth: int, slab: int, time: Stretch, surface: bool) -> Array:
        require(depth <= len(region.path), "a piece is smaller than its cell")
        ceilings = self._ceilings(region.path[:depth], slab, time, surface)
        return ceilings.on(region.side if depth == len(region.path) else None)

    def _evaluate(self, path: str, number: int, time: Stretch, is_surface: bool) -> Ceilings:
        """Ceilings for the expressions, and then for their negatives."""
        slab, surface = self.slabs[number], self.requirement.surface
        inputs = slab.inputs.within(-1, *time).on(self.flow.halvings[slab.depth :] + path)
        # On the stretch, each term of a generator becomes a generator.
        powers, count, states = slab.tube.generators.shape
        terms = slab.tube.generators.reshape(powers, -1)
        moving = Model(shape((1,), powers - 1), terms).within(0, *time)
        box = up(slab.tube.slack, moving.error.reshape(count, states).sum(0))
        errors = Zonotope(moving.terms.reshape(-1, states), box)
        tape = surface if surface and is_surface else self.requirement.tape
        values, errors = image(tape, inputs, errors, shape((1,) * (len(self.flow.box) + 1), 1))
        mix = np.eye(len(errors.box))
        if surface and not is_surface:
            mix = mix[:, :-1] if slab.kind == "jump" else _less_surface(values)
        mix = np.hstack([mix, -mix])
        values = values.mapped(mix)
        error = up(values.error, errors.mapped(mix).radii)
        return Ceilings.of(Model(values.monomials, values.terms, error))


def _less_surface(values: Model) -> Array:
    """Where the surface s is 0, c = c - k s for any k. Each k here cancels one linear term."""
    linear = values.terms[values.monomials.exponents.sum(1) == 1]
    ratios = np.nan_to_num(linear[:, :-1] / linear[:, -1:], posinf=0, neginf=0).clip(-1e100, 1e100)
    count = values.terms.shape[1] - 1
    return np.hstack([np.vstack([np.eye(count), -k]) for k in [np.zeros(count), *ratios]])


def _fold(condition: Junction, values: Iterator[float]) -> float:
    parts = [_fold(p, values) if isinstance(p, Junction) else next(values) for p in condition.parts]
    return float(max(parts) if condition.needs_all else min(parts))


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
    requirement, is_instant = pieces.requirement, isinstance(argument, Instant)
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
    return (time[0] - time[1] / 2, time[1] / 2), (time[0] + time[1] / 2, time[1] / 2)


def _leaves(tree: Tree, time: Stretch) -> Iterator[tuple[int | None, Stretch]]:
    if isinstance(tree, tuple):
        for part, half in zip(tree, halves(time), strict=True):
            yield from _leaves(part, half)
    else:
        yield tree, time
