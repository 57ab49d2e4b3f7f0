"""Dormand-Prince 8(5,3) for many starts at once, each with its own step length.

SciPy supplies the coefficients. Its own driver would give all starts one step, so that a start
that blows up would stop the rest.

A point is a column: the states, then time, then values that stay constant during a step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigor.simulation.floats import Floats
from rigor.simulation.tableau import dormand_prince

Indices = NDArray[np.intp]

DOP853 = dormand_prince()
_STAGES = DOP853.n_stages
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 6.0
# A start is given up when its step is this small a part of the time ...
_SHORTEST_STEP = 1e-14
# ... or when this many tries together cover less than this part of the way, as in a sliding mode.
_STALL_TRIES, _STALL_PROGRESS = 1000, 0.005


@dataclass(frozen=True)
class Arcs:
    """One step of each of some starts, as polynomials in the fraction of the step."""

    starts: Indices
    origins: Floats
    lengths: Floats
    # Shape (7, states, starts), in the nested form of Hairer's dense output.
    coefficients: Floats

    def take(self, which: Indices) -> Arcs:
        return Arcs(
            self.starts[which],
            self.origins[:, which],
            self.lengths[which],
            self.coefficients[:, :, which],
        )

    def at(self, fractions: Floats) -> Floats:
        """Points of shape (rows, samples, starts), for fractions of shape (samples, starts)."""
        states = self.coefficients.shape[1]
        change = np.zeros((states, len(fractions), len(self.starts)))
        for i, coefficient in enumerate(self.coefficients[::-1]):
            change += coefficient[:, None]
            change *= 1 - fractions if i % 2 else fractions
        points = np.repeat(self.origins[:, None], len(fractions), axis=1)
        points[:states] += change
        points[states] += fractions * self.lengths
        return points


class Flow:
    """The current point of every start. Those that cannot go on are `failed`, and stay put."""

    def __init__(
        self,
        field: Callable[[Floats], Floats],
        points: Floats,
        states: int,
        tolerance: float,
        longest_step: float,
    ) -> None:
        self.points = points
        self.failed = ~np.isfinite(points).all(axis=0)
        self._field, self._states = field, states
        self._tolerance, self._longest = tolerance, longest_step
        self._lengths = np.full(points.shape[1], longest_step / 8)

    @property
    def times(self) -> Floats:
        times: Floats = self.points[self._states]
        return times

    def advance(self, end: float) -> Iterator[Arcs]:
        """Move every start to the time `end`, yielding the steps as they are taken."""
        slopes = self._field(self.points)
        self.failed |= ~np.isfinite(slopes).all(axis=0)
        way, marks, tries = end - self.times, self.times.copy(), 0
        while (active := np.flatnonzero(~self.failed & (self.times < end))).size:
            arcs = self._try_step(active, slopes, end)
            if arcs.starts.size:
                yield arcs
            shortest = _SHORTEST_STEP * np.maximum(self.times, self._longest)
            stuck = self._lengths < shortest
            tries += 1
            if tries % _STALL_TRIES == 0:
                stuck |= self.times - marks < _STALL_PROGRESS * way
                marks = self.times.copy()
            self.failed |= stuck & (self.times < end)

    def _try_step(self, active: Indices, slopes: Floats, end: float) -> Arcs:
        n, origins, wanted = self._states, self.points[:, active], self._lengths[active]
        last = wanted >= end - origins[n]
        lengths = np.where(last, end - origins[n], wanted)
        stages = np.empty((_STAGES + 4, n, len(active)))
        stages[0] = slopes[:, active]

        def stage(index: int, weights: Floats, fraction: float) -> Floats:
            points = origins.copy()
            points[:n] += lengths * _combine(weights[:index], stages)
            points[n] += lengths * fraction
            stages[index] = self._field(points)
            return points

        for i in range(1, _STAGES):
            stage(i, DOP853.A[i], DOP853.C[i])
        ends = stage(_STAGES, DOP853.B, 1.0)
        for i in range(3):
            stage(_STAGES + 1 + i, DOP853.A_EXTRA[i], DOP853.C_EXTRA[i])
        ends[n, last] = end

        error = self._error(origins[:n], ends[:n], lengths, stages)
        accepted = error <= 1
        proposed = lengths * np.clip(_SAFETY * error ** (-1 / 8), _MOST_SHRINK, _MOST_GROWTH)
        # A step cut short by `end` says nothing against the longer one.
        proposed = np.where(last & accepted, np.maximum(proposed, wanted), proposed)
        self._lengths[active] = np.minimum(proposed, self._longest)
        self.points[:, active[accepted]] = ends[:, accepted]
        slopes[:, active[accepted]] = stages[_STAGES][:, accepted]

        change, first, final = ends[:n] - origins[:n], stages[0], stages[_STAGES]
        cubic = [change, lengths * first - change, 2 * change - lengths * (first + final)]
        coefficients = np.concatenate([cubic, lengths * _combine(DOP853.D, stages)])
        return Arcs(active, origins, lengths, coefficients).take(np.flatnonzero(accepted))

    def _error(self, before: Floats, after: Floats, lengths: Floats, stages: Floats) -> Floats:
        """Each step's error as a multiple of the tolerance; infinite if anything is undefined."""
        size = np.maximum(np.abs(before), np.abs(after))
        # The absolute part of the tolerance shrinks with a system whose states are all small.
        scale = self._tolerance * (size + np.clip(size.max(axis=0), 1e-100, 1))
        fifth = np.square(lengths * _combine(DOP853.E5, stages) / scale).mean(axis=0)
        third = np.square(lengths * _combine(DOP853.E3, stages) / scale).mean(axis=0)
        error = fifth / np.sqrt(fifth + 0.01 * third + 1e-300)
        defined = np.isfinite(stages.sum(axis=(0, 1)) + size.sum(axis=0) + error)
        return np.where(defined, error, np.inf)


def _combine(weights: Floats, stages: Floats) -> Floats:
    count = weights.shape[-1]
    sums = weights @ stages[:count].reshape(count, -1)
    return sums.reshape(weights.shape[:-1] + stages.shape[1:])
