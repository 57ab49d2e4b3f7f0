"""Writes random noise into a strand's forms. rigor/proof/wide/noise.py says what is random in the
noisy columns, and counts the risk. Here they are only numbers in [-1, 1]."""
import numpy as np

from libc.math cimport fabs

from rigor.kernels.rigorous.forms cimport Form, FormAlgebra, copy, resize, restate, set_range
from rigor.kernels.rigorous.strand cimport WideStrand
from rigor.kernels.rigorous.upward cimport gamma, up


def noisy_terms(WideStrand strand not None):
    """As [form][noisy column], and each form's spread. Remembered kinks follow the states."""
    cdef FormAlgebra algebra = strand.algebra
    cdef long i, j, first = algebra.fixed - algebra.noisy
    terms, spreads = np.empty((strand.states.size, algebra.noisy)), np.empty(strand.states.size)
    cdef double[:, ::1] table = terms
    cdef double[::1] sizes = spreads
    for i in range(strand.states.size):
        sizes[i] = strand.states.at[i].spread
        for j in range(algebra.noisy):
            table[i, j] = strand.states.at[i].terms[first + j]
    return terms, spreads


def change_columns(WideStrand strand not None, const double[:, ::1] mapping,
                   const double[:, ::1] terms, long start):
    """Let the noisy columns from number `start` on be T e, for the `mapping` T and the old noisy
    columns e. No form keeps any other.

    A form's noisy part g e is h (T e) + (g - h T) e for any h, so its row of `terms` is a guess.
    """
    cdef FormAlgebra algebra = strand.algebra
    cdef long i, j, k, rank = mapping.shape[0], first = algebra.fixed - algebra.noisy
    cdef double missed, size, rest
    cdef Form* form
    if not (mapping.shape[1] == algebra.noisy and 0 <= start <= algebra.noisy - rank
            and terms.shape[0] == strand.states.size and terms.shape[1] == rank):
        raise ValueError("the mapping does not fit the strand")
    for i in range(strand.states.size):
        form, missed, size = strand.states.at + i, 0, 0
        for j in range(algebra.noisy):
            size += fabs(form.terms[first + j])
        if size == 0:
            continue
        resize(form, max(form.length, algebra.fixed))
        for j in range(algebra.noisy):
            rest, form.terms[first + j] = form.terms[first + j], 0
            for k in range(rank):
                rest -= terms[i, k] * mapping[k, j]
                size += fabs(terms[i, k] * mapping[k, j])
            missed += fabs(rest)
        for k in range(rank):
            form.terms[first + start + k] = terms[i, k]
        algebra.measure(form)
        restate(form, up(missed + gamma(rank + 1) * size), form.low, form.high)


def hold(WideStrand strand not None, long state, long column, double mean, double scale,
         double low, double high):
    """Let a state be mean + scale times a noisy column, which is known to lie in [low, high].

    The first two stand for any numbers within a relative 2^-51 of them.
    """
    cdef FormAlgebra algebra = strand.algebra
    if not (0 <= state < strand.size and 0 <= column < algebra.noisy):
        raise ValueError("there is no such state or column")
    cdef Form* form = strand.states.at + state
    set_range(form, 0, 0)
    resize(form, algebra.fixed)
    form.terms[0], form.terms[algebra.fixed - algebra.noisy + column] = mean, scale
    algebra.measure(form)
    restate(form, up(gamma(4) * (fabs(mean) + fabs(scale))), low, high)


def hold_any(WideStrand strand not None, long state, double low, double high):
    """Let a state be any number in [low, high], with a symbol of its own."""
    cdef FormAlgebra algebra = strand.algebra
    if not 0 <= state < strand.size:
        raise ValueError("there is no such state")
    algebra.count = strand.count
    set_range(algebra.scratch.at, low, high)
    algebra.name(algebra.scratch.at, NULL, NULL)
    copy(strand.states.at + state, algebra.scratch.at)
    strand.count = algebra.count
