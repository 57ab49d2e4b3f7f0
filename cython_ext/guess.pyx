"""Guesses the state at the middle of the next step. Nothing rests on it."""
from functools import lru_cache

import numpy as np

from libc.string cimport memcpy

from cython_ext.backend cimport Array, Pairs, zeros
from cython_ext.model cimport ALL_PAIRS, Model, blank, pairs_of
from cython_ext.space cimport Space


@lru_cache(maxsize=4096)
def _layout(Space source, Space target):
    """For each monomial: its power of time, and where the rest of it is in the target."""
    exponents = source.exponents.copy()
    exponents[:, -1] = 0
    return source.exponents[:, -1].astype(np.intc), target.locate(exponents).astype(np.intc)


def extrapolate(Model series, Model old, Model new):
    """The series at time 1 + new / old, where `old` and `new` are half-steps over one space."""
    cdef Space space = new.space
    cdef const int[::1] powers, places
    powers, places = _layout(series.space, space)
    cdef long i, k, lane, n = series.lanes, size = space.size
    cdef Pairs pairs = pairs_of(space, ALL_PAIRS)
    cdef Array ratio = zeros(size), time = zeros(size * n)
    cdef Array total = zeros(size * n), product = zeros(size * n)
    cdef bint constant = True
    for k in range(size):
        ratio.data[k] = new.values[k]
        for i in range(pairs.begin[k] + 1, pairs.end[k]):
            ratio.data[k] -= old.values[pairs.left[i]] * ratio.data[pairs.right[i]]
        ratio.data[k] /= old.values[0]
        constant = constant and (k == 0 or ratio.data[k] == 0)
        for lane in range(n):
            time.data[k * n + lane] = ratio.data[k] + (k == 0)
    for power in range(series.space.order, -1, -1):
        if constant:
            for i in range(size * n):
                total.data[i] *= time.data[0]
        else:
            series.backend.loops.convolve(product.data, NULL, time.data, total.data, NULL,
                                          pairs.left, pairs.right, pairs.begin, pairs.end, 0, size,
                                          n, 1)
            memcpy(total.data, product.data, size * n * sizeof(double))
        for k in range(series.rows):
            if powers[k] == power and places[k] >= 0:
                for lane in range(n):
                    total.data[places[k] * n + lane] += series.values[k * n + lane]
    cdef Model out = blank(series.backend, space, n)
    for i in range(size * n):
        out.backend.set(out, i, total.data[i])
    return out
