"""Measures a linear function of the error on the error's zonotope, and not on its box."""
from libc.math cimport fabs
from libc.string cimport memset

from rigor.kernels.rigorous.backend cimport Array, zeros
from rigor.kernels.rigorous.matrices cimport MatrixCurve
from rigor.kernels.rigorous.model cimport Model, blank
from rigor.kernels.rigorous.upward cimport gamma, up
from rigor.kernels.rigorous.zonotope cimport Zonotope

cdef enum:
    BATCH = 12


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
        cdef long g, k, i, batch, n = errors.size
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
        for g in range(0, errors.count, BATCH):
            batch = min(BATCH, errors.count - g)
            for k in range(terms):
                errors.loops.multiply(self.moved.data + (g * terms + k * batch) * n,
                                      errors.generators.data + g * n, motion.term(k), batch, n, n)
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
        cdef long g, first, k, power, batch, n = self.errors.size
        cdef long width = tangent.lanes // self.columns
        cdef Array out = zeros(width), part = zeros(width)
        cdef Array product = zeros((tangent.space.order + self.terms) * BATCH * width)
        for g in range(0, self.errors.count, BATCH):
            batch = min(BATCH, self.errors.count - g)
            for first in range(tangent.rows):
                if self.terms > 1 and tangent.space.last_power[first]:
                    continue
                if self.terms == 1 and tangent.is_zero(first):
                    continue
                k, power = first, 0
                while k >= 0:
                    self.errors.loops.multiply(
                        product.data + power * batch * width,
                        self.moved.data + g * self.terms * n, tangent.values + k * tangent.lanes,
                        self.terms * batch, n, width)
                    k, power = tangent.space.later[k] if self.terms > 1 else -1, power + 1
                power += self.terms - 1
                if along is not None:
                    store(along, first, g * width, product.data, power, batch * width)
                self.errors.loops.add_magnitudes(part.data, product.data, power * batch, width)
                memset(product.data, 0, power * batch * width * sizeof(double))
                # Each run is summed apart, so that no sum is too long for `up`.
                for k in range(width):
                    out.data[k], part.data[k] = up(out.data[k] + part.data[k]), 0
        return out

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


cdef int store(Model out, long monomial, long first_lane, const double* rows, long powers,
               long count) except -1:
    """Write the coefficients of a monomial times each power of time, or add them to the error."""
    cdef long power, i
    for power in range(powers):
        for i in range(count):
            if monomial >= 0:
                out.backend.set(out, monomial * out.lanes + first_lane + i, rows[power * count + i])
            else:
                out.error[first_lane + i] = up(
                    out.error[first_lane + i] + fabs(rows[power * count + i]))
        monomial = out.space.later[monomial] if monomial >= 0 else -1
    return 0
