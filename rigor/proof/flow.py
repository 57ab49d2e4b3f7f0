"""Encloses the flow from every start of a leaf, one step at a time.

A leaf has coordinates xi in [-1, 1]^m, and a step one more, tau. Each start has its own clock: the
step covers the times t(xi) + tau r(xi), with r > 0. Where a choice forks, the flow goes on as
several *strands*, and every start follows one of them. docs/method.md derives the rules.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.model import Matrix, Model, from_floats
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.rigorous.zonotope import Zonotope, origin
from rigor.model.graph import Node
from rigor.model.problem import Signal
from rigor.proof.choices import Expressions, Resolution
from rigor.proof.forks import Forks
from rigor.proof.given import Box, Given, Time
from rigor.proof.records import Aid, Shape, Step
from rigor.proof.slabs import Enclosure, Floats, Moment, Scene, Slab, halved
from rigor.proof.state_sets import (
    StateSet,
    Stretch,
    carried_space,
    gathered,
    mapped,
    spaces_of,
    validated_step,
)
from rigor.proof.strands import Strand, Trail, enclosure_of, exact_values
from rigor.proof.system import Group, System
from rigor.proof.taylor_runs import EventStep
from rigor.proof.triggers import NOT_NEGATIVE, triggers_of

# Past the first, a choice is blended unless a record says to fork it. The second is a limit.
FEW_STRANDS, MAX_STRANDS = 48, 256


class Front(NamedTuple):
    """How far the flow is enclosed. `mark` is the last landmark reached."""

    strands: tuple[Strand, ...]
    time: Time
    mark: int
    on_mark: bool


class Flow:
    """From a box of starts, under every signal of the disturbances or else under `signals`."""

    def __init__(
        self, system: System, box: Box, signals: Mapping[str, Signal] | None = None
    ) -> None:
        if system.problem.noise:
            raise EnclosureError("noise rule: only the wide flow takes [noise]")
        self.system, self.axes, self.given = system, len(box), Given(system, box, signals)
        self._triggers = triggers_of(system) if system.problem.triggers else None
        self._halve = Matrix(system.backend, 1, 1, [0.5])

    def advanced(self, group: Group, field: Tape, *rest: Any) -> tuple[ValidatedStep, StateSet]:
        """Every group's step goes through here, where the search can watch it."""
        return validated_step(group, field, *rest)

    def mapped(self, states: StateSet, tape: Tape, *rest: Any) -> StateSet:
        """So does every jump."""
        return mapped(states, tape, *rest)

    def note_event_step(self, time: Model) -> None:
        """And the time of every further flight or step that the events need."""

    def start(self, first: Step, forks: Forks) -> tuple[Front, list[Trail]]:
        """The front at time 0, with the orders of the first step."""
        self._require_fit(first)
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

    def advance(self, front: Front, step: Step, forks: Forks) -> tuple[Front, list[Trail]]:
        """One step, or EnclosureError."""
        self._require_fit(step)
        end = self._end_of(front, step)
        half_step = self._half_step(front, step, end)
        trails = [Trail(strand, index) for index, strand in enumerate(front.strands)]
        events = None
        if self._triggers:
            place = front.mark, front.on_mark, front.time, end
            events = EventStep(self.given, step, forks, *place, self.note_event_step)
        if self.system.updates and front.on_mark and front.mark in self.system.samples:
            update = partial(self._updated, front, step, forks)
            trails = events.through(update, trails) if events else update(trails)
        stretch = Stretch(
            self.given, front.time.model, half_step, (front.time.earliest, end.latest)
        )
        level = not any(front.time.clock[1:] + end.clock[1:])
        cross = partial(self._cross, front, stretch, step, level, forks)
        trails = _forked(trails, partial(events.across, cross) if events else cross)
        on_mark = step.length is None
        after = Front((), end, front.mark + on_mark, on_mark)
        if on_mark:
            return self._arrive(trails, after, step, forks)
        return after._replace(strands=tuple(trail.strand for trail in trails)), trails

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

    def _require_fit(self, step: Step) -> None:
        counts = {len(step.shape.weights) - 1, len(step.shape.slope_weights) - 1}
        if counts != {self.axes} or len(step.tilt) not in (0, self.axes):
            raise EnclosureError("a step does not fit the domain's axes")

    def _end_of(self, front: Front, step: Step) -> Time:
        if front.mark >= self.system.schedule.last:
            raise EnclosureError("a step goes past the horizon")
        landmark = self.given.landmark(front.mark + 1)
        if step.length is None:
            return landmark
        change = step.length, *(step.tilt or [0.0] * self.axes)
        pairs = zip(front.time.clock, change, strict=True)
        time = self.given.clock([a + b for a, b in pairs])
        if not (landmark.model - time.model).ranges()[0][0] > 0:
            raise EnclosureError("a step goes past a landmark")
        return time

    def _half_step(self, front: Front, step: Step, end: Time) -> Model:
        """Encloses half of the step's length, which is proved positive for every start."""
        if front.on_mark and step.length is None:
            # The schedule has proved the landmarks' order, however close they are.
            return self.given.half_gap(front.mark)
        half_step = (end.model - front.time.model).transform(self._halve)
        if not half_step.ranges()[0][0] > 0:
            raise EnclosureError("a step does not run forwards for every start")
        return half_step

    def _updated(self, front: Front, step: Step, forks: Forks, trails: list[Trail]) -> list[Trail]:
        update = self.system.groups[0].update
        assert update is not None
        trails = self._jump(trails, update, front, step, forks)
        return [self._with_instant(trail, front, jumped=True) for trail in trails]

    def _cross(
        self,
        front: Front,
        stretch: Stretch,
        step: Step,
        level: bool,
        forks: Forks,
        trail: Trail,
        room: int,
    ) -> Iterator[Trail]:
        """The trail's ways across the step. With `level` clocks, all starts share their times."""
        system, strand = self.system, trail.strand
        known = {name: value for name, value in strand.known.items() if name in system.steady}
        moment = Moment(front.mark, False, False, known, strand.chosen)
        spaces, field = spaces_of(step.shape, step.aids), system.groups[0].field
        given = stretch.values(spaces.full)
        outcomes = [Resolution(field.roots if field else (), strand.chosen, ())]
        if field and field.has_choices:
            # The tests read no state that moves, so the front's states serve for the whole step.
            scene = Scene(system, Slab((enclosure_of(strand.sets[0]),), given, moment).joined())
            outcomes = field.outcomes(scene, strand.chosen, self._is_steady, room, forks)
        for outcome in outcomes:
            state_set, enclosure, proved = self._move(
                0, outcome.roots, strand, stretch, given, step, step.shape
            )
            sets, enclosures = [state_set], [enclosure]
            for index, group in enumerate(system.groups[1:], 1):
                shape = _in_time_alone(step.shape) if level else step.shape
                values = stretch.values(spaces_of(shape).full)
                roots = group.field.roots if group.field else ()
                state_set, enclosure, _ = self._move(
                    index, roots, strand, stretch, values, step, shape
                )
                sets.append(state_set)
                enclosures.append(enclosure)
            outline: tuple[Zonotope, Floats] | None
            if proved is None:
                outline = sets[0].errors, np.zeros(sets[0].errors.size)
            else:
                outline = proved.outline() if step.aids & Aid.NARROW else None
            slab = Slab(tuple(enclosures), given, moment._replace(chosen=outcome.chosen), outline)
            guards = strand.guards + outcome.guards
            after = Strand(tuple(sets), guards, known, outcome.chosen, strand.sides)
            yield Trail(after, trail.parent, (*trail.slabs, slab))

    def _is_steady(self, difference: Node) -> bool:
        return difference.variables <= self.system.steady

    def _move(
        self,
        index: int,
        roots: tuple[Node, ...],
        strand: Strand,
        stretch: Stretch,
        given: Model,
        step: Step,
        shape: Shape,
    ) -> tuple[StateSet, Enclosure, ValidatedStep | None]:
        group, state_set = self.system.groups[index], strand.sets[index]
        spaces = spaces_of(shape, step.aids)
        if group.field is None:
            states = state_set.states.into(carried_space(state_set.states, spaces, step))
            state_set = gathered(states, state_set.errors, None)
            return state_set, enclosure_of(state_set), None
        tape = group.field.tape(roots)
        proved, state_set = self.advanced(group, tape, state_set, stretch, given, spaces, step)
        return state_set, Enclosure(proved.series, proved.box), proved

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
                state_set = self.mapped(strand.sets[0], tape, scene.slab.given, slope, step)
                known = exact_values(self.system, outcome.roots, scene.slab.moment)
                sets, guards = (state_set, *strand.sets[1:]), strand.guards + outcome.guards
                after = Strand(sets, guards, known, {}, strand.sides)
                yield trail._replace(strand=after)

        return _forked(trails, ways)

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
        given, outline = self.given.at(front.time, states.space), (errors, np.zeros(errors.size))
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


def _forked(trails: list[Trail], ways: Callable[[Trail, int], Iterator[Trail]]) -> list[Trail]:
    """Every way of every trail. Each is told how many there is room for."""
    found: list[Trail] = []
    for index, trail in enumerate(trails):
        for way in ways(trail, FEW_STRANDS - len(found) - (len(trails) - index - 1)):
            found.append(way)
            if len(found) > MAX_STRANDS:
                raise EnclosureError(f"it is over the limit of {MAX_STRANDS} strands")
    return found


def _merged(outcomes: list[Resolution]) -> list[Resolution]:
    """Outcomes with the same values become one, with only the guards that they share."""
    merged: dict[tuple[Node, ...], Resolution] = {}
    for outcome in outcomes:
        earlier = merged.setdefault(outcome.roots, outcome)
        guards = tuple(guard for guard in earlier.guards if guard in outcome.guards)
        merged[outcome.roots] = Resolution(outcome.roots, {}, guards)
    return list(merged.values())


def _in_time_alone(shape: Shape) -> Shape:
    absent = (0,) * (len(shape.weights) - 1)
    return shape._replace(
        weights=absent + shape.weights[-1:], slope_weights=absent + shape.slope_weights[-1:]
    )
