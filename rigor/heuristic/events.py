"""Finds an event on the trajectory of a subdomain's centre, and maps the subdomain onto it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice
from math import isfinite
from typing import NamedTuple

import numpy as np

from rigor.heuristic.algebra import Algebra, Breakdown, Floats, derivative
from rigor.heuristic.closed_loop import ClosedLoop
from rigor.heuristic.flights import Knot
from rigor.heuristic.formulas import COPIES
from rigor.heuristic.watches import EventWatch

STEP_TOLERANCE = 1e-10
# Refinement ends at this part of the step that holds the event.
_TIME_TOLERANCE = 1e-9
# After this many tries of map inversion, it only bisects.
_INVERSIONS = 12
# A score that changes by less than this part of itself over a step has no extremum to locate.
_FLAT = 1e-10


class Equation(NamedTuple):
    """A weighted sum of a watch's scores, or its time derivative, which is zero at the event."""

    weights: Floats
    differentiate: bool

    def series(self, scores: Floats) -> Floats:
        total = scores @ self.weights[:, None]
        return derivative(total) if self.differentiate else total


class Event(NamedTuple):
    # The centre at the event.
    knot: Knot
    # None if it comes at the same time for every start.
    equation: Equation | None = None


def centres(loop: ClosedLoop, starts: Sequence[Floats], order: int) -> list[Centre]:
    numbers = Algebra(0, order)
    runs = loop.run(numbers, [start[None] for start in starts], STEP_TOLERANCE)
    return [Centre(loop, numbers, run) for run in runs]


class Centre:
    """The trajectory of one start, followed little further than the watches ask."""

    def __init__(self, loop: ClosedLoop, numbers: Algebra, run: Iterator[Knot]) -> None:
        self._loop, self._numbers, self._run = loop, numbers, run
        self._knots: list[Knot] = []
        self._failure: Breakdown | None = None

    def event(self, watch: EventWatch) -> Event | None:
        """The refined event; None for a surface that is never reached. Raises Breakdown."""
        return self._crossing(watch) if watch.when == "crossing" else self._extremum(watch)

    def _scored(self, watch: EventWatch) -> Iterator[tuple[Knot, Floats]]:
        """Every knot up to the horizon, with the watch's scores. Raises Breakdown."""
        for first in count(0, COPIES):
            if first == len(self._knots):
                try:
                    for knot in islice(self._run, COPIES):
                        self._knots.append(knot)
                except Breakdown as failure:
                    self._failure = failure
            if knots := self._knots[first : first + COPIES]:
                scores = watch.scores.at_points([knot.values for knot in knots])
                yield from zip(knots, scores, strict=True)
            if len(knots) < COPIES:
                break
        if self._failure:
            raise self._failure

    def _scores(self, watch: EventWatch, knot: Knot) -> Floats:
        scores: Floats = watch.scores(self._numbers.space, knot.values)[0]
        return scores

    def _series(self, watch: EventWatch, values: Floats) -> Floats:
        flow = self._loop.expand_in_time(self._numbers, values)
        return self._numbers.series(watch.scores(self._numbers.timed, flow))

    def _crossing(self, watch: EventWatch) -> Event | None:
        before, falling = None, Equation(-np.eye(watch.width)[-1], False)
        for knot, scores in self._scored(watch):
            if not isfinite(height := scores[-1]):
                raise _undefined(watch, knot.time)
            if height <= 0:
                if before is None:
                    raise Breakdown(f"the surface of {watch.name} is not positive at the start")
                return Event(self._refine(watch, before, knot, lambda _: falling).knot, falling)
            before = knot
        return None

    def _extremum(self, watch: EventWatch) -> Event:
        sign = -1 if watch.when == "always" else 1
        knots, values = self._window(watch, sign)
        best = int(np.argmin(values))
        knot = knots[best]
        fixed = Event(knot)
        if np.ptp(values[max(best - 1, 0) : best + 2]) <= _FLAT * abs(values[best]):
            return fixed

        def stationary(scores: Floats) -> Equation:
            return Equation(sign * np.eye(watch.width)[watch.deciding(scores)], True)

        series = self._series(watch, knot.values)
        slope = stationary(series[0, 0]).series(series)[0, 0, 0]
        first = best if slope < 0 else best - 1
        if not (abs(slope) > 0 and 0 <= first < len(knots) - 1) or knots[first].stale:
            return fixed
        event = self._refine(watch, knots[first], knots[first + 1], stationary)
        scores = self._scores(watch, event.knot)
        gain = values[best] - sign * scores[watch.deciding(scores)]
        return event if gain >= -_FLAT * abs(values[best]) else fixed

    def _window(self, watch: EventWatch, sign: int) -> tuple[Sequence[Knot], Floats]:
        """The knots in the watch's window, and at each its deciding score times the sign."""
        knots: list[Knot] = []
        values: list[float] = []
        try:
            for knot, scores in self._scored(watch):
                if (knot.time, not knot.stale) >= (watch.begin, True):
                    if not np.isfinite(scores).all():
                        raise _undefined(watch, knot.time)
                    knots.append(knot)
                    values.append(sign * scores[watch.deciding(scores)])
                if knot.time == watch.end and not knot.stale:
                    break
        except Breakdown:
            # What comes later cannot undo a condition that was already met, or already broken.
            if not values or min(values) >= sign * watch.limit:
                raise
        return knots, np.array(values)

    def _refine(
        self, watch: EventWatch, left: Knot, right: Knot, choose: Callable[[Floats], Equation]
    ) -> Event:
        """Where, within a step, the equation chosen for the scores rises through zero.

        Where the deciding score changes instead, the equation is that the two scores are equal.
        """
        low, high, time = left.time, right.time, right.time
        tolerance = max(_TIME_TOLERANCE * (high - low), 4 * float(np.spacing(high)))
        before, after = (choose(self._scores(watch, knot)) for knot in (left, right))
        tries = 0

        def knot_at(time: float) -> Knot:
            if time >= right.time:
                return right
            return Knot(time, False, self._loop.within_step(self._numbers, left, time))

        while high - low > tolerance:
            scores = self._series(watch, knot_at(time).values)
            equation = choose(scores[0, 0])
            series = equation.series(scores)[:, 0, 0]
            offset = _root(series, self._numbers.order) if series[1] > 0 else np.nan
            if abs(offset) <= tolerance and abs(series[0]) <= 2 * tolerance * series[1]:
                return Event(knot_at(max(time + offset, low)), equation)
            if series[0] < 0 and time < high:
                low, before = time, equation
            else:
                high, after = time, equation
            tries += 1
            inside = tries <= _INVERSIONS and low < time + offset < high
            time = time + offset if inside else (low + high) / 2
        gap = before.weights - after.weights
        return Event(knot_at(high), Equation(gap, False) if gap.any() else None)


def _root(series: Floats, order: int) -> float:
    """The inverse of a series in time alone, to that order, evaluated at zero."""
    # With the constant term c written as c times a variable, the inverse is taken at 1. Each round
    # of the fixed-point iteration gains an order in that variable.
    offset = np.zeros(order + 1)
    for _ in range(order):
        total = np.zeros(order + 1)
        for coefficient in series[:0:-1].tolist():
            total[0] += coefficient
            total = np.convolve(total, offset)[: order + 1]
        total[1] += series[0]
        offset -= total / series[1]
    return float(offset.sum())


def event_map(
    loop: ClosedLoop, algebra: Algebra, watch: EventWatch, event: Event, values: Floats
) -> Floats:
    """Every lane on the event manifold, given its polynomial at the centre's event time."""
    # The centre's own trajectory was integrated more finely than the polynomials.
    values = np.vstack([event.knot.values, values[1:]])
    if event.equation is None:
        return values
    flow = loop.expand_in_time(algebra, values)
    offset = algebra.invert(
        event.equation.series(algebra.series(watch.scores(algebra.timed, flow)))
    )
    mapped = algebra.compose(algebra.series(flow), offset)
    if not np.isfinite(mapped).all():
        raise Breakdown(
            f"the event of {watch.name} at t = {event.knot.time:.6g} is degenerate, "
            "so its time has no expansion"
        )
    return mapped


def _undefined(watch: EventWatch, time: float) -> Breakdown:
    return Breakdown(f"an expression in {watch.name} is undefined at t = {time:.6g}")
