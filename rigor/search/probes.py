"""Reads a step's polynomials for what they say about the leaf: where its error comes from."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cython_ext.functions import Integral, Relu, Sine
from cython_ext.model import Model
from cython_ext.operations import Operation
from cython_ext.space import Space
from cython_ext.tape import Tape
from rigor.proof.flow import Floats

Indices = NDArray[np.int64]


@lru_cache(maxsize=64)
def last_layer(tape: Tape) -> Operation | None:
    """The network's last wide layer, whose terms stand for all of the network's."""
    layers = [
        op for op in tape.operations if op.width > 1 and isinstance(op, Sine | Integral | Relu)
    ]
    return max(reversed(layers), key=lambda op: min(op.width, 16), default=None)


def axis_shares(space: Space, sizes: Floats, whole: bool = False) -> Floats:
    """Each axis's share of the terms of highest degree in the starts, or of all the terms."""
    shares: Floats = sizes @ (space.exponents[:, :-1] if whole else _top_exponents(space))
    total = shares.sum()
    return shares / total if total > 0 else shares


def sizes_by_degree(states: Model, weights: Floats) -> list[float]:
    sizes = (abs(states.floats()) * weights).max(axis=1)
    return list(np.bincount(_degrees(states.space), sizes).tolist())


def best_tilt(neurons: Model, field: Model, rows: list[int], half_step: Model) -> Floats | None:
    """How far to move each axis's clock, in half-steps, so that the starts line up.

    It is the least-squares fit of a change of start by a change of time, mostly in the rates that
    the network drives. The neurons keep the fit steady where those rates stand still.
    """
    slots = _linear_slots(field.space)
    if slots.min() < 0:
        return None
    rates, stretch = field.floats()[:, rows], half_step.floats()[:, 0]
    slopes = rates[slots]
    slopes[:-1] -= np.outer(stretch[_linear_slots(half_step.space)[:-1]] / stretch[0], rates[0])
    hidden = neurons.floats()[slots]
    fit = sum(w * (m @ m[-1]) / ((m * m).sum() + 1e-300) for w, m in ((0.8, slopes), (0.2, hidden)))
    tilt: Floats = -np.asarray(fit)[:-1] / (np.asarray(fit)[-1] + 1e-3)
    return tilt


@lru_cache(maxsize=4096)
def _degrees(space: Space) -> Indices:
    degrees: Indices = space.exponents[:, :-1].sum(axis=1)
    return degrees


@lru_cache(maxsize=4096)
def _top_exponents(space: Space) -> Floats:
    degrees = _degrees(space)
    top = (degrees >= max(1, degrees.max() - 1)) & (space.exponents[:, -1] <= 1)
    exponents: Floats = space.exponents[:, :-1] * top[:, None].astype(float)
    return exponents


@lru_cache(maxsize=4096)
def _linear_slots(space: Space) -> Indices:
    return space.locate(np.eye(len(space.weights), dtype=np.int64))
