"""Reads a step's polynomials for what they say about the leaf: where its error comes from."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from rigor.kernels.rigorous.functions import (
    Integral,
    Root,
    Sine,
    SpannedIntegral,
    SpannedReciprocal,
)
from rigor.kernels.rigorous.kinks import Relu
from rigor.kernels.rigorous.lookups import TableLookup
from rigor.kernels.rigorous.operations import Operation
from rigor.kernels.rigorous.space import Space, cached_with_spaces
from rigor.kernels.rigorous.tape import Tape
from rigor.proof.slabs import Floats
from rigor.search.tuning import TINY, TUNING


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


@cached_with_spaces
def _variable_shares(space: Space) -> Floats:
    """[variable][monomial]: how much of each monomial's degree is that variable's."""
    shares: Floats = space.exponents.T / np.maximum(space.exponents.sum(axis=1), 1)
    return shares
