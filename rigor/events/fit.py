"""Polynomials fitted to sampled events, in plain floats. They are guesses, and prove nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rigor.errors import EnclosureError
from rigor.events.location import Location, Tiling
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.space import Space
from rigor.kernels.rigorous.states import Slab
from rigor.model.graph import Node
from rigor.proof import cover
from rigor.proof.slabs import Floats
from rigor.simulation.floats import FloatEvaluator

SAMPLES_PER_TERM, SEED = 6, 0
# A root's bracket is cut into GRID parts, ROUNDS times over, which reaches the last bit.
GRID, ROUNDS = 8, 18


class Fit(NamedTuple):
    # As [monomial][expression].
    coefficients: Floats
    # The largest miss at a sample, for each expression.
    misses: Floats


class SampledEvents:
    """The events of some starts in a box, on the polynomials of the slabs over that box."""

    def __init__(self, location: Location, monomials: Space) -> None:
        self.names = (*location.system.states, *location.system.given)
        axes, count = len(monomials.weights), SAMPLES_PER_TERM * monomials.size
        # Crowded towards the faces, where a least-squares fit is otherwise at its worst.
        angles = np.random.default_rng(SEED).uniform(-0.1, np.pi + 0.1, (count, axes))
        points = np.cos(np.clip(angles, 0, np.pi))
        self.design = _powers(points, monomials.exponents)
        surface = FloatEvaluator([location.surface], self.names)
        # Each start takes the strand whose guards it meets best.
        strands = np.argmin([_worst_guard(t, points) for t in location.tilings], axis=0)
        self.events = np.zeros((len(self.names), count))
        for strand in np.unique(strands).tolist():
            tiling, chosen = location.tilings[strand], strands == strand
            curves = _Curves(tiling.passage.slabs_meeting(tiling.times), points[chosen])
            with np.errstate(all="ignore"):
                times = curves.first_fall(surface, _site_times(tiling, points[chosen]))
                self.events[:, chosen] = curves.at(times)

    def fit(self, nodes: Sequence[Node]) -> Fit:
        with np.errstate(all="ignore"):
            values = FloatEvaluator(nodes, self.names)(self.events).T
        if not np.isfinite(values).all():
            raise EnclosureError("an expression is undefined, or too large, at the event")
        # Without the mean, rounding is relative to the variation.
        mean = values.mean(axis=0)
        coefficients = least_squares(self.design, values - mean)
        coefficients[0] += mean
        return Fit(coefficients, abs(self.design @ coefficients - values).max(axis=0))


class _Curves:
    """The flow from each of some starts, as a polynomial in time on each slab."""

    def __init__(self, slabs: Sequence[Slab], points: Floats) -> None:
        series = [
            [_in_time(m, points) for m in (*(g.states for g in s.groups), s.given)] for s in slabs
        ]
        powers = max(2, *(part.shape[1] for parts in series for part in parts))
        *states, given = (part.shape[2] for part in series[0])
        # As [slab][sample][power of time][name].
        self.series = np.zeros((len(slabs), len(points), powers, sum(states) + given))
        for index, parts in enumerate(series):
            lane = 0
            for part in parts:
                self.series[index, :, : part.shape[1], lane : lane + part.shape[2]] = part
                lane += part.shape[2]
        self.middles, self.radii = np.moveaxis(self.series[:, :, :2, sum(states)], 2, 0)

    def at(self, times: Floats) -> Floats:
        """The tapes' inputs at one time for each start, after any jump, as [name][sample]."""
        samples = np.arange(len(times))
        slab = np.maximum((self.middles - self.radii <= times).sum(axis=0) - 1, 0)
        radius = self.radii[slab, samples]
        tau = np.where(radius > 0, (times - self.middles[slab, samples]) / radius, 0).clip(-1, 1)
        series = self.series[slab, samples]
        inputs: Floats = np.einsum("spn,sp->ns", series, tau[:, None] ** np.arange(series.shape[1]))
        return inputs

    def first_fall(self, surface: FloatEvaluator, brackets: Floats) -> Floats:
        """The first time in each start's bracket at which the surface is at most 0."""
        (low, high), samples = brackets.T, np.arange(len(brackets))
        for _ in range(ROUNDS):
            grid = np.linspace(low, high, GRID + 1)
            ahead = [surface(self.at(times))[0] > 0 for times in grid[1:-1]]
            last = np.cumprod(ahead, axis=0).sum(axis=0)
            low, high = grid[last, samples], grid[last + 1, samples]
        return np.asarray(high, dtype=float)


def _site_times(tiling: Tiling, points: Floats) -> Floats:
    """As [sample][low, high]."""
    times, unit = np.tile(tiling.times, (len(points), 1)), (points + 1) / 2
    for path, site in tiling.sites.items():
        box = np.array(cover.unit_box(path, unit.shape[1]), dtype=float).reshape(-1, 2)
        times[((box[:, 0] <= unit) & (unit <= box[:, 1])).all(axis=1)] = site.times
    return times


def _worst_guard(tiling: Tiling, points: Floats) -> Floats:
    values = [_in_time(guard, points)[:, 0, 0] for guard in tiling.passage.guards]
    worst: Floats = np.max([np.zeros(len(points)), *values], axis=0)
    return worst


def _in_time(model: Model, points: Floats) -> Floats:
    """The model at each start, as [sample][power of time][lane]."""
    exponents, terms = model.space.exponents, model.floats()
    powers = _powers(points, exponents[:, :-1])
    groups = [exponents[:, -1] == power for power in range(exponents[:, -1].max() + 1)]
    return np.stack([powers[:, rows] @ terms[rows] for rows in groups], axis=1)


def least_squares(matrix: Floats, wanted: Floats) -> Floats:
    return np.asarray(np.linalg.lstsq(matrix, wanted)[0], dtype=float)


def _powers(points: Floats, exponents: np.typing.NDArray[np.int64]) -> Floats:
    """Each monomial at each point, as [point][monomial]."""
    table = np.ones((len(points), len(exponents)))
    for axis in range(points.shape[1]):
        table *= np.vander(points[:, axis], exponents.max() + 1, True)[:, exponents[:, axis]]
    return table
