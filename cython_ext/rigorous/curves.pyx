"""Functions of one affine form, fitted over the range that the form really has.

A fit guesses a line or a parabola p, and then bounds f - p on that range. The result is p of the
form, and the bound is its error. So the error may be as large as the function's own swing.
"""
from flint import arb

from libc.math cimport INFINITY, fabs, nextafter, sqrt

from rigor.kernels.rigorous.backend cimport Array, Block, zeros
from rigor.kernels.rigorous.catalogue cimport Elementary, Site
from rigor.kernels.rigorous.forms cimport (
    FormAlgebra, Form, Forms, is_defined, linear_part, restate, set_range)
from rigor.kernels.rigorous.upward cimport above, below, gamma, larger, up

cdef enum:
    NODES = 8
    MOST_HALVINGS = 5
    BISECTIONS = 9

# A stretch is halved while the doubt between its nodes is more than this share of the fit's error.
cdef double DOUBT = 0.25


cdef class Fitter:
    cdef int fit(self, FormAlgebra algebra, Form* out, Form* u) except -1:
        """Enclose f(u). It is undefined unless f is defined on all of u's interval."""
        raise NotImplementedError


cdef class BrokenFitter(Fitter):
    """A continuous function of straight pieces, such as a clip or a table, with values in `image`.

    Each knot, slope and intercept is the double nearest to the exact one.
    """

    def __init__(self, knots, slopes, intercepts, image):
        if not len(knots) + 1 == len(slopes) == len(intercepts):
            raise ValueError("the pieces do not fit the knots")
        self.knots = array([-INFINITY, *knots, INFINITY])
        self.slopes, self.intercepts = array(slopes), array(intercepts)
        self.least, self.most = image

    cdef long piece_at(self, double x) noexcept:
        """The first that ends at x or later."""
        cdef long piece, first = 0, last = self.slopes.length - 1
        while first < last:
            piece = (first + last) // 2
            if self.knots.data[piece + 1] < x:
                first = piece + 1
            else:
                last = piece
        return first

    cdef bint bends_within(self, const Form* u) noexcept:
        return is_defined(u) and self.knots.data[self.piece_at(u.low) + 1] < u.high

    cdef double slope_over(self, double low, double high) noexcept:
        """Guesses that of the nearest line: the chord's across one kink, and else by bisection."""
        cdef long piece, first = self.piece_at(low), last = self.piece_at(high)
        cdef const double* slopes = self.slopes.data
        cdef double x, y, top, bottom, at_top = 0, at_bottom = 0, slope = slopes[first]
        cdef double least = slope, most = slope
        if first == last:
            return slope
        slope = (slopes[last] * high + self.intercepts.data[last]
                 - slope * low - self.intercepts.data[first]) / (high - low)
        for piece in range(first, last + 1):
            least, most = min(least, slopes[piece]), max(most, slopes[piece])
        for _ in range(BISECTIONS if last > first + 1 else 0):
            top, bottom = -INFINITY, INFINITY
            for piece in range(first, last + 2):
                x = max(low, min(high, self.knots.data[piece]))
                y = (slopes[min(piece, last)] - slope) * x + self.intercepts.data[min(piece, last)]
                if y > top:
                    top, at_top = y, x
                if y < bottom:
                    bottom, at_bottom = y, x
            least, most = (slope, most) if at_top > at_bottom else (least, slope)
            slope = (least + most) / 2
        return slope

    cdef Fit deviation(self, double low, double high, double slope) noexcept:
        """For p = slope x. On each piece f - p is straight, so its extremes are at the ends.

        An exact knot is within a float of its double, so each piece is taken that much longer.
        """
        cdef const double* knots = self.knots.data
        cdef Fit fit = Fit(0, slope, 0, 0, INFINITY, -INFINITY, INFINITY, -INFINITY)
        cdef long side, piece = self.piece_at(low)
        cdef double x, y, off, a, b
        while knots[piece] <= high:
            a, b = self.slopes.data[piece], self.intercepts.data[piece]
            for side in range(2):
                x = high if side else low
                if side and knots[piece + 1] < high:
                    x = nextafter(knots[piece + 1], INFINITY)
                elif not side and knots[piece] > low:
                    x = nextafter(knots[piece], -INFINITY)
                y, off = a * x + b, gamma(4) * (fabs(a * x) + fabs(b) + fabs(slope * x))
                fit.low, fit.high = min(fit.low, below(y, off)), max(fit.high, above(y, off))
                fit.under = -larger(-fit.under, -below(y - slope * x, off))
                fit.over = larger(fit.over, above(y - slope * x, off))
            piece += 1
        return fit

    cdef int fit(self, FormAlgebra algebra, Form* out, Form* u) except -1:
        if not is_defined(u):
            set_range(out, -INFINITY, INFINITY)
            return 0
        cdef Fit fit = self.deviation(u.low, u.high, self.slope_over(u.low, u.high))
        cdef double middle = fit.under / 2 + fit.over / 2
        algebra.scale(out, fit.slope, u, middle)
        restate(out, larger(fit.over - middle, middle - fit.under),
                max(fit.low, self.least), min(fit.high, self.most))
        return 0


cdef Array array(numbers):
    cdef Array out = zeros(len(numbers))
    for i, number in enumerate(numbers):
        out.data[i] = number
    return out


cdef struct Stretch:
    # Rising nodes, f there to within `off`, and bounds on f'' between each node and the next.
    double x[NODES]
    double y[NODES]
    double off[NODES]
    double least[NODES]
    double most[NODES]


cdef class SmoothFitter(Fitter):
    """A function of the catalogue. Arb gives its values, and the catalogue its curvature."""
    cdef Elementary entry
    cdef FormAlgebra algebra
    cdef bint monotone, in_arb
    cdef double least, most
    cdef Block argument, value, spare
    cdef Forms scratch

    def __init__(self, FormAlgebra algebra, Elementary entry):
        self.algebra, self.entry, self.scratch = algebra, entry, algebra.forms(2)
        self.monotone = not entry.turns and not isinstance(self, WaveFitter)
        self.in_arb = algebra.backend.name != "binary64"
        self.least, self.most = entry.image
        self.argument, self.value, self.spare = Block(), Block(), Block()
        for block in (self.argument, self.value, self.spare):
            (<Block>block).allocate(algebra.backend, 1, NODES, 0)

    cdef bint covers(self, double low, double high) noexcept:
        return self.entry.lowest < low and high < self.entry.highest

    def ball(self, x):
        return self.entry.ball(x)

    cdef void load(self, Stretch* s):
        cdef int i
        for i in range(NODES):
            self.algebra.backend.set(self.argument, i, s.x[i])
            self.value.error[i] = self.spare.error[i] = 0

    cdef void unload(self, Stretch* s, Block block):
        cdef int i
        for i in range(NODES):
            s.y[i], s.off[i] = block.values[i], block.error[i] + gamma(1) * fabs(block.values[i])

    cdef int values(self, Stretch* s) except -1:
        self.load(s)
        self.algebra.backend.apply(self.ball, self.value, self.argument)
        self.unload(s, self.value)
        return 0

    cdef int bends(self, Stretch* s) except -1:
        cdef int i
        for i in range(NODES - 1):
            s.most[i] = up(self.entry.curvature(Site(s.x[i], s.x[i + 1], 0, 0)))
            s.least[i] = -s.most[i]
        return 0

    cdef int survey(self, Stretch* s, double low, double high) except -1:
        cdef int i
        for i in range(NODES - 1):
            s.x[i] = min(low + (high - low) * (i / (NODES - 1.0)), high)
        s.x[NODES - 1] = high
        if self.in_arb:
            SmoothFitter.values(self, s)
        else:
            self.values(s)
        return self.bends(s)

    cdef int fit(self, FormAlgebra algebra, Form* out, Form* u) except -1:
        if not (is_defined(u) and self.covers(u.low, u.high)):
            set_range(out, -INFINITY, INFINITY)
            return 0
        cdef Stretch s
        cdef Fit fit = Fit(
            u.low / 2 + u.high / 2, 0, 0, 0, INFINITY, -INFINITY, INFINITY, -INFINITY)
        cdef double radius = u.high / 2 - u.low / 2, line, rest
        self.survey(&s, u.low, u.high)
        if fabs(s.y[7] - s.y[0]) > 8 * (s.off[0] + s.off[7]) or not self.monotone:
            # The mean of two chords is near the best line for a cubic too.
            fit.slope = (s.y[7] - s.y[0] + 1.4 * (s.y[6] - s.y[1])) / (4 * radius + 1e-100)
        fit.floor = 8 * (s.off[0] + s.off[7]) + 2.0 ** -24 * fabs(fit.slope * radius)
        rest = (s.y[0] + s.y[7] - s.y[3] - s.y[4]) * (49 / 96.0)
        if algebra.degree == 2 and fabs(rest) > fit.floor:
            line = linear_part(u, algebra.axes)
            if (u.spread + u.error) ** 2 - line ** 2 < 0.45 * radius ** 2:
                fit.bend, fit.floor = rest / (radius ** 2 + 1e-200), fit.floor + 0.2 * fabs(rest)
        self.bound(&fit, &s, MOST_HALVINGS)

        cdef double middle = fit.under / 2 + fit.over / 2
        cdef double gap = larger(fit.over - middle, middle - fit.under)
        cdef Form* offset = self.scratch.at
        if fit.bend:
            algebra.scale(offset, 1, u, -fit.centre)
            algebra.multiply(offset + 1, offset, offset)
            algebra.add(out, fit.slope, offset, fit.bend, offset + 1, middle)
        else:
            algebra.scale(out, fit.slope, u, middle - fit.slope * fit.centre)
            gap += gamma(1) * fabs(fit.slope * fit.centre)
        restate(out, gap, max(fit.low, self.least), min(fit.high, self.most))
        return 0

    cdef int bound(self, Fit* fit, Stretch* s, int halvings) except -1:
        """Take a stretch into the fit's bounds.

        Between nodes h apart, g = f - p exceeds its chord by at most 4 q t (1 - t) at the share t
        of the way, where q = h^2 max(-g'', 0) / 8. A monotone f is also within its own rise of its
        chord, and p is within |bend| h^2 / 4 of its own.
        """
        cdef double g[NODES]
        cdef double d, off = 0, square, rise, limit = INFINITY, stray = 0
        cdef double under = INFINITY, over = -INFINITY, least = INFINITY, most = -INFINITY
        cdef double low = INFINITY, high = -INFINITY
        cdef int i
        for i in range(NODES):
            d = s.x[i] - fit.centre
            g[i] = s.y[i] - (fit.slope + fit.bend * d) * d
            off = larger(off, s.off[i] + gamma(8) * (
                fabs(s.y[i]) + fabs(fit.slope * d) + fabs(fit.bend * d * d)))
            least, most = min(least, g[i]), max(most, g[i])
            low, high = min(low, s.y[i]), max(high, s.y[i])
        for i in range(NODES - 1):
            square, rise = up((s.x[i + 1] - s.x[i]) ** 2) / 8, fabs(g[i + 1] - g[i])
            if self.monotone:
                limit = fabs(s.y[i + 1] - s.y[i]) + 2 * off + 2 * fabs(fit.bend) * square
            else:
                stray = larger(stray, larger(s.most[i], -s.least[i]) * square)
            d = overshoot((2 * fit.bend - s.least[i]) * square, rise, limit)
            over = larger(over, max(g[i], g[i + 1]) + d)
            d = overshoot((s.most[i] - 2 * fit.bend) * square, rise, limit)
            under = -larger(-under, d - min(g[i], g[i + 1]))
        cdef Stretch half
        if halvings and (over - most) + (least - under) > DOUBT * (
                max(most, fit.over) - min(least, fit.under) + fit.floor):
            fit.under, fit.over = min(fit.under, least), max(fit.over, most)
            d = min(max(s.x[0] / 2 + s.x[NODES - 1] / 2, s.x[0]), s.x[NODES - 1])
            self.survey(&half, s.x[0], d)
            self.bound(fit, &half, halvings - 1)
            self.survey(&half, d, s.x[NODES - 1])
            return self.bound(fit, &half, halvings - 1)
        fit.under = -larger(-fit.under, -below(under, off))
        fit.over = larger(fit.over, above(over, off))
        fit.low = -larger(-fit.low, -below(low, off + stray))
        fit.high = larger(fit.high, above(high, off + stray))
        return 0


cdef inline double overshoot(double q, double rise, double limit) noexcept:
    """How far a chord plus 4 q t (1 - t) passes the chord's higher end, but at most `limit`.

    That is (q - rise / 4)^2 / q, or 0 if q is less than rise / 4. `up` makes q a bound, with room
    for the rounding of `rise`. A NaN in q gives the limit.
    """
    if q <= 0:
        return 0
    q = up(q)
    cdef double excess = q - rise / 4
    if excess <= 0:
        return 0
    excess = excess * excess / q
    return up(excess if excess < limit else limit)


cdef class TanhFitter(SmoothFitter):
    cdef int values(self, Stretch* s) except -1:
        """tanh x = 1 - 2 / (1 + exp 2x), which moves by at most half of exp's relative error. Past
        20 it moves by less than 2^-56."""
        cdef int i
        cdef double doubled[NODES]
        for i in range(NODES):
            doubled[i] = 2 * min(max(s.x[i], -20), 20)
        self.algebra.loops.exp8(s.y, doubled)
        for i in range(NODES):
            s.y[i], s.off[i] = 1 - 2 / (1 + s.y[i]), 2.0 ** -46
        return 0

    cdef int bends(self, Stretch* s) except -1:
        """f'' = 2 y^3 - 2 y for y = tanh x, which rises with x. That cubic turns at +-0.577, where
        its size is below 0.77, and its slope is at most 4 in size, and 4.1 just outside [-1, 1]."""
        cdef int i
        cdef double a, b, first, second, off
        for i in range(NODES - 1):
            a, b, off = s.y[i], s.y[i + 1], 5 * max(s.off[i], s.off[i + 1]) + 2.0 ** -48
            first, second = 2 * a * (a * a - 1), 2 * b * (b * b - 1)
            s.least[i] = (-0.77 if a < 0.578 and b > 0.577 else min(first, second)) - off
            s.most[i] = (0.77 if a < -0.577 and b > -0.578 else max(first, second)) + off
        return 0


cdef class ExpFitter(SmoothFitter):
    cdef int values(self, Stretch* s) except -1:
        cdef int i
        if not -600 < s.x[0] <= s.x[NODES - 1] < 600:
            return SmoothFitter.values(self, s)
        self.algebra.loops.exp8(s.y, s.x)
        for i in range(NODES):
            s.off[i] = 2.0 ** -45 * s.y[i]
        return 0

    cdef int bends(self, Stretch* s) except -1:
        cdef int i
        for i in range(NODES - 1):
            s.least[i], s.most[i] = below(s.y[i], s.off[i]), above(s.y[i + 1], s.off[i + 1])
        return 0


cdef class WaveFitter(SmoothFitter):
    """sin or cos."""
    cdef bint is_cosine

    def __init__(self, FormAlgebra algebra, Elementary entry):
        super().__init__(algebra, entry)
        self.is_cosine = entry.name == "cos"

    cdef int values(self, Stretch* s) except -1:
        self.load(s)
        self.algebra.backend.sine(self.value, self.spare, self.argument)
        self.unload(s, self.spare if self.is_cosine else self.value)
        return 0

    cdef int bends(self, Stretch* s) except -1:
        """f'' = -f, and f is within h^2 / 8 of its chord."""
        cdef int i
        cdef double stray
        for i in range(NODES - 1):
            stray = s.off[i] + s.off[i + 1] + (s.x[i + 1] - s.x[i]) ** 2 / 8
            s.least[i] = max(-1, below(-max(s.y[i], s.y[i + 1]), stray))
            s.most[i] = min(1, above(-min(s.y[i], s.y[i + 1]), stray))
        return 0


cdef class PowerFitter(SmoothFitter):
    """x^a for a constant a, and 1 / x. `entry` is the catalogue's."""
    cdef bint is_root, is_reciprocal, from_zero
    cdef double factor, factor_error

    def __init__(self, FormAlgebra algebra, Elementary entry):
        super().__init__(algebra, entry)
        self.is_reciprocal = entry.name == "reciprocal"
        exponent = arb(-1) if self.is_reciprocal else entry.exponent
        self.is_root, self.from_zero = exponent == 0.5, exponent > 0
        self.least = -INFINITY if self.is_reciprocal else 0
        factor = exponent * (exponent - 1)
        self.factor = float(factor)
        self.factor_error = up(float((factor - self.factor).abs_upper()))

    cdef bint covers(self, double low, double high) noexcept:
        return low > 0 or (self.from_zero and low == 0) or (self.is_reciprocal and high < 0)

    def ball(self, x):
        return x if x.is_zero() else self.entry.ball(x)

    cdef int values(self, Stretch* s) except -1:
        cdef int i
        if not (self.is_root or self.is_reciprocal):
            return SmoothFitter.values(self, s)
        for i in range(NODES):
            s.y[i] = sqrt(s.x[i]) if self.is_root else 1 / s.x[i]
            s.off[i] = gamma(1) * fabs(s.y[i])
        return 0

    cdef int bends(self, Stretch* s) except -1:
        """f'' = a (a - 1) f / x^2, which is monotone. Very near 0 it is left unbounded."""
        cdef int i
        cdef double low[NODES]
        cdef double high[NODES]
        cdef double inverse, centre, radius
        for i in range(NODES):
            low[i], high[i] = -INFINITY, INFINITY
            if fabs(s.x[i]) > 2.0 ** -100 and fabs(s.y[i]) < 2.0 ** 300:
                inverse = 1 / (s.x[i] * s.x[i])
                centre = self.factor * s.y[i] * inverse
                radius = gamma(4) * fabs(centre) + inverse * up(
                    (fabs(self.factor) + self.factor_error) * s.off[i]
                    + self.factor_error * fabs(s.y[i]))
                low[i], high[i] = below(centre, radius), above(centre, radius)
        for i in range(NODES - 1):
            s.least[i], s.most[i] = min(low[i], low[i + 1]), max(high[i], high[i + 1])
        return 0


def smooth(FormAlgebra algebra, Elementary entry):
    """The curve of an entry of the catalogue, or of a catalogue.Power."""
    if hasattr(entry, "exponent") or entry.name == "reciprocal":
        return PowerFitter(algebra, entry)
    kinds = {"tanh": TanhFitter, "exp": ExpFitter, "sin": WaveFitter, "cos": WaveFitter}
    return kinds.get(entry.name, SmoothFitter)(algebra, entry)
