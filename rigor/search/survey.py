"""A first look at a problem: simulated starts, and pilot proofs that set the tolerance."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rigor.model.problem import Problem, Signal
from rigor.proof import cover
from rigor.proof.finding import Finding
from rigor.proof.records import Aid
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.goals import DEFAULT_UNDECIDED, FINEST_GOAL, Options
from rigor.search.points import box_at, exact_corner, follow, start_near
from rigor.search.traits import Limits, traits_of
from rigor.simulation.simulate import domain_box, simulate, trajectory
from rigor.simulation.worst import worst_case

SAMPLES, CORNERS, SUSPECTS, LOOSE = 24, 64, 4, 1e-6
# The states' sizes come from this many pairs of opposite corners, at this tolerance.
SIZING_CORNERS, ROUGH = 2, 1e-4
# A hunt samples this many starts near each of so many of the worst, this often.
NEAR, WORST, CLIMBS = 16, 8, 4
# A suspect moves inside the domain by these shares of it, the first at which it still fails.
REACHES = (Fraction(1, 200), Fraction(1, 10**6), Fraction(1, 10**13))
# Pilots try the first of these in turn until one lasts. If the first does, they try the second.
PILOT_TOLERANCES, LOOSE_TOLERANCES = (1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12), (1e-5, 1e-3)
# By what factors a leaf's tolerance, and the error at which it is halved, are below the loosest
# tolerance that a pilot survives: far from any boundary, near one, and for tight bounds.
SAFETY, BOUNDARY_SAFETY, TIGHT_SAFETY = (50, 40), (300, 60), (3000, 60)
# A box is clear of the boundary if at these many corners its margins are so much of their range.
BOX_CORNERS, CLEARANCE = 16, 0.1
# Without a pilot, a flow is halved when it must add this much in a step.
SPLIT_ABOVE, SAMPLED_SPLIT_ABOVE = 1e-5, 3e-2
# Tolerances without a pilot, and with a kink in the field.
TOLERANCE, KINKED_TOLERANCE = 1e-9, 1e-5
# A small plant starts with all the accuracy of its arithmetic, up to this.
FINEST_AT_FIRST = 2.0**-102
# A plant alone can afford to sum its noise over parts this fine.
PLANT_FINENESS = 0.1


class Suspect(NamedTuple):
    """A start, and signals, that violate a requirement in simulation."""

    start: dict[str, str]
    signals: Mapping[str, Signal]


class Survey(NamedTuple):
    # The worst first.
    suspects: list[Suspect]
    # For each requirement, the error in its margin that would not hinder a verdict.
    accuracy: Floats


def survey(system: System, undecided: float, hunt: bool) -> Survey:
    """With `hunt`, go on sampling near the worst starts until one violates a requirement."""
    problem, random, axes = system.problem, np.random.default_rng(0), len(system.starts)
    if 2**axes <= CORNERS:
        corners = np.array(list(itertools.product([0.0, 1.0], repeat=axes))).reshape(2**axes, axes)
    else:
        corners = random.integers(0, 2, (CORNERS, axes)).astype(float)
    units = np.vstack([corners, random.random((SAMPLES if axes else 0, axes))])
    margins = _margins(problem, units)
    accuracy = np.array([_accuracy(column, undecided) for column in margins.T])
    for climb in range(CLIMBS if hunt and axes else 0):
        if (worst := _worst(margins)).max() > 0:
            break
        best = units[np.argsort(-worst)[:WORST]].repeat(NEAR, axis=0)
        moved = np.clip(best + random.normal(0, 0.25 / 2**climb, best.shape), 0, 1)
        units, margins = np.vstack([units, moved]), np.vstack([margins, _margins(problem, moved)])
    return Survey(suspects_among(problem, units, margins), accuracy)


def suspects_among(problem: Problem, units: Floats, margins: Floats | None = None) -> list[Suspect]:
    """From starts given as shares of each axis's range. Disturbances do their worst."""
    margins = _margins(problem, units) if margins is None else margins
    if not problem.disturbances:
        worst = _worst(margins)
        failing = [i for i in np.argsort(-worst, kind="stable")[:SUSPECTS] if worst[i] > 0]
        return [_suspect(problem, units[i], {}) for i in failing]
    low, high = domain_box(problem).T
    found = []
    for index, column in enumerate(np.nan_to_num(margins, nan=-np.inf).T):
        start = low + (high - low) * units[column.argmax()]
        start, signals, margin = worst_case(problem, start, index, move_start=True)
        if margin > 0:
            found.append(_suspect(problem, (start - low) / (high - low), signals))
    return found


def _margins(
    problem: Problem, units: Floats, signals: Mapping[str, Signal] | None = None
) -> Floats:
    low, high = domain_box(problem).T
    return simulate(problem, low + (high - low) * units, LOOSE, signals or None).margins


def _worst(margins: Floats) -> Floats:
    worst: Floats = np.nan_to_num(margins, nan=-np.inf, posinf=1e300).max(axis=1)
    return worst


def _suspect(problem: Problem, unit: Floats, signals: Mapping[str, Signal]) -> Suspect:
    """At short decimals that are surely inside the domain."""
    low, high = domain_box(problem).T
    failing = _worst(_margins(problem, unit[None], signals))[0]
    for reach in REACHES:
        inside = [min(max(Fraction(x), reach), 1 - reach) for x in unit.tolist()]
        start = start_near(problem, inside, [reach] * len(inside))
        moved = (np.array([float(text) for text in start.values()]) - low) / (high - low)
        if _worst(_margins(problem, moved[None], signals))[0] > failing / 2:
            return Suspect(start, signals)
    # A strict comparison may fail at a corner, and nowhere inside.
    corner = exact_corner(problem, unit.tolist()) if np.isin(unit, (0, 1)).all() else None
    return Suspect(corner or start, signals)


def _accuracy(margins: Floats, undecided: float) -> float:
    finite = margins[np.isfinite(margins)]
    if not finite.size:
        return np.inf
    if finite.min() < 0 < finite.max():
        # A quarter of the starts have a margin within this of zero.
        near = float(np.sort(abs(finite))[len(finite) // 4])
        return 0.6 * max(min(undecided, DEFAULT_UNDECIDED), 1e-5) * near
    return 0.1 * float(abs(finite).min())


def first_limits(system: System) -> Limits:
    """Limits that need no pilot."""
    problem, group, traits = system.problem, system.groups[0], traits_of(system)
    sizes = dict(zip(problem.initial, _sizes(problem, traits.landmarks[-1]).tolist(), strict=True))
    cheap = not (group.has_network or traits.sampled)
    tolerance = (
        max(traits.finest, FINEST_AT_FIRST) if cheap and len(system.starts) <= 2 else TOLERANCE
    )
    return Limits(
        KINKED_TOLERANCE if group.has_kink else tolerance,
        SAMPLED_SPLIT_ABOVE if traits.sampled else SPLIT_ABOVE,
        PLANT_FINENESS if cheap else Limits(0).fineness,
        sizes=tuple(sizes.get(name, 0.0) for name in group.names),
        aids=Aid.CURVES * (group.has_kink and not group.has_network),
    )


def _sizes(problem: Problem, horizon: float) -> Floats:
    """Each state's largest magnitude from the centre and a few corners, in runs that last."""
    box, largest = domain_box(problem), np.zeros(len(problem.initial))
    sides = np.random.default_rng(0).integers(0, 2, (SIZING_CORNERS * bool(len(box)), len(box)))
    corners = box[np.arange(len(box)), np.unique(np.vstack([sides, 1 - sides]), axis=0)]
    for start in (box.mean(axis=1), *corners):
        times, states = trajectory(problem, start, ROUGH)
        if times[-1] >= horizon and np.isfinite(states).all():
            largest = np.maximum(largest, abs(states).max(axis=0))
    return largest


def calibrate(
    system: System, found: Survey, limits: Limits, options: Options
) -> tuple[Limits, Limits | None]:
    """Limits for a smooth network's leaves, from the loosest that carry the centre to a verdict.

    If a violation is seen, the second are for the leaves that `is_easy` finds.
    """
    group = system.groups[0]
    if not group.has_network or group.has_kink:
        return limits, None
    centre = box_at(system.problem, [Fraction(1, 2)] * len(system.starts))
    for tolerance in PILOT_TOLERANCES:
        attempt, findings = follow(system, centre, limits._replace(tolerance=tolerance))
        if not attempt.failure or attempt.steering.ledger.tolerated < 0.1:
            break
    if options.tight:
        return _below(limits, tolerance, TIGHT_SAFETY), None
    if found.suspects:
        # The band that the error leaves undecided is as wide as the error is large.
        finer = max(1.0, DEFAULT_UNDECIDED / max(options.undecided, FINEST_GOAL))
        near = min(finer * BOUNDARY_SAFETY[0], TIGHT_SAFETY[0]), BOUNDARY_SAFETY[1]
        return _below(limits, tolerance, near), _below(limits, tolerance, SAFETY)
    if tolerance == PILOT_TOLERANCES[0] and _shortfall(findings, found) < 1:
        for looser in LOOSE_TOLERANCES:
            attempt, findings = follow(system, centre, limits._replace(tolerance=looser))
            if attempt.failure or _shortfall(findings, found) > SAFETY[0]:
                break
            tolerance = looser
    chosen = _below(limits, tolerance, SAFETY)
    return chosen._replace(tolerance=min(chosen.tolerance, PILOT_TOLERANCES[0])), None


def _below(limits: Limits, bearable: float, safety: tuple[float, float]) -> Limits:
    return limits._replace(tolerance=bearable / safety[0], split_above=bearable / safety[1])


def is_easy(problem: Problem, path: str) -> bool:
    """Whether simulations find a box clear of the boundary, and its flow may end early."""
    axes = len(problem.domain)
    sides = np.array(cover.unit_box(path, axes), dtype=float).reshape(axes, 2)
    corners = np.unique(np.random.default_rng(0).integers(0, 2, (BOX_CORNERS, axes)), axis=0)
    margins = _margins(problem, np.vstack([sides.mean(axis=1), sides[np.arange(axes), corners]]))
    with np.errstate(invalid="ignore"):
        room = CLEARANCE * np.ptp(margins, axis=0)
        holds, fails = margins.max(axis=0) + room < 0, margins.min(axis=0) - room > 0
    soon = np.array([requirement.when != "sometime" for requirement in problem.requirements])
    return bool(holds.all() or (fails & soon).any())


def _shortfall(findings: list[Finding], found: Survey) -> float:
    """How many times too large a pilot's errors are."""
    return float(
        (np.array([finding.error for finding in findings]) / (found.accuracy + 1e-300)).max()
    )
