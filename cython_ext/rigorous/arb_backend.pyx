"""Arb coefficients at any precision.

Each coefficient is computed as an outward-rounded ball. Its midpoint is stored and its radius joins
the lane's error. At a low precision, a sum of products reaches Arb as a ball from fixed.pxd.
"""
from flint import arb

from libc.math cimport INFINITY, isfinite

from rigor.kernels.rigorous.backend cimport Backend, Block, Pairs, Singles
from rigor.kernels.rigorous.balls cimport Balls, Borrowed, room_to_borrow, zero_balls
from rigor.kernels.rigorous.fixed cimport (
    LONGEST_FIXED_SUM, Columns, Fixed, Sum, fixed_dot, prefetch, unread_columns, wide
)
from rigor.kernels.rigorous.space cimport Map
from rigor.kernels.rigorous.upward cimport up

from rigor.kernels.rigorous.balls import LINKED

# Up to here, fixed point has 32 bits to spare.
MAX_FIXED_PRECISION = 80


cdef inline void record(Block out, long index, long lane, (double, double) result) noexcept:
    """Note a new coefficient's nearest double, and its radius."""
    out.values[index] = result[0]
    out.error[lane] = up(out.error[lane] + (result[1] if isfinite(result[0]) else INFINITY))


cdef class ArbBackend(Backend):
    """With `linked` false, or if the self-test fails, only python-flint's objects are used."""
    cdef readonly bint linked
    cdef bint fixed

    def __init__(self, int precision, bint linked=True):
        super().__init__()
        self.name, self.precision, self.linked = "arb", precision, linked and LINKED
        self.fixed = self.linked and precision <= MAX_FIXED_PRECISION

    cdef double rounding(self, long operations) noexcept:
        return 0

    cdef int prepare(self, Block block) except -1:
        block.balls = zero_balls(block.rows * block.lanes, self.linked)
        return 0

    cdef object get(self, Block block, long index):
        return (<Balls>block.balls).get(index)

    cdef int put(self, Block block, long index, ball) except -1:
        cdef long lane = index % block.lanes
        (<Balls>block.balls).put(index, ball.mid())
        block.values[index] = float(ball)
        block.error[lane] = up(block.error[lane] + (
            float(ball.rad()) if ball.is_finite() else INFINITY))
        return 0

    cdef int set(self, Block block, long index, double value) except -1:
        (<Balls>block.balls).put(index, arb(value))
        block.values[index] = value
        return 0

    cdef int copy(self, Block out, long to, Block a, long start, long count) except -1:
        (<Balls>out.balls).copy(to, <Balls>a.balls, start, 1, count)
        return Backend.copy(self, out, to, a, start, count)

    cdef int dot(self, Block out, long index, bint accumulate, Borrowed x, Borrowed y,
                 long divisor) except -1:
        record(out, index, index % out.lanes, (<Balls>out.balls).dot(
            index, accumulate, x, y, divisor, self.precision))
        return 0

    cdef void add_sum(self, Block out, long index, long lane, bint accumulate, Sum sum) noexcept:
        record(out, index, lane, (<Balls>out.balls).add_sum(index, accumulate, sum, self.precision))

    cdef Columns columns(self, Block a, long rows):
        return (<Balls>a.balls).columns(rows, a.lanes) if self.fixed and a.lanes else None

    cdef int add(self, Block out, Block a, int sign) except -1:
        cdef Balls factor = zero_balls(1, self.linked), source = a.balls
        cdef Borrowed x = room_to_borrow(1, self.linked), y = room_to_borrow(1, self.linked)
        cdef long i
        factor.put(0, arb(sign))
        x.borrow_next(factor, 0)
        for i in range(out.rows * out.lanes):
            if not source.are_zero(i, 1):
                y.borrow_run(source, i, 1, 1)
                self.dot(out, i, True, x, y, 1)
        return 0

    cdef int convolve(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                      int divisor, Block twin, Block twin_b) except -1:
        """In a series, the outputs are also operands. Both ways work from copies of the operands.

        A monomial's factors never come after it, so the rows before `last` are all that is read.
        """
        cdef long k, longest = 0
        for k in range(first, last):
            longest = max(longest, pairs.end[k] - pairs.begin[k])
        if longest <= LONGEST_FIXED_SUM and self.convolve_fixed(
                out, a, b, pairs, first, last, divisor, twin, twin_b):
            return 0
        return self.convolve_balls(out, a, b, pairs, first, last, divisor, twin, twin_b, longest)

    cdef bint convolve_single(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                              int divisor, Block twin, Block twin_b, Singles kept) except -1:
        return False

    cdef bint convolve_each(self, Block out, Block a, Block b, Pairs pairs) noexcept:
        return False

    cdef int convolve_balls(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                            int divisor, Block twin, Block twin_b, long longest) except -1:
        cdef long k, lane, start, count, lanes = out.lanes
        # One lane of each operand. The terms are borrowed from these, which no result changes.
        cdef Balls left = zero_balls(last, self.linked), right = zero_balls(last, self.linked)
        cdef Balls twin_right = zero_balls(0 if twin is None else last, self.linked)
        cdef Borrowed x = room_to_borrow(longest, self.linked)
        cdef Borrowed y = room_to_borrow(longest, self.linked)
        for lane in range(lanes):
            left.copy(0, <Balls>a.balls, lane, lanes, last)
            right.copy(0, <Balls>b.balls, lane, lanes, last)
            if twin is not None:
                twin_right.copy(0, <Balls>twin_b.balls, lane, lanes, last)
            for k in range(first, last):
                start, count = pairs.begin[k], pairs.end[k] - pairs.begin[k]
                x.borrow_at(left, pairs.left + start, count)
                y.borrow_at(right, pairs.right + start, count)
                self.dot(out, k * lanes + lane, False, x, y, divisor)
                if twin is not None:
                    y.borrow_at(twin_right, pairs.right + start, count)
                    self.dot(twin, k * lanes + lane, False, x, y, -divisor)
        return 0

    cdef bint convolve_fixed(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                             int divisor, Block twin, Block twin_b) except -1:
        """False, with nothing done, if the operands do not suit fixed point."""
        cdef Columns x = self.columns(a, last), y = self.columns(b, last)
        cdef Columns twin_y = y if twin is None else self.columns(twin_b, last)
        if x is None or y is None or twin_y is None:
            return False
        for lane in range(out.lanes):
            self.convolve_lane(out, lane, x, y, pairs, first, last, divisor)
            if twin is not None:
                self.convolve_lane(twin, lane, x, twin_y, pairs, first, last, -divisor)
        return True

    cdef void convolve_lane(self, Block out, long lane, Columns x, Columns y, Pairs pairs,
                            int first, int last, int divisor) noexcept:
        cdef const Fixed* left = x.entries + lane * x.rows
        cdef const Fixed* right = y.entries + lane * y.rows
        cdef long k, start
        for k in range(0, last, 4):  # A layer outgrows the cache, and is read out of order.
            prefetch(left + k)
            prefetch(right + k)
        for k in range(first, last):
            start = pairs.begin[k]
            self.add_sum(out, k * out.lanes + lane, lane, False, fixed_dot(
                left, pairs.left + start, right, pairs.right + start, pairs.end[k] - start,
                x.scales[lane] + y.scales[lane], divisor))

    cdef int combine(self, Block out, Block a, Map map, int first, int last) except -1:
        cdef Balls weights = zero_balls(map.depth, self.linked), source = a.balls, old = out.balls
        cdef Borrowed x = room_to_borrow(map.depth, self.linked)
        cdef Borrowed y = room_to_borrow(map.depth, self.linked)
        cdef long k, p, lane, count, lanes = out.lanes
        cdef bint fresh
        for k in range(first, last):
            count = map.start[k + 1] - map.start[k]
            if not count:
                continue
            fresh = old.are_zero(k * lanes, lanes)
            if fresh and count == 1 and map.weight[map.start[k]] == 1 and map.divisor[k] == 1:
                self.copy(out, k * lanes, a, map.index[map.start[k]] * lanes, lanes)
                continue
            for p in range(count):
                weights.put(p, arb(map.weight[map.start[k] + p]))
            # An old value joins the sum as its last term, times the divisor.
            weights.put(count, arb(map.divisor[k]))
            x.borrow_run(weights, 0, 1, count + 1)
            for lane in range(lanes):
                y.count = 0
                for p in range(count):
                    y.borrow_next(source, map.index[map.start[k] + p] * lanes + lane)
                if not fresh:
                    y.borrow_next(old, k * lanes + lane)
                self.dot(out, k * lanes + lane, False, x, y, <long>map.divisor[k])
        return 0

    cdef int multiply(self, Block out, Block a, Block matrix, int first, int last) except -1:
        if out is a:
            raise ValueError("a product cannot be written over its operand")
        cdef long row, j, inner = matrix.rows, outer = matrix.lanes, groups = a.lanes // inner
        cdef Balls source = a.balls, entries = matrix.balls
        cdef Borrowed column = room_to_borrow(inner, self.linked)
        cdef Borrowed terms = room_to_borrow(inner, self.linked)
        cdef Columns x = unread_columns(inner, 1)
        cdef Columns y = self.columns(matrix, inner) if inner <= LONGEST_FIXED_SUM else None
        cdef bint fixed
        cdef Sum sum
        cdef wide least
        for row in range(first * groups, last * groups):
            if source.are_zero(row * inner, inner):
                continue
            fixed = y is not None and x.read(source.structs + row * inner, 0, inner)
            terms.count = 0
            for j in range(outer):
                if fixed:
                    sum = fixed_dot(x.entries, NULL, y.entries + j * inner, NULL, inner,
                                    x.scales[0] + y.scales[j], 1)
                    # Lanes differ in their units, and a small one must keep its own precision.
                    least = <wide>sum.error << self.precision
                    if not -least < sum.total < least:
                        self.add_sum(out, row * outer + j, row % groups * outer + j, True, sum)
                        continue
                if not terms.count:  # Most rows never come this far.
                    terms.borrow_run(source, row * inner, 1, inner)
                column.borrow_run(entries, j, outer, inner)
                self.dot(out, row * outer + j, True, column, terms, 1)
        return 0

    cdef int sine(self, Block sine, Block cosine, Block a) except -1:
        self.apply(arb.sin, sine, a)
        return self.apply(arb.cos, cosine, a)
