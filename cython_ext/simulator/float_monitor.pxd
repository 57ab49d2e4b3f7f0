from rigor.kernels.simulator.float_curve cimport Arc, FloatCurve


cdef class FloatMonitor:
    cdef FloatCurve score
    cdef long clock, closer
    cdef double begin, end, least, time
    cdef bint undefined
    cdef double[::1] first_undefined

    cdef void reset(self) noexcept
    cdef bint wants_arcs(self) noexcept
    cdef int at_instant(self, const double* point) except -1
    cdef bint is_closed(self, const double* point) noexcept
    cdef int at_event(self, const double* point) except -1
    cdef int after_jump(self, const double* point) except -1
    cdef int along(self, Arc arc) except -1
    cdef int offer(self, const double* point) except -1
    cdef void give_up(self, const double* point) noexcept
