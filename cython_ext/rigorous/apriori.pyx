"""Measures a linear function of the error on the error's zonotope, and not on its box."""
from libc.math cimport fabs
from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport Array, zeros
from rigor.kernels.rigorous.matrices cimport MatrixCurve
from rigor.kernels.rigorous.model cimport Model, blank
from rigor.kernels.rigorous.upward cimport gamma, up
from rigor.kernels.rigorous.zonotope cimport Zonotope


def standing(Zonotope errors not None, const double[::1] padding):
    """For a zonotope that does not move. The padding may have more entries than it."""
    cdef long n = errors.size
    if padding.shape[0] < n:
        raise ValueError("the padding does not fit")
    cdef Apriori apriori = Apriori()
    apriori.follow(errors, None, 1, padding.shape[0])
    apriori.set_padding(&padding[0])
    return apriori


cdef class Apriori:
    """The errors e = z M(tau) + d, for z in a zonotope and |d| <= padding.

    tau is the last variable of a tangent, and M is the `motion`, or else the identity.
    """

    cdef int follow(self, Zonotope errors, MatrixCurve motion, long terms, long columns) except -1:
        """Keep that many terms of the motion. The others, the box and the rounding are `loose`."""
        cdef long g, k, i, n = errors.size
        cdef Array radii = errors.radii(), whole, tail
        self.errors, self.terms, self.columns, self.images = errors, terms, columns, {}
        self.loose = zeros(columns)
        # It covers the products here and in `image`, and a tangent's rounding to doubles.
        cdef double rounding = gamma(n * (terms + 1) + 2)
        for i in range(n):
            self.loose.data[i] = errors.sides.data[i] + rounding * radii.data[i]
        if motion is None:
            self.moved = errors.generators
            return 0
        self.moved = zeros(errors.count * terms * n)
        for g in range(errors.count):
            for k in range(terms):
                errors.loops.multiply(self.moved.data + (g * terms + terms - 1 - k) * n,
                                      errors.generators.data + g * n, motion.term(k), 1, n, n)
        cdef Array before = self.loose
        self.loose, whole, tail = zeros(columns), motion.magnitudes(0), motion.magnitudes(terms)
        errors.loops.multiply(self.loose.data, before.data, whole.data, 1, n, n)
        errors.loops.multiply(self.loose.data, radii.data, tail.data, 1, n, n)
        return 0

    cdef int set_padding(self, const double* padding) except -1:
        self.padding = zeros(self.columns)
        for i in range(self.columns):
            self.padding.data[i] = up(self.loose.data[i] + padding[i])
        return 0 if self.frame is None else self.frame.set_padding(padding)

    cdef Array image(self, Model tangent, Model along):
        """The sum over the generators g of |g M T|, a polynomial's sum of magnitudes.

        Terms of T that differ only in their power of time are multiplied by M together. If `along`
        is given, it receives each g M T, as [generator][lane].
        """
        cdef long first, k, power, length, low, inner, n = self.errors.size, terms = self.terms
        cdef long width = tangent.lanes // self.columns
        cdef Array out = zeros(width), run = zeros((tangent.space.order + 1) * n * width)
        cdef const double* moved
        for first in range(tangent.rows):
            if tangent.space.last_power[first] if terms > 1 else tangent.is_zero(first):
                continue
            k, length = first, 0
            while k >= 0:
                memcpy(run.data + length * n * width, tangent.values + k * tangent.lanes,
                       n * width * sizeof(double))
                k, length = tangent.space.later[k] if terms > 1 else -1, length + 1
            k = first
            for power in range(length + terms - 1):
                # The run's terms from `low` on meet the motion's from power - low down.
                low = max(0, power - terms + 1)
                inner = (min(power + 1, length) - low) * n
                moved = self.moved.data + (terms - 1 - power + low) * n
                self.errors.loops.add_image_magnitudes(
                    out.data, moved, terms * n, run.data + low * n * width, self.errors.count,
                    inner, width)
                if along is not None:
                    self.store(along, k, moved, run.data + low * n * width, inner, width)
                    k = tangent.space.later[k] if k >= 0 else -1
                # Each power is summed apart, so that no sum is too long for `up`.
                for lane in range(width):
                    out.data[lane] = up(out.data[lane])
        return out

    cdef int store(self, Model along, long monomial, const double* moved, const double* run,
                   long inner, long width) except -1:
        """Write a monomial's coefficients, or add them to the error if there is no such one."""
        cdef Array row = zeros(along.lanes)
        cdef long g, i
        for g in range(self.errors.count):
            self.errors.loops.multiply(
                row.data + g * width, moved + g * self.terms * self.errors.size, run, 1, inner,
                width)
        for i in range(along.lanes):
            if monomial >= 0:
                along.backend.set(along, monomial * along.lanes + i, row.data[i])
            else:
                along.error[i] = up(along.error[i] + fabs(row.data[i]))
        return 0

    cdef tuple measured(self, Model tangent):
        """The tangent's `image`, and for a frame its models along the generators."""
        cdef Model along = None
        found = self.images.get(tangent)
        if found is None:
            if self.is_frame:
                along = blank(tangent.backend, tangent.space,
                              self.errors.count * (tangent.lanes // self.columns))
            found = self.images[tangent] = self.image(tangent, along), along
        return found

    cdef Array aside(self, Model tangent):
        """A bound on e T less the sum of s_i g_i M T, where z is the sum of s_i g_i."""
        cdef long width = tangent.lanes // self.columns
        cdef Array out = zeros(width)
        self.errors.loops.multiply(
            out.data, self.padding.data, tangent.norm(), 1, self.columns, width)
        for lane in range(width):
            out.data[lane] = up(out.data[lane])
        return out

    cdef int narrow(self, double* spread, Model tangent) except -1:
        """Lower the bounds on e T, where the a priori set gives better ones."""
        cdef long lane, width = tangent.lanes // self.columns
        cdef Array image = self.measured(tangent)[0], bound = self.aside(tangent)
        for lane in range(width):
            bound.data[lane] = up(bound.data[lane] + image.data[lane])
            if bound.data[lane] < spread[lane]:
                spread[lane] = bound.data[lane]
        return 0
