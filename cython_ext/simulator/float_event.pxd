from rigor.kernels.simulator.float_curve cimport Arc, FloatCurve
from rigor.kernels.simulator.float_tape cimport FloatTape


cdef class FloatEvent:
    cdef FloatCurve surface
    cdef FloatTape jump
    cdef long counter
    cdef bint once, armed, due
    # When it last fired.
    cdef double time

    cdef void reset(self) noexcept
    cdef bint is_spent(self, const double* point) noexcept
    cdef bint look(self, const double* point) except -1
    cdef double first_fall(self, Arc arc) except -1
