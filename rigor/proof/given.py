"""The problem's part in what a tape is given: the landmarks, the start and the disturbances."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from math import inf, nextafter

import numpy as np
from flint import arb

from rigor.kernels.rigorous.given import Timeline
from rigor.kernels.rigorous.model import Model, from_balls, join
from rigor.kernels.rigorous.space import Space
from rigor.kernels.rigorous.states import Time
from rigor.model import graph
from rigor.model.constants import approximate, decimal, enclose
from rigor.model.graph import Node
from rigor.model.problem import Signal
from rigor.proof.compiler import GUARD_BITS
from rigor.proof.system import System

# The centre and the radius on each axis, as constant nodes.
Box = Sequence[tuple[Node, Node]]
Pieces = tuple[str | None, ...]


class Given(Timeline):
    """For a box of starts, and for every signal of the disturbances or else for `signals`."""

    def __init__(self, system: System, box: Box, signals: Mapping[str, Signal] | None) -> None:
        super().__init__(system.backend, len(box), signals)
        self.system, self.box = system, box
        slots = self.linear.locate(np.eye(self.axes, self.axes + 1, dtype=np.int64))
        rows = [[arb(0)] * self.axes for _ in range(self.linear.size)]
        for lane, (centre, radius) in enumerate(box):
            rows[0][lane], rows[slots[lane]][lane] = self._ball(centre), self._ball(radius)
        self._starts = from_balls(self.backend, self.linear, rows)

    def _landmark(self, mark: int) -> Time:
        ball, nearest, earliest, latest = _landmark(self.system, mark)
        model = from_balls(self.backend, self.linear, [[ball]])
        return Time(model, (nearest,) + (0.0,) * self.axes, earliest, latest)

    def half_gap(self, mark: int) -> Model:
        """Half of the time from a landmark to the next."""
        return from_balls(self.backend, self.linear, [[_half_gap(self.system, mark)]])

    def _pieces(self, begin: float, end: float) -> Pieces:
        """Each signal's value on [begin, end), or None if it may have several."""
        assert self.signals
        values: list[str | None] = []
        for disturbance in self.system.problem.disturbances:
            signal = self.signals[disturbance.name]
            count = bisect_right(signal.times, begin)
            steady = count and (count == len(signal.times) or end <= signal.times[count])
            values.append(signal.values[count - 1] if steady else None)
        return tuple(values)

    def _start_and_signals(self, pieces: Pieces | None, target: Space) -> Model:
        """Without `pieces`, each disturbance has its whole range."""
        disturbances, parts, half = self.system.problem.disturbances, list[Node](), Fraction(1, 2)
        for each, value in zip(disturbances, pieces or [None] * len(disturbances), strict=True):
            if value is None:
                parts += [(each.low + each.high) * half, (each.high - each.low) * half]
            else:
                parts += [graph.number(decimal(value)), graph.number(0)]
        signals = from_balls(self.backend, target, [list(map(self._ball, parts))])
        return join([self._starts.into(target), signals])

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
