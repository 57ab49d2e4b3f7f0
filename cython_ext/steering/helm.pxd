from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.steering.aids cimport AidControl
from rigor.kernels.steering.budget cimport ErrorBudget
from rigor.kernels.steering.clocks cimport ClockControl
from rigor.kernels.steering.lengths cimport LengthControl
from rigor.kernels.steering.orders cimport OrderControl
from rigor.kernels.steering.readings cimport Forecast, StepReading
from rigor.kernels.steering.traits cimport Traits


cdef class Helm:
    cdef readonly Traits traits
    cdef readonly object tolerances
    cdef readonly long axes
    # Only so many of the first axes have any width, and steps leave the others out.
    cdef public long wide_axes
    cdef readonly ErrorBudget budget
    cdef readonly LengthControl lengths
    cdef readonly OrderControl orders
    cdef readonly ClockControl clocks
    cdef readonly AidControl aids
    cdef Forecast forecast
    # The axis to halve now, or None.
    cdef public object split
    # Whether curvature adds much of the leaf's error in each step, though the steps are very short.
    cdef readonly bint is_blowing_up
    cdef bint is_bent

    cdef propose(self, front)
    cdef failed(self, bint again)
    cpdef bint accepts(self, front, work)
    cdef bint learn(self, front, work)
    cdef double follow(self, states, Tape tape, ValidatedStep step)
    cdef double adapt(self, states, Tape tape, ValidatedStep step, StepReading reading)
    cdef bint judge_width(self, StepReading reading, long headroom)
    cdef follow_maps(self, states, list tapes, ValidatedStep step)
    cdef double background_stretch(self, ValidatedStep step)
