"""Vectors of Taylor models.

The contract: lane i of a Model stands for the functions f on [-1, 1]^m with |f - P_i| <= error_i
everywhere, where P_i has the stored coefficients exactly. An operation's result stands for the
result on any functions that its operands stand for. If it cannot, some number in it is not finite.

|P| is the sum of the coefficients' magnitudes, which bounds P, and |P|_d is its part of degree d.

A bound on an error may be a growing function of the last variable's magnitude. Its *relief* is at
most the amount by which that function's mean, over the last variable, lies below its peak.
"""
import numpy as np
from flint import arb

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport Array, Backend, Block, Pairs, array_of, magnitude, zeros
from rigor.kernels.rigorous.space cimport Map, Space
from rigor.kernels.rigorous.upward cimport LONGEST_SUM, above, below, down, up


cdef Model blank(Backend backend, Space space, long lanes):
    cdef Model model = Model.__new__(Model)
    model.space = space
    model.allocate(backend, space.size, lanes, space.order + 4)
    return model


cdef Model pending(Backend backend, Space space, long lanes):
    """As `blank`, but each row's memory is left for the first result to be written over it.

    That must come from the back end's `multiply`, `combine` or `convolve`, or from `clear_to`,
    before a kernel reads the row. A model that is measured, mapped or copied whole clears the rest
    first. Arb's kernels skip zeros, so its rows are cleared at once.
    """
    cdef Model model = Model.__new__(Model)
    model.space = space
    model.allocate(backend, space.size, lanes, space.order + 4, False)
    model.written = 0
    if model.balls is not None:
        model.clear_to(model.rows)
    return model


cdef Model unwritten(Model like, long lanes):
    """With no error, and with coefficients of which the caller must write every one."""
    cdef Model model = Model.__new__(Model)
    model.space = like.space
    model.allocate(like.backend, like.rows, lanes, like.space.order + 4, False)
    return model


cdef Pairs pairs_of(Space space, Part part) except *:
    if not space.longest:
        space.build_pairs()
    cdef Pairs pairs
    pairs.left, pairs.right = &space.left[0], &space.right[0]
    pairs.begin = &space.pair_second[0] if part == VARYING_LEFT else &space.pair_start[0]
    pairs.end = &space.pair_second[0] if part == CONSTANT_LEFT else &space.pair_start[1]
    return pairs


def from_floats(Backend backend, Space space, const double[:, :] coefficients):
    """The polynomials with exactly these coefficients, as [monomial][lane]."""
    if coefficients.shape[0] != space.size:
        raise ValueError("one row is needed for each monomial")
    cdef Model out = blank(backend, space, coefficients.shape[1])
    cdef long k, lane
    for k in range(space.size):
        for lane in range(out.lanes):
            if coefficients[k, lane] != 0:
                backend.set(out, k * out.lanes + lane, coefficients[k, lane])
    return out


def from_list(Backend backend, Space space, list coefficients not None):
    """The one polynomial with exactly these coefficients."""
    if len(coefficients) != space.size:
        raise ValueError("one number is needed for each monomial")
    cdef Model out = blank(backend, space, 1)
    for k in range(space.size):
        if coefficients[k]:
            backend.set(out, k, coefficients[k])
    return out


def restored(Backend backend, Space space, numbers, const double[::1] errors):
    """The model that was pickled as these."""
    cdef Model out = blank(backend, space, errors.shape[0])
    if isinstance(numbers, list):
        for index, number in enumerate(numbers[:out.rows * out.lanes]):
            backend.put(out, index, arb("nan" if number is None else number))
    else:
        out = from_floats(backend, space, numbers)
    for lane in range(out.lanes):
        out.error[lane] = errors[lane]
    return out


def from_balls(Backend backend, Space space, list rows):
    """Encloses the polynomials whose first coefficients are in these rows of Arb balls."""
    cdef Model out = blank(backend, space, len(rows[0]))
    if len(rows) > space.size or {len(row) for row in rows} != {out.lanes}:
        raise ValueError("the rows do not fit the space")
    for index, ball in enumerate([entry for row in rows for entry in row]):
        backend.put(out, index, ball)
    return out


def join(list models):
    """The lanes of all the models, in order."""
    cdef Model part = models[0]
    cdef Model out = blank(part.backend, part.space, sum([m.lanes for m in models]))
    cdef long k, lane, start = 0
    for part in models:
        require_alike(out, part)
        for k in range(out.rows):
            # Only a double shows an exact zero.
            if part.balls is not None or not part.is_zero(k):
                out.backend.copy(out, k * out.lanes + start, part, k * part.lanes, part.lanes)
        for lane in range(part.lanes):
            out.error[start + lane] = part.error[lane]
        start += part.lanes
    return out


cdef int require_alike(Model a, Model b) except -1:
    if b is None or a.space is not b.space or a.backend is not b.backend:
        raise ValueError("the models differ in their monomials or their arithmetic")
    return 0


@cython.no_gc
cdef class Matrix(Block):
    """A real matrix [inner][outer], given as exact doubles or enclosed by Arb balls.

    `bounds` holds a bound on each true entry's magnitude, then on its distance from the stored one.
    """

    def __init__(self, Backend backend, long inner, long outer, entries):
        cdef long i, count = inner * outer
        if len(entries) != count or not 0 < inner <= LONGEST_SUM // 2:
            raise ValueError("a matrix has the wrong size")
        self.allocate(backend, inner, outer, 0)
        self.bounds = zeros(2 * count)
        for i, entry in enumerate(entries):
            if isinstance(entry, float):
                backend.set(self, i, entry)
            else:
                backend.put(self, i, entry)
                self.bounds.data[count + i] = magnitude(entry - backend.get(self, i))
            self.bounds.data[i] = up(fabs(self.values[i]) + self.bounds.data[count + i])

    def nonzeros(self):
        """How many entries of each column have a nearest double that is not zero."""
        cdef long row, lane
        return [sum([self.values[row * self.lanes + lane] != 0
                     for row in range(self.rows)]) for lane in range(self.lanes)]


cdef Matrix exact_matrix(Backend backend, long inner, long outer, const double* entries):
    cdef Matrix out = Matrix.__new__(Matrix)
    out.allocate(backend, inner, outer, 0)
    out.bounds = zeros(2 * inner * outer)
    for i in range(inner * outer):
        backend.set(out, i, entries[i])
        out.bounds.data[i] = up(fabs(entries[i]))
    return out


cdef Model constants(Model like, const double* values):
    """Constant polynomials, one for each of the model's lanes and over its monomials."""
    cdef Model out = blank(like.backend, like.space, like.lanes)
    for lane in range(out.lanes):
        out.backend.set(out, lane, values[lane])
    return out


@cython.no_gc
cdef class Model(Block):
    """Made by this module's functions, and not changed once it has been measured or returned."""

    def __init__(self):
        raise TypeError("use from_floats or from_balls")

    def __reduce__(self):
        """Exactly, so that a proof can go on in another process."""
        if self.balls is None:
            numbers = self.floats()
        else:
            balls = [self.backend.get(self, i) for i in range(self.rows * self.lanes)]
            numbers = [ball.man_exp() if ball.is_finite() else None for ball in balls]
        return restored, (self.backend, self.space, numbers, self.errors())

    cdef double* norms(self) noexcept:
        """|P|_d as [degree][lane], and |P| after them."""
        cdef double* norms = self.error + self.lanes
        cdef long d, i, lanes = self.lanes, order = self.space.order
        if not self.measured:
            self.clear_to(self.rows)
            for d in range(order + 1):
                self.backend.loops.add_magnitudes(
                    norms + d * lanes, self.values + self.space.first[d] * lanes,
                    self.space.first[d + 1] - self.space.first[d], lanes)
            self.backend.loops.add_magnitudes(norms + (order + 1) * lanes, norms, order + 1, lanes)
            for i in range((order + 2) * lanes):
                norms[i] = up(norms[i])
            self.measured = True
        return norms

    cdef double* norm(self) noexcept:
        return self.norms() + (self.space.order + 1) * self.lanes

    cdef double* rms_norms(self) except NULL:
        """As [degree][lane]: at least the root mean square of |P|_d, if the terms keep their powers
        of the last variable. By Minkowski's inequality, each term may be taken apart."""
        cdef long d, i, first, lanes = self.lanes, order = self.space.order
        if self.rms is None:
            self.clear_to(self.rows)
            self.rms = zeros((order + 1) * lanes)
            for d in range(order + 1):
                first = self.space.first[d]
                self.backend.loops.add_weighted(
                    self.rms.data + d * lanes, self.values + first * lanes, NULL,
                    &self.space.rms[0] + first, self.space.first[d + 1] - first, lanes)
            for i in range((order + 1) * lanes):
                self.rms.data[i] = up(self.rms.data[i])
        return self.rms.data

    cdef bint is_zero(self, long monomial) noexcept:
        """Whether the nearest doubles of a monomial's coefficients are all zero."""
        cdef long lane
        for lane in range(self.lanes):
            if self.values[monomial * self.lanes + lane] != 0:
                return False
        return True

    cdef double variation(self, long lane) noexcept:
        """A bound on P less its constant term."""
        cdef double* norms = self.norms()
        cdef double total = 0
        cdef long d
        for d in range(1, self.space.order + 1):
            total += norms[d * self.lanes + lane]
        return up(total)

    def __add__(self, Model other):
        return add(self, other, 1)

    def __sub__(self, Model other):
        return add(self, other, -1)

    def __mul__(self, Model other):
        require_alike(self, other)
        if self.lanes != other.lanes:
            raise ValueError("the models differ in width")
        return self.times(other, True)

    cdef Model times(self, Model other, bint with_other_error):
        """Times each like group of the other's lanes. (A + a)(B + b) = AB + a (B + b) + A b."""
        cdef Model out = unwritten(self, other.lanes), factor = self
        cdef Pairs pairs = pairs_of(self.space, ALL_PAIRS)
        if self.lanes == other.lanes or not self.backend.convolve_each(out, self, other, pairs):
            factor = self if self.lanes == other.lanes else self.tiled(other.lanes // self.lanes)
            self.backend.convolve(out, factor, other, pairs, 0, self.rows, 1, None, None)
        out.add_product_error(self, other)
        cdef double* left = self.norm()
        cdef double* right = other.norm()
        cdef double b
        cdef long lane, own = 0
        for lane in range(out.lanes):
            b = other.error[lane] if with_other_error else 0
            out.error[lane] = up(
                out.error[lane] + self.error[own] * (right[lane] + b) + left[own] * b)
            own = 0 if own + 1 == self.lanes else own + 1
        return out

    cdef int add_product_error(self, Model a, Model b) except -1:
        """Add the rounding of a * b, and its terms past the order: |a|_i |b|_j for i + j > p."""
        cdef long lane, lanes = self.lanes
        cdef Array norms = repeated(a.norms(), a, lanes)
        cdef double* left = norms.data
        cdef double* right = b.norms()
        add_tail(self.error, b, left, right)
        self.add_rounding(left, right, 0)
        for lane in range(lanes):
            self.error[lane] = up(self.error[lane])
        return 0

    cdef int add_rounding(self, const double* left, const double* right, long extra) except -1:
        """Add the rounding of a product's kept terms, given its factors' norms by degree.

        A coefficient is a sum over the divisors of its monomial, and `extra` more operations. A
        product of monomials has at most the product of their numbers of divisors, and a monomial
        of degree d has at most divisors[d]. Most of the size is in low degrees, which have few.
        """
        cdef long d, lane, lanes = self.lanes, order = self.space.order
        cdef Array sums = zeros(4 * lanes), divisors = zeros(order + 1)
        cdef double* whole_left = sums.data
        cdef double* whole_right = sums.data + lanes
        cdef double* weighted_left = sums.data + 2 * lanes
        cdef double* weighted_right = sums.data + 3 * lanes
        cdef double plain, weighted, unit = self.backend.rounding(0)
        cdef double last = self.backend.rounding(extra)
        for d in range(order + 1):
            divisors.data[d] = self.space.divisors[d]
        self.backend.loops.add_magnitudes(whole_left, left, order + 1, lanes)
        self.backend.loops.add_magnitudes(whole_right, right, order + 1, lanes)
        self.backend.loops.add_weighted(weighted_left, left, NULL, divisors.data, order + 1, lanes)
        self.backend.loops.add_weighted(
            weighted_right, right, NULL, divisors.data, order + 1, lanes)
        for lane in range(lanes):
            plain = whole_left[lane] * whole_right[lane]
            weighted = min(weighted_left[lane] * weighted_right[lane],
                           max(1, self.space.longest) * plain)
            self.error[lane] += unit * weighted + last * plain
        return 0

    def remap(self, Map map not None):
        if map.source is not self.space:
            raise ValueError("the map is for other monomials")
        return self.remapped(map, True)

    cpdef Model into(self, Space space):
        """The same functions over other monomials."""
        if space is None:
            raise TypeError("a space is needed")
        return self if space is self.space else self.remapped(self.space.into(space), True)

    cdef Model remapped(self, Map map, bint with_error):
        cdef Model out = pending(self.backend, map.target, self.lanes)
        self.clear_to(self.rows)
        self.backend.combine(out, self, map, 0, out.rows)
        out.add_map_error(self, map, with_error)
        return out

    cdef void add_map_error(self, Model a, Map map, bint with_error) noexcept:
        """Add the terms that the map drops, its rounding, and the image of a's error."""
        cdef double relative = map.gain * (self.backend.rounding(map.depth) + map.weight_error)
        cdef double* norm = a.norm()
        cdef long lane
        if map.dropped.shape[0]:
            self.backend.loops.add_weighted(self.error, a.values, &map.dropped[0],
                                            &map.dropped_weight[0], map.dropped.shape[0], a.lanes)
        for lane in range(a.lanes):
            self.error[lane] = up(self.error[lane] + relative * norm[lane]
                                  + (map.error_gain * a.error[lane] if with_error else 0))

    def transform(self, Matrix matrix not None):
        """Each group of matrix.rows lanes, as a row vector, times the matrix."""
        if self.lanes % matrix.rows or matrix.backend is not self.backend:
            raise ValueError("the matrix does not fit")
        cdef Model out = pending(self.backend, self.space, self.lanes // matrix.rows * matrix.lanes)
        out.add_image(self, matrix, matrix.rows + 1, True)
        return out

    cdef int add_image(self, Model a, Matrix matrix, long depth, bint with_error) except -1:
        cdef Array scratch = zeros(a.lanes)
        self.backend.multiply(self, a, matrix, 0, self.rows)
        self.add_image_error(a, matrix, depth, with_error, scratch.data)
        return 0

    cdef void add_image_error(self, Model a, Matrix matrix, long depth, bint with_error,
                              double* scratch) noexcept:
        """Add |M| (rounding |a| + a's error) + radius(M) |a|, for sums `depth` operations deep."""
        cdef long lane, inner = matrix.rows, outer = matrix.lanes, groups = a.lanes // inner
        cdef double relative = self.backend.rounding(depth)
        cdef double* norm = a.norm()
        for lane in range(a.lanes):
            scratch[lane] = relative * norm[lane] + (a.error[lane] if with_error else 0)
        self.backend.loops.multiply(self.error, scratch, matrix.bounds.data, groups, inner, outer)
        self.backend.loops.multiply(
            self.error, norm, matrix.bounds.data + inner * outer, groups, inner, outer)
        for lane in range(self.lanes):
            self.error[lane] = up(self.error[lane])

    cdef Model tiled(self, long copies):
        cdef Model out = unwritten(self, self.lanes * copies)
        cdef long k, i
        for k in range(self.rows):
            for i in range(copies):
                self.backend.copy(out, k * out.lanes + i * self.lanes, self, k * self.lanes,
                                  self.lanes)
        for i in range(out.lanes):
            out.error[i] = self.error[i % self.lanes]
        return out

    cdef Model groups(self, list chosen, long width):
        """The chosen runs of `width` lanes, in that order. Run -1 is zero."""
        cdef Model out = blank(self.backend, self.space, len(chosen) * width)
        cdef long k, i, group, to = 0
        for group in chosen:
            if group >= 0:
                for k in range(self.rows):
                    self.backend.copy(out, k * out.lanes + to, self, k * self.lanes + group * width,
                                      width)
                for i in range(width):
                    out.error[to + i] = self.error[group * width + i]
            to += width
        return out

    def take(self, lanes):
        """The given lanes, in that order."""
        cdef Model out = blank(self.backend, self.space, len(lanes))
        cdef long k, lane, to = 0
        for lane in lanes:
            if not 0 <= lane < self.lanes:
                raise IndexError("no such lane")
            for k in range(self.rows):
                self.backend.copy(out, k * out.lanes + to, self, k * self.lanes + lane, 1)
            out.error[to] = self.error[lane]
            to += 1
        return out

    cpdef Model polynomial(self):
        """The polynomials alone, without their errors."""
        cdef Model out = unwritten(self, self.lanes)
        self.clear_to(self.rows)
        self.backend.copy(out, 0, self, 0, self.rows * self.lanes)
        return out

    def widened(self, bounds):
        """With a bound added to each lane's error."""
        cdef Array more = array_of(bounds)
        if more.length != self.lanes:
            raise ValueError("one bound is needed for each lane")
        return self.loosened(more.data)

    cdef Model loosened(self, const double* bounds):
        cdef Model out = self.polynomial()
        cdef long lane
        for lane in range(self.lanes):
            out.error[lane] = up(self.error[lane] + fabs(bounds[lane]))
        return out

    def ball(self, long monomial, long lane):
        """One coefficient, as an exact Arb ball."""
        if not (0 <= monomial < self.rows and 0 <= lane < self.lanes):
            raise IndexError("no such coefficient")
        return self.backend.get(self, monomial * self.lanes + lane)

    def floats(self):
        """The coefficients rounded to nearest, as [monomial][lane]."""
        self.clear_to(self.rows)
        return as_array(self.values, self.rows * self.lanes).reshape(self.rows, self.lanes)

    def errors(self):
        return as_array(self.error, self.lanes)

    cdef Array sizes(self):
        """A bound on each lane's functions."""
        cdef Array out = zeros(self.lanes)
        cdef double* norm = self.norm()
        for lane in range(self.lanes):
            out.data[lane] = up(norm[lane] + self.error[lane])
        return out

    def magnitudes(self):
        cdef Array sizes = self.sizes()
        return as_array(sizes.data, self.lanes)

    cdef double* excursions(self) noexcept:
        """How far each lane may fall below its constant term, and then how far each may rise.

        An even monomial lies in [0, 1]. The sums are not yet rounded up.
        """
        cdef double* fall = self.error + (self.space.order + 3) * self.lanes
        cdef double* rise = fall + self.lanes
        cdef const double* row
        cdef long k, lane
        if self.ranged:
            return fall
        self.clear_to(self.rows)
        for k in range(1, self.rows):
            row = self.values + k * self.lanes
            if not self.space.even[k]:
                self.backend.loops.add_magnitudes(fall, row, 1, self.lanes)
                self.backend.loops.add_magnitudes(rise, row, 1, self.lanes)
                continue
            for lane in range(self.lanes):
                fall[lane] += 0 if row[lane] > 0 else fabs(row[lane])
                rise[lane] += 0 if row[lane] < 0 else fabs(row[lane])
        self.ranged = True
        return fall

    cdef (double, double) extent(self, long lane, double radius) noexcept:
        """Encloses P +- radius, at worst by the whole line."""
        cdef const double* moves = self.excursions()
        cdef double low = below(self.values[lane], moves[lane] + radius)
        cdef double high = above(self.values[lane], moves[self.lanes + lane] + radius)
        if isfinite(low) and isfinite(high):
            return low, high
        return -INFINITY, INFINITY

    def ranges(self):
        """(low, high) for each lane."""
        return [self.extent(lane, self.error[lane]) for lane in range(self.lanes)]


cdef Array repeated(const double* norms, Model model, long lanes):
    """A model's norms by degree, as if its lanes were repeated until there are that many."""
    cdef long i, copies = lanes // model.lanes if lanes else 0
    cdef Array out = zeros((model.space.order + 1) * lanes)
    for i in range((model.space.order + 1) * copies):
        memcpy(out.data + i * model.lanes, norms + i // copies * model.lanes,
               model.lanes * sizeof(double))
    return out


cdef int add_tail(double* out, Model like, const double* left, const double* right) except -1:
    """Add the sum of left[i] right[j] over i + j > p, for norms by degree."""
    cdef long i, lanes = like.lanes, order = like.space.order
    cdef Array tail = zeros(lanes)
    for i in range(1, order + 1):
        like.backend.loops.add_magnitudes(tail.data, right + (order + 1 - i) * lanes, 1, lanes)
        like.backend.loops.add_products(out, left + i * lanes, tail.data, 1, lanes)
    return 0


cdef Array product_relief(Model a, Model b):
    """That of `add_product_error`. By Cauchy and Schwarz, the mean of a product is at most the
    product of the root mean squares."""
    cdef Array peak = zeros(b.lanes), mean = zeros(b.lanes)
    cdef Array norms = repeated(a.norms(), a, b.lanes), rms = repeated(a.rms_norms(), a, b.lanes)
    add_tail(peak.data, b, norms.data, b.norms())
    add_tail(mean.data, b, rms.data, b.rms_norms())
    for lane in range(b.lanes):
        peak.data[lane] = down(down(peak.data[lane]) - up(mean.data[lane]))
    return peak


cdef Array dropped_relief(Model a, Map map):
    """That of the terms that `into` drops, before `down`."""
    cdef Array out = zeros(a.lanes)
    if map.dropped.shape[0]:
        a.backend.loops.add_weighted(out.data, a.values, &map.dropped[0], &map.dropped_relief[0],
                                     map.dropped.shape[0], a.lanes)
    return out


cdef Model add(Model a, Model b, int sign):
    require_alike(a, b)
    if a.lanes != b.lanes:
        raise ValueError("the models differ in width")
    cdef Model out = a.polynomial()
    a.backend.add(out, b, sign)
    cdef double* norm = out.norm()
    cdef long lane
    for lane in range(a.lanes):
        out.error[lane] = up(out.error[lane] + a.error[lane] + b.error[lane]
                             + a.backend.rounding(1) * norm[lane])
    return out


cdef object as_array(const double* data, long count):
    out = np.empty(count)
    cdef Py_buffer view
    PyObject_GetBuffer(out, &view, PyBUF_WRITABLE)
    memcpy(view.buf, data, count * sizeof(double))
    PyBuffer_Release(&view)
    return out
