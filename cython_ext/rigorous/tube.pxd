from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.matrices cimport Curve
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.zonotope cimport Zonotope


cdef class Tube:
    cdef Zonotope errors
    cdef long columns, terms
    # The same errors with fewer generators, along which curvature is summed with its sign; or None.
    cdef Tube frame
    cdef bint is_frame
    # The generators times each coefficient of the motion, as [batch][power][generator][column].
    cdef Array moved
    # What they leave out, and that plus the slack.
    cdef Array loose, slack
    # The image of each tangent that has been asked for, which no slack changes.
    cdef dict images

    cdef int follow(self, Zonotope errors, Curve motion, long terms, long columns) except -1
    cdef int set_slack(self, const double* slack) except -1
    cdef Array image(self, Model tangent, Model along)
    cdef tuple measured(self, Model tangent)
    cdef Array aside(self, Model tangent)
    cdef int narrow(self, double* spread, Model tangent) except -1
