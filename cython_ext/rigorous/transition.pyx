"""Carries the error y' = y J + r across a part of a step. docs/method.md derives the rule.

The part has its own time tau, from -1 to 1. Write J = A + V, where A depends on time alone. K is a
guess at the transition from tau to the part's end, and Psi at its inverse. Whatever they are,

    (y K)' = (r + y V) K + y D,  with D = K' + A K,
    y = (y K) Psi + y E,         with E = I - K Psi.

So the error z at the start is mapped by K(-1), and only the defects D and E, which are tiny, and V
add anything in proportion to it.
"""
from libc.math cimport fabs, isfinite
from libc.string cimport memcpy

from rigor.kernels.guesses.guess cimport guess_transition
from rigor.kernels.rigorous.backend cimport Array, zeros
from rigor.kernels.rigorous.matrices cimport MatrixCurve, zero_curve
from rigor.kernels.rigorous.model cimport Model, as_array
from rigor.kernels.rigorous.upward cimport gamma, larger, up
from rigor.kernels.rigorous.zonotope cimport Zonotope, point, uncertainty

from rigor.kernels.rigorous.errors import EnclosureError

# A generator that is under this share of a part's new error, in every entry, joins the box.
cdef double NEGLIGIBLE = 2.0 ** -10


class TooFast(EnclosureError):
    """Shorter parts may succeed."""


cdef Forcing no_forcing(long size, long count):
    cdef Forcing out = Forcing.__new__(Forcing)
    out.size, out.count = size, count
    out.box, out.means, out.slopes = zeros(size), zeros(count * size), zeros(count * size)
    out.relief = zeros(size)
    return out


cdef class Forcing:
    """A vector b + the sum of s_i (mean_i + tau slope_i), for |b| <= box and |s_i| <= 1.

    b and s may be any measurable functions of the time tau. Also |b| is at most an even function of
    tau, whose mean is at most box - relief.
    """

    cdef Array magnitudes(self):
        """A bound on the generators' sum."""
        cdef long g, i, n = self.size
        cdef Array out = zeros(n)
        for i in range(n):
            for g in range(self.count):
                out.data[i] += fabs(self.means.data[g * n + i]) + fabs(self.slopes.data[g * n + i])
            out.data[i] = up(out.data[i])
        return out

    cdef Array sizes(self):
        """A bound on each entry."""
        cdef Array total = self.magnitudes()
        for i in range(self.size):
            total.data[i] = up(total.data[i] + self.box.data[i])
        return total

    def bound(self):
        cdef Array total = self.sizes()
        return as_array(total.data, self.size)

    def mean_bound(self):
        """A bound on the mean of each entry's magnitude."""
        cdef Array total = self.magnitudes()
        for i in range(self.size):
            total.data[i] = up(total.data[i] + (self.box.data[i] - self.relief.data[i]))
        return as_array(total.data, self.size)

    def added_to(self, Zonotope errors not None):
        """A zonotope that holds the sums of one of the errors and the forcing, at any time."""
        cdef long g, i, n = self.size
        if errors.size != n:
            raise ValueError("the errors do not fit")
        cdef Zonotope out = errors.with_room(self.count)
        cdef double* row
        for g in range(self.count):
            row = out.append()
            for i in range(n):
                row[i] = self.means.data[g * n + i]
                out.sides.data[i] += fabs(self.slopes.data[g * n + i])
        for i in range(n):
            out.sides.data[i] = up(out.sides.data[i] + self.box.data[i])
        return out

    cdef Forcing part(self, double middle, double length):
        """As a rate in the time of the part middle +- length, where length is a power of two."""
        cdef long i, n = self.size
        cdef Forcing out = no_forcing(n, self.count)
        cdef Array sizes = self.magnitudes()
        for i in range(self.count * n):
            out.means.data[i] = length * (self.means.data[i] + middle * self.slopes.data[i])
            out.slopes.data[i] = length * length * self.slopes.data[i]
        for i in range(n):
            out.box.data[i] = up(length * (self.box.data[i] + gamma(2) * sizes.data[i]))
            # A part of the step may lie where b is largest.
            out.relief.data[i] = self.relief.data[i] if length == 1 else 0
        return out


def parts_of(Model jacobian not None, long n, int halvings, double middle=0, double length=1):
    """The transitions of a step's equal parts, in order."""
    if not halvings:
        return [Transition(jacobian, n, middle, length)]
    cdef int axis = len(jacobian.space.weights) - 1
    parts = []
    for side in (-1, 1):
        half = jacobian.remapped(jacobian.space.half(axis, side > 0), True)
        parts += parts_of(half, n, halvings - 1, middle + side * length / 2, length / 2)
    return parts


cdef class Transition:
    """What depends on J alone. The part is middle +- length of the step, so J is scaled by that."""

    def __init__(self, Model jacobian not None, long n, double middle, double length):
        if jacobian.lanes != n * n:
            raise ValueError("the Jacobian does not fit")
        self.loops, self.n, self.jacobian = jacobian.backend.loops, n, jacobian
        self.middle, self.length = middle, length
        cdef MatrixCurve rate = self.split_rate()
        self.onward, self.back = guess_transition(rate)
        self.onward_size, self.back_size = self.onward.magnitudes(0), self.back.magnitudes(0)
        self.first, self.last = self.onward.at(-1), self.onward.at(1)
        self.bound_defects(rate)

    cdef MatrixCurve split_rate(self):
        """Return A, and bound V."""
        cdef Model jacobian = self.jacobian
        cdef long i, k, terms = 1, size = self.n * self.n
        for k in range(jacobian.rows):
            if jacobian.space.only_last[k] and not jacobian.is_zero(k):
                terms = max(terms, jacobian.space.last_power[k] + 1)
        cdef MatrixCurve rate = zero_curve(self.loops, self.n, terms)
        self.fuzz, self.varying = uncertainty(jacobian), zeros(size)
        for k in range(jacobian.rows):
            if not jacobian.space.only_last[k]:
                self.loops.add_magnitudes(self.varying.data, jacobian.values + k * size, 1, size)
            elif jacobian.space.last_power[k] < terms:
                for i in range(size):
                    rate.term(jacobian.space.last_power[k])[i] = (
                        self.length * jacobian.values[k * size + i])
        for i in range(size):
            self.fuzz.data[i] = up(self.length * self.fuzz.data[i])
            self.varying.data[i] = up(self.length * self.varying.data[i])
        return rate

    cdef int bound_defects(self, MatrixCurve rate) except -1:
        """`mismatch` bounds E. `defect` bounds the integral of D, plus the distances of `first`
        from K(-1) and of the identity from K(1)."""
        cdef long i, k, n = self.n, terms = self.onward.terms
        cdef MatrixCurve defect = rate.times(self.onward), unit = self.onward.times(self.back)
        for k in range(1, terms):
            for i in range(n * n):
                defect.term(k - 1)[i] += k * self.onward.term(k)[i]
        for i in range(n):
            unit.term(0)[i * n + i] -= 1
        self.defect, self.mismatch = defect.magnitudes(0), unit.magnitudes(0)

        cdef Array rate_size = rate.magnitudes(0), flow = zeros(n * n), both = zeros(n * n)
        self.loops.multiply(flow.data, rate_size.data, self.onward_size.data, n, n, n)
        self.loops.multiply(both.data, self.onward_size.data, self.back_size.data, n, n, n)
        cdef double size, rounded
        for i in range(n * n):
            size = self.onward_size.data[i]
            # The product A K is rounded, and so is each k K_k, of which the sum is <= terms |K|.
            rounded = gamma(n * terms) * flow.data[i] + gamma(1) * terms * size
            self.defect.data[i] = up(
                2 * (self.defect.data[i] + rounded) + 2 * gamma(terms) * size
                + fabs(self.last.data[i] - (i % (n + 1) == 0)))
            self.mismatch.data[i] = up(
                self.mismatch.data[i] + gamma(n * self.back.terms) * both.data[i])
        return 0

    cdef Array times(self, Array vector, Array matrix):
        """A bound on the product of two bounds."""
        cdef Array out = zeros(self.n)
        self.loops.multiply(out.data, vector.data, matrix.data, 1, self.n, self.n)
        for i in range(self.n):
            out.data[i] = up(out.data[i])
        return out

    def matrix(self):
        """K(-1), as [from][to]."""
        return as_array(self.first.data, self.n * self.n).reshape(self.n, self.n)


cdef class Carry:
    """One part's crossing by an error z in `errors`, plus a lead in a box that is carried apart.

    Call z K(-1) Psi(tau) the *free motion*. The *stray* is the rest of y.
    """

    def __init__(self, Transition part not None, Zonotope errors not None, Array lead not None):
        """The free motion is within `sag` of a line, whose ends are within `early` and `late`, and
        it is within `drift` of `midway`."""
        cdef long i, n = part.n
        if errors.size != n or lead.length != n:
            raise ValueError("the errors do not fit")
        self.part, self.n = part, n
        self.carried = errors.mapped(part.first.data, 0)
        self.whole = errors.loosened(lead.data).mapped(part.first.data, 0)
        self.midway = self.whole.mapped(part.back.term(0), 0)
        cdef Array lines = zeros(3 * n * n), rest = part.back.magnitudes(2)
        cdef double mean, slope
        for i in range(n * n):
            mean, slope = part.back.term(0)[i], part.back.term(1)[i]
            lines.data[i // n * 3 * n + i % n] = mean - slope
            lines.data[i // n * 3 * n + i % n + n] = mean + slope
            lines.data[i // n * 3 * n + i % n + 2 * n] = slope
            rest.data[i] += gamma(1) * part.back_size.data[i]
        cdef Array images = self.whole.image_radii(lines.data, 3 * n)
        self.sag = part.times(self.whole.radii(), rest)
        self.early, self.late, self.drift = zeros(n), zeros(n), zeros(n)
        for i in range(n):
            self.early.data[i], self.late.data[i] = images.data[i], images.data[n + i]
            self.drift.data[i] = up(images.data[2 * n + i] + self.sag.data[i])
        self.measure_variation()

    cdef int measure_variation(self) except -1:
        """`midway` V is a sum of terms c tau^k, each c constant in time.

        `peak` sums every |c|, `even` sums |c| / (k + 1) over even k, and `odd` |c| over odd k.
        """
        cdef Model jacobian = self.part.jacobian
        cdef long i, k, power, count = 0, n = self.n
        cdef list rows = [k for k in range(jacobian.rows)
                          if not (jacobian.space.only_last[k] or jacobian.is_zero(k))]
        cdef long width = n * len(rows)
        cdef Array side_by_side = zeros(n * width)
        for k in rows:
            for i in range(n):
                memcpy(side_by_side.data + i * width + count * n, jacobian.values + (k * n + i) * n,
                       n * sizeof(double))
            count += 1
        cdef Array images = self.midway.image_radii(side_by_side.data, width)
        cdef double size
        self.peak, self.even, self.odd = zeros(n), zeros(n), zeros(n)
        for count, k in enumerate(rows):
            power = jacobian.space.last_power[k]
            for i in range(n):
                size = self.part.length * images.data[count * n + i]
                self.peak.data[i] += size
                if power % 2:
                    self.odd.data[i] += size
                else:
                    self.even.data[i] += size / (power + 1)
        return 0

    cdef Array unsteady(self, Forcing forcing, Array size, double share):
        """A bound on the box of r, and on y V but for `midway` V, given `stray` and |y| <= size.

        It is for the mean over the part. The peak is at most the forcing's relief above it, if the
        drift has its whole `share`. As the drift grows with |tau|, a half will do for the mean.
        """
        cdef long i
        cdef Array away = zeros(self.n)
        for i in range(self.n):
            away.data[i] = share * self.drift.data[i] + self.stray.data[i]
        cdef Array out = self.part.times(away, self.part.varying)
        cdef Array unknown = self.part.times(size, self.part.fuzz)
        for i in range(self.n):
            out.data[i] = up(out.data[i] + unknown.data[i]
                             + (forcing.box.data[i] - forcing.relief.data[i]))
        return out

    cdef Array find_stray(self, Forcing forcing):
        """Assume a bound on the stray, and accept it if a strictly smaller one follows.

        The stray is (the integral of (y K)') Psi + y E. The integral is at most its length times
        the mean of |r + y V| |K|, plus the defect's share. Sets `stray` and `apriori`; returns
        |y|'s bound.
        """
        cdef Transition part = self.part
        cdef long i, n = self.n
        cdef Array size = zeros(n), noise = forcing.magnitudes(), rate, pushed, leaked, missed
        cdef double needed
        cdef bint inside, uniform = True
        self.stray, self.apriori = zeros(n), zeros(n)
        for i in range(n):
            uniform = uniform and forcing.relief.data[i] == 0
        for _ in range(n + 24):
            for i in range(n):
                size.data[i] = up(larger(self.early.data[i], self.late.data[i]) + self.sag.data[i]
                                  + self.stray.data[i])
            rate = self.unsteady(forcing, size, 1)
            for i in range(n):
                rate.data[i] = 2 * (rate.data[i] + self.peak.data[i] + noise.data[i])
            pushed = part.times(part.times(rate, part.onward_size), part.back_size)
            leaked = part.times(part.times(size, part.defect), part.back_size)
            missed = part.times(size, part.mismatch)
            inside = True
            for i in range(n):
                needed = up(pushed.data[i] + leaked.data[i] + missed.data[i])
                inside = inside and needed < self.stray.data[i]
                # If `pushed` grows in proportion to time, the sum with a line peaks at an end.
                self.apriori.data[i] = up(
                    larger(self.early.data[i] + (0 if uniform else pushed.data[i]),
                           self.late.data[i] + pushed.data[i])
                    + self.sag.data[i] + leaked.data[i] + missed.data[i])
                rate.data[i] = needed
            if inside:
                self.stray = rate
                return size
            for i in range(n):
                self.stray.data[i] = 1.03 * rate.data[i]
        raise TooFast("the error grows too fast for the step")

    cdef Zonotope push(self, Forcing forcing, bint averaged):
        """The error at the part's end, less the lead's image.

        Let L be the line through K(-1) and K(1). For |s| <= 1, the integral of s(tau) g L is
        a g K(-1) + b g K(1) with |a|, |b| <= 1, so a forcing g gives those two generators. For
        s = tau^k, a and b are 1 / (k + 1) if k is even, and -+1 / (k + 2) if it is odd. If
        |s| is at most an even function, they are at most its mean.
        """
        cdef Transition part = self.part
        cdef long g, i, j, k, n = self.n
        forcing = forcing.part(part.middle, part.length)
        cdef Array size = self.find_stray(forcing), whole = self.unsteady(forcing, size, 1)
        cdef Array steady = self.unsteady(forcing, size, 0.5) if averaged else whole
        cdef Array noise = forcing.magnitudes(), peak = zeros(n), swing = zeros(n)
        for i in range(n):
            peak.data[i] = whole.data[i] + forcing.relief.data[i] + self.peak.data[i]
            peak.data[i] += noise.data[i]
            steady.data[i] = up(steady.data[i] + self.even.data[i])
            # A generator's line times L is within (1 - tau^2) |slope| |L'| of a line.
            swing.data[i] = self.odd.data[i] / 3
            for g in range(forcing.count):
                swing.data[i] += fabs(forcing.slopes.data[g * n + i]) * 2 / 3

        cdef Zonotope born = point(part.loops, n, 2 * (n + forcing.count))
        cdef Array node = zeros(n), ends
        cdef double* row
        for ends, k in ((part.first, -1), (part.last, 1)):
            for i in range(n):
                row = born.append()
                for j in range(n):
                    row[j] = steady.data[i] * ends.data[i * n + j]
            for g in range(forcing.count):
                for i in range(n):
                    node.data[i] = (forcing.means.data[g * n + i]
                                    + k * forcing.slopes.data[g * n + i])
                part.loops.multiply(born.append(), node.data, ends.data, 1, n, n)

        # The integral of |K - L|, term by term, and the rounding of the generators above.
        cdef Array bow = zeros(n * n), turn = zeros(n * n)
        for i in range(n * n):
            bow.data[i] = 4 * gamma(part.onward.terms + n + 2) * part.onward_size.data[i]
            turn.data[i] = fabs(part.last.data[i] - part.first.data[i])
        for k in range(2, part.onward.terms):
            for i in range(n * n):
                bow.data[i] += fabs(part.onward.term(k)[i]) * (k - 1 if k % 2 else 2 * k) / (k + 1)
        for ends in (part.times(peak, bow), part.times(swing, turn), part.times(size, part.defect)):
            part.loops.add_magnitudes(born.sides.data, ends.data, 1, n)
        return joined(self.carried, born)


cdef Zonotope joined(Zonotope errors, Zonotope born):
    """The sum of the two, with the negligible generators of `born` in the box."""
    cdef long g, i, n = errors.size
    cdef Zonotope out = errors.with_room(born.count)
    cdef Array radii = born.radii()
    cdef const double* generator
    cdef double* row
    cdef bint matters
    for g in range(born.count):
        generator, matters = born.generators.data + g * n, False
        for i in range(n):
            matters = matters or fabs(generator[i]) > NEGLIGIBLE * radii.data[i]
        if matters:
            row = out.append()
            for i in range(n):
                row[i] = generator[i]
        else:
            errors.loops.add_magnitudes(out.sides.data, generator, 1, n)
    for i in range(n):
        out.sides.data[i] = up(out.sides.data[i] + born.sides.data[i])
        if not isfinite(out.sides.data[i]):
            raise EnclosureError("the enclosure is not finite")
    return out
