"""One requirement's view of each strand of a replayed leaf, over the leaf or a part of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.model import Model
from rigor.proof import cover
from rigor.proof.check import aided
from rigor.proof.finding import Monitor
from rigor.proof.flow import Trail, halved_guards
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.pieces import Range
from rigor.proof.records import Leaf
from rigor.proof.replay import Invalid, Leg, go_on, legs_of, replay
from rigor.proof.slabs import Slab, halved
from rigor.proof.system import System

TIGHT_REMEDY = "certify again with --tight, which carries the flow on past the verdict"

Guards = tuple[Model, ...]


class Stage(NamedTuple):
    """A slab, which holds the starts at which all the guards are at most 0."""

    slab: Slab
    guards: Guards
    # It is over the box at so many letters of the leaf's path.
    depth: int
    # Its times, over the whole leaf.
    span: Range

    def over(self, path: str) -> Stage | None:
        """Over the box at a path from the domain. None if it holds no start there."""
        slab, guards = self.slab, self.guards
        for turn in map(cover.turn, path[self.depth :]):
            if (kept := halved_guards(guards, *turn)) is None:
                return None
            slab, guards = slab.half(*turn), kept
        return Stage(slab, guards, len(path), self.span)


class Passage(NamedTuple):
    """The flow along one strand from the box at `path`. Under each signal of the disturbances,
    every start follows some passage from beginning to end."""

    system: System
    # Every step, landmark and jump in order. They are restricted to the box only on demand.
    stages: tuple[Stage, ...]
    guards: Guards
    monitor: Monitor
    path: str

    def part(self, letters: str) -> Passage | None:
        """Over a part of the box. None if no start there follows it."""
        guards, monitor = self.guards, self.monitor
        for turn in map(cover.turn, letters):
            if (kept := halved_guards(guards, *turn)) is None:
                return None
            guards, monitor = kept, monitor.half(*turn)
            monitor.refine(0)
        return self._replace(guards=guards, monitor=monitor, path=self.path + letters)

    def stages_meeting(self, times: Range) -> tuple[Stage, ...]:
        """An unbroken run of stages with all those times."""
        meeting = [index for index, stage in enumerate(self.stages) if meet(stage.span, times)]
        return self.stages[meeting[0] : meeting[-1] + 1] if meeting else ()

    def slabs_meeting(self, times: Range) -> list[Slab]:
        """Their slabs, over the box."""
        slabs = []
        for slab, _, depth, _ in self.stages_meeting(times):
            for turn in map(cover.turn, self.path[depth:]):
                slab = slab.half(*turn)
            slabs.append(slab)
        return slabs


def passages_of(system: System, leaf: Leaf, requirement: int) -> list[Passage]:
    """Validates every step of the leaf again, as the checker does. Raises InputError."""
    if not leaf.steps:
        reason = next((cell.reason for cell in leaf.cells if cell.reason), "no reason is given")
        raise EnclosureError(f"it has no flow ({reason}); certify again, with a larger budget")
    try:
        return _replayed(system, leaf, requirement)
    except Invalid as error:
        try:
            return _replayed(system, replace(leaf, steps=aided(leaf.steps)), requirement)
        except Invalid:
            raise InputError(str(error)) from None


def _replayed(system: System, leaf: Leaf, requirement: int) -> list[Passage]:
    (first, *later), rest = legs_of(leaf.path, leaf)
    box, depth = box_of_path(system.problem, first.letters), len(first.letters)
    # This refuses a first step that does not fit, but keeps no slab of time 0.
    replay(system, box, first.steps[:1])
    proof = LeafProof(system, box, first.steps[0])
    histories = [_stages(trail, leaf.path, depth) for trail in proof.trails]
    for letters, steps in (Leg("", first.steps), *later, Leg(rest, ())):
        for letter in letters:
            front, proof = proof.front, go_on(proof, Leg(letter, ()))
            histories = [histories[i] for i in proof.flow.half(front, *cover.turn(letter))[1]]
            depth += 1
        for step in steps:
            proof = go_on(proof, Leg("", (step,)))
            histories = [histories[t.parent] + _stages(t, leaf.path, depth) for t in proof.trails]
    branches = proof.evidence().refined().branches
    return [
        Passage(system, stages, guards, monitors[requirement], leaf.path)
        for stages, (guards, monitors) in zip(histories, branches, strict=True)
    ]


def _stages(trail: Trail, path: str, depth: int) -> tuple[Stage, ...]:
    stages = []
    for slab in trail.slabs:
        time = slab.given.take([0])
        for turn in map(cover.turn, path[depth:]):
            time = halved(time, *turn)
        stages.append(Stage(slab, trail.strand.guards, depth, time.ranges()[0]))
    return tuple(stages)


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
