# Where a function f is used: its argument lies in [low, high], |W| <= size for its polynomial W,
# and |f| <= middle at some argument in that range.
cdef struct Site:
    double low, high, size, middle


cdef class Elementary:
    cdef double lowest, highest

    cdef int require_smooth(self, Site site) except -1
    cdef double curvature(self, Site site) except? -1
    cdef double lipschitz(self, Site site) except? -1
