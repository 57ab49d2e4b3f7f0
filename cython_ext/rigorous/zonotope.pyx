"""Sets of errors, as zonotopes, in binary64 under either back end.

Vectors are rows: a matrix M is laid out [from][to], and takes e to e M.
"""
import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy

from rigor.kernels.guesses.merging cimport Merger
from rigor.kernels.rigorous.backend cimport Array, Backend, array_of, zeros
from rigor.kernels.rigorous.model cimport Model, as_array
from rigor.kernels.rigorous.upward cimport LONGEST_SUM, gamma, up

from rigor.kernels.rigorous.errors import EnclosureError


cdef Zonotope point(const loop_set* loops, long size, long room):
    """The origin, with room for that many generators."""
    if room > LONGEST_SUM:
        raise EnclosureError("the error has too many generators")
    cdef Zonotope out = Zonotope.__new__(Zonotope)
    out.size, out.count, out.loops = size, 0, loops
    out.generators, out.sides = zeros(room * size), zeros(size)
    return out


def origin(Backend backend, long size):
    return point(backend.loops, size, 0)


def from_rows(Backend backend, const double[:, ::1] rows):
    """The zonotope whose `rows` these are."""
    cdef long g, i, n = rows.shape[1], count = rows.shape[0] - n
    if count < 0:
        raise ValueError("the rows do not end with a box")
    cdef Zonotope out = point(backend.loops, n, count)
    for g in range(count):
        memcpy(out.append(), &rows[g, 0], n * sizeof(double))
    for i in range(n):
        out.sides.data[i] = rows[count + i, i]
    return out


cdef class Zonotope:
    """The sums of s_i times generator i, for s in [-1, 1]^count, plus a box of half-widths `sides`.

    It is never changed once it has been returned.
    """

    cdef Zonotope with_room(self, long more):
        """A copy, to which that many generators can be appended."""
        cdef Zonotope out = point(self.loops, self.size, self.count + more)
        out.count = self.count
        memcpy(out.generators.data, self.generators.data, self.count * self.size * sizeof(double))
        memcpy(out.sides.data, self.sides.data, self.size * sizeof(double))
        return out

    cdef double* append(self) except NULL:
        """A new generator, which is zero until it is written."""
        if (self.count + 1) * self.size > self.generators.length:
            raise ValueError("there is no room for another generator")
        self.count += 1
        return self.generators.data + (self.count - 1) * self.size

    cdef Array radii(self):
        cdef Array out = zeros(self.size)
        self.loops.add_magnitudes(out.data, self.generators.data, self.count, self.size)
        for i in range(self.size):
            out.data[i] = up(out.data[i] + self.sides.data[i])
        return out

    def box(self):
        """A bound on each entry."""
        cdef Array radii = self.radii()
        return as_array(radii.data, self.size)

    def rows(self):
        """The generators, and then those of the box."""
        generators = as_array(self.generators.data, self.count * self.size)
        return np.vstack([generators.reshape(self.count, self.size),
                          np.diag(as_array(self.sides.data, self.size))])

    def widened(self, box):
        cdef Array sides = array_of(box)
        if sides.length != self.size:
            raise ValueError("the box does not fit")
        return self.loosened(sides.data)

    cdef Zonotope loosened(self, const double* box):
        cdef Zonotope out = self.with_room(0)
        for i in range(self.size):
            out.sides.data[i] = up(out.sides.data[i] + box[i])
        return out

    def __add__(self, Zonotope other not None):
        """The sums of a point of each."""
        if other.size != self.size:
            raise ValueError("the zonotopes differ in size")
        cdef Zonotope out = self.with_room(other.count)
        cdef long g
        for g in range(other.count):
            memcpy(out.append(), other.generators.data + g * self.size, self.size * sizeof(double))
        for i in range(self.size):
            out.sides.data[i] = up(out.sides.data[i] + other.sides.data[i])
        return out

    cdef Zonotope mapped(self, const double* matrix, long room):
        """Encloses e M for a square M. The box becomes generators, and the rounding a new box."""
        cdef long i, j, n = self.size
        cdef Zonotope out = point(self.loops, n, self.count + n + room)
        cdef Array radii = self.radii()
        cdef double* row
        self.loops.multiply(out.generators.data, self.generators.data, matrix, self.count, n, n)
        out.count = self.count
        for i in range(n):
            row = out.append()
            for j in range(n):
                row[j] = self.sides.data[i] * matrix[i * n + j]
                out.sides.data[j] += gamma(n) * radii.data[i] * fabs(matrix[i * n + j])
        for j in range(n):
            out.sides.data[j] = up(out.sides.data[j])
        return out

    cdef Array image_radii(self, const double* matrix, long width):
        """A bound on each entry of e M, for M of that width."""
        cdef long i, j, n = self.size
        cdef Array out = zeros(width), radii = self.radii()
        cdef double loose
        self.loops.add_image_magnitudes(
            out.data, self.generators.data, n, matrix, self.count, n, width)
        for i in range(n):
            loose = self.sides.data[i] + gamma(n) * radii.data[i]
            for j in range(width):
                out.data[j] += loose * fabs(matrix[i * width + j])
        for j in range(width):
            out.data[j] = up(out.data[j])
        return out

    def image(self, Model matrix not None):
        """Encloses e M, for a square matrix of Taylor models.

        M's constant term maps the generators. Its other terms and its error give a box.
        """
        cdef long k, j, n = self.size
        if matrix.lanes != n * n:
            raise ValueError("the matrix does not fit")
        cdef Zonotope out = self.mapped(matrix.values, 0)
        cdef Array radii = self.radii(), fuzz = uncertainty(matrix), part
        self.loops.multiply(out.sides.data, radii.data, fuzz.data, 1, n, n)
        for k in range(1, matrix.rows):
            if not matrix.is_zero(k):
                part = self.image_radii(matrix.values + k * n * n, n)
                self.loops.add_magnitudes(out.sides.data, part.data, 1, n)
        for j in range(n):
            out.sides.data[j] = up(out.sides.data[j])
        return out

    cpdef Zonotope reduced(self, long keep, metric=None):
        """Encloses it with `keep` of its generators, and at most `size` new ones.

        Let the rows of B be those generators. For any C, a dropped generator g is C B + (g - C B).
        So it is covered by lengthening each row of B by its |C|, and adding the residual to the
        box. Nothing rests on the Merger's choice of B and C, which a quadratic `metric` may guide.
        """
        cdef long g, k, i, n = self.size
        if self.count <= keep + n:
            return self
        cdef Merger plan = Merger()
        plan.choose(self.loops, self.generators.data, self.count, n, keep, metric)
        cdef long rows = keep + plan.extra, dropped = self.count - keep
        cdef Zonotope out = point(self.loops, n, rows)
        cdef double* basis = out.generators.data
        for k in range(keep):
            memcpy(out.append(), self.generators.data + plan.order[k] * n, n * sizeof(double))
        for k in range(plan.extra):
            memcpy(out.append(), plan.axes.data + k * n, n * sizeof(double))

        cdef Array covered = zeros(dropped * n), stretch = zeros(rows)
        cdef double* box = out.sides.data
        self.loops.multiply(covered.data, plan.shares.data, basis, dropped, rows, n)
        self.loops.add_magnitudes(stretch.data, plan.shares.data, dropped, rows)
        for g in range(dropped):
            for i in range(n):
                box[i] += fabs(self.generators.data[plan.order[keep + g] * n + i]
                               - covered.data[g * n + i])
        for k in range(rows):
            for i in range(n):
                basis[k * n + i] *= up(stretch.data[k] + (k < keep))
                box[i] += gamma(rows + 2) * fabs(basis[k * n + i])
        for i in range(n):
            box[i] = up(box[i] + self.sides.data[i])
        return out


cdef Array uncertainty(Model matrix):
    """Each entry's error, with the rounding of its coefficients to doubles."""
    cdef Array out = zeros(matrix.lanes)
    cdef double* norm = matrix.norm()
    for i in range(matrix.lanes):
        out.data[i] = up(matrix.error[i] + gamma(1) * norm[i])
    return out
