"""Certified enclosures over time, found by taking a certificate's steps again."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, inf, log2
from typing import NamedTuple

import numpy as np

from rigor.kernels.rigorous.gauge import joined
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.states import Slab
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME
from rigor.model.reader import read_problem
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.flow import halved_guards
from rigor.proof.forever import source_of_leaves
from rigor.proof.pieces import Evaluator, Range
from rigor.proof.records import Certificate, Leaf, Stage
from rigor.proof.replay import Invalid, Proof, require_joined, through
from rigor.proof.slabs import Floats
from rigor.proof.system import system_for
from rigor.proof.wide.records import WIDE
from rigor.reporting.trails import StepBoxes, followed
from rigor.runtime.allowance import poll

# A tube has this many rows up to the horizon.
ROWS = 256
# A long step is halved in time, into up to this many pieces for the whole horizon.
_PIECES = 48


@dataclass(frozen=True, eq=False, repr=False)
class Tube:
    """During `times[k]`, every trajectory from one box stays between `low[k]` and `high[k]`,
    under every signal of the disturbances. An unknown side is infinite."""

    # From the domain to the box.
    path: str
    # The columns' names: the problem's states, and then any other expressions that were asked for.
    states: tuple[str, ...]
    # (rows, 2): equal stretches of time from 0. They stop where the certificate's steps do.
    times: Floats
    # (rows, states) each.
    low: Floats
    high: Floats

    def __repr__(self) -> str:
        return f"<Tube of {', '.join(self.states)}: {len(self.times)} stretches of time>"


class _Taken(NamedTuple):
    """A stage that was followed: the proof after it, and its slabs with their guards."""

    stage: Stage
    proof: Proof
    slabs: list[tuple[tuple[Model, ...], Slab]]
    complete: bool
    trail: StepBoxes | None = None


class _Pace:
    """Foresees the time that some steps will take, from those taken so far."""

    def __init__(self, steps: int, seconds: float) -> None:
        self._steps, self._seconds, self._taken = steps, seconds, 0
        self._began = time.process_time()

    def count(self, steps: int) -> None:
        poll()
        spent, self._taken = time.process_time() - self._began, self._taken + steps
        # The first steps also build tables, so they are a poor guide.
        hopeless = (
            spent > self._seconds / 5 and spent * self._steps > 2 * self._seconds * self._taken
        )
        if spent > self._seconds or (hopeless and self._taken > 3):
            raise TimeoutError


class Tubes:
    """Always in binary64. The steps are proved as they are taken, so a tube holds even if the
    certificate is wrong: it ends at the first step that fails.

    The certificate's leaves must tile the domain. Leaves that are asked for in its order share
    their early steps.
    """

    def __init__(self, certificate: Certificate, expressions: Mapping[str, Node] = {}) -> None:
        self._leaves, self._stages = certificate.leaves, list[_Taken]()
        self._system = system = system_for(source_of_leaves(certificate), backend_for())
        stated = read_problem(certificate.source).initial
        self._horizon = approximate(system.problem.horizon)
        self._names = (*stated, *expressions)
        states = [system.lower(graph.variable(name)) for name in (TIME, *stated)]
        self._nodes = [*map(graph.variable, (TIME, *stated)), *expressions.values()]
        self._states = Evaluator(system, states)
        self._everything = Evaluator(system, [*states, *map(system.lower, expressions.values())])

    def over(self, path: str = "", seconds: float = inf) -> Tube:
        """For a leaf, any box within one, or any box that leaves tile; by default the domain.

        Raises TimeoutError once it is plain that this would take over `seconds` of processor time.
        """
        leaves = [x for x in self._leaves if path.startswith(x.path) or x.path.startswith(path)]
        if not leaves:
            raise ValueError(f"the box {path!r} neither lies in a leaf nor is made of leaves")
        pace, edges = (
            _Pace(_distinct_steps(leaves), seconds),
            np.linspace(0, self._horizon, ROWS + 1),
        )
        low = np.full((ROWS, len(self._names)), inf)
        high, reach, drawn = -low, inf, list[_Taken]()
        for leaf in leaves:
            stages = self._replay(leaf, pace)
            reach = min(reach, stages[-1].proof.reach() if stages else 0.0)
            if reach < edges[1]:
                break
            for place, stage in enumerate(stages):
                if place >= len(drawn) or drawn[place] is not stage:
                    _include(
                        list(self._boxes(stage, path[len(stage.stage.path) :])), edges, low, high
                    )
                    pace.count(0)
            drawn = stages
        rows = np.count_nonzero(edges[1:] <= reach)
        times = np.column_stack([edges[:-1], edges[1:]])
        return Tube(path, self._names, times[:rows], low[:rows], high[:rows])

    def _replay(self, leaf: Leaf, pace: _Pace) -> list[_Taken]:
        stages: list[_Taken] = []
        with suppress(Invalid):
            require_joined(leaf.path, leaf.stages)
            for place, stage in enumerate(leaf.stages):
                kept = self._stages[place] if place < len(self._stages) else None
                if not (kept and kept.complete and kept.stage == stage):
                    del self._stages[place:]
                    if not (taken := self._take(stages[-1] if stages else None, stage, pace)):
                        break
                    self._stages.append(taken)
                stages.append(self._stages[place])
                if not stages[-1].complete:
                    break
        return stages

    def _take(self, before: _Taken | None, stage: Stage, pace: _Pace) -> _Taken | None:
        """None if not even its first step holds."""
        if stage.way == WIDE:
            if before or not (found := followed(self._system, stage, self._nodes)):
                return None
            pace.count(len(stage.steps))
            return _Taken(stage, found[0], [], found[0].taken == len(stage.steps), found[1])
        taken, proof, tracks, complete = before.proof.taken if before else 0, None, [], False
        with suppress(Invalid, ValueError):
            for each in through(self._system, stage, before and (before.stage, before.proof)):
                tracks += each.tracks()
                if each.taken > taken:
                    proof = each
                    pace.count(1)
            complete = True
        slabs = [(track.guards, slab) for track in tracks for slab in track.slabs]
        return _Taken(stage, proof, slabs, complete) if proof else None

    def _boxes(self, stage: _Taken, letters: str) -> Iterator[list[Range]]:
        """Rows of (low, high), for time and then for each name, over a part of the stage's box."""
        unknown = [(-inf, inf)] * (1 + len(self._names))
        yield from stage.trail.ranges(letters) if stage.trail else ()
        for guards, whole in stage.slabs:
            if (slab := _narrowed(guards, whole, letters)) is None:
                continue
            evaluator = self._everything
            if (piece := evaluator.on(slab)).failure:
                evaluator = self._states
                piece = evaluator.on(slab)
            begin, end = piece.whole[0]
            pieces, share = [piece], min(1.0, (end - begin) / self._horizon)
            for _ in range(0 if slab.instant else ceil(log2(max(1.0, share * _PIECES)))):
                pieces = [half for piece in pieces for half in evaluator.halves_in_time(piece)]
            yield from (piece.whole + unknown[evaluator.width :] for piece in pieces)


def _distinct_steps(leaves: Sequence[Leaf]) -> int:
    """About how many steps the leaves have, with those that they share counted once."""
    return sum({s.path: len(s.steps) for leaf in leaves for s in leaf.stages}.values())


def _narrowed(guards: tuple[Model, ...], slab: Slab, letters: Sequence[str]) -> Slab | None:
    """None if no start in that part follows the slab's strand."""
    slab = joined(slab)
    for axis, upper in map(cover.turn, letters):
        if (kept := halved_guards(guards, axis, upper)) is None:
            return None
        guards, slab = kept, slab.half(axis, upper)
    return slab


def _include(boxes: list[list[Range]], edges: Floats, low: Floats, high: Floats) -> None:
    """Widen every row whose time a box touches."""
    ends = np.array(boxes).reshape(len(boxes), 1 + low.shape[1], 2)
    ends = np.where(np.isnan(ends), [-inf, inf], ends)
    first = np.maximum(edges.searchsorted(ends[:, 0, 0]) - 1, 0)
    counts = np.minimum(edges.searchsorted(ends[:, 0, 1], "right"), ROWS) - first
    owners = np.repeat(np.arange(len(ends)), counts)
    rows = first[owners] + np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    np.minimum.at(low, rows, ends[owners, 1:, 0])
    np.maximum.at(high, rows, ends[owners, 1:, 1])
