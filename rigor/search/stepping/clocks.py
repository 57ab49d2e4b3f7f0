"""Gives each start its own clock, so that a leaf's starts make their sharp manoeuvres together.

A kink costs the square of the range over which its argument straddles zero. If each start's clock
leads or lags by as much as it does on the way there, only terms of second order are left of that.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, frexp, inf, ldexp
from typing import NamedTuple

import numpy as np

from rigor.kernels.guesses.steering import network_tilt, state_tilt
from rigor.kernels.rigorous.space import Space, cached_with_spaces
from rigor.kernels.rigorous.states import Front, StateSet
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.model.problem import Signal
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.stepping import probes
from rigor.search.stepping.budget import ErrorBudget
from rigor.search.stepping.readings import StepReading
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING


class Approach(NamedTuple):
    """To a kink, from the end of the last step and in its lengths."""

    # Until the first start may reach the kink, once they are lined up.
    clearance: float
    # By axis, the change of the clocks that lines them up.
    shift: Floats


@dataclass
class ClockState:
    # By axis, how the clocks change for each unit of a step's length.
    tilt: list[float]


class ClockControl:
    def __init__(self, system: System, axes: int, signals: Mapping[str, Signal] | None) -> None:
        self.traits, given = traits_of(system), signals or {}
        driving = (given[name] for name in given.keys() & self.traits.driving)
        self.switches = sorted({time for signal in driving for time in signal.times})
        # All starts meet a sample or a signal's switch together.
        self.may_tilt = bool(axes) and not self.switches and not self.traits.sampled
        self.state = ClockState([0.0] * len(system.starts))

    def next_step(
        self, front: Front, length: float
    ) -> tuple[float | None, tuple[float, ...], float]:
        """A length that the rules allow, in few digits, or None to reach the next landmark; the
        step's tilt; and the time that it covers."""
        (now, *offsets), landmark = front.time.clock, self.traits.landmarks[front.mark + 1]
        passed = bisect_right(self.switches, front.time.earliest)
        end = min(landmark, self.switches[passed] if passed < len(self.switches) else inf)
        remaining = end - now
        if remaining <= (1 + TUNING.negligible) * length:
            if end == landmark:
                return None, (), remaining
            # The clock must land on a switch exactly, which it does from half of the way there.
            length = remaining if now + remaining == end else _rounded(remaining * TUNING.caution)
            return length, (), length
        length = _rounded(remaining / ceil(remaining / length - TUNING.negligible))
        return length, self._tilt(offsets, length, remaining), length

    def _tilt(self, offsets: list[float], length: float, remaining: float) -> tuple[float, ...]:
        if not any(offsets) and not any(self.state.tilt):
            return ()
        # Every start must reach the landmark together, so the tilt unwinds towards it.
        pairs = zip(offsets, self.state.tilt, strict=True)
        wanted = [old + length * new for old, new in pairs]
        wanted = _capped(wanted, TUNING.most_tilt * (remaining - length))
        change = [new - old for old, new in zip(offsets, wanted, strict=True)]
        bits = TUNING.tilt_bits if self.traits.has_network else TUNING.fine_tilt_bits
        unit = ldexp(1, frexp(length)[1] - bits)
        return tuple(
            int(c / unit) * unit for c in _capped(change, (1 - TUNING.noticeable) * length)
        )

    def follow(
        self,
        states: StateSet,
        tape: Tape,
        step: ValidatedStep,
        reading: StepReading,
        budget: ErrorBudget,
    ) -> None:
        if not self.may_tilt or states.guide is None:
            return
        tilt: list[float] | None = [0.0] * len(self.state.tilt)
        if self.traits.driven and (layer := probes.last_layer(tape)):
            field, half_step = tape.operations[-1].value, states.guide.half_step
            calming = TUNING.noticeable, TUNING.tilt_damping
            tilt = network_tilt(layer.value, field, self.traits.driven, half_step, *calming)
        elif reading.spectrum.alpha > TUNING.vanishing and not budget.state.kinked:
            tilt = state_tilt(step.series, budget.weights, 1 - TUNING.least_gain)
        if tilt is not None:
            self.state.tilt = _capped([TUNING.tilt_gain * each for each in tilt], TUNING.most_tilt)

    def line_up_at(self, kink: Approach, shortening: float) -> None:
        """Within the next step, which is that many times shorter than the last."""
        if self.may_tilt:
            self.state.tilt = _capped((kink.shift * shortening).tolist(), 1 - TUNING.noticeable)


def next_kink(tape: Tape) -> Approach | None:
    """The one that the leaf is passing, or else will reach first, unless it is far away."""
    arguments = [kink.arg for kink in probes.kinks_of(tape)]
    if not 0 < sum(argument.width for argument in arguments) <= TUNING.few_kinks:
        return None
    terms = np.hstack([argument.value.floats() for argument in arguments])
    at_end, is_curved = _at_the_end(arguments[0].value.space)
    value, rate, *slopes = at_end @ terms
    rate = np.copysign(2 * abs(rate) + TINY, rate)
    deviations = np.hstack([argument.gaps()[1] for argument in arguments])
    blur = (is_curved @ abs(terms) + deviations) / abs(rate)
    arrival, shifts = -value / rate, -np.reshape(slopes, (len(slopes), len(rate))) / rate
    spread = blur + abs(shifts).sum(axis=0)
    ahead = (-spread < arrival) & (arrival - spread < TUNING.far) & (spread < 1 / TUNING.vanishing)
    if not ahead.any():
        return None
    first = int(np.where(ahead, abs(arrival), np.inf).argmin())
    return Approach(float(arrival[first] - blur[first]), shifts[:, first])


@cached_with_spaces
def _at_the_end(space: Space) -> tuple[Floats, Floats]:
    """Rows that give a polynomial's value, rate and slopes at the step's end, for the centre; and
    which monomials they leave out."""
    starts, time = space.exponents[:, :-1], space.exponents[:, -1]
    degree = starts.sum(axis=1)
    rows = np.vstack([degree == 0, (degree == 0) * time, (starts * (degree == 1)[:, None]).T])
    return rows.astype(float), (degree > 1).astype(float)


def _capped(values: Sequence[float], limit: float) -> list[float]:
    """Scaled down, if need be, so that their magnitudes sum to at most the limit."""
    total = sum(map(abs, values))
    return [value if total <= limit else value * limit / total for value in values]


def _rounded(length: float) -> float:
    mantissa, exponent = frexp(length)
    return ldexp(round(ldexp(mantissa, TUNING.length_bits)), exponent - TUNING.length_bits)
