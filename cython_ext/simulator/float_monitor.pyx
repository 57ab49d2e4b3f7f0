"""Follows one requirement along a simulated trajectory, between the steps as well as at them."""
import numpy as np

from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan
from libc.string cimport memcpy

from rigor.kernels.simulator.float_curve cimport Arc, FloatCurve
from rigor.kernels.simulator.float_tape cimport FloatTape

# A crossing is located to this part of its step.
cdef double ROOT_WIDTH = 1e-15
# A surface that starts at 0 is first looked at after this part of a step, and a value this small a
# part of the one at the step's end is taken for rounding.
cdef double FIRST_LOOK = 2.0 ** -20, NOISE = 1e-9


cdef class FloatMonitor:
    """Keeps the least value of `sign` times the score from `begin` to `end`, and its time.

    Entry `clock` of a point is its time. Nothing counts after the score was first undefined, or
    once entry `closer`, if there is one, has become 1.
    """

    def __init__(self, FloatTape score not None, double sign, double begin, double end, long clock,
                 long closer=-1):
        if not (0 <= clock < score.inputs and closer < score.inputs):
            raise ValueError("a point has no such entry")
        self.score, self.begin, self.end, self.clock = FloatCurve(score, sign), begin, end, clock
        self.closer = closer
        self.first_undefined = np.zeros(score.inputs)

    @property
    def undefined_at(self):
        """The point at which the last trajectory's requirement lost its meaning, or None."""
        return np.array(self.first_undefined) if self.undefined else None

    cdef void reset(self) noexcept:
        self.least, self.time, self.undefined = INFINITY, NAN, False

    cdef bint wants_arcs(self) noexcept:
        return self.begin < self.end

    cdef int at_instant(self, const double* point) except -1:
        """The point at a landmark's own time: with new outputs, and before any jump."""
        if self.begin <= point[self.clock] <= self.end:
            self.offer(point)
        return 0

    cdef bint is_closed(self, const double* point) noexcept:
        return self.closer >= 0 and point[self.closer] > 0.5

    cdef int at_event(self, const double* point) except -1:
        """On either side of an event that no update has set off."""
        return self.at_instant(point)

    cdef int after_jump(self, const double* point) except -1:
        if self.begin <= point[self.clock] < self.end:
            self.offer(point)
        return 0

    cdef int along(self, Arc arc) except -1:
        """A step, which lies between two consecutive landmarks."""
        cdef double place, value
        if self.undefined or not self.begin <= arc.origin[self.clock] < self.end:
            return 0
        if self.is_closed(&arc.origin[0]):
            return 0
        self.score.arc = arc
        place, value = self.score.least(self.least)
        if value < self.least:
            arc.at(place, &self.score.point[0])
            self.least, self.time = value, self.score.point[self.clock]
        if self.score.undefined <= 1:
            arc.at(self.score.first_undefined(), &self.score.point[0])
            self.give_up(&self.score.point[0])
        return 0

    cdef int offer(self, const double* point) except -1:
        if self.undefined or self.is_closed(point):
            return 0
        cdef double value = self.score.of(point)
        if not isfinite(value):
            self.give_up(point)
        elif value < self.least:
            self.least, self.time = value, point[self.clock]
        return 0

    cdef void give_up(self, const double* point) noexcept:
        self.undefined = True
        memcpy(&self.first_undefined[0], point, self.first_undefined.shape[0] * sizeof(double))


cdef class FloatCrossing(FloatMonitor):
    """Keeps the score at the first time after 0 at which the surface is not positive."""
    cdef FloatCurve surface
    # Whether the surface started at 0, and has yet to rise.
    cdef bint leaving

    def __init__(self, FloatTape score, FloatTape surface not None, double end, long clock):
        super().__init__(score, 1, 0, end, clock)
        if surface.inputs != score.inputs:
            raise ValueError("the surface does not fit the score")
        self.surface = FloatCurve(surface)

    cdef void reset(self) noexcept:
        FloatMonitor.reset(self)
        self.leaving = False

    cdef inline bint waiting(self) noexcept:
        return isnan(self.time) and not self.undefined

    cdef int at_instant(self, const double* point) except -1:
        if not self.waiting():
            return 0
        cdef double height = self.surface.of(point)
        if point[self.clock] == 0:
            self.leaving = height == 0
            if not height >= 0:
                self.give_up(point)
        elif self.leaving:
            self.give_up(point)
        elif not height > 0:
            self.cross(point, height)
        return 0

    cdef int at_event(self, const double* point) except -1:
        return self.after_jump(point)

    cdef int after_jump(self, const double* point) except -1:
        if not self.waiting():
            return 0
        cdef double height = self.surface.of(point)
        if height > 0:
            self.leaving = False
        elif not self.leaving:
            self.cross(point, height)
        elif height != 0:
            self.give_up(point)
        return 0

    cdef int along(self, Arc arc) except -1:
        cdef double fraction, height
        if not self.waiting():
            return 0
        self.surface.arc, self.surface.begin = arc, 0
        if self.leaving and not self.leaves():
            self.give_up(&arc.origin[0])
            return 0
        fraction = self.surface.first_zero(ROOT_WIDTH)
        if fraction <= 1:
            height = self.surface.at(fraction)
            # One at the step's very end is left to the next look, which has any new outputs.
            if self.surface.point[self.clock] < arc.end[self.clock]:
                self.cross(&self.surface.point[0], height)
        return 0

    cdef bint leaves(self) except -1:
        """Whether the surface rises from 0. If so, its curve begins once it has."""
        cdef double noise = NOISE * fabs(self.surface.at(1)), fraction = FIRST_LOOK, height
        while fraction <= 1:
            height = self.surface.at(fraction)
            if height > noise:
                self.leaving, self.surface.begin = False, fraction
                return True
            if not height >= -noise:
                break
            fraction *= 2
        return False

    cdef int cross(self, const double* point, double height) except -1:
        if isnan(height):
            self.give_up(point)
            return 0
        return self.offer(point)
