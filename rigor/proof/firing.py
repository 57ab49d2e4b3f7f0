"""The rule for events, which both flows share. docs/events.md derives it.

Runs are flown on as if there were no events. Where one may have fired on the way, they fork: into
those on which none did, and for each event those on which it was the first. These are flown again,
each for its own time up to the surface, and then jump. Every run follows one of the parts, and a
part's enclosures speak only of the runs that follow it. steering.py chooses among flights.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from math import inf, nextafter
from typing import Generic

import numpy as np

from rigor.errors import Cause, EnclosureError
from rigor.kernels.rigorous.states import Phase, Sighting
from rigor.model import graph
from rigor.model.graph import Node
from rigor.model.messages import quoted
from rigor.proof import steering
from rigor.proof.choices import ANY_SIGN, Signs
from rigor.proof.parties import Coast, Duration, Party, R, RangeSource, Threat
from rigor.proof.slabs import Floats
from rigor.proof.triggers import (
    NEGATIVE,
    NOT_NEGATIVE,
    NOT_POSITIVE,
    POSITIVE,
    ZERO,
    Assignments,
    SurfaceSide,
    Triggers,
    after,
    signs_after,
)
from rigor.proof.zeros import Meeting, falls, is_finite, meeting, time_to_zero

# Limits on one strand's way through one stretch: its parts, and the events at one instant.
MAX_PARTS, MAX_AT_ONCE = 256, 64
_CLEAR = {Meeting.ABOVE: POSITIVE, Meeting.BELOW: NEGATIVE}


class Firing(Generic[R]):
    """Takes one strand's runs through one stretch, which ends at the landmark `goal` if it ends at
    one. It flies at most `flights` times.

    After an EnclosureError, `ended` and `pending` still hold every run.
    """

    def __init__(self, triggers: Triggers, goal: int | None, flights: int) -> None:
        self.triggers, self.goal, self.flights = triggers, goal, flights
        self.ended: list[Party[R]] = []
        self.pending: list[Party[R]] = []

    def cross(self, first: Party[R]) -> list[Party[R]]:
        """The parties at the stretch's end, once every event there has fired."""
        self.pending, shortest = [first], steering.SHORTEST_COAST * first.runs.left()
        while self.pending:
            going, ended = self._advance(self.pending[-1], shortest)
            self.pending[-1:], self.ended = going, self.ended + ended
            _require_few(self.pending + self.ended)
        return self.ended

    def sure(self, party: Party[R], changed: Assignments) -> Party[R]:
        """With all that its enclosure shows of the surfaces that a jump is about to move."""
        names = dict(changed)
        for index, side in self._live(party):
            if not self.triggers.surfaces[index].variables.isdisjoint(names):
                party = party.with_side(index, side._replace(height=self._height(party, index)))
        return party

    def after_update(self, party: Party[R], updates: Assignments) -> list[Party[R]]:
        """Once the events that a jump has set off have fired. It was made `sure` before that."""
        parts = self._reactions(party, updates)
        return [done for each in parts for done in self._fire(each, Phase.UPDATED)]

    def _live(self, party: Party[R]) -> list[tuple[int, SurfaceSide]]:
        pairs = enumerate(party.sides)
        return [(index, each) for index, each in pairs if each and index not in self.triggers.timed]

    def _height(self, party: Party[R], index: int) -> Signs:
        side, surface = party.sides[index], self.triggers.surfaces[index]
        assert side is not None
        if len(side.height) == 1:
            return side.height
        seen = _signs_of(party.runs, surface)
        # The two disagree only if there is no run.
        return side.height & seen or seen

    # Flights without events.

    def _advance(self, party: Party[R], shortest: float) -> tuple[list[Party[R]], list[Party[R]]]:
        """One flight further: the parties that go on, and those that have ended."""
        if party.runs.is_finished():
            return [], [party]
        party = self._with_floors(party)
        fly = partial(self._coast, party)
        coast = steering.best_coast(self.triggers, party, shortest, fly)
        for index in coast.threats:
            self._require_defined(coast.way, index)
        grazed = party.grazed.intersection(steering.unclear(self.triggers, coast))
        party = party._replace(limit=steering.next_limit(party, coast, shortest), grazed=grazed)
        unfired = list(self._unfired(party, coast))
        going, arriving = (unfired, []) if coast.share < 1 else ([], unfired)
        for index, threat in coast.threats.items():
            earlier = (coast.threats.get(i) for i in self.triggers.twins[index] if i < index)
            if any(twin and not twin.is_idle for twin in earlier):
                continue
            if not threat.is_idle:
                going += self._fired(party, coast, index)
            if coast.share == 1 and self.triggers.is_sharp(self.goal, threat.is_idle):
                surface = self.triggers.surfaces[index]
                if (end := coast.end.where(surface)) and (end := end.where(-surface)):
                    arriving += self._first_to_fire(party, coast, end, index)
        return going, [done for each in arriving for done in self._arrive(each)]

    def _with_floors(self, party: Party[R]) -> Party[R]:
        """A surface that is positive stays so until its event fires."""
        floors = set()
        for index, side in self._live(party):
            party = party.with_side(index, side._replace(height=self._height(party, index)))
            if self._height(party, index) == POSITIVE and not self._is_idle(party.runs, index):
                floors.add(index)
        return party._replace(runs=party.runs.above(frozenset(floors)))

    def _require_defined(self, gauge: RangeSource, index: int) -> None:
        if not is_finite(gauge.range(self.triggers.surfaces[index])):
            text = quoted(self.triggers.events[index].surface_text)
            raise EnclosureError.of(Cause.DOMAIN, f"the surface {text} may be undefined")

    def _coast(self, party: Party[R], flights: int) -> Coast[R]:
        """The first of so many equal flights to the stretch's end."""
        self._count_flight()
        triggers, left, live = self.triggers, party.runs.left(), self._live(party)
        share = 1 / max(1, flights)
        bends = {i: triggers.bend(i) for i, side in live if side.slope != ANY_SIGN}
        gauged = [node for i, _ in live for node in (triggers.surfaces[i], triggers.rates[i])]
        end, way = party.runs.onward(share, [*gauged, *filter(None, bends.values())])
        sides, threats = list(party.sides), {}
        for index, side in live:
            heights = way.range(triggers.surfaces[index])
            if clear := _CLEAR.get(meeting(heights)):
                sides[index] = SurfaceSide(clear)
                continue
            height, slope = self._height(party, index), way.range(triggers.rates[index])
            trend, carried = _signs_of(way, triggers.rates[index]), ANY_SIGN
            if trend == ANY_SIGN and (bend := bends.get(index)) and is_finite(slope):
                trend = carried = _carried(side.slope, _signs_of(way, bend))
            throughout = _carried(height, trend)
            if is_finite(heights) and (trend <= NOT_NEGATIVE or throughout <= NOT_POSITIVE):
                sides[index] = SurfaceSide(throughout, carried)
            else:
                sides[index] = SurfaceSide()
                is_idle = self._is_idle(way, index) and self._is_idle(party.runs, index)
                threats[index] = Threat(height, slope, is_idle)
        length = nextafter(share * left, inf)
        return Coast(end, way, share, length, tuple(sides), threats)

    def _is_idle(self, gauge: RangeSource, index: int) -> bool:
        event = self.triggers.events[index]
        changes = (value - graph.variable(name) for name, value in event.assignments)
        return not event.once and all(gauge.exact_signs(change) == ZERO for change in changes)

    def _count_flight(self) -> None:
        self.flights -= 1
        if self.flights < 0:
            raise EnclosureError.of(Cause.PILE_UP)

    def _floors(self, coast: Coast[R]) -> frozenset[int]:
        above = (i for i, t in coast.threats.items() if t.height == POSITIVE and not t.is_idle)
        return self.triggers.with_height(coast.sides, NOT_NEGATIVE).union(above)

    def _unfired(self, party: Party[R], coast: Coast[R]) -> Iterator[Party[R]]:
        """The runs on which nothing fires, or only what is idle."""
        parts = [party._replace(runs=coast.end, sides=coast.sides)]
        for index, threat in coast.threats.items():
            if threat.is_idle or not (threat.falls or threat.height == POSITIVE):
                continue
            surface, before, parts = self.triggers.surfaces[index], parts, []
            below = party.runs.where(surface) if threat.height != POSITIVE else None
            for part in before:
                parts += self._above(part, index)
                if below:
                    parts += part.with_side(index, SurfaceSide(NOT_POSITIVE)).on(
                        part.runs.among(below)
                    )
            _require_few(parts)
        return (part._replace(runs=part.runs.kept(self._floors(coast))) for part in parts)

    def _above(self, party: Party[R], index: int) -> list[Party[R]]:
        """Its runs on which that surface is positive."""
        runs = party.runs.where(-self.triggers.surfaces[index])
        return party.with_side(index, SurfaceSide(POSITIVE)).on(runs)

    # Flights up to a surface.

    def _fired(self, party: Party[R], coast: Coast[R], index: int) -> list[Party[R]]:
        """The runs on which that trigger is the first to fire, just after it and all that fire
        with it."""
        threat, surface = coast.threats[index], self.triggers.surfaces[index]
        # A surface that does not fall may rise from below and come back, so its ends say nothing.
        runs: R | None = party.runs
        if threat.falls:
            above = party.runs if threat.height == POSITIVE else party.runs.where(-surface)
            crossed = above and coast.end.where(surface)
            runs = above.among(crossed) if above and crossed else None
        if not runs:
            return []
        if not threat.falls:
            if index in party.grazed:
                raise EnclosureError.of(Cause.EVENT_GRAZE)
            party = party._replace(grazed=party.grazed | {index})
        self._count_flight()
        time = self._time_to(runs, coast, index)
        end, _ = runs.flown(time, (), seen=True)
        ends = [end]
        if time.beside != time.within and falls(end.range(self.triggers.rates[index])):
            ends = end.jumped(self.triggers.levelling(index), may_fork=False)
        firsts = [first for end in ends for first in self._first_to_fire(party, coast, end, index)]
        return [done for first in firsts for done in self._fire(first, Phase.BETWEEN)]

    def _time_to(self, runs: R, coast: Coast[R], index: int) -> Duration:
        """Encloses the time from each run to its zero of the surface, which is in the coast."""
        (surface, rate), within = self.triggers.continued(index), (0.0, coast.length)

        def trial(guess: Floats) -> tuple[Duration, R]:
            end, way = runs.flown(Duration(guess), (surface, rate), seen=False)
            beside = time_to_zero(end.range(surface), way.range(rate), coast.threats[index].slope)
            if not (is_finite(beside) and is_finite(way.range(surface))):
                raise EnclosureError("the surface is not proved to fall on the way to the guess")
            return Duration(guess, beside, within), end

        unknown = Duration(np.zeros(1), within, within)
        return steering.best_time(self.triggers, runs, coast, index, trial) or unknown

    def _first_to_fire(
        self, party: Party[R], coast: Coast[R], end: R, first: int
    ) -> list[Party[R]]:
        """Runs that have come to a trigger's surface, with all that is due there. No trigger has
        fired earlier in the coast, and none that comes before it in their order fires now."""
        on_it = [i for i in coast.threats if i in self.triggers.twins[first]]
        due = frozenset(i for i in on_it if i >= first)
        sides = (SurfaceSide(ZERO) if i in on_it else b for i, b in enumerate(coast.sides))
        parts = [party._replace(runs=end, sides=tuple(sides), due=due)]
        for index, threat in coast.threats.items():
            if index in on_it:
                continue
            surface, before, parts = self.triggers.surfaces[index], parts, []
            for part in before:
                was_above = threat.height == POSITIVE and not threat.is_idle
                parts += self._above(part, index) if was_above else [part]
                if index > first and (tied := part.runs.where(surface)):
                    part = part.with_side(index, SurfaceSide(ZERO))._replace(due=part.due | {index})
                    parts += part.on(tied.where(-surface))
            _require_few(parts)
        return [part._replace(runs=part.runs.kept(self._floors(coast))) for part in parts]

    # Instants.

    def _arrive(self, party: Party[R]) -> list[Party[R]]:
        timed = self.triggers.timed.items()
        now = {i for i, mark in timed if mark == self.goal and mark and party.sides[i]}
        party = party._replace(runs=party.runs.arrived(), due=party.due | now)
        return self._fire(party, Phase.BETWEEN if self.goal is None else Phase.ARRIVING)

    def _fire(self, party: Party[R], phase: Phase) -> list[Party[R]]:
        """Each time the first that is due, until none is."""
        if not party.due:
            return [party]
        # At a landmark these states may have the outputs from before its sample, or come after its
        # update. Only an event makes them an instant of the run.
        if phase is Phase.BETWEEN or any(self.triggers.events[i].assignments for i in party.due):
            party = self._shown(party, phase)
        done, pending = [], [(party, 0)]
        while pending:
            party, count = pending.pop()
            if not party.due or party.runs.is_finished():
                done.append(party)
            elif count > MAX_AT_ONCE:
                raise EnclosureError.of(Cause.PILE_UP)
            else:
                pending += [(each, count + 1) for each in self._jumped(party, phase)]
            _require_few([*done, *pending])
        return done

    def _jumped(self, party: Party[R], phase: Phase) -> list[Party[R]]:
        event = self.triggers.events[index := min(party.due)]
        party = self.sure(party._replace(due=party.due - {index}), event.assignments)
        if not event.assignments:
            return [self._shown(party, phase, closer=index).with_side(index, None)]
        party = party.with_side(index, None) if event.once else party
        return [
            self._shown(each, phase, event.targets)
            for runs in party.runs.jumped(event.assignments, may_fork=True)
            for each in self._reactions(party._replace(runs=runs), event.assignments)
        ]

    def _shown(
        self, party: Party[R], phase: Phase, changed: Sequence[str] = (), closer: int | None = None
    ) -> Party[R]:
        reached, floors = (
            self.triggers.with_height(party.sides, s) for s in (NOT_POSITIVE, NOT_NEGATIVE)
        )
        reached |= party.due.intersection(self.triggers.timed)
        sighting = Sighting(phase, frozenset(changed), reached, floors, closer)
        return party._replace(runs=party.runs.shown(sighting))

    def _reactions(self, party: Party[R], jump: Assignments) -> list[Party[R]]:
        """Its runs have just jumped, and its sides are from before. A trigger becomes due if
        its surface was positive then, and is not now."""
        parts, triggers = [party], self.triggers
        for index, side in self._live(party):
            surface, rate = triggers.surfaces[index], triggers.rates[index]
            slope = side.slope if after(rate, jump) is rate else signs_after(rate, jump)
            if after(surface, jump) is surface:
                parts = [
                    p.with_side(index, SurfaceSide(side.height, slope or ANY_SIGN)) for p in parts
                ]
                continue
            self._require_defined(party.runs, index)
            height = signs_after(surface, jump) or _signs_of(party.runs, surface)
            before, parts = parts, []
            for part in (
                p.with_side(index, SurfaceSide(height, slope or ANY_SIGN)) for p in before
            ):
                if side.height != POSITIVE or height == POSITIVE:
                    parts.append(part)
                elif 1 in height:
                    parts += self._above(part, index)
                if 1 in side.height and height != POSITIVE:
                    part = part.with_side(index, SurfaceSide(height - POSITIVE, slope or ANY_SIGN))
                    parts += part._replace(due=part.due | {index}).on(part.runs.where(surface))
            _require_few(parts)
        return parts


def _signs_of(gauge: RangeSource, node: Node) -> Signs:
    return _CLEAR.get(meeting(gauge.range(node))) or gauge.exact_signs(node) or ANY_SIGN


def _carried(signs: Signs, trend: Signs) -> Signs:
    """The signs of a value at any later time, from those now and those of its rate."""
    least, most = -1 if -1 in trend else min(signs), 1 if 1 in trend else max(signs)
    return frozenset(range(least, most + 1))


def _require_few(parts: Sequence[object]) -> None:
    if len(parts) > MAX_PARTS:
        raise EnclosureError.of(Cause.TOO_MANY_BRANCHES, "its events can go too many ways")
