"""The elementary functions, as operations of a tape.

Write U for the argument's polynomial, and D for the map that multiplies each term by its degree.
W = f(U) satisfies DW = G DU with G = f'(U), which gives W degree by degree. To bound its error,
fix a point x and follow the ray u(s) = sum of U_d(x) s^d for s in [0, 1], which stays in the box.
There w' = g u' + r, and `add_recurrence_error` bounds the integral of |r|.

The mean of f' between U and the true argument is within |f''| deviation / 2 of f'(U).
"""
import numpy as np
from flint import arb

from libc.math cimport sqrt

from cython_ext.backend cimport Array, magnitude, zeros
from cython_ext.catalogue cimport Elementary, Site
from cython_ext.model cimport CONSTANT_LEFT, VARYING_LEFT, Model, blank, pairs_of
from cython_ext.operations cimport Input, Operation, Pointwise, Sweep
from cython_ext.upward cimport exp_up, larger, up

from cython_ext.errors import EnclosureError


cdef class Function(Pointwise):
    cdef Operation arg
    cdef Model scaled, derivative  # DU and G.

    def __init__(self, Operation arg):
        super().__init__([arg])
        self.arg = arg

    cdef int begin(self, Sweep sweep) except -1:
        self.scaled = blank(sweep.backend, sweep.space, self.width)
        return Pointwise.begin(self, sweep)

    cdef int recur(self, Sweep sweep, int degree, Model twin) except -1:
        """W_d = (G DU)_d / d, and for a twin G, G_d = -(W DU)_d / d."""
        cdef int first = sweep.space.first[degree], last = sweep.space.first[degree + 1]
        sweep.backend.combine(self.scaled, self.arg.value, sweep.space.euler(), first, last)
        return sweep.backend.convolve(
            self.value, self.scaled, self.derivative, pairs_of(sweep.space, VARYING_LEFT), first,
            last, degree, twin, self.value)

    cdef Array add_recurrence_error(self, Sweep sweep, const double* norms):
        """Add the integral of |r| to W's error, given |G|_j; return that of |u'|.

        A dropped term DU_i G_j s^(i+j-1) integrates to at most |DU|_i |G|_j / (i + j). The kept
        ones are rounded, relative to at most |DU|_i |G|_j / i. And DU is itself rounded.
        """
        cdef long i, j, lane, width = self.width, order = sweep.space.order
        cdef double rounding = sweep.backend.rounding(sweep.space.longest + 3)
        cdef double* left = self.scaled.norms()
        cdef double* error = self.value.error
        cdef Array length = zeros(2 * width)
        cdef double* total = length.data + width
        self.scaled.add_map_error(self.arg.value, sweep.space.euler(), False)
        sweep.backend.loops.add_magnitudes(total, norms, order + 1, width)
        for i in range(1, order + 1):
            for j in range(order + 1 - i, order + 1):
                sweep.backend.loops.add_products(
                    error, left + i * width, norms + j * width, 1.0 / (i + j), width)
            for lane in range(width):
                length.data[lane] += left[i * width + lane] / i
        for lane in range(width):
            length.data[lane] = up(length.data[lane] + self.scaled.error[lane])
            error[lane] = up(error[lane] + total[lane] * (
                rounding * length.data[lane] + self.scaled.error[lane]))
        return length

    cdef int set_slope(self, Sweep sweep, const double* error) except -1:
        """Take G as the slope, given a bound on f'(U) - G."""
        cdef Model slope = self.derivative.remapped(sweep.space.into(sweep.slope_space), False)
        cdef long lane
        for lane in range(self.width):
            slope.error[lane] = up(slope.error[lane] + error[lane])
        return self.add_slope(sweep, self.arg, slope)

    cdef int find_bend(self, Sweep sweep) except -1:
        cdef long lane
        cdef double deviation
        for lane in range(self.width):
            deviation = self.arg.deviation(lane)
            self.bend.data[lane] = up(up(self.curvature(lane, deviation)) * deviation / 2)
        return 0

    cdef double curvature(self, long lane, double deviation) except? -1:
        """A bound on f'' over U +- deviation, before `up`."""
        raise NotImplementedError


cdef class Sine(Function):
    """The error E of G + iW obeys E' = i u' E + r, a rotation, so only E(0) and r add to |E|."""

    def __init__(self, Operation arg):
        super().__init__(arg)
        self.steepest = 1

    cdef int expand(self, Sweep sweep, int degree) except -1:
        if degree:
            return self.recur(sweep, degree, self.derivative)
        self.derivative = blank(sweep.backend, sweep.space, self.width)
        return sweep.backend.sine(self.value, self.derivative, self.arg.value)

    cdef int finish(self, Sweep sweep) except -1:
        cdef long i, count = (sweep.space.order + 1) * self.width
        cdef Array moduli = zeros(count)
        cdef double* sine = self.value.norms()
        cdef double* cosine = self.derivative.norms()
        for i in range(count):
            moduli.data[i] = sqrt(sine[i] * sine[i] + cosine[i] * cosine[i])
        for i in range(self.width):
            self.value.error[i] += self.derivative.error[i]
        self.add_recurrence_error(sweep, moduli.data)
        return self.set_slope(sweep, self.value.error)

    cdef double curvature(self, long lane, double deviation) except? -1:
        return 1


cdef class Reciprocal(Function):
    """W_d = -W_0 S_d, where S = (U - U_0) W. Then 1/U - W = (1 - UW) / U."""

    cdef int expand(self, Sweep sweep, int degree) except -1:
        cdef int first = sweep.space.first[degree], last = sweep.space.first[degree + 1]
        if degree == 0:
            return sweep.backend.apply(lambda u: 1 / u, self.value, self.arg.value)
        sweep.backend.convolve(self.scaled, self.arg.value, self.value,
                               pairs_of(sweep.space, VARYING_LEFT), first, last, 1, None, None)
        return sweep.backend.convolve(self.value, self.value, self.scaled,
                                      pairs_of(sweep.space, CONSTANT_LEFT), first, last, -1, None,
                                      None)

    cdef int finish(self, Sweep sweep) except -1:
        """UW - 1 = (U_0 W_0 - 1)(1 - S) + U_0 (W's rounding) + S's rounding + the dropped terms.

        W's error so far covers both 1/U_0 - W_0 and whatever rounding the back end accounts for.
        """
        cdef Model u = self.arg.value, w = self.value
        cdef double* sums = self.scaled.norm()
        cdef long lane
        self.scaled.add_product_error(u, w)
        for lane in range(self.width):
            w.error[lane] = up(up(self.scaled.error[lane] + u.norms()[lane] * (
                w.error[lane] * (1 + sums[lane])
                + sweep.backend.rounding(2) * w.norms()[lane] * sums[lane]
            )) / self.clearance(lane, 0))
        cdef Model low = w.into(sweep.slope_space)
        return self.add_slope(sweep, self.arg, blank(low.backend, low.space, low.lanes) - low * low)

    cdef double clearance(self, long lane, double deviation) except? -1:
        cdef double low, high
        low, high = self.arg.value.extent(lane, deviation)
        if not (low > 0 or high < 0):
            raise EnclosureError("a divisor may be zero")
        return low if low > 0 else -high

    cdef double curvature(self, long lane, double deviation) except? -1:
        cdef double inverse = up(1 / self.clearance(lane, deviation))
        return 2 * inverse * inverse * inverse


cdef class Integral(Function):
    """Any other smooth f. The operations in `chain` compute G = g(U, W), where f' = g(u, f).

    If they do so within eta, and |g(U, f(U)) - g(U, W)| <= L |f(U) - W|, Gronwall's lemma bounds
    f(U) - W by (its value at s = 0 + the integral of |r| + eta V) exp(L V), V bounding that of u'.
    """
    cdef readonly Elementary function
    cdef Input u, w
    cdef Operation g
    cdef list chain

    def __init__(self, Operation arg, Elementary function not None, Input u, Input w, list chain,
                 Operation g):
        super().__init__(arg)
        self.function, self.u, self.w, self.chain, self.g = function, u, w, chain, g

    cdef int expand(self, Sweep sweep, int degree) except -1:
        cdef Operation link
        if degree:
            self.recur(sweep, degree, None)
        else:
            sweep.backend.apply(self.function.ball, self.value, self.arg.value)
            self.u.value, self.w.value = self.arg.value, self.value
            for link in self.chain:
                link.begin(sweep)
            self.derivative = self.g.value
        for link in self.chain:
            link.expand(sweep, degree)
        return 0

    cdef int finish(self, Sweep sweep) except -1:
        cdef Operation link
        cdef long lane
        cdef double lipschitz
        for lane in range(self.width):
            self.site(lane, 0)  # Names the function, if its argument is out of range.
        for link in self.chain:
            link.finish(sweep)
            link.bound(sweep)
        cdef Array length = self.add_recurrence_error(sweep, self.derivative.norms())
        cdef Array slope_error = zeros(self.width)
        cdef double* error = self.value.error
        for lane in range(self.width):
            lipschitz = up(self.function.lipschitz(self.site(lane, 0)))
            error[lane] = up((error[lane] + self.g.residual[lane] * length.data[lane])
                             * exp_up(up(lipschitz * length.data[lane])))
            slope_error.data[lane] = up(self.g.residual[lane] + lipschitz * error[lane])
        return self.set_slope(sweep, slope_error.data)

    cdef Site site(self, long lane, double deviation) except *:
        """Where the function is used. Raises if it may not be smooth there."""
        cdef Site site
        site.low, site.high = self.arg.value.extent(lane, deviation)
        site.size = self.value.norm()[lane]
        site.middle = self.value.norms()[lane] + self.value.error[lane]
        self.function.require_smooth(site)
        return site

    cdef double curvature(self, long lane, double deviation) except? -1:
        return self.function.curvature(self.site(lane, deviation))


cdef class Root(Integral):
    """A positive power of something never negative. Near 0 it only uses 0 <= f <= f(high).

    That says nothing of smoothness, and needs the box first: this is not for dynamics.
    """
    cdef bint crude

    cdef int expand(self, Sweep sweep, int degree) except -1:
        cdef double low, high, half
        if degree == 0:
            low, high = self.arg.value.extent(0, self.arg.deviation(0))
            self.crude = not 5 * low > high
            if self.crude:
                half = magnitude(self.function.ball(arb(high))) / 2
                sweep.backend.set(self.value, 0, half)
                self.value.error[0] = half
        return 0 if self.crude else Integral.expand(self, sweep, degree)

    cdef int finish(self, Sweep sweep) except -1:
        if not self.crude:
            return Integral.finish(self, sweep)
        return self.add_slope(sweep, self.arg, blank(sweep.backend, sweep.slope_space, 1))

    cdef double curvature(self, long lane, double deviation) except? -1:
        return 0 if self.crude else Integral.curvature(self, lane, deviation)


cdef Model constants(Model like, const double[:] values):
    cdef Model out = blank(like.backend, like.space, like.lanes)
    if values.shape[0] != out.lanes:
        raise ValueError("one value is needed for each lane")
    for lane in range(out.lanes):
        out.backend.set(out, lane, values[lane])
    return out


cdef class Fitted(Integral):
    """When some argument ranges too far for the series, f is a polynomial from `fit` plus an error.

    It needs the box first: this is not for dynamics.
    """
    cdef public object fit
    cdef tuple fitted

    cdef int expand(self, Sweep sweep, int degree) except -1:
        if degree == 0:
            deviations = [self.arg.deviation(lane) for lane in range(self.width)]
            ranges = [self.arg.value.extent(lane, deviations[lane]) for lane in range(self.width)]
            low, high = np.array(ranges).T
            self.fitted = None if (high - low).max() < 0.8 else self.fit(
                low, high, np.array(deviations))
        return 0 if self.fitted else Integral.expand(self, sweep, degree)

    cdef int finish(self, Sweep sweep) except -1:
        if not self.fitted:
            return Integral.finish(self, sweep)
        centre, scale, terms, error, _ = self.fitted
        cdef Model u = self.arg.value
        z = (u.polynomial() - constants(u, centre)) * constants(u, scale)
        low, value = z.into(sweep.slope_space), constants(u, terms[-1])
        slope = blank(sweep.backend, sweep.slope_space, self.width)
        for row in terms[-2::-1]:
            slope = slope * low + value.into(sweep.slope_space)
            value = value * z + constants(u, row)
        self.value = value.widened(error)
        return self.add_slope(sweep, self.arg, slope * constants(slope, scale))

    cdef double curvature(self, long lane, double deviation) except? -1:
        return self.fitted[4][lane] if self.fitted else Integral.curvature(self, lane, deviation)


cdef class Relu(Pointwise):
    """For k in [0, 1] and u in [low, high], 0 <= relu(u) - k u <= max(-k low, (1 - k) high).

    It needs the box first: this is not for dynamics.
    """

    cdef int finish(self, Sweep sweep) except -1:
        cdef Operation arg = self.args[0]
        cdef Model slope = blank(sweep.backend, sweep.space, self.width)
        cdef Model offset = blank(sweep.backend, sweep.space, self.width)
        cdef long lane
        cdef double low, high, k, gap
        for lane in range(self.width):
            low, high = arg.value.extent(lane, arg.deviation(lane))
            k = 1 if low >= 0 else 0 if high <= 0 else high / (high - low)
            gap = 0 if low >= 0 or high <= 0 else up(larger(-k * low, (1 - k) * high))
            sweep.backend.set(slope, lane, k)
            sweep.backend.set(offset, lane, gap / 2)
            offset.error[lane] = gap / 2
        self.value = slope.times(arg.value, False) + offset
        return self.add_slope(sweep, arg, slope.into(sweep.slope_space))
