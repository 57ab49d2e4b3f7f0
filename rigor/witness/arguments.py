"""Finds the pieces and instants by which the referee's rules decide a requirement."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

from flint import fmpq

from rigor.referee import requirements
from rigor.referee.errors import UnprovedError
from rigor.referee.flights import Flight, WidePieces
from rigor.referee.flows import Flow
from rigor.referee.problems import Problem
from rigor.referee.requirements import (
    WHOLE,
    Argument,
    Instant,
    Pieces,
    Region,
    Stretch,
    Tree,
    halves,
)
from rigor.referee.witnesses import Claim
from rigor.witness.plans import PlannedClaim

# A wide step's stray does not shrink with its stretch, so halving that soon stops paying.
_TIME_HALVINGS, _WIDE_TIME_HALVINGS = 18, 6
_INSTANTS_TRIED = 100
# Bounds on how well a piece, at some depth, has a property that is wanted.
Margins = Callable[[int, int, Stretch], tuple[float, float]]


class Advocate:
    """Argues claims from one flow, and keeps those that it proves."""

    def __init__(self, problem: Problem, flow: Flow | Flight, kind: type[Pieces]) -> None:
        self.claims: list[Claim] = []
        self._arguers = {
            name: Arguer(kind(requirement, flow))
            for name, requirement in problem.requirements.items()
        }

    def prove(self, goal: PlannedClaim) -> bool:
        if arguments := self._argue(goal):
            self.claims.append(Claim(goal.is_safe, goal.region, arguments))
        return bool(arguments)

    def _argue(self, goal: PlannedClaim) -> dict[str, Argument]:
        found = {}
        names = list(self._arguers)
        for name in names if goal.is_safe else [n for n in goal.violated if n in names] or names:
            argument = self._arguers[name].argue(goal.region, goal.is_safe)
            if argument is not None:
                found[name] = argument
            if (argument is None) == goal.is_safe:
                return {} if goal.is_safe else found
        return found

    def last_slab(self) -> int:
        """The last that an argument uses."""
        last = 0
        for claim in self.claims:
            for name, argument in claim.arguments.items():
                pieces = self._arguers[name].pieces
                if isinstance(argument, Instant):
                    last = max(last, argument.slab)
                elif pieces.requirement.surface:
                    last = max(last, len(argument) - 1)
                else:
                    last = max(last, requirements.window(pieces)[-1])
        return last

    def records(self) -> list[dict[str, Any]]:
        """The claims, as the witness has them."""
        return [_record(claim) for claim in self.claims]


def _record(claim: Claim) -> dict[str, Any]:
    side = claim.region.side
    return {
        "safe": claim.is_safe,
        "cell": claim.region.path,
        "side": side and [*side.normal, side.level],
        "arguments": {
            name: {"slab": each.slab, "tau": float(each.tau)} if isinstance(each, Instant) else each
            for name, each in claim.arguments.items()
        },
    }


class Arguer:
    """For one requirement in one flow. The referee keeps pieces, so shallow ones are shared."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, self._is_wide = pieces, isinstance(pieces, WidePieces)
        self._halvings = _WIDE_TIME_HALVINGS if self._is_wide else _TIME_HALVINGS
        self._last_instant: Instant | None = None
        # Where the last argument failed, and the next is likeliest to.
        self._hardest: int | None = None

    def argue(self, region: Region, holds: bool) -> Argument | None:
        try:
            if requirements.needs_instant(self.pieces.requirement.when, holds):
                slabs = requirements.window(self.pieces)
                margins = partial(self._condition_margins, region, holds)
                argument: Argument = self._instant(slabs, len(region.path), margins)
            else:
                argument = self._trees(region, holds)
            requirements.check(self.pieces, region, holds, argument)
        except UnprovedError:
            return None
        return argument

    def _trees(self, region: Region, holds: bool) -> list[Tree]:
        pieces, trees, has_ended = self.pieces, [], False
        is_crossing = bool(pieces.requirement.surface)
        if self._hardest is not None and not is_crossing:
            self._tree(region, holds, self._hardest, WHOLE, self._halvings)
        for slab in range(len(pieces.slabs)) if is_crossing else requirements.window(pieces):
            self._hardest = slab
            tree, has_ended = self._tree(region, holds, slab, WHOLE, self._halvings)
            trees.append(tree)
            if has_ended:
                break
        self._hardest = None
        if is_crossing and holds and not has_ended:
            # The runs may cross and come back within one piece.
            steps = [number for number, slab in enumerate(pieces.slabs) if slab.kind == "step"]
            crossed = self._instant(steps, len(region.path), partial(self._depth_below, region))
            return [*trees[: crossed.slab], _until(trees[crossed.slab], WHOLE, crossed.tau)]
        return trees

    def _tree(
        self, region: Region, holds: bool, slab: int, time: Stretch, halvings: int
    ) -> tuple[Tree, bool]:
        """Also, whether every run has crossed."""
        pieces, depths = self.pieces, self._depths(len(region.path))
        if pieces.requirement.surface:
            for depth in depths:
                if _is_true(partial(self._is_above, region, depth, slab, time)):
                    return depth, False
            if _is_true(lambda: requirements.has_crossed(pieces, region, slab, time)):
                return None, True
            # In a wide flow, the depth says which multiples of the surface to take off.
            depths = range(2) if self._is_wide else depths[-1:]
        for depth in depths:
            if _is_true(partial(requirements.shows, pieces, region, holds, depth, slab, time)):
                return depth, False
        if not halvings or pieces.slabs[slab].kind != "step":
            raise UnprovedError("no piece decides it")
        first, second = halves(time)
        early, has_ended = self._tree(region, holds, slab, first, halvings - 1)
        if has_ended:
            return (early, None), True
        late, has_ended = self._tree(region, holds, slab, second, halvings - 1)
        return (early, late), has_ended

    def _depths(self, deepest: int) -> range:
        return range(1 if self._is_wide else deepest + 1)

    def _is_above(self, region: Region, depth: int, slab: int, time: Stretch) -> bool:
        return self.pieces.surface(region, depth, slab, time)[0] > 0

    def _condition_margins(
        self, region: Region, holds: bool, depth: int, slab: int, time: Stretch
    ) -> tuple[float, float]:
        low, high = self.pieces.excess(region, depth, slab, time)
        return (-high, -low) if holds else (low, high)

    def _depth_below(
        self, region: Region, depth: int, slab: int, time: Stretch
    ) -> tuple[float, float]:
        low, high = self.pieces.surface(region, depth, slab, time)
        return -high, -low

    def _instant(self, slabs: list[int], depth: int, bounds: Margins) -> Instant:
        """One with a positive margin. Best first, over the stretches that may hold one."""

        def margins(depth: int, slab: int, time: Stretch) -> tuple[float, float]:
            try:
                return bounds(depth, slab, time)
            except UnprovedError:
                return -inf, inf

        # A flow stops once its claims are proved, so its end is a good place to look.
        likely = [Instant(slab, fmpq(k, 4)) for slab in slabs[:-3:-1] for k in (0, 3)]
        for each in [self._last_instant, *likely] if self._last_instant else likely:
            if margins(depth, each.slab, (each.tau, fmpq(0)))[0] > 0:
                self._last_instant = each
                return each
        heap: list[tuple[float, int, Stretch]] = []

        def consider(slab: int, time: Stretch) -> None:
            if all(margins(d, slab, time)[1] > 0 for d in self._depths(depth)):
                heapq.heappush(heap, (-margins(depth, slab, (time[0], fmpq(0)))[0], slab, time))

        for slab in slabs:
            consider(slab, WHOLE)
        for _ in range(_INSTANTS_TRIED):
            if not heap:
                break
            shortfall, slab, time = heapq.heappop(heap)
            if shortfall < 0:
                self._last_instant = Instant(slab, time[0])
                return self._last_instant
            if self.pieces.slabs[slab].kind == "step" and time[1] > fmpq(1, 2**self._halvings):
                for half in halves(time):
                    consider(slab, half)
        raise UnprovedError("no instant decides it")


def _until(tree: Tree, time: Stretch, tau: fmpq) -> Tree:
    """The tree's pieces before tau, and then None."""
    if time[0] - time[1] >= tau:
        return None
    if time[0] + time[1] <= tau:
        return tree
    early, late = tree if isinstance(tree, tuple) else (tree, tree)
    return _until(early, halves(time)[0], tau), _until(late, halves(time)[1], tau)


def _is_true(test: Callable[[], bool]) -> bool:
    try:
        return test()
    except UnprovedError:
        return False
