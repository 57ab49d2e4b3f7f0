"""Ranges of expressions over a piece of the flow, and of a condition's excess over them."""
from libc.math cimport INFINITY, fabs, isfinite

from rigor.kernels.rigorous.backend cimport Array, zeros
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.upward cimport above, below, gamma, larger

cdef double LEAST_POSITIVE = 2.0 ** -1074


def atom(long lane, bint strict):
    """The condition that one expression is at most 0, or below 0."""
    cdef Excess out = Excess.__new__(Excess)
    if lane < 0:
        raise IndexError("no such lane")
    out.lane, out.strict, out.width = lane, strict, lane + 1
    return out


def junction(bint every, list parts):
    """The condition that every part holds, or that some part does."""
    cdef Excess out = Excess.__new__(Excess)
    out.parts, out.every = parts, every
    out.width = max([(<Excess?>part).width for part in parts])
    return out


cdef class Excess:
    """A number that is at most 0 just where a condition holds: the largest part of an "and", and
    the least of an "or". A strict comparison's 0 counts as the least positive double."""

    def __reduce__(self):
        if self.parts is None:
            return atom, (self.lane, self.strict)
        return junction, (self.every, self.parts)

    cdef (double, double) of(self, const double* ranges) noexcept:
        """Its range, from the expressions' as [lane][low, high], none of which is NaN."""
        cdef double low, high, part_low, part_high
        if self.parts is None:
            low, high = ranges[2 * self.lane], ranges[2 * self.lane + 1]
            if self.strict:
                return low or LEAST_POSITIVE, high or LEAST_POSITIVE
            return low, high
        low = high = -INFINITY if self.every else INFINITY
        for part in self.parts:
            part_low, part_high = (<Excess>part).of(ranges)
            low = max(low, part_low) if self.every else min(low, part_low)
            high = max(high, part_high) if self.every else min(high, part_high)
        return low, high

    def __call__(self, list ranges):
        if len(ranges) < self.width:
            raise ValueError("a range is missing")
        cdef Array flat = zeros(2 * len(ranges))
        cdef long lane
        for lane in range(len(ranges)):
            flat.data[2 * lane], flat.data[2 * lane + 1] = ranges[lane]
        return self.of(flat.data)


cdef class HalfSpace:
    """The points whose sum of `normal` times coordinate is at most `level`. Time is left out."""

    def __init__(self, normal, double level):
        self.normal, self.level = zeros(len(normal)), level
        for axis in range(self.normal.length):
            self.normal.data[axis] = normal[axis]

    def plane(self):
        return [self.normal.data[axis] for axis in range(self.normal.length)], self.level


cdef double linear_peak(Model values, long lane, double sign, HalfSpace side) noexcept:
    """At least sign times the terms that are linear in the start, on the half-space.

    There a.x <= (a - k normal).x + k level for any k >= 0. The best k cancels some entry of a.
    """
    cdef long axis, other, axes = min(side.normal.length, values.space.linear.shape[0] - 1)
    cdef const double* normal = side.normal.data
    cdef double k, total, size, term, best = INFINITY
    for axis in range(-1, axes):
        k = 0
        if axis >= 0 and normal[axis] != 0:
            k = sign * linear_term(values, lane, axis) / normal[axis]
        if axis >= 0 and not k > 0:
            continue
        total = size = 0
        for other in range(axes):
            term = sign * linear_term(values, lane, other)
            total += fabs(term - k * normal[other])
            size += fabs(term) + fabs(k * normal[other])
        total = above(k * side.level, total + gamma(3) * size)
        if total < best:
            best = total
    return best


cdef double linear_term(Model values, long lane, long axis) noexcept:
    cdef long row = values.space.linear[axis]
    return 0 if row < 0 else values.values[row * values.lanes + lane]


cdef (double, double) extent_within(Model values, long lane, bint middle, HalfSpace side) noexcept:
    """Encloses a lane, at the middle time if `middle`, and on a half-space if there is one.

    An even monomial lies in [0, 1]. At worst the result is the whole line.
    """
    cdef double c, low, high, down = values.error[lane], rise = down, centre = values.values[lane]
    cdef long k
    for k in range(1, values.rows):
        if ((middle and values.space.last_power[k])
                or (side is not None and values.space.straight[k])):
            continue
        c = values.values[k * values.lanes + lane]
        down += 0 if values.space.even[k] and c > 0 else fabs(c)
        rise += 0 if values.space.even[k] and c < 0 else fabs(c)
    low, high = below(centre, down), above(centre, rise)
    if side is not None:
        low = below(low - linear_peak(values, lane, -1, side), 0)
        high = above(high + linear_peak(values, lane, 1, side), 0)
    if isfinite(low) and isfinite(high):
        return low, high
    return -INFINITY, INFINITY


def ranges_within(Model values not None, HalfSpace side):
    """(low, high) for each lane, on the half-space if there is one."""
    require_fit(values, side)
    return [extent_within(values, lane, False, side) for lane in range(values.lanes)]


cdef int require_fit(Model values, HalfSpace side) except -1:
    if side is not None and side.normal.length != len(values.space.weights) - 1:
        raise ValueError("the half-space does not fit the axes")
    return 0


def failed(failure, inputs, moment, long width, Excess excess, bint negated):
    """A piece on which an expression may be undefined."""
    return Piece(None, inputs, moment, INFINITY, [0.0] * width, excess, negated, (), None, failure)


def is_settled(Model values not None, list own not None, list inherited not None, double rounding):
    """Whether evaluating again on a smaller piece would gain little: each lane's own error is at
    most the inherited one plus that share of rounding. This only steers."""
    cdef Array sizes = values.sizes()
    cdef long lane
    for lane in range(values.lanes):
        if not <double>own[lane] <= <double>inherited[lane] + rounding * sizes.data[lane]:
            return False
    return True


def evaluated(Model values not None, list own not None, list inherited not None, inputs,
              Excess excess, bint negated, tuple caps, double rounding, double limit):
    """The piece of a tape's `read`. It keeps its inputs unless it is settled. Its own error is its
    looseness, if it is below the limit."""
    cdef double new, old, loose = 0
    errors = []
    for lane in range(values.lanes):
        new, old = own[lane], inherited[lane]
        loose = max(loose, new)
        errors.append(new + old)
    if is_settled(values, own, inherited, rounding):
        return Piece(values, None, inputs.moment, 0, errors, excess, negated, caps)
    return Piece(values, inputs, inputs.moment, loose if loose < limit else 0, inherited, excess,
                 negated, caps)


cdef class Piece:
    """Expressions over a box of starts and a stretch of one step, or at a landmark.

    `values` encloses them, or is None with the `failure`. `caps` are further ranges, as (lane, low,
    high), that hold throughout. The piece's *score* is the excess, or minus that if `negated`: it
    is in [low, high], and at the middle time in [middle_low, middle_high].

    The rest only steers. `inputs` are kept while evaluating again on a smaller piece would beat
    restricting `values`. `looseness` is the evaluation's own error, if halving the time may shrink
    it, and `errors` are each expression's that no halving will.
    """

    def __init__(self, Model values, inputs, moment, double looseness, list errors not None,
                 Excess excess, bint negated, tuple caps not None, HalfSpace side=None,
                 failure=None):
        self.values, self.inputs, self.moment, self.failure = values, inputs, moment, failure
        self.instant, self.jumped = moment.instant, moment.jumped
        self.looseness, self.errors, self.width = looseness, errors, len(errors)
        self.excess, self.negated, self.caps, self.side = excess, negated, caps, side
        if (excess is not None and excess.width > self.width) or (
                values is not None and values.lanes != self.width):
            raise ValueError("the expressions do not fit")
        self.measure()

    def __reduce__(self):
        return Piece, (self.values, self.inputs, self.moment, self.looseness, self.errors,
                       self.excess, self.negated, self.caps, None, self.failure)

    cdef int measure(self) except -1:
        """`ranges` holds [whole, middle][lane][low, high]."""
        cdef long lane, middle, width = self.width
        cdef double low, high
        cdef double* ranges
        self.ranges, self.error = zeros(4 * width), 0
        if self.values is not None:
            require_fit(self.values, self.side)
        for middle in range(2):
            ranges = self.ranges.data + 2 * width * middle
            for lane in range(width):
                low, high = -INFINITY, INFINITY
                if self.values is not None:
                    low, high = extent_within(self.values, lane, middle, self.side)
                ranges[2 * lane], ranges[2 * lane + 1] = low, high
            for lane, low, high in self.caps:
                if not 0 <= lane < width:
                    raise IndexError("no such lane")
                ranges[2 * lane] = larger(ranges[2 * lane], low)
                ranges[2 * lane + 1] = -larger(-ranges[2 * lane + 1], -high)
        if self.excess is None:
            return 0
        for lane in range(1, width):
            self.error = max(self.error, <double>self.errors[lane])
        low, high = self.excess.of(self.ranges.data)
        self.low, self.high = (-high, -low) if self.negated else (low, high)
        low, high = self.excess.of(self.ranges.data + 2 * width)
        self.middle_low, self.middle_high = (-high, -low) if self.negated else (low, high)
        return 0

    @property
    def whole(self):
        """Each expression's range."""
        cdef const double* ranges = self.ranges.data
        return [(ranges[2 * lane], ranges[2 * lane + 1]) for lane in range(self.width)]

    @property
    def middle(self):
        """Each expression's range at the middle time."""
        cdef const double* ranges = self.ranges.data + 2 * self.width
        return [(ranges[2 * lane], ranges[2 * lane + 1]) for lane in range(self.width)]

    def half(self, int axis, bint upper):
        """The values, restricted to half the range of one variable."""
        if self.values is None:
            raise ValueError("the piece has no values")
        cdef Model values = self.values.remapped(self.values.space.half(axis, upper), True)
        return Piece(values, None, self.moment, 0, self.errors, self.excess, self.negated,
                     self.caps)

    def within(self, HalfSpace side not None):
        """The same piece, with the ranges that hold on a half-space. It cannot be halved."""
        return Piece(self.values, None, self.moment, self.looseness, self.errors, self.excess,
                     self.negated, self.caps, side, self.failure)
