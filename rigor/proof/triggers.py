"""A problem's events and `until`s, and what is plain about their surfaces before any flow."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from rigor.model import graph, kinds
from rigor.model.constants import compare
from rigor.model.expression import atoms
from rigor.model.graph import Node
from rigor.model.problem import TIME, SurfaceEvent
from rigor.proof.choices import ANY_SIGN, Signs
from rigor.proof.conditions import switches_with_time
from rigor.proof.system import System
from rigor.proof.zeros import levelling

Assignments = tuple[tuple[str, Node], ...]
POSITIVE, ZERO, NEGATIVE = (frozenset({sign}) for sign in (1, 0, -1))
NOT_NEGATIVE, NOT_POSITIVE = POSITIVE | ZERO, NEGATIVE | ZERO


class SurfaceSide(NamedTuple):
    """The signs that a surface and its rate may have, for every run of a strand. An enclosure
    cannot show them where the runs are on the surface, or only a guard keeps them off it."""

    height: Signs = ANY_SIGN
    slope: Signs = ANY_SIGN


# One for each trigger. It is None once that can fire no more.
Sides = tuple[SurfaceSide | None, ...]


class Triggers:
    """Its nodes are the problem's own, and not lowered."""

    def __init__(self, system: System) -> None:
        problem, self._system = system.problem, system
        self.events: tuple[SurfaceEvent, ...] = problem.triggers
        self.field = {TIME: graph.number(1), **problem.dynamics}
        self._lasting = {*self.field, *problem.parameters}
        self.surfaces = [event.surface for event in self.events]
        self.rates = [graph.rate(surface, self.field) for surface in self.surfaces]
        self.twins = [self.alike(system.lower(surface)) for surface in self.surfaces]
        # For those whose surfaces are lines in time, the landmark at which each fires, or None.
        self.timed: dict[int, int | None] = {}
        for index, surface in enumerate(self.surfaces):
            self._place(index, system.lower(surface))
        self.unknown: Sides = (SurfaceSide(),) * len(self.events)
        start = ((TIME, graph.number(0)), *problem.initial.items())
        self.start: Sides = tuple(
            SurfaceSide(*(signs_after(node, start) or ANY_SIGN for node in pair))
            for pair in zip(self.surfaces, self.rates, strict=True)
        )
        windows = [each for each in problem.requirements if each.when != "crossing"]
        self._sharp = {system.schedule.index(each.during[0]) for each in windows}
        tests = [atom for each in problem.requirements for atom in atoms(each.condition)]
        values = [node for event in self.events for _, node in event.assignments]
        if self.events and switches_with_time(map(system.lower, values + tests)):
            self._sharp.update(range(system.schedule.last + 1))
        reads_held = any(not test.variables.isdisjoint(system.held) for test in tests)
        self._sharp_if_idle = self._sharp & system.samples if reads_held else set()
        if reads_held and any(each.until for each in windows):
            self._sharp |= system.samples

    def is_sharp(self, mark: int | None, is_idle: bool) -> bool:
        """Whether an event exactly at that landmark differs from one just before it: a timed event
        fires there, a window opens, a choice may switch, or an `until` would see new outputs. Only
        the first can give an idle event something to change, but even that shows the outputs from
        before a sample."""
        marks = self._sharp_if_idle if is_idle else self._sharp
        return mark is not None and (mark in self.timed.values() or mark in marks)

    def alike(self, node: Node) -> frozenset[int]:
        """The triggers whose surfaces are plainly positive multiples of a lowered node."""
        keys = [graph.normalised(self._system.lower(each)) for each in self.surfaces]
        key = graph.normalised(node) if keys else None
        return frozenset(index for index, each in enumerate(keys) if each == key)

    def with_height(self, sides: Sides, signs: Signs) -> frozenset[int]:
        """Those whose surfaces are known to have one of the signs. Timed ones are not followed."""
        followed = ((i, each) for i, each in enumerate(sides) if i not in self.timed)
        return frozenset(i for i, each in followed if each and each.height <= signs)

    def bend(self, index: int) -> Node | None:
        """The surface's second derivative, if the first is continuous along a flow."""
        rate = self.rates[index]
        is_continuous = rate.variables <= self._lasting and graph.is_continuous(rate)
        return _rate(self, rate) if is_continuous else None

    def continued(self, index: int) -> tuple[Node, Node]:
        """The surface and its rate, for a flight that may pass a landmark. There a test of time
        keeps its sign from before, so the surface's kinks must follow their tests too."""
        surface = self.surfaces[index]
        is_timed = TIME in self._system.lower(surface).variables
        return _continued(self, surface) if is_timed else (surface, self.rates[index])

    def levelling(self, index: int) -> Assignments:
        return _levelling(self, index)

    def _place(self, index: int, line: Node) -> None:
        schedule = self._system.schedule
        if line.variables == {TIME}:
            moments = range(2 * schedule.last + 1)
            signs = [schedule.sign(line, moment // 2, not moment % 2) for moment in moments]
            if None not in signs:
                falls = (m for m in moments[2::2] if (signs[m - 1], signs[m]) == (1, 0))
                self.timed[index] = next((moment // 2 for moment in falls), None)


@lru_cache(maxsize=16)
def triggers_of(system: System) -> Triggers:
    return Triggers(system)


@lru_cache(maxsize=256)
def _rate(triggers: Triggers, node: Node) -> Node:
    return graph.rate(node, triggers.field)


@lru_cache(maxsize=256)
def _continued(triggers: Triggers, surface: Node) -> tuple[Node, Node]:
    def as_choice(node: Node) -> Node:
        if node.kind is not kinds.MAX or node.width > 1:
            return node
        first, second = node.args
        return graph.choice(first - second, second, first)

    # The dynamics are put in last, since they must stay as the flow has them.
    rate = graph.rate(surface, {name: graph.variable(f"{name}'") for name in triggers.field})
    surface, rate = (graph.rewritten(node, as_choice, {}) for node in (surface, rate))
    return surface, graph.substitute(rate, {f"{n}'": r for n, r in triggers.field.items()})


@lru_cache(maxsize=256)
def _levelling(triggers: Triggers, index: int) -> Assignments:
    surface, rate = triggers.surfaces[index], triggers.rates[index]
    return tuple(levelling(surface, rate, triggers.field).items())


@lru_cache(maxsize=4096)
def after(node: Node, assignments: Assignments) -> Node:
    """Its value after a jump, over the states before."""
    return graph.substitute(node, dict(assignments))


@lru_cache(maxsize=4096)
def signs_after(node: Node, assignments: Assignments) -> Signs | None:
    """Its sign after a jump, if the jump makes it a constant."""
    value = after(node, assignments)
    sign = None if value.variables else compare(value, graph.number(0))
    return None if sign is None else frozenset({sign})


def signs_given(node: Node, known: Mapping[str, Node]) -> Signs | None:
    """Its sign, if some exact values make it a constant."""
    return signs_after(node, tuple((n, known[n]) for n in sorted(node.variables) if n in known))
