"""When a leaf whose flow has ended is halved, and along which axis. helm.pyx halves in flight."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.slabs import Floats
from rigor.search.tuning import TINY, TUNING
from rigor.simulation.signals import schedule_of
from rigor.simulation.simulate import domain_box
from rigor.simulation.system import system_of


def axis_to_halve(problem: Problem, path: str, blame: Floats | list[float], reached: float) -> int:
    """The one most to blame for the error of a flow, which covered that share of the horizon."""
    shares = np.nan_to_num(blame)
    return int((shares if shares.max() > 0 else _bends(problem, path, reached)).argmax())


def _bends(problem: Problem, path: str, reached: float) -> Floats:
    """How far from straight the states are along each axis, in simulations a little past a flow's
    end. That is the blame for a flow that failed before it had measured any."""
    system, axes = system_of(problem), len(problem.domain)
    sides = np.array(cover.unit_box(path, axes), dtype=float)
    # Off the centre, where a symmetry might hide a bend.
    units = np.tile(sides @ np.array([2, 1]) / 3, (axes, TUNING.patience, 1))
    units[np.arange(axes), :, np.arange(axes)] = np.linspace(
        sides[:, 0], sides[:, 1], TUNING.patience
    ).T
    low, high = domain_box(problem).T
    points = system.points((low + (high - low) * units).reshape(-1, axes))
    end = system.horizon * min(1.0, reached + 1 / TUNING.looks)
    runs = system.follow(points, schedule_of(problem), [], TUNING.simulation_tolerance, end)
    states = runs.points[:, : system.states].reshape(axes, TUNING.patience, -1)
    with np.errstate(all="ignore"):
        slopes, bends = (np.nan_to_num(abs(np.diff(states, n, axis=1)).max(axis=1)) for n in (1, 2))
        scales = slopes.max(axis=0) + TUNING.rounding_size * abs(states).max(axis=(0, 1)) + TINY
        shares = np.nan_to_num((bends + TUNING.negligible * slopes) / scales).sum(axis=1)
    breaks = np.ptp(runs.endings.reshape(axes, -1), axis=1) > 0
    # Every axis has its turn in the end.
    blame: Floats = (shares + breaks + TUNING.negligible**2) * np.sqrt(np.ptp(sides, axis=1))
    return blame


class Suspicion(IntEnum):
    """That halving a box is futile. A slight one is worth simulations, and a strong one proofs."""

    NONE = 0
    SLIGHT = 1
    STRONG = 2


class FlowEnd(NamedTuple):
    """The share of the horizon that a flow covered, and its relative error there."""

    time: float = 0.0
    error: float = 0.0
    # The length of its leaf's path.
    depth: int = 0

    def suspicion(self, earlier: FlowEnd | None) -> Suspicion:
        """By what the halvings since a larger leaf's flow have gained."""
        if earlier is None or self.depth < earlier.depth + TUNING.patience:
            return Suspicion.NONE
        further = self.time - earlier.time > TUNING.noticeable * (1 - earlier.time) * earlier.time
        has_gained = further or self.error < TUNING.noticeable * earlier.error
        return Suspicion.SLIGHT if has_gained else Suspicion.STRONG
