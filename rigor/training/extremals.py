"""Trajectories that meet Pontryagin's conditions, many at a time.

Every array has one column for each trajectory. A *point* is the state followed by the costate.
An *arrival* fixes an extremal at its end: the free parts of the final costate, then the final time.
Flown backwards, any arrival gives an extremal that meets the target exactly, so an error in an
arrival moves the start and never spoils the control.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_DIFFERENCE = 1e-8  # The flow is so curved in the arrival that 1e-6 spoils convergence.
_ITERATIONS = 12
_MOST_DROPPED = 0.05
_BLOCK = 2000


class Plant(Protocol):
    # The nominal start's position and velocity, and a size for each that makes it of order one.
    start: Array
    units: Array
    # The plant's time per unit of an arrival's last row.
    time_unit: float
    # An arrival near enough to the nominal one for Newton's method.
    guess: Array
    # The network reads the first `inputs` rows of a point.
    inputs: int
    # Runge-Kutta steps for a whole flight.
    steps: int

    def final_point(self, arrivals: Array) -> Array: ...

    def rates(self, points: Array) -> Array: ...

    def control(self, points: Array) -> Array: ...


def flight_time(plant: Plant, arrivals: Array) -> Array:
    times: Array = arrivals[-1] * plant.time_unit
    return times


def blocks(count: int) -> list[slice]:
    """Slices that cover `count` trajectories. Small blocks stay in the processor's cache."""
    return [slice(first, first + _BLOCK) for first in range(0, count, _BLOCK)]


def advance(plant: Plant, points: Array, durations: Array, steps: int) -> Array:
    """Classical Runge-Kutta, with a duration of either sign for each trajectory."""
    # Fixed steps keep the flow smooth in the arrival, as the differences in `sensitivity` need.
    h = durations / steps
    for _ in range(steps):
        k1 = plant.rates(points)
        k2 = plant.rates(points + h / 2 * k1)
        k3 = plant.rates(points + h / 2 * k2)
        k4 = plant.rates(points + h * k3)
        points = points + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return points


def state_at(plant: Plant, arrivals: Array, time: Array | float = 0.0) -> Array:
    """Position and velocity at the given time."""
    points, durations = plant.final_point(arrivals), time - flight_time(plant, arrivals)
    flown = [
        advance(plant, points[:, b], durations[b], plant.steps) for b in blocks(len(durations))
    ]
    return np.hstack(flown)[: len(plant.start)]


def sensitivity(plant: Plant, arrivals: Array, times: Array) -> tuple[Array, Array]:
    """`state_at`, and its Jacobian in the arrival, indexed [trajectory, state, arrival]."""
    size, count = arrivals.shape
    nudges = _DIFFERENCE * np.eye(size, size + 1, 1)
    nudged = (arrivals[:, None, :] + nudges[:, :, None]).reshape(size, -1)
    states = state_at(plant, nudged, np.tile(times, size + 1)).reshape(size, size + 1, count)
    return states[:, 0], ((states[:, 1:] - states[:, :1]) / _DIFFERENCE).transpose(2, 0, 1)


def shoot(plant: Plant, starts: Array, guesses: Array, tolerance: Array) -> tuple[Array, Array]:
    """Newton's method. Returns the starts it met within `tolerance`, and their arrivals.

    It may drop a few: where the thrust reverses within one step, the computed flow is rough.
    """
    arrivals = guesses.copy()
    unsolved = np.arange(starts.shape[1])
    for _ in range(_ITERATIONS):
        misses = starts[:, unsolved] - state_at(plant, arrivals[:, unsolved])
        solved = (np.abs(misses.T) <= tolerance).all(axis=1)
        unsolved, misses = unsolved[~solved], misses[:, ~solved]
        if not len(unsolved):
            break
        _, jacobians = sensitivity(plant, arrivals[:, unsolved], np.zeros(len(unsolved)))
        arrivals[:, unsolved] += np.linalg.solve(jacobians, misses.T[..., None]).T[0]
    if len(unsolved) > _MOST_DROPPED * starts.shape[1]:
        raise ArithmeticError(f"no optimal trajectory was found from {starts[:, unsolved[0]]}")
    return np.delete(starts, unsolved, axis=1), np.delete(arrivals, unsolved, axis=1)


def nominal_arrival(plant: Plant) -> Array:
    """The arrival of the nominal start, as one column."""
    return shoot(plant, plant.start[:, None], plant.guess[:, None], 1e-9 * plant.units)[1]
