"""Follows one requirement along simulated trajectories, between the steps as well as at them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Junction, Requirement
from rigor.simulation.floats import Evaluator, Floats
from rigor.simulation.runge_kutta import Arcs, Indices

Score = Callable[[Floats], Floats]

# Where each step is sampled. The samples next to the ends tell a minimum near an end from a slope.
_GRID = np.concatenate([[0, 1e-6], np.arange(1, 8) / 8, [1 - 1e-6, 1]])[:, None]
_ZOOM = np.linspace(0, 1, 17)[:, None]
# A round narrows a minimum 8 times and a root 16 times.
_MINIMUM_ROUNDS, _ROOT_ROUNDS = 9, 12


class Watch:
    """A requirement in floats. Its score, less `limit`, is at most 0 where the condition holds."""

    def __init__(self, requirement: Requirement, variables: Sequence[str]) -> None:
        self.when, self.time_row = requirement.when, variables.index(TIME)
        self.begin, self.end = map(approximate, requirement.during)
        if comparison := requirement.comparison:
            self.score = _score(comparison.expression * comparison.sign, variables)
            self.limit = comparison.sign * approximate(comparison.threshold)
            self.sign = float(comparison.sign)
        else:
            self.score, self.limit, self.sign = _score(requirement.condition, variables), 0, np.nan
        self.surface = _score(requirement.surface, variables) if requirement.surface else None

    def monitor(self, count: int) -> Monitor:
        return _Crossing(self, self.surface, count) if self.surface else Monitor(self, count)


def _score(condition: Junction | Node, variables: Sequence[str]) -> Score:
    """A function of points of any shape (rows, ...). All parts of a junction share one pass."""
    rows: dict[Node, int] = {}

    def build(part: Junction | Node) -> Score:
        if isinstance(part, Node):
            row = rows.setdefault(part, len(rows))
            return lambda values: values[row]
        parts, pick = [build(p) for p in part.parts], np.max if part.op == "and" else np.min
        return lambda values: pick([p(values) for p in parts], axis=0)

    combine = build(condition)
    evaluate = Evaluator(list(rows), variables)
    return lambda x: combine(evaluate(x.reshape(len(x), -1))).reshape(x.shape[1:])


class Monitor:
    """Keeps each start's least score, or its greatest for `always`, and the time of it."""

    def __init__(self, watch: Watch, count: int) -> None:
        self.watch = watch
        self.times = np.full(count, np.nan)
        self.undefined = np.zeros(count, dtype=bool)
        self._direction = -1 if watch.when == "always" else 1
        self._least = np.full(count, np.inf)

    def at_landmark(self, time: float, starts: Indices, points: Floats) -> None:
        if self.watch.begin <= time <= self.watch.end:
            self._offer(starts, self._objective(points), points[self.watch.time_row])

    def along(self, begin: float, end: float, arcs: Arcs) -> None:
        """Take in steps that lie between two consecutive landmarks."""
        if not self.watch.begin <= begin < end <= self.watch.end:
            return
        samples = self._objective(arcs.at(_GRID))
        best = samples.argmin(axis=0)
        self._offer(arcs.starts, samples.min(axis=0), self._time(arcs, _GRID[best, 0]))
        rows, columns = _dips(samples, self._least[arcs.starts])
        if columns.size:
            dips = arcs.take(columns)
            fractions, values = _minimise(self._objective, dips, rows)
            self._offer(dips.starts, values, self._time(dips, fractions))

    def scores(self, reached: Floats) -> Floats:
        """NaN for a start that ended before the requirement was settled."""
        scores = self._direction * self._least
        holds = scores <= self.watch.limit
        settled = ~holds if self.watch.when == "always" else holds
        complete = (reached >= self.watch.end) & ~self.undefined
        return np.where((settled | complete) & np.isfinite(scores), scores, np.nan)

    def _objective(self, points: Floats) -> Floats:
        return self._direction * self.watch.score(points)

    def _time(self, arcs: Arcs, fractions: Floats) -> Floats:
        times: Floats = arcs.origins[self.watch.time_row] + fractions * arcs.lengths
        return times

    def _offer(self, starts: Indices, values: Floats, times: Floats) -> None:
        self.undefined[starts[~np.isfinite(values)]] = True
        better = (values < self._least[starts]) & ~self.undefined[starts]
        np.minimum.at(self._least, starts[better], values[better])
        best = better & (values == self._least[starts])
        self.times[starts[best]] = times[best]


class _Crossing(Monitor):
    """Keeps each start's score at the first zero of the surface."""

    def __init__(self, watch: Watch, surface: Score, count: int) -> None:
        super().__init__(watch, count)
        self._surface = surface

    def at_landmark(self, time: float, starts: Indices, points: Floats) -> None:
        if time == 0:
            self.undefined[starts] = ~(self._surface(points) > 0)

    def along(self, begin: float, end: float, arcs: Arcs) -> None:
        arcs = arcs.take(np.flatnonzero(np.isnan(self.times)[arcs.starts]))
        if not arcs.starts.size:
            return
        samples = self._surface(arcs.at(_GRID))
        # For each arc, the earliest fraction at which the surface is seen not to be positive.
        beyond = np.where(samples > 0, np.inf, _GRID).min(axis=0)
        rows, columns = _dips(samples, np.zeros(len(beyond)))
        if columns.size:
            fractions, values = _minimise(self._surface, arcs.take(columns), rows)
            np.minimum.at(beyond, columns, np.where(values > 0, np.inf, fractions))
        hit = np.flatnonzero(np.isfinite(beyond) & ~self.undefined[arcs.starts])
        if hit.size:
            arcs = arcs.take(hit)
            fractions = _first_root(self._surface, arcs, beyond[hit])
            points = arcs.at(fractions[None])[:, 0]
            values = np.where(np.isnan(self._surface(points)), np.nan, self._objective(points))
            self._offer(arcs.starts, values, self._time(arcs, fractions))

    def scores(self, reached: Floats) -> Floats:
        known = np.isfinite(self.times) | ((reached >= self.watch.end) & ~self.undefined)
        return np.where(known, self._least, np.nan)


def _dips(samples: Floats, levels: Floats) -> tuple[Indices, Indices]:
    """The inner samples that are local minima, and near which the curve may reach the level."""
    left, middle, right = samples[:-2], samples[1:-1], samples[2:]
    rise = np.maximum(left, right) - middle
    above_noise: NDArray[np.bool_] = rise > 1e-14 * np.abs(middle)
    lowest = (middle <= left) & (middle <= right) & above_noise
    # The curve's spread over the step limits how far a smooth dip goes below its samples. A dip
    # that the samples do not resolve, such as a narrow spike, has no such limit.
    spread = samples.max(axis=0) - samples.min(axis=0)
    roughness = np.abs(np.diff(samples[[0, *range(2, len(_GRID) - 2), -1]], 4, axis=0)).max(axis=0)
    promising = (middle - spread <= levels) | (roughness > 0.01 * spread)
    rows, columns = np.nonzero(lowest & promising)
    return rows + 1, columns


def _minimise(score: Score, arcs: Arcs, rows: Indices) -> tuple[Floats, Floats]:
    """The place and value of each arc's minimum between the neighbours of the given sample."""
    low, high, columns = _GRID[rows - 1, 0], _GRID[rows + 1, 0], np.arange(len(rows))
    for _ in range(_MINIMUM_ROUNDS):
        fractions = low + _ZOOM * (high - low)
        values = score(arcs.at(fractions))
        best = values.argmin(axis=0)
        low = fractions[np.maximum(best - 1, 0), columns]
        high = fractions[np.minimum(best + 1, len(_ZOOM) - 1), columns]
    return fractions[best, columns], values[best, columns]


def _first_root(surface: Score, arcs: Arcs, high: Floats) -> Floats:
    """Where the surface stops being positive, given a fraction at which it is not."""
    low, columns = np.zeros_like(high), np.arange(len(high))
    for _ in range(_ROOT_ROUNDS):
        fractions = low + _ZOOM * (high - low)
        positive = surface(arcs.at(fractions)) > 0
        positive[0], positive[-1] = True, False
        first = positive.argmin(axis=0)
        low, high = fractions[first - 1, columns], fractions[first, columns]
    return high
