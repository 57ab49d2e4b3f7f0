"""Encloses the flow from every start of a leaf: its start, its jumps and its halvings.

The steps between them are compiled, in advance.pyx. Where a choice forks, the flow goes on as
several *strands*, and every start follows one of them. docs/method.md derives the rules.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.advance import Advancer, forked
from rigor.kernels.rigorous.forks import Forks
from rigor.kernels.rigorous.gauge import joined
from rigor.kernels.rigorous.model import Model, from_floats
from rigor.kernels.rigorous.moves import enclosure_of, mapped
from rigor.kernels.rigorous.shapes import Step, spaces_of
from rigor.kernels.rigorous.states import (
    Front,
    Moment,
    Slab,
    StateSet,
    Strand,
    Time,
    Trail,
    halved,
)
from rigor.kernels.rigorous.zonotope import origin
from rigor.model.graph import Node
from rigor.model.problem import Signal
from rigor.proof.choices import Expressions, Resolution
from rigor.proof.given import Box, Given
from rigor.proof.slabs import Scene
from rigor.proof.strands import exact_values
from rigor.proof.system import System
from rigor.proof.taylor_runs import EventStep
from rigor.proof.triggers import NOT_NEGATIVE, triggers_of


class Flow(Advancer):
    """From a box of starts, under every signal of the disturbances or else under `signals`."""

    system: System
    given: Given

    def __init__(
        self, system: System, box: Box, signals: Mapping[str, Signal] | None = None
    ) -> None:
        if system.problem.noise:
            raise EnclosureError("noise rule: only the wide flow takes [noise]")
        super().__init__(system, Given(system, box, signals))
        self._triggers = triggers_of(system) if system.problem.triggers else None

    def start(self, first: Step, forks: Forks) -> tuple[Front, list[Trail]]:
        """The front at time 0, with the orders of the first step."""
        self.require_fit(first)
        system, spaces = self.system, spaces_of(first.shape)
        front = Front((), self.given.landmark(0), 0, True)
        sets = []
        for group in system.groups:
            zeros = np.zeros((spaces.flat.size, len(group.names)))
            nothing = from_floats(system.backend, spaces.flat, zeros)
            sets.append(StateSet(nothing, origin(system.backend, len(group.names))))
        if system.closed_forms:
            scene = self._scene(Strand(tuple(sets), (), {}, {}), front)
            (outcome,) = system.closed_forms.outcomes(scene, {})
            scene.read(system.closed_forms.tape(outcome.roots))
        for index, group in enumerate(system.groups[1:], 1):
            given, tape = (
                self.given.at(front.time, spaces.flat),
                group.initial.tape(group.initial.roots),
            )
            sets[index] = mapped(sets[index], tape, given, spaces.slope, first)
        sides = self._triggers.start if self._triggers else ()
        trails = [Trail(Strand(tuple(sets), (), {}, {}, sides), 0)]
        trails = self._jump(trails, system.groups[0].initial, front, first, forks)
        return self._arrive(trails, front, first, forks)

    def half(self, front: Front, axis: int, upper: bool) -> tuple[Front, list[int]]:
        """The front over half of one axis, and the indices of the strands that it keeps."""
        strands, kept = [], []
        for index, strand in enumerate(front.strands):
            if (guards := halved_guards(strand.guards, axis, upper)) is not None:
                sets = tuple(state_set.half(axis, upper) for state_set in strand.sets)
                strands.append(strand._replace(sets=sets, guards=guards))
                kept.append(index)
        if not strands:
            raise EnclosureError("no strand is left")
        clock = list(front.time.clock)
        clock[axis + 1] /= 2
        clock[0] += clock[axis + 1] if upper else -clock[axis + 1]
        time = front.time._replace(model=halved(front.time.model, axis, upper), clock=tuple(clock))
        return front._replace(strands=tuple(strands), time=time), kept

    def _events(self, front: Front, end: Time, step: Step, forks: Forks) -> EventStep:
        flights = self.work.event_steps if self.work else []
        place = front.mark, front.on_mark, front.time, end
        return EventStep(self.given, step, forks, *place, flights.append)

    def _updated(self, front: Front, step: Step, forks: Forks, trails: list[Trail]) -> list[Trail]:
        update = self.system.groups[0].update
        assert update is not None
        trails = self._jump(trails, update, front, step, forks)
        return [self._with_instant(trail, front, jumped=True) for trail in trails]

    def _outcomes(
        self, strand: Strand, given: Model, moment: Moment, room: int, forks: Forks
    ) -> list[Resolution]:
        """Of the field's choices in one step."""
        field = self.system.groups[0].field
        assert field is not None
        # The tests read no state that moves, so the front's states serve for the whole step.
        scene = Scene(self.system, joined(Slab((enclosure_of(strand.sets[0]),), given, moment)))
        return field.outcomes(scene, strand.chosen, self._is_steady, room, forks)

    def _is_steady(self, difference: Node) -> bool:
        return difference.variables <= self.system.steady

    def _arrive(
        self, trails: list[Trail], front: Front, step: Step, forks: Forks
    ) -> tuple[Front, list[Trail]]:
        """At a sample, the held outputs take the network's value. Then the landmark is a slab."""
        control = self.system.groups[0].control
        if control and front.mark in self.system.samples:
            trails = self._jump(trails, control, front, step, forks)
        trails = [self._with_instant(trail, front) for trail in trails]
        return front._replace(strands=tuple(trail.strand for trail in trails)), trails

    def _jump(
        self, trails: list[Trail], program: Expressions, front: Front, step: Step, forks: Forks
    ) -> list[Trail]:
        """Replace the first group's states by the program's values."""
        slope = spaces_of(step.shape).slope.without(self.axes)

        def ways(trail: Trail, room: int) -> Iterator[Trail]:
            strand, scene = trail.strand, self._scene(trail.strand, front)
            for outcome in _merged(program.outcomes(scene, {}, lambda _: True, room, forks)):
                tape = program.tape(outcome.roots)
                if self.work:
                    self.work.maps.append(tape)
                state_set = mapped(strand.sets[0], tape, scene.slab.given, slope, step)
                known = exact_values(self.system, outcome.roots, scene.slab.moment)
                sets, guards = (state_set, *strand.sets[1:]), strand.guards + outcome.guards
                after = Strand(sets, guards, known, {}, strand.sides)
                yield trail._replace(strand=after)

        return forked(trails, ways)

    def _scene(self, strand: Strand, front: Front) -> Scene:
        slab = self._instant(strand, front, jumped=False)
        return Scene(self.system, slab._replace(groups=slab.groups[:1]))

    def _with_instant(self, trail: Trail, front: Front, jumped: bool = False) -> Trail:
        return trail._replace(slabs=(*trail.slabs, self._instant(trail.strand, front, jumped)))

    def _instant(self, strand: Strand, front: Front, jumped: bool) -> Slab:
        states, errors, _ = strand.sets[0]
        moment = Moment(front.mark, True, jumped, strand.known, strand.chosen)
        if self._triggers and not jumped:
            moment = moment._replace(floors=self._triggers.with_height(strand.sides, NOT_NEGATIVE))
        given, outline = self.given.at(front.time, states.space), (errors, [0.0] * errors.size)
        return Slab(tuple(map(enclosure_of, strand.sets)), given, moment, outline)


def halved_guards(guards: tuple[Model, ...], axis: int, upper: bool) -> tuple[Model, ...] | None:
    """Those that may still fail on half of the box. None if one fails on all of it."""
    kept = []
    for guard in guards:
        guard = halved(guard, axis, upper)
        ((low, high),) = guard.ranges()
        if low > 0:
            return None
        if not high < 0:
            kept.append(guard)
    return tuple(kept)


def _merged(outcomes: list[Resolution]) -> list[Resolution]:
    """Outcomes with the same values become one, with only the guards that they share."""
    merged: dict[tuple[Node, ...], Resolution] = {}
    for outcome in outcomes:
        earlier = merged.setdefault(outcome.roots, outcome)
        guards = tuple(guard for guard in earlier.guards if guard in outcome.guards)
        merged[outcome.roots] = Resolution(outcome.roots, {}, guards)
    return list(merged.values())
