"""Adaptive Runge-Kutta steps on a batch of polynomials. Each copy has its own time and length."""
import numpy as np

from libc.math cimport INFINITY, fabs, isfinite, pow
from libc.string cimport memcpy, memset

from rigor.kernels.rigorous.backend cimport Array, loop_set, zeros
from rigor.kernels.simulator.jets cimport JetProgram

cdef double SAFETY = 0.85, MOST_SHRINK = 0.2, MOST_GROWTH = 4
# A flow is given up when a step is this small a part of the time ...
cdef double SHORTEST_STEP = 1e-12
# ... or when this many tries together cover less than this part of the way.
cdef long STALL_TRIES = 1000
cdef double STALL_PROGRESS = 0.01


cdef struct Course:
    double end, length
    # The time at the last look for a stall, and the way to `end` from where it was set.
    double mark, way
    long tries


cdef class JetStepper:
    """Steps flows whose lanes are some `states`, then the time, then constants.

    The `tableau` has a row for each stage, one for the result, and one for its error, which is of
    order 8. The tolerance is for the error of one step, relative to the state. Past the first
    `varying` lanes the field is constant, so only their constant terms move.
    """
    cdef JetProgram field
    cdef const loop_set* loops
    cdef const double[:, ::1] tableau
    cdef long states, stages, copies, size
    # The entries that move: in a row after the first, and in all.
    cdef long narrow, moving
    cdef double longest, tolerance
    cdef Course[::1] courses
    cdef unsigned char[::1] resting
    cdef double[:, :, ::1] current
    cdef double[::1] lengths
    # Of the entries that move: the stages' slopes, times the length; the start; and a sum.
    cdef Array storage
    cdef double* first_row
    # Of all entries: a step's result and its error. Then each state's size, and its error's.
    cdef double[::1] result, error, sizes, misses
    # [monomial][lane][copy]
    cdef readonly object values
    # For each copy: 0, or 1 if its steps have vanished, or 2 if it has stalled.
    cdef readonly list failures

    def __init__(self, JetProgram field not None, const double[:, ::1] tableau, long states,
                 double longest_step, double tolerance, varying=None):
        self.field, self.loops, self.tableau = field, field.batch.backend.loops, tableau
        self.states, self.stages, self.copies = states, tableau.shape[1], field.batch.copies
        self.longest, self.tolerance = longest_step, tolerance
        self.size, lanes = field.input.rows * field.input.lanes, field.input.lanes // self.copies
        if field.output.rows * field.output.lanes != self.size or not 0 <= states <= lanes:
            raise ValueError("a step needs a vector field")
        if tableau.shape[0] != self.stages + 2:
            raise ValueError("the tableau needs a row for each stage, and two more")
        self.current = self.values = np.zeros((field.input.rows, lanes, self.copies))
        if varying is not None and not 0 <= varying <= lanes:
            raise ValueError("no such lanes")
        self.narrow = self.copies * (lanes if varying is None else varying)
        self.moving = field.input.lanes + (field.input.rows - 1) * self.narrow
        self.storage = zeros((self.stages + 2) * self.moving + 8)
        self.first_row = <double*>((<size_t>self.storage.data + 63) & ~<size_t>63)
        self.result, self.error, self.sizes, self.misses = np.zeros((4, self.size))
        self.lengths, self.failures = np.zeros(field.input.lanes), [0] * self.copies
        self.resting = np.ones(self.copies, np.uint8)
        self.courses = np.zeros(self.copies, [*[(name, float) for name in "abcd"], ("e", np.long)])
        for copy in range(self.copies):
            self.courses[copy].length = longest_step / 8

    def step(self, double length):
        """The values after one step of that length, whatever its error."""
        self.lengths[:] = length
        self.field.batch.idle[:] = False
        self.take_stages()
        return np.array(self.result).reshape(self.values.shape)

    def aim(self, long copy, double end):
        """Let a copy go on to exactly that time, where it rests."""
        if not (0 <= copy < self.copies and self.states < self.current.shape[1]):
            raise ValueError("no such copy, or no lane for the time")
        cdef Course* course = &self.courses[copy]
        course.end, course.mark, course.tries = end, self.current[0, self.states, copy], 0
        course.way = end - course.mark
        self.resting[copy] = not course.way > 0

    def advance(self):
        """Try a step on each copy that is not at rest. Returns which moved, and which failed."""
        cdef long copy, i
        moved, failed = [], []
        for copy in range(self.copies):
            self.field.batch.idle[copy] = self.resting[copy]
            self.lengths[copy] = 0 if self.resting[copy] else min(
                self.courses[copy].length,
                self.courses[copy].end - self.current[0, self.states, copy])
        for i in range(self.copies, self.lengths.shape[0]):
            self.lengths[i] = self.lengths[i - self.copies]
        self.take_stages()
        for copy in range(self.copies):
            if self.resting[copy]:
                continue
            if self.adapt(copy):
                moved.append(copy)
            if (failure := self.failure(copy)):
                self.failures[copy], self.resting[copy] = failure, True
                failed.append(copy)
        return moved, failed

    cdef inline double* row(self, long index) noexcept:
        return self.first_row + index * self.moving

    cdef int take_stages(self) except -1:
        cdef long stage, i
        cdef long size = self.size * sizeof(double), moving = self.moving * sizeof(double)
        cdef double* start = self.row(self.stages)
        cdef double* total = self.row(self.stages + 1)
        memcpy(self.field.input.values, &self.current[0, 0, 0], size)
        self.pack(start, &self.current[0, 0, 0], False)
        for stage in range(self.stages):
            memcpy(total, start, moving)
            self.add_slopes(total, stage, stage)
            self.unpack(self.field.input.values, total)
            self.field.run()
            self.pack(self.row(stage), self.field.output.values, True)
        memset(total, 0, moving)
        self.add_slopes(total, self.stages, self.stages)
        for i in range(self.moving):
            total[i] += start[i]
        memcpy(&self.result[0], &self.current[0, 0, 0], size)
        self.unpack(&self.result[0], total)
        memset(total, 0, moving)
        self.add_slopes(total, self.stages + 1, self.stages)
        self.unpack(&self.error[0], total)
        return 0

    cdef void pack(self, double* out, const double* values, bint times_length) noexcept:
        """Keeps the entries that move."""
        cdef long k, lanes = self.lengths.shape[0], count = lanes
        if times_length:
            memset(out, 0, self.moving * sizeof(double))
        for k in range(self.current.shape[0]):
            if times_length:
                self.loops.add_products(out, values + k * lanes, &self.lengths[0], 1, count)
            else:
                memcpy(out, values + k * lanes, count * sizeof(double))
            out, count = out + count, self.narrow

    cdef void unpack(self, double* values, const double* packed) noexcept:
        cdef long k, lanes = self.lengths.shape[0], count = lanes
        for k in range(self.current.shape[0]):
            memcpy(values + k * lanes, packed, count * sizeof(double))
            packed, count = packed + count, self.narrow

    cdef void add_slopes(self, double* out, long row, long count) noexcept:
        """The first `count`, times a row of the tableau. Its runs of zeros are skipped."""
        cdef long first = 0, last
        for last in range(count + 1):
            if last == count or self.tableau[row, last] == 0:
                if first < last:
                    self.loops.multiply(out, &self.tableau[row, first], self.row(first), 1,
                                        last - first, self.moving)
                first = last + 1

    cdef bint adapt(self, long copy) noexcept:
        """Choose the next length, and keep the step if its error allows."""
        cdef Course* course = &self.courses[copy]
        cdef double time = self.current[0, self.states, copy], length = self.lengths[copy]
        cdef double error = self.relative_error(copy)
        cdef double factor = SAFETY * pow(max(error, 1e-30), -1.0 / 8)
        cdef bint last = course.length >= course.end - time
        cdef long i
        # A step cut short by the end says nothing against the longer one.
        if not (last and error <= 1):
            course.length = min(length * min(max(factor, MOST_SHRINK), MOST_GROWTH), self.longest)
        if not error <= 1:
            return False
        for i in range(self.size // self.copies):
            (&self.current[0, 0, copy])[i * self.copies] = self.result[i * self.copies + copy]
        self.current[0, self.states, copy] = time = course.end if last else time + length
        self.resting[copy] = not time < course.end
        return True

    cdef int failure(self, long copy) noexcept:
        cdef Course* course = &self.courses[copy]
        cdef double time = self.current[0, self.states, copy]
        if course.length < SHORTEST_STEP * max(time, self.longest):
            return 1
        course.tries += 1
        if course.tries % STALL_TRIES == 0:
            if time - course.mark < STALL_PROGRESS * course.way:
                return 2
            course.mark = time
        return 0

    cdef double relative_error(self, long copy) noexcept:
        """As a multiple of the tolerance. All coefficients count, as the centre may be at rest."""
        cdef long state, k, i, lanes = self.lengths.shape[0]
        cdef const double* before = &self.current[0, 0, copy]
        cdef const double* after = &self.result[copy]
        cdef const double* differences = &self.error[copy]
        cdef double size, difference, largest = 0, error = 0
        for state in range(self.states):
            size = difference = 0
            for k in range(self.current.shape[0]):
                i = k * lanes + state * self.copies
                size += max(fabs(before[i]), fabs(after[i]))
                difference += fabs(differences[i])
            if not isfinite(size + difference):
                return INFINITY
            self.sizes[state], self.misses[state] = size, difference
            largest = max(largest, size)
        # The absolute part of the tolerance shrinks with a system whose states are all small.
        largest = min(max(largest, 1e-100), 1)
        for i in range(self.states):
            error = max(error, self.misses[i] / (self.sizes[i] + largest))
        return error / self.tolerance
