"""Which axes make a box of starts hard to enclose, judged by simulation.

An enclosure carries what is linear in the starts at no cost. What it pays for is how far the
plant's rates bend along an axis, and how far that axis's slope depends on the others.
"""

from __future__ import annotations

import numpy as np

from rigor.model.problem import Problem
from rigor.simulation.floats import FloatEvaluator, Floats
from rigor.simulation.signals import schedule_of
from rigor.simulation.system import system_of

_TOLERANCE = 1e-8
# Each axis is moved from so many points, and each run is read at so many times.
_BASES, _TIMES = 3, 16
# Three places would miss a bend that is odd about the centre, as a saturation's is.
_PLACES = (0, 1 / 3, 2 / 3, 1)
# A flow that is lost at once is still followed for this share of the horizon.
_LEAST_TIME = 0.02
# A bend below this share of a rate's size may be the integrator's.
_NOISE = 1e-6


def bending(problem: Problem, low: Floats, high: Floats, time: float) -> Floats | None:
    """For each axis, a weight for the runs from a box up to `time`. None if one breaks down."""
    system, axes = system_of(problem), len(low)
    end = min(max(time, _LEAST_TIME * system.horizon), system.horizon)
    times, schedule = (np.arange(_TIMES) + 0.5) * end / _TIMES, schedule_of(problem)
    laws = FloatEvaluator([*problem.dynamics.values(), *problem.updates.values()], system.variables)

    def rates(unit: Floats) -> Floats:
        record: list[bytes] = []
        start = system.points((low * (1 - unit) + high * unit)[None])
        run = system.follow(start, schedule, (), _TOLERANCE, end, record)
        passed = np.frombuffer(b"".join(record)).reshape(-1, len(system.variables))
        rows = np.vstack([passed, run.points]).T
        values = np.array([np.interp(times, rows[system.states], row) for row in laws(rows)])
        return values if rows[system.states, -1] >= end else values * np.nan

    bases = np.vstack([np.full(axes, 0.5), np.random.default_rng(0).random((_BASES - 1, axes))])
    # By axis, base, place along the axis, rate and time.
    seen = np.array(
        [
            [[rates(np.where(moved, at, base)) for at in _PLACES] for base in bases]
            for moved in np.eye(axes, dtype=bool)
        ]
    )
    if not np.isfinite(seen).all():
        return None
    with np.errstate(all="ignore"):
        curvature = np.abs(np.diff(seen, 2, axis=2)).max(axis=(1, 2))
        bends = curvature + np.ptp(seen[:, :, -1] - seen[:, :, 0], axis=1) / 2
        spread = np.ptp(seen, axis=(0, 1, 2)).max(axis=1)
        bends[bends <= _NOISE * np.abs(seen).max(axis=(0, 1, 2, 4))[:, None]] = 0
        weights: Floats = np.nan_to_num(bends.max(axis=2) / spread, posinf=0).sum(axis=1)
    return weights
