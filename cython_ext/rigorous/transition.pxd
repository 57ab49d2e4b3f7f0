from rigor.kernels.rigorous.backend cimport Array, loop_set
from rigor.kernels.rigorous.matrices cimport MatrixCurve
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.zonotope cimport Zonotope


cdef class Forcing:
    cdef readonly long size, count
    cdef Array box, relief, means, slopes

    cdef Array magnitudes(self)
    cdef Array sizes(self)
    cdef Forcing part(self, double middle, double length)


cdef Forcing no_forcing(long size, long count)


cdef class Transition:
    cdef const loop_set* loops
    cdef long n
    cdef Model jacobian
    cdef double middle, length
    # K and Psi, |K| and |Psi|, and K at both ends.
    cdef MatrixCurve onward, back
    cdef Array onward_size, back_size, first, last
    # Bounds on V, on the part of V that is J's error, and on the two defects.
    cdef Array varying, fuzz, defect, mismatch

    cdef MatrixCurve split_rate(self)
    cdef int bound_defects(self, MatrixCurve rate) except -1
    cdef Array times(self, Array vector, Array matrix)


cdef class Carry:
    cdef Transition part
    cdef long n
    # z K(-1), without and with the lead, and the latter times Psi(0).
    cdef Zonotope carried, whole, midway
    # Bounds on z K(-1) Psi(tau): see `__init__`.
    cdef Array early, late, sag, drift
    # Bounds on z K(-1) Psi(0) V: see `measure_variation`.
    cdef Array peak, even, odd
    # Set by `push`.
    cdef Array stray, apriori

    cdef int measure_variation(self) except -1
    cdef Array unsteady(self, Forcing forcing, Array size, double share)
    cdef Array find_stray(self, Forcing forcing)
    cdef Zonotope push(self, Forcing forcing, bint averaged)
