"""Adaptive Runge-Kutta steps on a batch of polynomials. Each copy has its own time and length."""
import numpy as np

from libc.math cimport INFINITY, fabs, isfinite, pow
from libc.string cimport memcpy, memset

from rigor.kernels.rigorous.backend cimport loop_set
from rigor.kernels.rigorous.model cimport Model, blank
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
    order 8. The tolerance is for the error of one step, relative to the state.
    """
    cdef JetProgram field
    cdef const loop_set* loops
    cdef const double[:, ::1] tableau
    cdef long states, stages, copies, size
    cdef double longest, tolerance
    cdef Course[::1] courses
    cdef unsigned char[::1] resting
    cdef double[:, :, ::1] current
    cdef double[::1] lengths
    # The stages' slopes, times the length; then the result and its error.
    cdef Model storage
    # [monomial][lane][copy]
    cdef readonly object values
    # For each copy: 0, or 1 if its steps have vanished, or 2 if it has stalled.
    cdef readonly list failures

    def __init__(self, JetProgram field not None, const double[:, ::1] tableau, long states,
                 double longest_step, double tolerance):
        self.field, self.loops, self.tableau = field, field.batch.backend.loops, tableau
        self.states, self.stages, self.copies = states, tableau.shape[1], field.batch.copies
        self.longest, self.tolerance = longest_step, tolerance
        self.size, lanes = field.input.rows * field.input.lanes, field.input.lanes // self.copies
        if field.output.rows * field.output.lanes != self.size or not 0 <= states <= lanes:
            raise ValueError("a step needs a vector field")
        if tableau.shape[0] != self.stages + 2:
            raise ValueError("the tableau needs a row for each stage, and two more")
        self.current = self.values = np.zeros((field.input.rows, lanes, self.copies))
        self.storage = blank(field.batch.backend, field.input.space,
                             (self.stages + 2) * field.input.lanes)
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
        return np.array(<double[:self.size]>self.row(self.stages)).reshape(self.values.shape)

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
        return self.storage.values + index * self.size

    cdef int take_stages(self) except -1:
        cdef long stage, k, lanes = self.lengths.shape[0], size = self.size
        cdef double* out
        for stage in range(self.stages):
            memcpy(self.field.input.values, &self.current[0, 0, 0], size * sizeof(double))
            self.add_slopes(self.field.input.values, stage, stage)
            self.field.run()
            for k in range(self.current.shape[0]):
                out = self.row(stage) + k * lanes
                memset(out, 0, lanes * sizeof(double))
                self.loops.add_products(out, self.field.output.values + k * lanes,
                                        &self.lengths[0], 1, lanes)
        out = self.row(self.stages)
        memset(out, 0, 2 * size * sizeof(double))
        for k in range(2):
            self.add_slopes(out + k * size, self.stages + k, self.stages)
        for k in range(size):
            out[k] += (&self.current[0, 0, 0])[k]
        return 0

    cdef void add_slopes(self, double* out, long row, long count) noexcept:
        """The first `count`, times a row of the tableau. Its runs of zeros are skipped."""
        cdef long first = 0, last
        for last in range(count + 1):
            if last == count or self.tableau[row, last] == 0:
                if first < last:
                    self.loops.multiply(out, &self.tableau[row, first], self.row(first), 1,
                                        last - first, self.size)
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
            (&self.current[0, 0, copy])[i * self.copies] = self.row(self.stages)[
                i * self.copies + copy]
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
        cdef const double* after = self.row(self.stages) + copy
        cdef double* differences = self.row(self.stages + 1) + copy
        # The first stage's slopes have been used, so their place holds the sums.
        cdef double* sizes = self.row(0) + copy
        cdef double size, difference, largest = 0, error = 0
        for state in range(self.states):
            size = difference = 0
            for k in range(self.current.shape[0]):
                i = k * lanes + state * self.copies
                size += max(fabs(before[i]), fabs(after[i]))
                difference += fabs(differences[i])
            if not isfinite(size + difference):
                return INFINITY
            sizes[state * self.copies], differences[state * self.copies] = size, difference
            largest = max(largest, size)
        # The absolute part of the tolerance shrinks with a system whose states are all small.
        largest = min(max(largest, 1e-100), 1)
        for i in range(self.states):
            error = max(error, differences[i * self.copies] / (sizes[i * self.copies] + largest))
        return error / self.tolerance
