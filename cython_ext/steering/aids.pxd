cimport cython

from rigor.kernels.steering.budget cimport AddedErrors
from rigor.kernels.steering.readings cimport StepReading
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.traits cimport Traits

# The bits of `Aid`, as C numbers.
cdef long NARROW, ADJOINTS, ROOTS, SIGNED, MEAN


@cython.final
cdef class AidState(SavedState):
    cdef public long chosen


@cython.final
cdef class AidControl:
    cdef public AidState state
    cdef Traits traits
    cdef long least

    cdef void follow(self, StepReading reading, long parts) noexcept
    cdef void follow_maps(self, AddedErrors added) noexcept
    cdef bint allow_roots(self) noexcept
    cdef review_roots(self, list fields)
