"""Why something is undecided: whether splitting can help, and whether more precision would."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction
from math import isfinite

import numpy as np
from numpy.typing import NDArray

from rigor.errors import Cause, Failure, Splitting
from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.finding import Finding
from rigor.proof.slabs import Floats
from rigor.proof.system import System, system_for
from rigor.search.blame import expression_of
from rigor.search.goals import DEFAULT_UNDECIDED
from rigor.search.integrate import Attempt
from rigor.search.points import box_at, follow_closely, is_decided
from rigor.search.splitting import Suspicion
from rigor.search.survey import corners_of
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING
from rigor.simulation.diagnosis import diagnose, stiffness
from rigor.simulation.simulate import domain_box, simulate

ON_THE_BOUNDARY = Failure.of(Cause.BOUNDARY, Splitting.HELPS)
WITHIN_THE_ERROR, WITHIN_THE_NOISE = Failure.of(Cause.WITHIN_ERROR), Failure.of(Cause.NOISE)


def dead_end(
    system: System, path: str, tolerances: Tolerances, suspicion: Suspicion
) -> Failure | None:
    """Why no part of a box can be decided, however small; or None if some part may be."""
    problem, axes = system.problem, len(system.starts)
    low, high = np.array(cover.unit_box(path, axes), dtype=float).reshape(axes, 2).T
    random = np.random.default_rng(0)
    inner = np.vstack([np.full(axes, 0.5), random.random((TUNING.samples, axes))])
    units = low + (high - low) * np.vstack([inner, corners_of(axes, random, TUNING.samples)])
    starts = _starts(system, units)
    if suspicion < Suspicion.STRONG and _settled(system, starts[:1]).all():
        return None
    settled = _settled(system, starts if axes else starts[:1])
    if not settled.any() and (found := diagnose(problem, starts[0])) and found.kind != "stall":
        return _from_every_start(found.failure) if axes else found.failure
    if suspicion < Suspicion.STRONG or (settled.any() and not settled.all()):
        return None
    reason = None
    for unit in units[: TUNING.patience if axes else 1].tolist():
        attempt, findings = follow_closely(
            system, box_at(problem, list(map(Fraction, unit))), tolerances
        )
        if is_decided(findings):
            return None
        reason = reason or _reason_of(system, attempt, findings, starts[0])
    return _from_every_start(reason) if axes and reason else reason


def _from_every_start(failure: Failure) -> Failure:
    message = f"{failure}, from every start that was tried, so splitting cannot help"
    return failure._replace(message=message, splitting=Splitting.CANNOT_HELP)


def needing_precision(bits: int) -> Failure:
    message = f"{Cause.ROUNDING.value}; certify with --precision {bits}"
    return Failure(Cause.ROUNDING, message, bits=bits)


def obstacle_among(problem: Problem, findings: Sequence[Finding]) -> Failure | None:
    """The first that keeps a requirement from holding, with that requirement's expression."""
    for requirement, found in zip(problem.requirements, findings, strict=True):
        if found.obstacle and not found.holds:
            return found.obstacle._replace(expression=expression_of(requirement))
    return None


def _settled(system: System, starts: Floats) -> NDArray[np.bool_]:
    """Whether a simulation gives each start a verdict."""
    outcome = simulate(system.problem, starts, TUNING.simulation_tolerance)
    return np.asarray(outcome.holds.all(axis=1) | outcome.violated.any(axis=1))


def _starts(system: System, units: Floats) -> Floats:
    low, high = domain_box(system.problem).T
    starts: Floats = low + (high - low) * units
    return starts


def _reason_of(system: System, attempt: Attempt, findings: list[Finding], start: Floats) -> Failure:
    doubtful, failure = [found for found in findings if not found.holds], attempt.failure
    noisy = traits_of(system).noisy
    if not failure or all(isfinite(found.high - found.low) for found in doubtful):
        obstacle = obstacle_among(system.problem, findings)
        return obstacle or (WITHIN_THE_NOISE if noisy else WITHIN_THE_ERROR)
    if (found := diagnose(system.problem, start)) and found.kind != "stall":
        return found.failure
    plant = stiffness(system.problem, start)
    if plant.ratio > TUNING.stiff and (failure.cause is Cause.STEPS_TOO_SMALL or found):
        ratio = f"its horizon is {plant.ratio:.2g} times its fastest time scale"
        cause, remark = Cause.STIFF, f"the plant is stiff, as {ratio}"
    elif noisy:
        cause = Cause.NOISE
        remark = "noise or rounding moves the state further than an enclosure can follow"
    elif plant.badly_scaled:
        ratio = f"{plant.largest} is {plant.spread:.0g} times as large as {plant.smallest}"
        cause, remark = Cause.BADLY_SCALED, f"the plant is badly scaled, as {ratio}"
    else:
        return failure
    return failure._replace(cause=cause, message=f"{failure}; {remark}")


def precision_for(system: System, path: str, tolerances: Tolerances) -> int | None:
    """Bits at which an undecided box's centre and corners are decided, though here one is not.

    It is 0 if one is undecided even then, and None if rounding is not seen to be the obstacle.
    """
    problem, sides = system.problem, cover.unit_box(path, len(system.starts))
    if traits_of(system).noisy:
        return None
    units = [
        [(a + b) / 2 for a, b in sides],
        *itertools.islice(itertools.product(*sides), 2 * TUNING.patience),
    ]
    stubborn = []
    for box in (box_at(problem, unit) for unit in units[: len(units) if sides else 1]):
        attempt, findings = follow_closely(system, box, tolerances)
        if attempt.cost * len(units) > TUNING.task_cost:
            return None  # Arb is far slower still.
        if is_decided(findings):
            continue
        # More bits would only narrow a sliver around a graze or a singularity.
        if cover.share(path) < DEFAULT_UNDECIDED and any(found.obstacle for found in findings):
            return None
        stubborn.append(box)
    if not stubborn:
        return None
    precisions = TUNING.arb_bits, 2 * TUNING.arb_bits
    for bits in (bits for bits in precisions if bits > system.backend.precision):
        finer = system_for(problem.source, backend_for("arb", bits))
        while stubborn and is_decided(
            findings := follow_closely(finer, stubborn[-1], tolerances)[1]
        ):
            stubborn.pop()
        if not stubborn:
            return bits
        if not all(found.holds or isfinite(found.high - found.low) for found in findings):
            return None
    return 0
