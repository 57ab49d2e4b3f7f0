"""One validated step of the wide flow. docs/wide-flow.md derives it.

In the step's own time s, from 0 to 1, the states x(s) start at X. Guess a form M and a box of
radius rho about it. While x is in that box, one evaluation of the field on forms gives

    x' = G(s) + A (x - M)

for a constant matrix A, and a form G whose new symbols may vary with s. That linear equation is
solved by its series. The step holds if the solution stays strictly inside the box.
"""
from libc.math cimport INFINITY, fabs

from rigor.kernels.rigorous.backend cimport zeros
from rigor.kernels.rigorous.forms cimport (
    FormAlgebra, Form, bulk, copy, is_defined, peak, resize, restate)
from rigor.kernels.rigorous.formula cimport FormBend, Formula
from rigor.kernels.rigorous.strand cimport WideStrand
from rigor.kernels.rigorous.upward cimport above, below, gamma, up

cdef enum:
    MOST_TERMS = 40
    # The first try has a box of next to no size, and only predicts the move.
    TRIES = 5


cdef class WideStepper:
    """For a field whose inputs are all the states, and whose roots are the moving ones' rates."""

    def __init__(self, Formula field not None):
        self.field, self.algebra, self.n = field, field.algebra, field.roots.shape[0]
        cdef long n = self.n
        if not (0 < n <= field.inputs and 2 * n < self.algebra.widest):
            raise ValueError("the field does not fit")
        self.work, self.inputs = self.algebra.forms(5 * n + 1), self.algebra.forms(field.inputs)
        self.during, self.move = self.algebra.forms(n), self.work.at + 4 * n
        self.numbers = zeros(5 * n * n + 12 * n)
        self.radius = self.numbers.data
        self.stray, self.extra = self.radius + n, self.radius + 2 * n
        self.rates = self.radius + 3 * n

    cdef bint enclose(self, WideStrand strand, double length, long moment) except -1:
        """Whether the step is proved. Its true length is within a relative 2^-52 of `length`.

        Then x(s) is within `stray` of X + s `move`, and x(1) is within `extra` of X + `move`.
        """
        cdef FormAlgebra algebra = self.algebra
        cdef long i, n = self.n, attempt
        cdef Form* states = strand.states.at
        cdef Form* middle = self.work.at
        cdef Form* start = middle + n
        cdef Form* end = middle + 5 * n
        cdef bint inside
        cdef double need
        for i in range(self.field.inputs):
            self.inputs.at[i] = states[i]
        algebra.count = strand.count
        self.field.bind(self.inputs.at, moment)
        self.field.recall = strand.recall
        self.field.run(0, self.field.steady)
        self.field.recall = None
        self.varying = algebra.count + n
        if self.varying > algebra.capacity:
            return False
        for attempt in range(TRIES):
            for i in range(n):
                if attempt:
                    algebra.add(middle + i, 1, states + i, 0.5, self.move + i, 0)
                    need = peak(self.move + i) / 2 + self.stray[i] + states[i].error + 0.5 * (
                        swing(self.move + i, self.varying)) + 2.0 ** -40 * bulk(states + i)
                    self.radius[i] = need * (1 + 0.06 * attempt * attempt) + 2.0 ** -100
                else:
                    copy(middle + i, states + i)
                    self.radius[i] = 2.0 ** -100
            if not (self.linearise(strand, length) and self.solve()):
                return False
            inside = attempt > 0
            for i in range(n if inside else 0):
                algebra.add(end, 1, start + i, 1, self.move + i, 0)
                need = up(max(peak(start + i), peak(end)) + self.stray[i])
                inside = inside and need < self.radius[i]
            if inside:
                return True
        return False

    cdef bint sharpen(self, WideStrand strand, double length) except -1:
        """Take a proved step again, in the same box, now that more is known of its kinks.

        For each run, an argument is within a fixed error of a line in s, so it stays between its
        bounds at the two ends. Those are far closer than the box's.
        """
        cdef FormBend bend
        cdef Form* end = self.during.at
        if strand.recall is None or not (bends := self.field.notable_bends(self.field.steady)):
            return True
        try:
            for bend in bends:
                bend.low, bend.high = INFINITY, -INFINITY
                for share in (0.0, 1.0):
                    self.at(end, self.field.values[bend.args[0]], share, False)
                    strand.recall.narrow(end, self.field.relaxation, bend.low, bend.high)
                    bend.low, bend.high = min(bend.low, end.low), max(bend.high, end.high)
            return self.linearise(strand, length) and self.solve()
        finally:
            for bend in bends:
                bend.low, bend.high = -INFINITY, INFINITY

    cdef bint linearise(self, WideStrand strand, double length) except -1:
        """Find A, and the velocity V = A (X - M) + G, from the guesses of M and rho."""
        cdef FormAlgebra algebra = self.algebra
        cdef long i, j, n = self.n, box = self.varying - n
        cdef Form* middle = self.work.at
        cdef Form* start = middle + n
        cdef Form* rate
        cdef Form* point
        cdef double* weights = self.radius + 12 * n
        cdef double total
        algebra.count = self.varying
        for i in range(n):
            if not (is_defined(middle + i) and self.radius[i] < INFINITY):
                return False
            # M is exactly its terms. The symbols of the box are (x - M) / rho.
            resize(middle + i, min(middle[i].length, box))
            algebra.measure(middle + i)
            middle[i].error = 0
            restate(middle + i, 0, -INFINITY, INFINITY)
            algebra.add(start + i, 1, strand.states.at + i, -1, middle + i, 0)
            point = self.inputs.at + i
            point[0] = middle[i]
            point.own, point.column = self.radius[i], box + i
            point.spread = up(point.spread + point.own)
            if not bulk(point) < 2.0 ** 199:
                return False
            restate(point, 0, -INFINITY, INFINITY)
            algebra.causes[2 * point.column] = algebra.causes[2 * point.column + 1] = NULL
        self.field.run(self.field.steady, len(self.field.operations))
        for i in range(n):
            rate, total = start + n + i, 0
            algebra.scale(rate, length, self.field.root(i), 0)
            if not is_defined(rate):
                return False
            self.rates[2 * i], self.rates[2 * i + 1] = rate.low, rate.high
            for j in range(n):
                weights[2 * n * i + j] = rate.terms[box + j] / self.radius[j]
                weights[2 * n * i + n + j] = i == j
                total += fabs(rate.terms[box + j])
                rate.terms[box + j] = 0
            algebra.measure(rate)
            restate(rate, gamma(1) * total + 2.0 ** -300, -INFINITY, INFINITY)
        algebra.transform(start + 2 * n, n, weights, start, 2 * n)
        return True

    cdef bint solve(self) except -1:
        """x(s) - X is the sum over k of the integrals of A^k (s - r)^k / k! V(r), for r up to s.

        Let u_k = |A|^k |V| / (k + 1)!, and w_k the same for V's varying part. The move is the sum
        of A^k / (k + 1)! times V's mean. At s = 1, term k is within 0.3 (k + 1) w_k of the move's.
        At any s it is within min(1, k / 4) u_k + 2 w_k of s times that, and for k = 0 within
        w_0 / 2. The u_k past the last term sum to at most z, if u_next + |A| z / (k_next + 2) <= z.
        """
        cdef FormAlgebra algebra = self.algebra
        cdef long i, j, k, n = self.n
        cdef Form* velocity = self.work.at + 3 * n
        cdef double* u = self.radius + 5 * n
        cdef double* w = u + n
        cdef double* next_u = u + 2 * n
        cdef double* next_w = u + 3 * n
        cdef double* total = u + 4 * n
        cdef const double* a = self.radius + 12 * n
        cdef double* series = self.radius + 12 * n + 2 * n * n
        cdef double* term = series + n * n
        cdef double* row = term + n * n
        cdef double entry, image, tail
        cdef bint small = False
        for i in range(n):
            if not is_defined(velocity + i):
                return False
            u[i] = total[i] = bulk(velocity + i) + 2.0 ** -200
            w[i] = swing(velocity + i, self.varying)
            self.stray[i], self.extra[i] = w[i] / 2, 0
            for j in range(n):
                series[i * n + j] = term[i * n + j] = i == j
        for k in range(1, MOST_TERMS):
            small = True
            for i in range(n):
                next_u[i] = next_w[i] = 0
                for j in range(n):
                    next_u[i] += fabs(a[2 * n * i + j]) * u[j]
                    next_w[i] += fabs(a[2 * n * i + j]) * w[j]
                next_u[i], next_w[i] = up(next_u[i] / (k + 1)), up(next_w[i] / (k + 1))
                small = small and next_u[i] < 2.0 ** -36 * total[i]
            if small:
                break
            for i in range(n):
                u[i], w[i] = next_u[i], next_w[i]
                total[i] += u[i]
                self.stray[i] += min(1, k / 4.0) * u[i] + 2 * w[i]
                self.extra[i] += 0.3 * (k + 1) * w[i]
                for j in range(n):
                    row[j] = 0
                for j in range(n):
                    if (entry := term[i * n + j] / (k + 1)) != 0:
                        add_multiple(row, entry, a + 2 * n * j, n)
                for j in range(n):
                    term[i * n + j] = row[j]
                    series[i * n + j] += row[j]
        if not small:
            return False
        algebra.transform(self.move, n, series, velocity, n)
        for i in range(n):
            image = 0
            for j in range(n):
                image += fabs(a[2 * n * i + j]) * total[j]
            tail = 2.0 ** -30 * total[i]
            if not up(next_u[i] + 2.0 ** -30 * image / (k + 2)) < tail:
                return False
            restate(self.move + i, up(gamma(k * (n + 3)) * total[i]), -INFINITY, INFINITY)
            self.stray[i], self.extra[i] = up(self.stray[i] + tail), up(self.extra[i] + tail)
        return True

    cdef int at(self, Form* out, Form* form, double share, bint is_mean) except -1:
        """One of the field's values, with x - M within `stray` of D + `share` move.

        At a share of 1/2 that encloses its mean over the step, in which the new symbols are the
        move's. At any one time they are not, so they go to the error.
        """
        cdef FormAlgebra algebra = self.algebra
        cdef long j, n = self.n, box = self.varying - n
        cdef Form* rest = self.work.at + 5 * n
        cdef double* weights = algebra.numbers.data + 4 * algebra.widest
        cdef double gap = 0
        copy(rest, form)
        weights[2 * n], algebra.gathered[2 * n] = 1, rest
        for j in range(n):
            weights[j] = rest.terms[box + j] / self.radius[j]
            weights[n + j], rest.terms[box + j] = weights[j] * share, 0
            algebra.gathered[j], algebra.gathered[n + j] = self.work.at + n + j, self.move + j
            gap += fabs(weights[j]) * self.stray[j]
        if not is_mean:
            rest.error = swing(rest, self.varying)
            resize(rest, min(rest.length, self.varying))
        algebra.measure(rest)
        restate(rest, 0, -INFINITY, INFINITY)
        algebra.combine(out, 1, weights, NULL, algebra.gathered, 2 * n + 1)
        restate(out, up(gap), form.low, form.high)
        return 0

    cdef Form* over_step(self, WideStrand strand) except NULL:
        """Forms that enclose the states throughout the step. One new symbol stands for 2 s - 1,
        and one for each state's error."""
        cdef FormAlgebra algebra = self.algebra
        cdef long i
        cdef Form* state
        cdef Form* out
        cdef Form* end = self.work.at + 5 * self.n
        cdef double low, high
        cdef long time = algebra.count
        if time < algebra.capacity:
            algebra.causes[2 * time] = algebra.causes[2 * time + 1] = NULL
            algebra.count += 1
        for i in range(self.n):
            state, out = strand.states.at + i, self.during.at + i
            algebra.add(end, 1, state, 1, self.move + i, 0)
            low = max(below(min(state.low, end.low), self.stray[i]),
                      below(state.low + min(self.rates[2 * i], 0), 0))
            high = min(above(max(state.high, end.high), self.stray[i]),
                       above(state.high + max(self.rates[2 * i + 1], 0), 0))
            algebra.add(out, 1, state, 0.5, self.move + i, 0)
            if time < algebra.count and is_defined(out):
                resize(out, max(out.length, time + 1))
                out.terms[time] = self.move[i].terms[0] / 2
                algebra.measure(out)
                restate(out, up((self.move[i].spread + self.move[i].error) / 2 + self.stray[i]),
                        low, high)
            else:
                restate(out, up(bulk(self.move + i) / 2 + self.stray[i]), low, high)
            algebra.name(out, NULL, NULL)
            self.inputs.at[i] = out[0]
        return self.inputs.at

    cdef int finish(self, WideStrand strand) except -1:
        """Move the strand to the step's end. The algebra's count must be as `enclose` left it."""
        cdef long i
        cdef Form* state
        cdef Form* end = self.work.at + 5 * self.n
        for i in range(self.n):
            state = strand.states.at + i
            self.algebra.add(end, 1, state, 1, self.move + i, 0)
            restate(end, self.extra[i], below(state.low + self.rates[2 * i], 0),
                    above(state.high + self.rates[2 * i + 1], 0))
            # The first state is the time, which each landmark sets afresh.
            if i:
                self.algebra.name(end, NULL, NULL)
            copy(state, end)
        strand.count = self.algebra.count
        return 0


cdef inline double swing(const Form* form, long first) noexcept:
    """A bound on its error and its terms from that column on."""
    cdef double total = form.error
    for column in range(first, form.length):
        total += fabs(form.terms[column])
    return up(total)


cdef inline void add_multiple(double* out, double factor, const double* row, long n) noexcept:
    for j in range(n):
        out[j] += factor * row[j]
