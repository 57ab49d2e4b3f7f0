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
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.proof.wide.loop import wide_system
from rigor.proof.wide.records import MAX_STRANDS, MAX_SYMBOLS, Leg
from rigor.search.points import box_at
from rigor.search.splitting import FlowEnd
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING
from rigor.search.wide.flying import Sortie, cost_of, fly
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
        pilot = fly(
            system,
            box_at(system.problem, centre),
            first_leg(system)._replace(strands=TUNING.few_strands),
            limits,
            True,
        )
        sizes = np.fmax(sizes, pilot.peaks[: len(sizes)] * (pilot.failure is None))
    rests = np.isin(wide.names[: len(sizes)], list(system.problem.parameters))
    return np.where((sizes > TINY**0.125) & ~rests, sizes, inf)


def with_retry(system: System, path: str, todo: Todo, sortie: Sortie) -> Todo:
    """With a better leg, or the axis of a narrower box, or neither if nothing has helped."""
    leg, blame, earlier = sortie.legs[0]._replace(until=None, into=None), sortie.blame, todo.earlier
    if blame.blends and leg.strands == 1:
        return replace(todo, leg=leg._replace(strands=TUNING.first_strands), better=todo.tolerances)
    if earlier is None or _has_gained(todo.reached, earlier):
        todo = replace(todo, earlier=todo.reached)
    elif todo.reached.depth >= earlier.depth + TUNING.patience or not system.starts:
        richer = _richer(system, leg)
        todo = replace(todo, earlier=todo.reached)
        return replace(todo, leg=richer, better=todo.tolerances) if richer != leg else todo
    was_judged = not sortie.failure or sortie.failure.cause is Cause.WITHIN_ERROR
    shares = np.nan_to_num(blame.verdict if was_judged and blame.verdict.any() else blame.flow)
    axes, price = shares[:-1], log2(1 + cost_of(blame) / sortie.cost)
    if blame.blends and blame.forks.any():
        return replace(todo, axis=int(blame.forks.argmax()))
    if shares[-1] > TUNING.motion_weight * price * axes.max(initial=0) and (
        (shorter := _shorter(system, leg)) != leg
    ):
        return replace(todo, leg=shorter, better=todo.tolerances)
    if not system.starts:
        return replace(todo, leg=_richer(system, leg), better=todo.tolerances)
    if not axes.max() > 0:
        axes = np.nan_to_num(blame.forks)
    depths = [depth for _, depth in cover.intervals(path, len(axes))]
    return replace(todo, axis=int(axes.argmax() if axes.max() > 0 else np.argmin(depths)))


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


def _richer(system: System, leg: Leg) -> Leg:
    if leg.symbols == MAX_SYMBOLS:
        return leg
    return _shorter(system, leg)._replace(
        symbols=min(MAX_SYMBOLS, 4 * leg.symbols), strands=MAX_STRANDS
    )
