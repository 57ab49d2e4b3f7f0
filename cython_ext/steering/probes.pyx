"""Reads a step's polynomials for what they say about the leaf: where its error comes from."""
from libc.math cimport fabs

from rigor.kernels.rigorous.backend cimport Array, array_of, list_of, zeros
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.operations cimport RELAXATION, Operation
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.rigorous.upward cimport larger
from rigor.kernels.steering.dials cimport TINY, TUNING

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
from rigor.kernels.rigorous.space import cached_with_spaces

# A gap of this share of its kink's argument is only rounding.
cdef double RESOLUTION = 1e-15


@lru_cache(maxsize=256)
def last_layer(Tape tape not None):
    """The network's last wide layer, whose terms stand for all of the network's."""
    kinds = Sine, Integral, Relu
    layers = [op for op in tape.operations if op.width > 1 and isinstance(op, kinds)]
    return max(reversed(layers), key=lambda op: min(op.width, TUNING.probe_width), default=None)


def smooth_layer(Tape tape not None):
    """The same, unless it is of ReLUs, whose terms are only those of their arguments."""
    layer = last_layer(tape)
    return None if isinstance(layer, Relu) else layer


@lru_cache(maxsize=256)
def kinks_of(Tape tape not None):
    kinds = Relu, Root, SpannedIntegral, SpannedReciprocal
    return [op for op in tape.operations if isinstance(op, kinds)]


@lru_cache(maxsize=256)
def _bends_of(Tape tape not None):
    """Each kink with its argument, and each table with each of its own."""
    tables = [op for op in tape.operations if isinstance(op, TableLookup)]
    return ([(kink, kink.arg) for kink in kinks_of(tape)]
            + [(table, arg) for table in tables for arg in table.arguments])


def has_crude_root(Tape tape not None):
    return any([isinstance(kink, Root) and kink.crude for kink in kinks_of(tape)])


def gap_shares(Tape tape not None):
    """What widens the ranges over which kinks have gaps: each variable's share, and then that of
    the state's error. None if there is no gap."""
    cdef Operation kink, arg
    cdef Array shares = None
    for kink, arg in _bends_of(tape):
        if kink.width != arg.width:
            raise ValueError("a kink and its argument differ in width")
        if has_gap(kink, arg.value):
            if shares is None:
                shares = zeros(len(arg.value.space.weights) + 1)
            add_shares(shares, kink.local + RELAXATION * kink.width, arg)
    if shares is None:
        return None
    cdef list found = list_of(shares.data, shares.length)
    cdef double share, total = sum(found)
    return [share / (total + TINY) for share in found]


cdef bint has_gap(Operation kink, Model argument) noexcept:
    cdef double gap = 0, size = 0
    cdef long i
    for i in range(kink.width):
        gap = larger(gap, kink.local[RELAXATION * kink.width + i])
    if not gap > TUNING.least_leeway:
        return False
    for i in range(argument.rows * argument.lanes):
        size = larger(size, fabs(argument.values[i]))
    return gap > TUNING.least_leeway + RESOLUTION * size


cdef add_shares(Array shares, const double* gaps, Operation arg):
    """Each lane's gap is shared out as its argument's width is. They add up to 1."""
    cdef Model value = arg.value
    cdef long k, lane, row, n = arg.width, variables = shares.length - 1
    cdef Array degrees = _variable_shares(value.space), widths = zeros(shares.length * n)
    cdef Array sums = zeros(shares.length)
    cdef double width, in_all = 0
    if degrees.length != variables * value.rows:
        raise ValueError("the kinks differ in their variables")
    for row in range(variables):
        for k in range(value.rows):
            if degrees.data[row * value.rows + k]:
                for lane in range(n):
                    widths.data[row * n + lane] += (
                        degrees.data[row * value.rows + k] * fabs(value.values[k * n + lane]))
    for lane in range(n):
        widths.data[variables * n + lane], width = arg.deviation(lane), 0
        for row in range(shares.length):
            width += widths.data[row * n + lane]
        for row in range(shares.length):
            sums.data[row] += widths.data[row * n + lane] * (gaps[lane] / (width + TINY))
        in_all += gaps[lane]
    for row in range(shares.length):
        shares.data[row] += sums.data[row] / in_all


@cached_with_spaces
def _variable_shares(Space space not None):
    """[variable][monomial]: how much of each monomial's degree is that variable's."""
    return array_of((space.exponents.T / np.maximum(space.exponents.sum(axis=1), 1)).ravel())
