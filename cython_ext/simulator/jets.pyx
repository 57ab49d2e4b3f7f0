"""Differential algebra for the heuristic method: formulas, on a batch of subdomains at once.

Nothing here is a bound. It runs the Taylor-model kernels on buffers that are allocated once.
Where a formula is undefined, its result is not finite.

Values are laid out as [monomial][lane][copy], so that even a scalar's loops vectorise.
"""
import numpy as np

from libc.math cimport NAN, pow, sqrt
from libc.string cimport memcpy, memset

from rigor.kernels.rigorous.backend cimport Array, Backend, Pairs, zeros
from rigor.kernels.rigorous.model cimport (
    ALL_PAIRS, CONSTANT_LEFT, VARYING_LEFT, Matrix, Model, as_array, blank, exact_matrix, pairs_of
)
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.simulator.float_tape cimport find_waves, wave_loop


cdef class Batch:
    """What the terms of a program share: their monomials, and the number of copies."""

    def __init__(self, Backend backend not None, Space space not None, long copies=1):
        if copies < 1:
            raise ValueError("a batch needs a copy")
        self.backend, self.space, self.copies = backend, space, copies
        self.idle = np.zeros(copies, np.uint8)


cdef class JetTerm:
    """A vector of polynomials for each copy. This one is set from outside."""

    def __init__(self, Batch batch not None, long width):
        self.batch, self.backend, self.width = batch, batch.backend, width
        self.value = blank(batch.backend, batch.space, width * batch.copies)
        self.order, self.rows = batch.space.order, batch.space.size

    def keep_to_constants(self):
        """Its polynomials are known to be constant, so it need not compute their other terms."""
        self.order, self.rows = 0, 1

    cdef int compute(self) except -1:
        return 0

    cdef Model spare(self):
        return blank(self.backend, self.value.space, self.value.lanes)

    cdef int require_like(self, JetTerm other) except -1:
        if other.batch is not self.batch or other.width != self.width:
            raise ValueError("the terms differ in their batch or their width")
        return 0


cdef class JetGather(JetTerm):
    """Its lanes are lanes of other terms, given as (term, first, count)."""
    cdef list sources
    cdef long[:, ::1] spans

    def __init__(self, Batch batch, list runs):
        cdef JetTerm source
        super().__init__(batch, sum([count for _, _, count in runs]))
        for source, first, count in runs:
            if source.batch is not batch or not 0 <= first <= first + count <= source.width:
                raise ValueError("no such lanes")
        self.sources = [run[0] for run in runs]
        spans = np.array([run[1:] for run in runs], dtype=np.long).reshape(-1, 2)
        self.spans = spans * batch.copies

    cdef int compute(self) except -1:
        cdef long i, k, count, stride, lanes = self.value.lanes
        cdef double* source
        cdef double* out = self.value.values
        for i in range(self.spans.shape[0]):
            source = (<JetTerm>self.sources[i]).value.values + self.spans[i, 0]
            stride, count = (<JetTerm>self.sources[i]).value.lanes, self.spans[i, 1]
            for k in range(min(self.rows, (<JetTerm>self.sources[i]).rows)):
                copy_short(out + k * lanes, source + k * stride, count)
            out += count
        return 0


cdef inline void copy_short(double* out, const double* source, long count) noexcept:
    """In pieces of a fixed size, which the compiler copies without a call."""
    cdef long i = 0
    while i + 16 <= count:
        memcpy(out + i, source + i, 16 * sizeof(double))
        i += 16
    while i < count:
        out[i] = source[i]
        i += 1


cdef class Affine(JetTerm):
    """offset + arg times a matrix [arg's lane][lane]. With no arg, a constant."""
    cdef JetTerm arg
    cdef Matrix matrix
    cdef const double[::1] offset

    def __init__(self, Batch batch, offset, JetTerm arg=None, matrix=None):
        cdef const double[:, ::1] entries
        super().__init__(batch, len(offset))
        self.arg, self.offset = arg, np.repeat(offset, batch.copies)
        if arg is not None:
            if arg.batch is not batch or matrix.shape != (arg.width, self.width):
                raise ValueError("the matrix does not fit")
            entries = np.ascontiguousarray(matrix if batch.copies == 1 else matrix.T)
            self.matrix = exact_matrix(self.backend, entries.shape[0], entries.shape[1],
                                       &entries[0, 0])

    cdef int compute(self) except -1:
        cdef long k, rows = self.rows, lanes = self.value.lanes
        memcpy(self.value.values, &self.offset[0], lanes * sizeof(double))
        if self.arg is None:
            return 0
        memset(self.value.values + lanes, 0, (rows - 1) * lanes * sizeof(double))
        if self.batch.copies == 1:
            return self.backend.multiply(self.value, self.arg.value, self.matrix, 0, rows)
        if self.width == self.arg.width == 1:
            self.backend.loops.multiply(self.value.values, self.matrix.values,
                                        self.arg.value.values, 1, 1, rows * lanes)
            return 0
        for k in range(rows):
            self.backend.loops.multiply(
                self.value.values + k * lanes, self.matrix.values,
                self.arg.value.values + k * self.arg.value.lanes, self.width, self.arg.width,
                self.batch.copies)
        return 0


cdef class JetProduct(JetTerm):
    cdef JetTerm left, right
    cdef Pairs pairs

    def __init__(self, JetTerm left not None, JetTerm right not None):
        super().__init__(left.batch, left.width)
        self.require_like(right)
        self.left, self.right = (left, right) if right.order else (right, left)
        self.pairs = pairs_of(left.value.space, ALL_PAIRS if self.left.order else CONSTANT_LEFT)

    cdef int compute(self) except -1:
        return self.backend.convolve(self.value, self.left.value, self.right.value, self.pairs, 0,
                                     self.rows, 1, None, None)


cdef class JetWave(JetTerm):
    """sin or cos. With D multiplying each term by its degree, D sin U = cos U DU, and so on."""
    cdef JetTerm arg
    cdef Model sine, cosine, scaled
    cdef wave_loop waves
    cdef Pairs pairs

    def __init__(self, JetTerm arg not None, str name):
        super().__init__(arg.batch, arg.width)
        self.arg, self.pairs = arg, pairs_of(arg.value.space, VARYING_LEFT)
        self.sine, self.cosine, self.scaled = self.spare(), self.spare(), self.spare()
        self.value = {"sin": self.sine, "cos": self.cosine}[name]
        self.waves = find_waves(self.backend.instructions.encode())

    cdef int compute(self) except -1:
        cdef Space space = self.value.space
        cdef long i, lanes = self.value.lanes
        cdef int degree, first, last
        cdef double* scaled = self.scaled.values
        cdef const double* arg = self.arg.value.values
        if space.order or self.value is self.sine:
            self.waves(self.sine.values, arg, lanes, 0)
        if space.order or self.value is self.cosine:
            self.waves(self.cosine.values, arg, lanes, 0.5)
        for degree in range(1, space.order + 1):
            first, last = space.first[degree], space.first[degree + 1]
            for i in range(first * lanes, last * lanes):
                scaled[i] = degree * arg[i]
            self.backend.convolve(self.sine, self.scaled, self.cosine, self.pairs, first, last,
                                  degree, self.cosine, self.sine)
        return 0


cdef class JetPower(JetTerm):
    """A power W = U^a. With D multiplying each term by its degree, U DW = a W DU.

    So with V = U / U_0, d W_d is the sum over i from 1 to d of ((a + 1) i - d) V_i W_(d-i).
    """
    cdef JetTerm arg
    cdef double exponent
    cdef Array inverses
    cdef Model scaled
    cdef Pairs pairs

    def __init__(self, JetTerm arg not None, double exponent):
        super().__init__(arg.batch, arg.width)
        self.arg, self.exponent, self.inverses = arg, exponent, zeros(arg.value.lanes)
        self.scaled, self.pairs = self.spare(), pairs_of(arg.value.space, VARYING_LEFT)

    cdef int compute(self) except -1:
        cdef Space space = self.value.space
        cdef int degree, i
        cdef long k, lanes = self.value.lanes
        cdef const double* arg = self.arg.value.values
        for k in range(lanes):
            self.value.values[k] = power(arg[k], self.exponent)
            self.inverses.data[k] = 1 / arg[k]
        for degree in range(1, self.order + 1):
            memset(self.scaled.values, 0, space.first[degree + 1] * lanes * sizeof(double))
            for i in range(1, degree + 1):
                for k in range(space.first[i], space.first[i + 1]):
                    self.backend.loops.add_products(
                        self.scaled.values + k * lanes, arg + k * lanes, self.inverses.data,
                        (self.exponent + 1) * i - degree, lanes)
            self.backend.convolve(self.value, self.scaled, self.value, self.pairs,
                                  space.first[degree], space.first[degree + 1], degree, None, None)
        return 0


cdef inline double power(double x, double exponent) noexcept:
    """The usual ones are far quicker without the C library."""
    if exponent == -1:
        return 1 / x
    if exponent == 0.5:
        return sqrt(x)
    if exponent == -0.5 or exponent == -1.5:
        return 1 / sqrt(x) if exponent == -0.5 else 1 / sqrt(x) / x
    return pow(x, exponent)


cdef class Larger(JetTerm):
    """In each lane, the one with the larger constant term; `right` at a tie."""
    cdef JetTerm left, right

    def __init__(self, JetTerm left not None, JetTerm right not None):
        super().__init__(left.batch, left.width)
        self.require_like(right)
        self.left, self.right = left, right

    cdef int compute(self) except -1:
        cdef long i, lanes = self.value.lanes
        cdef const double* left = self.left.value.values
        cdef const double* right = self.right.value.values
        cdef double lead
        for i in range(self.value.rows * lanes):
            lead = left[i % lanes] - right[i % lanes]
            self.value.values[i] = left[i] if lead > 0 else right[i] if lead <= 0 else NAN
        return 0


cdef class Recurrence(JetTerm):
    """Any other function. `slope` maps [U, W] to G, and DW = G DU gives one more degree of W."""
    cdef JetTerm arg
    cdef object function
    cdef JetProgram slope
    cdef bint feeds_back
    cdef Model scaled
    cdef Pairs pairs

    def __init__(self, JetTerm arg not None, function, JetProgram slope not None, bint feeds_back):
        super().__init__(arg.batch, arg.width)
        if slope.batch is not arg.batch or not (
                slope.input.lanes == 2 * slope.output.lanes == 2 * arg.value.lanes):
            raise ValueError("the slope does not fit")
        self.arg, self.function, self.slope, self.feeds_back = arg, function, slope, feeds_back
        self.scaled, self.pairs = self.spare(), pairs_of(arg.value.space, VARYING_LEFT)

    cdef int compute(self) except -1:
        cdef Space space = self.value.space
        cdef long i, lanes = self.value.lanes
        cdef int degree, first, last
        cdef const double* arg = self.arg.value.values
        cdef const double[::1] constants = self.function(as_array(arg, lanes))
        memcpy(self.value.values, &constants[0], lanes * sizeof(double))
        for degree in range(1, space.order + 1):
            if degree == 1 or self.feeds_back:
                self.find_slope()
            first, last = space.first[degree], space.first[degree + 1]
            for i in range(first * lanes, last * lanes):
                self.scaled.values[i] = degree * arg[i]
            self.backend.convolve(self.value, self.scaled, self.slope.output, self.pairs, first,
                                  last, degree, None, None)
        return 0

    cdef int find_slope(self) except -1:
        cdef long k, lanes = self.value.lanes, size = lanes * sizeof(double)
        for k in range(self.value.rows):
            memcpy(self.slope.input.values + 2 * k * lanes, self.arg.value.values + k * lanes, size)
            memcpy(self.slope.input.values + (2 * k + 1) * lanes, self.value.values + k * lanes,
                   size)
        return self.slope.run()


cdef class JetProgram:
    """Computes the terms in order. The first is the input and the last the output."""

    def __init__(self, list terms):
        self.terms = [<JetTerm?>term for term in terms]
        self.input, self.output = (<JetTerm>terms[0]).value, (<JetTerm>terms[-1]).value
        self.batch = (<JetTerm>terms[0]).batch

    cdef int run(self) except -1:
        for term in self.terms:
            (<JetTerm>term).compute()
        return 0

    def __call__(self, values):
        """The output for an input, both as [monomial][lane, copy]."""
        cdef const double[:, ::1] given = np.ascontiguousarray(values)
        if given.shape[0] != self.input.rows or given.shape[1] != self.input.lanes:
            raise ValueError("the values do not fit the program")
        if self.input.lanes:
            memcpy(self.input.values, &given[0, 0],
                   self.input.rows * self.input.lanes * sizeof(double))
        self.batch.idle[:] = False
        self.run()
        return as_array(self.output.values, self.output.rows * self.output.lanes).reshape(
            self.output.rows, self.output.lanes)
