"""What a run aims at, and what an undecided part of the domain weighs against that."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, ldexp
from typing import NamedTuple

from rigor.model.problem import Problem
from rigor.proof.cuts import MILLION, safe_side, unsafe_side
from rigor.proof.probability import masses_of
from rigor.proof.records import Cell, Leaf
from rigor.search.tuning import TUNING

DEFAULT_UNDECIDED = 0.005


@dataclass(frozen=True)
class Options:
    arithmetic: str = "binary64"
    precision: int | None = None
    undecided: float = DEFAULT_UNDECIDED
    tight: bool = False
    stop_at_refutation: bool = False
    probability_width: float | None = None
    # Whether the run may go on in Arb, if binary64 is what stands in its way.
    may_escalate: bool = False


class Amount(NamedTuple):
    """A part of the domain, by volume and by probability."""

    volume: float = 0.0
    mass: float = 0.0

    def plus(self, other: Amount) -> Amount:
        return Amount(self.volume + other.volume, self.mass + other.mass)


@dataclass(frozen=True)
class Goal:
    """How much may stay undecided, once a violation is known. That much has a *worth* of 1."""

    volume: float
    mass: float

    def worth(self, amount: Amount) -> float:
        return amount.volume / self.volume + amount.mass / self.mass

    def overshoot(self, amount: Amount) -> float:
        """By what factor the amount misses the goal."""
        return max(amount.volume / self.volume, amount.mass / self.mass)


def goal_of(problem: Problem, options: Options) -> Goal:
    # A goal of 0 is pursued as if it were the least that a claim can tell from 0.
    finest = TUNING.probability_leeway
    volume = max(options.undecided, finest) if options.undecided < 1 else inf
    if problem.distribution is None:
        return Goal(volume, inf)
    width = options.undecided if options.probability_width is None else options.probability_width
    outside = mass_outside(problem)
    # If the mass outside the domain rules the width out, it is enough to add little to that.
    room = width - outside if width > outside else TUNING.negligible * outside
    spare = TUNING.vanishing * room + finest / TUNING.negligible
    return Goal(volume, max(room - spare, finest))


def mass_outside(problem: Problem) -> float:
    return 1 - masses_of(problem).of_cell("")


def amount_of(problem: Problem, path: str) -> Amount:
    mass = 0.0 if problem.distribution is None else masses_of(problem).of_cell(path)
    return Amount(ldexp(1, -len(path)), mass)


def weight_of(problem: Problem, path: str) -> float:
    """How much a box matters to a run that may be stopped: by its probability, if it has one."""
    volume, mass = amount_of(problem, path)
    return volume if problem.distribution is None else mass + volume / TUNING.far


def undecided_in_cell(problem: Problem, leaf_path: str, cell: Cell) -> Amount:
    if cell.verdict != "undecided":
        return Amount()
    path, cut = leaf_path + cell.path, cell.cut
    volume, mass = amount_of(problem, path)
    if cut is None:
        return Amount(volume, mass)
    if mass:
        masses = masses_of(problem)
        mass -= masses.of_side(path, safe_side(cut)) + masses.of_side(path, unsafe_side(cut))
    return Amount(volume * (MILLION - cut.safe - cut.unsafe) / MILLION, mass)


def undecided_in(problem: Problem, leaf: Leaf) -> Amount:
    total = Amount()
    for cell in leaf.cells:
        total = total.plus(undecided_in_cell(problem, leaf.path, cell))
    return total
