"""States along optimal trajectories, each with its optimal control."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.training.extremals import (
    Array,
    Plant,
    advance,
    blocks,
    flight_time,
    sensitivity,
    state_at,
)

_RESTART_ITERATIONS = 4
# A restart gives up one kick's worth of accuracy to avoid changing its arrival by this much.
_ARRIVAL_CHANGE = 0.1
_LARGEST_MISS = 3.0  # In kicks.


class Samples(NamedTuple):
    """One row for each sample."""

    states: NDArray[np.float32]
    controls: NDArray[np.float32]


def sample_flights(
    plant: Plant, arrivals: Array, begins: Array, segments: int, rng: np.random.Generator
) -> Samples:
    """One uniformly random state from each of `segments` equal parts of each flight."""
    states, controls = [], []
    steps = math.ceil(plant.steps / segments)
    for block in blocks(len(begins)):
        points, now = plant.final_point(arrivals[:, block]), flight_time(plant, arrivals[:, block])
        length = (now - begins[block]) / segments
        for segment in reversed(range(segments)):
            time = begins[block] + length * (segment + rng.random(len(now)))
            points, now = advance(plant, points, time - now, steps), time
            states.append(points[: plant.inputs].T.astype(np.float32))
            controls.append(plant.control(points).T.astype(np.float32))
    return Samples(np.concatenate(states), np.concatenate(controls))


def restart(
    plant: Plant, arrivals: Array, kick: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Knock each flight off course at a random time. Returns the new arrivals, and those times.

    Optimal flights crowd together, so without these a controller never learns to recover from its
    own errors. `kick` is in the plant's units, and shrinks over the last unit of time.
    """
    size, count = arrivals.shape
    time_left = arrivals[-1] * rng.uniform(0.02, 1, count)
    times = flight_time(plant, arrivals) - plant.time_unit * time_left
    powers = np.repeat([2, 1], size // 2)  # Position, then velocity.
    kicks = kick * plant.units[:, None] * np.minimum(time_left, 1) ** powers[:, None]
    targets = state_at(plant, arrivals, times) + kicks * rng.uniform(-1, 1, kicks.shape)

    # Late in flight some kicks need a wholly different manoeuvre. Damped Gauss-Newton settles for
    # the nearest state that does not, which is as good a sample.
    moved = arrivals.copy()
    for _ in range(_RESTART_ITERATIONS):
        states, jacobians = sensitivity(plant, moved, times)
        misses = (targets - states) / kicks
        damping = (1 + (misses**2).sum(axis=0)) / _ARRIVAL_CHANGE**2
        moved += _damped_step(jacobians / kicks.T[:, :, None], misses, damping)
    landed = np.abs((targets - state_at(plant, moved, times)) / kicks).max(axis=0) <= _LARGEST_MISS
    return np.where(landed, moved, arrivals), times


def _damped_step(jacobians: Array, misses: Array, damping: Array) -> Array:
    """For each trajectory, the step d that minimises |J d - miss|^2 + damping |d|^2."""
    normal = jacobians.mT @ jacobians + damping[:, None, None] * np.eye(len(misses))
    steps: Array = np.linalg.solve(normal, jacobians.mT @ misses.T[..., None]).T[0]
    return steps
