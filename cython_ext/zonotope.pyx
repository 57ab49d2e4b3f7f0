"""Carries the flow's error linearly, as a zonotope, in binary64 under either back end.

Vectors are rows: a matrix M is laid out [from][to], and takes e to e M.
"""
from libc.math cimport fabs
from libc.string cimport memcpy

from cython_ext.backend cimport Array, Backend, zeros
from cython_ext.model cimport Model, as_array
from cython_ext.upward cimport gamma, larger, up

from cython_ext.errors import EnclosureError

cdef enum:
    TERMS = 14  # Of the exponential series.


def from_generators(Backend backend, const double[:, ::1] generators):
    cdef Zonotope empty = Zonotope.__new__(Zonotope)
    empty.size, empty.loops = generators.shape[1], backend.loops
    cdef Zonotope out = empty.blank(generators.shape[0])
    if out.count:
        memcpy(out.generators.data, &generators[0, 0], out.count * out.size * sizeof(double))
    return out


cdef class Zonotope:
    """The sums of s_i times generator i, for s in [-1, 1]^count. Never changed once returned."""

    cdef Zonotope blank(self, long count):
        cdef Zonotope out = Zonotope.__new__(Zonotope)
        out.size, out.count, out.loops = self.size, count, self.loops
        out.generators = zeros(count * self.size)
        return out

    cdef Array radii(self):
        cdef Array out = zeros(self.size)
        self.loops.add_magnitudes(out.data, self.generators.data, self.count, self.size)
        for i in range(self.size):
            out.data[i] = up(out.data[i])
        return out

    def box(self):
        """A bound on each entry."""
        cdef Array radii = self.radii()
        return as_array(radii.data, self.size)

    def rows(self):
        return as_array(self.generators.data, self.count * self.size).reshape(-1, self.size)

    def plus_box(self, const double[::1] box):
        """The sum with a box, whose generators come first."""
        cdef long i, n = self.size
        if box.shape[0] != n:
            raise ValueError("the box does not fit")
        cdef Zonotope out = self.blank(self.count + n)
        for i in range(n):
            out.generators.data[i * n + i] = box[i]
        memcpy(out.generators.data + n * n, self.generators.data, self.count * n * sizeof(double))
        return out

    def split_off(self, long count):
        """The first generators, and the zonotope of the others."""
        if not 0 <= count <= self.count:
            raise ValueError("there are not that many generators")
        cdef Zonotope out = self.blank(self.count - count)
        memcpy(out.generators.data, self.generators.data + count * self.size,
               out.count * self.size * sizeof(double))
        return as_array(self.generators.data, count * self.size).reshape(count, self.size), out

    cdef int add_image_bound(self, double* out, Model matrix, long first) except -1:
        """Add a bound on e M, for M's error and its terms from monomial `first` on."""
        cdef long k, width = matrix.lanes // self.size
        cdef Array image, radii = self.radii(), fuzz = uncertainty(matrix, self.size)
        for k in range(first, matrix.rows):
            image = zeros(self.count * width)
            self.loops.multiply(image.data, self.generators.data, matrix.values + k * matrix.lanes,
                                self.count, self.size, width)
            self.loops.add_magnitudes(out, image.data, self.count, width)
            for i in range(width):
                out[i] = up(out[i])
        self.loops.multiply(out, radii.data, fuzz.data, 1, self.size, width)
        for k in range(width):
            out[k] = up(out[k])
        return 0

    cdef Zonotope mapped(self, const double* matrix, const double* box):
        """Each generator times the matrix, rounded to nearest, and then the box's generators."""
        cdef long i, n = self.size
        cdef Zonotope out = self.blank(self.count + n)
        self.loops.multiply(out.generators.data, self.generators.data, matrix, self.count, n, n)
        for i in range(n):
            out.generators.data[(self.count + i) * n + i] = up(box[i])
        return out

    def image(self, Model matrix, const double[::1] remainder):
        """Encloses e M + r, for a square matrix of Taylor models and |r| <= remainder."""
        cdef Array box = zeros(self.size)
        if matrix.lanes != self.size * self.size or remainder.shape[0] != self.size:
            raise ValueError("the matrix does not fit")
        memcpy(box.data, &remainder[0], self.size * sizeof(double))
        self.add_image_bound(box.data, matrix, 1)
        return self.mapped(matrix.values, box.data)

    def flow(self, Model jacobian, const double[::1] forcing, const double[::1] offset,
             int halvings):
        """Carry e' = (e + d) J + r, with |d| <= offset and |r| <= forcing, across a step.

        The step is J's last variable, from -1 to 1. Returns the zonotope at its end, whose first
        generators keep their s_i, and a bound on e + d throughout.
        """
        cdef long i, n = self.size
        if jacobian.lanes != n * n or forcing.shape[0] != n or offset.shape[0] != n:
            raise ValueError("the Jacobian does not fit")
        cdef Array total = zeros(n), tube = zeros(n)
        self.loops.multiply(total.data, &offset[0], jacobian.norm(), 1, n, n)
        self.loops.multiply(total.data, &offset[0], jacobian.error, 1, n, n)
        for i in range(n):
            total.data[i] = up(total.data[i] + forcing[i])
        out = self.carried(jacobian, total.data, 2, halvings, tube.data)
        for i in range(n):
            tube.data[i] = up(tube.data[i] + offset[i])
        return out, as_array(tube.data, n)

    cdef Zonotope carried(self, Model jacobian, const double* forcing, double length, int halvings,
                          double* tube):
        """One part of a step. Let J = A + V with A constant, |J| <= M, and e(0) = z.

        The drift y = e - z obeys y' = y J + z J + r, so |y| <= spread(|z A| + |z V| + |r|).
        And e' = e A + q with |q| <= |z V| + |y| |V| + |r|, so e ends within spread(|q|) of
        z exp(length A).
        """
        cdef int axis = len(jacobian.space.weights) - 1
        cdef Zonotope half
        if halvings > 0:
            half = self.carried(jacobian.remapped(jacobian.space.half(axis, False), True), forcing,
                                length / 2, halvings - 1, tube)
            return half.carried(jacobian.remapped(jacobian.space.half(axis, True), True), forcing,
                                length / 2, halvings - 1, tube)
        cdef long i, n = self.size
        cdef Array radii = self.radii(), varying = uncertainty(jacobian, n)
        cdef Array scratch = zeros(n * n + 6 * n + self.count * n)
        cdef double* bound = scratch.data
        cdef double* push = bound + n * n
        cdef double* drift = push + n
        cdef double* growth = drift + n
        cdef double* tail = growth + n
        cdef double* work = tail + n
        cdef double* image = work + 2 * n
        for i in range(n * n):
            varying.data[i] = up(varying.data[i] + jacobian.variation(i))
            bound[i] = up(fabs(jacobian.values[i]) + varying.data[i])
        memcpy(push, forcing, n * sizeof(double))
        self.add_image_bound(push, jacobian, 1)
        memcpy(drift, push, n * sizeof(double))
        self.loops.multiply(image, self.generators.data, jacobian.values, self.count, n, n)
        self.loops.add_magnitudes(drift, image, self.count, n)
        spread(drift, tail, bound, length, n, work)
        self.loops.multiply(push, drift, varying.data, 1, n, n)
        spread(push, tail, bound, length, n, work)
        # |z| exp(length M) = |z| + growth. The series' tail, and the rounding in Horner's rule and
        # in the product with the generators, are measured against it.
        self.loops.multiply(growth, radii.data, bound, 1, n, n)
        spread(growth, tail, bound, length, n, work)
        for i in range(n):
            tube[i] = larger(tube[i], up(radii.data[i] + drift[i]))
            push[i] += tail[i] + gamma((TERMS + 1) * (n + 4)) * (radii.data[i] + growth[i])
        cdef Array transition = exponential(self, jacobian.values, length)
        return self.mapped(transition.data, push)


cdef Array uncertainty(Model matrix, long size):
    """Each entry's error, with the rounding of its coefficients to doubles and in a product."""
    cdef Array out = zeros(matrix.lanes)
    cdef double* norm = matrix.norm()
    for i in range(matrix.lanes):
        out.data[i] = up(matrix.error[i] + gamma(size + 2) * norm[i])
    return out


cdef Array exponential(Zonotope zonotope, const double* matrix, double length):
    """The series of exp(length A) up to the power TERMS, by Horner's rule."""
    cdef long i, k, n = zonotope.size
    cdef Array product, out = zeros(n * n)
    for k in range(TERMS + 1, 0, -1):
        product = zeros(n * n)
        zonotope.loops.multiply(product.data, out.data, matrix, n, n, n)
        for i in range(n * n):
            out.data[i] = product.data[i] * (length / k)
        for i in range(n):
            out.data[i * n + i] += 1
    return out


cdef int spread(double* total, double* tail, const double* matrix, double length, long n,
                double* work) except -1:
    """Replace c by a bound on the integral of c exp(s M) over [0, length], for M >= 0.

    The terms are t_0 = length c and t_(k+1) = t_k length M / (k + 2). Let S be the sum of the first
    K = TERMS, and t_K <= m S with m <= 1 / (K + 1). Then S length M <= (K + 1) S, so the later terms
    shrink like ((K + 1) / (K + 2))^j m S. Their sum, which `tail` receives, is at most (K + 2) m S.
    """
    cdef double* term = work
    cdef double* following = work + n
    cdef double ratio = 0, sum
    cdef long i, j, k
    for i in range(n):
        term[i], total[i] = up(length * total[i]), 0
    for k in range(TERMS):
        for j in range(n):
            total[j] += term[j]
            sum = 0
            for i in range(n):
                sum += term[i] * matrix[i * n + j]
            following[j] = up(sum * (length / (k + 2)))
        term, following = following, term
    for i in range(n):
        ratio = larger(ratio, up(term[i] / total[i]))
    if not ratio <= 1.0 / (TERMS + 2):
        raise EnclosureError("the error grows too fast for the step")
    for i in range(n):
        tail[i] = up((TERMS + 2) * ratio * total[i])
        total[i] = up(total[i] + tail[i])
    return 0
