"""A strand of the Taylor flow within one step, as the rule for events needs it.

Each run's time is a Taylor model, whose error holds what is not known of its events' times. The
step rule holds for any half-step that a model encloses, of either sign.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from math import inf, nextafter
from typing import NamedTuple, Self

import numpy as np

from rigor.kernels.rigorous.forks import Forks
from rigor.kernels.rigorous.gauge import joined
from rigor.kernels.rigorous.given import Stretch
from rigor.kernels.rigorous.model import Matrix, Model, from_floats
from rigor.kernels.rigorous.moves import enclosure_of, mapped, resting, validated_step
from rigor.kernels.rigorous.piece import Piece
from rigor.kernels.rigorous.shapes import Aid, Step, spaces_of
from rigor.kernels.rigorous.states import (
    Moment,
    Outline,
    Sighting,
    Slab,
    StateSet,
    Strand,
    Time,
    Trail,
)
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.model import graph
from rigor.model.graph import Node
from rigor.model.problem import TIME
from rigor.proof.choices import Expressions, Signs
from rigor.proof.conditions import with_timed_choices
from rigor.proof.firing import Firing
from rigor.proof.given import Given
from rigor.proof.parties import Duration, Party, RangeSource
from rigor.proof.pieces import Evaluator, Range
from rigor.proof.slabs import Floats, Scene
from rigor.proof.steering import best_halving
from rigor.proof.strands import exact_values
from rigor.proof.system import System
from rigor.proof.triggers import Assignments, signs_given, triggers_of

# The most flights from one strand in one step.
MAX_FLIGHTS = 400


class EventStep(NamedTuple):
    """A step from `begin`, which is the landmark `mark` if `on_mark` and else later, to `end`."""

    given: Given
    step: Step
    forks: Forks
    mark: int
    on_mark: bool
    begin: Time
    end: Time
    # It is told the time of each further flight that the events need, and each of its half-steps.
    note: Callable[[Model], None]

    def through(
        self, update: Callable[[list[Trail]], list[Trail]], trails: list[Trail]
    ) -> list[Trail]:
        """The trails' ways through the update at its beginning, and the events that follow."""
        firing, updates = self._firing(), tuple(self.given.system.problem.updates.items())
        jumped = update([_trail(firing.sure(self._party(trail), updates)) for trail in trails])
        ways = (firing.after_update(self._party(trail), updates) for trail in jumped)
        return [_trail(party) for parties in ways for party in parties]

    def across(
        self, cross: Callable[[Trail, int], Iterator[Trail]], trail: Trail, room: int
    ) -> Iterator[Trail]:
        """The trail's ways to the end, given those without events, which have one more slab."""
        for plain in cross(trail, room):
            forked = trail.strand._replace(guards=plain.strand.guards, chosen=plain.strand.chosen)
            party = self._party(trail._replace(strand=forked))
            party = party._replace(runs=replace(party.runs, plain=plain))
            yield from map(_trail, self._firing().cross(party))

    def _firing(self) -> Firing[TaylorRuns]:
        goal = self.mark + 1 if self.step.length is None else None
        return Firing(triggers_of(self.given.system), goal, MAX_FLIGHTS)

    def _party(self, trail: Trail) -> Party[TaylorRuns]:
        runs = TaylorRuns(self, trail, self.begin, self.mark, self.on_mark, len(trail.slabs))
        return Party(runs, trail.strand.sides)


@dataclass(frozen=True)
class SlabRanges:
    """Ranges over some slabs, which agree in the values that they know exactly."""

    system: System
    slabs: Sequence[Slab]
    _pieces: dict[Node, list[Piece]] = field(default_factory=dict)

    def pieces(self, node: Node) -> list[Piece]:
        if node not in self._pieces:
            self._pieces[node] = list(map(_evaluator(self.system, node).on, self.slabs))
        return self._pieces[node]

    def range(self, node: Node) -> Range:
        lows, highs = zip(*(piece.whole[0] for piece in self.pieces(node)), strict=True)
        return min(lows), max(highs)

    def exact_signs(self, node: Node) -> Signs | None:
        moment = self.slabs[0].moment
        known = {name: graph.number(value) for name, value in moment.known.items()}
        known |= {TIME: self.system.landmarks[moment.mark]} if moment.on_mark else {}
        return signs_given(self.system.lower(node), known)


@dataclass(frozen=True)
class TaylorRuns:
    """A `parties.Runs`. They are at the landmark `mark` if they are `on_mark`, or else after it."""

    within: EventStep
    trail: Trail
    time: Time
    mark: int
    on_mark: bool
    # So many of the trail's slabs are known to have happened.
    settled: int
    # Their way to the step's end without events, if that is at hand.
    plain: Trail | None = None
    _gauges: list[SlabRanges] = field(default_factory=list, init=False)

    @property
    def _system(self) -> System:
        return self.within.given.system

    def _instant(self, sighting: Sighting | None = None) -> Slab:
        strand = self.trail.strand
        (state_set,), floors = strand.sets, sighting.floors if sighting else frozenset[int]()
        if self.on_mark or sighting:
            facts = strand.known, strand.chosen, sighting, floors
            moment = Moment(self.mark, True, bool(sighting), *facts)
        else:
            moment = Moment(self.mark, False, False, strand.known, strand.chosen)
        given = self.within.given.at(self.time, state_set.states.space)
        outline = state_set.errors, [0.0] * state_set.errors.size
        return Slab((enclosure_of(state_set),), given, moment, outline)

    def _gauge(self) -> SlabRanges:
        if not self._gauges:
            self._gauges.append(SlabRanges(self._system, [self._instant()]))
        return self._gauges[0]

    def range(self, node: Node) -> Range:
        return self._gauge().range(node)

    def exact_signs(self, node: Node) -> Signs | None:
        return self._gauge().exact_signs(node)

    def polynomial(self, node: Node) -> Floats:
        flat, (piece,) = spaces_of(self.within.step.shape).flat, self._gauge().pieces(node)
        return piece.values.into(flat).floats()[:, 0] if piece.values else np.full(flat.size, inf)

    def _left(self) -> Model:
        flat = spaces_of(self.within.step.shape).flat
        return self.within.end.model.into(flat) - self.time.model.into(flat)

    def left(self) -> float:
        within = self.within
        longest = nextafter(within.end.latest - within.begin.earliest, inf)
        return min(max(self._left().ranges()[0][1], 0.0), longest)

    def stride(self) -> float:
        return inf

    def above(self, floors: frozenset[int]) -> Self:
        """Its slabs learn their floors once they are kept."""
        return self

    def onward(self, share: float, gauged: Sequence[Node]) -> tuple[Self, RangeSource]:
        if self.plain and share == 1:
            end = replace(self, trail=self.plain, time=self.within.end, on_mark=False, plain=None)
            return end, SlabRanges(self._system, self.plain.slabs[-1:])
        end, way = self._after(_scaled(self._left(), share))
        return replace(end, time=self.within.end) if share == 1 else end, way

    def flown(self, time: Duration, gauged: Sequence[Node], seen: bool) -> tuple[Self, RangeSource]:
        backend, flat = self._system.backend, spaces_of(self.within.step.shape).flat
        terms, rest = np.zeros((flat.size, 1)), np.zeros((flat.size, 1))
        (low, high), terms[: len(time.polynomial), 0] = time.beside, time.polynomial
        rest[0] = middle = low / 2 + high / 2
        radius = np.array([nextafter(max(high - middle, middle - low), inf)])
        beside = from_floats(backend, flat, rest).widened(radius)
        return self._after(from_floats(backend, flat, terms) + beside)

    def _after(self, duration: Model) -> tuple[Self, RangeSource]:
        def fly(halvings: int) -> tuple[Self, StateSet]:
            end = self
            for _ in range(1 << halvings):
                end = end._stepped(_scaled(duration, 0.5 ** (1 + halvings)))
            return end, end.trail.strand.sets[0]

        self.within.note(duration)
        whole = (self.within.end.model - self.within.begin.model).magnitudes()[0]
        end: Self = best_halving(duration.magnitudes()[0] / whole, self.trail.strand.sets[0], fly)
        return end, SlabRanges(self._system, end.trail.slabs[len(self.trail.slabs) :])

    def _stepped(self, half_step: Model) -> Self:
        system, within, strand = self._system, self.within, self.trail.strand
        step, group, (state_set,) = within.step, system.groups[0], strand.sets
        spaces, span = spaces_of(step.shape, step.aids), (within.begin.earliest, within.end.latest)
        within.note(half_step)
        begin = self.time.model.into(half_step.space)
        stretch = Stretch(within.given, begin, half_step, span)
        known = {name: value for name, value in strand.known.items() if name in system.steady}
        given = stretch.values(spaces.full)
        moment = Moment(self.mark, False, False, known, strand.chosen)
        if group.field:
            # The tests read no state that moves.
            scene = Scene(system, joined(Slab((enclosure_of(state_set),), given, moment)))
            (outcome,) = group.field.outcomes(scene, strand.chosen)
            tape, unguided = group.field.tape(outcome.roots), state_set._replace(guide=None)
            moved = validated_step(group, tape, unguided, stretch, given, spaces, step)
            proved, state_set, enclosure = moved
            slab = Slab((enclosure,), given, moment, _outline(proved, step))
        else:
            state_set = resting(state_set, spaces, step)
            slab = Slab((enclosure_of(state_set),), given, moment)
        strand = strand._replace(sets=(state_set._replace(guide=None),), known=known)
        trail = Trail(strand, self.trail.parent, (*self.trail.slabs, slab))
        time = Time(begin + half_step + half_step, self.time.clock, *span)
        return replace(self, trail=trail, time=time, on_mark=False, plain=None)

    def kept(self, floors: frozenset[int]) -> Self:
        slabs = self.trail.slabs
        new = (s._replace(moment=s.moment._replace(floors=floors)) for s in slabs[self.settled :])
        trail = self.trail._replace(slabs=(*slabs[: self.settled], *new))
        return replace(self, trail=trail, settled=len(slabs))

    def where(self, node: Node) -> Self | None:
        (piece,) = self._gauge().pieces(node)
        low, high = piece.whole[0]
        if low > 0:
            return None
        return self._guarded((piece.values,)) if piece.values and high > 0 else self

    def among(self, other: Self) -> Self | None:
        own = set(map(id, self.trail.strand.guards))
        return self._guarded(tuple(g for g in other.trail.strand.guards if id(g) not in own))

    def _guarded(self, guards: tuple[Model, ...]) -> Self:
        strand = self.trail.strand._replace(guards=self.trail.strand.guards + guards)
        return replace(self, trail=self.trail._replace(strand=strand), plain=None)

    def jumped(self, assignments: Assignments, may_fork: bool) -> list[Self]:
        system, within, strand = self._system, self.within, self.trail.strand
        program, scene = _program(system, assignments), Scene(system, self._instant())
        slope = spaces_of(within.step.shape).slope.without(within.given.axes)
        changed = {name for name, _ in assignments}
        ways, forks = [], within.forks if may_fork else None
        for outcome in program.outcomes(scene, strand.chosen, lambda _: True, 8, forks):
            tape = program.tape(outcome.roots)
            state_set = mapped(strand.sets[0], tape, scene.slab.given, slope, within.step)
            known = exact_values(system, outcome.roots, scene.slab.moment)
            # The signs of other tests may change with time, and so they are not kept.
            lasting = system.steady - changed
            chosen = {test: s for test, s in outcome.chosen.items() if test.variables <= lasting}
            after = Strand((state_set,), strand.guards + outcome.guards, known, chosen)
            ways.append(replace(self, trail=self.trail._replace(strand=after), plain=None))
        return ways

    def shown(self, sighting: Sighting) -> Self:
        slabs = *self.trail.slabs, self._instant(sighting)
        return replace(self, trail=self.trail._replace(slabs=slabs), settled=len(slabs))

    def arrived(self) -> Self:
        on_mark = self.within.step.length is None
        return replace(self, time=self.within.end, mark=self.mark + on_mark, on_mark=on_mark)

    def is_finished(self) -> bool:
        return False


def _trail(party: Party[TaylorRuns]) -> Trail:
    trail = party.runs.trail
    return trail._replace(strand=trail.strand._replace(sides=party.sides))


def _scaled(model: Model, factor: float) -> Model:
    return model.transform(Matrix(model.backend, 1, 1, [factor]))


def _outline(proved: ValidatedStep, step: Step) -> Outline | None:
    return proved.outline() if step.aids & Aid.NARROW else None


@lru_cache(maxsize=1024)
def _evaluator(system: System, node: Node) -> Evaluator:
    """Its kinks in time are choices, as those of the field are."""
    return Evaluator(system, [with_timed_choices(system.lower(node), {})])


@lru_cache(maxsize=256)
def _program(system: System, assignments: Assignments) -> Expressions:
    """A state with a closed form follows the time. Only a levelling would move either."""
    values = dict(assignments)
    return system.program([system.lower(values.get(n, graph.variable(n))) for n in system.states])
