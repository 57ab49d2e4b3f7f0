"""Chooses each step of a leaf: its length, its orders, and how its clock tilts."""

from __future__ import annotations

from functools import lru_cache
from math import frexp, ldexp
from typing import NamedTuple

import numpy as np

from cython_ext.model import Model
from cython_ext.space import Space
from cython_ext.tape import Tape
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.proof.flow import Floats, Front
from rigor.proof.records import Shape, Step
from rigor.proof.system import System
from rigor.search.shapes import Costs, Orders, Spectrum, frontier, neighbours, size_of

import os
KNOB = dict(time=12, clock=1.0, lim=0.4, mix=0.5, xi=0.3, eta=0.3, slope=0.5, cap=25000, order=12, hold=20.0, abort=30.0, safety=10.0, extra=25)
KNOB.update(eval(os.environ.get("KNOB", "{}")))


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
    """Minimises time per unit of the horizon, with error priced by a tolerance.

    Errors are relative to each state's largest magnitude so far. `blame` sums, for each axis, the
    error that a smaller leaf would avoid, and `tolerated` what a smaller tolerance would.
    """

    def __init__(self, system: System, tolerance: float, point: bool) -> None:
        self.system, self.tolerance = system, tolerance
        self.costs, self.landmarks, self.has_kink = traits_of(system)
        self.group, self.horizon = system.groups[0], self.landmarks[-1]
        self.count = len(system.problem.domain)
        self.axes = 0 if point else self.count
        self.sampled = self.group.sample is not None
        self.most_in_starts = self._most_in_starts()
        # With a network the guess is extrapolated, which amplifies its last terms by 2^order.
        self.most_in_time = KNOB['time'] if self.group.has_network else 24
        self.orders = self._first_orders()
        self.slope_order, self.slope_weight = 3, 2
        self.length, self.parts = self.horizon / 256, 1
        if self.sampled:
            self.length = self.landmarks[1]
        self.tilt = np.zeros(self.count)
        self.scale = np.zeros(len(self.group.names))
        self.error = self.tolerated = self.rate = self.used = 0.0
        self.blame = np.zeros(self.count)
        self.taken = self.vetoes = 0

    def _most_in_starts(self) -> int:
        if self.sampled:
            room = 40 if self.has_kink else 130
            fits = [q for q in range(1, 7) if size_of(Orders(1, 99, q), self.axes)[0] <= room]
            return max([2 if self.axes <= 8 else 1, *fits])
        fits = [q for q in range(1, KNOB["order"] + 1) if size_of(Orders(1, 1, q), self.axes)[1] <= KNOB["cap"]]
        return max(fits, default=1)

    def _first_orders(self) -> Orders:
        in_starts = self.most_in_starts if self.sampled else min(self.most_in_starts, 7)
        if not self.axes:
            return Orders(64, 1, 8)
        weight = 1 if in_starts > 4 else 2 if in_starts > 2 else 3 if in_starts > 1 else 5
        return Orders(weight, 1, weight * in_starts)

    def shape(self) -> Shape:
        start, time, order = self.orders
        slope = self.slope_weight if self.axes else start
        weights, slopes = (start,) * self.count + (time,), (slope,) * self.count + (1,)
        return Shape(weights, order, slopes, self.slope_order)

    def propose(self, front: Front) -> Step:
        remaining = self.landmarks[front.mark + 1] - front.clock[0]
        if remaining <= 1.1 * self.length:
            self.used = remaining
            return Step(None, (), self.shape(), self.parts)
        count = remaining / self.length
        self.used = length = _rounded(self.length if count > 4 else remaining / np.ceil(count - 0.1))
        tilt: tuple[float, ...] = ()
        if self.tilt.any() or front.clock[1:].any():
            # Every start must reach the landmark together, so the tilt unwinds towards it.
            wanted = front.clock[1:] + self.tilt * length
            wanted *= min(1, 0.3 * (remaining - length) / (abs(wanted).sum() + 1e-300))
            unit = ldexp(1, frexp(length)[1] - 6)
            change = (wanted - front.clock[1:]) / unit
            change *= min(1, 0.8 * length / unit / (abs(change).sum() + 1e-300))
            tilt = tuple((np.trunc(change) * unit + 0.0).tolist())
        return Step(length, tilt, self.shape(), self.parts)

    def failed(self) -> None:
        """After a step that could not be validated."""
        self.length = self.used / 2
        self.tilt = self.tilt / 2

    def vetoes_step(self, front: Front) -> bool:
        """Learn from a validated step. True if it is so wasteful that it should be taken again."""
        motion = front.motions[0]
        trace = motion.trace
        assert trace is not None
        scale = np.maximum(self.scale, trace.series.magnitudes())
        weights = 1 / np.maximum(scale, 1e-4 * scale.max() + 1e-200)
        error = float((motion.errors.box() * weights).max())
        truncation, slope_error, _ = (2 * (trace.sources * weights).max(axis=1)).tolist()
        # The series' own last terms count too, through the Jacobian.
        pushed = trace.offset @ trace.jacobian.magnitudes().reshape(len(weights), -1)
        truncation += 2 * float((pushed * weights).max())
        probe = _last_layer(self.group.field) if self.group.has_network else None
        probe = probe or self.group.field.operations[-1].value
        terms = abs(probe.floats())
        sizes = terms.sum(axis=1) if self.group.has_network else terms @ weights
        spectrum = Spectrum(probe.space, sizes, self.orders, self.axes)
        left_out = spectrum.left_out(self.orders)
        unit = truncation / (sum(size for _, size in left_out) + 1e-300)
        share = self.used / self.horizon
        # What no shorter step can avoid sets the scale for what is worth avoiding.
        inevitable = unit * sum(size * 0.3**j for j, size in left_out if j < 3)
        rounding = 2.0 ** (7 - self.system.backend.precision)
        floor = max(self.tolerance, KNOB["eta"] * share * self.error, rounding)
        tolerance = max(floor, KNOB["xi"] * inevitable)

        orders, stretch = self._choose(front, spectrum, unit, tolerance, weights, error)
        if truncation > 20 * tolerance and stretch < 0.7 and self.vetoes < 6:
            self.vetoes += 1
            self.orders, self.length = orders, self.used * max(stretch, 0.25)
            return True
        if self.axes:
            excess = min(inevitable, truncation - floor)
            if excess > 0:
                self.blame += excess * _blame(probe.space, sizes)
            if self.sampled and front.on_mark:
                self._blame_sample(front, weights)
        self.tolerated += min(truncation, self.tolerance)
        self._steer_slopes(spectrum, slope_error, max(KNOB["slope"] * share * error, tolerance / 4))
        if self.group.has_network and self.axes:
            self._steer_clock(probe)
        if self.taken % 4 == 0 or not self.group.has_network:
            self._steer_parts(trace.jacobian)
        growth = 1.2 if self.group.has_network and self.taken > 3 else 2.5
        self.length = self.used * min(growth, max(0.5, stretch**0.7), 16 / (self.rate + 1e-300))
        self.orders, self.scale, self.error = orders, scale, error
        self.taken, self.vetoes = self.taken + 1, 0
        return False

    def _choose(
        self,
        front: Front,
        spectrum: Spectrum,
        unit: float,
        tolerance: float,
        weights: Floats,
        error: float,
    ) -> tuple[Orders, float]:
        """The orders, and the factor on the length, with the least cost for each unit of time."""
        own_cost = self.costs.of(self.orders, self.axes)
        price = unit * (self.costs.fixed + own_cost) / 2 / (8 * tolerance)
        longest = (self.landmarks[1] if self.sampled else self.horizon) / self.used
        longest = min(longest, 2.5)

        def plan(orders: Orders) -> tuple[float, float]:
            cost = self.costs.of(orders, self.axes)
            terms = [(j, price * size) for j, size in spectrum.left_out(orders) if size > 0]
            stretch = _best_stretch(cost, terms, longest)
            return cost / stretch + sum(size * stretch**j for j, size in terms), stretch

        best, (score, stretch) = self.orders, plan(self.orders)
        if self.group.has_network and self.taken % 3 and 0.8 < stretch:
            return best, stretch
        score *= 0.96
        fewest = self._fewest_in_starts(front, weights, error, tolerance)
        for orders in neighbours(self.orders, self.axes, self.most_in_time)[1:]:
            if not self.axes or fewest <= orders.in_starts <= self.most_in_starts:
                other, other_stretch = plan(orders)
                if other < score:
                    best, score, stretch = orders, other, other_stretch
        return best, stretch

    def _fewest_in_starts(
        self, front: Front, weights: Floats, error: float, tolerance: float
    ) -> int:
        """Terms of the state that a step leaves out still count against its tube."""
        if self.sampled or not self.axes:
            return self.most_in_starts
        states = front.motions[0].states
        sizes = (abs(states.floats()) * weights).max(axis=1)
        by_degree = np.bincount(_degrees(states.space), sizes).tolist()
        room = 0.5 * error + KNOB["hold"] * tolerance
        while len(by_degree) > 2 and (room := room - by_degree[-1]) > 0:
            by_degree.pop()
        return min(len(by_degree) - 1, self.orders.in_starts + 1, self.most_in_starts)

    def _steer_slopes(self, spectrum: Spectrum, error: float, allowed: float) -> None:
        weight = 1 if spectrum.alpha > 0.6 * spectrum.beta or self.sampled else 2
        if self.slope_weight != weight and (weight == 1 or spectrum.alpha < 0.4 * spectrum.beta):
            self.slope_weight, self.slope_order = weight, self.slope_order + 2 * weight - 3
        if error > allowed:
            self.slope_order += 1
        elif error < allowed / 25:
            self.slope_order -= 1
        most = 1
        while most < 7 and size_of(Orders(self.slope_weight, 1, most + 1), self.axes)[0] <= 60:
            most += 1
        self.slope_order = max(1, min(self.slope_order, most))

    def _steer_clock(self, probe: Model) -> None:
        """Tilt towards where a change of start is least like a change of time."""
        slots = _linear_slots(probe.space)
        if slots.min() < 0:
            return
        neurons = probe.floats()[slots]
        field = self.group.field.operations[-3].value.floats()[slots][:, self.group.field.signed]
        a = (neurons[:-1] @ neurons[-1]) * KNOB["mix"] / (neurons**2).sum() + (field[:-1] @ field[-1]) * (1 - KNOB["mix"]) / ((field**2).sum() + 1e-300)
        b = (neurons[-1] @ neurons[-1]) * KNOB["mix"] / (neurons**2).sum() + (field[-1] @ field[-1]) * (1 - KNOB["mix"]) / ((field**2).sum() + 1e-300)
        tilt = -0.25 * KNOB["clock"] * a / (b + 1e-3)
        self.tilt = tilt / max(1, abs(tilt).sum() / KNOB["lim"])

    def _steer_parts(self, jacobian: Model) -> None:
        size = len(self.scale)
        matrix = jacobian.magnitudes().reshape(size, size)
        self.rate = 2 * float(abs(np.linalg.eigvals(matrix)).max())
        self.parts = 1 << min(6, max(0, frexp(self.rate / 0.3)[1]))

    def _blame_sample(self, front: Front, weights: Floats) -> None:
        assert self.group.sample is not None
        layer = _last_layer(self.group.sample)
        added = float((front.motions[0].errors.rows()[-len(weights) :] * weights).max())
        if layer is not None:
            sizes = abs(layer.floats()).sum(axis=1)
            self.blame += added * _blame(layer.space, sizes, whole=self.has_kink)


def _best_stretch(cost: float, terms: list[tuple[int, float]], longest: float) -> float:
    """Where cost / s + the sum of size s^j is least: cost = the sum of j size s^(j + 1)."""
    stretch = min(1.0, longest)
    for _ in range(3):
        total = slope = 0.0
        for j, size in terms:
            part = j * size * stretch ** (j + 1)
            total, slope = total + part, slope + (j + 1) * part
        if not total > 1e-200:
            return longest
        stretch = max(0.01, min(longest, stretch * (cost / total) ** (total / slope)))
    return stretch


def _last_layer(tape: Tape) -> Model | None:
    """The values of the network's last wide layer, in the tape's latest evaluation."""
    layers = [op for op in tape.operations if op.width > 1 and type(op).__name__ in _LAYERS]
    return max(reversed(layers), key=lambda op: min(op.width, 16)).value if layers else None


_LAYERS = ("Sine", "Integral", "Relu")


def _blame(space: Space, sizes: Floats, whole: bool = False) -> Floats:
    """Each axis's share of the terms of highest degree, or of all terms."""
    shares = sizes @ (space.exponents[:, :-1] if whole else _top_exponents(space))
    return shares / (shares.sum() + 1e-300)


@lru_cache(maxsize=4096)
def _degrees(space: Space) -> Floats:
    return space.exponents[:, :-1].sum(axis=1)


@lru_cache(maxsize=4096)
def _top_exponents(space: Space) -> Floats:
    degrees = _degrees(space)
    top = (degrees >= max(1, degrees.max() - 1)) & (space.exponents[:, -1] <= 1)
    return space.exponents[:, :-1] * top[:, None].astype(float)


@lru_cache(maxsize=4096)
def _linear_slots(space: Space) -> Floats:
    return space.locate(np.eye(len(space.weights), dtype=np.int64))


def _rounded(length: float) -> float:
    """To four significant bits, so that a certificate's lengths repeat."""
    mantissa, exponent = frexp(length)
    return ldexp(round(mantissa * 16), exponent - 4)
