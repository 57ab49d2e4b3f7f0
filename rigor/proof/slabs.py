"""What the step rule hands to the other rules: the states over a step, or at a landmark."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, auto
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.model import Model, join
from rigor.kernels.rigorous.space import Space, space
from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.rigorous.zonotope import Zonotope
from rigor.model import graph
from rigor.model.constants import compare
from rigor.model.graph import Node
from rigor.model.problem import TIME
from rigor.proof.choices import Signs
from rigor.proof.system import System

Floats = NDArray[np.float64]
# A zonotope and a box, whose sum holds the error of the first group's states.
Outline = tuple[Zonotope, Floats]


class Enclosure(NamedTuple):
    """A group's states lie within `box` of the Taylor models `states`."""

    states: Model
    box: Floats


class Phase(Enum):
    """When a trigger fires: between landmarks, or else before a landmark's sample or after its
    update."""

    BETWEEN = auto()
    ARRIVING = auto()
    UPDATED = auto()


class Sighting(NamedTuple):
    """The requirements see the states on one side of an event."""

    phase: Phase
    # The states that the event has just set. There are none before it.
    changed: frozenset[str]
    # The triggers whose surfaces are now at most 0, and at least 0.
    reached: frozenset[int]
    floors: frozenset[int]
    # An `until` that has fallen. Then only the windows that it ends see these states, as their
    # last. If it is `ARRIVING`, they end with that landmark's own states instead.
    closer: int | None = None


class Moment(NamedTuple):
    """When something is: at landmark `mark` if it is `on_mark`, or else before the next one."""

    mark: int
    instant: bool
    # Whether it is just after a sample's updates, or beside an event.
    jumped: bool = False
    # The states whose values are known exactly, and the signs that forks chose.
    known: Mapping[str, Fraction] = {}
    chosen: Mapping[Node, Signs] = {}
    sighting: Sighting | None = None
    # The triggers whose surfaces are at least 0 throughout.
    floors: frozenset[int] = frozenset()

    @property
    def on_mark(self) -> bool:
        return self.sighting.phase is not Phase.BETWEEN if self.sighting else self.instant


class Slab(NamedTuple):
    groups: tuple[Enclosure, ...]
    given: Model
    moment: Moment
    outline: Outline | None = None

    @property
    def mark(self) -> int:
        return self.moment.mark

    @property
    def instant(self) -> bool:
        return self.moment.instant

    def half(self, axis: int, upper: bool) -> Slab:
        """Over half the range of one of the leaf's coordinates, or of time."""
        groups = tuple(Enclosure(halved(states, axis, upper), box) for states, box in self.groups)
        return self._replace(groups=groups, given=halved(self.given, axis, upper))

    def joined(self) -> Slab:
        """With all the states in one group, over the monomials of the given values."""
        target = self.given.space
        if len(self.groups) == 1 and self.groups[0].states.space is target:
            return self
        states = join([group.states.into(target) for group in self.groups])
        boxes, outline = [group.box for group in self.groups], self.outline
        if outline:
            outline = outline[0], np.concatenate([outline[1], *boxes[1:]])
        return Slab((Enclosure(states, np.concatenate(boxes)),), self.given, self.moment, outline)


class Track(NamedTuple):
    """Some slabs in order. They hold the runs from the starts at which all the `guards` are at most
    0, and continue the track with the index `parent`."""

    parent: int
    guards: tuple[Model, ...]
    slabs: tuple[Slab, ...]


def halved(model: Model, axis: int, upper: bool) -> Model:
    return model.remap(model.space.half(axis, upper))


class Reading(NamedTuple):
    """Expressions on a slab. Their error is the evaluation's `own`, which a smaller slab would
    shrink, plus that which is `inherited` from the flow, from noise and from rounding."""

    values: Model
    own: list[float]
    inherited: list[float]


class Scene:
    """A slab of one group, on which tapes over that group's states are evaluated."""

    def __init__(self, system: System, slab: Slab) -> None:
        self.system, self.slab = system, slab

    def read(self, tape: Tape) -> Reading:
        """The tape's values, or EnclosureError."""
        ((states, box),), given = self.slab.groups, self.slab.given
        slopes = _slopes(states.space, tape)
        return Reading(*tape.read(states, given, slopes, box, self.slab.outline))

    def enclose(self, tape: Tape) -> Model:
        return self.read(tape).values

    def exact_sign(self, difference: Node) -> int | None:
        moment = self.slab.moment
        if (value := exact_value(self.system, difference, moment)) is not None:
            return compare(value, graph.number(0))
        return self.system.schedule.sign(difference, moment.mark, moment.on_mark)


def exact_value(system: System, node: Node, moment: Moment) -> Node | None:
    """The node as a constant, if all that it depends on is known exactly."""
    values = {TIME: system.landmarks[moment.mark]} if moment.on_mark else {}
    if not all(name in values or name in moment.known for name in node.variables):
        return None
    values |= {name: graph.number(moment.known[name]) for name in node.variables - {TIME}}
    return graph.substitute(node, values)


def _slopes(monomials: Space, tape: Tape) -> Space:
    return space((1,) * len(monomials.weights), 2 if tape.layers else 0)
