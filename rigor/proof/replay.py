"""Takes a certificate's steps again. Flows that begin alike share that part of the work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple

from rigor.errors import EnclosureError
from rigor.model import graph
from rigor.model.constants import compare, decimal
from rigor.model.problem import Problem, Signal
from rigor.proof.given import Box
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.records import Leaf, Step, Trial
from rigor.proof.system import System


class Invalid(Exception):
    """A claim was not proved. The message names the place and the rule."""


class Leg(NamedTuple):
    """Some letters of a path, and then steps between which the flow is not halved."""

    letters: str
    steps: tuple[Step, ...]


def legs_of(path: str, flow: Leaf | Trial) -> tuple[list[Leg], str]:
    """The first leg's letters lead to the box on which the flow begins. Also returns the letters
    that are left after the last step."""
    steps, depth = flow.steps, len(path) - flow.inherited
    if depth < 0 or steps[0].halvings or sum(step.halvings for step in steps) > flow.inherited:
        raise Invalid("step rule: the halvings do not fit the path")
    ends = [0, *(i for i, step in enumerate(steps) if step.halvings), len(steps)]
    legs, used = [], 0
    for first, last in pairwise(ends):
        depth += steps[first].halvings
        legs.append(Leg(path[used:depth], steps[first:last]))
        used = depth
    return legs, path[used:]


class Replayer:
    """It keeps the proof after each leg of its last flow, for each of a leaf's flows."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._kept: dict[int, tuple[object, list[tuple[Leg, LeafProof]]]] = {}

    def replay(self, path: str, flow: Leaf | Trial, slot: int = 0) -> tuple[LeafProof, str]:
        """The proof after one or more steps, and the rest of the path. Raises Invalid."""
        signals = flow.signals if isinstance(flow, Trial) else None
        legs, rest = legs_of(path, flow)
        kept_signals, kept = self._kept.get(slot, (None, []))
        alike = [a == b for a, (b, _) in zip(legs, kept, strict=False) if kept_signals == signals]
        kept = kept[: [*alike, False].index(False)]
        self._kept[slot] = signals, kept
        for leg in legs[len(kept) :]:
            if kept:
                proof = go_on(kept[-1][1], leg)
            else:
                proof = replay(
                    self.system, box_of_path(self.system.problem, leg.letters), leg.steps, signals
                )
            kept.append((leg, proof))
        return copy(kept[-1][1]), rest


def replay(
    system: System, box: Box, steps: Sequence[Step], signals: Mapping[str, Signal] | None = None
) -> LeafProof:
    """The proof that one or more steps give on a box, without their halvings, or Invalid."""
    _require_fit(steps[0], len(box))
    if signals is not None:
        _require_in_range(system.problem, signals)
    try:
        proof = LeafProof(system, box, steps[0], signals)
    except EnclosureError as error:
        raise Invalid(f"step rule: step 1 fails: {error}") from None
    return go_on(proof, Leg("", tuple(steps)))


def go_on(proof: LeafProof, leg: Leg) -> LeafProof:
    """A new proof, one leg further on, or Invalid."""
    proof = copy(proof)
    try:
        for letter in leg.letters:
            proof = proof.half(letter)
        for step in leg.steps:
            _require_fit(step, proof.flow.axes)
            proof.take(step)
    except EnclosureError as error:
        raise Invalid(f"step rule: step {proof.taken + 1} fails: {error}") from None
    return proof


def _require_fit(step: Step, axes: int) -> None:
    counts = {len(step.shape.weights) - 1, len(step.shape.slope_weights) - 1}
    if counts != {axes} or len(step.tilt) not in (0, axes):
        raise Invalid("step rule: a step does not fit the domain's axes")


def _require_in_range(problem: Problem, signals: Mapping[str, Signal]) -> None:
    if signals.keys() != {disturbance.name for disturbance in problem.disturbances}:
        raise Invalid("signal rule: there must be one signal for each disturbance")
    for disturbance in problem.disturbances:
        for text in set(signals[disturbance.name].values):
            value = graph.number(decimal(text))
            if not {compare(disturbance.low, value), compare(value, disturbance.high)} <= {-1, 0}:
                raise Invalid(f"signal rule: {text} is outside the range of {disturbance.name!r}")
