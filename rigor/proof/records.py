"""What a certificate holds. Plain data: none of it is believed until it is checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rigor.model.problem import Source

CellVerdict = Literal["safe", "unsafe", "undecided"]
Verdict = Literal["proved", "refuted", "undecided"]
# (low, high); None is an unknown side.
Bound = tuple[float | None, float | None]


class Shape(NamedTuple):
    """Which monomials a step keeps: those of weighted degree up to `order`."""

    # One weight for each axis of the domain, then one for time.
    weights: tuple[int, ...]
    order: int
    # The same, for the Jacobian.
    slope_weights: tuple[int, ...]
    slope_order: int


class Step(NamedTuple):
    """The choices for one step of the flow."""

    # The step's length at the leaf's centre; None runs to the next landmark exactly.
    length: float | None
    # How the length varies with each of the leaf's coordinates; empty if it does not.
    tilt: tuple[float, ...]
    shape: Shape
    # The error is carried through the step in this many equal parts, rounded up to a power of two.
    parts: int


@dataclass(frozen=True)
class Cell:
    """A part of a leaf with one verdict. `path` leads from the leaf to it; see `cover`."""

    path: str
    verdict: CellVerdict
    # By requirement: its bounded value, and the time of its event.
    bounds: Mapping[str, Bound] = field(default_factory=dict)
    event_times: Mapping[str, Bound] = field(default_factory=dict)
    # Why it is undecided. A note, not a claim.
    reason: str = ""


@dataclass(frozen=True)
class Leaf:
    """A subdomain with a flow enclosure of its own. `path` leads from the domain to it."""

    path: str
    steps: tuple[Step, ...]
    cells: tuple[Cell, ...]
    # How many steps it says it has; by default, the true number.
    step_count: int = -1

    def __post_init__(self) -> None:
        if self.step_count < 0:
            object.__setattr__(self, "step_count", len(self.steps))


@dataclass(frozen=True)
class Counterexample:
    """A start that violates a requirement: an exact decimal for each axis."""

    start: Mapping[str, str]
    # The steps that prove it on its own; None if it lies in an unsafe cell.
    steps: tuple[Step, ...] | None = None


@dataclass(frozen=True)
class Certificate:
    source: Source
    arithmetic: str
    precision: int
    verdict: Verdict
    leaves: tuple[Leaf, ...]
    counterexample: Counterexample | None
    # The release that wrote it. A note, not a claim.
    producer: str = ""
