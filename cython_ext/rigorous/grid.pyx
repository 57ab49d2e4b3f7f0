"""A table in doubles: a function f that is bilinear on each closed cell of a grid.

Along an axis with n points, cell k lies between points k - 1 and k, and cells 0 and n have no outer
end. Where closed cells meet, f may be the polynomial of any of them. The work depends only on the
cells that an argument meets.
"""
from libc.math cimport INFINITY, fabs

from rigor.kernels.rigorous.backend cimport zeros
from rigor.kernels.rigorous.upward cimport above, below, gamma, larger

# Within this, a coefficient's underflow costs less than `up` allows.
cdef double FARTHEST = 2.0 ** 300


cdef class Grid:
    """`points` has, for each argument, doubles on either side of each of its rising points.

    `polynomial(i, j)` gives the doubles nearest to a cell's coefficients, when it is first met.
    With `is_bounded`, f is undefined beyond the outer points.
    """

    def __init__(self, points, polynomial, bint is_bounded):
        cdef Array ends
        if len(points) not in (1, 2) or not all(points):
            raise ValueError("a table has points for one or two arguments")
        self.arguments, self.polynomial, self.is_bounded = len(points), polynomial, is_bounded
        self.arrays = []
        for axis, pairs in enumerate(points):
            self.counts[axis] = len(pairs)
            self.arrays.append(ends := zeros(2 * len(pairs)))
            self.below[axis], self.above[axis] = ends.data, ends.data + len(pairs)
            for k, (low, high) in enumerate(pairs):
                ends.data[k], ends.data[len(pairs) + k] = low, high
        self.cells = zeros(5 * (self.counts[0] + 1) * (self.counts[1] + 1))

    cdef Bilinear cell(self, long i, long j) except *:
        cdef double* kept = self.cells.data + 5 * (i * (self.counts[1] + 1) + j)
        cdef Bilinear p
        if not kept[4]:
            kept[0], kept[1], kept[2], kept[3] = self.polynomial(i, j)
            kept[4] = 1
        p.c[0], p.c[1], p.c[2], p.c[3] = kept[0], kept[1], kept[2], kept[3]
        return p

    cdef long first_cell(self, int axis, double x) noexcept:
        """No earlier cell reaches x."""
        cdef long middle, first = 0, last = self.counts[axis]
        while first < last:
            middle = (first + last) // 2
            if self.above[axis][middle] < x:
                first = middle + 1
            else:
                last = middle
        return first

    cdef bint covers(self, Rectangle box) noexcept:
        """Whether f is proved to be defined on the box, and `misfit` may be asked about it."""
        cdef int axis
        for axis in range(self.arguments):
            if not -FARTHEST < box.low[axis] <= box.high[axis] < FARTHEST:
                return False
            if self.is_bounded and not (
                    self.above[axis][0] <= box.low[axis]
                    and box.high[axis] <= self.below[axis][self.counts[axis] - 1]):
                return False
        return True

    cdef Bilinear fit(self, Rectangle box, bint with_product) except *:
        """Guesses a polynomial near f: that of the box's only cell, or one through its corners.

        Without the product, that term gives way to its tangent plane at the box's centre.
        """
        cdef long i[2]
        cdef long j[2]
        cdef double x[2]
        cdef double y[2]
        cdef double f[2][2]
        cdef int a, b
        x[0], x[1], y[0], y[1] = box.low[0], box.high[0], box.low[1], box.high[1]
        for a in range(2):
            i[a], j[a] = self.first_cell(0, x[a]), self.first_cell(1, y[a])
        cdef Bilinear q = self.cell(i[0], j[0])
        cdef double middle_x = x[0] / 2 + x[1] / 2, middle_y = y[0] / 2 + y[1] / 2
        # A side that is too short for a difference quotient gets no slope.
        cdef double per_x = inverse_length(x[0], x[1]), per_y = inverse_length(y[0], y[1])
        if i[0] != i[1] or j[0] != j[1]:
            for a in range(2):
                for b in range(2):
                    f[a][b] = value_of(self.cell(i[a], j[b]), x[a], y[b])
            q.c[3] = (f[1][1] - f[1][0] - f[0][1] + f[0][0]) * per_x * per_y
            q.c[1] = (f[1][1] + f[1][0] - f[0][1] - f[0][0]) * per_x / 2 - q.c[3] * middle_y
            q.c[2] = (f[1][1] - f[1][0] + f[0][1] - f[0][0]) * per_y / 2 - q.c[3] * middle_x
            q.c[0] = 0
            q.c[0] = (f[1][1] + f[1][0] + f[0][1] + f[0][0]) / 4 - value_of(q, middle_x, middle_y)
        if not with_product:
            q.c[0] -= q.c[3] * middle_x * middle_y
            q.c[1], q.c[2], q.c[3] = q.c[1] + q.c[3] * middle_y, q.c[2] + q.c[3] * middle_x, 0
        return q

    cdef Misfit misfit(self, Rectangle box, Bilinear q) except *:
        """For a box that f `covers`, and any q. A NaN in a result proves nothing.

        On a rectangle, a bilinear function has its extremes at the corners. So each cell that the
        box may meet is taken at the corners of a rectangle that holds their common part. There a
        term meets at most 7 roundings: of its coefficient, 2 products, 3 sums and the difference.
        """
        cdef Misfit out = Misfit(INFINITY, -INFINITY, INFINITY, -INFINITY, 0)
        cdef long i, j, first_j = self.first_cell(1, box.low[1])
        cdef double x[2]
        cdef double y[2]
        cdef Bilinear p
        cdef int corner
        for i in range(self.first_cell(0, box.low[0]), self.counts[0] + 1):
            if not common_part(self, 0, i, box, x):
                break
            for j in range(first_j, self.counts[1] + 1):
                if not common_part(self, 1, j, box, y):
                    break
                p = self.cell(i, j)
                for corner in range(2 * self.arguments):
                    take_corner(&out, p, q, x[corner % 2], y[corner // 2])
        return out

    def bounds(self, sides, q):
        """`misfit`, over one (low, high) for each argument."""
        cdef Rectangle box
        cdef Bilinear polynomial
        (box.low[0], box.high[0]), (box.low[1], box.high[1]) = [*sides, (0, 0)][:2]
        polynomial.c = q
        if len(sides) != self.arguments or not self.covers(box):
            raise ValueError("the table is not proved to be defined there")
        return self.misfit(box, polynomial)


cdef inline double inverse_length(double low, double high) noexcept:
    return 1 / (high - low) if high - low > 2.0 ** -26 * fabs(high) + 2.0 ** -300 else 0


cdef bint common_part(Grid grid, int axis, long cell, Rectangle box, double* ends) noexcept:
    """Sets ends that hold what a cell shares with the box. False if the cell lies beyond it."""
    ends[0], ends[1] = box.low[axis], box.high[axis]
    if cell > 0:
        ends[0] = max(ends[0], grid.below[axis][cell - 1])
    if cell < grid.counts[axis]:
        ends[1] = min(ends[1], grid.above[axis][cell])
    return ends[0] <= box.high[axis]


cdef inline double size_of(Bilinear p, double x, double y) noexcept:
    return fabs(p.c[0]) + fabs(p.c[1] * x) + fabs(p.c[2] * y) + fabs(p.c[3] * x * y)


cdef void take_corner(Misfit* out, Bilinear p, Bilinear q, double x, double y) noexcept:
    cdef double f = value_of(p, x, y), gap = f - value_of(q, x, y)
    cdef double off = gamma(7) * (size_of(p, x, y) + size_of(q, x, y))
    out.under, out.over = -larger(-out.under, -below(gap, off)), larger(out.over, above(gap, off))
    out.low, out.high = -larger(-out.low, -below(f, off)), larger(out.high, above(f, off))
    out.rounding = larger(out.rounding, off)
