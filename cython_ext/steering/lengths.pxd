cimport cython

from rigor.kernels.steering.readings cimport StepReading
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.traits cimport Traits


@cython.final
cdef class LengthState(SavedState):
    cdef public double length
    cdef public long parts, taken
    # How fast errors may grow or turn: the e-foldings of a step, and of all the steps so far.
    cdef public double rate, foldings
    # Whether noise, or else curvature, made most of the error at the last reading.
    cdef public bint mostly_noise, mostly_curvature


@cython.final
cdef class LengthControl:
    cdef public LengthState state
    cdef readonly double used
    cdef long retakes
    cdef Traits traits
    # Of the flow's `Tolerances`.
    cdef double kink_tolerance, fineness, stride

    cdef bint was_instant(self) noexcept
    cdef double longest(self) noexcept
    cdef bint retake(self, double stretch) noexcept
    cdef void follow(self, StepReading reading, double rate) noexcept
    cdef void advance(self, double stretch, long aids) noexcept
    cdef (double, double) most_foldings(self, double in_all, long aids) noexcept
    cdef void stop_short_of(self, double clearance) noexcept
    cdef double gap_stretch(self, StepReading reading) noexcept
    cdef double bend_stretch(self, StepReading reading)
