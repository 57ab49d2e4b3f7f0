"""The values that a tape is given beside the states: time, the start and the disturbances."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from math import inf, nextafter
from typing import NamedTuple

import numpy as np
from flint import arb

from rigor.kernels.rigorous.model import Model, from_balls, from_list, join
from rigor.kernels.rigorous.space import Space, space
from rigor.model import graph
from rigor.model.constants import approximate, decimal, enclose
from rigor.model.graph import Node
from rigor.model.problem import Signal
from rigor.proof.compiler import GUARD_BITS
from rigor.proof.slabs import Floats
from rigor.proof.system import System

# The centre and the radius on each axis, as constant nodes.
Box = Sequence[tuple[Node, Node]]


class Time(NamedTuple):
    """Each start's own time: a Taylor model with coefficients near `clock`, and bounds on it."""

    model: Model
    clock: tuple[float, ...]
    earliest: float
    latest: float


class Given:
    """For a box of starts, and for every signal of the disturbances or else for `signals`."""

    def __init__(self, system: System, box: Box, signals: Mapping[str, Signal] | None) -> None:
        self.system, self.backend, self.box, self.signals = system, system.backend, box, signals
        self.axes = len(box)
        self.linear = space((1,) * self.axes + (0,), 1)
        slots = self.linear.locate(np.eye(self.axes, self.axes + 1, dtype=np.int64))
        rows = [[arb(0)] * self.axes for _ in range(self.linear.size)]
        for lane, (centre, radius) in enumerate(box):
            rows[0][lane], rows[slots[lane]][lane] = self._ball(centre), self._ball(radius)
        self._starts = from_balls(self.backend, self.linear, rows)
        # For each monomial of `linear`, its place in a clock.
        self._clock_rows: list[int] = np.argsort([0, *slots]).tolist()
        # The landmark that was last asked for.
        self._next: tuple[int, Time] | None = None
        # The start and the disturbances, as they were last asked for.
        self._rest: tuple[object, Model] | None = None

    def clock(self, clock: Sequence[float] | Floats) -> Time:
        model = from_list(self.backend, self.linear, [clock[row] for row in self._clock_rows])
        now, *lags = terms = tuple(map(float, clock))
        return Time(model, terms, *(model.ranges()[0] if any(lags) else (now, now)))

    def landmark(self, mark: int) -> Time:
        if self._next is None or self._next[0] != mark:
            ball, nearest, earliest, latest = _landmark(self.system, mark)
            model = from_balls(self.backend, self.linear, [[ball]])
            self._next = mark, Time(model, (nearest,) + (0.0,) * self.axes, earliest, latest)
        return self._next[1]

    def half_gap(self, mark: int) -> Model:
        """Half of the time from a landmark to the next."""
        return from_balls(self.backend, self.linear, [[_half_gap(self.system, mark)]])

    def at(self, time: Time, target: Space) -> Model:
        """At one time, with a half-step of 0."""
        model = time.model.into(target)
        pieces = self._pieces(time.earliest, nextafter(time.latest, inf))
        return join([model, self._zero(target), self._start_and_signals(pieces, target)])

    def over(
        self, middle: Model, half_step: Model, span: tuple[float, float], target: Space
    ) -> Model:
        """At middle + tau half_step. The signals are those of [span[0], span[1])."""
        half_step = half_step.into(target)
        time = middle.into(target) + half_step.remap(target.integral(self.axes, target))
        return join([time, half_step, self._start_and_signals(self._pieces(*span), target)])

    def _pieces(self, begin: float, end: float) -> tuple[str | None, ...]:
        """Each disturbance's value on [begin, end), or None if it may have several."""
        values: list[str | None] = []
        for disturbance in self.system.problem.disturbances:
            signal = self.signals[disturbance.name] if self.signals else Signal((), ())
            count = bisect_right(signal.times, begin)
            steady = count and (count == len(signal.times) or end <= signal.times[count])
            values.append(signal.values[count - 1] if steady else None)
        return tuple(values)

    def _start_and_signals(self, pieces: tuple[str | None, ...], target: Space) -> Model:
        if self._rest is None or self._rest[0] != (pieces, target):
            parts, half = list[Node](), Fraction(1, 2)
            for each, value in zip(self.system.problem.disturbances, pieces, strict=True):
                if value is None:
                    parts += [(each.low + each.high) * half, (each.high - each.low) * half]
                else:
                    parts += [graph.number(decimal(value)), graph.number(0)]
            signals = from_balls(self.backend, target, [list(map(self._ball, parts))])
            self._rest = (pieces, target), join([self._starts.into(target), signals])
        return self._rest[1]

    def _zero(self, target: Space) -> Model:
        return from_list(self.backend, target, [0.0] * target.size)

    def _ball(self, node: Node) -> arb:
        return _enclosed(node, self.backend.precision + GUARD_BITS)


@lru_cache(maxsize=4096)
def _enclosed(node: Node, precision: int) -> arb:
    return enclose(node, precision)[0]


@lru_cache(maxsize=4096)
def _landmark(system: System, mark: int) -> tuple[arb, float, float, float]:
    """Its ball, the float nearest that, and floats on either side of it."""
    node = system.landmarks[mark]
    ball, near = enclose(node, system.backend.precision + GUARD_BITS)[0], approximate(node)
    if graph.rational(node) == near:
        return ball, float(ball), near, near
    return ball, float(ball), nextafter(near, -inf), nextafter(near, inf)


@lru_cache(maxsize=4096)
def _half_gap(system: System, mark: int) -> arb:
    """The exact times are subtracted before any rounding, as they may share a float."""
    gap = system.landmarks[mark + 1] - system.landmarks[mark]
    return _enclosed(gap * Fraction(1, 2), system.backend.precision + GUARD_BITS)
