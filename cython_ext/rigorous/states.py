"""What a Taylor step starts from, and what it hands to the other rules. None is ever changed."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, auto
from fractions import Fraction
from typing import Any, NamedTuple

from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.step import parted
from rigor.kernels.rigorous.zonotope import Zonotope

# A box about 0, as its half-widths.
Widths = list[float]
# A zonotope and a box, whose sum holds the error of the first group's states.
Outline = tuple[Zonotope, Widths]


class Time(NamedTuple):
    """Each start's own time: a Taylor model with coefficients near `clock`, and bounds on it."""

    model: Model
    clock: tuple[float, ...]
    earliest: float
    latest: float


class Guide(NamedTuple):
    """What a step leaves for the next one's guesses. Nothing rests on it."""

    integral: Model
    mismatch: Model
    half_step: Model
    drift: list[float]
    stray: list[float]


class StateSet(NamedTuple):
    """A group's states are the polynomials `states` plus a point of `errors`."""

    states: Model
    errors: Zonotope
    guide: Guide | None = None

    def half(self, axis: int, upper: bool) -> StateSet:
        guide = self.guide
        if guide:
            integral, mismatch, half_step = (halved(model, axis, upper) for model in guide[:3])
            guide = guide._replace(integral=integral, mismatch=mismatch, half_step=half_step)
        return StateSet(*parted(halved(self.states, axis, upper), self.errors), guide)


class Enclosure(NamedTuple):
    """A group's states lie within `box` of the Taylor models `states`."""

    states: Model
    box: Widths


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
    chosen: Mapping[Any, frozenset[int]] = {}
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


class Strand(NamedTuple):
    """The states of the starts that follow it, at each of which all its `guards` are at most 0."""

    sets: tuple[StateSet, ...]
    guards: tuple[Model, ...]
    known: Mapping[str, Fraction]
    # The signs that forks chose for tests in the dynamics, by node. They hold until the next jump.
    chosen: Mapping[Any, frozenset[int]]
    # What is known of each trigger's surface: see `triggers.Sides`.
    sides: tuple[Any, ...] = ()


class Trail(NamedTuple):
    """A strand, the index of the one that it continues, and the slabs since then, in order."""

    strand: Strand
    parent: int
    slabs: tuple[Slab, ...] = ()


class Front(NamedTuple):
    """How far the flow is enclosed. `mark` is the last landmark reached."""

    strands: tuple[Strand, ...]
    time: Time
    mark: int
    on_mark: bool


def halved(model: Model, axis: int, upper: bool) -> Model:
    return model.remap(model.space.half(axis, upper))
