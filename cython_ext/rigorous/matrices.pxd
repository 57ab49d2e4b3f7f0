from rigor.kernels.rigorous.backend cimport Array, loop_set


cdef class MatrixCurve:
    cdef const loop_set* loops
    cdef long n, terms
    cdef Array coefficients

    cdef double* term(self, long power) noexcept
    cdef Array at(self, int end)
    cdef Array magnitudes(self, long first)
    cdef MatrixCurve times(self, MatrixCurve other)


cdef MatrixCurve zero_curve(const loop_set* loops, long n, long terms)
cdef MatrixCurve constant_curve(const loop_set* loops, long n, const double* matrix)
