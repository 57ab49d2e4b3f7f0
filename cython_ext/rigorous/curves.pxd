from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.forms cimport Form, FormAlgebra


cdef struct Fit:
    # p = slope (x - centre) + bend (x - centre)^2. An error below `floor` is good enough.
    double centre, slope, bend, floor
    # Bounds on f - p, and on f.
    double under, over, low, high


cdef class Fitter:
    cdef int fit(self, FormAlgebra algebra, Form* out, Form* u) except -1


cdef class BrokenFitter(Fitter):
    # Piece i runs from knot i to knot i + 1. The first knot and the last are infinite.
    cdef Array knots, slopes, intercepts
    cdef double least, most

    cdef long piece_at(self, double x) noexcept
    cdef bint bends_within(self, const Form* u) noexcept
    cdef double slope_over(self, double low, double high) noexcept
    cdef Fit deviation(self, double low, double high, double slope) noexcept
