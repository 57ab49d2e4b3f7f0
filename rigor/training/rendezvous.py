"""Time-optimal planar Clohessy-Wiltshire rendezvous, in metres and seconds."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rigor.training.extremals import Array


class Rendezvous:
    """A point is x, y, vx, vy and then minus their costates, so the last two rows are the primer.

    The thrust follows the primer p, and so reverses abruptly where p passes near zero. With
    `smoothing` s > 0 the control is p / sqrt(|p|^2 + s^2), for |p| = 1 at arrival. That is optimal
    for the flight time less a small reward for easing the throttle, and has a far lower gain.
    """

    def __init__(self, constants: Mapping[str, float], states: Array, smoothing: float) -> None:
        self.mean_motion, self.acceleration = constants["n"], constants["accel"]
        self.smoothing = smoothing
        self.start = states
        self.time_unit = 1 / self.mean_motion
        self.units = np.array([self.time_unit, self.time_unit, 1.0, 1.0])
        self.guess = np.array([1.78, 1.74, 0.03, 13.3])
        self.inputs = 4
        self.steps = 300

    def final_point(self, arrivals: Array) -> Array:
        angle, qx, qy, _ = arrivals
        costate = [self.mean_motion * qx, self.mean_motion * qy, np.cos(angle), np.sin(angle)]
        return np.concatenate([np.zeros_like(arrivals), costate])

    def rates(self, points: Array) -> Array:
        n = self.mean_motion
        x, _, vx, vy, qx, qy, px, py = points
        ax, ay = self.acceleration * self.control(points)
        motion = [vx, vy, 3 * n * n * x + 2 * n * vy + ax, ay - 2 * n * vx]
        adjoint = [-3 * n * n * px, np.zeros_like(qy), 2 * n * py - qx, -2 * n * px - qy]
        return np.array(motion + adjoint)

    def control(self, points: Array) -> Array:
        primer = points[6:]
        thrust: Array = primer / np.sqrt(primer[0] ** 2 + primer[1] ** 2 + self.smoothing**2)
        return thrust
