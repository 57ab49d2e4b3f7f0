from cython_ext.backend cimport Array, Backend
from cython_ext.model cimport Model
from cython_ext.space cimport Space
from cython_ext.zonotope cimport Zonotope

# The sources of an operation's local error, kept apart only to steer the search.
cdef enum:
    TRUNCATION
    SLOPE_TRUNCATION
    CURVATURE
    SOURCES


cdef class Sweep:
    cdef Backend backend
    cdef Space space, slope_space, adjoint_space
    cdef long columns
    cdef Array box
    cdef Zonotope errors


cdef class Operation:
    cdef readonly long width
    cdef list args
    cdef bint varies, exact
    cdef readonly Model value
    cdef Model tangent, adjoint
    cdef Array bounds
    cdef double* residual
    cdef double* spread
    cdef double* local

    cdef int begin(self, Sweep sweep) except -1
    cdef int expand(self, Sweep sweep, int degree) except -1
    cdef int finish(self, Sweep sweep) except -1
    cdef int bound(self, Sweep sweep) except -1
    cdef int inherit(self, Sweep sweep) except -1
    cdef int pull(self, Sweep sweep) except -1
    cdef double deviation(self, long lane) noexcept


cdef class Input(Operation):
    pass


cdef class Pointwise(Operation):
    cdef list slopes
    cdef Array bend
    cdef double steepest

    cdef int add_slope(self, Sweep sweep, Operation arg, Model slope) except -1
    cdef int find_bend(self, Sweep sweep) except -1
