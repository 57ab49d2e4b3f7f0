"""What the rule for events asks of a flow's runs, and what it keeps of them."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from rigor.kernels.rigorous.states import Sighting
from rigor.model.graph import Node
from rigor.proof.choices import Signs
from rigor.proof.pieces import UNKNOWN, Range
from rigor.proof.slabs import Floats
from rigor.proof.triggers import Assignments, Sides, SurfaceSide
from rigor.proof.zeros import falls


class RangeSource(Protocol):
    def range(self, node: Node) -> Range:
        """It is finite only if the node is proved to be defined."""

    def exact_signs(self, node: Node) -> Signs | None:
        """If the values that are known exactly make the node a constant."""


class Runs(RangeSource, Protocol):
    """Some runs, each at its own time within a stretch. No method changes them."""

    def left(self) -> float:
        """At least the time that any of them has left."""

    def stride(self) -> float:
        """The longest flight that suits them."""

    def onward(self, share: float, gauged: Sequence[Node]) -> tuple[Self, RangeSource]:
        """After that share of the time that each has left, with no events; and the ranges of some
        nodes on the way. The requirements see that way. Raises EnclosureError."""

    def flown(self, time: Duration, gauged: Sequence[Node], seen: bool) -> tuple[Self, RangeSource]:
        """As `onward`, for another time. Unless it is `seen`, it is only a trial."""

    def above(self, floors: frozenset[int]) -> Self:
        """Those triggers' surfaces will be at least 0 for as long as their next flight is real."""

    def kept(self, floors: frozenset[int]) -> Self:
        """Their last flight really happened, and those triggers' surfaces were at least 0 on it."""

    def polynomial(self, node: Node) -> Floats:
        """A guess at a node: coefficients in the start, the constant first. They may be NaN."""

    def where(self, node: Node) -> Self | None:
        """At least those on which the node is at most 0. None only if there are none."""

    def among(self, other: Self) -> Self | None:
        """At least those that are also some of the `other` runs, at whatever time."""

    def jumped(self, assignments: Assignments, may_fork: bool) -> list[Self]:
        """Each run follows one of these, unless the flow has recorded its loss."""

    def shown(self, sighting: Sighting) -> Self: ...

    def arrived(self) -> Self:
        """They have no time left."""

    def is_finished(self) -> bool:
        """Whether every requirement is judged, so that they need not go on."""


class Duration(NamedTuple):
    """For each run, it is a polynomial in the start plus some number `beside` that. The polynomial
    may stop after its constant. The whole is known to lie `within` a range."""

    polynomial: Floats
    beside: Range = (0.0, 0.0)
    within: Range = UNKNOWN


R = TypeVar("R", bound=Runs)


class Party(NamedTuple, Generic[R]):
    """Runs that have met the same events."""

    runs: R
    sides: Sides
    # The triggers that are yet to fire at this instant.
    due: frozenset[int] = frozenset()
    # The longest flight to try next, and the triggers that have just fired at a graze.
    limit: float = inf
    grazed: frozenset[int] = frozenset()

    def with_side(self, index: int, side: SurfaceSide | None) -> Party[R]:
        return self._replace(sides=(*self.sides[:index], side, *self.sides[index + 1 :]))

    def on(self, runs: R | None) -> list[Party[R]]:
        return [] if runs is None else [self._replace(runs=runs)]


class Threat(NamedTuple):
    """A trigger that may fire during a flight."""

    # The surface's signs at the flight's start, and the range of its rate throughout.
    height: Signs
    slope: Range
    # Whether it would change nothing, if it fired alone.
    is_idle: bool

    @property
    def falls(self) -> bool:
        return falls(self.slope)


class Coast(NamedTuple, Generic[R]):
    """A flight without events, for a `share` of the time left, which is at most `length`."""

    end: R
    way: RangeSource
    share: float
    length: float
    # These hold throughout. They say nothing of the threats.
    sides: Sides
    threats: dict[int, Threat]
