"""Lines for functions, the forms of the wide flow, and a tape on those. NaN means undefined."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from flint import arb

from . import guesses
from .errors import limit
from .graph import Affine, Tape
from .rounding import Array, above, below, gamma, split, up


class Fit:
    """f is known within `doubt` at nodes that run from low to high, along the last axis.

    Between two that are h apart, f - s u is within the **sag** h^2 max |f''| / 8 of its chord.
    """

    def __init__(self, kind: str, low: Array, high: Array) -> None:
        if kind == "root":  # Its true argument is never negative.
            low, high = np.maximum([low, high], 0)
        shares = np.arange(0, 17, 4 if kind in ("sin", "exp", "log", "log cosh") else 1) / 16
        u = low * (1 - shares) + high * shares
        h = up(abs(u[..., 1:] - u[..., :-1]).max(-1, keepdims=True))
        doubt: Any = 0.0
        match kind:
            case "relu":  # It is straight on each side of 0.
                u = np.concatenate([low, np.clip(0, low, high), high], -1)
                f, sag = np.maximum(u, 0), 0 * h
            case "reciprocal":
                f = np.where((low > 0) | (high < 0), 1 / u, np.nan)
                sag = (h * f) * (h * f) * abs(f) / 4
            case "sqrt" | "root":  # No chord is farther from it than the one from 0.
                f = np.sqrt(u)
                sag = np.minimum(h * h / (32 * u * f), np.sqrt(h) / 4)
            case "tanh":  # |f''| <= 0.77, and <= 4 (1 - |f|). The table's own sag is below 1e-7.
                f, doubt = np.sign(u) * np.interp(abs(u), *_tanh_table()), 1e-7
                flat = up(1 - np.maximum(f[..., :1], -f[..., -1:]), doubt)
                sag = h * h * np.minimum(0.77, 4 * flat) / 8
            case _:
                f, doubt = np.array([_by_arb(kind, x) for x in u.flat]).T.reshape(2, *u.shape)
                bends = {"sin": np.minimum(1, up(abs(f), doubt, h)), "exp": up(f, doubt)}
                sag = h * h * (1 / u / u if kind == "log" else bends.get(kind, 1)) / 8
        # IEEE 754 rounds a quotient and a square root to nearest.
        self.u, self.f, self.doubt = u, f, up(doubt, gamma(1) * abs(f))
        self.sag = up(sag.max(-1, keepdims=True))
        slack = up(self.doubt, self.sag * (kind in ("sin", "log cosh")))  # The others are monotone.
        self.image = below(f, slack).min(-1)[..., None], above(f, slack).max(-1)[..., None]

    def distance(self, offset: Array, slope: Array) -> Array:
        """A bound on |f - offset - slope u|."""
        rounding = gamma(3) * (abs(self.f) + abs(offset) + abs(slope * self.u))
        on_nodes = up(abs(self.f - offset - slope * self.u), self.doubt, rounding)
        return up(on_nodes.max(-1, keepdims=True), self.sag)


@lru_cache(2**14)
def _by_arb(kind: str, x: float) -> Array:
    return np.ravel(split([arb(x).cosh().log() if kind == "log cosh" else getattr(arb(x), kind)()]))


@cache
def _tanh_table() -> tuple[Array, Array]:
    """At the multiples of 2^-10, where 0.77 h^2 / 8 < 0.92e-7. Past 12, tanh rises by 8e-11."""
    points = np.arange(12 * 1024 + 1) / 1024
    return points, split(arb(x).tanh() for x in points.tolist())[0]


class Forms:
    """Each value is within `error` of its terms times the columns, and from `low` to `high`.

    Arrays are [box, value, column]. Column 0 is 1, and each run gives any other a value in [-1, 1].
    """

    def __init__(self, terms: Array, error: Any, low: Any = -np.inf, high: Any = np.inf) -> None:
        self.terms, self.centre, self.columns = terms, terms[..., :1], terms.shape[2]
        self.error: Array = error + np.zeros(self.centre.shape)
        self.radius = up(magnitude(terms[..., 1:]), error)
        self.size = up(abs(self.centre), self.radius)
        self.low: Array = np.maximum(low, below(self.centre, self.radius))
        self.high: Array = np.minimum(high, above(self.centre, self.radius))

    def named(self) -> Array:
        """The terms, with a new symbol for each value's error."""
        return np.concatenate([self.terms, self.error * np.eye(self.terms.shape[1])], -1)

    def reduced(self, first: int, count: int) -> "Forms":
        """Of the columns from `first` on, all but `count` join the errors, which are then named."""
        if self.columns <= first + count + self.terms.shape[1] and not self.error.any():
            return self
        order = np.argsort(-guesses.slants(self.terms[..., first:]))
        symbols = np.take_along_axis(self.terms, first + order, -1)
        terms = np.concatenate([self.terms[..., :first], symbols[..., :count]], -1)
        return Forms(Forms(terms, up(self.error, magnitude(symbols[..., count:]))).named(), 0.0)


def magnitude(terms: Array) -> Array:
    return abs(terms) @ np.ones((terms.shape[2], 1))


def combine(*parts: tuple[Any, Forms], constant: Any = 0, error: Any = 0, ends: Any = ()) -> Forms:
    """A sum of factors times forms, and of a constant that may have been rounded once."""
    terms = np.zeros((*parts[0][1].terms.shape[:2], max(forms.columns for _, forms in parts)))
    terms[..., :1], rounding = constant, gamma(len(parts) + 1)
    for factor, forms in parts:
        terms[..., : forms.columns] += factor * forms.terms
        error = up(error, abs(factor) * (forms.error + rounding * forms.size))
    return Forms(terms, up(error, rounding * abs(constant)), *ends)


def evaluate(tape: Tape, inputs: Forms) -> Forms:
    """The outputs. After the inputs' columns comes a symbol for each value on the way."""
    boxes, count, known = inputs.terms.shape
    limit(boxes * tape.width * (known + tape.width), 6_000_000, "terms in a tape's forms")
    terms, bounds = (np.zeros((boxes, tape.width, n)) for n in (known + tape.width, 3))
    result, span = inputs, slice(0, count)
    for block in tape.blocks:
        terms[:, span, : known + span.stop] = result.named()
        bounds[:, span] = np.concatenate([result.low, result.high, result.size], -1)
        span, so_far = block.columns, terms[..., : known + block.columns.start]
        result, *others = (_affine(each, so_far, bounds) for each in block.arguments)
        if others:
            result = _product(result, others[0], block.is_square)
        elif block.kind != "copy":
            fit = Fit(block.kind, result.low, result.high)
            offset, slope = guesses.line(fit.u, fit.f)
            gap = fit.distance(offset, slope)
            result = combine((slope, result), constant=offset, error=gap, ends=fit.image)
    return result


def _affine(affine: Affine, terms: Array, bounds: Array) -> Forms:
    matrix, offset, ends = affine.matrix.T, affine.offset[:, None], bounds[:, affine.sources, :2]
    slip = up(affine.doubt.T @ bounds[:, affine.sources, 2:], affine.offset_doubt[:, None])
    terms = matrix @ terms[:, affine.sources]
    terms[..., :1] += offset
    ends = np.maximum(matrix, 0) @ ends + np.minimum(matrix, 0) @ ends[..., ::-1] + offset
    return Forms(terms, slip, below(ends[..., :1], slip), above(ends[..., 1:], slip))


def _product(a: Forms, b: Forms, is_square: Array) -> Forms:
    """a b = q a + p b - p q + (a - p)(b - q). In a square, the last term is not negative."""
    p, q = (a.low + a.high) / 2, np.where(is_square, a.low + a.high, b.low + b.high) / 2
    rest = up(up(np.maximum(a.high - p, p - a.low)) * up(np.maximum(b.high - q, q - b.low)))
    lift = np.where(is_square, rest / 2, 0)
    corners = np.array([a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high])
    low = np.maximum(below(corners.min(0), 0.0), np.where(is_square, 0, -np.inf))
    error, ends = up(rest - lift, gamma(1) * abs(p * q)), (low, above(corners.max(0), 0.0))
    return combine((q, a), (p, b), constant=lift - p * q, error=error, ends=ends)
