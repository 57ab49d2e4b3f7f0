"""Flies a batch of starts side by side, with the adaptive Runge-Kutta 7(8) method."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rigor.heuristic.algebra import Breakdown, Floats
from rigor.kernels.simulator.runge_kutta import JetStepper
from rigor.simulation.tableau import EIGHTH, MATRIX, SEVENTH

TABLEAU = np.vstack([MATRIX, EIGHTH, EIGHTH - SEVENTH])
# By the stepper's number for a failure.
_FAILURES = {
    1: "the flow stops near t = {:.6g}: it blows up, "
    "or leaves the domain of a function in the dynamics",
    2: "the flow stalls near t = {:.6g}: it is stiff or chatters",
}


class Knot(NamedTuple):
    """The lanes at the end of a step. At a sample there are two: one `stale`, then a fresh one."""

    time: float
    stale: bool
    values: Floats


class Route(NamedTuple):
    """A flight's steps end at each of the `landmarks`, and it ends at the last."""

    values: Floats
    landmarks: Sequence[float]
    # The times of the knots that are wanted, or None for all.
    stops: Collection[float] | None


class BatchFlight:
    """Its copies advance together, but only while one of them is asked for a knot that it lacks.

    `clock` is the lane of the time. At the `samples`, `sample` maps the lanes to new ones.
    """

    def __init__(
        self,
        stepper: JetStepper,
        routes: Sequence[Route],
        clock: int,
        samples: Collection[float],
        sample: Callable[[Floats, float], Floats],
    ) -> None:
        self._stepper, self._clock, self._samples, self._sample = stepper, clock, samples, sample
        self._stops = [route.stops for route in routes]
        self._ahead = [deque(route.landmarks) for route in routes]
        self._knots = [deque[Knot]() for _ in routes]
        self._failures: dict[int, Breakdown] = {}
        for copy, route in enumerate(routes):
            stepper.values[:, :, copy] = route.values
            if not np.isfinite(route.values).all():
                self._fail(copy, Breakdown("an initial value is undefined, or is not smooth"))
            elif route.landmarks:
                self._arrive(copy)

    def knots(self, copy: int) -> Iterator[Knot]:
        """Raises Breakdown, after the knots that come before it."""
        knots, ahead = self._knots[copy], self._ahead[copy]
        while knots or ahead:
            if knots:
                yield knots.popleft()
            else:
                self._advance()
        if copy in self._failures:
            raise self._failures[copy]

    def _advance(self) -> None:
        moved, failed = self._stepper.advance()
        values = self._stepper.values
        times = values[0, self._clock].tolist()
        for copy in moved:
            time, stops = times[copy], self._stops[copy]
            has_arrived = time >= self._ahead[copy][0]
            if stops is None or (has_arrived and time in stops):
                stale = has_arrived and time in self._samples
                self._knots[copy].append(Knot(time, stale, values[:, :, copy].copy()))
            if has_arrived and copy not in failed:
                self._arrive(copy)
        for copy in failed:
            self._fail(copy, Breakdown(_FAILURES[self._stepper.failures[copy]].format(times[copy])))

    def _arrive(self, copy: int) -> None:
        """At the next landmark."""
        values, ahead, stops = (
            self._stepper.values[:, :, copy],
            self._ahead[copy],
            self._stops[copy],
        )
        if (time := ahead.popleft()) in self._samples:
            try:
                values[:] = self._sample(values, time)
            except Breakdown as failure:
                self._fail(copy, failure)
                return
        if (time in self._samples or time == 0) and (stops is None or time in stops):
            self._knots[copy].append(Knot(time, False, values.copy()))
        if ahead:
            self._stepper.aim(copy, ahead[0])

    def _fail(self, copy: int, failure: Breakdown) -> None:
        self._failures[copy] = failure
        self._ahead[copy].clear()
