"""Finds where an event fires along a simulated trajectory."""
from libc.math cimport INFINITY, isnan

from rigor.kernels.simulator.float_curve cimport Arc, FloatCurve
from rigor.kernels.simulator.float_tape cimport FloatTape

# A fall is located to this part of its step, and one this near the step's end is at the end.
cdef double ROOT_WIDTH = 1e-15, AT_THE_END = 1e-12
# A surface that is not positive is first looked at after this part of a step, and then at
# distances that double up to the second.
cdef double FIRST_LOOK = 2.0 ** -30, STRIDE = 2.0 ** -4


cdef class FloatEvent:
    """`jump` gives every state after it, and entry `counter` of a point counts its firings.

    It is `armed` while its surface is positive, and `due` from when that ends until it fires.
    """

    def __init__(self, FloatTape surface not None, FloatTape jump not None, long counter,
                 bint once):
        if not 0 <= counter < surface.inputs == jump.inputs:
            raise ValueError("the parts of the event do not fit")
        self.surface, self.jump, self.counter, self.once = FloatCurve(surface), jump, counter, once

    cdef void reset(self) noexcept:
        self.armed, self.due, self.time = False, False, -INFINITY

    cdef bint is_spent(self, const double* point) noexcept:
        return self.once and point[self.counter] > 0.5

    cdef bint look(self, const double* point) except -1:
        """After a step or a jump. False if the surface is undefined."""
        if self.is_spent(point):
            return True
        cdef double height = self.surface.of(point)
        self.due |= self.armed and height <= 0
        self.armed = height > 0
        return not isnan(height)

    cdef double first_fall(self, Arc arc) except -1:
        """The part of the arc after which the surface first stops being positive, or infinity."""
        cdef double fraction = 0
        if self.is_spent(&arc.origin[0]):
            return INFINITY
        self.surface.arc, self.surface.begin = arc, 0
        if not self.armed:
            fraction = FIRST_LOOK
            while not self.surface.at(fraction) > 0:
                fraction += min(fraction, STRIDE)
                if fraction >= 1:
                    return INFINITY
        self.surface.begin = fraction
        fraction = self.surface.first_zero(ROOT_WIDTH)
        if 1 - AT_THE_END < fraction < 1 and self.surface.at(1) <= 0:
            return 1
        return fraction
