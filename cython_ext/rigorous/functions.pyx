"""The elementary functions, as operations of a tape.

Write U for the argument's polynomial, and D for the map that multiplies each term by its degree.
W = f(U) satisfies DW = G DU with G = f'(U), which gives W degree by degree. To bound its error,
fix a point x and follow the ray u(s) = sum of U_d(x) s^d for s in [0, 1], which stays in the box.
There w' = g u' + r, and `add_recurrence_error` bounds the integral of |r|.

The mean of f' between U and the true argument is within |f''| deviation / 2 of f'(U).
"""
import numpy as np
from flint import arb

from libc.math cimport ldexp, sqrt

from rigor.kernels.rigorous.backend cimport Array, Pairs, Singles, magnitude, zeros
from rigor.kernels.rigorous.catalogue cimport Elementary, Site
from rigor.kernels.rigorous.model cimport (
    CONSTANT_LEFT, VARYING_LEFT, Model, blank, constants, pairs_of, product_relief
)
from rigor.kernels.rigorous.operations cimport (
    FROM_RANGE, HELD, RELAXATION, SCOUTING, Input, Operation, Pointwise, Sweep, pair_products,
    series
)
from rigor.kernels.rigorous.upward cimport down, exp_up, larger, up

from rigor.kernels.rigorous.errors import Cause, EnclosureError
from rigor.kernels.rigorous.precision import WorkingPrecision

# A root's series is used while its argument varies by less than this factor.
cdef double WIDEST_RATIO = 5


cdef class SmoothFunction(Pointwise):
    cdef readonly Operation arg
    cdef public object node  # What it was compiled from, for an error to name.
    cdef Model scaled, derivative  # DU and G.
    cdef bint single  # Whether any degree was summed in binary32.
    cdef Singles kept

    def __init__(self, Operation arg):
        super().__init__([arg])
        self.arg = arg

    cdef int begin(self, Sweep sweep) except -1:
        self.scaled, self.single, self.kept = None, False, Singles.__new__(Singles)
        self.scaled = series(sweep, self.width)
        return Pointwise.begin(self, sweep)

    cdef int recur(self, Sweep sweep, int degree, Model twin) except -1:
        """W_d = (G DU)_d / d, and for a twin G, G_d = -(W DU)_d / d."""
        cdef int first = sweep.space.first[degree], last = sweep.space.first[degree + 1]
        sweep.backend.combine(self.scaled, self.arg.value, sweep.space.euler(), first, last)
        cdef Pairs pairs = pairs_of(sweep.space, VARYING_LEFT)
        if degree >= sweep.single_from and sweep.backend.convolve_single(
                self.value, self.scaled, self.derivative, pairs, first, last, degree, twin,
                self.value, self.kept):
            self.single = True
            return 0
        return sweep.backend.convolve(
            self.value, self.scaled, self.derivative, pairs, first, last, degree, twin, self.value)

    cdef Array dropped_terms(self, Sweep sweep, const double* left, const double* right):
        """A dropped term DU_i G_j s^(i+j-1) integrates to at most |DU|_i |G|_j / (i + j).

        A sum of n terms in binary32 drops a share of each: it has n roundings, and its factors have
        two. That is at most 1.01 (n + 2) 2^-24, as a monomial has at most `LONGEST_SUM` divisors.
        """
        cdef long i, j, d, width = self.width, order = sweep.space.order
        cdef long lowest = sweep.single_from if self.single else order + 1
        cdef Array out = zeros(width), shares = zeros(2 * order + 1), rows = zeros(order * width)
        for d in range(lowest, 2 * order + 1):
            shares.data[d] = (
                1.0 if d > order else 1.01 * (sweep.space.divisors[d] + 2) * 2.0 ** -24) / d
        for i in range(1, order + 1):
            j = max(0, lowest - i)
            sweep.backend.loops.add_weighted(rows.data + (i - 1) * width, right + j * width, NULL,
                                             shares.data + i + j, order + 1 - j, width)
            sweep.backend.loops.add_products(
                out.data, left + i * width, rows.data + (i - 1) * width, 1, width)
        return out

    cdef Array add_recurrence_error(self, Sweep sweep, const double* norms, const double* rms):
        """Add the integral of |r| to W's error, given |G|_j; return that of |u'|. Given the root
        mean squares of |G|_j too, set the relief, as for a product.

        The kept terms are rounded, relative to at most |DU|_i |G|_j / i. And DU is itself rounded.
        In binary32 a factor or a result may also underflow, by 2^-150, in each of under 2^24 terms.
        """
        cdef long i, lane, width = self.width, order = sweep.space.order
        cdef double* left = self.scaled.norms()
        cdef double* error = self.value.error
        cdef Array length = zeros(width), total = zeros(width), parts = zeros((order + 1) * width)
        cdef Array peak = self.dropped_terms(sweep, left, norms), mean
        self.scaled.add_map_error(self.arg.value, sweep.space.euler(), False)
        sweep.backend.loops.add_magnitudes(total.data, norms, order + 1, width)
        sweep.backend.loops.add_magnitudes(error, peak.data, 1, width)
        if rms != NULL:
            mean = self.dropped_terms(sweep, self.scaled.rms_norms(), rms)
            for lane in range(width):
                peak.data[lane] = down(down(peak.data[lane]) - up(mean.data[lane]))
            self.value_relief = peak
        for i in range(1, order + 1):
            for lane in range(width):
                parts.data[i * width + lane] = left[i * width + lane] / i
        sweep.backend.loops.add_magnitudes(length.data, parts.data, order + 1, width)
        # The divisor's reciprocal, and the product with it, are two more operations.
        self.value.add_rounding(parts.data, norms, 2)
        for lane in range(width):
            length.data[lane] = up(length.data[lane] + self.scaled.error[lane])
            if self.single:
                error[lane] += 2.0 ** -120 * (1 + self.scaled.norm()[lane] + total.data[lane])
            error[lane] = up(error[lane] + total.data[lane] * self.scaled.error[lane])
        return length

    cdef double rounding_floor(self, Sweep sweep, long lane) noexcept:
        """The rounding of DU is relative to all of U, whose constant term may be a large phase."""
        cdef double size = self.value.norm()[lane]
        if self.derivative is None:
            return ldexp(size, 6 - sweep.backend.precision)
        return (ldexp(size, 6 - sweep.backend.precision)
                + 2 * self.scaled.error[lane] * self.derivative.norm()[lane])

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


cdef class Sine(SmoothFunction):
    """The error E of G + iW obeys E' = i u' E + r, a rotation, so only E(0) and r add to |E|."""

    def __init__(self, Operation arg):
        super().__init__(arg)
        self.steepest, self.fills = 1, True

    cdef int expand(self, Sweep sweep, int degree) except -1:
        if degree:
            return self.recur(sweep, degree, self.derivative)
        self.derivative = None  # Released first, as in `begin`.
        self.derivative = series(sweep, self.width)
        return sweep.backend.sine(self.value, self.derivative, self.arg.value)

    cdef int finish(self, Sweep sweep) except -1:
        cdef Array peak = self.moduli(self.value.norms(), self.derivative.norms()), rms = None
        if sweep.averaged:
            rms = self.moduli(self.value.rms_norms(), self.derivative.rms_norms())
        for i in range(self.width):
            self.value.error[i] += self.derivative.error[i]
        self.add_recurrence_error(sweep, peak.data, NULL if rms is None else rms.data)
        return self.add_cut_slope(sweep, self.arg, self.derivative, self.value.error)

    cdef Array moduli(self, const double* sine, const double* cosine):
        """The norms of G + iW by degree, from those of its parts."""
        cdef long i, count = (self.value.space.order + 1) * self.width
        cdef Array out = zeros(count)
        for i in range(count):
            out.data[i] = sqrt(sine[i] * sine[i] + cosine[i] * cosine[i])
        return out

    cdef double curvature(self, long lane, double deviation) except? -1:
        return 1

    cdef Model own_form(self, Sweep sweep):
        """f''(U) u^2 / 2, for u = e tangent along the a priori set's generators, and f'' = -f."""
        if not self.arg.varies:
            return None
        cdef Model along = sweep.apriori.frame.measured(self.arg.tangent)[1]
        cdef Model squares = pair_products(along, along, self.width)
        cdef Model bend = self.value.into(sweep.slope_space)
        cdef Array half = zeros(self.width)
        for i in range(self.width):
            half.data[i] = -0.5
        bend *= constants(bend, half.data)
        return bend.times(squares, True)

    cdef bint add_cubic(self, Sweep sweep, double* local) except -1:
        """The sum is (f''(U) d / 2 + f''' d^2 / 6) t, where t is e tangent, d = t + a rest, and no
        derivative exceeds 1. With t = u + aside, d t - u^2 = rest t + aside (t + u)."""
        cdef Operation arg = self.arg
        if not arg.varies:
            return False
        cdef Array aside = sweep.apriori.frame.aside(arg.tangent)
        cdef double deviation, spread
        for i in range(self.width):
            deviation, spread = arg.deviation(i), arg.spread[i]
            local[i] += ((arg.bent[i] + arg.residual[i]) * spread / 2
                         + aside.data[i] * (spread + aside.data[i] / 2)
                         + deviation * deviation * spread / 6)
        return True

    cdef double rounding_floor(self, Sweep sweep, long lane) noexcept:
        """The error of the cosine counts too, however small the sine is."""
        return (ldexp(1 + self.value.norm()[lane], 7 - sweep.backend.precision)
                + self.scaled.error[lane] * (1 + self.derivative.norm()[lane]))


cdef class Reciprocal(SmoothFunction):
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
        if sweep.averaged:
            self.value_relief = product_relief(u, w)
            for lane in range(self.width):
                self.value_relief.data[lane] /= self.clearance(lane, 0)
        cdef Model low = w.into(sweep.slope_space)
        return self.add_slope(sweep, self.arg, blank(low.backend, low.space, low.lanes) - low * low)

    cdef double clearance(self, long lane, double deviation) except? -1:
        cdef double low, high
        low, high = self.arg.value.extent(lane, deviation)
        if not (low > 0 or high < 0):
            raise EnclosureError.of(Cause.DIVISOR, node=self.node)
        return low if low > 0 else -high

    cdef double curvature(self, long lane, double deviation) except? -1:
        cdef double inverse = up(1 / self.clearance(lane, deviation))
        return 2 * inverse * inverse * inverse


cdef class Integral(SmoothFunction):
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
        # The chain's errors end in this operation's own, so they need no symbols.
        with_symbols, sweep.with_symbols = sweep.with_symbols, False
        for link in self.chain:
            link.finish(sweep)
            link.bound(sweep)
        sweep.with_symbols = with_symbols
        cdef Array length = self.add_recurrence_error(
            sweep, self.derivative.norms(), self.derivative.rms_norms() if sweep.averaged else NULL)
        cdef Array slope_error = zeros(self.width)
        cdef double* error = self.value.error
        for lane in range(self.width):
            lipschitz = up(self.function.lipschitz(self.site(lane, 0)))
            error[lane] = up((error[lane] + self.g.residual[lane] * length.data[lane])
                             * exp_up(up(lipschitz * length.data[lane])))
            slope_error.data[lane] = up(self.g.residual[lane] + lipschitz * error[lane])
            if sweep.averaged:  # The exponential is at least 1.
                self.value_relief.data[lane] += self.g.residual_relief[lane] * length.data[lane]
        return self.add_cut_slope(sweep, self.arg, self.derivative, slope_error.data)

    cdef Site site(self, long lane, double deviation) except *:
        """Where the function is used. Raises if it may not be smooth there."""
        cdef Site site
        site.low, site.high = self.arg.value.extent(lane, deviation)
        site.size = self.value.norm()[lane]
        site.middle = self.value.norms()[lane] + self.value.error[lane]
        try:
            self.function.require_smooth(site)
        except EnclosureError as error:
            error.node = self.node
            raise
        return site

    cdef double curvature(self, long lane, double deviation) except? -1:
        return self.function.curvature(self.site(lane, deviation))


cdef class Root(Integral):
    """A positive power, continued by 0 below 0. Near 0 it is a constant plus a gap.

    Whoever uses it must know that the true argument is never negative. It has one lane.
    """
    cdef readonly bint crude
    cdef double level

    cdef double value_at(self, double u) except? -1:
        """At least the function's value."""
        if u <= 0:
            return 0
        with WorkingPrecision(64):
            return magnitude(self.function.ball(arb(u)))

    cdef int choose(self, Sweep sweep) except -1:
        cdef double low, high
        if sweep.lines == FROM_RANGE:
            low, high = self.arg.value.extent(0, self.arg.deviation(0))
            self.crude = not WIDEST_RATIO * low > high
            self.level = self.value_at(high) / 2 if self.crude else 0
        elif sweep.lines != HELD:
            self.crude = sweep.lines == SCOUTING
            self.level = self.value_at(self.arg.value.values[0]) if self.crude else 0
        return 0

    cdef int expand(self, Sweep sweep, int degree) except -1:
        if degree == 0:
            self.choose(sweep)
            if self.crude:
                sweep.backend.set(self.value, 0, self.level)
        return 0 if self.crude else Integral.expand(self, sweep, degree)

    cdef int finish(self, Sweep sweep) except -1:
        if not self.crude:
            return Integral.finish(self, sweep)
        return self.add_slope(sweep, self.arg, blank(sweep.backend, sweep.slope_space, 1))

    cdef int find_bend(self, Sweep sweep) except -1:
        """The function rises with its argument, from 0."""
        if not self.crude:
            return Integral.find_bend(self, sweep)
        cdef double high = self.arg.value.extent(0, self.arg.deviation(0))[1]
        self.bend.data[0] = 0
        self.local[RELAXATION] = larger(self.level, self.value_at(high) - self.level)
        return 0


cdef class Span:
    """A scalar argument that plainly lies in [floor, ceiling], as a clip does, where the function
    `ball` is monotone and smooth.

    Its enclosure is wider, and may leave the `domain`. The function is then `crude`: a constant,
    plus a gap that covers its values on what the two ranges share.
    """
    cdef object ball
    cdef double floor, ceiling, lowest, highest, level
    cdef bint crude

    def __init__(self, ball, double floor, double ceiling, domain):
        self.ball, self.floor, self.ceiling = ball, floor, ceiling
        self.lowest, self.highest = domain
        if not self.lowest <= floor <= ceiling <= self.highest:
            raise ValueError("the range does not lie in the domain")

    cdef list end_values(self, Operation arg):
        low, high = arg.value.extent(0, arg.deviation(0))
        if not -1e308 < low <= high < 1e308:
            raise EnclosureError.of(Cause.ERROR_TOO_LARGE)
        return [self.ball(arb(min(max(end, self.floor), self.ceiling))) for end in (low, high)]

    cdef bint expands(self, SmoothFunction function, Sweep sweep, int degree) except -1:
        """Whether it has taken the series' place."""
        cdef Operation arg = function.arg
        if degree == 0 and sweep.lines == FROM_RANGE:
            low, high = arg.value.extent(0, arg.deviation(0))
            self.crude = not (self.lowest < low and high < self.highest)
            with WorkingPrecision(64):
                self.level = float(sum(self.end_values(arg)) / 2) if self.crude else 0
            if not -1e308 < self.level < 1e308:
                raise EnclosureError.of(Cause.ERROR_TOO_LARGE)
        elif degree == 0 and sweep.lines != HELD:
            self.crude = False
        if degree == 0 and self.crude:
            sweep.backend.set(function.value, 0, self.level)
        return self.crude

    cdef int finish(self, SmoothFunction function, Sweep sweep) except -1:
        return function.add_slope(sweep, function.arg, blank(sweep.backend, sweep.slope_space, 1))

    cdef int find_gap(self, SmoothFunction function) except -1:
        with WorkingPrecision(64):
            gaps = [magnitude(value - self.level) for value in self.end_values(function.arg)]
        function.bend.data[0], function.local[RELAXATION] = 0, larger(gaps[0], gaps[1])
        return 0


cdef class SpannedReciprocal(Reciprocal):
    cdef Span span

    def __init__(self, Span span not None, Operation arg):
        super().__init__(arg)
        self.span = span

    cdef int expand(self, Sweep sweep, int degree) except -1:
        return self.span.expands(self, sweep, degree) or Reciprocal.expand(self, sweep, degree)

    cdef int finish(self, Sweep sweep) except -1:
        return self.span.finish(self, sweep) if self.span.crude else Reciprocal.finish(self, sweep)

    cdef int find_bend(self, Sweep sweep) except -1:
        return self.span.find_gap(self) if self.span.crude else Reciprocal.find_bend(self, sweep)


cdef class SpannedIntegral(Integral):
    cdef Span span

    def __init__(self, Span span not None, *parts):
        super().__init__(*parts)
        self.span = span

    cdef int expand(self, Sweep sweep, int degree) except -1:
        return self.span.expands(self, sweep, degree) or Integral.expand(self, sweep, degree)

    cdef int finish(self, Sweep sweep) except -1:
        return self.span.finish(self, sweep) if self.span.crude else Integral.finish(self, sweep)

    cdef int find_bend(self, Sweep sweep) except -1:
        return self.span.find_gap(self) if self.span.crude else Integral.find_bend(self, sweep)


cdef Model floats_like(Model like, const double[::1] values):
    if values.shape[0] != like.lanes:
        raise ValueError("one value is needed for each lane")
    return constants(like, &values[0])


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
        z = (u.polynomial() - floats_like(u, centre)) * floats_like(u, scale)
        low, value = z.into(sweep.slope_space), floats_like(u, terms[-1])
        slope = blank(sweep.backend, sweep.slope_space, self.width)
        for row in terms[-2::-1]:
            slope = slope * low + value.into(sweep.slope_space)
            value = value * z + floats_like(u, row)
        self.value = value.widened(error)
        return self.add_slope(sweep, self.arg, slope * floats_like(slope, scale))

    cdef double curvature(self, long lane, double deviation) except? -1:
        return self.fitted[4][lane] if self.fitted else Integral.curvature(self, lane, deviation)
