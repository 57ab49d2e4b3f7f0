"""Chooses each step of a leaf: its length, its orders, and how its clock tilts."""

from __future__ import annotations

from functools import lru_cache
from math import ceil, frexp, isqrt, ldexp
from typing import NamedTuple

import numpy as np

from cython_ext.model import Model
from cython_ext.operations import Operation
from cython_ext.step import Passage
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.proof.flow import Floats, Front
from rigor.proof.records import Shape, Step
from rigor.proof.system import System
from rigor.search import probes
from rigor.search.shapes import Costs, Orders, Spectrum, best_stretch, neighbours, size_of

# A step may add this share of the error that no shorter step could avoid.
SHARE_OF_INEVITABLE = 0.08
# Over the whole horizon, truncation may add these multiples of the error that is already there: in
# the field, and in its Jacobian.
FIELD_GROWTH, SLOPE_GROWTH = 0.12, 0.5
# Caps on the terms in a product and the monomials in a Jacobian, and on the orders.
MAX_TERMS, MAX_SLOPE_MONOMIALS, MAX_START_ORDER = 40_000, 60, 14
# With a network the guess is extrapolated, which amplifies its last terms by 2^order.
MAX_TIME_ORDER, MAX_TIME_ORDER_WITH_NETWORK = 24, 14
# With a network, the polynomials are read this often, unless the error strays.
STEPS_PER_READING = 3


class Traits(NamedTuple):
    """What steering needs to know of a system, in floats."""

    costs: Costs
    landmarks: list[float]
    has_kink: bool


@lru_cache(maxsize=16)
def traits_of(system: System) -> Traits:
    control = system.problem.control
    kink = control is not None and any(node.op == "relu" for node in graph.ordered([control]))
    return Traits(Costs(system), [approximate(mark) for mark in system.landmarks], kink)


class Steering:
    """Minimises the cost of a unit of time, with error priced by a tolerance.

    Errors are relative to each state's largest magnitude so far. `blame` is, for each axis, the
    share of the present error that a narrower leaf would avoid, and `tolerated` the share that a
    smaller tolerance would.
    """

    def __init__(self, system: System, tolerance: float, point: bool) -> None:
        self.group, self.tolerance = system.groups[0], tolerance
        self.rounding = 2.0 ** (7 - min(system.backend.precision, 120))
        self.costs, self.landmarks, self.has_kink = traits_of(system)
        self.horizon, self.count = self.landmarks[-1], len(system.problem.domain)
        self.axes = 0 if point else self.count
        self.sampled = self.group.sample is not None
        # Held outputs come last, and their error shows in the other states soon enough.
        self.moving = len(self.group.names) - self.sampled * len(system.problem.outputs)
        self.most_in_starts = self._most_in_starts()
        self.orders = self._first_orders()
        self.slope_order, self.slope_weight = (2, 1) if self.sampled else (3, 2)
        self.length, self.parts = self.landmarks[1] if self.sampled else self.horizon / 256, 1
        self.tilt, self.blame = np.zeros(self.count), np.zeros(self.count)
        self.scale = self.weights = np.zeros(len(self.group.names))
        self.error = self.tolerated = self.rate = self.used = 0.0
        self.taken = self.vetoes = self.readings = 0
        # From the last reading: the truncation to aim at, and its power of the length.
        self.aim, self.power, self.unread = 0.0, 1.0, STEPS_PER_READING

    def _most_in_starts(self) -> int:
        if self.sampled:
            room = 40 if self.has_kink else 130
            fits = [q for q in range(1, 7) if size_of(Orders(1, 99, q), self.axes)[0] <= room]
            return max([2 if self.axes <= 8 else 1, *fits])
        orders = range(1, MAX_START_ORDER + 1)
        return max(
            (q for q in orders if size_of(Orders(1, 1, q), self.axes)[1] <= MAX_TERMS), default=1
        )

    def _first_orders(self) -> Orders:
        if not self.axes:
            return Orders(64, 1, 8)
        in_starts = min(self.most_in_starts, 7)
        weight = 1 if in_starts > 4 else 2 if in_starts > 2 else 3 if in_starts > 1 else 5
        return Orders(weight, 1, weight * in_starts)

    def shape(self) -> Shape:
        start, time, order = self.orders
        slope = self.slope_weight if self.axes else start
        weights, slopes = (start,) * self.count + (time,), (slope,) * self.count + (1,)
        return Shape(weights, order, slopes, self.slope_order)

    def propose(self, front: Front) -> Step:
        now, *offsets = front.clock.tolist()
        remaining = self.landmarks[front.mark + 1] - now
        if remaining <= 1.1 * self.length:
            self.used = remaining
            return Step(None, (), self.shape(), self.parts)
        count = remaining / self.length
        self.used = length = _rounded(self.length if count > 4 else remaining / ceil(count - 0.1))
        if not any(offsets) and not self.tilt.any():
            return Step(length, (), self.shape(), self.parts)
        # Every start must reach the landmark together, so the tilt unwinds towards it.
        wanted = [old + length * new for old, new in zip(offsets, self.tilt.tolist(), strict=True)]
        wanted = _capped(wanted, 0.3 * (remaining - length))
        change = _capped(
            [new - old for old, new in zip(offsets, wanted, strict=True)], 0.8 * length
        )
        unit = ldexp(1, frexp(length)[1] - 6)
        return Step(length, tuple(int(c / unit) * unit for c in change), self.shape(), self.parts)

    def failed(self) -> None:
        """After a step that could not be validated."""
        self.length, self.tilt, self.unread = self.used / 2, self.tilt / 2, STEPS_PER_READING

    def vetoes_step(self, front: Front) -> bool:
        """Learn from a validated step. True if it is so wasteful that it should be taken again."""
        _, errors, trace = front.motions[0]
        assert trace is not None
        if self.unread >= STEPS_PER_READING - 1 or not self.group.has_network:
            self.scale = np.maximum(self.scale, trace.integral.magnitudes())
            # States that rest at zero have no size but their rounding error's.
            if not self.taken and self.scale.max() < min(1e-9, 100 * errors.box().max()):
                self.scale += 1e-6
            self.weights = 1 / np.maximum(self.scale, 1e-4 * self.scale.max() + 1e-200)
        error = max((errors.box() * self.weights).tolist()[: self.moving])
        truncation, slope_error, _ = (
            2 * max(row) for row in (trace.sources * self.weights).tolist()
        )
        self.unread += 1
        calm = self.aim / 300 < truncation < 8 * self.aim and self.unread < STEPS_PER_READING
        if self.group.has_network and calm:
            stretch = (self.aim / truncation) ** (1 / self.power)
        else:
            stretch = self._read(front, trace, error, truncation, slope_error)
            if not stretch:
                return True
        if len(front.motions) > 1 and (limit := self._background_stretch(front)) < stretch:
            stretch = limit
            if stretch < 0.6 and self.vetoes < 6:
                self.length, self.vetoes = self.used * max(stretch, 0.25), self.vetoes + 1
                return True
        growth = 1.2 if self.group.has_network and self.taken > 3 else 2.5
        self.length = self.used * min(growth, max(0.5, stretch**0.7), 16 / (self.rate + 1e-300))
        self.error, self.taken, self.vetoes = error, self.taken + 1, 0
        return False

    def _background_stretch(self, front: Front) -> float:
        """The longest step, relative to this one, that suits the states integrated apart."""
        trace = front.motions[1].trace
        assert trace is not None
        sizes = trace.integral.magnitudes()
        error = max((trace.offset / np.maximum(sizes, 1e-4 * sizes.max() + 1e-9)).tolist())
        allowed = 100 * max(self.tolerance, self.rounding)
        return float((allowed / (error + 1e-300)) ** (self.orders.time / (self.orders.order + 1)))

    def _read(
        self, front: Front, trace: Passage, error: float, truncation: float, slope_error: float
    ) -> float:
        """Set every choice from the step's polynomials. Returns the factor on its length, or 0."""
        field, weights = self.group.field, self.weights
        jacobian = trace.jacobian.magnitudes().reshape(len(weights), -1)
        # The series' own last terms count too, through the Jacobian.
        pushed = 2 * max((trace.offset @ jacobian * weights).tolist())
        layer = probes.last_layer(field) if self.group.has_network else None
        probe = (layer or field.operations[-1]).value
        sizes = abs(probe.floats()) @ (np.ones(probe.lanes) if layer else weights)
        spectrum = Spectrum(probe.space, sizes, self.orders, self.axes)
        left_out = spectrum.left_out(self.orders)
        unit = (truncation + pushed) / (sum(size for _, size in left_out) + 1e-300)
        inevitable = unit * sum(size * 0.3**j for j, size in left_out if j < 3)
        share = self.used / self.horizon
        floor = max(self.tolerance, FIELD_GROWTH * share * self.error, self.rounding)
        tolerance = max(floor, SHARE_OF_INEVITABLE * inevitable)

        self.orders, stretch = self._choose(front, spectrum, unit, tolerance, error)
        if truncation + pushed > 40 * tolerance and stretch < 0.7 and self.vetoes < 6:
            self.length, self.vetoes = self.used * max(stretch, 0.25), self.vetoes + 1
            self.unread = STEPS_PER_READING
            return 0.0
        expected = [
            (j + 1, size * stretch ** (j + 1)) for j, size in spectrum.left_out(self.orders)
        ]
        total = sum(size for _, size in expected) + 1e-300
        self.power = max(4.0, sum(power * size for power, size in expected) / total)
        self.aim = unit * total * truncation / (truncation + pushed)

        steps = min(self.unread, STEPS_PER_READING) if self.group.has_network else 1
        excess = min(inevitable, truncation + pushed - floor) if self.axes else 0.0
        blamed = steps * excess * probes.axis_shares(probe.space, sizes) if excess > 0 else 0.0
        self._share_out(blamed + self._sample_blame(front), steps * min(truncation, self.tolerance))
        self._steer_slopes(spectrum, slope_error, max(SLOPE_GROWTH * share * error, floor / 4))
        if layer and self.axes:
            self._steer_clock(front, layer)
        if self.readings % 2 or not self.group.has_network or self.rate > 0.2:
            self.rate = max(
                _rate(motion.trace.jacobian) for motion in front.motions if motion.trace
            )
            self.parts = 1 << min(6, max(0, frexp(self.rate / 0.3)[1]))
        self.unread = 0
        return stretch

    def _choose(
        self, front: Front, spectrum: Spectrum, unit: float, tolerance: float, error: float
    ) -> tuple[Orders, float]:
        """The orders, and the factor on the length, with the least cost for each unit of time."""
        price = unit * (self.costs.fixed + self.costs.of(self.orders, self.axes)) / (16 * tolerance)
        longest = min(2.5, (self.landmarks[1] if self.sampled else self.horizon) / self.used)

        def plan(orders: Orders) -> tuple[float, float]:
            cost = self.costs.of(orders, self.axes)
            terms = [(j, price * size) for j, size in spectrum.left_out(orders) if size > 0]
            stretch = best_stretch(cost, terms, longest)
            return cost / stretch + sum(size * stretch**j for j, size in terms), stretch

        best, (score, stretch) = self.orders, plan(self.orders)
        self.readings += 1
        if self.group.has_network and self.readings % 2 and stretch > 0.85:
            return best, stretch
        score *= 0.96
        fewest = self._fewest_in_starts(front, 0.5 * error + 20 * tolerance)
        in_time = MAX_TIME_ORDER_WITH_NETWORK if self.group.has_network else MAX_TIME_ORDER
        in_time_now = self.orders.order // self.orders.time
        for orders in neighbours(self.orders, self.axes, in_time)[1:]:
            # States integrated apart share the order in time, but have no say in it.
            if len(front.motions) > 1 and orders.order // orders.time < min(8, in_time_now):
                continue
            if not self.axes or fewest <= orders.in_starts <= self.most_in_starts:
                other, other_stretch = plan(orders)
                if other < score:
                    best, score, stretch = orders, other, other_stretch
        return best, stretch

    def _fewest_in_starts(self, front: Front, room: float) -> int:
        """Terms of the state that a step leaves out still count against its tube."""
        if self.sampled or not self.axes:
            return self.most_in_starts
        by_degree = probes.sizes_by_degree(front.motions[0].states, self.weights)
        while len(by_degree) > 2 and (room := room - by_degree[-1]) > 0:
            by_degree.pop()
        return min(len(by_degree) - 1, self.orders.in_starts + 1, self.most_in_starts)

    def _share_out(self, blamed: Floats | float, tolerated: float) -> None:
        old = max(self.error, self.rounding)
        total = old + tolerated + float(np.sum(blamed))
        self.blame = (old * self.blame + blamed) / total
        self.tolerated = (old * self.tolerated + tolerated) / total

    def _sample_blame(self, front: Front) -> Floats | float:
        """The error that the network added at a sample, by axis."""
        layer = self.group.sample and probes.last_layer(self.group.sample)
        if not (layer and front.on_mark and self.axes):
            return 0.0
        motion, size = front.motions[0], len(self.weights)
        assert motion.trace is not None
        jacobian = motion.trace.jacobian.magnitudes().reshape(size, size)
        added = 2 * motion.errors.rows()[-size:].sum(axis=0) @ jacobian * self.weights
        sizes = abs(layer.value.floats()).sum(axis=1)
        return float(added.max()) * probes.axis_shares(layer.value.space, sizes, self.has_kink)

    def _steer_slopes(self, spectrum: Spectrum, error: float, allowed: float) -> None:
        weight = 1 if spectrum.alpha > 0.6 * spectrum.beta or self.sampled else 2
        if self.slope_weight != weight and (weight == 1 or spectrum.alpha < 0.4 * spectrum.beta):
            self.slope_weight, self.slope_order = weight, self.slope_order + 2 * weight - 3
        self.slope_order += (error > allowed) - (error < allowed / 25)
        # A smooth network's slope at a sample shares these orders.
        least = 2 if self.sampled and not self.has_kink else 1
        most = _most_slope_order(self.slope_weight, self.axes)
        self.slope_order = min(max(least, self.slope_order), most)

    def _steer_clock(self, front: Front, layer: Operation) -> None:
        field = self.group.field
        tilt = probes.best_tilt(
            layer.value, field.operations[-1].value, field.signed, front.half_step
        )
        if tilt is not None and np.isfinite(tilt).all():
            # Half the way by the next reading, in lengths rather than half-steps.
            self.tilt = np.array(_capped((tilt / 6).tolist(), 0.4))


def _rate(jacobian: Model) -> float:
    """How fast errors may grow, in e-foldings over a step."""
    size = isqrt(jacobian.lanes)
    return 2 * float(abs(np.linalg.eigvals(jacobian.magnitudes().reshape(size, size))).max())


@lru_cache(maxsize=256)
def _most_slope_order(weight: int, axes: int) -> int:
    fits = (n for n in range(1, 9) if size_of(Orders(weight, 1, n), axes)[0] <= MAX_SLOPE_MONOMIALS)
    return max(fits, default=1)


def _capped(values: list[float], limit: float) -> list[float]:
    """Scaled down, if need be, so that their magnitudes sum to at most the limit."""
    total = sum(map(abs, values))
    return values if total <= limit else [value * limit / total for value in values]


def _rounded(length: float) -> float:
    """To four significant bits, so that a certificate's lengths repeat."""
    mantissa, exponent = frexp(length)
    return ldexp(round(mantissa * 16), exponent - 4)
