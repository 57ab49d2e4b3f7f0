"""Adaptive Runge-Kutta steps in plain binary64. Nothing here is a bound.

Each kink and choice keeps its branch throughout a step, so the field is smooth and the error
estimate holds. The step is then cut where the first of them should have switched.
"""
import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.limits cimport LONG_MAX
from libc.math cimport INFINITY, NAN, fabs, fmax, fmin, isfinite, pow, sqrt
from libc.string cimport memcpy

from rigor.kernels.simulator.float_curve cimport TERMS, Arc, FloatCurve
from rigor.kernels.simulator.float_tape cimport FloatTape

# The rows of the weights: 13 stages, the step's end, two stages for the arc, the error estimate,
# and the arc's four highest terms.
cdef enum:
    END = 13
    STAGES = 16
    ERROR = 16
    HIGH_TERMS = 17
    ROWS = 21

cdef double SAFETY = 0.85, MOST_SHRINK = 0.2, MOST_GROWTH = 6
# Requirements are sampled per step, so even trivial dynamics take this many steps.
cdef double FEWEST_STEPS = 32
# A start is given up when its step is this small a part of the time ...
cdef double SHORTEST_STEP = 1e-14
# ... or when this many tries together cover less than this part of the horizon.
cdef long STALL_TRIES = 10_000
cdef double STALL_PROGRESS = 0.01
# The kinks of a network's layers are many and slight. Above this tolerance, the error control
# passes them more cheaply than a step for each would.
cdef double LOOSE_TOLERANCE = 1e-7


cdef class Clearance(FloatCurve):
    """It stops being positive where a branch that is held becomes the wrong one."""

    cdef double of(self, const double* point) except? -1:
        self.tape.run(point, &self.results[0])
        return self.tape.sweep.clearance


cdef class Stepper:
    """Steps the flow whose rates are the field's first results.

    The slopes after the first are kept as differences from it, so that a constant rate gives an
    exact step. The first column of `weights` therefore holds the sum of each row.
    """

    def __init__(self, FloatTape field not None, long states, double horizon, weights):
        if not 0 < states <= min(field.outputs, field.inputs - 1):
            raise ValueError("the field does not fit the states")
        if weights.shape != (ROWS, STAGES):
            raise ValueError("the weights are not those of the pair")
        self.field, self.states, self.size, self.weights = field, states, field.inputs, weights
        self.horizon, self.longest = horizon, horizon / FEWEST_STEPS
        self.slopes = np.zeros((STAGES + 1, field.outputs))
        self.stage, self.last_undefined = np.zeros(self.size), np.zeros(self.size)
        self.arc, self.clearance = Arc(states, self.size), Clearance(field)
        self.clearance.arc = self.arc

    @property
    def undefined_at(self):
        """The last point at which a rate was not finite. NaN if there was none."""
        return np.array(self.last_undefined)

    cdef int prepare(self, double tolerance, bint wants_arcs) except -1:
        self.tolerance, self.wants_arcs = tolerance, wants_arcs
        self.held_width = 1 if tolerance > LOOSE_TOLERANCE else LONG_MAX
        self.switches = self.field.switches(self.held_width)
        return 0

    cdef void restart(self, double time) noexcept:
        """Begin a new trajectory."""
        cdef long i
        self.length, self.cuts, self.cuts_since = self.longest / 8, 0, time
        for i in range(self.size):
            self.last_undefined[i] = NAN

    cdef void resume(self, double time) noexcept:
        """Go on from a point that may have jumped."""
        self.knows_slope, self.tries, self.tries_since = False, 0, time

    cdef Ending step(self, double* point, double stop) except *:
        """Move the point by one step, which ends no later than `stop`, and leave that in `arc`."""
        cdef double time = point[self.states], length, arrival, error, proposed
        cdef bint last, held
        memcpy(&self.arc.origin[0], point, self.size * sizeof(double))
        if time - self.cuts_since >= self.length:
            self.cuts, self.cuts_since = 0, time
        while True:
            if self.length < SHORTEST_STEP * fmax(time, self.longest):
                return STUCK
            if self.stalled(time):
                return STALLED
            last = self.length >= stop - time
            length, arrival = (stop - time, stop) if last else (self.length, time + self.length)
            # So many cuts within one step's length come from a tie that rounding keeps breaking.
            held = self.switches and self.cuts < 4 + 2 * self.switches
            error = self.attempt(length, arrival, self.held_width if held else 0)
            if held and error == INFINITY:
                # A branch may be undefined past its switch, as in sqrt(max(x, 0)).
                held, error = False, self.attempt(length, arrival, 0)
            if not self.knows_slope:
                return UNDEFINED_RATE
            proposed = length * fmin(fmax(SAFETY * pow(error, -0.125), MOST_SHRINK), MOST_GROWTH)
            if last and error <= 1:
                # A step cut short by `stop` says nothing against the longer one.
                proposed = fmax(proposed, self.length)
            self.length = fmin(proposed, self.longest)
            if error <= 1:
                break
        if held and self.cut_at_switch():
            self.cuts += 1
        memcpy(point, &self.arc.end[0], self.size * sizeof(double))
        memcpy(&self.slopes[0, 0], &self.slopes[STAGES, 0], self.states * sizeof(double))
        return FINE

    cdef double attempt(self, double length, double arrival, long held_width) except -1:
        """A step's error as a multiple of the tolerance; infinite if anything is undefined."""
        cdef double error
        self.field.sweep.held_width, self.field.sweep.lenient = 0, False
        if self.switches or not self.knows_slope:  # This is also what chooses the branches.
            self.knows_slope = self.take_stages(0, 1, length)
        if not self.knows_slope:
            return INFINITY
        # An inner stage may overshoot a base that starts at 0 and grows slowly.
        self.field.sweep.held_width, self.field.sweep.lenient = held_width, True
        if not self.take_stages(1, END, length):
            return INFINITY
        self.field.sweep.lenient, self.arc.end[self.states] = False, arrival
        if not self.take_stages(END, END + 1, length):
            return INFINITY
        memcpy(&self.arc.end[0], &self.stage[0], self.size * sizeof(double))
        error = self.error(length)
        if error <= 1 and (self.wants_arcs or held_width):
            self.field.sweep.lenient = True
            if not self.take_stages(END + 1, STAGES, length):
                return INFINITY
            self.fit_arc(length)
        return error if isfinite(error) else INFINITY

    cdef bint take_stages(self, int first, int last, double length) except -1:
        """Whether they are defined. The slope at the step's end is also kept whole."""
        cdef long row, i
        cdef long n = self.states
        cdef double* slope
        memcpy(&self.stage[0], &self.arc.origin[0], self.size * sizeof(double))
        for row in range(first, last):
            for i in range(n):
                self.stage[i] = self.arc.origin[i] + length * self.combined(row, row, i)
            self.stage[n] = self.arc.origin[n] + length * self.weights[row, 0]
            if row == END:
                self.stage[n] = self.arc.end[n]
            slope = &self.slopes[row, 0]
            self.field.run(&self.stage[0], slope)
            if row == END:
                memcpy(&self.slopes[STAGES, 0], slope, n * sizeof(double))
            for i in range(n):
                if not (isfinite(slope[i]) and isfinite(self.stage[i])):
                    memcpy(&self.last_undefined[0], &self.stage[0], self.size * sizeof(double))
                    return False
                if row:
                    slope[i] -= self.slopes[0, i]
        return True

    cdef double combined(self, int row, int stages, long state) noexcept:
        cdef long j
        cdef const double* weights = &self.weights[row, 0]
        cdef const double* slopes = &self.slopes[0, state]
        cdef long stride = self.slopes.shape[1]
        cdef double total = 0
        for j in range(stages - 1, -1, -1):
            total += weights[j] * slopes[j * stride]
        return total

    cdef double error(self, double length) noexcept:
        """The root mean square of each state's error, over what is allowed for it."""
        cdef long i
        cdef double time = self.arc.origin[self.states], floor = 1e-100, total = 0
        cdef double size, absolute, share
        # The absolute part of the tolerance shrinks with a system whose states are all small.
        for i in range(self.states):
            floor = fmax(floor, fmax(fabs(self.arc.origin[i]), fabs(self.arc.end[i])))
        # But no step is short enough to leave 0 along t^1.7 with a small relative error.
        if length < 100 * SHORTEST_STEP * fmax(time, self.longest):
            floor = 1
        for i in range(self.states):
            size = fmax(fabs(self.arc.origin[i]), fabs(self.arc.end[i]))
            # The second term is what rounding the stages' times adds to the estimate.
            absolute = self.tolerance * floor + 4e-15 * time * fabs(self.slopes[END, i])
            share = length * self.combined(ERROR, END, i) / (
                self.tolerance * size + fmin(absolute, self.tolerance))
            total += share * share
        return sqrt(total / self.states)

    cdef void fit_arc(self, double length) noexcept:
        """The cubic with the values and slopes of both ends, and the terms that correct it."""
        cdef long i, k
        cdef double bend
        self.arc.length, self.arc.reach = length, 1
        for i in range(self.states):
            self.arc.terms[i, 0] = length * self.combined(END, END, i)
            bend = length * self.slopes[0, i] - self.arc.terms[i, 0]
            self.arc.terms[i, 1] = bend
            self.arc.terms[i, 2] = -2 * bend - length * self.slopes[END, i]
            for k in range(3, TERMS):
                self.arc.terms[i, k] = length * self.combined(HIGH_TERMS + k - 3, STAGES, i)

    cdef bint cut_at_switch(self) except -1:
        cdef double fraction = self.clearance.first_zero(fmax(1e-15, 1e-3 * self.tolerance))
        if fraction >= 1:
            return False
        self.arc.at(fraction, &self.arc.end[0])
        self.arc.reach = fraction
        return True

    cdef bint stalled(self, double time) except -1:
        """Counts a try."""
        self.tries += 1
        if self.tries % 256 == 0:
            PyErr_CheckSignals()
        if self.tries < STALL_TRIES:
            return False
        if time - self.tries_since < STALL_PROGRESS * self.horizon:
            return True
        self.tries, self.tries_since = 0, time
        return False
