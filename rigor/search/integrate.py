"""Takes a flow as far as its requirements need, until it should be halved, or as far as it goes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from math import inf
from typing import Literal, NamedTuple

import numpy as np

from rigor.errors import Cause, EnclosureError, Failure
from rigor.kernels.rigorous.shapes import Step
from rigor.model.problem import Signal
from rigor.proof.crossing import Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.given import Box
from rigor.proof.leaf import LeafProof
from rigor.proof.records import Stage, steps_of
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.blame import expression_with
from rigor.search.observed import observed
from rigor.search.stepping.controller import StepController
from rigor.search.tuning import TUNING


class Attempt(NamedTuple):
    """`proof` is None if not even the start could be enclosed."""

    proof: LeafProof | None
    stages: tuple[Stage, ...]
    # Whether it has gone far enough, has failed, is to be halved, or has used its share of work.
    end: Literal["done", "failed", "split", "paused"]
    failure: Failure | None
    controller: StepController
    tried: int
    # In the microseconds of `Costs`.
    cost: float
    # The share of the horizon that it covered before it ended.
    reached: float

    @property
    def steps(self) -> tuple[Step, ...]:
        return steps_of(self.stages)


class Integration:
    """Goes on from a `proof` that has been through `stages`, or else from time 0. `path` leads
    to the box."""

    def __init__(
        self,
        system: System,
        box: Box,
        controller: StepController,
        signals: Mapping[str, Signal] | None = None,
        proof: LeafProof | None = None,
        stages: tuple[Stage, ...] = (),
        path: str = "",
    ) -> None:
        self.system, self.box, self.controller, self.signals = system, box, controller, signals
        self.proof, self.stages, self.path = proof, stages, path
        self.steps = list(steps_of(stages))
        self.first: Step | None = None
        # Steps on the brink of failure might not survive another processor's rounding.
        self.healthy = copy(proof)
        self.tried, self.cost, self.reached = 0, 0.0, 0.0
        # Of recent steps; and the progress at the last look for a stall.
        self.failures, self.milestone = 0, 0.0
        # The last error that named an operation outside its domain.
        self.domain_error: EnclosureError | None = None
        self.best, self.lingered = inf, 0
        # The strands that the last steps with events have added, each of them some.
        self.forks = 0

    def run(
        self,
        quota: float = inf,
        thorough: bool = False,
        most_strands: float = inf,
        until: Callable[[], bool] = lambda: False,
    ) -> Attempt:
        """It pauses once it has cost `quota`, or when `until` says so. A `thorough` flow goes on
        to the end of every window, even once the verdict is in."""
        controller, budget = self.controller, self.controller.budget
        while self.proof is None or self.proof.front.mark < self.system.schedule.last:
            before = budget.state.error
            try:
                taken = self._try_step()
            except EnclosureError as error:
                return self._ended("failed", ending_at(None, self._blamed(error)))
            assert self.proof is not None
            progress = self.proof.front.time.clock[0] / controller.traits.horizon
            if taken:
                self.reached = progress
                steady = budget.state.error < TUNING.brink * before + TUNING.far * budget.tolerance
                if steady or self.proof.front.on_mark:
                    self.healthy = copy(self.proof)
                if not thorough and self._has_lingered(steady):
                    break
            if self.proof.front.mark == self.system.schedule.last:
                break
            lost = budget.state.error * (1 - budget.state.inherent) > TUNING.most_error
            if controller.is_blowing_up:
                return self._failed(Cause.ERROR_TOO_LARGE)
            if lost or self._has_stalled(progress):
                is_small = budget.state.error < TUNING.vanishing
                return self._failed(Cause.STEPS_TOO_SMALL if is_small else Cause.ERROR_TOO_LARGE)
            if len(self.proof.front.strands) > most_strands:
                return self._failed(Cause.TOO_MANY_BRANCHES)
            if controller.split is not None:
                return self._ended("done" if self.lingered else "split")
            if taken and (self.cost > quota or until()) and not self.lingered:
                return self._ended("paused")
        return self._ended("done")

    def _has_stalled(self, progress: float) -> bool:
        traits, window = self.controller.traits, TUNING.many_steps // 2
        if self.tried % window == 0:
            gain, self.milestone = progress - self.milestone, progress
            if 2 * gain * TUNING.most_steps < window:
                return True
        return (
            self.controller.lengths.state.length < TUNING.shortest_step * traits.horizon
            or self.failures > TUNING.retries * traits.moves
            or len(self.steps) > TUNING.most_steps + TUNING.patience * len(traits.landmarks)
        )

    def _try_step(self) -> bool:
        """Whether a step was taken. Raises EnclosureError only if the start cannot be enclosed."""
        controller = self.controller
        if not self.steps:
            # The first step's shape and aids serve for the start too.
            first = controller.first()
            if first != self.first:
                self.proof, self.first = None, first
                self.proof = LeafProof(self.system, self.box, first, self.signals)
        assert self.proof is not None
        flow = self.proof.flow = observed(self.proof.flow)
        proof, costs = copy(self.proof), controller.traits.costs
        step = controller.propose(proof.front)
        strands = len(proof.front.strands)
        self.tried += 1
        self.cost += strands * costs.of(controller.orders.current)
        before, price = controller.budget.state.error, costs.of(controller.orders.current)
        try:
            with np.errstate(all="ignore"):
                try:
                    proof.take(step)
                finally:
                    self.cost += len(flow.event_steps) * price
                if not controller.accepts(proof.front, flow.work):
                    return False
        except EnclosureError as error:
            self.failures += 1
            if error.cause.is_of_domain:
                self.domain_error = error.with_traceback(None)
            if flow.event_steps:
                self._halves_for_events(flow.event_spread())
            controller.failed(again=self.failures > 1)
            return False
        self.failures = self.failures - 1 if self.failures > 2 else 0
        new_strands = len(proof.front.strands) - strands
        if flow.event_steps and not self._suits_events(flow.event_spread(), before, new_strands):
            return False
        self.steps.append(proof.step)
        self.proof = proof
        return True

    def _suits_events(self, spread: Floats, error_before: float, new_strands: int) -> bool:
        """Their error comes of the starts' crossing at different times. If those times span
        several steps, the flow forks again and again, and the leaf is better halved first."""
        controller, budget = self.controller, self.controller.budget
        if not (controller.axes and spread.any()):
            return True
        budget.book(max(budget.state.error - error_before, 0.0) * spread / spread.sum(), 0.0, 0.0)
        self.forks = self.forks + new_strands if new_strands > 0 else 0
        return not (self.forks > 2 and self._halves_for_events(spread))

    def _halves_for_events(self, spread: Floats) -> bool:
        """Whether the leaf is to be halved. Shorter steps would only make that spread worse."""
        controller = self.controller
        is_wide = spread.sum() > TUNING.noticeable * controller.lengths.used
        if is_wide and controller.axes and controller.tolerances.split < inf:
            controller.split = int(spread.argmax())
        return controller.split is not None

    def _has_lingered(self, steady: bool) -> bool:
        """Whether the verdict is in, and more steps have stopped improving its bound."""
        assert self.proof is not None
        if (score := _decided(self.proof)) is None:
            return False
        if score >= self.best or self.lingered >= TUNING.lingering_steps or not steady:
            return True
        self.best, self.lingered = score, self.lingered + 1
        return False

    def _failed(self, cause: Cause) -> Attempt:
        assert self.proof is not None
        error = None if cause is Cause.TOO_MANY_BRANCHES else self.domain_error
        failure = self._blamed(error) if error else Failure.of(cause)
        reached = self.proof.front.time.earliest
        self.proof = self.healthy
        return self._ended("failed", ending_at(reached, failure))

    def _blamed(self, error: EnclosureError) -> Failure:
        return error.failure._replace(expression=expression_with(self.system, error.node))

    def _ended(
        self, end: Literal["done", "failed", "split", "paused"], failure: Failure | None = None
    ) -> Attempt:
        stages, taken = self.stages, self.proof.taken if self.proof else 0
        if steps := tuple(self.steps[len(steps_of(stages)) : taken]):
            if stages and stages[-1].path == self.path:
                stages, steps = stages[:-1], stages[-1].steps + steps
            stages = *stages, Stage(self.path, steps)
        proof = self.proof if stages else None
        return Attempt(
            proof, stages, end, failure, self.controller, self.tried, self.cost, self.reached
        )


def ending_at(time: float | None, failure: Failure) -> Failure:
    """The failure of a flow that got so far. The time is None if not even its start is enclosed."""
    if time is None:
        return failure._replace(message=f"the start cannot be enclosed: {failure}")
    message = f"the flow is enclosed only up to t = {time:.6g}: {failure}"
    return failure._replace(message=message, time=time)


def _decided(proof: LeafProof) -> float | None:
    """None while more of the flow may change the verdict; else a score that more may improve."""
    total = 0.0
    for watch in proof.watches:
        scores: list[float | None] = []
        for monitor in watch.monitors:
            if isinstance(monitor, Crossing):
                scores.append(0.0 if monitor.crossed else None)
                continue
            assert isinstance(monitor, Extremum)
            witnessed = monitor.upper < -TUNING.step_tolerance * (monitor.scale or 0)
            if witnessed and not (monitor.least or monitor.covered or len(proof.watches) > 1):
                return 0.0
            met = monitor.upper if witnessed and monitor.least else None
            scores.append(0.0 if monitor.covered else met)
        if None in scores:
            return None
        total += sum(score or 0.0 for score in scores)
    return total
