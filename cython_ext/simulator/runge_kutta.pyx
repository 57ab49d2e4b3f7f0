"""Differential algebra for the heuristic method: formulas, and Runge-Kutta steps through them.

Nothing here is a bound. It runs the Taylor-model kernels on buffers that are allocated once.
Where a formula is undefined, its result is not finite.
"""
import numpy as np

from libc.math cimport NAN, pow
from libc.string cimport memcpy, memset

from rigor.kernels.rigorous.backend cimport Array, Backend, Pairs, zeros
from rigor.kernels.rigorous.model cimport (
    ALL_PAIRS, VARYING_LEFT, Matrix, Model, as_array, blank, pairs_of
)
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.simulator.float_tape cimport find_waves, wave_loop


cdef class JetTerm:
    """A vector of polynomials. This one is set from outside."""
    cdef Backend backend
    cdef Model value

    def __init__(self, Backend backend not None, Space space not None, long width):
        self.backend, self.value = backend, blank(backend, space, width)

    cdef int compute(self) except -1:
        return 0

    cdef Model spare(self):
        return blank(self.backend, self.value.space, self.value.lanes)

    cdef int require_like(self, JetTerm other) except -1:
        if other.value.space is not self.value.space or other.value.lanes != self.value.lanes:
            raise ValueError("the terms differ in their monomials or their width")
        return 0


cdef class JetGather(JetTerm):
    """Its lanes are lanes of other terms, given as (term, first, count)."""
    cdef list sources
    cdef long[:, ::1] spans

    def __init__(self, Backend backend, Space space, list runs):
        cdef JetTerm source
        super().__init__(backend, space, sum([count for _, _, count in runs]))
        for source, first, count in runs:
            if source.value.space is not space or not 0 <= first <= source.value.lanes - count:
                raise ValueError("no such lanes")
        self.sources = [run[0] for run in runs]
        self.spans = np.array([run[1:] for run in runs], dtype=np.long).reshape(-1, 2)

    cdef int compute(self) except -1:
        cdef long i, k, lane, stride, lanes = self.value.lanes
        cdef double* source
        cdef double* out = self.value.values
        for i in range(self.spans.shape[0]):
            source = (<JetTerm>self.sources[i]).value.values + self.spans[i, 0]
            stride = (<JetTerm>self.sources[i]).value.lanes
            for lane in range(self.spans[i, 1]):
                for k in range(self.value.rows):
                    out[k * lanes] = source[k * stride + lane]
                out += 1
        return 0


cdef class Affine(JetTerm):
    """offset + arg times a matrix [arg's lane][lane]. With no arg, a constant."""
    cdef JetTerm arg
    cdef Matrix matrix
    cdef const double[::1] offset

    def __init__(self, Backend backend, Space space, offset, JetTerm arg=None, matrix=None):
        super().__init__(backend, space, len(offset))
        self.arg, self.offset = arg, offset
        if arg is not None:
            if arg.value.space is not space:
                raise ValueError("the terms differ in their monomials")
            self.matrix = Matrix(backend, arg.value.lanes, len(offset), matrix.ravel().tolist())

    cdef int compute(self) except -1:
        cdef long rows = self.value.rows, lanes = self.value.lanes
        memcpy(self.value.values, &self.offset[0], lanes * sizeof(double))
        if self.arg is None:
            return 0
        memset(self.value.values + lanes, 0, (rows - 1) * lanes * sizeof(double))
        return self.backend.multiply(self.value, self.arg.value, self.matrix, 0, rows)


cdef class JetProduct(JetTerm):
    cdef JetTerm left, right
    cdef Pairs pairs

    def __init__(self, JetTerm left not None, JetTerm right not None):
        super().__init__(left.backend, left.value.space, left.value.lanes)
        self.require_like(right)
        self.left, self.right, self.pairs = left, right, pairs_of(left.value.space, ALL_PAIRS)

    cdef int compute(self) except -1:
        return self.backend.convolve(self.value, self.left.value, self.right.value, self.pairs, 0,
                                     self.value.rows, 1, None, None)


cdef class JetWave(JetTerm):
    """sin or cos. With D multiplying each term by its degree, D sin U = cos U DU, and so on."""
    cdef JetTerm arg
    cdef Model sine, cosine, scaled
    cdef wave_loop waves
    cdef Pairs pairs

    def __init__(self, JetTerm arg not None, str name):
        super().__init__(arg.backend, arg.value.space, arg.value.lanes)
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
        self.waves(self.sine.values, arg, lanes, 0)
        self.waves(self.cosine.values, arg, lanes, 0.5)
        for degree in range(1, space.order + 1):
            first, last = space.first[degree], space.first[degree + 1]
            for i in range(first * lanes, last * lanes):
                scaled[i] = degree * arg[i]
            self.backend.convolve(self.sine, self.scaled, self.cosine, self.pairs, first, last,
                                  degree, self.cosine, self.sine)
        return 0


cdef class Series(JetTerm):
    """A power: its binomial series at the constant term, by Horner's rule."""
    cdef JetTerm arg
    cdef double exponent
    cdef Array coefficients
    cdef Model scratch
    cdef Pairs pairs

    def __init__(self, JetTerm arg not None, double exponent):
        super().__init__(arg.backend, arg.value.space, arg.value.lanes)
        self.arg, self.exponent = arg, exponent
        self.coefficients = zeros((arg.value.space.order + 3) * arg.value.lanes)
        self.scratch, self.pairs = self.spare(), pairs_of(arg.value.space, VARYING_LEFT)

    cdef int compute(self) except -1:
        cdef int power, order = self.value.space.order
        cdef long lane, last, lanes = self.value.lanes
        cdef double* c = self.coefficients.data
        for lane in range(lanes):
            power_series(c + lane * (order + 3), order, self.arg.value.values[lane], self.exponent)
        for power in range(order, -1, -1):
            # Only these terms survive the products that are still to come.
            last = self.value.space.first[order - power + 1]
            self.backend.convolve(self.scratch, self.arg.value, self.value, self.pairs, 1, last, 1,
                                  None, None)
            memcpy(self.value.values, self.scratch.values, last * lanes * sizeof(double))
            for lane in range(lanes):
                self.value.values[lane] = c[lane * (order + 3) + power]
        return 0


cdef void power_series(double* c, int n, double x, double exponent) noexcept:
    c[0] = pow(x, exponent)
    for k in range(1, n + 1):
        c[k] = c[k - 1] * (exponent - k + 1) / (k * x)


cdef class Larger(JetTerm):
    """In each lane, the one with the larger constant term; `right` at a tie."""
    cdef JetTerm left, right

    def __init__(self, JetTerm left not None, JetTerm right not None):
        super().__init__(left.backend, left.value.space, left.value.lanes)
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
        super().__init__(arg.backend, arg.value.space, arg.value.lanes)
        if slope.input.space is not arg.value.space or not (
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
    cdef list terms
    cdef Model input, output

    def __init__(self, list terms):
        self.terms = [<JetTerm?>term for term in terms]
        self.input, self.output = (<JetTerm>terms[0]).value, (<JetTerm>terms[-1]).value

    cdef int load(self, const double[:, ::1] values) except -1:
        if values.shape[0] != self.input.rows or values.shape[1] != self.input.lanes:
            raise ValueError("the values do not fit the program")
        if self.input.lanes:
            memcpy(self.input.values, &values[0, 0],
                   self.input.rows * self.input.lanes * sizeof(double))
        return 0

    cdef int run(self) except -1:
        for term in self.terms:
            (<JetTerm>term).compute()
        return 0

    def __call__(self, values):
        """The output for an input, both as [monomial][lane]."""
        self.load(np.ascontiguousarray(values))
        self.run()
        return as_array(self.output.values, self.output.rows * self.output.lanes).reshape(
            self.output.rows, self.output.lanes)

    def slopes(self, values, const double[:, ::1] weights):
        """As a vector field, its value at each stage of an explicit step, as [stage][coefficient].

        Stage i is taken at `values` plus the earlier slopes times weights[i].
        """
        cdef long stage, stages = weights.shape[0], size = self.input.rows * self.input.lanes
        if self.output.rows * self.output.lanes != size or weights.shape[1] != stages:
            raise ValueError("a step needs a vector field and a square tableau")
        cdef const double[:, ::1] start = np.ascontiguousarray(values)
        result = np.empty((stages, size))
        cdef double[:, ::1] slopes = result
        for stage in range(stages):
            self.load(start)
            self.input.backend.loops.multiply(
                self.input.values, &weights[stage, 0], &slopes[0, 0], 1, stage, size)
            self.run()
            memcpy(&slopes[stage, 0], self.output.values, size * sizeof(double))
        return result
