"""A flow that keeps the workings of its last step, from which the search steers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.proof.flow import Flow, Front
from rigor.proof.forks import Forks
from rigor.proof.records import Step
from rigor.proof.slabs import Floats
from rigor.proof.state_sets import StateSet
from rigor.proof.strands import Trail
from rigor.proof.system import Group


class Work(NamedTuple):
    """Of the last strand: each group's field and its step, if it moves. Then every jump's tape."""

    fields: list[tuple[Tape, ValidatedStep] | None]
    maps: list[Tape]


class ObservedFlow(Flow):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.work = Work([], [])
        self.event_steps: list[Model] = []

    def advance(self, front: Front, step: Step, forks: Forks) -> tuple[Front, list[Trail]]:
        self.work = Work([None] * len(self.system.groups), [])
        self.event_steps = []
        return super().advance(front, step, forks)

    def advanced(self, group: Group, field: Tape, *rest: Any) -> tuple[ValidatedStep, StateSet]:
        proved, states = super().advanced(group, field, *rest)
        self.work.fields[int(group.background)] = field, proved
        return proved, states

    def mapped(self, states: StateSet, tape: Tape, *rest: Any) -> StateSet:
        self.work.maps.append(tape)
        return super().mapped(states, tape, *rest)

    def note_event_step(self, time: Model) -> None:
        self.event_steps.append(time)

    def event_spread(self) -> Floats:
        """By axis, the most that it changes the time of one of the events' flights."""
        spreads = (
            abs(m.floats()[:, 0]) @ (m.space.exponents[:, :-1] > 0) for m in self.event_steps
        )
        most: Floats = np.max([np.zeros(self.axes), *spreads], axis=0)
        return np.nan_to_num(most)


def observed(flow: Flow) -> ObservedFlow:
    if isinstance(flow, ObservedFlow):
        return flow
    return ObservedFlow(flow.system, flow.given.box, flow.given.signals)
