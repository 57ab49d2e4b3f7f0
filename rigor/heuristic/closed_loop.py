"""A problem's flow in differential algebra. Its lanes: states, time, parameters, held outputs."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from rigor.heuristic.algebra import Algebra, Breakdown, Floats
from rigor.heuristic.flights import TABLEAU, BatchFlight, Knot, Route
from rigor.heuristic.formulas import Formulas
from rigor.kernels.simulator.jets import JetProgram
from rigor.kernels.simulator.runge_kutta import JetStepper
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.model.problem import TIME, Problem

# Events are looked for only at the ends of steps, so even trivial dynamics take this many.
FEWEST_STEPS = 64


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
        rates += [zero] * (len(self.lanes) - len(rates))
        certain = _certain_lanes(problem)
        self._field = Formulas(rates, self.lanes, certain)
        varying = (lane for lane, rate in enumerate(rates) if not rate.variables <= certain)
        self._varying = 1 + max(varying, default=-1)
        self._samples: set[float] = set()
        if problem.control and problem.period:
            self._control = Formulas([problem.control], self.lanes)
            # Rounding the exact multiples makes equal times equal floats.
            count = math.ceil(self.horizon / approximate(problem.period)) + 1
            self._samples = {approximate(problem.period * k) for k in range(count)}
        windows = (approximate(end) for r in problem.requirements for end in r.during)
        landmarks = {0.0, self.horizon, *self._samples, *windows}
        self._landmarks = {time for time in landmarks if time <= self.horizon}

    def run(
        self,
        algebra: Algebra,
        starts: Sequence[Floats],
        tolerance: float,
        stops: Sequence[Collection[float]] | None = None,
    ) -> list[Iterator[Knot]]:
        """For each start, its knots at its `stops`, or else all up to the horizon.

        The iterators raise Breakdown.
        """

        def route(start: Floats, own: Collection[float] | None) -> Route:
            last = self.horizon if own is None else max(own, default=-1)
            landmarks = sorted(time for time in self._landmarks.union(own or ()) if time <= last)
            return Route(self._initial(algebra.space, start), landmarks, own)

        def sample(values: Floats, time: float) -> Floats:
            outputs = self._control(algebra.space, values)
            if not np.isfinite(outputs).all():
                raise Breakdown(f"the controller's output is undefined at t = {time:.6g}")
            return np.hstack([values[:, : -outputs.shape[1]], outputs])

        field = self._field.program(algebra.space, len(starts), in_flight=True)
        routes = [route(start, stops[i] if stops else None) for i, start in enumerate(starts)]
        flights = BatchFlight(
            self._stepper(field, tolerance), routes, self.states, self._samples, sample
        )
        return list(map(flights.knots, range(len(starts))))

    def within_step(self, algebra: Algebra, knot: Knot, time: float) -> Floats:
        """The lanes at a time no later than the next knot's."""
        stepper = self._stepper(self._field.program(algebra.space), math.inf)
        stepper.values[:, :, 0] = knot.values
        return stepper.step(time - knot.time)[:, :, 0]

    def _stepper(self, field: JetProgram, tolerance: float) -> JetStepper:
        longest = self.horizon / FEWEST_STEPS
        return JetStepper(field, TABLEAU, self.states, longest, tolerance, self._varying)

    def expand_in_time(self, algebra: Algebra, values: Floats) -> Floats:
        """The flow through `values`, over `algebra.timed`. Each Picard iteration gains an order."""
        flow = start = algebra.with_time(values)
        for _ in range(algebra.timed.order):
            flow = start + algebra.integral(self._field(algebra.timed, flow))
        return flow


def _certain_lanes(problem: Problem) -> set[str]:
    """The time, and the states that no start or parameter bears on."""
    certain = {TIME, *(state for state, value in problem.initial.items() if not value.variables)}
    while driven := {s for s in certain - {TIME} if not problem.dynamics[s].variables <= certain}:
        certain -= driven
    return certain
