"""Arb coefficients at any precision.

Each coefficient is computed as an outward-rounded ball. Its midpoint is stored and its radius joins
the lane's error, so no rounding analysis of ours is involved. Stored balls are never changed.
"""
import ctypes
import sys

import flint
from flint import arb, ctx

from cpython.object cimport PyObject, PyTypeObject
from libc.math cimport INFINITY, isfinite

from cython_ext.backend cimport Array, Backend, Block, Pairs, zeros
from cython_ext.space cimport Map
from cython_ext.upward cimport up

# FLINT 3's arb_struct, which ends a Python arb: a midpoint of four words and a radius of two.
cdef struct Ball:
    long midpoint[4]
    long radius[2]

cdef void (*arb_dot)(Ball*, const Ball*, int, const Ball*, long, const Ball*, long, long,
                     long) noexcept nogil
cdef void (*arb_div_si)(Ball*, const Ball*, long, long) noexcept nogil
cdef void (*mag_zero)(long*) noexcept nogil
cdef double (*mag_get_d)(const long*) noexcept nogil  # An upper bound.
cdef double (*arf_get_d)(const long*, int) noexcept nogil
cdef int NEAREST = 4
cdef Py_ssize_t OFFSET = arb.__basicsize__ - sizeof(Ball)
cdef PyTypeObject* BALL_TYPE = <PyTypeObject*>arb
cdef tuple NO_ARGUMENTS = ()
cdef object ZERO = arb(0), ONE = arb(1), MINUS_ONE = arb(-1)


cdef inline Ball* inside(ball) noexcept:
    return <Ball*>(<char*><void*>ball + OFFSET)


cdef void* symbol(library, str name) except NULL:
    return <void*><size_t>ctypes.cast(library[name], ctypes.c_void_p).value


cdef bint link() except -1:
    """Find Arb's C functions in python-flint, if its version and a self-test allow."""
    global arb_dot, arb_div_si, mag_zero, mag_get_d, arf_get_d
    if not flint.__FLINT_VERSION__.startswith("3.") or sizeof(long) != 8 or OFFSET != 24:
        return False
    try:
        library = ctypes.CDLL(sys.modules["flint.types.arb"].__file__)
        (<void**>&arb_dot)[0] = symbol(library, "arb_dot")
        (<void**>&arb_div_si)[0] = symbol(library, "arb_div_si")
        (<void**>&mag_zero)[0] = symbol(library, "mag_zero")
        (<void**>&mag_get_d)[0] = symbol(library, "mag_get_d")
        (<void**>&arf_get_d)[0] = symbol(library, "arf_get_d")
    except (OSError, AttributeError):
        return False
    three, result = arb(3), arb(0)
    arb_dot(inside(result), inside(ONE), 0, inside(three), 1, inside(three), 1, 1, 64)
    arb_div_si(inside(result), inside(result), -4, 64)
    if not result == arb(-2.5) or arf_get_d(inside(result).midpoint, NEAREST) != -2.5:
        return False
    wide = arb(1, (1, -3))
    return 0.125 <= mag_get_d(inside(wide).radius) <= 0.126


LINKED = link()


cdef class Terms:
    """Balls side by side, as arb_dot wants them. The structs are shallow, read-only copies."""
    cdef list balls
    cdef Array memory
    cdef Ball* structs

    def __init__(self, long count):
        self.balls, self.memory = [ZERO] * count, zeros(6 * count)
        self.structs = <Ball*>self.memory.data

    cdef inline void set(self, long i, ball) noexcept:
        self.balls[i] = ball
        self.structs[i] = inside(ball)[0]

    cdef void load(self, Block block, long lane, long rows) noexcept:
        """Take the first rows of one lane."""
        cdef long row
        for row in range(rows):
            self.set(row, block.balls[row * block.lanes + lane])

    cdef inline void pick(self, Terms source, const int* rows, long count, bint linked) noexcept:
        """Take those terms. When linked, only structs are copied: the source keeps the balls."""
        cdef long i
        cdef Ball* to = self.structs
        cdef const Ball* structs = source.structs
        if linked:
            for i in range(count):
                to[i] = structs[rows[i]]
        else:
            for i in range(count):
                self.balls[i] = source.balls[rows[i]]


cdef bint is_blank(Block block, long start, long count) noexcept:
    """Whether those entries have never been written, and so are exactly zero."""
    cdef long i
    for i in range(start, start + count):
        if block.balls[i] is not ZERO:
            return False
    return True


cdef class ArbBackend(Backend):
    """With `linked` false, or if the self-test fails, only python-flint's objects are used."""
    cdef readonly bint linked

    def __init__(self, int precision, bint linked=True):
        super().__init__()
        self.name, self.precision, self.linked = "arb", precision, linked and LINKED

    cdef double rounding(self, long operations) noexcept:
        return 0

    cdef int prepare(self, Block block) except -1:
        block.balls = [ZERO] * (block.rows * block.lanes)
        return 0

    cdef object get(self, Block block, long index):
        return block.balls[index]

    cdef int put(self, Block block, long index, ball) except -1:
        cdef long lane = index % block.lanes
        block.balls[index], block.values[index] = ball.mid(), float(ball)
        block.error[lane] = up(block.error[lane] + (
            float(ball.rad()) if ball.is_finite() else INFINITY))
        return 0

    cdef int set(self, Block block, long index, double value) except -1:
        block.balls[index], block.values[index] = arb(value), value
        return 0

    cdef int copy(self, Block out, long to, Block a, long start, long count) except -1:
        cdef long i
        for i in range(count):
            out.balls[to + i] = a.balls[start + i]
        return Backend.copy(self, out, to, a, start, count)

    cdef int dot(self, Block out, long index, initial, Terms x, Terms y, long y_start,
                 long count, long divisor) except -1:
        """Store (initial + the sum of x[i] * y[y_start + i]) / divisor."""
        cdef long i, lane = index % out.lanes
        if not self.linked:
            with ctx.workprec(self.precision):
                for i in range(count):
                    initial = initial + x.balls[i] * y.balls[y_start + i]
                return self.put(out, index, initial / divisor)
        result = BALL_TYPE.tp_new(<type>BALL_TYPE, <PyObject*>NO_ARGUMENTS, NULL)
        cdef Ball* ball = inside(result)
        arb_dot(ball, NULL if initial is ZERO else inside(initial), 0, x.structs, 1,
                y.structs + y_start, 1, count, self.precision)
        if divisor != 1:
            arb_div_si(ball, ball, divisor, self.precision)
        out.balls[index], out.values[index] = result, arf_get_d(ball.midpoint, NEAREST)
        out.error[lane] = up(out.error[lane] + (
            mag_get_d(ball.radius) if isfinite(out.values[index]) else INFINITY))
        mag_zero(ball.radius)
        return 0

    cdef int add(self, Block out, Block a, int sign) except -1:
        cdef Terms x = Terms(1), y = Terms(1)
        cdef long i
        x.set(0, ONE if sign > 0 else MINUS_ONE)
        for i in range(out.rows * out.lanes):
            if a.balls[i] is not ZERO:
                y.set(0, a.balls[i])
                self.dot(out, i, out.balls[i], x, y, 0, 1, 1)
        return 0

    cdef int convolve(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                      int divisor, Block twin, Block twin_b) except -1:
        cdef long k, lane, start, count, longest = 0, lanes = out.lanes
        for k in range(first, last):
            longest = max(longest, pairs.end[k] - pairs.begin[k])
        cdef Terms x = Terms(longest), y = Terms(longest)
        # A monomial's factors never come after it, so each lane's first rows are all that is read.
        cdef Terms left = Terms(last), right = Terms(last), twin_right = Terms(last)
        for lane in range(lanes):
            left.load(a, lane, last)
            right.load(b, lane, last)
            if twin is not None:
                twin_right.load(twin_b, lane, last)
            for k in range(first, last):
                start, count = pairs.begin[k], pairs.end[k] - pairs.begin[k]
                x.pick(left, pairs.left + start, count, self.linked)
                y.pick(right, pairs.right + start, count, self.linked)
                self.dot(out, k * lanes + lane, ZERO, x, y, 0, count, divisor)
                if twin is not None:
                    y.pick(twin_right, pairs.right + start, count, self.linked)
                    self.dot(twin, k * lanes + lane, ZERO, x, y, 0, count, -divisor)
        return 0

    cdef int combine(self, Block out, Block a, Map map, int first, int last) except -1:
        cdef Terms x = Terms(map.depth), y = Terms(map.depth)
        cdef long k, p, lane, count, lanes = out.lanes
        for k in range(first, last):
            count = map.start[k + 1] - map.start[k]
            if not count:
                continue
            if (count == 1 and map.weight[map.start[k]] == 1 and map.divisor[k] == 1
                    and is_blank(out, k * lanes, lanes)):
                self.copy(out, k * lanes, a, map.index[map.start[k]] * lanes, lanes)
                continue
            # The old value joins the sum, times the divisor.
            x.set(count, arb(map.divisor[k]))
            for p in range(count):
                x.set(p, arb(map.weight[map.start[k] + p]))
            for lane in range(lanes):
                y.set(count, out.balls[k * lanes + lane])
                for p in range(count):
                    y.set(p, a.balls[map.index[map.start[k] + p] * lanes + lane])
                self.dot(out, k * lanes + lane, ZERO, x, y, 0, count + 1, <long>map.divisor[k])
        return 0

    cdef int multiply(self, Block out, Block a, Block matrix, int first, int last) except -1:
        cdef long row, i, j, inner = matrix.rows, outer = matrix.lanes, groups = a.lanes // inner
        cdef Terms x = Terms(inner), columns = Terms(inner * outer)
        for j in range(outer):
            for i in range(inner):
                columns.set(j * inner + i, matrix.balls[i * outer + j])
        for row in range(first * groups, last * groups):
            if is_blank(a, row * inner, inner):
                continue
            for i in range(inner):
                x.set(i, a.balls[row * inner + i])
            for j in range(outer):
                self.dot(out, row * outer + j, out.balls[row * outer + j], x, columns, j * inner,
                         inner, 1)
        return 0

    cdef int sine(self, Block sine, Block cosine, Block a) except -1:
        self.apply(arb.sin, sine, a)
        return self.apply(arb.cos, cosine, a)
