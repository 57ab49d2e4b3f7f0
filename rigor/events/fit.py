"""Polynomials fitted to sampled events, in plain floats. They are guesses, and prove nothing."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from cython_ext.model import Model
from cython_ext.space import Space
from rigor.errors import EnclosureError
from rigor.events.location import Location
from rigor.events.passage import hull
from rigor.model.graph import Node
from rigor.proof import cover
from rigor.proof.flow import Floats, Slab
from rigor.proof.system import System
from rigor.simulation.floats import Evaluator

SAMPLES_PER_TERM, SEED = 6, 0
# A root's bracket is cut into GRID parts, ROUNDS times over, which reaches the last bit.
GRID, ROUNDS = 8, 18


class Fit(NamedTuple):
    # As [monomial][expression].
    coefficients: Floats
    # The largest miss at a sample, for each expression.
    misses: Floats


class Samples:
    """The events of some starts in a box, on the polynomials of the slabs over that box."""

    def __init__(
        self, system: System, slabs: Sequence[Slab], location: Location, monomials: Space
    ) -> None:
        self.names = (*system.states, *system.given)
        axes, count = len(monomials.weights), SAMPLES_PER_TERM * monomials.size
        # Crowded towards the faces, where a least-squares fit is otherwise at its worst.
        angles = np.random.default_rng(SEED).uniform(-0.1, np.pi + 0.1, (count, axes))
        self.points = np.cos(np.clip(angles, 0, np.pi))
        self.design = _powers(self.points, monomials.exponents)
        series = [
            [self._in_time(m) for m in (*(g.states for g in s.groups), s.given)] for s in slabs
        ]
        # As [slab][sample][power of time][name].
        self.series = np.zeros(
            (len(slabs), count, max(2, *(p.shape[1] for s in series for p in s)), len(self.names))
        )
        for index, parts in enumerate(series):
            lane = 0
            for part in parts:
                self.series[index, :, : part.shape[1], lane : lane + part.shape[2]] = part
                lane += part.shape[2]
        self.middles, self.radii = np.moveaxis(self.series[:, :, :2, len(system.states)], 2, 0)
        with np.errstate(all="ignore"):
            self.events = self._at(self._roots(location))

    def fit(self, nodes: Sequence[Node]) -> Fit:
        with np.errstate(all="ignore"):
            values = Evaluator(nodes, self.names)(self.events).T
        if not np.isfinite(values).all():
            raise EnclosureError("an expression is undefined, or too large, at the event")
        # Without the mean, rounding is relative to the variation.
        mean = values.mean(axis=0)
        coefficients = least_squares(self.design, values - mean)
        coefficients[0] += mean
        return Fit(coefficients, abs(self.design @ coefficients - values).max(axis=0))

    def _in_time(self, model: Model) -> Floats:
        """The model at each sample, as [sample][power of time][lane]."""
        exponents, terms = model.space.exponents, model.floats()
        powers = _powers(self.points, exponents[:, :-1])
        groups = [exponents[:, -1] == power for power in range(exponents[:, -1].max() + 1)]
        return np.stack([powers[:, rows] @ terms[rows] for rows in groups], axis=1)

    def _at(self, times: Floats) -> Floats:
        """The tapes' inputs at one time for each sample, as [name][sample]."""
        samples = np.arange(len(times))
        slab = np.maximum((self.middles - self.radii <= times).sum(axis=0) - 1, 0)
        radius = self.radii[slab, samples]
        tau = np.where(radius > 0, (times - self.middles[slab, samples]) / radius, 0).clip(-1, 1)
        series = self.series[slab, samples]
        inputs: Floats = np.einsum("spn,sp->ns", series, tau[:, None] ** np.arange(series.shape[1]))
        return inputs

    def _roots(self, location: Location) -> Floats:
        """The first fall through zero within each sample's site."""
        surface, unit = Evaluator([location.surface], self.names), (self.points + 1) / 2
        times = np.tile(hull(site.times for site in location.sites.values()), (len(unit), 1))
        for path, site in location.sites.items():
            box = np.array(cover.unit_box(path, unit.shape[1]), dtype=float).reshape(-1, 2)
            times[((box[:, 0] <= unit) & (unit <= box[:, 1])).all(axis=1)] = site.times
        low, high = times.T
        for _ in range(ROUNDS):
            step = (high - low) / GRID
            ahead = [surface(self._at(low + k * step))[0] > 0 for k in range(1, GRID)]
            low = low + step * np.cumprod(ahead, axis=0).sum(axis=0)
            high = low + step
        middle: Floats = (low + high) / 2
        return middle


def least_squares(matrix: Floats, wanted: Floats) -> Floats:
    # On a busy machine, BLAS threads that wait for one another make this many times slower.
    with threadpool_limits(1):
        return np.asarray(np.linalg.lstsq(matrix, wanted)[0], dtype=float)


def _powers(points: Floats, exponents: np.typing.NDArray[np.int64]) -> Floats:
    """Each monomial at each point, as [point][monomial]."""
    table = np.ones((len(points), len(exponents)))
    for axis in range(points.shape[1]):
        table *= np.vander(points[:, axis], exponents.max() + 1, True)[:, exponents[:, axis]]
    return table
