"""Takes a leaf's flow as far as its requirements need, or as far as it will go."""

from __future__ import annotations

from copy import copy
from math import inf
from typing import NamedTuple

import numpy as np

from rigor.errors import EnclosureError
from rigor.proof.crossing import Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Region
from rigor.proof.leaf import Box, LeafProof
from rigor.proof.system import System
from rigor.search.steering import Steering

MAX_STEPS = 20_000
MAX_FAILURES_IN_A_ROW = 8
# Steps taken after the verdict is in, while they improve its bound.
MAX_LINGERING = 25


class Limits(NamedTuple):
    tolerance: float
    # Go on to the end of every window, even once the verdict is in.
    thorough: bool = False
    # Give up once the relative error passes these, each for an equal part of the horizon.
    ceilings: tuple[float, ...] = (0.5,)
    # Tries of a step, beside a few for each landmark.
    steps: int = MAX_STEPS


class Attempt(NamedTuple):
    """`proof` is None if not even the start could be enclosed. `failure` says why it stopped."""

    proof: LeafProof | None
    failure: str
    steering: Steering
    tried: int
    # The share of the horizon and the relative error, after each step.
    errors: list[tuple[float, float]]


def finest_tolerance(system: System) -> float:
    """Below this, rounding outweighs truncation, or orders grow too high to pay."""
    return 2.0 ** (10 - min(system.backend.precision, 110))


def integrate(system: System, box: Box, limits: Limits, point: bool = False) -> Attempt:
    steering = Steering(system, limits.tolerance, point)
    try:
        proof = LeafProof(system, box, steering.shape())
    except EnclosureError as error:
        return Attempt(None, f"the start cannot be enclosed: {error}", steering, 0, [])
    first_shape = steering.shape()
    # Steps on the brink of failure might not survive another processor's rounding.
    healthy, failures, tried, cause, errors = None, 0, 0, "", []
    best, lingered = inf, 0
    while proof.front.mark < len(system.landmarks) - 1:
        step, before = steering.propose(proof.front), steering.error
        if not proof.steps and step.shape != first_shape:
            proof, first_shape = LeafProof(system, box, step.shape), step.shape
        tried, progress = tried + 1, proof.front.clock[0] / steering.horizon
        try:
            with np.errstate(all="ignore"):
                if proof.take(step, steering.vetoes_step) is None:
                    continue
        except EnclosureError as error:
            failures += 1
            cause = str(error) if _is_specific(str(error)) or not _is_specific(cause) else cause
            steering.failed()
        else:
            failures = max(0, failures - 1) if failures > 2 else 0
            errors.append((progress, steering.error))
            if steering.error < 1.5 * before + 100 * limits.tolerance or proof.front.on_mark:
                healthy = _snapshot(proof)
            if not limits.thorough and (margin := _decided(proof.regions)) is not None:
                if margin >= best or lingered >= MAX_LINGERING or steering.error > 1.5 * before:
                    return Attempt(proof, "", steering, tried, errors)
                best, lingered = margin, lingered + 1
        stalled = steering.length < 1e-10 * steering.horizon or failures > MAX_FAILURES_IN_A_ROW
        ceiling = limits.ceilings[int(progress * len(limits.ceilings) * 0.999)]
        if stalled or steering.error > ceiling or tried > limits.steps + 4 * len(system.landmarks):
            if not _is_specific(cause):
                cause = (
                    "the steps became too small"
                    if stalled and steering.error < 1e-6
                    else "the error grew too large"
                )
            reason = f"the flow is enclosed only up to t = {proof.front.clock[0]:.6g}: {cause}"
            return Attempt(healthy, reason, steering, tried, errors)
    return Attempt(proof, "", steering, tried, errors)


def _is_specific(cause: str) -> bool:
    """Whether it names an operation that left its domain."""
    return "argument" in cause or "divisor" in cause


def _snapshot(proof: LeafProof) -> LeafProof:
    saved = copy(proof)
    saved.steps, saved.regions = proof.steps.copy(), [copy(region) for region in proof.regions]
    return saved


def _decided(regions: list[Region]) -> float | None:
    """None while more of the flow may change the verdict; else a score that more may improve."""
    scores = []
    for region in regions:
        if isinstance(region, Crossing):
            scores.append(0.0 if region.crossed else None)
            continue
        assert isinstance(region, Extremum)
        witnessed = region.upper < -1e-9 * (region.scale or 0)
        if witnessed and not region.least and not region.covered:
            return 0.0
        scores.append(0.0 if region.covered else region.upper if witnessed else None)
    return None if None in scores else sum(score or 0.0 for score in scores)
