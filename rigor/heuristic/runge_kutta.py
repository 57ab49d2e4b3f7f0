"""The adaptive Runge-Kutta 7(8) method, on polynomials as on plain numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rigor.heuristic.algebra import Breakdown, Floats
from rigor.kernels.simulator.runge_kutta import JetProgram
from rigor.simulation.tableau import EIGHTH, MATRIX, SEVENTH

_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.85, 0.2, 4.0
# The flow is given up when a step is this small a part of the time ...
_SHORTEST_STEP = 1e-12
# ... or when this many tries together cover less than this part of the way.
_STALL_TRIES, _STALL_PROGRESS = 1000, 0.01
_RESULTS = np.array([EIGHTH, EIGHTH - SEVENTH])


def step(field: JetProgram, values: Floats, length: float) -> tuple[Floats, Floats]:
    """The result of order 8, and its difference from that of order 7."""
    slopes = field.slopes(values, length * MATRIX)
    change, error = (length * _RESULTS.dot(slopes)).reshape(2, *values.shape)
    return values + change, error


class Integrator:
    """Steps a flow whose lanes are some `states`, then the time, then constants.

    The tolerance is for the error of one step, relative to the state.
    """

    def __init__(
        self, field: JetProgram, states: int, longest_step: float, tolerance: float
    ) -> None:
        self._field, self._states, self._longest = field, states, longest_step
        self._length, self._tolerance = longest_step / 8, tolerance

    def advance(self, values: Floats, end: float) -> Iterator[Floats]:
        """The values after each step, up to exactly the time `end`. Raises Breakdown."""
        time = mark = float(values[0, self._states])
        way, tries = end - time, 0
        while time < end:
            last = self._length >= end - time
            length = end - time if last else self._length
            result, difference = step(self._field, values, length)
            error = self._relative_error(values, result, difference)
            factor = _SAFETY * max(error, 1e-30) ** (-1 / 8)
            # A step cut short by `end` says nothing against the longer one.
            if not (last and error <= 1):
                factor = min(max(factor, _MOST_SHRINK), _MOST_GROWTH)
                self._length = min(length * factor, self._longest)
            if error <= 1:
                values, time = result, end if last else time + length
                values[0, self._states] = time
                yield values
            if self._length < _SHORTEST_STEP * max(time, self._longest):
                raise Breakdown(
                    f"the flow stops near t = {time:.6g}: it blows up, "
                    "or leaves the domain of a function in the dynamics"
                )
            tries += 1
            if tries % _STALL_TRIES == 0:
                if time - mark < _STALL_PROGRESS * way:
                    raise Breakdown(f"the flow stalls near t = {time:.6g}: it is stiff or chatters")
                mark = time

    def _relative_error(self, before: Floats, after: Floats, difference: Floats) -> float:
        """As a multiple of the tolerance. All coefficients count, as the centre may be at rest."""
        n = self._states
        sizes = np.maximum(np.abs(before[:, :n]), np.abs(after[:, :n])).sum(axis=0)
        # The absolute part of the tolerance shrinks with a system whose states are all small.
        floor = min(max(sizes.max(), 1e-100), 1.0)
        error = float((np.abs(difference[:, :n]).sum(axis=0) / (sizes + floor)).max())
        return error / self._tolerance if math.isfinite(error + sizes.sum()) else math.inf
