from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.matrices cimport MatrixCurve
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.zonotope cimport Zonotope


cdef class Apriori:
    cdef Zonotope errors
    cdef long columns, terms
    # The same errors with fewer generators, along which curvature is summed with its sign; or None.
    cdef Apriori frame
    cdef bint is_frame
    # A zonotope that holds z M at every time, so that it need not move; or None.
    cdef Apriori hull
    # The generators times each coefficient of the motion, as [generator][power][column], with
    # the highest power first.
    cdef Array moved
    # What they leave out, and that plus the padding.
    cdef Array loose, padding
    # A bound on z M, and the share of an image by which it may be coarser, to spare high degrees.
    cdef Array reach
    cdef double leeway
    # The image of each tangent that has been asked for, which no padding changes.
    cdef dict images

    cdef int follow(self, Zonotope errors, MatrixCurve motion, long terms, long columns) except -1
    cdef int find_hull(self, long keep) except -1
    cdef int set_padding(self, const double* padding) except -1
    cdef long spare(self, Model tangent, Array out) except -1
    cdef Array image(self, Model tangent, Model along)
    cdef int store(self, Model along, long monomial, const double* moved, const double* run,
                   long inner, long width) except -1
    cdef tuple measured(self, Model tangent)
    cdef Array aside(self, Model tangent)
    cdef int narrow(self, double* spread, Model tangent) except -1


cdef Model term_bounds(Model tangent, Array box, Apriori apriori)
