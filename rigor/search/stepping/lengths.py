"""Chooses a step's length, and the number of parts in which its error is carried."""

from __future__ import annotations

from dataclasses import dataclass
from math import frexp, inf

from rigor.kernels.rigorous.shapes import Aid
from rigor.model.limits import MAX_PARTS
from rigor.search.stepping.readings import StepReading
from rigor.search.tolerances import Tolerances
from rigor.search.traits import Traits
from rigor.search.tuning import TINY, TUNING


@dataclass
class LengthState:
    length: float
    parts: int = 1
    taken: int = 0
    # How fast errors may grow or turn: the e-foldings of a step, and of all the steps so far.
    rate: float = 0.0
    foldings: float = 0.0
    # Whether noise, or else curvature, made most of the error at the last reading.
    mostly_noise: bool = False
    mostly_curvature: bool = False


class LengthControl:
    """`used` is the length of the step that was last proposed. A *stretch* is a factor on it."""

    def __init__(self, traits: Traits, tolerances: Tolerances) -> None:
        self.traits, self.tolerances = traits, tolerances
        self.state = LengthState(traits.period / (1 if traits.sampled else TUNING.first_steps))
        self.used, self.retakes = 0.0, 0

    @property
    def was_instant(self) -> bool:
        """Whether a landmark cut the step so short that it says nothing about the next."""
        return self.used < TUNING.vanishing * min(self.state.length, self.traits.period)

    @property
    def longest(self) -> float:
        return min(TUNING.growth, self.traits.period / self.used)

    def retake(self, stretch: float) -> bool:
        """Whether the step may be taken again, with that stretch."""
        if self.retakes >= TUNING.retries:
            return False
        self.state.length = self.used * max(stretch, TUNING.least_retake)
        self.retakes += 1
        return True

    def follow(self, reading: StepReading, rate: float) -> None:
        added, state = reading.added, self.state
        state.rate, state.mostly_noise = rate, reading.is_noisy
        state.mostly_curvature = added.curvature > max(reading.others, added.rounding)

    def advance(self, stretch: float, aids: int) -> None:
        """Set the next step's length and parts, once this one is accepted."""
        state = self.state
        # A network's guess is extrapolated from the last step, so it cannot reach much further.
        settled = self.traits.has_network and state.taken >= TUNING.patience
        growth = 1 + TUNING.noticeable if settled else TUNING.growth
        factor = min(growth, max(1 / 2, stretch**TUNING.caution))
        # A step that a landmark cut short says nothing against a longer one.
        length = max(self.used * factor, state.length if factor >= 1 else 0)
        if state.mostly_noise:
            # A whole step is enclosed with the error of its end, however exact its polynomials.
            length = min(length, TUNING.negligible * self.traits.horizon)
        state.foldings, state.taken, self.retakes = state.foldings + state.rate, state.taken + 1, 0
        per_time = state.rate / self.used + TINY
        per_part, per_step = self._foldings(per_time * self.traits.horizon, aids)
        state.length = min(length, min(per_step, self.tolerances.stride) / per_time)
        state.rate = per_time * min(state.length, self.traits.horizon)
        halvings = frexp((1 - TUNING.negligible) * state.rate / per_part)[1]
        state.parts = min(MAX_PARTS, 1 << max(0, halvings))

    def _foldings(self, in_all: float, aids: int) -> tuple[float, float]:
        """The most e-foldings of a part, and of a step, if the whole horizon has `in_all`."""
        least = in_all / TUNING.many_steps
        if self.state.mostly_noise:
            return self.tolerances.fineness, max(self.tolerances.fineness, least)
        per_part = TUNING.part_foldings / (2 if aids & Aid.SIGNED else 1)
        one_part = self.state.mostly_curvature or least < TUNING.part_foldings
        return per_part, per_part if one_part else inf

    def stop_short_of(self, clearance: float) -> None:
        """Of a kink that is so many steps away, until they are as short as those that cross it."""
        if clearance > 0:
            share = max((1 - TUNING.noticeable) * clearance, TUNING.least_retake)
            self.state.length = min(self.state.length, share * self.used)

    def gap_stretch(self, reading: StepReading) -> float:
        """Time's part of a kink's gap grows with the square of the step's length."""
        if not (in_time := reading.gap_in_time):
            return inf
        tolerance, others = self.tolerances.kink, reading.added.gaps - in_time + reading.added.noise
        allowed = max(
            tolerance, self.tolerances.fineness * others, TUNING.negligible * reading.present
        )
        return float((allowed / in_time) ** (1 / 2 if allowed <= tolerance else 1))

    def bend_stretch(self, reading: StepReading) -> float:
        """Bounds on curvature and noise sum a layer's terms, so they are loose on a step over
        which it changes much."""
        added, spectrum = reading.added, reading.spectrum
        is_bent = added.curvature + added.blur > TUNING.noticeable * reading.others
        if not (is_bent and reading.is_noisy and self.traits.has_network):
            return inf
        return TUNING.most_sweep * spectrum.term(0, 0) / (spectrum.term(0, 1) + TINY)
