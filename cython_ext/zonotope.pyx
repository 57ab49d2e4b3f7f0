"""Carries the flow's error linearly, as a zonotope, in binary64 under either back end.

Vectors are rows: a matrix M is laid out [from][to], and takes e to e M.
"""
from libc.math cimport fabs, frexp, ldexp
from libc.string cimport memcpy, memset

from cython_ext.backend cimport Array, Backend, zeros
from cython_ext.guess cimport rank_generators
from cython_ext.model cimport Matrix, Model, as_array
from cython_ext.upward cimport gamma, larger, up

from cython_ext.errors import EnclosureError

cdef enum:
    TERMS = 14  # Of the exponential series.


def origin(Backend backend, long size):
    cdef Zonotope empty = Zonotope.__new__(Zonotope)
    empty.size, empty.loops = size, backend.loops
    return empty.blank(size)


cdef class Zonotope:
    """The sums of s_i times generator i, for s in [-1, 1]^count. Never changed once returned.

    The last `size` generators form a box: each lies along its own axis, and is not negative.
    """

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

    cdef Zonotope edited(self, long dropped, long added, const double* box):
        """Without its first generators, with zero ones in their place, and with a box added."""
        cdef long i, n = self.size
        cdef Zonotope out = self.blank(self.count - dropped + added)
        memcpy(out.generators.data + added * n, self.generators.data + dropped * n,
               (self.count - dropped) * n * sizeof(double))
        cdef double* last = out.generators.data + (out.count - n) * n
        for i in range(n):
            last[i * n + i] = up(last[i * n + i] + box[i])
        return out

    def widened(self, const double[::1] box):
        if box.shape[0] != self.size:
            raise ValueError("the box does not fit")
        return self.edited(0, 0, &box[0])

    def reduced(self, long keep):
        """Encloses it with `keep` generators and the box.

        For any C, a dropped generator g is C B + (g - C B), B being the kept ones. So it is covered
        by lengthening each row of B by its |C|, and adding the residual and rounding to the box.
        """
        cdef long g, k, i, n = self.size, free = self.count - n
        if not 0 < keep < free:
            return self
        cdef Array ranked = zeros(free * n), shares = zeros((free - keep) * keep)
        rank_generators(self.generators.data, free, n, keep, self.loops, ranked.data, shares.data)
        cdef Array stretch = zeros(keep), image = zeros((free - keep) * n), box = zeros(n)
        self.loops.add_magnitudes(stretch.data, shares.data, free - keep, keep)
        self.loops.multiply(image.data, shares.data, ranked.data, free - keep, keep, n)
        for g in range(free - keep):
            for i in range(n):
                box.data[i] += fabs(ranked.data[(keep + g) * n + i] - image.data[g * n + i])
        for k in range(keep):
            for i in range(n):
                ranked.data[k * n + i] *= up(1 + stretch.data[k])
                box.data[i] += gamma(keep + 2) * fabs(ranked.data[k * n + i])
        cdef Zonotope out = self.edited(free, keep, box.data)
        memcpy(out.generators.data, ranked.data, keep * n * sizeof(double))
        return out

    cdef Array image_bounds(self, Model matrix):
        """For each monomial of M, a bound on e times its coefficient, but for `uncertainty`."""
        cdef long k, i, width = matrix.lanes // self.size, columns = matrix.rows * width
        cdef Array out = zeros(columns), wide = zeros(self.size * columns)
        cdef Array image = zeros(6 * columns)
        for k in range(matrix.rows):
            for i in range(self.size):
                memcpy(wide.data + i * columns + k * width,
                       matrix.values + k * matrix.lanes + i * width, width * sizeof(double))
        for i in range(0, self.count, 6):
            k = min(6, self.count - i)
            memset(image.data, 0, k * columns * sizeof(double))
            self.loops.multiply(image.data, self.generators.data + i * self.size, wide.data, k,
                                self.size, columns)
            self.loops.add_magnitudes(out.data, image.data, k, columns)
        for i in range(columns):
            out.data[i] = up(out.data[i])
        return out

    cdef int add_image_bound(self, double* out, Model matrix, long first) except -1:
        """Add a bound on e M, for M's error and its terms from monomial `first` on."""
        cdef long i, width = matrix.lanes // self.size
        cdef Array radii = self.radii(), fuzz = uncertainty(matrix, self.size)
        cdef Array images = self.image_bounds(matrix)
        self.loops.add_magnitudes(out, images.data + first * width, matrix.rows - first, width)
        self.loops.multiply(out, radii.data, fuzz.data, 1, self.size, width)
        for i in range(width):
            out[i] = up(out[i])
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

    def flow(self, Model lead, Model jacobian, const double[::1] forcing, const double[::1] offset,
             int halvings):
        """Carry e' = (e + d) J + r, with |d| <= offset and |r| <= forcing, across a step.

        The step is J's last variable, from -1 to 1, and e starts in `lead` plus this zonotope.
        Returns the lead and the zonotope at the end, and a bound on e + d throughout. The lead's
        polynomials travel as generators, each with the symbol polynomial / (a power of two).
        """
        cdef long i, j, n = self.size
        cdef int exponent
        if not (jacobian.lanes == n * n and lead.lanes == forcing.shape[0] == offset.shape[0] == n):
            raise ValueError("the Jacobian does not fit")
        cdef Array total = zeros(n), tube = zeros(n), scale = zeros(n)
        cdef Zonotope errors = self.edited(0, n, lead.error)
        self.loops.multiply(total.data, &offset[0], jacobian.norm(), 1, n, n)
        self.loops.multiply(total.data, &offset[0], jacobian.error, 1, n, n)
        for i in range(n):
            total.data[i] = up(total.data[i] + forcing[i])
            if not lead.norm()[i] < 2.0 ** 500:
                raise EnclosureError("the enclosure is not finite")
            frexp(lead.norm()[i], &exponent)
            errors.generators.data[i * n + i] = scale.data[i] = ldexp(1, exponent)
        errors = errors.carried(jacobian, total.data, 2, halvings, tube.data)
        moved = [errors.generators.data[i * n + j] / scale.data[i]
                 for i in range(n) for j in range(n)]
        for i in range(n):
            tube.data[i], total.data[i] = up(tube.data[i] + offset[i]), 0
        return (lead.polynomial().transform(Matrix(lead.backend, n, n, moved)),
                errors.edited(n, 0, total.data), as_array(tube.data, n))

    cdef Zonotope carried(self, Model jacobian, const double* forcing, double length, int halvings,
                          double* tube):
        """One part of a step. Let J = A + V + W, |J| <= M and e(0) = z.

        A is constant, and W has mean zero in time. The drift y = e - z obeys y' = y J + z J + r,
        so |y| <= spread(|z J| + |r|). And e' = e A + z W + q with |q| <= |z V| + |y| |V + W| + |r|.
        Because z W integrates to zero, e ends within spread(|q| + |z W|) - length |z W| of
        z exp(length A), and that is at most spread(|q| + |z W| M length / 2).
        """
        cdef int axis = len(jacobian.space.weights) - 1
        cdef Zonotope half
        if halvings > 0:
            half = self.carried(jacobian.remapped(jacobian.space.half(axis, False), True), forcing,
                                length / 2, halvings - 1, tube)
            return half.carried(jacobian.remapped(jacobian.space.half(axis, True), True), forcing,
                                length / 2, halvings - 1, tube)
        cdef long i, k, n = self.size
        cdef Array radii = self.radii(), varying = uncertainty(jacobian, n + jacobian.rows)
        cdef Array images = self.image_bounds(jacobian), scratch = zeros(2 * n * n + 7 * n)
        cdef double* mean = scratch.data
        cdef double* bound = mean + n * n
        cdef double* push = bound + n * n
        cdef double* swing = push + n
        cdef double* drift = swing + n
        cdef double* growth = drift + n
        cdef double* tail = growth + n
        cdef double* work = tail + n
        memcpy(push, forcing, n * sizeof(double))
        self.loops.multiply(push, radii.data, varying.data, 1, n, n)
        memcpy(drift, push, n * sizeof(double))
        self.loops.add_magnitudes(drift, images.data, jacobian.rows, n)
        cdef long power
        cdef bint only_time
        for k in range(jacobian.rows):
            # An even power of time is its mean 1 / (power + 1), plus a rest of magnitude below 1.
            power = jacobian.space.last_power[k]
            only_time = jacobian.space.only_last[k]
            if only_time and power % 2 == 0:
                for i in range(n * n):
                    mean[i] += jacobian.values[k * n * n + i] / (power + 1)
            if k:
                self.loops.add_magnitudes(swing if only_time or power % 2 else push,
                                          images.data + k * n, 1, n)
        for i in range(n * n):
            bound[i] = up(jacobian.norm()[i] + varying.data[i])
            varying.data[i] = up(varying.data[i] + jacobian.variation(i))
        for i in range(n):
            swing[i] = up(swing[i] * length / 2)
        spread(drift, tail, bound, length, n, work)
        self.loops.multiply(push, drift, varying.data, 1, n, n)
        self.loops.multiply(push, swing, bound, 1, n, n)
        spread(push, tail, bound, length, n, work)
        # |z| exp(length M) = |z| + growth. The series' tail, and the rounding in Horner's rule and
        # in the product with the generators, are measured against it.
        self.loops.multiply(growth, radii.data, bound, 1, n, n)
        spread(growth, tail, bound, length, n, work)
        for i in range(n):
            tube[i] = larger(tube[i], up(radii.data[i] + drift[i]))
            push[i] += tail[i] + gamma((TERMS + 1) * (n + 4)) * (radii.data[i] + growth[i])
        cdef Array transition = exponential(self, mean, length)
        return self.mapped(transition.data, push)


cdef Array uncertainty(Model matrix, long terms):
    """Each entry's error, with the rounding of its coefficients to doubles and in a sum."""
    cdef Array out = zeros(matrix.lanes)
    cdef double* norm = matrix.norm()
    for i in range(matrix.lanes):
        out.data[i] = up(matrix.error[i] + gamma(terms + 2) * norm[i])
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
    K = TERMS, and t_K <= m S with m <= 1 / (K + 1). Then S length M <= (K + 1) S, so later terms
    shrink like ((K + 1) / (K + 2))^j m S. Their sum, which `tail` receives, is at most (K + 2) m S.
    """
    cdef double* term = work
    cdef double* following = work + n
    cdef double ratio = 0, sum
    cdef long i, j, k
    for i in range(n):
        # Far above the floor that `up` puts under every term, or the terms would not shrink.
        term[i], total[i] = up(length * total[i] + 2.0 ** -200), 0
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
