"""Chooses a leg's degree, symbols and steps, and what to try when a flight falls short."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from math import inf, log2

import numpy as np

from rigor.errors import Cause
from rigor.model import graph
from rigor.proof import cover
from rigor.proof.leaf import box_of_path
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.proof.wide.loop import wide_system
from rigor.proof.wide.records import MAX_HALVINGS, MAX_STRANDS, MAX_SYMBOLS, Leg
from rigor.search.claims import claims_of
from rigor.search.points import box_at, is_decided
from rigor.search.splitting import FlowEnd, axis_to_halve
from rigor.search.stepping.costs import cost_of
from rigor.search.survey import corners_of
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING
from rigor.search.wide.flying import Course, Sortie, fly
from rigor.search.work import Todo


def first_leg(system: System) -> Leg:
    rates, traits = system.problem.dynamics.values(), traits_of(system)
    states = sum(graph.rational(rate) != 0 for rate in rates)
    return Leg(
        degree=2 if len(system.starts) <= TUNING.most_quadratic_axes else 1,
        symbols=min(MAX_SYMBOLS, max(TUNING.least_symbols, 2 * states**2)),
        length=None if traits.sampled or not traits.moves else traits.horizon / TUNING.looks,
    )


@lru_cache(maxsize=4)
def sizes_of(system: System, tolerances: Tolerances) -> Floats:
    """Of the time and each lasting state. Simulations miss what noise does; a flight from the
    centre does not."""
    wide, centre = wide_system(system), [Fraction(1, 2)] * len(system.starts)
    simulated = dict(zip(system.groups[0].names, tolerances.sizes, strict=True))
    sizes = np.array([simulated.get(name, 0.0) for name in wide.names[: wide.loop.lasting]])
    if traits_of(system).noisy:
        limits = np.where(sizes > 0, TUNING.far * sizes, inf)
        leg = first_leg(system)._replace(strands=TUNING.first_strands)
        pilot = fly(system, box_at(system.problem, centre), leg, Course(limits, True))
        sizes = np.fmax(sizes, pilot.peaks * (pilot.failure is None))
    rests = np.isin(wide.names[: len(sizes)], list(system.problem.parameters))
    return np.where((sizes > TINY**0.125) & ~rests, sizes, inf)


def better_sortie(system: System, path: str, sortie: Sortie, course: Course) -> Sortie:
    """The same box again with forks, or with a memory of kinks, if that gets further."""
    leg, box = sortie.leg, box_of_path(system.problem, path)
    while sortie.failure:
        if sortie.blame.blends and leg.strands == 1:
            leg = leg._replace(strands=TUNING.first_strands)
        elif sortie.blame.bends and not leg.kinks and len(path) % TUNING.patience == 0:
            leg = _remembering(leg)
        else:
            break
        trial = fly(system, box, leg, course)
        has_gained = trial.reached > min(1.0, (1 + TUNING.noticeable) * sortie.reached)
        is_kept = has_gained or not trial.failure or leg.strands > sortie.leg.strands
        sortie = (trial if is_kept else sortie)._replace(cost=sortie.cost + trial.cost)
    return sortie


def with_retry(system: System, path: str, todo: Todo, sortie: Sortie, sizes: Floats) -> Todo:
    """With a better leg, or the axis of a narrower box, or neither if nothing would help."""
    leg, blame, earlier = sortie.leg, sortie.blame, todo.earlier
    if system.problem.noise and system.starts and earlier is None and _drowns(system, leg, sizes):
        return todo
    has_gained = earlier is None or _has_gained(todo.reached, earlier)
    is_stalled = earlier is not None and todo.reached.depth >= earlier.depth + TUNING.patience
    if has_gained or is_stalled:
        todo = replace(todo, earlier=todo.reached)
    if (is_stalled and not has_gained) or not system.starts:
        enough = _leg_for_points(system, _points_in(system, path), leg, sizes)
        if enough and enough != leg:
            return replace(todo, leg=enough, better=todo.tolerances)
        if not (enough and system.starts):
            return todo
    if sortie.excess and blame.bends and leg.halvings == TUNING.kink_halvings:
        # The memory has shown its worth, and finer steps across kinks cost less than halving.
        return replace(todo, leg=_remembering(leg), better=todo.tolerances)
    if blame.blends and blame.forks.any():
        return replace(todo, axis=int(blame.forks.argmax()))
    was_judged = not sortie.failure or sortie.failure.cause is Cause.WITHIN_ERROR
    shares = np.nan_to_num(blame.verdict if was_judged and blame.verdict.any() else blame.flow)
    axes, price = shares[:-1], log2(1 + cost_of(blame) / sortie.cost)
    shorter = _shorter(system, leg) if has_gained or not sortie.excess else leg
    if shorter != leg and shares[-1] > TUNING.motion_weight * price * axes.max():
        return replace(todo, leg=shorter, better=todo.tolerances)
    # Along an axis that forks have cut up, each half has fewer strands, so halving costs less.
    axes = (axes if axes.any() else np.nan_to_num(blame.forks)) / np.log2(1 + sortie.widths)
    return replace(todo, axis=axis_to_halve(system.problem, path, axes, sortie.reached))


def _drowns(system: System, leg: Leg, sizes: Floats) -> bool:
    """Whether the noise leaves the centre and some corners undecided, even as single starts."""
    axes = len(system.starts)
    corners = corners_of(axes, np.random.default_rng(0), TUNING.patience // 2).astype(int)
    units = [tuple(map(Fraction, each.tolist())) for each in (*corners, *(1 - corners))]
    centre = (Fraction(1, 2),) * axes
    return not _leg_for_points(system, [centre, *dict.fromkeys(units)], leg, sizes)


def _points_in(system: System, path: str) -> list[tuple[Fraction, ...]]:
    sides = cover.unit_box(path, len(system.starts))
    return sorted({tuple(a + (b - a) * Fraction(k, 3) for a, b in sides) for k in (1, 2)})


def _leg_for_points(
    system: System, units: list[tuple[Fraction, ...]], leg: Leg, sizes: Floats
) -> Leg | None:
    """The first of ever richer legs that decides one of these starts. Without one, halving their
    box is in vain."""
    for _ in range(TUNING.patience):
        for unit in units:
            sortie = fly(system, box_at(system.problem, unit), leg, Course(sizes))
            if is_decided(claims_of(system).findings(sortie.proof.evidence())):
                return leg
        if sortie.cost > TUNING.task_cost:
            break
        leg = _shorter(system, _remembering(leg) if sortie.blame.bends else leg)
        leg = leg._replace(symbols=min(MAX_SYMBOLS, 2 * leg.symbols), strands=MAX_STRANDS)
    return None


def _remembering(leg: Leg) -> Leg:
    halvings = min(MAX_HALVINGS, max(leg.halvings + 1, TUNING.kink_halvings))
    return leg._replace(kinks=TUNING.remembered_kinks, halvings=halvings)


def _has_gained(now: FlowEnd, earlier: FlowEnd) -> bool:
    if abs(now.time - earlier.time) > TUNING.least_gain * earlier.time:
        return now.time > earlier.time
    return now.error < (1 - TUNING.noticeable) * earlier.error


def _shorter(system: System, leg: Leg) -> Leg:
    traits = traits_of(system)
    # A little over half, so that no rounding of a stretch halves it twice.
    length = float(np.float32((leg.length or traits.period * (1 + TUNING.least_gain)) / 2))
    is_allowed = traits.moves and length > traits.horizon / TUNING.most_wide_steps
    return leg._replace(length=length) if is_allowed else leg
