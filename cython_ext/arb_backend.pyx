"""Arb coefficients at any precision.

Each coefficient is computed as an outward-rounded ball. Its midpoint is stored and its radius joins
the lane's error, so no rounding analysis of ours is involved.
"""
from flint import arb

from libc.math cimport INFINITY, isfinite

from cython_ext.backend cimport Backend, Block, Pairs
from cython_ext.balls cimport Balls, zero_balls
from cython_ext.space cimport Map
from cython_ext.upward cimport up

from cython_ext.balls import LINKED


cdef class ArbBackend(Backend):
    """With `linked` false, or if the self-test fails, only python-flint's objects are used."""
    cdef readonly bint linked

    def __init__(self, int precision, bint linked=True):
        super().__init__()
        self.name, self.precision, self.linked = "arb", precision, linked and LINKED

    cdef double rounding(self, long operations) noexcept:
        return 0

    cdef int prepare(self, Block block) except -1:
        block.balls = zero_balls(block.rows * block.lanes, self.linked, True)
        return 0

    cdef Balls terms(self, long count):
        """Room for shallow copies, side by side as arb_dot wants them."""
        return zero_balls(count, self.linked, False)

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
        cdef long i
        for i in range(count):
            (<Balls>out.balls).take(to + i, <Balls>a.balls, start + i)
        return Backend.copy(self, out, to, a, start, count)

    cdef int dot(self, Block out, long index, bint accumulate, Balls x, Balls y, long y_start,
                 long count, long divisor) except -1:
        cdef long lane = index % out.lanes
        cdef double radius
        out.values[index], radius = (<Balls>out.balls).dot(
            index, accumulate, x, y, y_start, count, divisor, self.precision)
        out.error[lane] = up(out.error[lane] + (
            radius if isfinite(out.values[index]) else INFINITY))
        return 0

    cdef int add(self, Block out, Block a, int sign) except -1:
        cdef Balls x = zero_balls(1, self.linked, True), source = a.balls
        cdef long i
        x.put(0, arb(sign))
        for i in range(out.rows * out.lanes):
            if not source.are_zero(i, 1):
                self.dot(out, i, True, x, source, i, 1, 1)
        return 0

    cdef int convolve(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                      int divisor, Block twin, Block twin_b) except -1:
        cdef long k, lane, start, count, longest = 0, lanes = out.lanes
        for k in range(first, last):
            longest = max(longest, pairs.end[k] - pairs.begin[k])
        cdef Balls x = self.terms(longest), y = self.terms(longest)
        # A monomial's factors never come after it, so each lane's first rows are all that is read.
        # Those of them that this call replaces are still zero, and so share no memory.
        cdef Balls left = self.terms(last), right = self.terms(last), twin_right = self.terms(last)
        for lane in range(lanes):
            for k in range(last):
                left.take(k, <Balls>a.balls, k * lanes + lane)
                right.take(k, <Balls>b.balls, k * lanes + lane)
                if twin is not None:
                    twin_right.take(k, <Balls>twin_b.balls, k * lanes + lane)
            for k in range(first, last):
                start, count = pairs.begin[k], pairs.end[k] - pairs.begin[k]
                x.gather(left, pairs.left + start, count)
                y.gather(right, pairs.right + start, count)
                self.dot(out, k * lanes + lane, False, x, y, 0, count, divisor)
                if twin is not None:
                    y.gather(twin_right, pairs.right + start, count)
                    self.dot(twin, k * lanes + lane, False, x, y, 0, count, -divisor)
        return 0

    cdef int combine(self, Block out, Block a, Map map, int first, int last) except -1:
        cdef Balls x = zero_balls(map.depth, self.linked, True), y = self.terms(map.depth)
        cdef long k, p, lane, count, lanes = out.lanes
        for k in range(first, last):
            count = map.start[k + 1] - map.start[k]
            if not count:
                continue
            if (count == 1 and map.weight[map.start[k]] == 1 and map.divisor[k] == 1
                    and (<Balls>out.balls).are_zero(k * lanes, lanes)):
                self.copy(out, k * lanes, a, map.index[map.start[k]] * lanes, lanes)
                continue
            # The old value joins the sum, times the divisor.
            x.put(count, arb(map.divisor[k]))
            for p in range(count):
                x.put(p, arb(map.weight[map.start[k] + p]))
            for lane in range(lanes):
                y.take(count, <Balls>out.balls, k * lanes + lane)
                for p in range(count):
                    y.take(p, <Balls>a.balls, map.index[map.start[k] + p] * lanes + lane)
                self.dot(out, k * lanes + lane, False, x, y, 0, count + 1, <long>map.divisor[k])
        return 0

    cdef int multiply(self, Block out, Block a, Block matrix, int first, int last) except -1:
        cdef long row, i, j, inner = matrix.rows, outer = matrix.lanes, groups = a.lanes // inner
        cdef Balls columns = self.terms(inner * outer), x = self.terms(inner), source = a.balls
        for j in range(outer):
            for i in range(inner):
                columns.take(j * inner + i, <Balls>matrix.balls, i * outer + j)
        for row in range(first * groups, last * groups):
            if source.are_zero(row * inner, inner):
                continue
            for i in range(inner):
                x.take(i, source, row * inner + i)
            for j in range(outer):
                self.dot(out, row * outer + j, True, x, columns, j * inner, inner, 1)
        return 0

    cdef int sine(self, Block sine, Block cosine, Block a) except -1:
        self.apply(arb.sin, sine, a)
        return self.apply(arb.cos, cosine, a)
