cimport cython

from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.traits cimport Traits


@cython.final
cdef class AddedErrors:
    cdef double truncation, slope, curvature, gaps, noise, rounding, blur
    # Whether a kink acted. One that is far away adds only rounding.
    cdef bint has_gaps


@cython.final
cdef class BudgetState(SavedState):
    # Each state's largest size so far.
    cdef public list scale
    # The shares of the error that would be avoided: by a narrower leaf, for each axis...
    cdef public list blame
    # ...and by a smaller tolerance. Then the share of noise, which nothing avoids.
    cdef public double tolerated, inherent
    # The largest of the states' relative errors.
    cdef public double error
    # What the last sample's maps added.
    cdef public double at_sample
    # The last step's truncation for each unit of the terms that it left out.
    cdef public double unit
    # Whether the flow has crossed a kink in its field.
    cdef public bint kinked


@cython.final
cdef class ErrorBudget:
    cdef readonly Traits traits
    cdef public BudgetState state
    # Of the flow's `Tolerances`, in which `typical` is `sizes`.
    cdef double step_tolerance, kink_tolerance
    cdef bint is_relative
    cdef object typical
    cdef long moving
    cdef list weights, fine_weights, no_blame

    cdef double allowed(self) noexcept
    cdef rescale(self, states)
    cdef measure(self, front)
    cpdef book(self, list blamed, double tolerated, double noise)
    cdef double present(self, states, list weights, double least)
    cdef double floor(self, double present, AddedErrors added, double length)
    cdef list spread(self, states, ValidatedStep step, list weights)
    cdef double room_for_terms(self, double tolerance, bint trimmed) noexcept
    cdef long classes_to_keep(self, states, tuple weakness, double room)
