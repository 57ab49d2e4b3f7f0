from cython_ext.backend cimport Array, loop_set
from cython_ext.model cimport Model


cdef class Zonotope:
    cdef readonly long size, count
    cdef Array generators
    cdef const loop_set* loops

    cdef Zonotope blank(self, long count)
    cdef Array radii(self)
    cdef Zonotope edited(self, long dropped, long added, const double* box)
    cdef Array image_bounds(self, Model matrix)
    cdef int add_image_bound(self, double* out, Model matrix, long first) except -1
    cdef Zonotope mapped(self, const double* matrix, const double* box)
    cdef Zonotope carried(self, Model jacobian, const double* forcing, double length, int halvings,
                          double* tube)
