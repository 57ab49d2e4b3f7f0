from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.model cimport Model


cdef class Excess:
    cdef readonly list parts
    cdef readonly long lane, width
    cdef readonly bint every, strict

    cdef (double, double) of(self, const double* ranges) noexcept


cdef class HalfSpace:
    cdef Array normal
    cdef double level


cdef class Piece:
    cdef readonly Model values
    cdef readonly object failure
    cdef readonly object inputs, caps
    cdef readonly bint instant, jumped
    cdef readonly object moment
    cdef readonly double low, high, middle_low, middle_high
    cdef readonly double looseness, error
    cdef readonly list errors
    cdef readonly Excess excess
    cdef readonly bint negated
    cdef readonly HalfSpace side
    cdef Array ranges
    cdef long width

    cdef int measure(self) except -1


cdef (double, double) extent_within(Model values, long lane, bint middle, HalfSpace side) noexcept
cdef double linear_term(Model values, long lane, long axis) noexcept
