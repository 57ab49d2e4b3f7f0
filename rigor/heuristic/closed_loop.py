"""A problem's flow in differential algebra. Its lanes: states, time, parameters, held outputs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rigor.heuristic.algebra import Algebra, Breakdown, Floats
from rigor.heuristic.formulas import Formulas
from rigor.heuristic.runge_kutta import Integrator, step
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.model.problem import TIME, Problem

# Events are looked for only at the ends of steps, so even trivial dynamics take this many.
FEWEST_STEPS = 64


class Knot(NamedTuple):
    """The lanes at the end of a step. At a sample there are two: one `stale`, then a fresh one."""

    time: float
    stale: bool
    values: Floats


class ClosedLoop:
    def __init__(self, problem: Problem) -> None:
        held = problem.outputs if problem.period else ()
        self.lanes = (*problem.initial, TIME, *problem.parameters, *held)
        self.states, self.horizon = len(problem.initial), approximate(problem.horizon)
        zero = graph.number(0)
        parameters = [graph.variable(name) for name in problem.parameters]
        self._initial = Formulas(
            [*problem.initial.values(), zero, *parameters, *[zero] * len(held)],
            [axis.name for axis in problem.domain],
        )
        rates = [*(problem.dynamics[state] for state in problem.initial), graph.number(1)]
        self._field = Formulas(rates + [zero] * (len(self.lanes) - len(rates)), self.lanes)
        self._samples: set[float] = set()
        if problem.control and problem.period:
            self._control = Formulas([problem.control], self.lanes)
            # Rounding the exact multiples makes equal times equal floats.
            count = math.ceil(self.horizon / approximate(problem.period)) + 1
            self._samples = {approximate(problem.period * k) for k in range(count)}
        windows = (approximate(end) for r in problem.requirements for end in r.during)
        self._landmarks = {0.0, self.horizon, *self._samples, *windows}

    def run(
        self, algebra: Algebra, starts: Floats, tolerance: float, stops: Iterable[float] = ()
    ) -> Iterator[Knot]:
        """Every knot up to the horizon, with one at each of the `stops`. Raises Breakdown."""
        values = self._initial(algebra.space, starts)
        if not np.isfinite(values).all():
            raise Breakdown("an initial value is undefined, or is not smooth")
        field = self._field.program(algebra.space)
        integrator = Integrator(field, self.states, self.horizon / FEWEST_STEPS, tolerance)
        for end in sorted(time for time in self._landmarks.union(stops) if time <= self.horizon):
            for reached in integrator.advance(values, end):
                values, time = reached, float(reached[0, self.states])
                yield Knot(time, time == end and end in self._samples, values)
            if end in self._samples:
                outputs = self._control(algebra.space, values)
                if not np.isfinite(outputs).all():
                    raise Breakdown(f"the controller's output is undefined at t = {end:.6g}")
                values = np.hstack([values[:, : -outputs.shape[1]], outputs])
            if end in self._samples or end == 0:
                yield Knot(end, False, values)

    def within_step(self, algebra: Algebra, knot: Knot, time: float) -> Floats:
        """The lanes at a time no later than the next knot's."""
        return step(self._field.program(algebra.space), knot.values, time - knot.time)[0]

    def expand_in_time(self, algebra: Algebra, values: Floats) -> Floats:
        """The flow through `values`, over `algebra.timed`. Each Picard iteration gains an order."""
        flow = start = algebra.with_time(values)
        for _ in range(algebra.timed.order):
            flow = start + algebra.integral(self._field(algebra.timed, flow))
        return flow
