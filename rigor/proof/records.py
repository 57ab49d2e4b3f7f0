"""What a certificate holds. Plain data: none of it is believed until it is checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Literal, NamedTuple

from rigor.errors import Cause, Failure
from rigor.model.forever.records import RecurrentSet
from rigor.model.problem import Signal, Source

CellVerdict = Literal["safe", "unsafe", "undecided"]
Verdict = Literal["proved", "refuted", "undecided"]
# (low, high); None is an unknown side.
Bound = tuple[float | None, float | None]
# The way of advancing whose steps are `Step`s: Taylor models of high order, and a zonotope.
TAYLOR = "taylor"


class Stage(NamedTuple):
    """The runs from one box of starts, from where the stage before left them or else from time 0,
    and the steps that are taken from there."""

    # From the domain to the box.
    path: str
    # One or more, of the way's own kind.
    steps: tuple[Any, ...]
    way: str = TAYLOR


def shared_stages(stages: Sequence[Stage], others: Sequence[Stage]) -> int:
    """How many first stages are alike."""
    unlike = (i for i, (a, b) in enumerate(zip(stages, others, strict=False)) if a != b)
    return next(unlike, min(len(stages), len(others)))


def steps_of(stages: Sequence[Stage]) -> tuple[Any, ...]:
    return tuple(chain.from_iterable(stage.steps for stage in stages))


class Cut(NamedTuple):
    """Planes that decide parts of a cell, in its own coordinates, which run from -1 to 1.

    Starts whose sum of `normal` times coordinate is at most `safe_below` are safe, and those where
    it is at least `unsafe_above` are unsafe. None claims nothing.
    """

    normal: tuple[int, ...]
    safe_below: int | None
    unsafe_above: int | None
    # At least so many millionths of the cell are on those sides.
    safe: int
    unsafe: int


@dataclass(frozen=True)
class Cell:
    """A part of a leaf with one verdict. `path` leads from the leaf to it; see `cover`."""

    path: str
    verdict: CellVerdict
    # By requirement: its bounded value, and the time of its event.
    bounds: Mapping[str, Bound] = field(default_factory=dict)
    event_times: Mapping[str, Bound] = field(default_factory=dict)
    # Why it is undecided. A note, not a claim.
    reason: Failure | None = None
    # The requirements that every start fails, in an unsafe cell or on the unsafe side of its cut.
    violated: tuple[str, ...] = ()
    cut: Cut | None = None


@dataclass(frozen=True)
class Trial:
    """A leaf's flow under one signal for each disturbance. It can only show starts to be unsafe."""

    signals: Mapping[str, Signal]
    stages: tuple[Stage, ...]


@dataclass(frozen=True)
class Leaf:
    """A subdomain with a flow enclosure of its own. `path` leads from the domain to it."""

    path: str
    # Each one's box holds the next one's, and the last holds the leaf. There may be none.
    stages: tuple[Stage, ...]
    cells: tuple[Cell, ...]
    trials: tuple[Trial, ...] = ()

    @property
    def steps(self) -> tuple[Any, ...]:
        """Those of all its stages."""
        return steps_of(self.stages)

    @property
    def flows(self) -> list[tuple[Stage, ...]]:
        """Its own stages, and then each trial's. A flow's place here is its *slot*."""
        return [self.stages, *(trial.stages for trial in self.trials)]

    def stages_of(self, slot: int) -> tuple[Stage, ...]:
        return self.flows[slot] if slot <= len(self.trials) else ()


@dataclass(frozen=True)
class Counterexample:
    """A start that violates a requirement: an exact decimal for each axis."""

    start: Mapping[str, str]
    # The steps that prove it on its own; None if it lies in an unsafe cell.
    steps: tuple[Any, ...] | None = None
    # One for each disturbance.
    signals: Mapping[str, Signal] = field(default_factory=dict)
    violated: tuple[str, ...] = ()
    way: str = TAYLOR


class Lap(NamedTuple):
    """A set that runs return to, and the leaves that tile it and prove so."""

    set: RecurrentSet
    leaves: tuple[Leaf, ...]


class Probability(NamedTuple):
    """A start is safe with at least the first probability, and unsafe with at least the second."""

    safe: float
    unsafe: float


@dataclass(frozen=True)
class Certificate:
    source: Source
    arithmetic: str
    precision: int
    verdict: Verdict
    leaves: tuple[Leaf, ...]
    counterexample: Counterexample | None
    # The release that wrote it. A note, not a claim.
    producer: str = ""
    probability: Probability | None = None
    # Why the run ended. A note too.
    stop: Cause = Cause.UNKNOWN
    # Of a claim for ever, whose `source` says how long the leaves follow their runs.
    laps: tuple[Lap, ...] = ()
