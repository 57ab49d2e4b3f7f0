"""Guesses the weights and slopes with which remembered kinks bound a form; see recall.pyx.

Going from the newest kink to the oldest, each weight cancels that kink's own symbol. The slopes
then descend along the signs of the bound's gradient, by ever shorter strides. One step's bound is
much like the last one's, so they start where that left them.
"""
import numpy as np

from libc.math cimport INFINITY, fabs

from rigor.kernels.rigorous.curves cimport BrokenFitter
from rigor.kernels.rigorous.forms cimport Form, FormAlgebra

cdef enum:
    ROUNDS = 2

# The first stride, as a share of the range of a kink's slopes, and how each next one shrinks.
cdef double FIRST_STRIDE = 0.15, SHRINKING = 0.5
# A kink is noted if its gap is this share of its value's spread, and errors this share of its
# argument's. Otherwise it does not feed on itself.
cdef double LEAST_GAP = 0.01, LEAST_ERROR = 0.02


cdef bint is_worth_noting(FormAlgebra algebra, const Form* u, const Form* y) noexcept:
    cdef double errors = 0
    for column in range(algebra.fixed, u.length):
        errors += fabs(u.terms[column])
    return y.own > LEAST_GAP * y.spread and errors + y.own > LEAST_ERROR * u.spread


cdef inline double dot(const double* row, const Form* form) noexcept:
    """In eight sums, which the compiler keeps in vectors."""
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef const double* terms = form.terms
    cdef long block, i
    for block in range(form.length // 8):
        for i in range(8):
            sums[i] += row[8 * block + i] * terms[8 * block + i]
    return sums[0] + sums[1] + sums[2] + sums[3] + sums[4] + sums[5] + sums[6] + sums[7]


cdef class Relaxation:
    def __init__(self, FormAlgebra algebra not None):
        self.algebra, self.row = algebra, np.zeros(algebra.capacity)

    cdef void clear(self) noexcept:
        self.count = 0

    cdef int add(self, Form* pair, BrokenFitter curve, double* fit) except -1:
        if self.count == MOST_BENDS:
            raise ValueError("there are too many kinks")
        cdef Bend* bend = self.bends + self.count
        cdef long piece, column, first = curve.piece_at(fit[0]), last = curve.piece_at(fit[1])
        cdef double x, slope, size, largest = 0
        self.count += 1
        bend.u, bend.y, bend.fitted, bend.corners, bend.pivot = pair, pair + 1, fit[2], 0, 0
        bend.least, bend.most, bend.latest = INFINITY, -INFINITY, fit + 3
        for piece in range(first, last + 2):
            x = fit[0] if piece == first else fit[1] if piece > last else curve.knots.data[piece]
            slope = curve.slopes.data[min(piece, last)]
            bend.least, bend.most = min(bend.least, slope), max(bend.most, slope)
            bend.corners = min(bend.corners + 1, MOST_CORNERS)
            bend.xs[bend.corners - 1] = x
            bend.ys[bend.corners - 1] = slope * x + curve.intercepts.data[min(piece, last)]
        for column in range(self.algebra.fixed, bend.y.length):
            size = fabs(bend.y.terms[column] - bend.fitted * bend.u.terms[column])
            if size > largest:
                bend.pivot, largest = column, size
        return 0

    cdef void choose(self, const Form* form, double sign) noexcept:
        """For an upper bound on sign times the form."""
        cdef long k, length = form.length
        cdef double value, best = INFINITY, stride = FIRST_STRIDE
        for k in range(self.count):
            self.weights[k] = 0
            self.bends[k].slope = self.slopes[k] = self.bends[k].latest[<int>(sign < 0)]
            length = max(length, self.bends[k].u.length, self.bends[k].y.length)
        for descents in range(ROUNDS + 1):
            if descents:
                self.descend(length, stride)
                stride *= SHRINKING
            value = self.bound(form, sign, length)
            if value < best:
                best = value
                for k in range(self.count):
                    self.weights[k], self.slopes[k] = self.bends[k].weight, self.bends[k].slope
        for k in range(self.count):
            self.bends[k].latest[<int>(sign < 0)] = self.bends[k].slope

    cdef double bound(self, const Form* form, double sign, long length) noexcept:
        """At the present slopes. It leaves the terms of what is not cancelled in `row`."""
        cdef double* row = &self.row[0]
        cdef const double* rows[3]
        cdef double mixture[3]
        cdef double total = 0, own, term, most
        cdef long k, corner
        cdef Bend* bend
        rows[0] = form.terms
        self.algebra.loops.mix(row, 0, 1, &sign, rows, 1, length)
        for k in range(self.count):
            bend = self.bends + k
            own = bend.y.terms[bend.pivot] - bend.slope * bend.u.terms[bend.pivot]
            bend.weight, most = row[bend.pivot] / own if own and bend.pivot else 0, -INFINITY
            for corner in range(bend.corners):
                term = bend.weight * (bend.ys[corner] - bend.slope * bend.xs[corner])
                if term > most:
                    bend.met, most = corner, term
            total += most + fabs(bend.weight) * (bend.y.error + fabs(bend.slope) * bend.u.error)
            rows[0], rows[1], rows[2] = row, bend.y.terms, bend.u.terms
            mixture[0], mixture[1], mixture[2] = 1, -bend.weight, bend.weight * bend.slope
            self.algebra.loops.mix(
                row, 0, 1, mixture, rows, 3, max(bend.u.length, bend.y.length))
        return total + row[0] + self.algebra.loops.total(row, length)

    cdef void descend(self, long length, double stride) noexcept:
        """Follow the run that meets the bound, oldest kink first. A slope should turn about the
        corner until that run's argument is at it."""
        cdef double* run = &self.row[0]
        cdef double u, y, symbol, step
        cdef long k
        cdef Bend* bend
        for k in range(length):
            run[k] = 1 if k == 0 or run[k] > 0 else -1
        for k in range(self.count - 1, -1, -1):
            bend = self.bends + k
            if not bend.weight:
                continue
            run[bend.pivot] = 0
            u, y = dot(run, bend.u), dot(run, bend.y)
            symbol = bend.ys[bend.met] - y - bend.slope * (bend.xs[bend.met] - u)
            symbol /= bend.y.terms[bend.pivot] - bend.slope * bend.u.terms[bend.pivot]
            run[bend.pivot] = symbol
            step = stride * (bend.most - bend.least)
            if bend.weight * (u + symbol * bend.u.terms[bend.pivot] - bend.xs[bend.met]) > 0:
                step = -step
            bend.slope = min(max(bend.slope + step, bend.least), bend.most)
