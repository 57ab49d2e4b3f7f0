"""Turns a step's aids on where they pay, and off again where they no longer do."""

from __future__ import annotations

from dataclasses import dataclass

from rigor.kernels.rigorous.shapes import Aid
from rigor.kernels.rigorous.tape import Tape
from rigor.search.stepping import probes
from rigor.search.stepping.budget import AddedErrors
from rigor.search.stepping.readings import StepReading
from rigor.search.tolerances import Tolerances
from rigor.search.traits import Traits
from rigor.search.tuning import TUNING


@dataclass
class AidState:
    chosen: int


class AidControl:
    def __init__(self, traits: Traits, tolerances: Tolerances, axes: int) -> None:
        # A single start's steps are too long for their curvature already.
        self.traits, averaged = traits, traits.averaged and axes > 0
        self.least = tolerances.aids | (Aid.MEAN | Aid.GENERATORS) * averaged
        # Noise and samples act from the first step on, before anything has been measured.
        first = Aid.NARROW * traits.noisy | Aid.TRIM * traits.sampled
        self.state = AidState(self.least | first)

    def follow(self, reading: StepReading, parts: int) -> None:
        added, others, aids = reading.added, reading.others, self.state.chosen
        # A signed form pays on the round error that noise makes. On a thin one it is the looser.
        is_bent = added.curvature > TUNING.noticeable * others
        if reading.is_noisy and is_bent and aids & Aid.NARROW and parts == 1:
            aids |= Aid.SIGNED if aids & Aid.ADJOINTS else Aid.ADJOINTS
        if 2 * (added.curvature + added.noise + added.gaps) > TUNING.negligible * others:
            aids |= Aid.NARROW
        # The adjoints of an averaged step are good enough for its curvature.
        curvature = added.curvature * (self.traits.has_network and not aids & Aid.MEAN)
        if added.blur + curvature > TUNING.noticeable * others:
            aids |= Aid.ADJOINTS
        needless = TUNING.negligible * others / TUNING.far
        if added.curvature < needless:
            aids &= ~Aid.SIGNED
            if added.noise + added.gaps + added.blur < needless:
                aids &= ~Aid.ADJOINTS
        self.state.chosen = aids | self.least

    def follow_maps(self, added: AddedErrors) -> None:
        if added.has_gaps or added.noise > added.rounding:
            self.state.chosen |= Aid.NARROW

    def allow_roots(self) -> bool:
        """Let a root reach 0. False if there is none, or if it may already."""
        if not self.traits.has_roots or self.state.chosen & Aid.ROOTS:
            return False
        self.state.chosen |= Aid.ROOTS
        return True

    def review_roots(self, tapes: list[Tape]) -> None:
        if self.state.chosen & Aid.ROOTS and not any(map(probes.has_crude_root, tapes)):
            self.state.chosen &= ~Aid.ROOTS
