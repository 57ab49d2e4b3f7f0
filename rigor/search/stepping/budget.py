"""Accounts for a flow's error: its size beside the states, and what would have avoided it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import isfinite
from typing import NamedTuple

import numpy as np

from rigor.kernels.guesses.steering import relative_errors, sizes_of, thickness, variations
from rigor.kernels.guesses.terms import by_axis, terms_of
from rigor.kernels.rigorous.states import Front, StateSet
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING


class AddedErrors(NamedTuple):
    """What a step or a map added, relative to the states' sizes, by source."""

    truncation: float
    slope: float
    curvature: float
    gaps: float
    noise: float
    rounding: float
    blur: float

    @property
    def has_gaps(self) -> bool:
        """Whether a kink acted. One that is far away adds only rounding."""
        return self.gaps > TUNING.far * self.rounding + TUNING.least_leeway


@dataclass
class BudgetState:
    # Each state's largest size so far.
    scale: list[float]
    # The shares of the error that would be avoided: by a narrower leaf, for each axis...
    blame: Floats
    # ...and by a smaller tolerance. Then the share of noise, which nothing avoids.
    tolerated: float = 0.0
    inherent: float = 0.0
    # The largest of the states' relative errors.
    error: float = 0.0
    # What the last sample's maps added.
    at_sample: float = 0.0
    # The last step's truncation for each unit of the terms that it left out.
    unit: float = 0.0
    # Whether the flow has crossed a kink in its field.
    kinked: bool = False


class ErrorBudget:
    """`weights` make errors relative. `fine_weights` also heed a state that is still small."""

    def __init__(self, system: System, tolerances: Tolerances) -> None:
        self.traits, self.tolerances = traits_of(system), tolerances
        count = len(system.groups[0].names)
        # Held outputs come last, and their error shows in the other states soon enough.
        self.moving = max(1, count - len(system.held))
        self.weights = self.fine_weights = [0.0] * count
        self.no_blame = [0.0] * len(system.starts)
        self.state = BudgetState([0.0] * count, np.zeros(len(system.starts)))

    @property
    def tolerance(self) -> float:
        """The truncation that a step may add now."""
        tolerances = self.tolerances
        return max(tolerances.step, tolerances.kink * self.state.kinked, self.traits.finest)

    @property
    def blamed(self) -> float:
        """The share of the error that a narrower leaf would avoid."""
        return float(np.nan_to_num(self.state.blame).sum())

    def rescale(self, states: StateSet) -> None:
        state, (sizes, errors) = self.state, sizes_of(states.states, states.errors)
        sizes = [size + state.inherent * error for size, error in zip(sizes, errors, strict=True)]
        if self.tolerances.relative:
            # A state that passes through 0 keeps a share of its last size.
            triples = zip(state.scale, sizes, errors, strict=True)
            state.scale = [max(old / 2, new + e / TUNING.vanishing) for old, new, e in triples]
            self.weights = self.fine_weights = [1 / (size + TINY**0.5) for size in state.scale]
            return
        # States that rest at zero have no size but their error's.
        if not any(state.scale) and max(sizes) < TUNING.far * max(errors):
            sizes = [size + TUNING.vanishing for size in sizes]
        state.scale = list(map(max, state.scale, sizes))
        least = TUNING.vanishing * max(state.scale) + TINY**0.5
        pairs = list(zip(state.scale, self.tolerances.sizes or [least] * len(sizes), strict=True))
        self.weights = [1 / max(size, least, typical) for size, typical in pairs]
        self.fine_weights = [
            1 / max(size, min(least, typical or least), typical * self.traits.noisy)
            for size, typical in pairs
        ]

    def has_decayed(self, front: Front) -> bool:
        """Whether some state is now tiny beside its largest size, to which its error is held."""
        sizes = front.strands[-1].sets[0].states.magnitudes()
        return bool((sizes < TUNING.vanishing * np.array(self.state.scale)).any())

    def measure(self, front: Front) -> None:
        boxes = (relative_errors(strand.sets[0].errors, self.weights) for strand in front.strands)
        self.state.error = max(max(box[: self.moving]) for box in boxes)

    def book(self, blamed: Iterable[float], tolerated: float, noise: float) -> None:
        """New errors, beside the one that was last measured."""
        state, blamed = self.state, list(blamed)
        old = max(state.error, self.traits.finest)
        total = old + tolerated + noise + float(sum(blamed))
        state.inherent = (old * state.inherent + noise) / total
        pairs = zip(state.blame.tolist(), blamed, strict=True)
        state.blame = np.array([(old * share + new) / total for share, new in pairs])
        state.tolerated = (old * state.tolerated + tolerated) / total

    def present(self, states: StateSet, weights: list[float], least: float) -> float:
        """The error beside which a new one is small, or 0 if it is plainly below `least`."""
        if self.traits.sampled:
            return self.state.error  # Samples add more than any step does.
        if min(relative_errors(states.errors, weights)[: self.moving]) < least:
            return 0.0
        return min(thickness(states.errors, weights)[: self.moving])

    def floor(self, present: float, added: AddedErrors, length: float) -> float:
        """The truncation that would be negligible in a step, beside its share of the error that is
        present, and beside what noise, kinks and samples add."""
        others = added.noise + added.gaps + self.state.at_sample * length / self.traits.period
        share = present * length / self.traits.horizon
        return max(self.tolerance, TUNING.negligible * max(share, others))

    def spread(self, states: StateSet, step: ValidatedStep, weights: list[float]) -> list[float]:
        """The error that comes of the Jacobian's varying over the leaf, by axis."""
        spread = by_axis(step.jacobian.space, variations(step, states.errors, weights, self.moving))
        # The error's box overstates it greatly.
        return [TUNING.negligible * s for s in spread] if isfinite(sum(spread)) else self.no_blame

    def room_for_terms(self, tolerance: float, trimmed: bool) -> float:
        """Terms of the state that a step leaves out are lost, or only widen its a priori set."""
        return tolerance if trimmed else (self.state.error + TUNING.far * tolerance) / 2

    def classes_to_keep(self, states: StateSet, weakness: tuple[int, ...], room: float) -> int:
        """The least order in the starts that leaves out at most that much of the states."""
        by_class = terms_of(states.states, weakness, self.weights, largest=True).by_class()
        while len(by_class) > 2 and (room := room - by_class[-1]) > 0:
            by_class.pop()
        return len(by_class) - 1
