"""Measures a linear function of the error on the error's zonotope, and not on its box."""
from libc.math cimport fabs
from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport Array, array_of, zeros
from rigor.kernels.rigorous.matrices cimport MatrixCurve
from rigor.kernels.rigorous.model cimport Model, blank
from rigor.kernels.rigorous.upward cimport gamma, up
from rigor.kernels.rigorous.zonotope cimport Zonotope, point


def standing(Zonotope errors not None, padding):
    """For a zonotope that does not move. The padding may have more entries than it."""
    cdef Array sides = array_of(padding)
    if sides.length < errors.size:
        raise ValueError("the padding does not fit")
    cdef Apriori apriori = Apriori()
    apriori.follow(errors, None, 1, sides.length)
    apriori.set_padding(sides.data)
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
        self.reach = zeros(n)
        errors.loops.multiply(self.reach.data, radii.data, whole.data, 1, n, n)
        return 0

    cdef int find_hull(self, long keep) except -1:
        """No power of tau exceeds 1, so each row of `moved` is a generator of it."""
        cdef long g, n = self.errors.size, count = self.errors.count * self.terms
        cdef Zonotope errors = point(self.errors.loops, n, count)
        for g in range(count):
            memcpy(errors.append(), self.moved.data + g * n, n * sizeof(double))
        self.hull = Apriori()
        return self.hull.follow(errors.reduced(keep), None, 1, self.columns)

    cdef int set_padding(self, const double* padding) except -1:
        self.padding = zeros(self.columns)
        for i in range(self.columns):
            self.padding.data[i] = up(self.loose.data[i] + padding[i])
        if self.hull is not None:
            self.hull.set_padding(self.padding.data)
        return 0 if self.frame is None else self.frame.set_padding(padding)

    cdef long spare(self, Model tangent, Array out) except -1:
        """Add a bound on z M times the tangent's highest degrees, by their box, for as many as fit
        the leeway. Returns the number of monomials that are left."""
        cdef long lane, degree, n = self.errors.size, width = out.length
        cdef Array more = zeros(width)
        cdef double room = 0
        self.errors.loops.add_image_magnitudes(more.data, self.moved.data + (self.terms - 1) * n,
                                               self.terms * n, tangent.values, self.errors.count, n,
                                               width)
        for lane in range(width):
            room += self.leeway * more.data[lane]
        for degree in range(tangent.space.order, 0, -1):
            more = zeros(width)
            self.errors.loops.multiply(more.data, self.reach.data,
                                       tangent.norms() + degree * tangent.lanes, 1, n, width)
            for lane in range(width):
                room -= more.data[lane]
            if not room >= 0:
                return tangent.space.first[degree + 1]
            self.errors.loops.add_magnitudes(out.data, more.data, 1, width)
        return tangent.space.first[1]

    cdef Array image(self, Model tangent, Model along):
        """The sum over the generators g of |g M T|, a polynomial's sum of magnitudes.

        Terms of T that differ only in their power of time are multiplied by M together. If `along`
        is given, it receives each g M T, as [generator][lane].
        """
        cdef long first, k, power, length, low, inner, n = self.errors.size, terms = self.terms
        cdef long width = tangent.lanes // self.columns
        cdef Array out = zeros(width), run = zeros((tangent.space.order + 1) * n * width)
        cdef const double* moved
        cdef long rows = self.spare(tangent, out) if self.leeway else tangent.rows
        for first in range(rows):
            if tangent.space.last_power[first] if terms > 1 else tangent.is_zero(first):
                continue
            k, length = first, 0
            while 0 <= k < rows:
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


cdef Model term_bounds(Model tangent, Array box, Apriori apriori):
    """For each monomial's coefficient C, a bound on e C: on the hull, or else on the box.

    Only its `values` are set, and they are not yet rounded up, so it serves only for its norms.
    """
    cdef long k, width = tangent.lanes // box.length
    cdef Apriori hull = None if apriori is None else apriori.hull
    cdef Model out = blank(tangent.backend, tangent.space, width)
    cdef const double* sides = box.data if hull is None else hull.padding.data
    cdef const double* row
    for k in range(tangent.rows):
        row = tangent.values + k * tangent.lanes
        if tangent.is_zero(k):
            continue
        tangent.backend.loops.add_weighted(
            out.values + k * width, row, NULL, sides, box.length, width)
        if hull is not None:
            tangent.backend.loops.add_image_magnitudes(
                out.values + k * width, hull.moved.data, hull.errors.size, row, hull.errors.count,
                hull.errors.size, width)
    return out
