"""What one flow shows about a box of starts: each requirement's monitor, on each strand."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.piece import HalfSpace, ranges_within
from rigor.proof import cover
from rigor.proof.finding import Finding, Monitor, hull
from rigor.proof.flow import halved_guards


class Branch(NamedTuple):
    """A strand's guards, and its monitor for each requirement."""

    guards: tuple[Model, ...]
    monitors: tuple[Monitor, ...]


class Evidence(NamedTuple):
    """Every start follows some branch. With no branch, nothing is known."""

    branches: tuple[Branch, ...]
    requirements: int

    def half(self, letter: str, left: Collection[int] = ()) -> Evidence:
        """Over the half of the box that a path's letter names, refined.

        The requirements in `left` stay as they are: what holds of the box holds of its half, but
        they must then be left out of every later halving too, and of `within`.
        """
        axis, upper = cover.turn(letter)
        branches = []
        for guards, monitors in self.branches:
            if (kept := halved_guards(guards, axis, upper)) is not None:
                halves = list(monitors)
                for index, monitor in enumerate(monitors):
                    if index not in left:
                        halves[index] = monitor.half(axis, upper)
                        halves[index].refine(0)
                branches.append(Branch(kept, tuple(halves)))
        return Evidence(tuple(branches), self.requirements)

    def within(self, side: HalfSpace, left: Collection[int] = ()) -> Evidence:
        """Over the box's part in a half-space. It serves only for findings."""
        branches = [
            Branch((), tuple(r if i in left else r.within(side) for i, r in enumerate(monitors)))
            for guards, monitors in self.branches
            if not any(ranges_within(guard, side)[0][0] > 0 for guard in guards)
        ]
        return Evidence(tuple(branches), self.requirements)

    def refined(self, effort: int = 0, left: Collection[int] = ()) -> Evidence:
        branches = []
        for guards, monitors in self.branches:
            copies = tuple(monitor.copy() for monitor in monitors)
            for index, monitor in enumerate(copies):
                if index not in left:
                    monitor.refine(effort)
            branches.append(Branch(guards, copies))
        return Evidence(tuple(branches), self.requirements)

    def only(self, requirement: int) -> Evidence:
        """For that requirement alone, which becomes the first."""
        branches = (Branch(guards, (monitors[requirement],)) for guards, monitors in self.branches)
        return Evidence(tuple(branches), 1)

    def monitors(self, requirement: int) -> Iterator[Monitor]:
        return (branch.monitors[requirement] for branch in self.branches)

    def finding(self, requirement: int, generous: bool = False) -> Finding:
        return hull([branch.monitors[requirement].finding(generous) for branch in self.branches])

    def findings(self, generous: bool = False) -> list[Finding]:
        return [self.finding(index, generous) for index in range(self.requirements)]
