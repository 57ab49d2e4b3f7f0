"""Guesses. No claim rests on their values: the rules hold for any, and check what they need."""

import numpy as np

from .monomials import Shape
from .rounding import Array


def line(u: Array, f: Array, is_level: bool = False) -> tuple[Array, Array]:
    """The offset and the slope of a line near f. This secant is the best for a cubic too."""
    i, j = u.shape[-1] // 16, -1 - u.shape[-1] // 16
    slope = ((f[..., j] - f[..., i]) / (u[..., j] - u[..., i] + 1e-100))[..., None] * (not is_level)
    rest = f - slope * u
    return (rest.min(-1, keepdims=True) + rest.max(-1, keepdims=True)) / 2, slope


def is_wide(kind: str, low: Array, high: Array, deviation: Array | float) -> np.ndarray:
    """Where a line beats the series of a root or of tanh."""
    if kind == "root":
        return ~(low > np.maximum(high / 5, 1e-60))
    return (high - low > 2) | ((high - low > 0.6) & (deviation > (high - low) / 5))


def box(move: Array, size: Array, stray: Array, states: Array) -> tuple[Array, Array]:
    """The shift of a wide step's middle from its start, and its radii."""
    return move / 2, 1.5 * (size - abs(move).sum(-1, keepdims=True) / 2) + 2 * stray + states / 1e12


def slants(terms: Array) -> Array:
    """How much a box would overstate each column of [..., value, column]."""
    scaled = abs(terms) / (abs(terms).sum(-1, keepdims=True) + 1e-300)
    return np.asarray(scaled.sum(-2, keepdims=True) - scaled.max(-2, keepdims=True))


def ratios(terms: Array, surface: Array, in_time: bool) -> Array:
    """The multiples of a surface that leave least of each form's spread, or of that in time."""
    spread, own = (each[..., 1 : 2 if in_time else terms.shape[2]] for each in (surface, terms))
    return np.asarray(own @ spread.mT / (spread @ spread.mT + 1e-300))


def transitions(rate: Array) -> tuple[Array, Array]:
    """The series of K and Psi, where K' = -A K and Psi' = Psi A, and both are I at 0."""
    size, count = rate.shape[1], len(rate)
    # The transpose of Psi obeys the same kind of equation as K.
    factors = np.stack([np.hstack(list(-rate[::-1])), np.hstack([a.T for a in rate[::-1]])])
    series = np.zeros((2, count + 40, size, size))
    series[:, count - 1] = np.eye(size)
    for k in range(1, 41):
        earlier = series[:, k - 1 : k - 1 + count].reshape(2, -1, size)
        series[:, k - 1 + count] = factors @ earlier / k
        if k % 4 == 0 and k > count:
            sizes = abs(series[:, : k + count])
            if (sizes[:, -2:].sum(1) <= 1e-12 * sizes.sum(1)).all():
                break
    back, forth = series[:, count - 1 : k + count]
    return back, forth.transpose(0, 2, 1)


def powers_that_matter(sizes: Array) -> int:
    """How many of the first terms [power, state] make up nearly all of each state's sum."""
    tails = np.cumsum(sizes[::-1], 0)[::-1]
    return int(np.clip((tails > 1e-2 * tails[0]).any(1).sum(), 1, 8))


def reduction(generators: Array, count: int) -> tuple[Array, Array]:
    """A few rows B and small shares C, with C B near the generators.

    It works in coordinates in which the set is round, so that a thin direction stays thin.
    """
    size = generators.shape[1]
    if len(generators) <= count + size or not np.isfinite(generators).all():
        return generators, np.eye(len(generators))
    scale = abs(generators).max(0) + 1e-300
    rest, axes = np.linalg.qr(generators / scale)
    lengths = np.sqrt((rest * rest).sum(1)) + 1e-150
    # Keep those that are long, and are not nearly parallel to a longer one.
    longest = np.argsort(-lengths)[: 2 * count]
    units = rest[longest] / lengths[longest, None]
    cosines = np.tril(abs(units @ units.T), -1).max(1)
    chosen = np.argsort(-lengths[longest] * np.sqrt(abs(1 - cosines**2) + 1e-6))[:count]
    kept, units, rows = longest[chosen], units[chosen], np.arange(len(rest))
    shares = np.zeros((len(rest), count))
    shares[kept, np.arange(count)], rest[kept] = 1, 0
    # Move each of the others onto the nearest that is kept, while that beats the axes.
    for _ in range(min(size, 2 + size // 5, 4)):
        projections = rest @ units.T
        nearest = abs(projections).argmax(1)
        part = projections[rows, nearest]
        left = rest - part[:, None] * units[nearest]
        part *= abs(part) + abs(left).sum(1) < abs(rest).sum(1)
        shares[rows, nearest] += part / lengths[kept][nearest]
        rest -= part[:, None] * units[nearest]
    return np.vstack([generators[kept], axes * scale]), np.hstack([shares, rest])


def extrapolation(shape: Shape, series: Array, old: Array, new: Array) -> Array:
    """A step's series [power, monomial, state] at the middle of the next step.

    That is at tau = 1 + new / old, where the half lengths are lines in the axes.
    """
    powers, result = shape.exponents[:, :-1], series[-1]
    linear = powers * (powers.sum(1, keepdims=True) == 1) / old[0]
    slant, shift = (np.outer(linear @ half[1:], np.ones(series.shape[2])) for half in (old, new))
    shift[0] = new[0] / old[0]
    for degree, rows in list(shape.rows.items())[1:] if slant.any() else ():
        shift[rows] -= shape.convolve(slant, shift, degree)
    tau, shift[0] = 1 + shift[0], 0
    for term in series[-2::-1]:
        tilt, result = shape.convolve(shift, result) if shift.any() else 0, term + tau * result
        result[1:] += tilt
    return np.asarray(result)
