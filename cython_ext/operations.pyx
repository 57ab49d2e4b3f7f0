"""The operations of a tape, which carry a state's error linearly.

The state is x = P + e, with P a polynomial and |e| <= box. For an operation with true value y,

    y = value + tangent e + r,    r = (sum of slope * the argument's r) + l,    |l| <= local,

where `value` and `tangent` are polynomials and `slope` is the derivative's mean between the
argument's polynomial and its true value. `residual` bounds r by taking magnitudes at every
operation. That is too coarse for a deep network, so there it only serves to enclose the slopes, and
`adjoint` encloses the signed product of slopes that carries l to the outputs.

On `value` and `tangent`, the Model's error is the operation's own, with its arguments' polynomials
taken as exact. Lanes of `tangent` are [state][entry], and of `adjoint` [output][entry].
"""
from libc.math cimport INFINITY
from libc.string cimport memset

from cython_ext.backend cimport Array, zeros
from cython_ext.model cimport ALL_PAIRS, Matrix, Model, add, blank, pairs_of
from cython_ext.upward cimport up


cdef class Sweep:
    """What one evaluation shares. `errors`, if given, holds e more tightly than the box."""


cdef class Operation:
    """Called in order: begin, expand for each degree, finish; then for each box, bound and pull."""

    def __init__(self, long width, list args):
        self.width, self.args = width, args
        self.varies = any([(<Operation?>arg).varies for arg in args])
        self.bounds = zeros((2 + SOURCES) * width)
        self.residual, self.spread = self.bounds.data, self.bounds.data + width
        self.local = self.bounds.data + 2 * width

    cdef int begin(self, Sweep sweep) except -1:
        self.value, self.tangent = blank(sweep.backend, sweep.space, self.width), None
        return 0

    cdef int expand(self, Sweep sweep, int degree) except -1:
        """Compute the value's terms of one degree, from the arguments' up to that degree."""
        return 0

    cdef int finish(self, Sweep sweep) except -1:
        """Bound the value's error, and compute the tangent."""
        return 0

    cdef int bound(self, Sweep sweep) except -1:
        """Bound l, r and (as `spread`) tangent e."""
        cdef long lane, column, width = self.width
        cdef double* norm
        memset(self.bounds.data, 0, (2 + SOURCES) * width * sizeof(double))
        if self.tangent is not None:
            norm = self.tangent.norm()
            sweep.backend.loops.multiply(self.spread, sweep.box.data, norm, 1, sweep.columns, width)
            sweep.backend.loops.multiply(self.local + SLOPE_TRUNCATION * width, sweep.box.data,
                                         self.tangent.error, 1, sweep.columns, width)
        self.inherit(sweep)
        for lane in range(width):
            self.local[lane] = 0 if self.exact else self.value.error[lane]
            for column in range(SOURCES):
                self.local[column * width + lane] = up(self.local[column * width + lane])
                self.residual[lane] += self.local[column * width + lane]
            self.residual[lane], self.spread[lane] = up(self.residual[lane]), up(self.spread[lane])
        return 0

    cdef int inherit(self, Sweep sweep) except -1:
        """Add the arguments' part of the residual, and the curvature's part of l."""
        return 0

    cdef int pull(self, Sweep sweep) except -1:
        """Add adjoint * slope to each argument's adjoint."""
        return 0

    cdef double deviation(self, long lane) noexcept:
        """A bound on y - value."""
        return up(self.spread[lane] + self.residual[lane])


cdef int receive(Operation arg, Model adjoint) except -1:
    arg.adjoint = adjoint if arg.adjoint is None else add(arg.adjoint, adjoint, 1)
    return 0


cdef class Input(Operation):
    """Its value is set from outside. An `exact` one is a polynomial: its error is ignored."""

    def __init__(self, long width, bint varies, bint exact):
        super().__init__(width, [])
        self.varies, self.exact = varies, exact

    cdef int begin(self, Sweep sweep) except -1:
        return 0


cdef class Linear(Operation):
    """offset + the sum of args[i] times matrices[i], on each group of len(offset) lanes."""
    cdef list matrices, transposes
    cdef Matrix offset
    cdef long depth

    def __init__(self, long width, list args, list matrices, list transposes, Matrix offset):
        super().__init__(width, args)
        self.matrices, self.transposes, self.offset = matrices, transposes, offset
        self.depth = 1 + sum([matrix.rows for matrix in matrices])

    cdef int expand(self, Sweep sweep, int degree) except -1:
        cdef long i
        if degree == 0:
            for i in range(0, self.width, self.offset.lanes):
                sweep.backend.copy(self.value, i, self.offset, 0, self.offset.lanes)
        for i in range(len(self.args)):
            sweep.backend.multiply(self.value, (<Operation>self.args[i]).value, self.matrices[i],
                                   sweep.space.first[degree], sweep.space.first[degree + 1])
        return 0

    cdef int finish(self, Sweep sweep) except -1:
        cdef Operation arg
        cdef Array scratch
        cdef long i, size = self.offset.lanes
        cdef double* offset = self.offset.bounds.data
        for i in range(self.width):
            self.value.error[i] = up(self.value.error[i] + offset[size + i % size]
                                     + sweep.backend.rounding(self.depth) * offset[i % size])
        if self.varies:
            self.tangent = blank(sweep.backend, sweep.slope_space, sweep.columns * self.width)
        for i in range(len(self.args)):
            arg = self.args[i]
            scratch = zeros(arg.width)
            self.value.add_image_error(arg.value, self.matrices[i], self.depth, False, scratch.data)
            if arg.varies:
                self.tangent.add_image(arg.tangent, self.matrices[i], self.depth, False)
        return 0

    cdef int inherit(self, Sweep sweep) except -1:
        cdef Matrix matrix
        cdef Array spread
        cdef long i
        if sweep.errors is not None and self.tangent is not None:
            spread = zeros(self.width)
            sweep.errors.add_image_bound(spread.data, self.tangent, 0)
            for i in range(self.width):
                if spread.data[i] < self.spread[i]:
                    self.spread[i] = spread.data[i]
        for i in range(len(self.args)):
            matrix = self.matrices[i]
            sweep.backend.loops.multiply(
                self.residual, (<Operation>self.args[i]).residual, matrix.bounds.data,
                self.width // matrix.lanes, matrix.rows, matrix.lanes)
        return 0

    cdef int pull(self, Sweep sweep) except -1:
        for arg, transpose in zip(self.args, self.transposes):
            if not (<Operation>arg).exact:
                receive(arg, self.adjoint.transform(transpose))
        return 0


cdef class Pointwise(Operation):
    """Works lane by lane. Argument i's slope lies within bend[i] of the Model slopes[i]."""

    def __init__(self, list args):
        super().__init__(args[0].width, args)
        self.bend, self.steepest = zeros(len(args) * self.width), INFINITY

    cdef int begin(self, Sweep sweep) except -1:
        self.slopes = []
        return Operation.begin(self, sweep)

    cdef int add_slope(self, Sweep sweep, Operation arg, Model slope) except -1:
        self.slopes.append(slope)
        if arg.varies:
            part = slope.tiled(sweep.columns).times(arg.tangent, False)
            self.tangent = part if self.tangent is None else add(self.tangent, part, 1)
        return 0

    cdef int find_bend(self, Sweep sweep) except -1:
        """Set `bend`, or raise if an argument may leave the set where the operation is smooth."""
        return 0

    cdef int inherit(self, Sweep sweep) except -1:
        cdef Operation arg
        cdef Model slope
        cdef double* norm
        cdef double bend, steep
        cdef long i, lane
        self.find_bend(sweep)
        for i in range(len(self.args)):
            arg, slope = self.args[i], self.slopes[i]
            norm = slope.norm()
            for lane in range(self.width):
                bend = self.bend.data[i * self.width + lane]
                steep = norm[lane] + slope.error[lane] + bend
                if steep > self.steepest:
                    steep = self.steepest
                self.residual[lane] += steep * arg.residual[lane]
                self.local[CURVATURE * self.width + lane] += bend * arg.spread[lane]
        return 0

    cdef int pull(self, Sweep sweep) except -1:
        cdef Model slope
        cdef long i, lane
        for i in range(len(self.args)):
            slope = (<Model>self.slopes[i]).into(sweep.adjoint_space)
            slope = slope.tiled(self.adjoint.lanes // self.width)
            for lane in range(slope.lanes):
                slope.error[lane] = up(
                    slope.error[lane] + self.bend.data[i * self.width + lane % self.width])
            receive(self.args[i], self.adjoint.times(slope, True))
        return 0


cdef class Product(Pointwise):
    """With a = A + da and b = B + db, ab - AB = (B + db/2) da + (A + da/2) db."""

    cdef int expand(self, Sweep sweep, int degree) except -1:
        return sweep.backend.convolve(
            self.value, (<Operation>self.args[0]).value, (<Operation>self.args[1]).value,
            pairs_of(sweep.space, ALL_PAIRS), sweep.space.first[degree],
            sweep.space.first[degree + 1], 1, None, None)

    cdef int finish(self, Sweep sweep) except -1:
        cdef Operation a = self.args[0], b = self.args[1]
        self.value.add_product_error(a.value, b.value)
        self.add_slope(sweep, a, b.value.remapped(sweep.space.into(sweep.slope_space), False))
        self.add_slope(sweep, b, a.value.remapped(sweep.space.into(sweep.slope_space), False))
        return 0

    cdef int find_bend(self, Sweep sweep) except -1:
        cdef long lane
        for lane in range(self.width):
            self.bend.data[lane] = (<Operation>self.args[1]).deviation(lane) / 2
            self.bend.data[self.width + lane] = (<Operation>self.args[0]).deviation(lane) / 2
        return 0
