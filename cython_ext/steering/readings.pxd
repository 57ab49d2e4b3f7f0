cimport cython

from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.steering.budget cimport AddedErrors, ErrorBudget
from rigor.kernels.steering.spectrum cimport Orders
from rigor.kernels.steering.terms cimport Spectrum, TermSizes


@cython.final
cdef class StepReading:
    cdef AddedErrors added
    cdef list weights
    # Of the polynomials that stand for the whole field's.
    cdef TermSizes terms
    cdef Spectrum spectrum
    # The error for each unit of the spectrum.
    cdef double unit
    # With that of the series' own last terms; and the part of it that no shorter step would avoid.
    cdef double truncation, inevitable
    # The truncation that would be negligible, and that which the step should add.
    cdef double floor, tolerance
    # The step's share of the error that is already there.
    cdef double present
    # Its truncation, noise and gaps and its share of a sample's errors, but at least `floor`.
    cdef double others
    # The part of the kinks' gaps that comes of the step's length.
    cdef double gap_in_time
    # Each axis's share of the highest terms.
    cdef list tops
    # What a narrower leaf would have avoided, by axis, and what a smaller tolerance would.
    cdef list blamed
    cdef double tolerated

    cdef long widest_axis(self)
    cdef bint is_noisy(self) noexcept
    cdef bint is_blurred(self) noexcept
    cdef bint is_wasteful(self) noexcept


cdef StepReading read_step(states, Tape tape, ValidatedStep step, AddedErrors added, list weights,
                           ErrorBudget budget, Orders orders, double length)


@cython.final
cdef class Forecast:
    cdef double aim, power
    cdef long unread

    cdef bint is_due(self) noexcept
    cdef void expire(self) noexcept
    cdef double stretch(self, AddedErrors added, bint is_easy) noexcept
    cdef long renew(self, StepReading reading, Orders orders, double stretch)


@cython.final
cdef class MapReading:
    cdef AddedErrors added
    # All but its rounding, and the truncation that would be negligible.
    cdef double total, floor
    # Its truncation, and what that would be at one order less.
    cdef double truncation, coarser
    # As in a `StepReading`.
    cdef list blamed
    cdef double tolerated


cdef MapReading read_map(list tapes, ValidatedStep step, ErrorBudget budget, tuple weakness,
                         double length)
