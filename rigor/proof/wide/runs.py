"""A strand of the wide flow between two landmarks, as the rule for events needs it.

With events, every rate is multiplied by one more state, the *pace*. A flight over a unit of its own
time then lasts, for each run, as long as that run's pace.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from math import inf, isfinite, nextafter, ulp
from typing import NamedTuple, Self

import numpy as np

from rigor.errors import Cause, EnclosureError
from rigor.kernels.rigorous.flight import Flight, Jump
from rigor.kernels.rigorous.formula import Formula
from rigor.kernels.rigorous.states import Phase, Sighting
from rigor.kernels.rigorous.strand import WideStrand
from rigor.model import graph
from rigor.model.graph import Node
from rigor.proof.choices import Signs
from rigor.proof.firing import Firing
from rigor.proof.parties import Duration, Party, RangeSource
from rigor.proof.pieces import Range
from rigor.proof.slabs import Floats
from rigor.proof.steering import MAX_SHORTENINGS, STEPS_PER_COAST, wide_step
from rigor.proof.system import System
from rigor.proof.triggers import NOT_NEGATIVE, Assignments, signs_given, triggers_of

PACE = "(pace)"
# A stretch has at most so many flights. Past so many strands in one flight, the rest are lost.
MAX_FLIGHTS, MAX_STRANDS = 1 << 15, 512
CACHED_FORMULAS = 128


class WideEvents:
    """What a `Flight` calls, in a problem with events. `compile` makes a formula of the states."""

    def __init__(
        self, system: System, names: Sequence[str], compile: Callable[[tuple[Node, ...]], Formula]
    ) -> None:
        self.triggers, self.names, problem = triggers_of(system), names, system.problem
        self.start, self.unknown = self.triggers.start, self.triggers.unknown
        self.formula = lru_cache(CACHED_FORMULAS)(compile)
        self.jump = lru_cache(CACHED_FORMULAS)(self._jump)
        self.pace, self._updates = names.index(PACE), tuple(problem.updates.items())
        self.resting = {
            name for name, rate in problem.dynamics.items() if graph.rational(rate) == 0
        }
        # For each requirement: its surface's variables, the triggers with that surface, and the
        # trigger that ends its window.
        self.watches = [
            (each.surface.variables, self.triggers.alike(system.lower(each.surface)), None)
            if each.surface
            else (frozenset[str](), frozenset[int](), problem.closer_of(each))
            for each in problem.requirements
        ]

    def _jump(self, assignments: Assignments) -> Jump:
        names, values = zip(*assignments, strict=True)
        return Jump(self.formula(values), list(map(self.names.index, names)))

    def before_update(self, flight: Flight, strand: WideStrand) -> None:
        party = self._party(flight, strand)
        strand.sides, strand.floors = self._firing(flight).sure(party, self._updates).sides, None

    def after_update(self, flight: Flight, strand: WideStrand, others: int) -> list[WideStrand]:
        try:
            _require_room(flight, others)
            parties = self._firing(flight).after_update(self._party(flight, strand), self._updates)
        except EnclosureError as error:
            flight.give_up([strand], error)
            return []
        return list(map(_strand, parties))

    def cross(self, flight: Flight, strand: WideStrand, others: int) -> list[WideStrand]:
        """Its parts at the next landmark, but for those that are done or lost."""
        firing = self._firing(flight)
        firing.pending = [party := self._party(flight, strand)]
        try:
            _require_room(flight, others)
            firing.cross(party)
        except EnclosureError as error:
            flight.give_up([each.runs.strand for each in firing.pending[::-1]], error)
        flight.done.extend(party.runs.strand for party in firing.ended if party.runs.is_finished())
        return [_strand(party) for party in firing.ended if not party.runs.is_finished()]

    def _firing(self, flight: Flight) -> Firing[WideRuns]:
        return Firing(self.triggers, flight.mark + 1, MAX_FLIGHTS)

    def floors(self, indices: frozenset[int]) -> Formula | None:
        surfaces = tuple(self.triggers.surfaces[index] for index in sorted(indices))
        return self.formula(surfaces) if surfaces else None

    def _party(self, flight: Flight, strand: WideStrand) -> Party[WideRuns]:
        return Party(WideRuns(self, flight, strand, 2 * flight.mark), strand.sides)


class FlightRanges(NamedTuple):
    """The ranges on a flight, and the runs at its end."""

    ranges: dict[Node, Range]
    end: WideRuns

    def range(self, node: Node) -> Range:
        return self.ranges[node]

    def exact_signs(self, node: Node) -> Signs | None:
        return signs_given(node, self.end.known(node.variables & self.end.events.resting))


@dataclass(frozen=True)
class WideRuns:
    """A `parties.Runs`. The `moment` is twice their landmark, and one more after it."""

    events: WideEvents
    flight: Flight
    strand: WideStrand
    moment: int
    # What their last flight would add to the plot.
    plotted: Sequence[tuple[Floats, Floats]] = ()
    floors: frozenset[int] = frozenset()
    # The inverse of their mode's fastest time scale, once a step has shown it.
    speed: float | None = None
    _values: dict[Node, Floats] = field(default_factory=dict, init=False)

    def _value(self, node: Node) -> Floats:
        """Its low and high end, and its polynomial."""
        if node not in self._values:
            formula = self.events.formula((node,))
            self._values[node] = self.flight.value(self.strand, formula, self.moment)
        return self._values[node]

    def range(self, node: Node) -> Range:
        low, high = self._value(node)[:2].tolist()
        return low, high

    def polynomial(self, node: Node) -> Floats:
        return self._value(node)[2:]

    def known(self, names: frozenset[str]) -> dict[str, Node]:
        ranges = zip(self.events.names, self.strand.ranges().tolist(), strict=True) if names else ()
        return {name: _number(low) for name, (low, high) in ranges if name in names and low == high}

    def exact_signs(self, node: Node) -> Signs | None:
        return signs_given(node, self.known(node.variables))

    def left(self) -> float:
        return self.flight.left(self.strand)

    def stride(self) -> float:
        return STEPS_PER_COAST * wide_step(self.flight.length, self._speed)

    @cached_property
    def _speed(self) -> float:
        if self.speed is not None or self.flight.length == inf:
            return self.speed or 0.0
        strand, shortest = self.strand.twin(), self.flight.length * 2.0**-MAX_SHORTENINGS
        strand.put(self.events.pace, np.array([shortest]), 0.0)
        self.flight.fly(strand, self.events.pace, inf, None, False, True)
        return _last_speed(self.flight, 0.0)

    def above(self, floors: frozenset[int]) -> Self:
        if floors == self.floors and self.speed is not None:
            return self
        return replace(self, floors=floors, speed=self._speed)

    def onward(self, share: float, gauged: Sequence[Node]) -> tuple[Self, RangeSource]:
        strand = self.strand.twin()
        self.flight.pace(strand, self.events.pace, share)
        return self._fly(strand, gauged, True, share == 1)

    def flown(self, time: Duration, gauged: Sequence[Node], seen: bool) -> tuple[Self, RangeSource]:
        strand, (low, high) = self.strand.twin(), time.beside
        # What lies beside the polynomial becomes a new symbol.
        terms, middle = np.zeros(strand.count + 1), low / 2 + high / 2
        terms[: len(time.polynomial)] = time.polynomial
        if low or high:
            terms[0] += middle
            radius = nextafter(max(high - middle, middle - low), inf)
            terms[-1] = nextafter(radius + ulp(terms[0]), inf)
        strand.put(self.events.pace, terms, 0.0, *time.within)
        return self._fly(strand, gauged, seen, True)

    def _fly(
        self, strand: WideStrand, gauged: Sequence[Node], seen: bool, is_last: bool
    ) -> tuple[Self, RangeSource]:
        flight, nodes, drawn = self.flight, tuple(gauged), len(self.flight.trail)
        formula = self.events.formula(nodes) if nodes else None
        strand.floors = self.events.floors(self.floors)
        low, high = strand.ranges()[self.events.pace].tolist()
        length = wide_step(flight.length, self._speed, (low, high))
        ranges = flight.fly(strand, self.events.pace, length, formula, seen, is_last)
        plotted, flight.trail[drawn:] = flight.trail[drawn:], []
        if ranges is None:
            raise EnclosureError("a step does not hold")
        end = replace(self, strand=strand, moment=2 * flight.mark + 1, plotted=plotted)
        end = replace(end, speed=_last_speed(flight, self._speed))
        return end, FlightRanges(dict(zip(nodes, ranges, strict=True)), end)

    def kept(self, floors: frozenset[int]) -> Self:
        self.flight.trail.extend(self.plotted)
        return replace(self, plotted=()) if self.plotted else self

    def where(self, node: Node) -> Self | None:
        low, high = self.range(node)
        if low > 0 or high <= 0 or not isfinite(high - low):
            return None if low > 0 else self
        strand = self.strand.twin()
        is_left = self.flight.confine(strand, self.events.formula((node,)), self.moment)
        return replace(self, strand=strand) if is_left else None

    def among(self, other: Self) -> Self | None:
        own, theirs = self.strand.box, other.strand.box
        box = np.column_stack([np.maximum(own, theirs)[:, 0], np.minimum(own, theirs)[:, 1]])
        if (box[:, 0] > box[:, 1]).any():
            return None
        box = np.where(box[:, :1] < box[:, 1:], box, own)
        return self if (box == own).all() else replace(self, strand=self.strand.moved(box))

    def jumped(self, assignments: Assignments, may_fork: bool) -> list[Self]:
        jump = self.events.jump(assignments)
        ways = self.flight.jumped(self.strand.twin(), jump, self.moment, may_fork)
        return [replace(self, strand=strand, speed=None) for strand in ways]

    def shown(self, sighting: Sighting) -> Self:
        strand = self.strand.twin()
        strand.floors = self.events.floors(sighting.floors)
        closes, arriving = sighting.closer is not None, sighting.phase is Phase.ARRIVING
        for index, (variables, twins, closer) in enumerate(self.events.watches):
            if sighting.closer in (None, closer):
                reached = not twins.isdisjoint(sighting.reached)
                moved = not variables.isdisjoint(sighting.changed)
                self.flight.show(strand, index, self.moment, moved, reached, closes, arriving)
        return replace(self, strand=strand)

    def arrived(self) -> Self:
        return replace(self, moment=2 * self.flight.mark + 2)

    def is_finished(self) -> bool:
        return all(track.crossed or track.covered for track in self.strand.tracks)


def _require_room(flight: Flight, going: int) -> None:
    if going + len(flight.done) + len(flight.lost) > MAX_STRANDS:
        raise EnclosureError.of(Cause.TOO_MANY_BRANCHES, "its events can go too many ways")


def _last_speed(flight: Flight, otherwise: float) -> float:
    """A guess from the last step, if that shows anything and a step's length is limited."""
    if flight.length == inf or not np.isfinite(matrix := flight.jacobian()).all():
        return otherwise
    return float(abs(np.linalg.eigvals(matrix)).max())


def _strand(party: Party[WideRuns]) -> WideStrand:
    """Two parties may share a strand, so each takes a copy."""
    strand = party.runs.strand.twin()
    events, strand.sides = party.runs.events, party.sides
    strand.floors = events.floors(events.triggers.with_height(party.sides, NOT_NEGATIVE))
    strand.put(events.pace, np.zeros(1), 0.0)
    return strand


@lru_cache(maxsize=1024)
def _number(value: float) -> Node:
    return graph.number(Fraction(value))
