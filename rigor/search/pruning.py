"""Gives up the smallest boxes of a cover, so that its certificate fits the format's limits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from rigor.model.problem import Problem
from rigor.proof.records import Leaf
from rigor.search.tuning import TUNING
from rigor.writers.room import room_for_cells


def most_cells(problem: Problem) -> int:
    """A share of the certificate's room is left to the task that ends the search."""
    return int((1 - TUNING.noticeable) * room_for_cells(problem))


def pruned(leaves: Sequence[Leaf], count: int, nothing: Callable[[str], Leaf]) -> tuple[Leaf, ...]:
    """A cover with at most `count` cells. `nothing` gives a leaf that claims nothing on a box.

    A cover of n cells has n - 1 halvings, and the shallowest are kept. No claim is changed: a cell
    either stays as it is, or becomes part of one that claims nothing.
    """
    paths = [leaf.path + cell.path for leaf in leaves for cell in leaf.cells]
    halved = {path[:depth] for path in paths for depth in range(len(path))}
    kept = set(sorted(halved, key=lambda path: (len(path), path))[: max(count - 1, 0)])

    def box_of(path: str) -> str:
        return next(path[:depth] for depth in range(len(path) + 1) if path[:depth] not in kept)

    cover: dict[str, Leaf] = {}
    for leaf in leaves:
        cells = {}
        for cell in leaf.cells:
            path = leaf.path + cell.path
            box = box_of(path)
            cells[box] = cell if box == path else None
        if leaf.path not in kept and not any(cells.values()):
            (box,) = cells
            cover[box] = nothing(box)
            continue
        (blank,) = nothing(leaf.path).cells
        own = (cell or replace(blank, path=box[len(leaf.path) :]) for box, cell in cells.items())
        cover[leaf.path] = replace(leaf, cells=tuple(own))
    return tuple(cover.values())
