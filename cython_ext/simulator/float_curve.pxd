from rigor.kernels.simulator.float_tape cimport FloatTape

cdef enum:
    SAMPLES = 11
    # The rows of an arc's polynomial.
    TERMS = 7


cdef class Arc:
    cdef long states, size
    cdef double[::1] origin, end
    cdef double[:, ::1] terms
    cdef double length, reach

    cdef void at(self, double fraction, double* out) noexcept


cdef class FloatCurve:
    cdef FloatTape tape
    cdef Arc arc
    cdef double[::1] point, results
    cdef double sign, begin, undefined
    cdef double samples[SAMPLES]

    cdef double of(self, const double* point) except? -1
    cdef double at(self, double fraction) except? -1
    cdef int sample(self) except -1
    cdef bint dips(self, int index, double level) noexcept
    cdef (double, double) minimum(self, int index) except *
    cdef double root(self, double low, double above, double high, double below,
                     double width) except -1
    cdef double first_zero(self, double width) except -1
    cdef (double, double) least(self, double level) except *
    cdef double first_undefined(self) except -1
