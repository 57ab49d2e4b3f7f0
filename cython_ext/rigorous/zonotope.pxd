from rigor.kernels.rigorous.backend cimport Array, loop_set
from rigor.kernels.rigorous.model cimport Model


cdef class Zonotope:
    cdef readonly long size, count
    cdef Array generators, sides
    cdef const loop_set* loops

    cdef Zonotope with_room(self, long more)
    cdef double* append(self) except NULL
    cdef Array radii(self)
    cdef Zonotope loosened(self, const double* box)
    cdef Zonotope mapped(self, const double* matrix, long room)
    cdef Array image_radii(self, const double* matrix, long width)
    cpdef Zonotope reduced(self, long keep, metric=*)


cdef Zonotope point(const loop_set* loops, long size, long room)
cdef Array uncertainty(Model matrix)
