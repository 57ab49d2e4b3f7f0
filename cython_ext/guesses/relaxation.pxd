from rigor.kernels.rigorous.curves cimport BrokenFitter
from rigor.kernels.rigorous.forms cimport Form, FormAlgebra

cdef enum:
    MOST_CORNERS = 8
    MOST_BENDS = 256


cdef struct Bend:
    # The slopes at which the last upper and lower bounds ended.
    double* latest
    Form* u
    Form* y
    # The column of the fit's own symbol.
    long pivot
    # The graph's corners over u's range, and the one at which the bound is met.
    long corners, met
    double xs[MOST_CORNERS]
    double ys[MOST_CORNERS]
    double fitted, least, most, slope, weight


cdef class Relaxation:
    cdef FormAlgebra algebra
    cdef long count
    cdef Bend bends[MOST_BENDS]
    cdef double weights[MOST_BENDS]
    cdef double slopes[MOST_BENDS]
    cdef double[::1] row

    cdef void clear(self) noexcept
    cdef int add(self, Form* pair, BrokenFitter curve, double* fit) except -1
    cdef void choose(self, const Form* form, double sign) noexcept
    cdef double bound(self, const Form* form, double sign, long length) noexcept
    cdef void descend(self, long length, double stride) noexcept


cdef bint is_worth_noting(FormAlgebra algebra, const Form* u, const Form* y) noexcept
