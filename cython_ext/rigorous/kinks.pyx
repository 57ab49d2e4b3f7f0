"""Operations that are not smooth: the ReLU, and an unknown error of a bounded size."""
from libc.math cimport M_PI, acos, fabs, sqrt

from rigor.kernels.rigorous.backend cimport Array, zeros
from rigor.kernels.rigorous.model cimport (
    ALL_PAIRS, CONSTANT_LEFT, Matrix, Model, blank, constants, pairs_of
)
from rigor.kernels.rigorous.operations cimport (
    FROM_RANGE, HELD, NOISE, RELAXATION, Operation, Pointwise, Sweep
)
from rigor.kernels.rigorous.upward cimport gamma, larger, up

from rigor.kernels.rigorous.errors import EnclosureError

# A parabola pays only if the state's error makes less than this share of the argument's range.
cdef double MOST_DEVIATION = 0.2
# The best parabola is this much steeper than the Chebyshev series cut after its square.
cdef double STEEPER = 1.15


cdef class Relu(Pointwise):
    """relu(u) = q(u) + a gap, for q(u) = level + slope u + bow u^2 with any coefficients, bow >= 0.

    q is fixed before the series is made. The gap is bounded afresh for each range of u.
    """
    cdef readonly Operation arg
    cdef Array level, slope, bow
    cdef bint curved
    # slope, and bow, as constants; and slope + bow U.
    cdef Model line, square, inner

    def __init__(self, Operation arg):
        super().__init__([arg])
        self.arg = arg
        self.level, self.slope, self.bow = zeros(self.width), zeros(self.width), zeros(self.width)

    cdef int choose(self, Sweep sweep) except -1:
        cdef long lane
        cdef double low, high, deviation, least, most
        self.curved = False
        for lane in range(self.width):
            self.level.data[lane] = self.bow.data[lane] = 0
            self.slope.data[lane] = self.arg.value.values[lane] > 0
            if sweep.lines != FROM_RANGE:
                continue
            deviation = self.arg.deviation(lane)
            low, high = self.arg.value.extent(lane, deviation)
            if not low < 0 < high:
                continue
            self.slope.data[lane] = high / (high - low)
            if sweep.curved and deviation < MOST_DEVIATION * (high - low) / 2:
                self.choose_parabola(lane, (high + low) / 2, (high - low) / 2)
            least, most = self.gap(lane, low, high)
            self.level.data[lane] = (least + most) / 2
        return 0

    cdef void choose_parabola(self, long lane, double middle, double radius) noexcept:
        """From the Chebyshev series over the range, in which the kink is at cos(angle)."""
        cdef double cosine = -middle / radius, sine = sqrt(larger(0, 1 - cosine * cosine))
        self.bow.data[lane] = STEEPER * 4 * sine * sine * sine / (3 * M_PI * radius)
        self.slope.data[lane] = ((acos(cosine) - sine * cosine) / M_PI
                                 - 2 * self.bow.data[lane] * middle)
        self.curved = True

    cdef (double, double) gap(self, long lane, double low, double high) noexcept:
        """Encloses relu - q. On each side of 0 it is concave, so it is least at an end, and
        greatest at the point nearest its vertex."""
        cdef double bow = self.bow.data[lane], level = self.level.data[lane]
        cdef double first, last, slope, u, value, rounding, least = 1e308, most = -1e308
        cdef double[3] points
        cdef int side
        for side in range(2):
            first, last = (larger(low, 0), high) if side else (low, -larger(-high, 0))
            if first > last:
                continue
            slope = side - self.slope.data[lane]
            points = [first, last, min(last, max(first, slope / (2 * bow))) if bow > 0 else first]
            for u in points:
                value = (slope - bow * u) * u - level
                rounding = gamma(8) * ((fabs(slope) + fabs(bow * u)) * fabs(u) + fabs(level))
                least, most = -larger(-least, rounding - value), larger(most, value + rounding)
        return least, most

    cdef int expand(self, Sweep sweep, int degree) except -1:
        cdef int first = sweep.space.first[degree], last = sweep.space.first[degree + 1]
        cdef Model u = self.arg.value
        if degree == 0:
            if sweep.lines != HELD:
                self.choose(sweep)
            self.line = self.inner = constants(u, self.slope.data)
            if self.curved:
                self.square = constants(u, self.bow.data)
                self.inner = blank(sweep.backend, sweep.space, self.width)
        if self.curved:
            sweep.backend.convolve(self.inner, self.square, u, pairs_of(sweep.space, CONSTANT_LEFT),
                                   first, last, 1, None, None)
            if degree == 0:
                sweep.backend.add(self.inner, self.line, 1)
        sweep.backend.convolve(
            self.value, self.inner, u,
            pairs_of(sweep.space, ALL_PAIRS if self.curved else CONSTANT_LEFT), first, last, 1,
            None, None)
        if degree == 0:
            sweep.backend.add(self.value, constants(u, self.level.data), 1)
        return 0

    cdef int finish(self, Sweep sweep) except -1:
        """`inner` and the value each come from one more product and one more sum."""
        cdef Model u = self.arg.value
        cdef double rounding = sweep.backend.rounding(2), size, inner
        cdef Array doubled = zeros(self.width)
        cdef long lane
        if self.curved:
            self.value.add_product_error(self.inner, u)
        for lane in range(self.width):
            size = u.norm()[lane]
            inner = fabs(self.slope.data[lane]) + self.bow.data[lane] * size
            self.value.error[lane] = up(
                self.value.error[lane] + self.inner.error[lane] * size
                + rounding * (fabs(self.level.data[lane]) + (1 + self.curved) * inner * size))
            doubled.data[lane] = 2 * self.bow.data[lane]
        cdef Model low = u.remapped(sweep.space.into(sweep.slope_space), False)
        cdef Model slope = constants(low, self.slope.data)
        if self.curved:
            slope += constants(low, doubled.data) * low
        return self.add_slope(sweep, self.arg, slope)

    cdef int find_bend(self, Sweep sweep) except -1:
        """The mean of q' between U and U + d is q'(U) + bow d."""
        cdef long lane
        cdef double low, high, deviation, least, most
        for lane in range(self.width):
            deviation = self.arg.deviation(lane)
            low, high = self.arg.value.extent(lane, deviation)
            least, most = self.gap(lane, low, high)
            self.local[RELAXATION * self.width + lane] = larger(-least, most)
            self.bend.data[lane] = up(self.bow.data[lane] * deviation)
        return 0


cdef class Slack(Operation):
    """Any vector within least + the sum of |args[i]| times shares[i]. Its polynomial is zero."""
    cdef list shares
    cdef Matrix least

    def __init__(self, list args, list shares, Matrix least not None):
        super().__init__(least.lanes, args)
        self.shares, self.least = shares, least
        self.varies, self.vanishes = False, True

    cdef int begin(self, Sweep sweep) except -1:
        if self.value is None or self.value.space is not sweep.space:
            Operation.begin(self, sweep)
        return 0

    cdef int inherit(self, Sweep sweep) except -1:
        cdef double* allowance = self.local + NOISE * self.width
        cdef Operation arg
        cdef Matrix share
        cdef Array sizes
        cdef double low, high
        cdef long lane
        for arg, share in zip(self.args, self.shares):
            sizes = zeros(arg.width)
            for lane in range(arg.width):
                low, high = arg.value.extent(lane, arg.deviation(lane))
                sizes.data[lane] = larger(-low, high)
            sweep.backend.loops.multiply(allowance, sizes.data, share.bounds.data, 1, arg.width,
                                         self.width)
            for lane in range(self.width):
                allowance[lane] = up(allowance[lane])
        for lane in range(self.width):
            allowance[lane] = up(allowance[lane] + self.least.bounds.data[lane])
            if not allowance[lane] < 2.0 ** 100:
                raise EnclosureError("a value may be too large for its rounding to be bounded")
        return 0
