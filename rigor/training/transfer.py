"""Time-optimal low-thrust transfer from Earth to Mars. Lengths are in au, and the Sun's mu is 1."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import newton

from rigor.training.extremals import Array, advance, flight_time

_EPHEMERIS_END = 25.0  # Beyond the problem's horizon.


class Transfer:
    """A point is position, velocity, mass, the primer p, and the primer's rate.

    The engine is always on, so the mass is a clock and its costate does not affect the steering.
    With `smoothing` s > 0 the control is p / sqrt(|p|^2 + s^2), for |p| = 1 at arrival. The plant
    uses only its direction, which is still optimal, and it is easier to learn where p turns fast.
    """

    def __init__(self, constants: Mapping[str, float], states: Array, smoothing: float) -> None:
        """`states` are the spacecraft's position, velocity and unit mass, and then Mars's state."""
        self.thrust, self.mass_flow = constants["thrust"], constants["mass_flow"]
        self.sphere, self.speed_unit = constants["soi"], constants["speed_unit"]
        self.smoothing = smoothing
        self.start = states[:6]
        self.units = np.ones(6)
        self.time_unit = 1.0
        self.guess = np.array([1.618, 0.065, -0.506, -0.011, 0.053, 19.16])
        self.inputs = 7
        self.steps = 300
        self._mars = solve_ivp(
            lambda _, state: np.concatenate([state[3:], -state[:3] / _length(state[:3]) ** 3]),
            (0.0, _EPHEMERIS_END),
            states[7:],
            method="DOP853",
            dense_output=True,
            rtol=1e-12,
            atol=1e-12,
        ).sol

    def final_point(self, arrivals: Array) -> Array:
        azimuth, elevation, time = arrivals[0], arrivals[1], arrivals[5]
        level = np.cos(elevation)
        primer = [level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)]
        return np.vstack([self._mars(time), 1 - self.mass_flow * time, primer, arrivals[2:5]])

    def rates(self, points: Array) -> Array:
        position, mass, primer = points[:3], points[6], points[7:10]
        square = _dot(position, position)
        pull = 1 / (square * np.sqrt(square))
        rates = np.empty_like(points)
        rates[:3] = points[3:6]
        rates[3:6] = self.thrust / (mass * _length(primer)) * primer - pull * position
        rates[6] = -self.mass_flow
        rates[7:10] = points[10:]
        rates[10:] = pull * (3 * _dot(position, primer) / square * position - primer)
        return rates

    def control(self, points: Array) -> Array:
        primer = points[7:10]
        return primer / np.sqrt(_dot(primer, primer) + self.smoothing**2)

    def entry_speeds(self, arrivals: Array) -> Array:
        """Each extremal's speed relative to Mars on entering the sphere of influence, in m/s."""
        final, end = self.final_point(arrivals), flight_time(self, arrivals)

        def relative(time_left: Array) -> Array:
            state: Array = advance(self, final, -time_left, 20)[:6] - self._mars(end - time_left)
            return state

        straight_braking = np.sqrt(2 * self.sphere * final[6] / self.thrust)
        time_left = newton(
            lambda time: _length(relative(np.atleast_1d(time))[:3]) - self.sphere,
            straight_braking,
        )
        return self.speed_unit * _length(relative(np.atleast_1d(time_left))[3:])


def _dot(left: Array, right: Array) -> Array:
    product: Array = np.einsum("i...,i...->...", left, right)
    return product


def _length(vectors: Array) -> Array:
    return np.sqrt(_dot(vectors, vectors))
