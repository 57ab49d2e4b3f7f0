"""A simulated step as a polynomial, and the minima and zeros of a scalar along it.

A point is the states, then time, then values that stay constant during a step.
"""
import numpy as np

from libc.math cimport INFINITY, fabs, fmax, fmin, isfinite
from libc.string cimport memcpy

from rigor.kernels.simulator.float_tape cimport FloatTape

# Where each step is sampled. The samples next to the ends tell a minimum near an end from a slope.
cdef double[SAMPLES] GRID = [0, 1e-6, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1 - 1e-6, 1]
cdef int[9] EVENLY_SPACED = [0, 2, 3, 4, 5, 6, 7, 8, 10]
cdef double GOLDEN = 0.3819660112501051
# A minimum is narrowed to this part of the step.
cdef double MINIMUM_WIDTH = 1e-11
# A dip this small a part of the value is rounding.
cdef double NOISE = 1e-14
# Fourth differences above this part of the samples' spread mean that they do not resolve the curve.
cdef double ROUGH = 0.01


cdef class Arc:
    """The first `reach` of a step of that `length`, which leads from `origin` to `end`.

    After the part s of the step, the states have changed by
    s (T0 + (1 - s) (T1 + s (T2 + (1 - s) (T3 + s T4 + s^2 T5 + s^3 T6)))), where T is `terms`.
    """

    def __init__(self, long states, long size):
        self.states, self.size = states, size
        self.origin, self.end = np.zeros(size), np.zeros(size)
        self.terms = np.zeros((states, TERMS))

    cdef void at(self, double fraction, double* out) noexcept:
        cdef long i
        cdef double s = fraction * self.reach, inner
        cdef const double* T
        if fraction == 1:
            memcpy(out, &self.end[0], self.size * sizeof(double))
            return
        memcpy(out, &self.origin[0], self.size * sizeof(double))
        for i in range(self.states):
            T = &self.terms[i, 0]
            inner = T[3] + s * (T[4] + s * (T[5] + s * T[6]))
            out[i] += s * (T[0] + (1 - s) * (T[1] + s * (T[2] + (1 - s) * inner)))
        out[self.states] += s * self.length


cdef class FloatCurve:
    """`sign` times a tape's first result, along `arc`. It is flat before the fraction `begin`."""

    def __init__(self, FloatTape tape not None, double sign=1):
        self.tape, self.sign = tape, sign
        self.point, self.results = np.zeros(tape.inputs), np.zeros(tape.outputs)

    cdef double of(self, const double* point) except? -1:
        self.tape.run(point, &self.results[0])
        return self.sign * self.results[0]

    cdef double at(self, double fraction) except? -1:
        """The value there. `point` is left at that place."""
        self.arc.at(fmax(fraction, self.begin), &self.point[0])
        return self.of(&self.point[0])

    cdef int sample(self) except -1:
        cdef long i
        for i in range(SAMPLES):
            self.samples[i] = self.at(GRID[i])
        return 0

    cdef bint dips(self, int index, double level) noexcept:
        """Whether an inner sample is a local minimum, near which the curve may reach the level."""
        cdef long i
        cdef const double* y = self.samples
        cdef double lowest = INFINITY, highest = -INFINITY, roughness = 0, middle = y[index]
        cdef const int* k
        if not (middle <= y[index - 1] and middle <= y[index + 1]):
            return False
        if not fmax(y[index - 1], y[index + 1]) - middle > NOISE * fabs(middle):
            return False
        for i in range(SAMPLES):
            lowest, highest = fmin(lowest, y[i]), fmax(highest, y[i])
        for i in range(5):
            k = &EVENLY_SPACED[i]
            roughness = fmax(
                roughness, fabs(y[k[0]] - 4 * y[k[1]] + 6 * y[k[2]] - 4 * y[k[3]] + y[k[4]]))
        # The spread limits how far a smooth dip goes below its samples, but not a narrow spike.
        return middle - (highest - lowest) <= level or roughness > ROUGH * (highest - lowest)

    cdef (double, double) minimum(self, int index) except *:
        """The place and value of the minimum between a sample's neighbours, by golden sections."""
        cdef double low = GRID[index - 1], best = GRID[index], high = GRID[index + 1]
        cdef double least = self.samples[index], trial, value
        while high - low > MINIMUM_WIDTH:
            trial = best + GOLDEN * ((high if high - best > best - low else low) - best)
            value = self.at(trial)
            if not isfinite(value):
                return trial, value
            if value < least:
                best, trial, least = trial, best, value
            if trial < best:
                low = trial
            else:
                high = trial
        return best, least

    cdef double root(self, double low, double above, double high, double below,
                     double width) except -1:
        """Just past where the curve stops being positive, by the Illinois method.

        It is `above` at `low`, and `below`, which is not positive, at `high`.
        """
        cdef double trial, value, earlier = high - low
        cdef int moved = 0, tries = 0
        while high - low > width:
            trial = low + (high - low) * above / (above - below)
            tries += 1
            if not isfinite(above - below) or (tries % 4 == 0 and high - low > earlier / 4):
                trial = (low + high) / 2
            if tries % 4 == 0:
                earlier = high - low
            trial = fmin(fmax(trial, low + width / 2), high - width / 2)
            value = self.at(trial)
            if value > 0:
                low, above, below, moved = trial, value, below / 2 if moved > 0 else below, 1
            else:
                high, below, above, moved = trial, value, above / 2 if moved < 0 else above, -1
        return high

    cdef double first_zero(self, double width) except -1:
        """The first fraction, to within `width`, at which it is not positive; infinite if none."""
        cdef long i
        cdef double place, value
        self.sample()
        if not self.samples[0] > 0:
            return 0
        for i in range(1, SAMPLES):
            place, value = GRID[i], self.samples[i]
            if value > 0 and i < SAMPLES - 1 and self.dips(i, 0):
                place, value = self.minimum(i)
            if not value > 0:
                return self.root(GRID[i - 1], self.samples[i - 1], place, value, width)
        return INFINITY

    cdef (double, double) least(self, double level) except *:
        """The place and value of the minimum, if it is below the level. Otherwise the level.

        It stops at the first place where the curve is undefined, and leaves that in `undefined`.
        """
        cdef long i
        cdef double best = 0, place, value
        self.sample()
        for i in range(SAMPLES):
            place, value = GRID[i], self.samples[i]
            if 0 < i < SAMPLES - 1 and isfinite(value) and self.dips(i, level):
                place, value = self.minimum(i)
            if not isfinite(value):
                self.undefined = place
                return best, level
            if value < level:
                best, level = place, value
        self.undefined = INFINITY
        return best, level

    cdef double first_undefined(self) except -1:
        """Where the stretch begins in which `least` found the curve undefined."""
        cdef double low = 0, high = self.undefined, middle
        while high - low > MINIMUM_WIDTH:
            middle = (low + high) / 2
            if isfinite(self.at(middle)):
                low = middle
            else:
                high = middle
        return high
