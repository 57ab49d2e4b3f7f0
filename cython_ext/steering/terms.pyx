"""The sizes of a step's terms, from which the search predicts its error at other orders and
lengths. Nothing here is a bound.

The variables are the axes of the starts, and then time. A monomial's *class* is the sum of its
powers of the axes, each times that axis's `weakness`.
"""
import numpy as np

cimport cython
from libc.math cimport fabs, pow, sqrt

from rigor.kernels.rigorous.backend cimport Array, array_of, list_of, zeros
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.upward cimport larger
from rigor.kernels.steering.dials cimport TINY
from rigor.kernels.steering.lists cimport largest_of

from rigor.kernels.rigorous.space import cached_with_spaces


cdef class Layout:
    """Each monomial's class, and its powers of the axes as [monomial][axis]."""


@cached_with_spaces
def _layout(Space space, tuple weakness):
    cdef Layout layout = Layout()
    classes = space.exponents[:, :len(weakness)] @ np.array(weakness, dtype=np.int64)
    layout.classes, layout.powers = array_of(classes), array_of(space.exponents[:, :-1].ravel())
    layout.axes, layout.top = len(space.weights) - 1, classes.max()
    return layout


cpdef TermSizes terms_of(Model model, tuple weakness, list weights=None, bint largest=False):
    """A monomial's size is the sum of its lanes' magnitudes times any weights, or the largest."""
    cdef long k, lane, n = model.lanes
    cdef Array scales = zeros(n) if weights is None else array_of(weights)
    for lane in range(n if weights is None else 0):
        scales.data[lane] = 1
    if scales.length != n:
        raise ValueError("one weight is needed for each lane")
    cdef TermSizes terms = TermSizes.__new__(TermSizes)
    cdef const double* row
    cdef double even, odd
    terms.space, terms.sizes = model.space, zeros(model.rows)
    terms.layout = _layout(model.space, weakness)
    for k in range(model.rows):
        row, even, odd = model.values + k * n, 0, 0
        if largest:
            for lane in range(n):
                even = larger(even, fabs(row[lane]) * scales.data[lane])
        else:
            for lane in range(n):
                # Two sums by turns, so that neither waits for the last addition.
                even, odd = odd, even + fabs(row[lane]) * scales.data[lane]
        terms.sizes.data[k] = even + odd
    return terms


cdef list by_axis(Space space, Array sizes):
    """For each axis, the sum of the sizes of the monomials that it is in."""
    if sizes.length != space.size:
        raise ValueError("one size is needed for each monomial")
    cdef Layout layout = _layout(space, ())
    cdef Array sums = zeros(layout.axes)
    cdef long k, axis
    for k in range(space.size):
        for axis in range(layout.axes):
            if layout.powers.data[k * layout.axes + axis]:
                sums.data[axis] += sizes.data[k]
    return list_of(sums.data, layout.axes)


cdef class TermSizes:
    """The size of each monomial in some polynomials."""

    def __init__(self):
        raise TypeError("use terms_of")

    cpdef list by_class(self):
        cdef Array sums = zeros(self.layout.top + 1)
        cdef long k
        for k in range(self.space.size):
            sums.data[<long>self.layout.classes.data[k]] += self.sizes.data[k]
        return list_of(sums.data, sums.length)

    cpdef list top_shares(self):
        """Each axis's share of the terms of the two highest classes that hardly depend on time."""
        cdef Array sums = zeros(self.layout.axes)
        cdef long k, least = max(1, self.layout.top - 1)
        for k in range(self.space.size):
            if self.layout.classes.data[k] >= least and self.space.last_power[k] <= 1:
                self.add_powers(sums, k)
        return shares_of(sums)

    cpdef list low_shares(self):
        """Each axis's share of the linear terms, or of the quadratic ones if that is more."""
        cdef long k, axis, axes = self.layout.axes
        cdef Array linear = zeros(axes), quadratic = zeros(axes)
        cdef double degree
        for k in range(self.space.size):
            degree = 0
            for axis in range(axes):
                degree += self.layout.powers.data[k * axes + axis]
            if 0 < degree < 3:
                self.add_powers(linear if degree == 1 else quadratic, k)
        cdef list first = shares_of(linear), second = shares_of(quadratic)
        return [max(<double>first[axis], <double>second[axis]) for axis in range(axes)]

    cdef void add_powers(self, Array sums, long k) noexcept:
        cdef long axis
        for axis in range(sums.length):
            sums.data[axis] += self.sizes.data[k] * self.layout.powers.data[k * sums.length + axis]


cdef list shares_of(Array sums):
    cdef double total = 0
    cdef long i
    for i in range(sums.length):
        total += sums.data[i]
    return [sums.data[i] / total if total > 0 else sums.data[i] for i in range(sums.length)]


@cython.final
cdef class Spectrum:
    """The size of some terms by class and by power of time, and beyond their order.

    A *frontier* lists, for each class in turn, the first power of time that is left out. Past the
    terms' own, they obey Pascal's rule N[a][j] = alpha N[a-1][j] + beta N[a][j-1], as those of
    f(alpha xi + beta tau) do. In an `averaged` step, a term that is left out counts by its mean
    over the time.
    """

    def __init__(self, TermSizes terms not None, list frontier not None, bint averaged,
                 double fastest_growth, long reach):
        """It goes `reach` classes and powers past the frontier."""
        cdef Array ends = array_of(frontier)
        if not ends.length:
            raise ValueError("the frontier has no class")
        cdef long a, j, k, known = 0
        self.averaged, self.classes = averaged, ends.length + max(reach, 0)
        self.powers = <long>largest_of(frontier, ends.length) + max(reach, 0) + 1
        self.table = zeros(self.classes * self.powers)
        cdef double* table = self.table.data
        for k in range(terms.space.size):
            a, j = <long>terms.layout.classes.data[k], terms.space.last_power[k]
            if a < ends.length and j < ends.data[a]:
                table[a * self.powers + j] += terms.sizes.data[k]
        while known < ends.length and ends.data[known] > 0:
            known += 1
        self.alpha = decay(table, self.powers, known, fastest_growth)
        self.beta = decay(table, 1, <long>ends.data[0], fastest_growth)
        for a in range(self.classes):
            for j in range(max(0, <long>ends.data[a]) if a < ends.length else 0, self.powers):
                k = a * self.powers + j
                table[k] = ((self.alpha * table[k - self.powers] if a else 0)
                            + (self.beta * table[k - 1] if j else 0))

    cpdef double term(self, long a, long j) except? -1:
        if not (0 <= a < self.classes and 0 <= j < self.powers):
            raise IndexError("the spectrum does not reach that term")
        return self.table.data[a * self.powers + j]

    cdef Array left_out(self, Array frontier):
        cdef Array sizes = zeros(frontier.length)
        cdef long a
        for a in range(frontier.length):
            sizes.data[a] = self.term(a, <long>frontier.data[a]) / (
                1 + frontier.data[a] * self.averaged)
        return sizes

    cpdef (double, double) moments(self, list frontier, double stretch):
        """The sum of the first terms that are left out, each times stretch^j for its power j of
        time; and the same with a factor of j + 1."""
        cdef Array ends = array_of(frontier), sizes = self.left_out(ends)
        return moments(ends, sizes, stretch)

    cpdef (double, double) cheapest(self, list frontier, double cost, double price, double shortest,
                                    double longest):
        """The least of cost / s + price times the first of the `moments` at s, and that s."""
        cdef Array ends = array_of(frontier), sizes = self.left_out(ends)
        cdef Array slopes = zeros(ends.length)
        cdef double total, steepness, stretch = min(1.0, longest)
        cdef long a
        for a in range(ends.length):
            sizes.data[a] = price * sizes.data[a] if sizes.data[a] > 0 else 0
            slopes.data[a] = ends.data[a] * sizes.data[a]
        # Newton's method, in logarithms, on cost = the sum of j size s^(j + 1).
        for _ in range(2):
            total, steepness = moments(ends, slopes, stretch)
            if not sqrt(TINY) < total * stretch < 1 / sqrt(TINY):
                stretch = longest if total * stretch < 1 else shortest
                break
            stretch *= pow(cost / (total * stretch), total / steepness)
            stretch = max(shortest, min(longest, stretch))
        return cost / stretch + moments(ends, sizes, stretch)[0], stretch


cdef (double, double) moments(Array powers, Array sizes, double stretch) noexcept:
    cdef double part, total = 0, weighted = 0
    cdef long a
    for a in range(powers.length):
        part = sizes.data[a] * pow(stretch, powers.data[a])
        total, weighted = total + part, weighted + (powers.data[a] + 1) * part
    return total, weighted


cdef double decay(const double* terms, long stride, long count, double most) noexcept:
    """The ratio of one term to the last, taken in pairs since odd or even ones may vanish."""
    if count < 2:
        return 0
    cdef double last = terms[(count - 1) * stride], before = terms[(count - 2) * stride]
    if count < 5:
        return min(1.0, last / (before + last + TINY))
    return min(most, sqrt(
        (before + last) / (terms[(count - 4) * stride] + terms[(count - 3) * stride] + TINY)))
