cimport cython

from rigor.kernels.steering.readings cimport MapReading, StepReading
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.spectrum cimport Orders
from rigor.kernels.steering.traits cimport Traits


@cython.final
cdef class OrderState(SavedState):
    cdef public Orders orders
    # The Jacobian's order, and the weight of the strongest axis in it.
    cdef public long slope_order, slope_weight
    # The order in the starts that the maps at samples need.
    cdef public long at_samples


@cython.final
cdef class OrderControl:
    cdef public OrderState state
    cdef Traits traits
    cdef long starts
    cdef bint has_background, was_best

    cdef long most_in_starts(self, tuple weakness, bint kinked)
    cpdef shape(self, long wide_axes)
    cdef double choose(self, StepReading reading, double longest, long fewest, bint kinked)
    cdef (double, double) plan(self, Orders orders, StepReading reading, double price,
                               double longest)
    cdef follow_maps(self, MapReading reading, fewest)
    cdef weigh_axes(self, StepReading reading, bint kinked)
    cdef double follow_slopes(self, StepReading reading, long aids, bint kinked)
