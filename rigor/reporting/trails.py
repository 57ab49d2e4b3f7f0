"""Ranges of expressions over time along a wide flow, whose legs are flown again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rigor.errors import EnclosureError
from rigor.model.graph import Node
from rigor.proof import cover
from rigor.proof.leaf import box_of_path
from rigor.proof.pieces import Range
from rigor.proof.records import Stage
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.proof.wide.monitor import Patch
from rigor.proof.wide.proof import WideProof, flown


class StepBoxes(NamedTuple):
    """For each step of each strand: its box within the stage's, and a row for each expression."""

    boxes: Floats
    rows: Floats

    def ranges(self, letters: str) -> Iterator[list[Range]]:
        """Over the part of the stage's box that the letters name."""
        patch = Patch.whole(self.boxes.shape[1])
        for axis, upper in map(cover.turn, letters):
            patch = patch.half(axis, upper)
        low, high = patch.centre - patch.radius, patch.centre + patch.radius
        rows = self.rows[((self.boxes[..., 0] <= high) & (low <= self.boxes[..., 1])).all(axis=1)]
        ends = np.column_stack(patch.ranges(rows.reshape(-1, rows.shape[2])))
        for row in ends.reshape(len(rows), self.rows.shape[1], 2).tolist():
            yield [(low, high) for low, high in row]


def followed(
    system: System, stage: Stage, nodes: Sequence[Node]
) -> tuple[WideProof, StepBoxes] | None:
    """A first stage, as far as its legs hold. None if not even the first does."""
    steps: list[tuple[Floats, Floats]] = []
    with suppress(EnclosureError):
        proof = WideProof(system, box_of_path(system.problem, stage.path), stage.steps[0])
        plotted = proof.wide.formula_of(tuple(nodes))
        for leg in stage.steps:
            flight = proof.launched(leg)
            flight.plotted = plotted
            proof.absorb(flown(flight, leg), leg.into)
            steps += flight.trail
    return (proof, StepBoxes(*map(np.array, zip(*steps, strict=True)))) if steps else None
