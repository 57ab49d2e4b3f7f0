"""Reads a step's polynomials for what they say about the leaf: where its error comes from."""

from __future__ import annotations

from functools import lru_cache
from math import isqrt

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.functions import (
    Integral,
    Root,
    Sine,
    SpannedIntegral,
    SpannedReciprocal,
)
from rigor.kernels.rigorous.kinks import Relu
from rigor.kernels.rigorous.lookups import TableLookup
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.operations import Operation
from rigor.kernels.rigorous.space import Space, cached_with_spaces
from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.rigorous.zonotope import Zonotope
from rigor.proof.slabs import Floats
from rigor.search.tuning import TINY, TUNING

Indices = NDArray[np.int64]


@lru_cache(maxsize=256)
def last_layer(tape: Tape) -> Operation | None:
    """The network's last wide layer, whose terms stand for all of the network's."""
    kinds = Sine | Integral | Relu
    layers = [op for op in tape.operations if op.width > 1 and isinstance(op, kinds)]
    return max(reversed(layers), key=lambda op: min(op.width, TUNING.probe_width), default=None)


def smooth_layer(tape: Tape) -> Operation | None:
    """The same, unless it is of ReLUs, whose terms are only those of their arguments."""
    return None if isinstance(layer := last_layer(tape), Relu) else layer


@lru_cache(maxsize=256)
def kinks_of(tape: Tape) -> list[Relu | Root | SpannedIntegral | SpannedReciprocal]:
    kinds = Relu, Root, SpannedIntegral, SpannedReciprocal
    return [op for op in tape.operations if isinstance(op, kinds)]


@lru_cache(maxsize=256)
def tables_of(tape: Tape) -> list[TableLookup]:
    return [op for op in tape.operations if isinstance(op, TableLookup)]


def has_crude_root(tape: Tape) -> bool:
    return any(isinstance(kink, Root) and kink.crude for kink in kinks_of(tape))


def gap_shares(tape: Tape) -> Floats | None:
    """What widens the ranges over which kinks have gaps: each variable's share, and then that of
    the state's error. None if there is no gap."""
    total = None
    pairs: list[tuple[Operation, Operation]] = [(kink, kink.arg) for kink in kinks_of(tape)]
    pairs += [(table, arg) for table in tables_of(tape) for arg in table.arguments]
    for kink, arg in pairs:
        gaps, value = kink.gaps()[0], arg.value
        if (
            gaps.max()
            > TUNING.least_leeway + np.finfo(float).resolution * abs(value.floats()).max()
        ):
            by_variable = _variable_shares(value.space) @ abs(value.floats())
            widths = np.vstack([by_variable, arg.gaps()[1]])
            shares = widths @ (gaps / (widths.sum(axis=0) + TINY)) / gaps.sum()
            total = shares if total is None else total + shares
    return None if total is None else total / (total.sum() + TINY)


def top_shares(space: Space, sizes: Floats, weakness: tuple[int, ...]) -> Floats:
    """Each axis's share of the terms of the highest classes."""
    return _normalised(sizes @ _top_exponents(space, weakness))


def top_terms(space: Space, sizes: Floats, weakness: tuple[int, ...]) -> tuple[float, float]:
    """The size of the highest class's terms, over all terms and over those of the class before."""
    totals = np.bincount(_classes(space, weakness), sizes).tolist()
    ratio = totals[-1] / (totals[-2] + TINY) if len(totals) > 1 else 1.0
    return totals[-1] / (sum(totals) + TINY), min(1.0, ratio + TINY)


def low_shares(space: Space, sizes: Floats) -> Floats:
    """Each axis's share of the linear terms, or of the quadratic ones if that is more."""
    linear, quadratic = (_normalised(sizes @ _exponents_of(space, degree)) for degree in (1, 2))
    shares: Floats = np.maximum(linear, quadratic)
    return shares


def _normalised(shares: Floats) -> Floats:
    total = shares.sum()
    return shares / total if total > 0 else shares


def sizes_by_class(states: Model, weights: Floats, weakness: tuple[int, ...]) -> list[float]:
    sizes = (abs(states.floats()) * weights).max(axis=1)
    return list(np.bincount(_classes(states.space, weakness), sizes).tolist())


def growth_rate(jacobian: Model) -> float:
    """How fast errors may grow or turn, in e-foldings over a step."""
    size, terms = isqrt(jacobian.lanes), abs(jacobian.floats())
    # The sum of all the terms would overstate a Jacobian that only turns.
    sizes = terms[0] + TUNING.noticeable * terms[1:].sum(axis=0)
    if not np.isfinite(sizes).all():
        return 0.0
    return 2 * float(abs(np.linalg.eigvals(sizes.reshape(size, size))).max())


def thickness(errors: Zonotope) -> Floats:
    """Roughly, how far the zonotope reaches along each axis before it is left.

    An error that is a small part of this stays so whatever the flow does to both.
    """
    radii = errors.box()
    rows = errors.rows() / radii
    try:
        inverse = np.linalg.inv(rows.T @ rows + np.finfo(float).resolution * np.eye(len(radii)))
    except np.linalg.LinAlgError:
        return radii
    reach: Floats = radii / np.sqrt(abs(inverse.diagonal()) * (rows * rows).sum(axis=0) + TINY)
    return np.minimum(reach, radii)


def network_tilt(neurons: Model, field: Model, rows: list[int], half_step: Model) -> Floats | None:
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
    parts = (1 - TUNING.noticeable, slopes), (TUNING.noticeable, neurons.floats()[slots])
    fit = np.sum([w * (m @ m[-1]) / ((m * m).sum() + TINY) for w, m in parts], axis=0)
    tilt: Floats = -fit[:-1] / (fit[-1] + TUNING.tilt_damping)
    return tilt


def state_tilt(series: Model, weights: Floats) -> Floats | None:
    """The same for a plant alone: starts that only lag one another, as in an orbit, line up."""
    slots = _linear_slots(series.space)
    if slots.min() < 0:
        return None
    slopes = series.floats()[slots] * weights
    along, speed = slopes[:-1] @ slopes[-1], slopes[-1] @ slopes[-1] + TINY
    # A change of time must explain nearly all of a change of start.
    fits = along * along > (1 - TUNING.least_gain) * speed * (slopes[:-1] ** 2).sum(axis=1)
    return np.where(fits, -along / speed, 0.0)


@cached_with_spaces
def _classes(space: Space, weakness: tuple[int, ...]) -> Indices:
    classes: Indices = space.exponents[:, :-1] @ np.array(weakness, dtype=np.int64)
    return classes


@cached_with_spaces
def _top_exponents(space: Space, weakness: tuple[int, ...]) -> Floats:
    classes = _classes(space, weakness)
    top = (classes >= max(1, classes.max() - 1)) & (space.exponents[:, -1] <= 1)
    exponents: Floats = space.exponents[:, :-1] * top[:, None].astype(float)
    return exponents


@cached_with_spaces
def _exponents_of(space: Space, degree: int) -> Floats:
    starts = space.exponents[:, :-1]
    exponents: Floats = starts * (starts.sum(axis=1, keepdims=True) == degree).astype(float)
    return exponents


@cached_with_spaces
def _variable_shares(space: Space) -> Floats:
    """[variable][monomial]: how much of each monomial's degree is that variable's."""
    shares: Floats = space.exponents.T / np.maximum(space.exponents.sum(axis=1), 1)
    return shares


@cached_with_spaces
def _linear_slots(space: Space) -> Indices:
    return space.locate(np.eye(len(space.weights), dtype=np.int64))
