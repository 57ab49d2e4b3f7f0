"""What passes between a plan and its workers."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple

from rigor.errors import Cause, Failure
from rigor.model.problem import Source
from rigor.proof.records import Leaf
from rigor.search.goals import Amount, Goal
from rigor.search.steering import Bearing
from rigor.search.traits import Limits

# Halving has helped if a flow gets this much further, or its error falls to this share.
REAL_GAIN, REAL_SHRINKING = 0.2, 0.3
UNFINISHED = Failure.of(Cause.UNFINISHED)


@dataclass(frozen=True)
class Job:
    """What all the tasks of a run share."""

    source: Source
    arithmetic: str
    precision: int
    tight: bool
    goal: Goal
    limits: Limits
    # Looser limits, for the leaves that are far from the boundary.
    easy: Limits | None = None


class Care(NamedTuple):
    """The limits in which one flow may differ from the job's."""

    tolerance: float
    fineness: float
    aids: int
    split_above: float
    stride: float
    relative: bool

    @staticmethod
    def of(limits: Limits) -> Care:
        return Care(*(getattr(limits, name) for name in Care._fields))


class Reach(NamedTuple):
    """The share of the horizon that a flow covered, and its relative error there."""

    time: float = 0.0
    error: float = 0.0
    # The length of its leaf's path.
    depth: int = 0

    def is_like(self, earlier: Reach) -> bool:
        """Whether several halvings have gained little."""
        further = self.time - earlier.time > REAL_GAIN * (1 - earlier.time) * earlier.time
        return not further and self.error >= earlier.error * REAL_SHRINKING


NOWHERE = Reach()


@dataclass(frozen=True)
class Todo:
    """What is next for a leaf: to `start` a flow, to go on with its `flow`, or to trace `cells`."""

    kind: Literal["start", "flow", "cells"]
    care: Care
    # Whether it is done in the round that made it. Else it waits for a threshold below `priority`.
    urgent: bool = False
    priority: float = inf
    # The microseconds of the flow so far.
    cost: float = 0.0
    bearing: Bearing | None = None
    # For cells that get stuck: the axis of a narrower flow, or else the care of a better one.
    axis: int | None = None
    better: Care | None = None
    # How its flow ended, and how that of the last larger leaf that was doubted did.
    reached: Reach = NOWHERE
    earlier: Reach | None = None

    @property
    def can_improve(self) -> bool:
        return bool(self.better) or self.axis is not None

    def afresh(self, care: Care, urgent: bool = True, priority: float = inf) -> Todo:
        return Todo("start", care, urgent, priority, earlier=self.earlier)


class Part(NamedTuple):
    leaf: Leaf
    todo: Todo | None
    undecided: Amount


@dataclass(frozen=True)
class Task:
    leaf: Leaf
    todo: Todo
    # See `Aim`.
    threshold: float
    violation_known: bool


@dataclass(frozen=True)
class Result:
    # They tile the task's leaf.
    parts: tuple[Part, ...]
    # Flows begun, and steps tried.
    attempts: int = 0
    steps: int = 0
