"""Takes a flow as far as its requirements need, until it should be halved, or as far as it goes."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import Literal, NamedTuple

import numpy as np

from rigor.errors import Cause, EnclosureError, Failure
from rigor.kernels.rigorous.shapes import Step
from rigor.kernels.steering.voyage import Voyage
from rigor.model.problem import Signal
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


class Integration(Voyage):
    """Goes on from a `proof` that has been through `stages`, or else from time 0. `path` leads
    to the box. What every step needs is compiled, in voyage.pyx."""

    controller: StepController
    proof: LeafProof | None
    healthy: LeafProof | None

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
        super().__init__(controller, proof, list(steps_of(stages)), system.schedule.last)
        self.system, self.box, self.signals = system, box, signals
        self.stages, self.path = stages, path
        self.first: Step | None = None
        # The strands that the last steps with events have added, each of them some.
        self.forks = 0

    def run(
        self,
        quota: float = inf,
        thorough: bool = False,
        most_strands: float = inf,
        most_tries: float = inf,
        until_kinked: bool = False,
    ) -> Attempt:
        """It pauses once it has cost `quota` or has tried `most_tries` steps, or if asked, once it
        has crossed a kink. A `thorough` flow goes on to the end of every window, even once the
        verdict is in."""
        attempt: Attempt | None = None
        try:
            with np.errstate(all="ignore"):
                # Only the interpreter gives signals, deadlines and other threads their turn.
                while attempt is None:
                    attempt = self._go_on(quota, thorough, most_strands, most_tries, until_kinked)
        except EnclosureError as error:
            return self._ended("failed", ending_at(None, self._blamed(error)))
        return attempt

    def _begin(self) -> None:
        """The first step's shape and aids serve for the start too. Raises EnclosureError."""
        first = self.controller.first()
        if first != self.first:
            self.proof, self.first = None, first
            self.proof = LeafProof(self.system, self.box, first, self.signals)

    def _observe(self) -> None:
        assert self.proof is not None
        self.proof.flow = observed(self.proof.flow)

    def _suits_events(self, spread: Floats, error_before: float, new_strands: int) -> bool:
        """Their error comes of the starts' crossing at different times. If those times span
        several steps, the flow forks again and again, and the leaf is better halved first."""
        controller, budget = self.controller, self.controller.budget
        if not (controller.axes and spread.any()):
            return True
        blamed = max(budget.state.error - error_before, 0.0) * spread / spread.sum()
        budget.book(blamed.tolist(), 0.0, 0.0)
        self.forks = self.forks + new_strands if new_strands > 0 else 0
        return not (self.forks > 2 and self._halves_for_events(spread))

    def _halves_for_events(self, spread: Floats) -> bool:
        """Whether the leaf is to be halved. Shorter steps would only make that spread worse."""
        controller = self.controller
        is_wide = spread.sum() > TUNING.noticeable * controller.lengths.used
        if is_wide and controller.axes and controller.tolerances.split < inf:
            controller.split = int(spread.argmax())
        return controller.split is not None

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
