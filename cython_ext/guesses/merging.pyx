"""Guesses how to write a zonotope's lesser generators in terms of the others.

Lengths and angles are judged where the zonotope is round, so that thin directions stay thin. What
is lost is then a small part of the dropped generators in every direction, and does not compound.
"""
from libc.math cimport copysign, fabs, hypot, isfinite, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport Array, loop_set, unset, zeros

# A direction in which the zonotope is thinner than this, relative to its box, is left to the box.
cdef double THINNEST = 1e-13
# Pursuit ends when the residual is this share of the first one.
cdef double SETTLED = 0.03
# Jacobi's method converges quadratically, and seldom needs half as many.
cdef long MOST_SWEEPS = 20


cdef class Merger:
    cdef int choose(self, const loop_set* loops, const double* generators, long count, long n,
                    long keep, metric) except -1:
        if not 0 <= keep <= count:
            raise ValueError("there are not that many generators to keep")
        self.loops, self.count, self.n, self.keep = loops, count, n, keep
        self.whiten(generators)
        if metric is not None:
            self.turn(metric)
        self.rank()
        return self.pursue()

    cdef int whiten(self, const double* generators) except -1:
        """Gram-Schmidt on the coordinates, so that generators = rounded times axes."""
        cdef long g, i, j, n = self.n, count = self.count
        cdef Array columns = zeros(n * count)
        cdef double dot, largest, length
        cdef double* column
        self.axes, self.extra = zeros(n * n), 0
        for i in range(n):
            column, largest = columns.data + self.extra * count, 1e-300
            for g in range(count):
                largest = max(largest, fabs(generators[g * n + i]))
            for g in range(count):
                column[g] = generators[g * n + i] / largest
            for j in range(self.extra):
                dot = inner(column, columns.data + j * count, count)
                self.axes.data[j * n + i] = dot * largest
                for g in range(count):
                    column[g] -= dot * columns.data[j * count + g]
            length = sqrt(inner(column, column, count))
            if length > THINNEST:
                for g in range(count):
                    column[g] /= length
                self.axes.data[self.extra * n + i] = length * largest
                self.extra += 1
        self.rounded = zeros(count * self.extra)
        for g in range(count):
            for j in range(self.extra):
                self.rounded.data[g * self.extra + j] = columns.data[j * count + g]
        return 0

    cdef int turn(self, metric) except -1:
        """Rotate the axes to the principal ones of a quadratic form on the errors."""
        cdef long i, j, n = self.n, m = self.extra
        cdef Array entries = zeros(n * n), pulled = zeros(m * n), form = zeros(m * m)
        for i in range(n):
            for j in range(n):
                entries.data[i * n + j] = metric[i][j]
        self.loops.multiply(pulled.data, self.axes.data, entries.data, m, n, n)
        for i in range(m):
            for j in range(m):
                form.data[i * m + j] = inner(pulled.data + i * n, self.axes.data + j * n, n)
                if not isfinite(form.data[i * m + j]):
                    return 0
        cdef Array forward = eigenvectors(form.data, m), back = zeros(m * m)
        for i in range(m):
            for j in range(m):
                back.data[i * m + j] = forward.data[j * m + i]
        cdef Array rounded = zeros(self.count * m), turned = zeros(n * n)
        self.loops.multiply(rounded.data, self.rounded.data, forward.data, self.count, m, m)
        self.loops.multiply(turned.data, back.data, self.axes.data, m, m, n)
        self.rounded, self.axes = rounded, turned
        return 0

    cdef int rank(self) except -1:
        """Of the longest generators, keep those farthest from the line of any longer one."""
        self.order_memory = zeros(self.count)
        self.order = <Py_ssize_t*>self.order_memory.data
        for place in range(self.count):
            self.order[place] = place
        if not self.keep:
            return 0
        cdef long g, h, m = self.extra, rivals = min(self.count, 2 * self.keep + 8)
        cdef Array squares = zeros(self.count), score = zeros(rivals), gram = zeros(rivals * rivals)
        for g in range(self.count):
            squares.data[g] = inner(self.rounded.data + g * m, self.rounded.data + g * m, m)
        bring_forward(self.order, squares.data, self.count, rivals)
        cdef Array rows = self.gathered(0, rivals, False, False)
        cdef Array lines = self.gathered(0, rivals, True, True)
        cdef double along
        self.loops.multiply(gram.data, rows.data, lines.data, rivals, m, rivals)
        for g in range(rivals):
            along = 0
            for h in range(g):
                along = max(along, fabs(gram.data[g * rivals + h]))
            score.data[g] = squares.data[g] - 0.9999 * along * along
        bring_forward(self.order, score.data, rivals, rivals)
        return 0

    cdef Array gathered(self, long first, long last, bint transposed, bint unit):
        """Some of the rounded generators, in their order."""
        cdef long g, j, m = self.extra, count = last - first
        cdef Array out = zeros(count * m)
        cdef const double* row
        cdef double scale
        for g in range(count):
            row = self.rounded.data + self.order[first + g] * m
            scale = 1 / sqrt(inner(row, row, m) + 1e-280) if unit else 1
            for j in range(m):
                out.data[j * count + g if transposed else g * m + j] = row[j] * scale
        return out

    cdef int pursue(self) except -1:
        """Matching pursuit, which keeps the sum of the shares' magnitudes near its least.

        The axes take what is left, so that only rounding goes to the box.
        """
        cdef long g, h, i, j, best, turn, m = self.extra, keep = self.keep, width = keep + m
        cdef long count = self.count - keep, active = count if keep else 0, left
        cdef Array lines = self.gathered(0, keep, True, True), along = unset(count * keep)
        # Those that are still pursued come first, each with its place, its square and the square
        # that will do.
        cdef Array rests = self.gathered(keep, self.count, False, False)
        cdef Array places = zeros(count), enough = zeros(count), squares = zeros(keep)
        cdef Array sizes = unset(count)
        cdef double size, share, entry
        cdef double* rest
        cdef const double* kept
        cdef bint goes_on
        self.shares = zeros(count * width)
        for h in range(keep):
            kept = self.rounded.data + self.order[h] * m
            squares.data[h] = inner(kept, kept, m) + 1e-280
        for g in range(count):
            places.data[g] = g
            sizes.data[g] = inner(rests.data + g * m, rests.data + g * m, m)
            for j in range(m):
                self.shares.data[g * width + keep + j] = rests.data[g * m + j]
        for turn in range(min(3 * m, m + 8)):
            self.loops.set_product(along.data, rests.data, lines.data, active, m, keep)
            left = 0
            for i in range(active):
                g, rest = <long>places.data[i], rests.data + i * m
                best = largest_of(along.data + i * keep, keep)
                size = along.data[i * keep + best]
                # Past here, the axes would cover the residual more cheaply.
                if not size * size > 0.5 * sizes.data[i] / m:
                    continue
                kept = self.rounded.data + self.order[best] * m
                share = inner(rest, kept, m) / squares.data[best]
                self.shares.data[g * width + best] += share
                size = 0
                for j in range(m):
                    entry = rest[j] - share * kept[j]
                    rests.data[left * m + j] = self.shares.data[g * width + keep + j] = entry
                    size += entry * entry
                goes_on = not (turn and size <= enough.data[i])
                enough.data[left] = enough.data[i] if turn else SETTLED * SETTLED * size
                places.data[left], sizes.data[left] = g, size
                left += goes_on
            active = left
        return 0


cdef Array eigenvectors(double* form, long m):
    """As columns, by Jacobi's rotations. They leave the symmetric form nearly diagonal."""
    cdef Array vectors = zeros(m * m)
    cdef long p, q, _
    cdef double across, gap, tangent, cosine
    cdef bint rotated
    for p in range(m):
        vectors.data[p * m + p] = 1
    for _ in range(MOST_SWEEPS):
        rotated = False
        for p in range(m):
            for q in range(p):
                across, gap = form[p * m + q], (form[q * m + q] - form[p * m + p]) / 2
                if fabs(across) > 2.0 ** -50 * (fabs(form[p * m + p]) + fabs(form[q * m + q])):
                    tangent = across / (gap + copysign(hypot(gap, across), gap))
                    cosine, rotated = 1 / hypot(1, tangent), True
                    rotate(form + p * m, form + q * m, 1, m, cosine, cosine * tangent)
                    rotate(form + p, form + q, m, m, cosine, cosine * tangent)
                    rotate(vectors.data + p, vectors.data + q, m, m, cosine, cosine * tangent)
        if not rotated:
            break
    return vectors


cdef void rotate(double* x, double* y, long stride, long count, double cosine,
                 double sine) noexcept:
    cdef long i, k
    for k in range(count):
        i = k * stride
        x[i], y[i] = cosine * x[i] - sine * y[i], sine * x[i] + cosine * y[i]


cdef void bring_forward(Py_ssize_t* order, double* keys, long count, long wanted) noexcept:
    """Put those with the largest keys first, in order, with their keys. Ties keep their order."""
    cdef long i, to, entry
    cdef double key
    for i in range(1, count):
        key, entry, to = keys[i], order[i], min(i, wanted - 1)
        if to < i:
            if not key > keys[to]:
                continue
            keys[i], order[i] = keys[to], order[to]
        while to and key > keys[to - 1]:
            keys[to], order[to] = keys[to - 1], order[to - 1]
            to -= 1
        keys[to], order[to] = key, entry


cdef inline long largest_of(const double* entries, long count) noexcept:
    """The first with the largest magnitude. Without their signs, doubles are ordered as their
    bits are, and those can be compared with no branch to be guessed."""
    cdef long i, best = 0
    cdef uint64_t bits, size = 0
    for i in range(count):
        memcpy(&bits, entries + i, sizeof(double))
        bits <<= 1
        best = i if bits > size else best
        size = max(size, bits)
    return best


cdef inline double inner(const double* a, const double* b, long count) noexcept:
    cdef double total = 0
    for i in range(count):
        total += a[i] * b[i]
    return total
