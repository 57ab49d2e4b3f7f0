"""When a worst signal may switch, and when it should. Every switch costs a proof a step."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from rigor.model.problem import Problem
from rigor.simulation.floats import Floats
from rigor.simulation.system import system_of

_FEWEST_PIECES, _MOST_PIECES = 128, 512
# Each sample may need a value of its own, so there is room for more of them.
_MOST_SAMPLES = 2048


def knots_of(problem: Problem, times: Floats, end: float) -> Floats:
    """0, the times at which a signal may switch, and a last time that is not before `end`.

    They are dense where the `times` of a simulation are. Each switch is a short dyadic number, and
    lies in the middle half of the gap between two landmarks or such times.
    """
    system, names = system_of(problem), {disturbance.name for disturbance in problem.disturbances}
    control = [problem.control] if problem.control else []
    at_samples = [*problem.updates.values(), *control] if problem.period else []
    between = [*problem.dynamics.values(), *([] if problem.period else control)]
    fences = {0.0, end, system.horizon}
    if any(node.variables & names for node in at_samples):
        fences.update(_thinned(system.landmarks, _MOST_SAMPLES).tolist())
    if any(node.variables & names for node in between):
        fences.update(_thinned(times[times <= end], _MOST_PIECES).tolist())
        fences.update(np.linspace(0, end, _FEWEST_PIECES + 1).tolist())
    posts = np.array(sorted(fences))
    # A gap ends at the next landmark, even if that was thinned out.
    landmarks = system.landmarks[np.searchsorted(system.landmarks, posts[:-1], side="right")]
    lows, highs = posts[:-1], np.minimum(posts[1:], landmarks)
    # One far narrower than its neighbours lies between two posts that nearly coincide.
    gaps = np.pad(highs - lows, 1)
    usable = gaps[1:-1] > np.maximum(0.1 * np.maximum(gaps[:-2], gaps[2:]), 1e-7 * highs)
    switches = np.array(list(map(_dyadic, lows[usable], highs[usable])))
    last = min(switches[switches > end], default=system.horizon)
    return np.array([0, *switches[switches < end], last])


def _thinned(times: Floats, count: int) -> Floats:
    return times[:: math.ceil(len(times) / count) or 1]


def _dyadic(low: float, high: float) -> float:
    """The number with the fewest bits in the middle half of a gap."""
    quarter = (high - low) / 4
    unit = 2.0 ** math.ceil(math.log2(high))
    while (time := math.ceil((low + quarter) / unit) * unit) > high - quarter:
        unit /= 2
    return time


def with_few_switches(gains: Floats, penalty: float) -> NDArray[np.intp]:
    """The column for each row that gives the greatest sum of gains, less a penalty per switch."""
    levels = range(gains.shape[1])
    totals, origins = [0.0] * len(levels), []
    for row in gains.tolist():
        leader = max(levels, key=totals.__getitem__)
        switched = totals[leader] - penalty
        origins.append([level if totals[level] >= switched else leader for level in levels])
        totals = [max(total, switched) + gain for total, gain in zip(totals, row, strict=True)]
    picks = [max(levels, key=totals.__getitem__)]
    for origin in origins[:0:-1]:
        picks.append(origin[picks[-1]])
    return np.array(picks[::-1])
