"""What boxes and their cuts cover, seen along two axes. Positions run from 0 to 1 on each axis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.proof.slabs import Floats
from rigor.reporting.boxes import Edges
from rigor.reporting.cells import CellTable
from rigor.reporting.planes import Planes

_SQUARE = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])


class VisibleSide(NamedTuple):
    """The rows of the planes that have this side in view, and a polygon for each."""

    cuts: NDArray[np.intp]
    polygons: Floats


class MapView(NamedTuple):
    """Up to two axes are `shown`. Any other is sliced at a position, or taken at its worst."""

    edges: Sequence[Edges]
    shown: Sequence[int]
    slices: Mapping[int, float] = {}

    def boxes(self, count: int) -> tuple[Floats, NDArray[np.bool_]]:
        """Each box as (left, right, bottom, top), and whether the slices meet it."""
        spans, met = np.tile([0.0, 1.0, 0.0, 1.0], (count, 1)), np.ones(count, dtype=bool)
        for column, axis in enumerate(self.shown):
            spans[:, 2 * column : 2 * column + 2] = self.edges[axis].spans()
        for axis, position in self.slices.items():
            met &= self.edges[axis].meet(position)
        return spans, met

    def sides(self, planes: Planes, count: int) -> list[VisibleSide]:
        """In the cut cells: where some start may not be safe, and where one is unsafe."""
        spans, met = self.boxes(count)
        spans, met = spans[planes.cells], met[planes.cells]
        normals, offsets = np.zeros((len(spans), 2)), np.zeros(len(spans))
        for axis, column in enumerate(planes.normals.T):
            if axis in self.shown:
                normals[:, self.shown.index(axis)] = column
            elif axis in self.slices:
                low, high = self.edges[axis].spans()[planes.cells].T
                # A cell may be thinner than floats resolve, and is then taken at its worst.
                inside = (2 * self.slices[axis] - low - high) / np.where(high > low, high - low, 1)
                offsets += np.where(high > low, column * inside, np.abs(column))
            else:
                offsets += np.abs(column)
        sides = []
        for levels in (planes.safe_below - offsets, planes.unsafe_above - offsets):
            cuts = np.flatnonzero(met & (levels <= np.abs(normals).sum(axis=1)))
            sides.append(VisibleSide(cuts, _above(spans[cuts], normals[cuts], levels[cuts])))
        return sides


def verdict_polygons(
    table: CellTable, shown: Sequence[int], slices: Mapping[int, float] = {}
) -> dict[str, Floats]:
    """Arrays of shape (polygons, 8, 2), to be drawn in this order. Corners may repeat."""
    view, count = MapView(table.edges, shown, slices), len(table.cells)
    spans, met = view.boxes(count)
    verdicts = np.array([cell.verdict for cell in table.cells])
    verdicts[table.planes.cells] = "safe"
    whole = spans[:, [[0, 2], [1, 2], [1, 3], [0, 3]]].repeat(2, axis=1)
    sides = whole[:0], *(side.polygons for side in view.sides(table.planes, count))
    return {
        verdict: np.concatenate([whole[met & (verdicts == verdict)], side])
        for verdict, side in zip(("safe", "undecided", "unsafe"), sides, strict=True)
    }


def _above(spans: Floats, normals: Floats, levels: Floats) -> Floats:
    """The part of each box where its own coordinates' sum is at least the level."""
    heights = normals @ _SQUARE.T - np.maximum(levels, -np.abs(normals).sum(axis=1) - 1)[:, None]
    ahead, inside = np.roll(heights, -1, axis=1), heights >= 0
    crosses = inside != (ahead >= 0)
    along = heights / np.where(crosses, heights - ahead, np.inf)
    # Each corner is followed by the point where the plane meets the side that starts at it.
    points = _SQUARE.repeat(2, axis=0) * np.ones((len(heights), 1, 1))
    points[:, 1::2] += along[:, :, None] * (np.roll(_SQUARE, -1, axis=0) - _SQUARE)
    exists = np.stack([inside, crosses], axis=2).reshape(-1, 8)
    slots = np.maximum.accumulate(np.where(exists, np.arange(8), -1), axis=1)
    slots = np.where(slots < 0, slots[:, -1:], slots)
    parts = (np.take_along_axis(points, slots[:, :, None], axis=1) + 1) / 2
    low, high = spans[:, None, ::2], spans[:, None, 1::2]
    polygons: Floats = low + parts * (high - low)
    return polygons
