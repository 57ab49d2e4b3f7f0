"""The cuts of a list of cells, as arrays and in the domain's own coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigor.proof.cuts import MILLION
from rigor.proof.records import Cell
from rigor.proof.slabs import Floats
from rigor.reporting.boxes import Edges

# A stated plane retreats by this share of the size of its sum's terms, for each axis and for two
# more. That is over twice what the rounding of the edges, of the normal and of the sums can add,
# the reader's own sum included.
_RETREAT = 2.0**-49
_TINY = 2.0**-1000


@dataclass(frozen=True)
class Planes:
    """One row for each cell that has a cut, in the cell's coordinates, which run from -1 to 1."""

    cells: NDArray[np.intp]
    normals: Floats
    # Infinite where nothing is claimed.
    safe_below: Floats
    unsafe_above: Floats
    # The safe and the unsafe millionths of the cell.
    millionths: Floats

    @classmethod
    def of(cls, cells: Sequence[Cell], axes: int) -> Planes:
        cuts = {index: cell.cut for index, cell in enumerate(cells) if cell.cut}
        rows = [(*c.normal, c.safe_below, c.unsafe_above, c.safe, c.unsafe) for c in cuts.values()]
        table = np.array(rows, dtype=float).reshape(len(cuts), axes + 4)
        return cls(
            np.array(list(cuts), dtype=np.intp),
            table[:, :axes],
            np.where(np.isnan(table[:, axes]), -np.inf, table[:, axes]),
            np.where(np.isnan(table[:, axes + 1]), np.inf, table[:, axes + 1]),
            table[:, axes + 2 :],
        )

    def in_domain(self, edges: Sequence[Edges]) -> tuple[Floats, Floats, Floats]:
        """The normals, whose largest entry is 1 or -1, and the two levels.

        Each level errs to the side that claims less. One that floats cannot state is not finite.
        """
        if not len(self.cells):
            return self.normals, self.safe_below, self.unsafe_above
        low = np.column_stack([axis.values[axis.low[self.cells]] for axis in edges])
        high = np.column_stack([axis.values[axis.high[self.cells]] for axis in edges])
        with np.errstate(all="ignore"):
            normals = self.normals / (high / 2 - low / 2)
            normals[self.normals == 0] = 0
            scale = np.abs(normals).max(axis=1)
            normals = np.nan_to_num(normals / scale[:, None], posinf=0, neginf=0) + 0.0
            centre = (normals * (low / 2 + high / 2)).sum(axis=1)
            size = (np.abs(normals) * np.maximum(np.abs(low), np.abs(high))).sum(axis=1)
            retreat = (len(edges) + 2) * _RETREAT * size + _TINY
            # An entry that underflowed would be further from the truth than the retreat allows.
            lost = (self.normals != 0) & ~(np.abs(normals) > _TINY)
            retreat[lost.any(axis=1)] = np.inf
            reach = 2 * np.abs(self.normals).sum(axis=1)
            below = centre + np.minimum(self.safe_below, reach) / scale - retreat
            above = centre + np.maximum(self.unsafe_above, -reach) / scale + retreat
        return normals, below, above

    def entries(self, edges: Sequence[Edges]) -> dict[int, dict[str, Any]]:
        """By cell, its `cut` in summary.json."""
        names, (normals, *levels) = [axis.name for axis in edges], self.in_domain(edges)
        below, above = ([x if isfinite(x) else None for x in level.tolist()] for level in levels)
        columns = self.cells.tolist(), normals.tolist(), below, above, self.millionths.tolist()
        return {
            index: {
                "normal": dict(zip(names, normal, strict=True)),
                "safe_below": safe_below,
                "unsafe_above": unsafe_above,
                "shares": {
                    "safe": safe / MILLION,
                    "unsafe": unsafe / MILLION,
                    "undecided": (MILLION - safe - unsafe) / MILLION,
                },
            }
            for index, normal, safe_below, unsafe_above, (safe, unsafe) in zip(
                *columns, strict=True
            )
        }
