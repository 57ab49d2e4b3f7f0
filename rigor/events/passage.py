"""One requirement's view of a replayed leaf, and its restriction to parts of the leaf."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cython_ext.model import Model
from rigor.errors import EnclosureError, InputError
from rigor.proof import cover
from rigor.proof.check import Invalid, replay
from rigor.proof.finding import Region
from rigor.proof.flow import Enclosure, Slab
from rigor.proof.leaf import box_of_path, halve, refined
from rigor.proof.pieces import Range
from rigor.proof.records import Leaf
from rigor.proof.system import System

TIGHT_REMEDY = "certify again with --tight, which carries the flow on past the verdict"


class Passage(NamedTuple):
    """The flow from one box of starts."""

    system: System
    # Every step in order, then the horizon itself if the flow gets there.
    slabs: list[Slab]
    # Each slab's times, over the whole leaf.
    spans: list[Range]
    region: Region
    # The halvings that lead from the leaf to the box. `slabs` are restricted only on demand.
    path: str = ""

    def half(self, letter: str) -> Passage:
        return self._replace(region=halve([self.region], letter)[0], path=self.path + letter)

    def slabs_meeting(self, times: Range, path: str = "") -> list[Slab]:
        """An unbroken run of slabs with all those times, over the part of the box at `path`."""
        meeting = [index for index, span in enumerate(self.spans) if meet(span, times)]
        slabs = self.slabs[meeting[0] : meeting[-1] + 1] if meeting else []
        for turn in map(cover.turn, self.path + path):
            slabs = [half_of(slab, *turn) for slab in slabs]
        return slabs


def passage_of(system: System, leaf: Leaf, requirement: int) -> Passage:
    """Validates every step of the leaf again. Raises InputError if one fails."""
    if not leaf.steps:
        reason = next((cell.reason for cell in leaf.cells if cell.reason), "no reason is given")
        raise EnclosureError(f"it has no flow ({reason}); certify again, with a larger budget")
    box, slabs = box_of_path(system.problem, leaf.path), list[Slab]()
    try:
        proof = replay(system, box, leaf.steps[:1])
    except Invalid as error:
        raise InputError(str(error)) from None
    # `replay` keeps no slabs, so the first is made again and the others are taken here.
    slabs.append(proof.flow.advance(proof.flow.start(leaf.steps[0].shape), leaf.steps[0])[1])
    for number, step in enumerate(leaf.steps[1:], 2):
        axes = {len(step.shape.weights) - 1, len(step.shape.slope_weights) - 1}
        try:
            if axes != {len(box)} or len(step.tilt) not in (0, len(box)):
                raise EnclosureError("it does not fit the domain's axes")
            slab = proof.take(step)
        except EnclosureError as error:
            raise InputError(f"step rule: step {number} fails: {error}") from None
        assert slab is not None
        slabs.append(slab)
    if proof.front.mark == len(system.landmarks) - 1:
        slabs.append(proof.flow.instant(proof.front))
    spans = [slab.given.ranges()[0] for slab in slabs]
    return Passage(system, slabs, spans, refined([proof.regions[requirement]])[0])


def half_of(slab: Slab, axis: int, upper: bool) -> Slab:
    """The slab over half the range of one of the leaf's coordinates, or of time."""

    def halved(model: Model) -> Model:
        return model.remap(model.space.half(axis, upper))

    groups = tuple(Enclosure(halved(group.states), group.box) for group in slab.groups)
    return slab._replace(groups=groups, given=halved(slab.given))


def meet(a: Range, b: Range) -> bool:
    return not (a[1] < b[0] or b[1] < a[0])


def hull(ranges: Iterable[Range]) -> Range:
    lows, highs = zip(*ranges, strict=True)
    return min(lows), max(highs)


def busiest_axis(models: Sequence[Model], halvings: Sequence[int]) -> int:
    """Of the first len(halvings) variables, the one that the lanes' shapes owe most to."""
    shares = np.zeros(len(halvings))
    for model in models:
        exponents = model.space.exponents
        weighted = abs(model.floats()).T @ (exponents * exponents.sum(axis=1, keepdims=True))
        weighted = weighted[:, : len(halvings)]
        shares += (weighted / (weighted.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    return int(shares.argmax()) if shares.max() > 0 else int(np.argmin(halvings))
