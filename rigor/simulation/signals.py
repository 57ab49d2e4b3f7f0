"""The signals that disturbances and noise follow in a simulation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.errors import InputError
from rigor.model import graph
from rigor.model.constants import approximate, compare
from rigor.model.graph import Node
from rigor.model.problem import Disturbance, Normal, Problem, Signal
from rigor.simulation.floats import Floats

# A random signal takes this many evenly spread values, and half of the time one of the two ends.
_RANDOM_LEVELS = 33
_MOST_PIECES = 256
# An end that is no decimal moves inward by about 10 to the minus this, times the range.
_END_DIGITS = 9


class SignalTable(NamedTuple):
    """Row i of `values` has every disturbance from times[i] until the next. So `noise` has every
    noise, unless they all stay at their means."""

    times: Floats
    values: Floats
    noise: Floats | None = None


class RandomSignals:
    """Each start has signals of its own, which depend only on the seed and the start's number.

    With `given` signals, all starts share those, and only the other noise is drawn.
    """

    def __init__(self, seed: int = 0, given: Mapping[str, Signal] | None = None) -> None:
        self.seed, self.given = seed, given

    def signals(self, problem: Problem, number: int) -> dict[str, Signal]:
        samples = tuple(sample_times(problem).tolist()) if problem.noise else ()
        signals = {
            name: Signal(samples, tuple(map(repr, column.tolist())))
            for name, column in zip(problem.noise, self._noise(problem, number).T, strict=True)
        }
        if self.given is not None:
            return signals | dict(self.given)
        times, picks = self._draw(problem, number)
        return signals | {
            disturbance.name: signal_of(times, column, levels_of(disturbance, _RANDOM_LEVELS))
            for disturbance, column in zip(problem.disturbances, picks.T, strict=True)
        }

    def schedule(self, problem: Problem, number: int) -> SignalTable:
        if self.given and not self.given.keys().isdisjoint(problem.noise):
            return schedule_of(problem, self.signals(problem, number))
        if self.given is None and problem.disturbances:
            times, picks = self._draw(problem, number)
            values = values_of(problem, picks, _RANDOM_LEVELS)
        else:
            times, values, _ = schedule_of(problem, self.given)
        if not problem.noise:
            return SignalTable(times, values)
        samples = sample_times(problem)
        both = np.union1d(times, samples)
        rows, draws = (np.searchsorted(each, both, side="right") - 1 for each in (times, samples))
        return SignalTable(both, values[rows], self._noise(problem, number)[draws])

    def _noise(self, problem: Problem, number: int) -> Floats:
        """As [sample][noise]."""
        count = len(sample_times(problem)) if problem.noise else 0
        draws = np.empty((count, len(problem.noise)))
        for index, law in enumerate(problem.noise.values()):
            random = np.random.default_rng([self.seed, 3, number, index])
            if isinstance(law, Normal):
                draws[:, index] = random.normal(
                    approximate(law.mean), approximate(law.sigma), count
                )
            else:
                low, high = approximate(law.low), approximate(law.high)
                shares = random.random(count)
                draws[:, index] = np.clip(low * (1 - shares) + high * shares, low, high)
        return draws

    def _draw(self, problem: Problem, number: int) -> tuple[Floats, NDArray[np.intp]]:
        random = np.random.default_rng([self.seed, 1, number])
        # Slow signals and fast ones disturb different loops, so every rate gets its turn.
        pieces = int(_MOST_PIECES ** random.random())
        times = np.unique(np.append(0, random.random(pieces - 1) * approximate(problem.horizon)))
        shares = np.clip(random.uniform(-0.5, 1.5, (len(times), len(problem.disturbances))), 0, 1)
        return times, np.rint(shares * (_RANDOM_LEVELS - 1)).astype(np.intp)


@lru_cache(maxsize=4)
def sample_times(problem: Problem) -> Floats:
    """Rounding the exact multiples of the period makes equal times equal floats."""
    if problem.period is None:
        return np.zeros(0)
    horizon, period = approximate(problem.horizon), approximate(problem.period)
    counts = range(math.floor(horizon / period * (1 + 1e-12)) + 1)
    if exact := graph.rational(problem.period):
        multiples = [exact.numerator * k / exact.denominator for k in counts]
    else:
        multiples = [approximate(problem.period * k) for k in counts]
    return np.unique([time for time in multiples if time <= horizon])


def schedule_of(problem: Problem, signals: Mapping[str, Signal] | None = None) -> SignalTable:
    """Without a signal, a disturbance stays at the middle of its range and a noise at its mean."""
    given = signals or {}
    times = np.array(sorted({0.0}.union(*(signal.times for signal in given.values()))))

    def table(middles: Mapping[str, Node]) -> Floats:
        values = np.empty((len(times), len(middles)))
        for (name, middle), column in zip(middles.items(), values.T, strict=True):
            if signal := given.get(name):
                pieces = np.searchsorted(signal.times, times, side="right") - 1
                column[:] = np.array([float(value) for value in signal.values])[pieces]
            else:
                column[:] = approximate(middle)
        return values

    middles = {w.name: (w.low + w.high) * Fraction(1, 2) for w in problem.disturbances}
    means = {name: law.mean for name, law in problem.noise.items()}
    return SignalTable(times, table(middles), table(means))


def signal_of(times: Floats, picks: NDArray[np.intp], levels: Sequence[str]) -> Signal:
    """The signal that has the value levels[picks[i]] from times[i]."""
    switches = np.flatnonzero(np.diff(picks, prepend=-1))
    return Signal(tuple(times[switches].tolist()), tuple(levels[i] for i in picks[switches]))


def values_of(problem: Problem, picks: NDArray[np.intp], count: int) -> Floats:
    """The floats for a table that picks, in each disturbance's column, among `count` levels."""
    levels = np.array([_float_levels(disturbance, count) for disturbance in problem.disturbances])
    values: Floats = levels.reshape(-1, count)[np.arange(len(levels)), picks]
    return values


@lru_cache(maxsize=1024)
def _float_levels(disturbance: Disturbance, count: int) -> Floats:
    return np.array([float(level) for level in levels_of(disturbance, count)])


@lru_cache(maxsize=1024)
def levels_of(disturbance: Disturbance, count: int) -> tuple[str, ...]:
    """Exact decimals, evenly spread over the range. `count` is one more than a power of 2."""
    width = approximate(disturbance.high - disturbance.low)
    if not 0 < width < math.inf:
        raise InputError(f"[disturbances] {disturbance.name}: the range is beyond binary64")
    unit = Fraction(10) ** (math.floor(math.log10(width)) - _END_DIGITS)
    low = _decimal_end(disturbance.low, unit, inward=1)
    high = _decimal_end(disturbance.high, unit, inward=-1)
    return tuple(_text(low + (high - low) * k / (count - 1)) for k in range(count))


def _decimal_end(end: Node, unit: Fraction, inward: int) -> Fraction:
    """The end itself if it is a decimal, and else a multiple of `unit` that is just inside."""
    exact = graph.rational(end)
    if exact is not None and _places(exact) is not None:
        return exact
    nearest = Fraction(approximate(end))
    nearest += Fraction(approximate(end - nearest))  # The range may be narrow beside its ends.
    value = round(nearest / unit) * unit
    return value if compare(graph.number(value), end) == inward else value + inward * unit


def _places(value: Fraction) -> int | None:
    """How many decimal places it has; None if they do not end."""
    counts = range(value.denominator.bit_length())
    return next((count for count in counts if 10**count % value.denominator == 0), None)


def _text(value: Fraction) -> str:
    places = _places(value) or 0
    return format(Decimal(f"{int(value * 10**places)}e-{places}"), "f")
