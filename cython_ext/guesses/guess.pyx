"""Guesses: the state at the middle of the next step, and the transition of its error."""
import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport Array, Pairs, zeros
from rigor.kernels.rigorous.matrices cimport MatrixCurve, constant_curve, zero_curve
from rigor.kernels.rigorous.model cimport ALL_PAIRS, Model, blank, pairs_of
from rigor.kernels.rigorous.space cimport Space

from rigor.kernels.rigorous.space import cached_with_spaces

cdef enum:
    MOST_TERMS = 30
# Where the series of a transition is cut, and that of its inverse, which may be rough.
cdef double ROUNDING = 1e-10, ROUGH = 1e-4


cdef class _Layout:
    cdef const int[::1] places


@cached_with_spaces
def _layout(Space source, Space target):
    """Where each monomial is in the target, once time is left out of it."""
    cdef _Layout layout = _Layout()
    exponents = source.exponents.copy()
    exponents[:, -1] = 0
    layout.places = target.locate(exponents).astype(np.intc)
    return layout


def extrapolate(Model series, Model old, Model new):
    """The series at time 1 + new / old, where `old` and `new` are half-steps over one space."""
    cdef Space space = new.space
    cdef _Layout layout = _layout(series.space, space)
    cdef long i, k, lane, power, top = 0, n = series.lanes, size = space.size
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
    cdef Array terms = zeros((series.space.order + 1) * size * n)
    for k in range(series.rows):
        power, i = series.space.last_power[k], layout.places[k]
        if i >= 0:
            memcpy(terms.data + (power * size + i) * n, series.values + k * n, n * sizeof(double))
            top = max(top, power)
    for power in range(top, -1, -1):
        if constant:
            for i in range(size * n):
                total.data[i] *= time.data[0]
        else:
            series.backend.loops.convolve(product.data, NULL, time.data, total.data, NULL,
                                          pairs.left, pairs.right, pairs.begin, pairs.end, 0, size,
                                          n, 1)
            memcpy(total.data, product.data, size * n * sizeof(double))
        for i in range(size * n):
            total.data[i] += terms.data[power * size * n + i]
    cdef Model out = blank(series.backend, space, n)
    for i in range(size * n):
        out.backend.set(out, i, total.data[i])
    return out


cdef tuple guess_transition(MatrixCurve rate):
    """K, with K' = -A K and K(1) = I, and its inverse. Both are series about the middle."""
    cdef MatrixCurve forward = series(rate, False, ROUNDING)
    cdef MatrixCurve backward = series(rate, True, ROUNDING)
    cdef Array forward_end = forward.at(1), backward_end = backward.at(1)
    cdef MatrixCurve onward = backward.times(constant_curve(rate.loops, rate.n, forward_end.data))
    cdef MatrixCurve start = constant_curve(rate.loops, rate.n, backward_end.data)
    forward.terms = enough_terms(forward, ROUGH)
    return onward, start.times(forward)


cdef MatrixCurve series(MatrixCurve rate, bint inverse, double tolerance):
    """The solution of S' = S A, or of S' = -A S, that is the identity at 0."""
    cdef long i, j, k, n = rate.n, quiet = 0
    cdef MatrixCurve out = zero_curve(rate.loops, n, MOST_TERMS)
    cdef Array total = zeros(n * n)
    cdef double* term
    for i in range(n):
        out.term(0)[i * n + i] = total.data[i * n + i] = 1
    for k in range(1, MOST_TERMS):
        term = out.term(k)
        for j in range(min(k, rate.terms)):
            if inverse:
                rate.loops.multiply(term, rate.term(j), out.term(k - 1 - j), n, n, n)
            else:
                rate.loops.multiply(term, out.term(k - 1 - j), rate.term(j), n, n, n)
        quiet += 1
        for i in range(n * n):
            term[i] *= (-1.0 if inverse else 1.0) / k
            total.data[i] += fabs(term[i])
            if fabs(term[i]) > tolerance * total.data[i] + 1e-200:
                quiet = 0
        if quiet >= 2 and k >= rate.terms:
            out.terms = k + 1
            break
    return out


cdef long enough_terms(MatrixCurve curve, double tolerance) except -1:
    """How many terms leave out only that share of any entry; at least two."""
    cdef Array total = curve.magnitudes(0)
    cdef long i, k
    for k in range(curve.terms - 1, 1, -1):
        for i in range(curve.n * curve.n):
            if fabs(curve.term(k)[i]) > tolerance * total.data[i] + 1e-200:
                return k + 1
    return 2
