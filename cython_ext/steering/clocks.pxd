cimport cython

from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.steering.budget cimport ErrorBudget
from rigor.kernels.steering.readings cimport StepReading
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.traits cimport Traits


@cython.final
cdef class Approach:
    # Until the first start may reach the kink, once they are lined up.
    cdef readonly double clearance
    # By axis, the change of the clocks that lines them up.
    cdef readonly list shift


@cython.final
cdef class ClockState(SavedState):
    # By axis, how the clocks change for each unit of a step's length.
    cdef public list tilt


@cython.final
cdef class ClockControl:
    cdef public ClockState state
    cdef Traits traits
    cdef list switches
    cdef bint may_tilt

    cdef tuple next_step(self, front, double length)
    cdef tuple tilt_for(self, tuple offsets, double length, double remaining)
    cdef follow(self, states, Tape tape, ValidatedStep step, StepReading reading,
                ErrorBudget budget)
    cdef line_up_at(self, Approach kink, double shortening)


cpdef Approach next_kink(Tape tape)
