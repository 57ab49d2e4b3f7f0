"""How much fits within a certificate's limits."""

from __future__ import annotations

from rigor.model import limits
from rigor.model.problem import Problem

# At most what a cell takes, in JSON values and in bytes: alone, for an axis, for a requirement.
_VALUES, _BYTES = (17, 1, 7), (240, 20, 100)


def room_for_cells(problem: Problem) -> int:
    """Each cell holds bounds for every requirement."""

    def room(limit: int, sizes: tuple[int, int, int]) -> int:
        cell, axis, requirement = sizes
        size = cell + axis * len(problem.domain) + requirement * len(problem.requirements)
        return limit // size

    values, size = room(limits.MAX_VALUES, _VALUES), room(limits.MAX_UNPACKED_BYTES, _BYTES)
    return min(limits.MAX_CELLS, values, size)
