"""Accounts for a flow's error: its size beside the states, and what would have avoided it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rigor.kernels.rigorous.step import ValidatedStep
from rigor.proof.flow import Front
from rigor.proof.slabs import Floats
from rigor.proof.state_sets import StateSet
from rigor.proof.system import System
from rigor.search.stepping import probes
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
    scale: Floats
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
        self.weights = self.fine_weights = np.zeros(count)
        self.state = BudgetState(np.zeros(count), np.zeros(len(system.starts)))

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
        state, errors = self.state, states.errors.box()
        sizes = states.states.magnitudes() + state.inherent * errors
        if self.tolerances.relative:
            # A state that passes through 0 keeps a share of its last size.
            state.scale = np.maximum(state.scale / 2, sizes + errors / TUNING.vanishing)
            self.weights = self.fine_weights = 1 / (state.scale + TINY**0.5)
            return
        # States that rest at zero have no size but their error's.
        resting = not state.scale.any() and sizes.max() < TUNING.far * errors.max()
        state.scale = np.maximum(state.scale, sizes + resting * TUNING.vanishing)
        least = np.full(len(sizes), TUNING.vanishing * state.scale.max() + TINY**0.5)
        typical = np.array(self.tolerances.sizes or least)
        self.weights = 1 / np.maximum(state.scale, np.maximum(least, typical))
        own = np.where(typical > 0, np.minimum(least, typical), least)
        self.fine_weights = 1 / np.maximum(
            state.scale, np.maximum(own, typical * self.traits.noisy)
        )

    def has_decayed(self, front: Front) -> bool:
        """Whether some state is now tiny beside its largest size, to which its error is held."""
        sizes = front.strands[-1].sets[0].states.magnitudes()
        return bool((sizes < TUNING.vanishing * self.state.scale).any())

    def measure(self, front: Front) -> None:
        boxes = (strand.sets[0].errors.box() * self.weights for strand in front.strands)
        self.state.error = max(max(box.tolist()[: self.moving]) for box in boxes)

    def book(self, blamed: Floats | float, tolerated: float, noise: float) -> None:
        """New errors, beside the one that was last measured."""
        state = self.state
        old = max(state.error, self.traits.finest)
        total = old + tolerated + noise + float(np.sum(blamed))
        state.inherent = (old * state.inherent + noise) / total
        state.blame = (old * state.blame + blamed) / total
        state.tolerated = (old * state.tolerated + tolerated) / total

    def present(self, states: StateSet, weights: Floats, least: float) -> float:
        """The error beside which a new one is small, or 0 if it is plainly below `least`."""
        if self.traits.sampled:
            return self.state.error  # Samples add more than any step does.
        if (states.errors.box() * weights)[: self.moving].min() < least:
            return 0.0
        return float((probes.thickness(states.errors) * weights)[: self.moving].min())

    def floor(self, present: float, added: AddedErrors, length: float) -> float:
        """The truncation that would be negligible in a step, beside its share of the error that is
        present, and beside what noise, kinks and samples add."""
        others = added.noise + added.gaps + self.state.at_sample * length / self.traits.period
        share = present * length / self.traits.horizon
        return max(self.tolerance, TUNING.negligible * max(share, others))

    def spread(self, states: StateSet, step: ValidatedStep, weights: Floats) -> Floats | float:
        """The error that comes of the Jacobian's varying over the leaf, by axis."""
        count = len(weights)
        terms = abs(step.jacobian.floats()).reshape(-1, count, count)
        sizes = (states.errors.box() @ terms * weights)[:, : self.moving].max(axis=1)
        spread: Floats = sizes @ (step.jacobian.space.exponents[:, :-1] > 0)
        # The error's box overstates it greatly.
        return TUNING.negligible * spread if np.isfinite(spread).all() else 0.0

    def room_for_terms(self, tolerance: float, trimmed: bool) -> float:
        """Terms of the state that a step leaves out are lost, or only widen its a priori set."""
        return tolerance if trimmed else (self.state.error + TUNING.far * tolerance) / 2

    def classes_to_keep(self, states: StateSet, weakness: tuple[int, ...], room: float) -> int:
        """The least order in the starts that leaves out at most that much of the states."""
        by_class = probes.sizes_by_class(states.states, self.weights, weakness)
        while len(by_class) > 2 and (room := room - by_class[-1]) > 0:
            by_class.pop()
        return len(by_class) - 1
