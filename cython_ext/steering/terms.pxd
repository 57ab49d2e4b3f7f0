cimport cython

from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.space cimport Space


cdef class Layout:
    cdef Array classes, powers
    cdef long axes, top


cdef class TermSizes:
    cdef Space space
    cdef Layout layout
    cdef Array sizes

    cpdef list by_class(self)
    cpdef list top_shares(self)
    cpdef list low_shares(self)
    cdef void add_powers(self, Array sums, long k) noexcept


@cython.final
cdef class Spectrum:
    cdef readonly double alpha, beta
    cdef bint averaged
    cdef long classes, powers
    cdef Array table

    cpdef double term(self, long a, long j) except? -1
    cdef Array left_out(self, Array frontier)
    cpdef (double, double) moments(self, list frontier, double stretch)
    cpdef (double, double) cheapest(self, list frontier, double cost, double price, double shortest,
                                    double longest)


cpdef TermSizes terms_of(Model model, tuple weakness, list weights=*, bint largest=*)
cdef list by_axis(Space space, Array sizes)
