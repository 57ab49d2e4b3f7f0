"""A first look at a problem: simulated starts, and pilot proofs that set the tolerance."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache
from math import log
from sys import float_info
from typing import NamedTuple

import numpy as np

from rigor.kernels.rigorous.shapes import Aid
from rigor.model.constants import approximate
from rigor.model.problem import Problem, Signal
from rigor.proof import cover
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.goals import DEFAULT_UNDECIDED, Options
from rigor.search.integrate import Attempt, Integration
from rigor.search.points import box_at, exact_corner, findings_of, start_near
from rigor.search.stepping.controller import StepController
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING
from rigor.simulation.extremes import worst_corners
from rigor.simulation.simulate import domain_box, simulate, trajectory
from rigor.simulation.worst import worst_case


class Suspect(NamedTuple):
    """A start, and signals, that violate a requirement in simulation."""

    start: dict[str, str]
    signals: Mapping[str, Signal]


class Survey(NamedTuple):
    # The worst first.
    suspects: list[Suspect]
    # For each requirement, the error in its excess that would not hinder a verdict.
    accuracy: Floats
    # And the width of its excess's range, if that has both signs.
    spread: Floats
    # A start that is hard to decide, or else a typical one, as shares of each axis's range.
    telling: Floats
    # Whether any start but a corner is seen to fail.
    fails_inside: bool


def survey(system: System, hunt: bool) -> Survey:
    """With `hunt`, go on sampling near the worst starts until one violates a requirement."""
    problem, random, axes = system.problem, np.random.default_rng(0), len(system.starts)
    units = np.vstack(
        [corners_of(axes, random), random.random((TUNING.samples * bool(axes), axes))]
    )
    excesses = _excesses(problem, units)
    fails_inside = bool((_worst(excesses)[-TUNING.samples :] > 0).any())
    accuracy = np.array([_accuracy(column) for column in excesses.T])
    spread = np.array([_spread(column) for column in excesses.T])
    if 2**axes > TUNING.corners and _worst(excesses).max() <= 0:
        # Random corners seldom include the one at which every axis does its worst.
        corners = worst_corners(problem)
        failing = corners[_worst(found := _excesses(problem, corners)) > 0]
        units, excesses = (
            np.vstack([units, failing]),
            np.vstack([excesses, found[_worst(found) > 0]]),
        )
    for climb in range(TUNING.patience if hunt and axes else 0):
        if (worst := _worst(excesses)).max() > 0:
            break
        best = units[np.argsort(-worst)[: TUNING.patience]].repeat(TUNING.samples, axis=0)
        moved = np.clip(best + random.normal(0, TUNING.noticeable / 2**climb, best.shape), 0, 1)
        units, excesses = (
            np.vstack([units, moved]),
            np.vstack([excesses, _excesses(problem, moved)]),
        )
    scaled = excesses / (abs(np.nan_to_num(excesses)).max(axis=0) + TINY)
    telling = _typical(problem) if (_worst(excesses) > 0).any() else units[_worst(scaled).argmax()]
    return Survey(suspects_among(problem, units, excesses), accuracy, spread, telling, fails_inside)


def _typical(problem: Problem) -> Floats:
    """A random start, or one a standard deviation from the mean."""
    unit, box = np.random.default_rng(1).random(len(problem.domain)), domain_box(problem)
    for index, (axis, (low, high)) in enumerate(zip(problem.domain, box, strict=True)):
        if normal := (problem.distribution or {}).get(axis.name):
            value = approximate(normal.mean + normal.sigma * (-1) ** index)
            unit[index] = np.clip((value - low) / (high - low), 0, 1)
    return unit


def corners_of(axes: int, random: np.random.Generator, most: int = TUNING.corners) -> Floats:
    """All those of the unit box, or so many at random."""
    if 2**axes > most:
        return random.integers(0, 2, (most, axes)).astype(float)
    return np.array(list(itertools.product([0.0, 1.0], repeat=axes))).reshape(2**axes, axes)


def suspects_among(
    problem: Problem, units: Floats, excesses: Floats | None = None
) -> list[Suspect]:
    """From starts given as shares of each axis's range. Disturbances do their worst."""
    excesses = _excesses(problem, units) if excesses is None else excesses
    if not problem.disturbances:
        worst = _worst(excesses)
        failing = [i for i in np.argsort(-worst, kind="stable")[: TUNING.patience] if worst[i] > 0]
        return [_suspect(problem, units[i], {}) for i in failing]
    low, high = domain_box(problem).T
    found = []
    for index, column in enumerate(np.nan_to_num(excesses, nan=-np.inf).T):
        start = low + (high - low) * units[column.argmax()]
        start, signals, excess = worst_case(problem, start, index, move_start=True, to_fail=True)
        if excess > 0:
            found.append(_suspect(problem, (start - low) / (high - low), signals))
    return found


def _excesses(
    problem: Problem, units: Floats, signals: Mapping[str, Signal] | None = None
) -> Floats:
    low, high = domain_box(problem).T
    return simulate(
        problem, low + (high - low) * units, TUNING.simulation_tolerance, signals or None
    ).excesses


def _worst(excesses: Floats) -> Floats:
    worst: Floats = np.nan_to_num(excesses, nan=-np.inf).max(axis=1)
    return worst


def _suspect(problem: Problem, unit: Floats, signals: Mapping[str, Signal]) -> Suspect:
    """At short decimals that are surely inside the domain."""
    low, high = domain_box(problem).T
    failing = _worst(_excesses(problem, unit[None], signals))[0]
    inset = Fraction(str(TUNING.inset))
    for reach in (inset**power for power in range(1, int(log(float_info.epsilon, inset)) + 1)):
        inside = [min(max(Fraction(x), reach), 1 - reach) for x in unit.tolist()]
        start = start_near(problem, inside, [reach] * len(inside))
        moved = (np.array([float(text) for text in start.values()]) - low) / (high - low)
        if _worst(_excesses(problem, moved[None], signals))[0] > failing / 2:
            return Suspect(start, signals)
    # A strict comparison may fail at a corner, and nowhere inside.
    corner = exact_corner(problem, unit.tolist()) if np.isin(unit, (0, 1)).all() else None
    return Suspect(corner or start, signals)


def _accuracy(excesses: Floats) -> float:
    return TUNING.negligible * float(abs(excesses[np.isfinite(excesses)]).min(initial=np.inf))


def _spread(excesses: Floats) -> float:
    finite = excesses[np.isfinite(excesses)]
    return float(np.ptp(finite)) if finite.size and finite.min() < 0 < finite.max() else np.inf


def first_tolerances(system: System) -> Tolerances:
    """Those that need no pilot."""
    problem, group, traits = system.problem, system.groups[0], traits_of(system)
    sizes = dict(zip(problem.initial, _sizes(problem, traits.horizon).tolist(), strict=True))
    is_cheap = not (traits.has_network or traits.sampled)
    has_few_states = len(group.names) <= TUNING.few_states
    # A small plant starts with all the accuracy of its arithmetic, up to twice binary64's.
    finest = max(traits.finest, float_info.epsilon**2)
    return Tolerances(
        step=finest if is_cheap and len(system.starts) <= 2 else TUNING.step_tolerance,
        kink=TUNING.kink_tolerance,
        split=TUNING.sampled_split_tolerance if traits.sampled else TUNING.split_tolerance,
        fineness=TUNING.fineness * (TUNING.noticeable if is_cheap and has_few_states else 1),
        aids=Aid.CURVES * (group.has_kink and not traits.has_network),
        sizes=tuple(sizes.get(name, 0.0) for name in group.names),
    )


def _sizes(problem: Problem, horizon: float) -> Floats:
    """Each state's largest magnitude from the centre and a few corners, in runs that last."""
    box, largest = domain_box(problem), np.zeros(len(problem.initial))
    sides = np.random.default_rng(0).integers(0, 2, (2 * bool(len(box)), len(box)))
    corners = box[np.arange(len(box)), np.unique(np.vstack([sides, 1 - sides]), axis=0)]
    for start in (box.mean(axis=1), *corners):
        times, states = trajectory(problem, start, TUNING.vanishing)
        if times[-1] >= horizon and np.isfinite(states).all():
            largest = np.maximum(largest, abs(states).max(axis=0))
    return largest


def calibrate(
    system: System, found: Survey, first: Tolerances, options: Options
) -> tuple[Tolerances, Tolerances | None]:
    """Tolerances for a network's leaves, from the loosest that carry the centre to a verdict.

    If a violation is seen, the second are for the leaves that `is_easy` finds.
    """
    if not traits_of(system).has_network or not (pilots := _Pilots(system, first)).tighten():
        return first, None
    if options.tight:
        return pilots.below(TUNING.boundary_safety * TUNING.tolerance_factor), None
    if found.suspects:
        # The band that the error leaves undecided is as wide as the error is large.
        if pilots.shortfall(DEFAULT_UNDECIDED * found.spread) > TUNING.tolerance_factor:
            pilots.bearable /= TUNING.tolerance_factor
        finer = DEFAULT_UNDECIDED / max(options.undecided, TINY)
        near = TUNING.boundary_safety * min(max(1.0, finer), TUNING.tolerance_factor)
        return pilots.below(near), pilots.below(TUNING.pilot_safety)
    pilots.loosen(found.accuracy)
    return pilots.below(TUNING.pilot_safety, TUNING.proving_gain), None


@lru_cache(maxsize=4)
def tight_tolerances(system: System) -> Tolerances:
    """For flows whose bounds are wanted for their own sake.

    A plant's are halved sooner, too. A network's halves cost more than they gain.
    """
    chosen = first_tolerances(system)
    if traits_of(system).has_network and (pilots := _Pilots(system, chosen)).tighten():
        return pilots.below(TUNING.boundary_safety * TUNING.tolerance_factor)
    return chosen._replace(split=chosen.split / TUNING.tolerance_factor)


class _Pilots:
    """Flows from the domain's centre. `bearable` is the loosest tolerance that one has survived."""

    def __init__(self, system: System, first: Tolerances) -> None:
        self.system, self.first, self.bearable = system, first, TUNING.pilot_tolerance
        self.centre = box_at(system.problem, [Fraction(1, 2)] * len(system.starts))
        self.attempt = self._fly(self.bearable)

    def _fly(self, tolerance: float) -> Attempt:
        controller = StepController(self.system, self.first._replace(step=tolerance), point=True)
        flow = Integration(self.system, self.centre, controller)
        return flow.run(until_kinked=True)

    def tighten(self) -> bool:
        """Until one lasts. False if it meets a kink, whose gaps outweigh any truncation."""
        least = TUNING.far * max(traits_of(self.system).finest, float_info.epsilon)
        while (
            self.attempt.failure
            and self.attempt.controller.budget.state.tolerated > TUNING.negligible
            and self.bearable / TUNING.tolerance_factor > least
        ):
            self.bearable /= TUNING.tolerance_factor
            self.attempt = self._fly(self.bearable)
        return not self.attempt.controller.budget.state.kinked

    def loosen(self, accuracy: Floats) -> None:
        """If the first had accuracy to spare, and while the error would hinder no verdict."""
        if self.bearable < TUNING.pilot_tolerance or self.shortfall(accuracy) > 1:
            return
        while self.bearable / TUNING.pilot_safety < self.first.split:
            attempt = self._fly(looser := self.bearable * TUNING.tolerance_factor**2)
            if attempt.end != "done" or self.shortfall(accuracy, attempt) > TUNING.pilot_safety:
                return
            self.bearable = looser

    def shortfall(self, accuracy: Floats, attempt: Attempt | None = None) -> float:
        """How many times too large its errors are, or else those of the pilot that lasted."""
        findings = findings_of(self.system, attempt or self.attempt)
        errors = np.array([found.error for found in findings])
        return float((errors / (accuracy + TINY)).max())

    def below(self, safety: float, gain: float = TUNING.averaged_gain) -> Tolerances:
        averaged = traits_of(self.system).averaged and self.system.starts
        bearable = self.bearable * (gain if averaged else 1)
        step = min(bearable / safety, TUNING.pilot_tolerance)
        return self.first._replace(step=step, split=bearable / TUNING.pilot_safety)


def excesses_in(problem: Problem, path: str) -> Floats:
    """Simulated from a box's centre and some of its corners, as [start][requirement]."""
    axes = len(problem.domain)
    sides = np.array(cover.unit_box(path, axes), dtype=float).reshape(axes, 2)
    corners = corners_of(axes, np.random.default_rng(0), TUNING.samples).astype(int)
    return _excesses(problem, np.vstack([sides.mean(axis=1), sides[np.arange(axes), corners]]))


def excesses_within(problem: Problem, path: str, count: int) -> Floats:
    """The same, from so many random starts in the box."""
    low, high = np.array(cover.unit_box(path, len(problem.domain)), dtype=float).T
    return _excesses(problem, np.random.default_rng(0).uniform(low, high, (count, len(low))))


def is_easy(problem: Problem, path: str) -> bool:
    """Whether simulations find a box clear of the boundary, and its flow may end early."""
    excesses = excesses_in(problem, path)
    with np.errstate(invalid="ignore"):
        room = TUNING.negligible * np.ptp(excesses, axis=0)
        holds, fails = excesses.max(axis=0) + room < 0, excesses.min(axis=0) - room > 0
    soon = np.array([requirement.when != "sometime" for requirement in problem.requirements])
    return bool(holds.all() or (fails & soon).any())
