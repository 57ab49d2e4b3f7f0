"""Follows a flow's stages: the one place where a certificate's advice becomes a proof.

A flow begins on the box of its first stage, at time 0. Each later stage is entered by *splitting*
the set that the one before it ended with. Within a stage the set *advances* by its steps, in one of
the `WAYS`, and *jumps* at each sample. docs/architecture.md has the rules.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self

from rigor.errors import EnclosureError
from rigor.model import graph
from rigor.model.constants import compare, decimal
from rigor.model.problem import Problem, Signal
from rigor.proof import leaf
from rigor.proof.charts import proof as charts
from rigor.proof.charts.records import CHARTS
from rigor.proof.evidence import Evidence
from rigor.proof.given import Box
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.records import TAYLOR, Leaf, Stage, Trial, shared_stages
from rigor.proof.slabs import Track
from rigor.proof.system import System
from rigor.proof.wide.proof import WideProof
from rigor.proof.wide.records import WIDE

Signals = Mapping[str, Signal] | None


class Invalid(Exception):
    """A claim was not proved. The message names the place and the rule."""


class Proof(Protocol):
    """Every run from a box of starts, enclosed up to some time. A shallow copy is a proof of its
    own. Each rule raises EnclosureError where it does not apply."""

    # The number of steps since time 0.
    taken: int

    def take(self, step: Any) -> None:
        """Advance by one step, with the jumps that it meets."""

    def half(self, letter: str) -> Self:
        """Split: the proof over the half of its box that a path's letter names."""

    def evidence(self) -> Evidence:
        """What it shows of the requirements, over its whole box."""

    def tracks(self) -> list[Track]:
        """For each branch of the evidence, its states since the start, the last step or the last
        split. Tubes and event maps are made of these, and no verdict is."""

    def reach(self) -> float:
        """Every run is enclosed until this time. It is infinite once the horizon is reached."""


class Way(NamedTuple):
    """A way of advancing. It has steps of its own kind, which `encoding.STEP_READERS` reads."""

    # The proof at time 0 on a box, given the first step and any signals.
    start: Callable[[System, Box, Any, Signals], Proof]
    # The step to try instead if a leaf fails as it is written.
    aided: Callable[[Any], Any]


WAYS = {
    TAYLOR: Way(LeafProof, leaf.aided),
    WIDE: Way(WideProof, lambda leg: leg),
    CHARTS: Way(charts.ChartProof, charts.aided),
}


def aided(stages: Sequence[Stage]) -> tuple[Stage, ...]:
    return tuple(s._replace(steps=tuple(map(WAYS[s.way].aided, s.steps))) for s in stages)


def require_joined(path: str, stages: Sequence[Stage]) -> None:
    """Each stage's box holds the next one's, and the last holds the box at `path`. Or Invalid."""
    paths = [*(stage.path for stage in stages), path]
    if not all(inner.startswith(outer) for outer, inner in pairwise(paths)):
        raise Invalid("split rule: the stages' boxes do not lead to the leaf's")
    if len({stage.way for stage in stages}) > 1 or not all(stage.steps for stage in stages):
        raise Invalid("step rule: every stage needs steps, and all of one way")


def rest_of(path: str, stages: Sequence[Stage]) -> str:
    """The letters that lead from the last stage's box to the box at `path`."""
    return path[len(stages[-1].path) :] if stages else ""


def start(system: System, box: Box, stage: Stage, signals: Signals = None) -> Proof:
    """The proof at time 0, or Invalid."""
    if signals is not None:
        _require_in_range(system.problem, signals)
    try:
        return WAYS[stage.way].start(system, box, stage.steps[0], signals)
    except EnclosureError as error:
        raise Invalid(f"step rule: step 1 fails: {error}") from None


def onward(proof: Proof, letters: str, steps: Sequence[Any] = ()) -> Iterator[Proof]:
    """A new proof after each split, and then after each step. Raises Invalid."""
    number = proof.taken + 1
    try:
        for letter in letters:
            proof = proof.half(letter)
            yield proof
        for step in steps:
            proof, number = copy(proof), proof.taken + 1
            proof.take(step)
            yield proof
    except EnclosureError as error:
        raise Invalid(f"step rule: step {number} fails: {error}") from None


def through(
    system: System, stage: Stage, before: tuple[Stage, Proof] | None, signals: Signals = None
) -> Iterator[Proof]:
    """Each proof on the way through a stage, from the end of the one before it or from time 0.

    The stages must be joined. Raises Invalid.
    """
    if before:
        proof, letters = before[1], stage.path[len(before[0].path) :]
    else:
        proof, letters = start(system, box_of_path(system.problem, stage.path), stage, signals), ""
        yield proof
    yield from onward(proof, letters, stage.steps)


def last(proofs: Iterator[Proof]) -> Proof:
    return deque(proofs, maxlen=1)[0]


def replay(
    system: System, box: Box, steps: Sequence[Any], signals: Signals = None, way: str = TAYLOR
) -> Proof:
    """The proof that one or more steps give on any box, such as a single start, or Invalid."""
    return last(onward(start(system, box, Stage("", tuple(steps), way), signals), "", steps))


class Replayer:
    """Replays leaves' flows, reusing the stages that each shares with the previous leaf's."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._kept: dict[int, tuple[Signals, list[tuple[Stage, Proof]]]] = {}

    def replay(self, path: str, flow: Leaf | Trial, slot: int = 0) -> tuple[Proof, str]:
        """The proof after a flow's last stage, and the rest of the path. Raises Invalid."""
        require_joined(path, flow.stages)
        signals = flow.signals if isinstance(flow, Trial) else None
        kept_signals, kept = self._kept.get(slot, (None, []))
        shared = shared_stages(flow.stages, [stage for stage, _ in kept])
        kept = kept[:shared] if kept_signals == signals else []
        self._kept[slot] = signals, kept
        for stage in flow.stages[len(kept) :]:
            before = kept[-1] if kept else None
            kept.append((stage, last(through(self.system, stage, before, signals))))
        return copy(kept[-1][1]), rest_of(path, flow.stages)

    def evidence(self, path: str, flow: Leaf | Trial, slot: int = 0) -> tuple[Evidence, str]:
        """As `replay`, with the proof's evidence. A flow with no stage shows nothing."""
        if not flow.stages:
            return Evidence((), len(self.system.problem.requirements)), ""
        proof, rest = self.replay(path, flow, slot)
        return proof.evidence(), rest


def _require_in_range(problem: Problem, signals: Mapping[str, Signal]) -> None:
    if signals.keys() != {disturbance.name for disturbance in problem.disturbances}:
        raise Invalid("signal rule: there must be one signal for each disturbance")
    for disturbance in problem.disturbances:
        for text in set(signals[disturbance.name].values):
            value = graph.number(decimal(text))
            if not {compare(disturbance.low, value), compare(value, disturbance.high)} <= {-1, 0}:
                raise Invalid(f"signal rule: {text} is outside the range of {disturbance.name!r}")
