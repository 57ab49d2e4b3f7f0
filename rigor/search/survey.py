"""A first look at a problem: simulated starts, and pilot proofs that set the tolerance."""

from __future__ import annotations

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rigor.proof.flow import Floats
from rigor.proof.system import System
from rigor.search.integrate import Limits, finest_tolerance
from rigor.search.points import follow, start_near
from rigor.simulation.simulate import domain_box, simulate

SAMPLES, CORNERS, CLIMBS = 24, 64, 4
PILOT_TOLERANCES = (1e-8, 1e-9, 1e-10, 1e-11, 1e-12)
# Leaves get a tolerance this much below the loosest that a pilot survives, and are given up once
# their error is this much above the pilot's.
SAFETY, HEADROOM = 10, 7
CEILING_PARTS = 16


class Survey(NamedTuple):
    # Starts that violate a requirement in simulation, worst first.
    suspects: list[dict[str, str]]
    breakdown_seen: bool
    # For each requirement, the error in its margin that would not hinder a verdict.
    accuracy: Floats


def survey(system: System, undecided: float, hunt: bool) -> Survey:
    """With `hunt`, go on sampling near the worst starts until one violates a requirement."""
    problem, random = system.problem, np.random.default_rng(0)
    domain = domain_box(problem)
    axes = len(domain)
    if 2**axes <= CORNERS:
        corners = np.array(list(itertools.product([0.0, 1.0], repeat=axes))).reshape(2**axes, axes)
    else:
        corners = random.integers(0, 2, (CORNERS, axes)).astype(float)
    units = np.vstack([corners, random.random((SAMPLES if axes else 0, axes))])
    outcome = simulate(problem, domain[:, 0] + units * np.diff(domain)[:, 0], tolerance=1e-6)
    margins = np.nan_to_num(outcome.margins, nan=-np.inf, posinf=1e300)
    accuracy = np.array([_accuracy(column, undecided) for column in outcome.margins.T])
    worst = margins.max(axis=1)
    for climb in range(CLIMBS if hunt and axes else 0):
        if worst.max() > 0:
            break
        best = units[np.argsort(-worst)[:8]].repeat(16, axis=0)
        moved = np.clip(best + random.normal(0, 0.25 / 2**climb, best.shape), 0, 1)
        more = simulate(problem, domain[:, 0] + moved * np.diff(domain)[:, 0], tolerance=1e-6)
        units = np.vstack([units, moved])
        worst = np.append(worst, np.nan_to_num(more.margins, nan=-np.inf).max(axis=1))
    suspects = [
        _start(system, units[i]) for i in np.argsort(-worst, kind="stable")[:4] if worst[i] > 0
    ]
    return Survey(suspects, bool(outcome.failed.any()), accuracy)


def _start(system: System, unit: Floats) -> dict[str, str]:
    """The nearest short decimals that are surely inside the domain."""
    reach = Fraction(1, 10**6)
    inside = [min(max(Fraction(x), reach), 1 - reach) for x in unit.tolist()]
    return start_near(system.problem, inside, [reach] * len(inside))


def _accuracy(margins: Floats, undecided: float) -> float:
    finite = margins[np.isfinite(margins)]
    if not finite.size:
        return np.inf
    if finite.min() < 0 < finite.max():
        # A quarter of the starts have a margin within this of zero.
        near = float(np.quantile(abs(finite), 0.25))
        return 0.6 * max(undecided, 1e-5) * near
    return 0.1 * float(abs(finite).min())


def calibrate(system: System, found: Survey, tight: bool) -> Limits:
    """Limits for leaves, from the loosest tolerances that carry single starts to a verdict."""
    axes, group = len(system.problem.domain), system.groups[0]
    if not group.has_network:
        cheap = group.sample is None and axes <= 2
        return Limits(finest_tolerance(system) if cheap else 1e-9)
    ends = np.maximum(np.arange(1, CEILING_PARTS + 1) / CEILING_PARTS, 0.25)
    tolerance, ceilings, ladder = 1.0, np.zeros(CEILING_PARTS), list(PILOT_TOLERANCES)
    for start in [_start(system, np.full(axes, 0.5)), *found.suspects[:1]]:
        while ladder:
            attempt, findings = follow(system, start, Limits(ladder[0], tight, (1e-3,)))
            if not attempt.failure:
                progress, sizes = np.array(attempt.errors).T
                # Only a pilot close to failing says how much error is too much.
                least = 1.0 if len(ladder) == len(PILOT_TOLERANCES) else 10 * ladder[0]
                reached = [sizes[progress <= end].max(initial=least) for end in ends]
                ceilings = np.maximum(ceilings, reached)
                errors = np.array([finding.error for finding in findings])
                shortfall = (errors / (found.accuracy + 1e-300)).max() if found.suspects else 0
                tolerance = min(tolerance, ladder[0] / np.clip(shortfall, SAFETY, 3 * SAFETY))
                break
            ladder.pop(0)
    if not ceilings.any():
        return Limits(1e-11)
    return Limits(float(tolerance), ceilings=tuple(np.minimum(HEADROOM * ceilings, 0.5).tolist()))
