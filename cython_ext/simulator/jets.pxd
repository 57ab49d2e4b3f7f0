from rigor.kernels.rigorous.backend cimport Backend
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.space cimport Space


cdef class Batch:
    cdef readonly Backend backend
    cdef readonly Space space
    cdef readonly long copies
    # The copies whose results nobody will read. A term may skip them.
    cdef unsigned char[::1] idle


cdef class JetTerm:
    cdef Batch batch
    cdef Backend backend
    cdef Model value
    cdef long width
    # Its terms are 0 past this order, and so past this many rows.
    cdef int order, rows

    cdef int compute(self) except -1
    cdef Model spare(self)
    cdef int require_like(self, JetTerm other) except -1


cdef class JetProgram:
    cdef readonly Batch batch
    cdef list terms
    cdef Model input, output

    cdef int run(self) except -1
