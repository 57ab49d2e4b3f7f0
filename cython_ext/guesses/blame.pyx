"""Measures where the wide flow's errors come from, to choose what to halve."""
import numpy as np

from libc.math cimport INFINITY, fabs

from rigor.kernels.rigorous.forms cimport Form, FormAlgebra


cdef class Blame:
    """`flow` and `verdict` have an entry for each axis, and a last one for the steps' length.

    `flow` sums the fits' errors, each as a share of what it affects. `verdict` divides the error of
    the highest score so far. `forks` are the axes' shares of the tests that were open. `blends`
    counts the jumps that took both branches, and `bends` the kinks that were worth remembering.
    `made` and `products` count the work between samples.
    """

    def __init__(self, long axes):
        self._flow, self._verdict = np.zeros(axes + 1), np.zeros(axes + 1)
        self._forks, self.highest = np.zeros(axes), -INFINITY

    @property
    def flow(self):
        return np.array(self._flow)

    @property
    def verdict(self):
        return np.array(self._verdict)

    @property
    def forks(self):
        return np.array(self._forks)

    cdef void charge(self, FormAlgebra algebra, Form* results, long count, long first) noexcept:
        """For the symbols from column `first` on."""
        cdef long column, i
        cdef double weight
        cdef Form* form
        for column in range(first, algebra.count):
            weight = 0
            for i in range(count):
                form = results + i
                if form.terms[column]:
                    weight += fabs(form.terms[column]) / (form.spread + form.error)
            if weight:
                self.share(algebra, self._flow, column, weight)
                self.total += weight
        self.moving = 0, 0

    cdef void judge(self, FormAlgebra algebra, Form* score, long old, long first) noexcept:
        """Its symbols before column `old` are the flow's, and those from `first` on are its own."""
        if not self.highest < score.high < INFINITY:
            return
        cdef long column, i, axes = self._forks.shape[0]
        cdef double inherited = 0, size
        self.highest = score.high
        self._verdict[:] = 0
        for column in range(1 + axes, algebra.count):
            size = fabs(score.own if score.own and column == score.column else score.terms[column])
            if column >= first:
                self.share(algebra, self._verdict, column, size)
            elif self.moving[0] < column < self.moving[1]:
                self._verdict[axes] += size
            elif column < old:
                inherited += size
        for i in range(axes + 1):
            self._verdict[i] += inherited * self._flow[i] / (self.total + 1e-300)

    cdef void share(self, FormAlgebra algebra, double[::1] sums, long column,
                    double weight) noexcept:
        """Among the terms of the forms that caused a symbol."""
        cdef long i, side, axes = self._forks.shape[0]
        cdef double share
        cdef Form* cause
        for side in range(2):
            cause = algebra.causes[2 * column + side]
            if cause == NULL or not cause.spread > 0:
                continue
            share = weight / 2 / (cause.spread + cause.error)
            for i in range(axes):
                sums[i] += share * fabs(cause.terms[1 + i])
            for i in range(self.moving[0], self.moving[1]):
                sums[axes] += share * fabs(cause.terms[i])
            if self.moving[0] <= cause.column < self.moving[1]:
                sums[axes] += share * fabs(cause.own)

    cdef void fork(self, const Form* test) noexcept:
        cdef long i
        for i in range(self._forks.shape[0]):
            self._forks[i] += fabs(test.terms[1 + i]) / (test.spread + test.error + 1e-300)
