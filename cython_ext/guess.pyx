"""Guesses: the state at the middle of the next step, and how to merge generators."""
from functools import lru_cache

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

from cython_ext.backend cimport Array, Pairs, loop_set, zeros
from cython_ext.model cimport ALL_PAIRS, Model, as_array, blank, pairs_of
from cython_ext.space cimport Space


@lru_cache(maxsize=4096)
def _layout(Space source, Space target):
    """Where each monomial is in the target, once time is left out of it."""
    exponents = source.exponents.copy()
    exponents[:, -1] = 0
    return target.locate(exponents).astype(np.intc)


def extrapolate(Model series, Model old, Model new):
    """The series at time 1 + new / old, where `old` and `new` are half-steps over one space."""
    cdef Space space = new.space
    cdef const int[::1] places = _layout(series.space, space)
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
            if series.space.last_power[k] == power and places[k] >= 0:
                for lane in range(n):
                    total.data[places[k] * n + lane] += series.values[k * n + lane]
    cdef Model out = blank(series.backend, space, n)
    for i in range(size * n):
        out.backend.set(out, i, total.data[i])
    return out


cdef int rank_generators(const double* generators, long count, long n, long keep,
                         const loop_set* loops, double* ranked, double* shares) except -1:
    """Permute the generators, the most distinctive first, and write the rest in terms of those.

    Lengths and angles are judged where the zonotope is round, so that thin directions stay thin.
    """
    cdef Array whitened = whiten(generators, count, n), gram = zeros(count * count)
    cdef Array rows = zeros(count * n), score = zeros(count), work = zeros(count)
    cdef Array kept = zeros(keep * count), inverse = zeros(count)
    cdef long g, h, i, best
    cdef double size, share
    for g in range(count):
        for i in range(n):
            rows.data[g * n + i] = whitened.data[i * count + g]
    loops.multiply(gram.data, rows.data, whitened.data, count, n, count)
    for g in range(count):
        inverse.data[g] = 1 / (gram.data[g * count + g] + 1e-280)
    for g in range(count):
        # The squared distance from the line of the nearest longer generator.
        size = score.data[g] = gram.data[g * count + g]
        for h in range(count):
            if inverse.data[h] < inverse.data[g] or (inverse.data[h] == inverse.data[g] and h < g):
                share = gram.data[g * count + h]
                score.data[g] = min(score.data[g], size - 0.99 * share * share * inverse.data[h])
    cdef const long[::1] order = np.argsort(-as_array(score.data, count), kind="stable")
    for g in range(count):
        memcpy(ranked + g * n, generators + order[g] * n, n * sizeof(double))
        for h in range(keep):
            kept.data[g * keep + h] = gram.data[order[g] * count + order[h]] * sqrt(
                inverse.data[order[h]])
    for g in range(keep, count):
        # Matching pursuit, which keeps the sum of the shares' magnitudes near its least.
        memcpy(work.data, kept.data + g * keep, keep * sizeof(double))
        for _ in range(5 * n):
            best, size = 0, 0
            for h in range(keep):
                if fabs(work.data[h]) > size:
                    best, size = h, fabs(work.data[h])
            share = work.data[best] * sqrt(inverse.data[order[best]])
            shares[(g - keep) * keep + best] += share
            for h in range(keep):
                work.data[h] -= share * kept.data[best * keep + h]
    return 0


cdef Array whiten(const double* generators, long count, long n):
    """The generators' coordinates, as [axis][generator], made orthonormal by Gram-Schmidt."""
    cdef Array out = zeros(n * count)
    cdef long g, i, j
    cdef double dot, before, after
    cdef double* axis
    for i in range(n):
        axis, before, after = out.data + i * count, 0, 0
        for g in range(count):
            axis[g] = generators[g * n + i]
            before += axis[g] * axis[g]
        for j in range(i):
            dot = 0
            for g in range(count):
                dot += axis[g] * out.data[j * count + g]
            for g in range(count):
                axis[g] -= dot * out.data[j * count + g]
        for g in range(count):
            after += axis[g] * axis[g]
        dot = 1 / sqrt(after + 1e-8 * before + 1e-280)
        for g in range(count):
            axis[g] *= dot
    return out
