"""What passes between a plan and its workers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import inf
from typing import Literal, NamedTuple

from rigor.errors import Cause, Failure
from rigor.model.problem import Source
from rigor.proof.records import Leaf
from rigor.proof.wide.records import Leg
from rigor.search.goals import Amount, Goal
from rigor.search.splitting import FlowEnd
from rigor.search.stepping.controller import ControllerState
from rigor.search.tolerances import Tolerances

UNFINISHED = Failure.of(Cause.UNFINISHED)


@dataclass(frozen=True)
class Job:
    """What all the tasks of a run share."""

    source: Source
    arithmetic: str
    precision: int
    tight: bool
    goal: Goal
    tolerances: Tolerances
    # Looser tolerances, for the leaves that are far from the boundary.
    easy: Tolerances | None = None


@dataclass(frozen=True)
class Todo:
    """What is next for a leaf: to `start` a flow, to try `charts`, to go on with its `flow`, or to
    trace `cells`."""

    kind: Literal["start", "charts", "flow", "cells"]
    tolerances: Tolerances
    # Whether it is done in the round that made it. Else it waits for a threshold below `priority`.
    urgent: bool = False
    priority: float = inf
    # The microseconds of the flow so far.
    cost: float = 0.0
    # With `flow`, where its step control had got to.
    state: ControllerState | None = None
    # For cells that get stuck: the axis of a narrower flow, or else the tolerances of a better one.
    axis: int | None = None
    better: Tolerances | None = None
    # How its flow ended, and how that of the last larger leaf that was doubted did.
    reached: FlowEnd = field(default_factory=FlowEnd)
    earlier: FlowEnd | None = None
    # The choices for its next flow, if that is to be the wide one.
    leg: Leg | None = None
    # Whether its next flow is to try charts.
    charted: bool = False

    @property
    def can_improve(self) -> bool:
        return bool(self.better) or self.axis is not None

    def afresh(self, tolerances: Tolerances, urgent: bool = True, priority: float = inf) -> Todo:
        todo = Todo("start", tolerances, urgent, priority, earlier=self.earlier, leg=self.leg)
        return replace(todo, kind="charts") if self.charted else todo


class Part(NamedTuple):
    leaf: Leaf
    todo: Todo | None
    undecided: Amount


@dataclass(frozen=True)
class Task:
    leaf: Leaf
    todo: Todo
    # See `CellGoal`.
    threshold: float
    violation_known: bool


@dataclass(frozen=True)
class Result:
    # They tile the task's leaf.
    parts: tuple[Part, ...]
    # Flows begun, and steps tried.
    attempts: int = 0
    steps: int = 0
    # The microseconds that its flows took, by the model of their cost.
    cost: float = 0.0
