"""Polynomials close to tanh over ranges too wide for its series, with proved errors."""

from __future__ import annotations

from functools import cache

import numpy as np
from flint import arb
from numpy.typing import NDArray

from rigor.kernels.rigorous.precision import WorkingPrecision

Floats = NDArray[np.float64]

DEGREE = 4
# A fit is checked at 2 * SIDE + 1 evenly spaced multiples of 1 / PER_UNIT.
SIDE, PER_UNIT = 32, 128
# Beyond this tanh is constant to within 2^-56.
SATURATION = 20
NODES = np.arange(-SIDE, SIDE + 1) / SIDE
POWERS = np.arange(DEGREE + 1)


@cache
def _table() -> Floats:
    """tanh at those multiples, within 2^-52."""
    count = SATURATION * PER_UNIT
    return np.array([_tanh(i / PER_UNIT) for i in range(-count, count + 1)])


def _tanh(x: float) -> float:
    # All threads share Arb's precision, so asking for 80 bits does not ensure them.
    while True:
        with WorkingPrecision(80):
            ball = arb(x).tanh()
        if ball.rad() < 2.0**-60:
            return float(ball)


@cache
def _least_squares(degree: int) -> Floats:
    weights = (1.02 - NODES**2) ** -0.25
    solver = np.linalg.pinv(NODES[:, None] ** POWERS[: degree + 1] * weights[:, None]) * weights
    return np.vstack([solver, np.zeros((DEGREE - degree, len(NODES)))])


def fit_tanh(low: Floats, high: Floats, deviation: Floats) -> tuple[Floats, ...]:
    """For each range: a centre c, a scale s, the coefficients of q as [power][range], and bounds on
    tanh(u) - q((u - c) s) and on the second derivative of q((u - c) s) in u.

    A function is at most h^2 / 8 times its second derivative above its values at nodes h apart.
    `deviation` only steers the choice between a line and a curve.
    """
    known = (abs(low) < 2.0**30) & (abs(high) < 2.0**30)
    first = np.floor(np.where(known, low, 0) * PER_UNIT).astype(np.int64)
    last = np.ceil(np.where(known, high, 0) * PER_UNIT).astype(np.int64)
    stride = np.maximum(1, -((first - last) // (2 * SIDE)))
    middle = (first + last) // 2
    stride += middle + SIDE * stride < last
    places = middle + np.arange(-SIDE, SIDE + 1)[:, None] * stride
    values = _table().take(places + SATURATION * PER_UNIT, mode="clip")
    scale = PER_UNIT / (SIDE * stride)
    line, curve = (_checked(_least_squares(n) @ values, values, scale) for n in (1, DEGREE))
    bends = curve[1] + curve[2] * deviation**2 / 2 < line[1]
    terms, error, curvature = (np.where(bends, a, b) for a, b in zip(curve, line, strict=True))
    return (
        middle / PER_UNIT,
        scale,
        np.ascontiguousarray(terms),
        np.where(known, error, np.inf),
        curvature,
    )


def _checked(terms: Floats, values: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """`rounding` covers the table, the sums here, and the nodes' shift from rounding the scale."""
    rounding = 2.0**-40 * (1 + abs(terms).sum(axis=0))
    grid = np.vander(NODES, DEGREE + 1, increasing=True)
    second = np.einsum("np,pr->nr", grid[:, :-2], terms[2:] * (POWERS * (POWERS - 1))[2:, None])
    between = 1 / (8 * SIDE**2)
    curvature = abs(second).max(axis=0) + between * 24 * abs(terms[4]) + rounding
    gaps = abs(values - np.einsum("np,pr->nr", grid, terms)).max(axis=0)
    # The error's second derivative in z; |tanh''| < 0.77.
    error = gaps + between * (0.77 / scale**2 + curvature) + rounding
    return terms, error * (1 + 2.0**-36), curvature * scale**2 * (1 + 2.0**-36)
