"""Takes a flow as far as its requirements need, until it should be halved, or as far as it goes."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from math import inf
from typing import Literal, NamedTuple

import numpy as np

from rigor.errors import Cause, EnclosureError, Failure
from rigor.model.problem import Signal
from rigor.proof.crossing import Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.given import Box
from rigor.proof.leaf import LeafProof
from rigor.proof.records import Stage, Step, steps_of
from rigor.proof.system import System
from rigor.search.blame import expression_with
from rigor.search.observed import observed
from rigor.search.steering import Steering

# Tries of a step, beside a few for each landmark.
MAX_STEPS, STEPS_PER_LANDMARK = 60_000, 4
MAX_FAILURES_IN_A_ROW = 8
# Steps taken after the verdict is in, while they improve its bound.
MAX_LINGERING = 25
# A step is on the brink of failure if it multiplies the error by this, beyond so many tolerances.
BRINK, BRINK_TOLERANCES = 1.5, 100
# Shares of the horizon: the shortest step, and the way that a thousand steps must cover.
SHORTEST_STEP, STALL_STEPS, STALL_PROGRESS = 1e-10, 1000, 0.005
# A flow that stalls with an error below this has not failed because of its error.
SMALL_ERROR = 1e-6


class Attempt(NamedTuple):
    """`proof` is None if not even the start could be enclosed."""

    proof: LeafProof | None
    stages: tuple[Stage, ...]
    # Whether it has gone far enough, has failed, is to be halved, or has used its share of work.
    end: Literal["done", "failed", "split", "paused"]
    failure: Failure | None
    steering: Steering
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
        steering: Steering,
        signals: Mapping[str, Signal] | None = None,
        proof: LeafProof | None = None,
        stages: tuple[Stage, ...] = (),
        path: str = "",
    ) -> None:
        self.system, self.box, self.steering, self.signals = system, box, steering, signals
        self.proof, self.stages, self.path = proof, stages, path
        self.steps = list(steps_of(stages))
        self.first: Step | None = None
        # Steps on the brink of failure might not survive another processor's rounding.
        self.healthy = copy(proof)
        self.tried, self.cost, self.reached = 0, 0.0, 0.0
        self.failures = 0
        # The last error that named an operation outside its domain.
        self.domain_error: EnclosureError | None = None
        self.best, self.lingered = inf, 0

    def run(self, quota: float = inf) -> Attempt:
        steering, limits = self.steering, self.steering.limits
        most = MAX_STEPS + STEPS_PER_LANDMARK * len(self.system.landmarks)
        milestone = 0.0
        while self.proof is None or self.proof.front.mark < self.system.schedule.last:
            before = steering.ledger.error
            try:
                taken = self._try_step()
            except EnclosureError as error:
                return self._ended("failed", ending_at(None, self._blamed(error)))
            assert self.proof is not None
            progress = float(self.proof.front.time.clock[0]) / steering.horizon
            if taken:
                self.reached = progress
                steady = (
                    steering.ledger.error < BRINK * before + BRINK_TOLERANCES * limits.tolerance
                )
                if steady or self.proof.front.on_mark:
                    self.healthy = copy(self.proof)
                if not limits.thorough and self._has_lingered(steady):
                    break
            if self.proof.front.mark == self.system.schedule.last:
                break
            stalled = steering.length < SHORTEST_STEP * steering.horizon
            stalled |= self.failures > (MAX_FAILURES_IN_A_ROW if steering.group.field else 0)
            if self.tried % STALL_STEPS == 0:
                stalled, milestone = stalled or progress - milestone < STALL_PROGRESS, progress
            lost = steering.ledger.error * (1 - steering.ledger.inherent) > limits.ceiling
            if stalled or lost or len(self.steps) > most:
                is_small = steering.ledger.error < SMALL_ERROR
                return self._failed(Cause.STEPS_TOO_SMALL if is_small else Cause.ERROR_TOO_LARGE)
            if len(self.proof.front.strands) > limits.most_strands:
                return self._failed(Cause.TOO_MANY_BRANCHES)
            if steering.split is not None:
                return self._ended("done" if self.lingered else "split")
            if taken and self.cost > quota and not self.lingered:
                return self._ended("paused")
        return self._ended("done")

    def _try_step(self) -> bool:
        """Whether a step was taken. Raises EnclosureError only if the start cannot be enclosed."""
        steering = self.steering
        if not self.steps:
            # The first step's shape and aids serve for the start too.
            first = Step(None, (), steering.choice.shape(), 1, steering.aids)
            if first != self.first:
                self.proof, self.first = None, first
                self.proof = LeafProof(self.system, self.box, first, self.signals)
        assert self.proof is not None
        flow = self.proof.flow = observed(self.proof.flow)
        proof, costs = copy(self.proof), steering.traits.costs
        step = steering.propose(proof.front)
        strands = len(proof.front.strands)
        self.tried += 1
        self.cost += strands * costs.of(steering.choice.orders)
        try:
            with np.errstate(all="ignore"):
                proof.take(step)
                if steering.vetoes_step(proof.front, flow.work):
                    return False
        except EnclosureError as error:
            self.failures += 1
            if error.cause.is_of_domain:
                self.domain_error = error.with_traceback(None)
            steering.failed(at_root=error.cause is Cause.ROOT_DOMAIN)
            return False
        self.failures = self.failures - 1 if self.failures > 2 else 0
        self.steps.append(proof.step)
        self.proof = proof
        return True

    def _has_lingered(self, steady: bool) -> bool:
        """Whether the verdict is in, and more steps have stopped improving its bound."""
        assert self.proof is not None
        if (score := _decided(self.proof)) is None:
            return False
        if score >= self.best or self.lingered >= MAX_LINGERING or not steady:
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
            proof, stages, end, failure, self.steering, self.tried, self.cost, self.reached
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
            witnessed = monitor.upper < -1e-9 * (monitor.scale or 0)
            if witnessed and not (monitor.least or monitor.covered or len(proof.watches) > 1):
                return 0.0
            met = monitor.upper if witnessed and monitor.least else None
            scores.append(0.0 if monitor.covered else met)
        if None in scores:
            return None
        total += sum(score or 0.0 for score in scores)
    return total
