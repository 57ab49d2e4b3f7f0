"""A chain of layers in differential algebra, with less work than its terms take one by one.

Each activation is expanded in one variable at its constant term, and composed with the rest of its
argument. A layer's terms of the top degree reach the outputs only linearly,
through the outputs' slopes at the constant terms. So they skip every later matrix, and a backward
sweep with one row for each output takes their place.
"""
from math import perm

import numpy as np

from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport Array, Pairs, zeros
from rigor.kernels.rigorous.model cimport VARYING_LEFT, pairs_of
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.simulator.float_tape cimport find_waves, wave_loop
from rigor.kernels.simulator.jets cimport JetProgram, JetTerm


cdef extern from "jet_loops.h":
    int MOST_QUARTIC_VARIABLES

    ctypedef struct sum_of_products:
        int row, count
        double factor

    ctypedef struct jet_loops:
        void (*load)(double*, const double*, double, long) noexcept nogil
        void (*add)(double*, const double*, long) noexcept nogil
        void (*scale)(double*, const double*, const double*, long, long) noexcept nogil
        void (*multiply)(double*, const double*, long, const double*, long, long,
                         long) noexcept nogil
        void (*follow)(double*, const sum_of_products*, long, const int*, long) noexcept nogil
        void (*quartic)(double*, const double*, const double*, const double*, int,
                        long) noexcept nogil
        void (*add_dots)(double*, const double*, const double*, long, long, long) noexcept nogil
        void (*totals)(double*, double*, long) noexcept nogil

    const jet_loops* find_jet_loops(const char* instructions)


cdef inline long padded(long width) noexcept:
    return (width + 15) // 16 * 16


cdef class Aligned:
    """Scratch doubles that start on a cache line."""
    cdef Array memory
    cdef double* data

    def __cinit__(self, long count):
        self.memory = zeros(count + 8)
        self.data = <double*>((<size_t>self.memory.data + 63) & ~<size_t>63)


cdef Aligned with_padded_rows(matrix):
    cdef const double[:, ::1] entries = np.ascontiguousarray(
        np.pad(matrix, [(0, 0), (0, padded(matrix.shape[1]) - matrix.shape[1])]), float)
    cdef long count = entries.shape[0] * entries.shape[1]
    cdef Aligned copy = Aligned(count)
    memcpy(copy.data, &entries[0, 0], count * sizeof(double))
    return copy


cdef class Composition:
    """The sums of products that give the terms of f(u) past the linear ones, row by row.

    Write u = c + l + h, with l linear and h of degree 2 and more. Then f(u) is the sum over j of
    F_j h^j, which Horner's rule takes, and j! F_j is the j-th derivative of f at c + l. The term
    of F_j with exponents e is P_e = l^e / e!, times a coefficient that depends only on j and |e|.
    So each costs one product. The top terms of u are left out.

    The result's rows start at 0, and hold the P_e until then. Horner's partial sums and the
    coefficients come after them. The rows of u end at 0.
    """
    cdef sum_of_products[::1] sums
    cdef int[::1] pairs
    # From row `first` on, a coefficient is a factor times a term of f's series.
    cdef int first
    cdef int[::1] powers
    cdef double[::1] factors

    def __init__(self, Space space):
        cdef Pairs products = pairs_of(space, VARYING_LEFT)
        cdef int j, k, p, order = space.order, size = space.size
        cdef int curved = space.first[2], top = space.first[order]
        self.first, sums, rows = size + space.first[order - 1], [], {}
        pairs = [[(products.left[p], products.right[p])
                  for p in range(products.begin[k], products.end[k])] for k in range(size)]
        places = [k - top if k < curved else k for k in range(size)]
        for k in range(curved, size):
            left, right = min(pairs[k])
            exponent = int(space.exponents[left] @ space.exponents[k])
            sums.append((k, 1.0 / exponent, [(places[left], places[right])]))
        for j in range(order // 2, -1, -1):
            # In place, from the highest term that survives the products that are still to come.
            for k in range(space.first[order - 2 * j + 1] - 1, 0 if j else curved - 1, -1):
                coefficient = rows.setdefault((j, space.degrees[k]), self.first + len(rows))
                terms = [(coefficient, places[k])]
                for left, right in pairs[k]:
                    if curved <= left < top:
                        terms.append((left - top, size + right if right else rows.setdefault(
                            (j + 1, 0), self.first + len(rows))))
                sums.append((size + k if j else k, 1.0, terms))
        self.sums = np.array([(row, len(terms), factor) for row, factor, terms in sums], "i,i,d")
        self.pairs = np.array([pair for _, _, terms in sums for pair in terms], np.intc).ravel()
        self.powers = np.array([sum(key) for key in rows], np.intc)
        self.factors = np.array([perm(sum(key), key[1]) for key in rows], float)

    cdef void apply(self, const jet_loops* loops, double* rows, const double* series,
                    long lanes) noexcept:
        cdef long i
        for i in range(self.powers.shape[0]):
            loops.load(rows + (self.first + i) * lanes,
                       series + self.powers[i] * lanes, self.factors[i], lanes)
        loops.follow(rows, &self.sums[0], self.sums.shape[0], &self.pairs[0], lanes)


cdef class JetLayer:
    """offset + the input times a matrix [input][neuron], and then an activation.

    That is "sin", "cos", or a program on polynomials in one variable. The last layer has none.
    """
    cdef long inputs, width, lanes
    cdef object matrix
    cdef const double[::1] offset
    cdef JetProgram program
    cdef bint is_wave, is_cosine
    cdef Aligned forward, backward
    # Before the activation, the constant and linear terms. Then the activation's series, and the
    # outputs' slopes with respect to its result.
    cdef Aligned linear, series, adjoints

    def __init__(self, matrix, offset, activation=None):
        self.inputs, self.width = matrix.shape
        self.matrix, self.lanes = matrix, padded(self.width)
        self.is_wave, self.is_cosine = activation in ("sin", "cos"), activation == "cos"
        self.program = None if self.is_wave else activation
        if len(offset) != self.width or not matrix.size:
            raise ValueError("the matrix does not fit")
        self.offset = np.pad(offset, (0, self.lanes - self.width))

    cdef int prepare(self, Space space, long outputs) except -1:
        if self.forward is not None or self.program is not None and not (
                self.program.input.rows == space.order + 1
                and self.program.input.lanes == self.program.output.lanes == self.width):
            raise ValueError("the layer does not fit")
        self.forward = with_padded_rows(self.matrix)
        self.backward = with_padded_rows(self.matrix.T)
        self.linear = Aligned(space.first[2] * self.lanes)
        self.series = Aligned((space.order + 1) * self.lanes)
        self.adjoints = Aligned(outputs * self.lanes)
        return 0

    cdef int expand(self, int order, wave_loop waves, const jet_loops* loops) except -1:
        """The activation's series at the constant terms."""
        cdef long k, lanes = self.lanes, width = self.width
        cdef double* series = self.series.data
        if self.is_wave:
            waves(series + lanes * self.is_cosine, self.linear.data, lanes, 0)
            waves(series + lanes * (not self.is_cosine), self.linear.data, lanes, 0.5)
            if self.is_cosine:
                for k in range(lanes, 2 * lanes):
                    series[k] = -series[k]
            for k in range(2, order + 1):
                loops.load(series + k * lanes, series + (k - 2) * lanes, -1.0 / (k * (k - 1)),
                           lanes)
            return 0
        memcpy(self.program.input.values, self.linear.data, width * sizeof(double))
        for k in range(width):
            self.program.input.values[width + k] = 1
        self.program.run()
        for k in range(order + 1):
            memcpy(series + k * lanes, self.program.output.values + k * width,
                   width * sizeof(double))
        return 0


cdef class JetNetwork(JetTerm):
    """The layers in turn, on polynomials of order 2 or more, one copy at a time."""
    cdef JetTerm arg
    cdef list layers
    cdef JetLayer head
    cdef const jet_loops* loops
    cdef wave_loop waves
    # The first monomials of degree 2 and of the top degree, and the number of all.
    cdef int curved, top, size
    # None where `loops.quartic` takes its place.
    cdef Composition composition
    # One copy's input and output; the vectors whose totals are the output; the outputs' slopes
    # with respect to the input; and the composition's rows.
    cdef Aligned given, result, sums, adjoints, table
    # Row 0 of those, where a layer's result begins.
    cdef double* after

    def __init__(self, JetTerm arg not None, list layers):
        cdef JetLayer layer
        cdef Space space = arg.value.space
        cdef bytes instructions = arg.backend.instructions.encode()
        self.layers = [<JetLayer?>layer for layer in layers[:-1]]
        self.head = <JetLayer?>layers[-1]
        super().__init__(arg.batch, self.head.width)
        if space.order < 2 or any([weight != 1 for weight in space.weights]) or not self.layers:
            raise ValueError("a network needs a hidden layer, and polynomials of order 2")
        cdef long width = arg.width, widest = padded(arg.width)
        for layer in layers:
            if layer.inputs != width or (layer is self.head) == (
                    layer.is_wave or layer.program is not None):
                raise ValueError("the layers do not fit")
            layer.prepare(space, self.width)
            width, widest = layer.width, max(widest, layer.lanes)
        self.arg, self.waves = arg, find_waves(instructions)
        self.loops = find_jet_loops(instructions)
        self.curved, self.top, self.size = space.first[2], space.first[space.order], space.size
        self.given = Aligned(self.size * padded(arg.width))
        self.result = Aligned(self.size * self.width)
        self.sums = Aligned(8 * self.size * self.width)
        self.adjoints = Aligned(self.width * padded(arg.width))
        rows = max(self.size, self.width)
        if not (space.order == 4 and 2 <= self.curved - 1 <= MOST_QUARTIC_VARIABLES):
            self.composition = Composition(space)
            rows = max(rows, self.composition.first + self.composition.powers.shape[0])
        self.table = Aligned((self.top + rows) * widest)
        self.after = self.table.data + self.top * widest

    cdef int compute(self) except -1:
        cdef long copy, k, lane, copies = self.batch.copies
        cdef long inputs = self.arg.width, stride = padded(inputs)
        cdef const double* arg = self.arg.value.values
        cdef double* given = self.given.data
        for copy in range(copies):
            if self.batch.idle[copy]:
                continue
            for k in range(self.size):
                for lane in range(inputs):
                    given[k * stride + lane] = arg[(k * inputs + lane) * copies + copy]
            self.find_linear_terms()
            self.find_other_terms()
            for k in range(self.size * self.width):
                self.value.values[k * copies + copy] = self.result.data[k]
        return 0

    cdef int find_linear_terms(self) except -1:
        """And the constant ones."""
        cdef const jet_loops* loops = self.loops
        cdef JetLayer layer
        cdef long i, stride = padded(self.arg.width), rows = self.curved
        cdef const double* source = self.given.data
        cdef double* after = self.after
        for layer in self.layers:
            loops.multiply(layer.linear.data, source, stride, layer.forward.data, rows,
                           layer.inputs, layer.lanes)
            loops.add(layer.linear.data, &layer.offset[0], layer.lanes)
            layer.expand(self.value.space.order, self.waves, loops)
            source, stride = after, layer.lanes
            memcpy(after, layer.series.data, stride * sizeof(double))
            loops.scale(after + stride, layer.linear.data + stride, layer.series.data + stride,
                        rows - 1, stride)
        loops.add_dots(self.sums.data, after, self.head.backward.data, rows, self.width,
                       stride)
        loops.totals(self.result.data, self.sums.data, rows * self.width)
        for i in range(self.width):
            self.result.data[i] += self.head.offset[i]
        return 0

    cdef int find_other_terms(self) except -1:
        cdef const jet_loops* loops = self.loops
        cdef JetLayer layer
        cdef int middle = self.top - self.curved, tops = self.size - self.top
        cdef long lanes = padded(self.arg.width)
        cdef double* after = self.after
        cdef double* sums = self.sums.data
        cdef const double* source = self.given.data
        self.sweep_back()
        loops.add_dots(sums, source + self.top * lanes, self.adjoints.data, tops, self.width, lanes)
        for layer in self.layers:
            loops.multiply(after - middle * layer.lanes, source + self.curved * lanes,
                           lanes, layer.forward.data, middle, layer.inputs, layer.lanes)
            source, lanes = after, layer.lanes
            if self.composition is None:
                loops.quartic(after + self.curved * lanes, layer.series.data,
                              layer.linear.data + lanes, after - middle * lanes, self.curved - 1,
                              lanes)
            else:
                loops.load(after + (1 - self.top) * lanes, layer.linear.data + lanes, 1,
                           (self.curved - 1) * lanes)
                self.composition.apply(loops, after, layer.series.data, lanes)
            loops.add_dots(sums, after + self.top * lanes, layer.adjoints.data, tops, self.width,
                           lanes)
        loops.totals(self.result.data + self.top * self.width, sums, tops * self.width)
        loops.add_dots(sums, after + self.curved * lanes, self.head.backward.data, middle,
                       self.width, lanes)
        loops.totals(self.result.data + self.curved * self.width, sums, middle * self.width)
        return 0

    cdef int sweep_back(self) except -1:
        """Sets each layer's adjoints, and the input's."""
        cdef const jet_loops* loops = self.loops
        cdef JetLayer layer = self.layers[-1]
        cdef long index
        cdef Aligned earlier
        memcpy(layer.adjoints.data, self.head.backward.data,
               self.width * layer.lanes * sizeof(double))
        for index in range(len(self.layers) - 1, -1, -1):
            layer = <JetLayer>self.layers[index]
            earlier = (<JetLayer>self.layers[index - 1]).adjoints if index else self.adjoints
            loops.scale(self.after, layer.adjoints.data, layer.series.data + layer.lanes,
                        self.width, layer.lanes)
            loops.multiply(earlier.data, self.after, layer.lanes, layer.backward.data,
                           self.width, layer.width, padded(layer.inputs))
        return 0
