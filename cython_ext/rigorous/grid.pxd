from rigor.kernels.rigorous.backend cimport Array


cdef struct Rectangle:
    # For a table of one argument, the second side is [0, 0].
    double low[2]
    double high[2]


cdef struct Bilinear:
    # c[0] + c[1] x + c[2] y + c[3] x y.
    double c[4]


cdef struct Misfit:
    # Bounds on f - q, and on f; and the most that rounding added to one of them.
    double under, over, low, high, rounding


cdef class Grid:
    cdef readonly long arguments
    cdef readonly bint is_bounded
    cdef long counts[2]
    cdef const double* below[2]
    cdef const double* above[2]
    cdef list arrays
    cdef Array cells
    cdef object polynomial

    cdef Bilinear cell(self, long i, long j) except *
    cdef long first_cell(self, int axis, double x) noexcept
    cdef bint covers(self, Rectangle box) noexcept
    cdef Bilinear fit(self, Rectangle box, bint with_product) except *
    cdef Misfit misfit(self, Rectangle box, Bilinear q) except *


cdef inline double value_of(Bilinear p, double x, double y) noexcept:
    return p.c[0] + p.c[1] * x + p.c[2] * y + p.c[3] * x * y
