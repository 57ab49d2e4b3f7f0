"""A set of runs at one time, as an affine form for each state, and the rules that reshape it."""
import numpy as np

from libc.math cimport INFINITY, ceil, fabs, floor
from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport zeros
from rigor.kernels.rigorous.forms cimport (
    FormAlgebra, Form, Forms, bulk, copy, is_defined, resize, restate, set_range)
from rigor.kernels.rigorous.model cimport as_array
from rigor.kernels.rigorous.recall cimport Recall
from rigor.kernels.rigorous.upward cimport gamma, up
from rigor.kernels.rigorous.zonotope cimport Zonotope, point

# The ends of a box are multiples of 1 / GRID, so that their sums and differences are exact.
cdef double GRID = 2.0 ** 20
# A range is narrowed only if that takes off this share of it.
cdef double WORTHWHILE = 0.03


cdef class WideStrand:
    """Its axes run from -1 to 1 across its own box. Each of its runs starts in that box."""

    def __init__(self, FormAlgebra algebra not None, long size, long kinks):
        self.recall = Recall(algebra, kinks) if kinks else None
        self.algebra, self.states = algebra, algebra.forms(size + 2 * kinks)
        self.size, self.count = size, algebra.fixed
        if kinks:
            self.recall.forms = self.states.at + size
        self.ends, self.tracks, self.sides = zeros(2 * algebra.axes), [], ()
        for axis in range(algebra.axes):
            self.ends.data[2 * axis], self.ends.data[2 * axis + 1] = -1, 1

    @property
    def box(self):
        return as_array(self.ends.data, self.ends.length).reshape(-1, 2)

    def ranges(self):
        return ranges_of(self.states)[:self.size]

    def terms(self):
        """As [state][column], and each state's error."""
        cdef long i
        terms = [as_array(self.states.at[i].terms, self.count) for i in range(self.size)]
        return np.array(terms), np.array([self.states.at[i].error for i in range(len(terms))])

    def put(self, long state, const double[::1] terms, double error,
            double low=-INFINITY, double high=INFINITY):
        if not (0 <= state < self.size and 0 < terms.shape[0] <= self.algebra.capacity):
            raise ValueError("there is no room for that form")
        cdef Form* form = self.states.at + state
        resize(form, terms.shape[0])
        memcpy(form.terms, &terms[0], terms.shape[0] * sizeof(double))
        form.error, self.count = error, max(self.count, terms.shape[0])
        self.algebra.measure(form)
        restate(form, 0, low, high)

    cpdef WideStrand twin(self):
        cdef long i, kinks = (self.states.size - self.size) // 2
        cdef WideStrand out = WideStrand(self.algebra, self.size, kinks)
        if self.recall is not None:
            out.recall = self.recall.twin(out.states.at + self.size)
        for i in range(self.states.size):
            copy(out.states.at + i, self.states.at + i)
        memcpy(out.ends.data, self.ends.data, self.ends.length * sizeof(double))
        out.is_bending, out.sides, out.floors = self.is_bending, self.sides, self.floors
        out.count, out.tracks = self.count, [track.copy() for track in self.tracks]
        return out

    def moved(self, const double[:, ::1] box):
        """The same runs, or those of them that start in the box, in that box's coordinates."""
        cdef WideStrand out = self.twin()
        for axis in range(self.algebra.axes):
            out.move(axis, box[axis, 0], box[axis, 1])
        return out

    cdef int move(self, long axis, double low, double high) except -1:
        """Give an axis new ends. Its old coordinate is c + r x in the new one, x.

        So x_j times it is c x_j + r x_j x, and twice its square less 1 is
        (2 c^2 + r^2 - 1) + 4 c r x + r^2 (2 x^2 - 1).
        """
        cdef double* ends = self.ends.data + 2 * axis
        if not (-1 <= low < high <= 1 and floor(low * GRID) == low * GRID
                and floor(high * GRID) == high * GRID):
            raise ValueError("those are not the ends of a box")
        cdef double c = ((low + high) - (ends[0] + ends[1])) / (ends[1] - ends[0])
        cdef double r = (high - low) / (ends[1] - ends[0]), size, square
        cdef long i, j, column
        cdef Form* form
        if low == ends[0] and high == ends[1]:
            return 0
        ends[0], ends[1] = low, high
        for i in range(self.states.size):
            form = self.states.at + i
            if not form.spread:
                continue
            size = bulk(form) * (2 * (fabs(c) + r) ** 2 + 1)
            resize(form, max(form.length, self.algebra.fixed))
            form.terms[0] += c * form.terms[1 + axis]
            form.terms[1 + axis] *= r
            for j in range(self.algebra.axes if self.algebra.degree == 2 else 0):
                column = self.algebra.square_column(max(j, axis), min(j, axis))
                square = form.terms[column]
                if j == axis:
                    form.terms[0] += (2 * c * c + r * r - 1) * square
                form.terms[1 + j] += (4 * c * r if j == axis else c) * square
                form.terms[column] = (r * r if j == axis else r) * square
            self.algebra.measure(form)
            restate(form, gamma(12) * size, form.low, form.high)
        return 0

    cdef bint confine(self, Form* test, double sign) except -1:
        """Narrow the axes and symbols to the runs with sign * test <= 0. False if there are none.

        A term a e is then at most `room` - |a|, where `room` is how far below 0 the form reaches.
        So e lies within room / |a| of the end at which that term is least.
        """
        cdef double room = up(up(test.spread + test.error) - sign * test.terms[0]), a, width
        cdef double span, low, high
        cdef long i, column
        cdef Form* form
        if up(test.spread + test.error) < sign * test.terms[0]:
            return False
        for column in range(1, min(test.length, self.count)):
            a = sign * test.terms[column]
            if not room < 2 * (1 - WORTHWHILE) * fabs(a):
                continue
            width = ceil(up(room / fabs(a)) * GRID) / GRID
            if column <= self.algebra.axes:
                low, high = self.ends.data[2 * column - 2], self.ends.data[2 * column - 1]
                span = min(ceil(width * (high - low) / 2 * GRID) / GRID, high - low)
                self.move(column - 1, low if a > 0 else high - span, low + span if a > 0 else high)
            elif column >= self.algebra.fixed:
                for i in range(self.states.size):
                    form = self.states.at + i
                    if form.terms[column]:
                        span = bulk(form)
                        form.terms[0] += form.terms[column] * (width / 2 - 1) * (1 if a > 0 else -1)
                        form.terms[column] *= width / 2
                        self.algebra.measure(form)
                        restate(form, gamma(3) * span, form.low, form.high)
        return True

    cdef int reduce(self, const long[::1] states, long first, long keep) except -1:
        """Replace the symbols from column `first` on by at most `keep` and one for each row.

        Only those states and the recall may hold them. Their terms there are a zonotope.
        """
        cdef long i, g, n = states.shape[0], count = self.count - first
        if count <= keep + n:
            return 0
        rows = [states[i] for i in range(n)]
        if self.recall is not None:
            rows += [self.size + 2 * slot + side for slot in self.recall.slots() for side in (0, 1)]
        rows = [row for row in rows if holds_any(self.states.at + <long>row, first)]
        n = len(rows)
        if count <= keep + n:
            return 0
        if not n:
            self.count = first
            return 0
        cdef Zonotope old = point(self.algebra.backend.loops, n, count)
        cdef Form* form
        old.count = count
        for i in range(n):
            form = self.states.at + <long>rows[i]
            for g in range(count):
                # A term that has died away would slow the arithmetic before it underflowed.
                if fabs(form.terms[first + g]) > 2.0 ** -400:
                    old.generators.data[g * n + i] = form.terms[first + g]
        cdef Zonotope new = old.reduced(keep)
        self.count = first + new.count
        for i in range(n):
            form = self.states.at + <long>rows[i]
            resize(form, self.count)
            for g in range(new.count):
                form.terms[first + g] = new.generators.data[g * n + i]
            self.algebra.measure(form)
            restate(form, new.sides.data[i], form.low, form.high)
        return 0

    cdef int prune(self, long first, long keep) except -1:
        """Of the symbols from column `first` on, keep the weightiest. The rest become errors."""
        cdef long i, g, count = self.count - first
        if count <= keep:
            return 0
        cdef double[::1] weights = np.zeros(count), kept = np.zeros(keep)
        cdef double dropped
        cdef Form* form
        for i in range(self.states.size):
            form = self.states.at + i
            for g in range(min(count, form.length - first)):
                weights[g] += fabs(form.terms[first + g]) / (form.spread + 1e-300)
        cdef long[::1] order = np.argsort(-np.asarray(weights), kind="stable")
        for i in range(self.states.size):
            form, dropped = self.states.at + i, 0
            if not holds_any(form, first):
                continue
            for g in range(count):
                if g < keep:
                    kept[g] = form.terms[first + order[g]]
                else:
                    dropped += fabs(form.terms[first + order[g]])
            resize(form, first + keep)
            memcpy(form.terms + first, &kept[0], keep * sizeof(double))
            self.algebra.measure(form)
            restate(form, up(dropped), form.low, form.high)
        self.count = first + keep
        return 0

    def residuals(self, WideStrand centre not None, const double[:, ::1] basis,
                  const double[:, ::1] inverse):
        """Ranges of y and z, where the states are centre + basis y + z. Any `inverse` will do.

        The centre has no symbols. A state that is undefined there is left out.
        """
        cdef long i, n = self.size, r = basis.shape[1]
        if not (centre.count == self.algebra.fixed and n == centre.size == basis.shape[0]
                == inverse.shape[1] and r == inverse.shape[0] <= n):
            raise ValueError("the set does not fit the strand")
        # In this strand's box the centre may be too large to be defined, which excuses nothing.
        cdef WideStrand local = centre.moved(self.box)
        cdef Forms rest = self.algebra.forms(n), y = self.algebra.forms(r)
        cdef Forms z = self.algebra.forms(n), scratch = self.algebra.forms(1)
        cdef Form* state
        for i in range(n):
            state = self.states.at + i
            if not is_defined(centre.states.at + i) or (
                    state.low == state.high == local.states.at[i].low == local.states.at[i].high):
                set_range(rest.at + i, 0, 0)
            else:
                self.algebra.add(rest.at + i, 1, state, -1, local.states.at + i, 0)
        if r:
            self.algebra.transform(y.at, r, &inverse[0, 0], rest.at, n)
        for i in range(n):
            if r and np.any(basis[i]):
                self.algebra.transform(scratch.at, 1, &basis[i, 0], y.at, r)
                self.algebra.add(z.at + i, 1, rest.at + i, -1, scratch.at, 0)
            else:
                copy(z.at + i, rest.at + i)
        return ranges_of(y), ranges_of(z)


cdef bint holds_any(const Form* form, long first) noexcept:
    for column in range(first, form.length):
        if form.terms[column]:
            return True
    return False


cdef ranges_of(Forms forms):
    cdef long i
    return np.array([(forms.at[i].low, forms.at[i].high) for i in range(forms.size)]).reshape(-1, 2)
