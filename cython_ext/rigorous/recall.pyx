"""Remembers kinks, so that the gaps of a limiter do not widen its own argument for ever.

A fit of y = f(u) lets its symbol take any value, whatever u is. In truth y - a u is within the
range of f(u) - a u for every slope a, and so is its mean over a step. So for any weights m,

    t = [t - sum of m_k (y_k - a_k u_k)] + sum of m_k (y_k - a_k u_k),

where the first part is a form, and each other term has a known range.
"""
import numpy as np

from libc.math cimport fabs

from rigor.kernels.guesses.relaxation cimport Relaxation
from rigor.kernels.rigorous.curves cimport BrokenFitter, Fit
from rigor.kernels.rigorous.forms cimport Form, FormAlgebra, restate, set_range
from rigor.kernels.rigorous.upward cimport above, gamma, larger


cdef class Recall:
    """A ring of slots. The strand that makes it sets `forms`."""

    def __init__(self, FormAlgebra algebra not None, long size):
        if not 0 <= 2 * size < algebra.widest:
            raise ValueError("there is no room for so many kinks")
        self.algebra, self.size = algebra, size
        self.curves, self.fits = [None] * size, np.zeros((size, 5))

    cdef Recall twin(self, Form* forms):
        cdef Recall out = Recall(self.algebra, self.size)
        out.forms, out.newest = forms, self.newest
        out.curves, out.fits = self.curves[:], np.array(self.fits)
        return out

    cdef list slots(self):
        """Those in use, the newest first."""
        ring = [(self.newest + self.size - age) % self.size for age in range(self.size)]
        return [slot for slot in ring if self.curves[slot] is not None]

    cdef Form* note(self, BrokenFitter curve, Form* u):
        """Forget the oldest. With a curve, the caller then puts its u and y where this points."""
        self.newest = (self.newest + 1) % self.size
        self.curves[self.newest] = curve
        cdef Form* pair = self.forms + 2 * self.newest
        set_range(pair, 0, 0)
        set_range(pair + 1, 0, 0)
        if curve is not None:
            self.fits[self.newest, 0], self.fits[self.newest, 1] = u.low, u.high
            self.fits[self.newest, 2:] = curve.slope_over(u.low, u.high)
        return pair

    cdef int narrow(self, Form* form, Relaxation guess, double least, double most) except -1:
        """Narrow each end of a form's interval that lies outside [least, most].

        Nothing rests on the guess of the weights and the slopes.
        """
        cdef FormAlgebra algebra = self.algebra
        cdef double* weights = algebra.numbers.data + 4 * algebra.widest
        cdef double sign, total, size, term, bound, low = form.low, high = form.high
        cdef long k, slot
        cdef Fit fit
        slots = self.slots()
        if not slots or least <= low and high <= most:
            return 0
        guess.clear()
        for slot in slots:
            guess.add(self.forms + 2 * slot, self.curves[slot], &self.fits[slot, 0])
        for sign in (1.0, -1.0):
            if high <= most if sign > 0 else low >= least:
                continue
            guess.choose(form, sign)
            weights[0], algebra.gathered[0], total, size = sign, form, 0, 0
            for k, slot in enumerate(slots):
                weights[2 * k + 1] = guess.weights[k] * guess.slopes[k]
                weights[2 * k + 2] = -guess.weights[k]
                algebra.gathered[2 * k + 1] = self.forms + 2 * slot
                algebra.gathered[2 * k + 2] = self.forms + 2 * slot + 1
                fit = (<BrokenFitter>self.curves[slot]).deviation(
                    self.fits[slot, 0], self.fits[slot, 1], guess.slopes[k])
                term = larger(guess.weights[k] * fit.under, guess.weights[k] * fit.over)
                total, size = total + term, size + fabs(term)
            algebra.combine(algebra.scratch.at, 1, weights, NULL, algebra.gathered,
                            2 * len(slots) + 1)
            bound = above(algebra.scratch.at.high + total, gamma(len(slots) + 1) * size)
            if sign > 0 and bound < high:
                high = bound
            elif sign < 0 and -bound > low:
                low = -bound
        if low <= high:
            restate(form, 0, low, high)
        return 0
