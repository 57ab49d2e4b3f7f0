"""Affine forms: the arithmetic of the wide flow.

Each column but the first stands for a number in [-1, 1] that depends on the run: a coordinate of
its start, with degree 2 a product x_i x_j or 2 x_i^2 - 1 of those, or a symbol that names an
earlier error. A form *encloses* a value if, for every run, that value is within `error` of the sum
of terms times columns, and also lies in [low, high]. Each operation takes forms that enclose its
arguments, and makes one that encloses its result. An output is never one of the arguments.

Under random noise, some more columns are sums of its draws, and "every run" leaves out those whose
draws are extreme; see noise.pyx. Most of these columns make up the *ball*: their squares sum to at
most 1, so their terms count by their length and not by their sum.

A form with an infinite error is *undefined*: the value may not exist. So is whatever uses it.
"""
from flint import arb_mat

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from rigor.kernels.rigorous.backend cimport Backend, magnitude, zeros
from rigor.kernels.rigorous.upward cimport LONGEST_SUM, above, below, gamma, up

from rigor.kernels.rigorous.precision import WorkingPrecision


cdef extern from "rows.h":
    const row_loops* find_row_loops(const char* instructions)


# Nothing is larger, so no product of three numbers overflows, and `up` covers a weight's underflow.
cdef double LARGEST = 2.0 ** 200
# An error below this share of its form is not worth a symbol.
cdef double NEGLIGIBLE = 2.0 ** -40


def algebra(Backend backend, long axes, long symbols, long widest, long noisy=0, long ball=0):
    """With room for that many symbols, and for sums of `widest` forms."""
    kind = FormAlgebra if backend.name == "binary64" else ArbAlgebra
    return kind(backend, axes, symbols, widest, noisy, ball)


cdef class Forms:
    """The memory of several forms, whose terms lie at equal distances."""

    def __dealloc__(self):
        free(self.at)


cdef void resize(Form* form, long length) noexcept:
    """Set the length to a multiple of 8, and drop the terms from `length` on."""
    if length < form.length:
        memset(form.terms + length, 0, (form.length - length) * sizeof(double))
    form.length, form.own = (length + 7) & ~7, 0


cdef void set_range(Form* form, double low, double high) noexcept:
    """Make it enclose every number in [low, high]."""
    resize(form, 1)
    form.terms[0], form.spread = low / 2 + high / 2 if low != high else low, 0
    form.error = 0 if low == high else up(max(high - form.terms[0], form.terms[0] - low))
    restate(form, 0, low, high)


cdef void restate(Form* form, double gap, double low, double high) noexcept:
    """Add `gap` to the error, and set the interval, for a value known to lie in [low, high]."""
    if gap != 0:
        form.error = up(form.error + gap)
    if not bulk(form) < LARGEST:
        resize(form, 1)
        form.terms[0] = form.spread = 0
        form.error, form.low, form.high = INFINITY, -INFINITY, INFINITY
        return
    cdef double centre = form.terms[0], radius = form.spread + form.error
    form.low = below(centre, radius) if radius else centre
    form.high = above(centre, radius) if radius else centre
    # The two ranges miss each other only if there is no run, and then either will do.
    if low <= high and low <= form.high and form.low <= high:
        form.low, form.high = max(form.low, low), min(form.high, high)


cdef void copy(Form* out, const Form* form) noexcept:
    """An exact copy, with no term outside `terms`."""
    resize(out, form.length)
    memcpy(out.terms, form.terms, form.length * sizeof(double))
    if form.own:
        resize(out, max(form.length, form.column + 1))
        out.terms[form.column] = form.own
    out.spread, out.error, out.low, out.high = form.spread, form.error, form.low, form.high


cdef double regression(const Form* form, const Form* on) noexcept:
    """Guesses the multiple of `on` that is nearest to the form. Nothing rests on it."""
    cdef double along = 0, square = on.own * on.own + on.error * on.error + 1e-280
    for column in range(1, on.length):
        along += form.terms[column] * on.terms[column]
        square += on.terms[column] * on.terms[column]
    if form.own:
        along += form.own * (on.own if on.own and on.column == form.column
                             else on.terms[form.column])
    return along / square


cdef double linear_part(const Form* form, long axes) noexcept:
    """The sum of the axes' magnitudes, rounded to nearest."""
    cdef double total = 0
    cdef long axis
    for axis in range(axes):
        total += fabs(form.terms[1 + axis])
    return total


cdef class FormAlgebra:
    """The columns that are in use, and the operations on forms."""

    def __init__(self, Backend backend, long axes, long symbols, long widest, long noisy=0,
                 long ball=0):
        self.backend, self.axes, self.widest = backend, axes, max(widest, 2)
        self.noisy, self.ball = noisy, ball
        self.loops = find_row_loops(backend.instructions.encode())
        # An odd number of cache lines, so that a layer's rows do not compete for the same ones.
        self.capacity = ((axes + 1) * (axes + 2) // 2 + noisy + symbols + 7) & ~7 | 8
        if not (axes >= 0 and symbols >= 0 and 0 <= ball <= noisy
                and self.capacity + self.widest < LONGEST_SUM):
            raise ValueError("there are too many symbols")
        self.scratch, self.numbers = self.forms(2), zeros(5 * self.widest)
        self.rows = <const double**>calloc(self.widest, sizeof(double*))
        self.causes = <Form**>calloc(2 * self.capacity, sizeof(Form*))
        self.gathered = <Form**>calloc(self.widest, sizeof(Form*))
        if self.rows == NULL or self.gathered == NULL or self.causes == NULL:
            raise MemoryError
        self.start(1)

    def __dealloc__(self):
        free(self.rows)
        free(self.gathered)
        free(self.causes)

    cdef Forms forms(self, long size):
        """That many, all undefined."""
        cdef Forms out = Forms.__new__(Forms)
        cdef long i
        out.size, out.memory = size, zeros(size * self.capacity + 8)
        out.at = <Form*>calloc(size + 1, sizeof(Form))
        if out.at == NULL:
            raise MemoryError
        cdef double* aligned = <double*>((<size_t>out.memory.data + 63) & ~<size_t>63)
        for i in range(size):
            out.at[i].terms = aligned + i * self.capacity
            set_range(out.at + i, -INFINITY, INFINITY)
        return out

    cdef int start(self, long degree) except -1:
        """With no symbols."""
        if degree not in (1, 2):
            raise ValueError("the degree must be 1 or 2")
        self.degree = degree
        self.fixed = (self.axes + 1) * (self.axes + 2 if degree == 2 else 2) // 2 + self.noisy
        self.count = self.fixed
        return 0

    cdef long square_column(self, long i, long j) noexcept:
        """Of x_i x_j for j < i, and of 2 x_i^2 - 1 for j = i."""
        return 1 + self.axes + i * (i + 1) // 2 + j

    cdef double rounding(self, long operations) noexcept:
        """The share of its products' magnitudes by which `mix` may miss a sum of that many."""
        return gamma(operations)

    cdef int mix(self, Form* out, long count, const double* weights, long n,
                 long length) except -1:
        """Set each output's terms to its weights times `rows`. It may add to their errors."""
        self.loops.mix(out.terms, self.capacity, count, weights, self.rows, n, length)
        return 0

    cdef int combine(self, Form* out, long count, const double* weights, const double* offsets,
                     Form** sources, long n) except -1:
        """`count` neighbouring forms: offsets + weights[count][n] times the sources.

        A weight or an offset stands for any number within a relative 2^-52 of it. That, the offset
        and each source's own term cost at most n + 5 more roundings of a product.
        """
        if n > self.widest:
            raise ValueError("the sum has too many terms")
        cdef double* middles = self.numbers.data
        cdef double* radii = middles + n
        cdef double* errors = radii + n
        cdef double* owns = errors + n
        cdef double share = self.rounding(n) + gamma(n + 5), offset
        cdef double sums[3]
        cdef long i, j, dense = 8, length = 8
        cdef bint any_own = False, in_line = n >= 8
        cdef Form* form
        for j in range(n):
            form = sources[j]
            self.rows[j], owns[j], dense = form.terms, form.own, max(dense, form.length)
            middles[j] = form.low / 2 + form.high / 2
            radii[j] = up(form.high / 2 - form.low / 2 + gamma(n + 5) * peak(form))
            errors[j] = form.error + share * bulk(form)
            if form.own:
                any_own, length = True, max(length, form.column + 1)
            in_line = in_line and form.own != 0 and form.column == sources[0].column + j
        for i in range(count):
            resize(out + i, dense)
            out[i].error = 0
        self.mix(out, count, weights, n, dense)
        self.made, self.products = self.made + count, self.products + count * (n + 4) * dense
        for i in range(count):
            form, offset = out + i, offsets[i] if offsets != NULL else 0
            resize(form, max(dense, length))
            if in_line:
                self.backend.loops.add_products(
                    form.terms + sources[0].column, weights + i * n, owns, 1, n)
            elif any_own:
                for j in range(n):
                    if owns[j]:
                        form.terms[sources[j].column] += weights[i * n + j] * owns[j]
            form.terms[0] += offset
            self.measure(form)
            self.loops.weigh(sums, weights + i * n, middles, radii, errors, n)
            sums[0] += offset
            sums[1] += gamma(3) * fabs(offset)
            restate(form, up(sums[2] + gamma(3) * fabs(offset)),
                    below(sums[0], sums[1]), above(sums[0], sums[1]))
        return 0

    cdef int transform(self, Form* out, long count, const double* weights, Form* first,
                       long n) except -1:
        """As `combine`, of n neighbouring forms and with no offsets."""
        cdef long j
        for j in range(min(n, self.widest)):
            self.gathered[j] = first + j
        return self.combine(out, count, weights, NULL, self.gathered, n)

    cdef int scale(self, Form* out, double weight, Form* a, double offset) except -1:
        return self.combine(out, 1, &weight, &offset, &a, 1)

    cdef int add(self, Form* out, double p, Form* a, double q, Form* b, double offset) except -1:
        cdef double[2] weights = [p, q]
        cdef Form* sources[2]
        sources[0], sources[1] = a, b
        return self.combine(out, 1, weights, &offset, sources, 2)

    cdef void measure(self, Form* form) noexcept:
        """Bring `spread` up to date with the terms.

        On the ball, the sum of |a_k e_k| is at most the length of a, which takes the place of the
        sum of |a_k|. The first `up` has room for the rounding of that sum as well.
        """
        cdef double total = 0, square = 0
        cdef long column
        form.spread = self.loops.total(form.terms, form.length) + fabs(form.own)
        if form.spread:
            form.spread = up(form.spread)
        for column in range(self.fixed - self.ball, min(self.fixed, form.length)):
            total += fabs(form.terms[column])
            square += form.terms[column] * form.terms[column]
        if total:
            form.spread = up(form.spread - total + sqrt(square))

    cdef void name(self, Form* form, Form* cause, Form* other) noexcept:
        """Make the error a new symbol, so that it can cancel in whatever uses the form."""
        if self.count < self.capacity and not form.own and form.error > NEGLIGIBLE * bulk(form):
            self.causes[2 * self.count], self.causes[2 * self.count + 1] = cause, other
            form.own, form.column, form.error = form.error, self.count, 0
            form.spread = up(form.spread + form.own)
            self.count += 1

    cdef int multiply(self, Form* out, Form* a, Form* b) except -1:
        """For any p and q, a b = q a + p b - p q + (a - p)(b - q).

        With p and q the intervals' middles, the last term is at most the product of their radii.
        With degree 2 they may be the constants. Then a - p is a linear part l_a and a rest r_a, and
        l_a l_b goes to its columns exactly, which leaves l_a r_b + r_a (l_b + r_b).
        """
        cdef double p = a.low / 2 + a.high / 2, q = b.low / 2 + b.high / 2, shift = 0, term
        cdef double gap = up(up(max(a.high - p, p - a.low)) * up(max(b.high - q, q - b.low)))
        cdef double line_a = 0, line_b = 0, rest_a, rest_b, leftover = INFINITY
        cdef long i, j, axes = self.axes
        if a == b:
            gap = shift = gap / 2
        if self.degree == 2:
            line_a, line_b = linear_part(a, axes), linear_part(b, axes)
            rest_a = up(up(a.spread + a.error) - line_a)
            rest_b = up(up(b.spread + b.error) - line_b)
            leftover = up(line_a * rest_b + rest_a * (line_b + rest_b))
        if leftover < gap:
            p, q, gap = a.terms[0], b.terms[0], leftover
            self.add(out, q, a, p, b, -p * q)
            gap += gamma(axes + 3) * (line_a * line_b + bulk(out))
            resize(out, max(out.length, self.fixed))
            for i in range(axes):
                for j in range(i):
                    term = a.terms[1 + i] * b.terms[1 + j] + a.terms[1 + j] * b.terms[1 + i]
                    out.terms[self.square_column(i, j)] += term
                term = a.terms[1 + i] * b.terms[1 + i] / 2
                out.terms[self.square_column(i, i)] += term
                out.terms[0] += term
            self.measure(out)
        else:
            self.add(out, q, a, p, b, shift - p * q)
            gap += gamma(1) * fabs(p * q)
        cdef double w = a.low * b.low, x = a.low * b.high, y = a.high * b.low, z = a.high * b.high
        cdef double low = below(min(w, x, y, z), 0), high = above(max(w, x, y, z), 0)
        if a == b:
            low = 0 if a.low <= 0 <= a.high else max(0, low)
        restate(out, gap, low, high)
        return 0

    cdef int maximum(self, Form* out, Form* a, Form* b) except -1:
        """With d = a - b and any s in [0, 1], max(a, b) - s a - (1 - s) b = max((1 - s) d, -s d).

        That is not negative, so each s gives a lower bound too. The best one decides many an "or".
        """
        cdef Form* d = self.scratch.at
        cdef Form* between = d + 1
        self.add(d, 1, a, -1, b, 0)
        if d.low >= 0 or d.high <= 0 or not is_defined(d):
            copy(out, a if d.low >= 0 else b if d.high <= 0 else d)
            return 0
        cdef double s = -regression(b, d)
        s = min(s, 1) if s > 0 else 0
        self.add(between, s, a, 1 - s, b, 0)
        s = d.high / (d.high - d.low)
        cdef double gap = up(max((1 - s) * d.high, -s * d.low)) / 2
        self.add(out, s, a, 1 - s, b, gap)
        restate(out, gap, max(a.low, b.low, between.low), max(a.high, b.high))
        return 0

    cdef int either(self, Form* out, Form* a, Form* b) except -1:
        """Encloses a value that is one or the other."""
        self.add(self.scratch.at, 0.5, a, -0.5, b, 0)
        self.add(out, 0.5, a, 0.5, b, 0)
        restate(out, peak(self.scratch.at), min(a.low, b.low), max(a.high, b.high))
        return 0

    cdef int norm(self, Form* out, Form** entries, long n) except -1:
        """The length of a vector u, by its part p = e.u along a direction, and the rest v.

        With |e| <= 1 and v = u - p e, p <= |u| and |u|^2 = |v|^2 + (2 - |e|^2) p^2. Here |e|^2 is
        above 1 - 2^-33, so |u| <= hypot(|v|, p) + 2^-33 |p|. And hypot(|v|, p) - p falls with p.
        """
        if n > self.widest:
            raise ValueError("the vector has too many entries")
        cdef double* direction = self.numbers.data + 4 * self.widest
        cdef double length = 0, near = 0, far = 0, across = 0, gap = INFINITY
        cdef Form* rest = self.scratch.at
        cdef long i
        for i in range(n):
            length += entries[i].terms[0] ** 2
            near += max(entries[i].low, -entries[i].high, 0) ** 2
            far += peak(entries[i]) ** 2
        near, far = max(0, sqrt(near) * (1 - 2.0 ** -36) - 2.0 ** -300), up(sqrt(up(far)))
        if length > 2.0 ** -200 and far < INFINITY:
            for i in range(n):
                direction[i] = entries[i].terms[0] / up(sqrt(length))
            self.combine(out, 1, direction, NULL, entries, n)
            for i in range(n):
                self.add(rest, 1, entries[i], -direction[i], out, 0)
                across += peak(rest) ** 2
            across = up(across)
            gap = up(sqrt(across + out.low ** 2)) - out.low + 2.0 ** -33 * peak(out)
            near = max(near, out.low)
            far = min(far, up(sqrt(across + peak(out) ** 2) + 2.0 ** -33 * peak(out)))
        if not gap < far - near:
            set_range(out, near, far)
            return 0
        gap = up(gap) / 2
        out.terms[0] += gap
        restate(out, gap + gamma(1) * fabs(out.terms[0]), near, far)
        return 0


cdef class ArbAlgebra(FormAlgebra):
    """Arb computes each sum of products, and how far the double that stands for it is off."""

    cdef double rounding(self, long operations) noexcept:
        return 0

    cdef int mix(self, Form* out, long count, const double* weights, long n,
                 long length) except -1:
        cdef long i, column
        rows = [self.rows[i][column] for i in range(n) for column in range(length)]
        with WorkingPrecision(self.backend.precision):
            left = arb_mat(count, n, [weights[i] for i in range(count * n)])
            balls = left * arb_mat(n, length, rows)
            nearest = list(map(float, balls.entries()))
            misses = (balls - arb_mat(count, length, nearest)).entries()
            for i in range(count):
                for column in range(length):
                    out[i].terms[column] = nearest[i * length + column]
                out[i].error = magnitude(sum(map(abs, misses[i * length:(i + 1) * length])))
        return 0
