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
    system = system_of(problem)
    posts = {0.0, end, system.horizon}
    if _disturbed(problem, at_samples=True):
        posts.update(_thinned(system.landmarks, _MOST_SAMPLES).tolist())
    if _disturbed(problem, at_samples=False):
        posts.update(_thinned(times[times <= end], _MOST_PIECES).tolist())
        posts.update(np.linspace(0, end, _FEWEST_PIECES + 1).tolist())
    switches = _between(np.array(sorted(posts)), system.landmarks)
    last = min(switches[switches > end], default=system.horizon)
    return np.array([0, *switches[switches < end], last])


def refined(problem: Problem, knots: Floats, pieces: NDArray[np.intp]) -> Floats:
    """The knots, with more of them inside the given pieces, if that can help and there is room."""
    if not _disturbed(problem, at_samples=False) or len(knots) > _MOST_SAMPLES:
        return knots
    landmarks = system_of(problem).landmarks
    more = [_between(np.linspace(knots[k], knots[k + 1], 5), landmarks) for k in pieces]
    return np.unique(np.concatenate([knots, *more]))


def _disturbed(problem: Problem, *, at_samples: bool) -> bool:
    """Whether some disturbance acts at the samples; or else, between them."""
    nodes = list((problem.updates if at_samples else problem.dynamics).values())
    if not at_samples:
        nodes += [node for event in problem.events for _, node in event.assignments]
    if problem.control and at_samples == (problem.period is not None):
        nodes.append(problem.control)
    return any(d.name in node.variables for d in problem.disturbances for node in nodes)


def _between(posts: Floats, landmarks: Floats) -> Floats:
    """A time in each gap between the posts. A gap also ends at a landmark."""
    following = landmarks[np.searchsorted(landmarks, posts[:-1], side="right")]
    lows, highs = posts[:-1], np.minimum(posts[1:], following)
    # One far narrower than its neighbours lies between two posts that nearly coincide.
    gaps = np.pad(highs - lows, 1)
    usable = gaps[1:-1] > np.maximum(0.1 * np.maximum(gaps[:-2], gaps[2:]), 1e-7 * highs)
    return np.array(list(map(_dyadic, lows[usable], highs[usable])))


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
