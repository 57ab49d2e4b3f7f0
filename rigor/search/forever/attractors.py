"""What one simulated run settles on, and the sets around that to which simulated runs return."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from rigor.model.constants import approximate
from rigor.model.expression import atoms
from rigor.model.forever.lasting import is_lasting
from rigor.model.forever.records import Conserved, Matrix, ParameterRange, RecurrentSet, Terms
from rigor.model.limits import MAX_PERIODS
from rigor.model.problem import Requirement
from rigor.search.forever.quantities import Quantities
from rigor.search.forever.tuning import SETS
from rigor.search.survey import corners_of
from rigor.search.tuning import TINY, TUNING
from rigor.simulation.floats import Floats
from rigor.simulation.long_runs import MODEST, LongRuns, Mask
from rigor.simulation.signals import SignalTable
from rigor.simulation.simulate import domain_box


class NoAttractorError(Exception):
    """The runs near the pilot do not stay near it, or not safely."""


class Guess(NamedTuple):
    recurrent: RecurrentSet
    # Gives y from the states' offsets, and how large each y is once a run is well inside.
    inverse: Floats
    inside: Floats
    # Each lasting requirement's greatest excess in the simulated laps.
    excesses: Floats


class Attractor:
    """Around the last point of the run `pilot`, for constants like those of the runs `among`.
    Its parameters' ranges stop short of the runs `beyond`, where they can.

    An *offset* is a state less the centre for its constants. Raises NoAttractorError.
    """

    def __init__(
        self, runs: LongRuns, conserved: Sequence[Terms], pilot: int, among: Mask, beyond: Mask
    ) -> None:
        assert runs.loop
        self.runs, self.loop, self.random = runs, runs.loop, np.random.default_rng(0)
        self._states = runs.columns(self.loop.states)
        self._parameters = runs.columns(self.loop.parameters)
        self._lasting = np.array(list(map(is_lasting, runs.problem.requirements)))
        self.pilot, paths = runs.points[-1, pilot], runs.points[:, runs.going][..., self._states]
        at, ranges = self.pilot[self._states], np.ptp(paths, axis=(0, 1))
        sizes = np.fmax(ranges, TUNING.negligible * abs(at))
        self.sizes = np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0)
        whole = np.fmax(self.sizes, abs(at))
        self.quantities = Quantities(conserved, self.loop.states, at, whole)
        self._choose_ranges(among, beyond, abs(self.quantities.gradients) @ whole)
        self._fit(*self._clouds())
        self._linearise()

    def constants(self, points: Floats) -> Floats:
        own = self.quantities.of(points[..., self._states])
        return np.concatenate([points[..., self._parameters], own], axis=-1)

    def offsets(self, points: Floats) -> Floats:
        centres = self.centre[:, 0] + self.constants(points) @ self.centre[:, 1:].T
        offsets: Floats = points[..., self._states] - centres
        return offsets

    def holds(self, guess: Guess, points: Floats) -> Mask:
        """Whether each point is well inside."""
        offsets, constants = self.offsets(points), self.constants(points)
        inside = (abs(offsets[..., self.free] @ guess.inverse.T) <= guess.inside).all(axis=-1)
        inside &= ((self.low <= constants) & (constants <= self.high)).all(axis=-1)
        found: Mask = inside & (offsets[..., ~self.free] == 0).all(axis=-1)
        return found

    def guesses(self) -> Iterator[list[Guess]]:
        """For each kind of shape, those that pass in simulation, from the largest to the least."""
        count = SETS.sizes if len(self.powers) > 1 else SETS.sizes // 3
        for widening in SETS.widenings if self.is_spread else SETS.widenings[:1]:
            for is_turned in (False, True):
                sizes = SETS.shrinking ** np.arange(1, count + 1)
                found = (self._guess(size, widening, is_turned) for size in sizes.tolist())
                yield list(filter(None, found))

    def _choose_ranges(self, among: Mask, beyond: Mask, scales: Floats) -> None:
        runs, count = self.runs, len(self._parameters)
        seen = self.constants(runs.points[-1, among])
        self.low, self.high = seen.min(axis=0), seen.max(axis=0)
        self.low[count:] -= SETS.conserved_room * scales
        self.high[count:] += SETS.conserved_room * scales
        self.ranges, axes = list[ParameterRange](), [axis.name for axis in runs.problem.domain]
        for index, name in enumerate(self.loop.parameters):
            (low, high), values = domain_box(runs.problem)[axes.index(name)], seen[:, index]
            others, room = runs.points[0, beyond, self._parameters[index]], (high - low) / 128
            first = float(values.min() - room) if (others < values.min() - room).any() else None
            last = float(values.max() + room) if (others > values.max() + room).any() else None
            self.ranges.append(ParameterRange(name, first, last))
            self.low[index] = low if first is None else first
            self.high[index] = high if last is None else last

    def _spread(self, axes: int) -> Floats:
        """Corners of the unit box, and points within it."""
        corners = corners_of(axes, self.random, SETS.probes)
        return np.vstack([corners, self.random.random((SETS.probes // 2, axes))])

    def _clouds(self) -> tuple[Floats, Floats]:
        """Late points of runs from the pilot's, over the constants: without and with noise."""
        runs, count = self.runs, len(self._parameters)
        constants = self.low + (self.high - self.low) * self._spread(len(self.low))
        points = np.tile(self.pilot, (len(constants) if len(self.low) else 1, 1))
        moves = (constants[: len(points)] - self.constants(points))[:, count:]
        nearest = np.linalg.pinv(self.quantities.gradients * self.sizes).T * self.sizes
        points[:, self._states] += moves @ nearest
        points[:, self._parameters] = constants[: len(points), :count]
        spans = runs.span + runs.grid(self._limited(runs.span), 4 * SETS.probes)
        calm, excesses = (each[len(spans) // 2 :] for each in runs.follow(points, spans))
        if not (np.isfinite(calm).all() and (excesses[..., self._lasting] <= 0).all()):
            raise NoAttractorError
        noisy = [calm.reshape(-1, len(self.pilot))]
        for number in range(SETS.probes // 2 if runs.problem.disturbances else 0):
            times = np.linspace(runs.time(runs.span), runs.time(spans[-1]), 2 ** (number % 8) + 1)
            signals = self._signals(times, self.random.choice([-1, 1], (len(times), self._count)))
            noisy.append(runs.follow(points[[number % len(points)]], spans, signals).points[:, 0])
            noisy[-1] = noisy[-1][len(spans) // 2 :]
        if not np.isfinite(np.vstack(noisy)).all():
            raise NoAttractorError
        return noisy[0], np.vstack(noisy)

    @property
    def _count(self) -> int:
        return len(self.runs.problem.disturbances)

    def _limited(self, length: float) -> float:
        return min(length, MAX_PERIODS - self.runs.span - self.runs.unit if self._sampled else inf)

    @property
    def _sampled(self) -> bool:
        return self.runs.problem.period is not None

    def _signals(self, times: Floats, shares: Floats) -> SignalTable:
        """Each share runs from -1 to 1 across its disturbance's range."""
        ends = [(approximate(w.low), approximate(w.high)) for w in self.runs.problem.disturbances]
        low, high = np.array(ends).T
        return SignalTable(times, (low + high) / 2 + shares * (high - low) / 2)

    def _fit(self, calm: Floats, noisy: Floats) -> None:
        """The centre is a plane through the calm cloud. A counter keeps its exact value."""
        counters = {*self.runs.counters(noisy)} & {*self.runs.counters(self.runs.points)}
        states, middle = calm[:, self._states], (self.low + self.high) / 2
        is_counter = np.array([name in counters for name in self.loop.states], dtype=bool)
        self.free = ~(is_counter & (np.ptp(noisy[:, self._states], axis=0) == 0))
        widths = self.high - self.low
        columns = np.column_stack([np.ones(len(calm)), (self.constants(calm) - middle) / widths])
        slopes = np.linalg.lstsq(columns, states, rcond=None)[0].T[:, 1:] / widths
        rest = states - self.constants(calm) @ slopes.T
        self.centre = np.column_stack([(rest.min(axis=0) + rest.max(axis=0)) / 2, slopes])
        self.centre[~self.free] = 0
        self.centre[~self.free, 0] = states[0, ~self.free]
        self.calm, self.noisy = (self.offsets(each)[:, self.free] for each in (calm, noisy))
        smallest = SETS.shrinking**SETS.sizes * self.sizes[self.free]
        self.is_spread = bool((abs(self.noisy) > smallest).any())

    def _points(self, constants: Floats, offsets: Floats) -> Floats:
        points = np.tile(self.pilot, (len(offsets), 1))
        states = self.centre[:, 0] + constants @ self.centre[:, 1:].T
        states[:, self.free] += offsets
        points[:, self._states], points[:, self._parameters] = (
            states,
            constants[:, : len(self._parameters)],
        )
        return points

    def _linearise(self) -> None:
        """The powers of the Jacobian over a stride, while they matter, and the noise's tube."""
        runs, size = self.runs, int(self.free.sum())
        stride = runs.grid(runs.span, MODEST)[0] if self._sampled else runs.span / MODEST
        steps = np.fmax(abs(self.noisy).max(axis=0), TUNING.vanishing * self.sizes[self.free])

        def moved(offsets: Floats, signals: SignalTable | None = None) -> Floats:
            points = self._points(np.tile((self.low + self.high) / 2, (len(offsets), 1)), offsets)
            ends = runs.follow(points, np.array([runs.span + stride]), signals).points[0]
            return self.offsets(ends)[:, self.free]

        jacobian = (moved(np.diag(steps)) - moved(-np.diag(steps))).T / (2 * steps)
        pushes, origin = np.zeros((size, self._count)), np.zeros((1, size))
        for push, shares in zip(pushes.T, np.eye(self._count)[:, None], strict=True):
            up, down = (moved(origin, self._signals(np.zeros(1), s * shares)) for s in (1, -1))
            push[:] = (up - down)[0] / 2
        scales, powers = self.sizes[self.free], [np.eye(size)]
        gain = 1.0
        while TUNING.vanishing < gain < 1 / TUNING.vanishing**2 and len(powers) <= SETS.most_powers:
            powers.append(jacobian @ powers[-1])
            gain = abs(powers[-1] * scales / scales[:, None]).max(initial=0)
        # Around a limit cycle, only the clouds say anything.
        self.powers = np.array(powers if gain < TUNING.negligible else powers[:1])
        self.tube = np.hstack([*self.powers @ np.nan_to_num(pushes)])

    def _frame(self, size: float, is_turned: bool) -> tuple[Floats, Floats]:
        """A frame, and the part of each of its radii that comes of the size alone.

        The sum over the powers solves Lyapunov's equation, so the linear flow keeps its ellipsoid.
        A frame that is not turned gives the states that requirements read faces of their own.
        """
        scales = size * self.sizes[self.free]
        own = np.hstack(self.powers * scales)
        own /= (np.linalg.norm(own, axis=1) / scales).max(initial=1)
        gramian = own @ own.T + np.diag((scales * TUNING.negligible) ** 2)
        tube, cloud = self.tube @ self.tube.T, self.noisy.T @ self.noisy / len(self.noisy)
        reach = abs(self.tube).sum(axis=1) ** 2 / (np.diag(tube) + TINY)
        shape = gramian + 2 * cloud + tube * reach.max(initial=0)
        units = np.sqrt(np.diag(shape))
        shape = shape / np.outer(units, units) + 1e-9 * np.eye(len(units))
        if is_turned:
            frame = np.linalg.eigh(shape)[1]
        else:
            read = frozenset[str]().union(*map(_variables, self.loop.requirements))
            names = np.array(self.loop.states, dtype=str)[self.free]
            order = np.argsort([name not in read for name in names], kind="stable")
            frame = np.linalg.cholesky(shape[np.ix_(order, order)])[np.argsort(order)]
        frame = frame * units[:, None]
        inverse = np.linalg.inv(frame)
        return frame, np.sqrt(np.diag(inverse @ gramian @ inverse.T))

    def _guess(self, size: float, widening: float, is_turned: bool) -> Guess | None:
        """None unless simulated runs from all over the set come well inside it, and are safe."""
        frame, own = self._frame(size, is_turned)
        inverse, runs = np.linalg.inv(frame), self.runs
        calm, noisy = (abs(each @ inverse.T).max(axis=0) for each in (self.calm, self.noisy))
        tube = abs(inverse @ self.tube).sum(axis=1)
        spread = np.fmax(calm + tube, noisy)
        radii = widening * spread + own
        mantissas, exponents = np.frexp(frame * radii)
        basis = np.ldexp(np.round(mantissas * 2**SETS.basis_bits), exponents - SETS.basis_bits)
        basis[abs(basis) < 2.0**-SETS.basis_bits * abs(basis).max(axis=1, initial=0)[:, None]] = 0
        inside = (spread - tube + SETS.depth * (radii - spread)) / radii
        units = self._spread(len(self.low) + len(basis))
        constants = self.low + (self.high - self.low) * units[:, : len(self.low)]
        points = self._points(constants, (2 * units[:, len(self.low) :] - 1) @ basis.T)
        excesses, inverse, lap = np.full(self._lasting.sum(), -inf), np.linalg.inv(basis), 0.0
        for lap in self._laps():
            ends, found = runs.follow(points, np.array([runs.span + lap]))
            points, excesses = ends[0], np.maximum(excesses, found[0][:, self._lasting].max(axis=0))
            y = abs(self.offsets(points)[:, self.free] @ inverse.T)
            if not ((excesses <= 0).all() and (y < TUNING.far**2).all()):
                return None
            if (y <= inside).all():
                break
        else:
            return None
        rows = np.zeros((len(self.free), len(basis)))
        rows[self.free] = basis
        count = len(self._parameters)
        ranges = zip(self.low[count:].tolist(), self.high[count:].tolist(), strict=True)
        pairs = zip(self.quantities.terms, ranges, strict=True)
        conserved = tuple(Conserved(terms, *ends) for terms, ends in pairs)
        shape = _matrix(self.centre), _matrix(rows)
        recurrent = RecurrentSet(lap, self.loop.states, tuple(self.ranges), conserved, *shape)
        return Guess(recurrent, np.asarray(inverse, float), inside, excesses)

    def _laps(self) -> Iterator[float]:
        """Ever longer, by up to a quarter."""
        lap, unit = self.runs.unit, self.runs.unit
        while lap <= self._limited(2 * self.runs.span):
            yield lap
            lap += unit * max(1, lap // (4 * unit))


def _variables(requirement: Requirement) -> frozenset[str]:
    return frozenset[str]().union(*(atom.variables for atom in atoms(requirement.condition)))


def _matrix(rows: Floats) -> Matrix:
    return tuple(map(tuple, (rows + 0.0).tolist()))
