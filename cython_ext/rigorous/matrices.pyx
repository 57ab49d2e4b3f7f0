"""Square matrices that are polynomials in a time from -1 to 1, with exact doubles as coefficients.

|C| is the sum of the coefficients' magnitudes, entry by entry, which bounds C.
"""
from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport Array, loop_set, zeros
from rigor.kernels.rigorous.upward cimport up


cdef MatrixCurve zero_curve(const loop_set* loops, long n, long terms):
    cdef MatrixCurve out = MatrixCurve.__new__(MatrixCurve)
    out.loops, out.n, out.terms, out.coefficients = loops, n, terms, zeros(terms * n * n)
    return out


cdef MatrixCurve constant_curve(const loop_set* loops, long n, const double* matrix):
    cdef MatrixCurve out = zero_curve(loops, n, 1)
    memcpy(out.term(0), matrix, n * n * sizeof(double))
    return out


cdef class MatrixCurve:
    """The coefficients are laid out [power][from][to]."""

    cdef double* term(self, long power) noexcept:
        return self.coefficients.data + power * self.n * self.n

    cdef Array at(self, int end):
        """The value at -1 or 1, to within gamma(terms) |C|."""
        cdef long i, k, size = self.n * self.n
        cdef Array out = zeros(size)
        cdef double sign
        for k in range(self.terms):
            sign = end if k % 2 else 1
            for i in range(size):
                out.data[i] += sign * self.coefficients.data[k * size + i]
        return out

    cdef Array magnitudes(self, long first):
        """A bound on the terms from that power on."""
        cdef long i, size = self.n * self.n
        cdef Array out = zeros(size)
        if first < self.terms:
            self.loops.add_magnitudes(out.data, self.term(first), self.terms - first, size)
        for i in range(size):
            out.data[i] = up(out.data[i])
        return out

    cdef MatrixCurve times(self, MatrixCurve other):
        """The whole product, to within gamma(n other.terms) |self| |other|."""
        cdef MatrixCurve out = zero_curve(self.loops, self.n, self.terms + other.terms - 1)
        for k in range(other.terms):
            self.loops.multiply(out.term(k), self.term(0), other.term(k), self.terms * self.n,
                                self.n, self.n)
        return out
