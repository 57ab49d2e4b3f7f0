"""One requirement's view of each strand of a replayed leaf, over the leaf or a part of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.states import Slab, halved
from rigor.proof import cover
from rigor.proof.finding import Monitor
from rigor.proof.flow import halved_guards
from rigor.proof.pieces import Range
from rigor.proof.records import Leaf, Stage
from rigor.proof.replay import Invalid, aided, require_joined, through
from rigor.proof.slabs import Track
from rigor.proof.system import System

TIGHT_REMEDY = "certify again with --tight, which carries the flow on past the verdict"

Guards = tuple[Model, ...]
T = TypeVar("T")


class TimedSlab(NamedTuple):
    """A slab, which holds the starts at which all the guards are at most 0."""

    slab: Slab
    guards: Guards
    # It is over the box at so many letters of the leaf's path.
    depth: int
    # Its times, over the whole leaf.
    span: Range

    def over(self, path: str) -> TimedSlab | None:
        """Over the box at a path from the domain. None if it holds no start there."""
        slab, guards = self.slab, self.guards
        for turn in map(cover.turn, path[self.depth :]):
            if (kept := halved_guards(guards, *turn)) is None:
                return None
            slab, guards = slab.half(*turn), kept
        return TimedSlab(slab, guards, len(path), self.span)


class Passage(NamedTuple):
    """The flow along one strand from the box at `path`. Under each signal of the disturbances,
    every start follows some passage from beginning to end."""

    system: System
    # Every step, landmark and jump in order. They are restricted to the box only on demand.
    history: tuple[TimedSlab, ...]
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

    def history_meeting(self, times: Range) -> tuple[TimedSlab, ...]:
        """An unbroken run of slabs with all those times."""
        meeting = [index for index, each in enumerate(self.history) if meet(each.span, times)]
        return self.history[meeting[0] : meeting[-1] + 1] if meeting else ()

    def slabs_meeting(self, times: Range) -> list[Slab]:
        """Their slabs, over the box."""
        slabs = []
        for slab, _, depth, _ in self.history_meeting(times):
            for turn in map(cover.turn, self.path[depth:]):
                slab = slab.half(*turn)
            slabs.append(slab)
        return slabs


def passages_of(system: System, leaf: Leaf, requirement: int) -> list[Passage]:
    """Validates every step of the leaf again. Raises InputError."""
    if not leaf.stages:
        reason = next((cell.reason for cell in leaf.cells if cell.reason), "no reason is given")
        raise EnclosureError(f"it has no flow ({reason}); certify again, with a larger budget")
    return validated(lambda each: _replayed(system, each, requirement), leaf)


def validated(replay: Callable[[Leaf], T], leaf: Leaf) -> T:
    """As in the checker, steps that fail are tried again with every aid. Raises InputError."""
    try:
        return replay(leaf)
    except Invalid as error:
        try:
            return replay(replace(leaf, stages=aided(leaf.stages)))
        except Invalid:
            raise InputError(str(error)) from None


def _replayed(system: System, leaf: Leaf, requirement: int) -> list[Passage]:
    require_joined(leaf.path, leaf.stages)
    histories: list[tuple[TimedSlab, ...]] = [()]
    before = None
    for stage in (*leaf.stages, Stage(leaf.path, ())):
        for proof in through(system, stage, before):
            histories = [
                histories[track.parent] + timed(track, leaf.path, len(stage.path))
                for track in proof.tracks()
            ]
        before = stage, proof
    branches = proof.evidence().refined().branches
    if len(histories) != len(branches):
        raise EnclosureError("its flow keeps no states over time")
    return [
        Passage(system, history, guards, monitors[requirement], leaf.path)
        for history, (guards, monitors) in zip(histories, branches, strict=True)
    ]


def timed(track: Track, path: str, depth: int) -> tuple[TimedSlab, ...]:
    history = []
    for slab in track.slabs:
        time = slab.given.take([0])
        for turn in map(cover.turn, path[depth:]):
            time = halved(time, *turn)
        history.append(TimedSlab(slab, track.guards, depth, time.ranges()[0]))
    return tuple(history)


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
