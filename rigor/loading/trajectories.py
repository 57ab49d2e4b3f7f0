"""The inputs that a network meets in its own closed loop."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rigor.model.problem import Problem
from rigor.runtime.allowance import allowance
from rigor.simulation.floats import FloatEvaluator, Floats
from rigor.simulation.signals import RandomSignals
from rigor.simulation.simulate import domain_box, sample_starts
from rigor.simulation.system import system_of

_RANDOM_STARTS, _POINTS_EACH, _TOLERANCE, _SECONDS = 6, 16, 1e-6, 1.0


def inputs_met(problem: Problem) -> Floats:
    """Rows of inputs along the runs from two opposite corners and some random starts."""
    system, signals = system_of(problem), RandomSignals()
    starts = np.vstack([domain_box(problem).T, sample_starts(problem, _RANDOM_STARTS, seed=0)])
    points = [system.points(starts)]
    with suppress(TimeoutError), allowance(_SECONDS):
        for number, start in enumerate(starts):
            path, _ = system.path(start, signals.schedule(problem, number), _TOLERANCE)
            points.append(path[np.linspace(0, len(path) - 1, _POINTS_EACH).astype(int)])
    inputs = FloatEvaluator(problem.inputs, system.variables)(np.vstack(points).T).T
    return np.unique(inputs[np.isfinite(inputs).all(axis=1)], axis=0)
