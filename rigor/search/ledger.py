"""Accounts for a flow's error: its size beside the states, and what would have avoided it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.proof.flow import Front
from rigor.proof.slabs import Floats
from rigor.proof.state_sets import StateSet
from rigor.proof.system import System
from rigor.search import probes
from rigor.search.shapes import TINY
from rigor.search.traits import Limits, traits_of

# A state that is smaller than this share of the largest is not held to its own size.
SMALL_STATE = 1e-4
# The error's box overstates what the Jacobian's spread adds, by about the inverse of this.
SPREAD_SHARE = 0.1
# Less than this is only the allowance for underflow.
NO_GAP = 1e-40


class Errors(NamedTuple):
    """What a step or a map added, relative to the states' sizes, by source."""

    truncation: float
    slope: float
    curvature: float
    gaps: float
    noise: float
    rounding: float
    blur: float


class Ledger:
    """`error` is the largest of the states' errors, each times its entry of `weights`.

    `blame` is, for each axis, the share of it that a narrower leaf would avoid, and `tolerated` the
    share that a smaller tolerance would. `inherent` is the share of noise.
    """

    def __init__(self, system: System, limits: Limits) -> None:
        self.traits, self.typical = traits_of(system), limits.sizes
        self.relative = limits.relative
        count = len(system.groups[0].names)
        # Held outputs come last, and their error shows in the other states soon enough.
        self.moving = max(1, count - len(system.held))
        # Each state's largest size so far. `fine_weights` heed a state that is still small.
        self.scale = self.weights = self.fine_weights = np.zeros(count)
        self.blame = np.zeros(len(system.starts))
        self.error = self.tolerated = self.inherent = 0.0
        # What the last sample's maps added.
        self.at_sample = 0.0

    def rescale(self, motion: StateSet, is_first: bool) -> None:
        sizes = motion.states.magnitudes() + self.inherent * motion.errors.box()
        if self.relative:
            # A state that passes through 0 keeps a share of its last size.
            self.scale = np.maximum(self.scale / 2, sizes + motion.errors.box() / SMALL_STATE)
            self.weights = self.fine_weights = 1 / (self.scale + 1e-200)
            return
        self.scale = np.maximum(self.scale, sizes)
        # States that rest at zero have no size but their error's.
        if is_first and self.scale.max() < min(1e-9, 100 * motion.errors.box().max()):
            self.scale += 1e-6
        least = np.full(len(sizes), SMALL_STATE * self.scale.max() + 1e-200)
        typical = np.array(self.typical or least)
        self.weights = 1 / np.maximum(self.scale, np.maximum(least, typical))
        own = np.where(typical > 0, np.minimum(least, typical), least)
        self.fine_weights = 1 / np.maximum(self.scale, np.maximum(own, typical * self.traits.noisy))

    def has_decayed(self, front: Front) -> bool:
        """Whether some state is now tiny beside its largest size, to which its error is held."""
        sizes = front.strands[-1].sets[0].states.magnitudes()
        return bool((sizes < SMALL_STATE * self.scale).any())

    def measure(self, front: Front) -> None:
        boxes = (strand.sets[0].errors.box() * self.weights for strand in front.strands)
        self.error = max(max(box.tolist()[: self.moving]) for box in boxes)

    def book(self, blamed: Floats | float, tolerated: float, noise: float) -> None:
        """New errors, beside the one that was last measured."""
        old = max(self.error, self.traits.finest)
        total = old + tolerated + noise + float(np.sum(blamed))
        self.inherent = (old * self.inherent + noise) / total
        self.blame = (old * self.blame + blamed) / total
        self.tolerated = (old * self.tolerated + tolerated) / total

    def present(self, motion: StateSet, weights: Floats) -> float:
        """The error beside which a new one is small. Samples add more than any step does."""
        if self.traits.sampled:
            return self.error
        return float((probes.thickness(motion.errors) * weights)[: self.moving].min())

    def spread(self, motion: StateSet, passage: ValidatedStep, weights: Floats) -> Floats | float:
        """The error that comes of the Jacobian's varying over the leaf, by axis."""
        count = len(weights)
        terms = abs(passage.jacobian.floats()).reshape(-1, count, count)
        sizes = (motion.errors.box() @ terms * weights)[:, : self.moving].max(axis=1)
        spread: Floats = sizes @ (passage.jacobian.space.exponents[:, :-1] > 0)
        return SPREAD_SHARE * spread if np.isfinite(spread).all() else 0.0

    def gaps_by_cause(self, tape: Tape, gaps: float) -> tuple[Floats | float, float]:
        """The parts of the kinks' gaps that are each axis's, and the part that is time's."""
        if gaps < NO_GAP or (shares := probes.gap_shares(tape)) is None:
            return 0.0, 0.0
        # What the step's own gap adds to the error has the same causes as the gap.
        shares[-1] *= self.error / (self.error + gaps)
        parts = gaps * shares / (shares.sum() + TINY)
        return parts[:-2], float(parts[-2])

    def worst_map(
        self, tapes: list[Tape], passage: ValidatedStep | None, steps: float
    ) -> tuple[Errors, Tape]:
        """What a sample's map adds to the moving states, over so many steps like the passage."""
        count = len(self.weights)
        reach = np.diag(np.arange(count) < self.moving) * 1.0
        if passage:
            reach = reach + 2 * steps * passage.jacobian.magnitudes().reshape(count, count)
        elif self.moving < count:
            reach = np.eye(count)
        felt = [Errors(*(t.sources @ reach * self.weights).max(axis=1).tolist()) for t in tapes]
        return max(zip(felt, tapes, strict=True), key=lambda pair: sum(pair[0]))

    def classes_to_keep(self, motion: StateSet, weakness: tuple[int, ...], room: float) -> int:
        """The least order in the starts that leaves out at most that much of the states."""
        by_class = probes.sizes_by_class(motion.states, self.weights, weakness)
        while len(by_class) > 2 and (room := room - by_class[-1]) > 0:
            by_class.pop()
        return len(by_class) - 1
