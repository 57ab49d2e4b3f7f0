from rigor.kernels.simulator.float_curve cimport Arc, FloatCurve
from rigor.kernels.simulator.float_tape cimport FloatTape

cpdef enum Ending:
    FINE
    UNDEFINED_START
    UNDEFINED_CONTROL
    UNDEFINED_UPDATE
    UNDEFINED_RATE
    # The steps shrank to nothing.
    STUCK
    # The steps stayed so short that the horizon was out of reach.
    STALLED
    # An event's surface or its new values.
    UNDEFINED_EVENT
    # An event fired again and again, ever sooner.
    PILED_UP


cdef class Stepper:
    cdef FloatTape field
    cdef FloatCurve clearance
    cdef Arc arc
    cdef const double[:, ::1] weights
    cdef double[:, ::1] slopes
    cdef double[::1] stage, last_undefined
    cdef long states, size, held_width, switches, cuts, tries
    cdef double horizon, longest, tolerance, length, cuts_since, tries_since
    cdef bint wants_arcs, knows_slope

    cdef int prepare(self, double tolerance, bint wants_arcs) except -1
    cdef void restart(self, double time) noexcept
    cdef void resume(self, double time) noexcept
    cdef Ending step(self, double* point, double stop) except *
    cdef double attempt(self, double length, double arrival, long held_width) except -1
    cdef bint take_stages(self, int first, int last, double length) except -1
    cdef double combined(self, int row, int stages, long state) noexcept
    cdef double error(self, double length) noexcept
    cdef void fit_arc(self, double length) noexcept
    cdef bint cut_at_switch(self) except -1
    cdef bint stalled(self, double time) except -1
