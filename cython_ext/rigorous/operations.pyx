"""The operations of a tape, which carry a state's error linearly.

The state is x = P + e, with P a polynomial and |e| <= box. For an operation with true value y,

    y = value + e tangent + r,    r = (sum of slope * the argument's r) + l,    |l| <= local,

where `value` and `tangent` are polynomials and `slope` is the derivative's mean between the
argument's polynomial and its true value. `residual` bounds r by taking magnitudes at every
operation. That is too coarse for a deep network, so there it only bounds small corrections, and
`adjoint` is the signed product of slopes that carries l to the outputs.

In an a priori set with a `frame`, e is the sum of s_a times generator a, and a little more. Then y
has one more term, the sum over a <= b of s_a s_b `form`[a, b], which takes most of the curvature
out of l. `bent` bounds it.

On `value`, `tangent` and `form`, the Model's error is the operation's own, with its arguments'
polynomials taken as exact. Lanes of `tangent` are [state][entry], and of `adjoint` [output][entry].

Most terms that a step drops have a power of time, so they are small over most of it. An `averaged`
sweep also finds the *relief* of its bounds, which model.pyx defines.
"""
from libc.math cimport INFINITY, fabs, ldexp
from libc.string cimport memset

from rigor.kernels.rigorous.apriori cimport term_bounds
from rigor.kernels.rigorous.backend cimport Array, Pairs, zeros
from rigor.kernels.rigorous.model cimport (
    ALL_PAIRS, Matrix, Model, add, as_array, blank, dropped_relief, pairs_of, pending,
    product_relief
)
from rigor.kernels.rigorous.space cimport Map
from rigor.kernels.rigorous.upward cimport LONGEST_SUM, down, gamma, up

# An entry's own error gets a symbol if it is this share of its deviation, and of its layer's worst.
cdef double NOTICEABLE = 2.0 ** -12, COMPARABLE = 2.0 ** -8
cdef enum:
    MOST_SYMBOLS = 2048


cdef class Sweep:
    """What one evaluation shares. An `apriori`, if given, holds e more tightly than the box."""


cdef Model series(Sweep sweep, long width):
    """Zero, with all rows but the constant's `pending`."""
    cdef Model model = pending(sweep.backend, sweep.space, width)
    model.clear_to(1)
    return model


cdef class Operation:
    """Called in order: begin, expand for each degree, finish; then for each box, bound and pull.

    If it `fills` its value, `expand` always writes all rows of the degree, so they can be pending.
    """

    def __init__(self, long width, list args):
        self.width, self.args = width, args
        self.varies = any([(<Operation?>arg).varies for arg in args])
        self.bounds = zeros((8 + SOURCES) * width)
        self.residual, self.spread = self.bounds.data, self.bounds.data + width
        self.shared, self.own = self.bounds.data + 2 * width, self.bounds.data + 3 * width
        self.bent, self.local = self.bounds.data + 4 * width, self.bounds.data + 5 * width
        self.relief = self.local + SOURCES * width
        self.residual_relief = self.relief + 2 * width

    cdef int begin(self, Sweep sweep) except -1:
        # The last evaluation's memory is released first, to be used again while it is in the cache.
        self.value, self.tangent, self.value_relief = None, None, None
        self.value = series(sweep, self.width)
        if not self.fills:
            self.value.clear_to(self.value.rows)
        return 0

    cdef int expand(self, Sweep sweep, int degree) except -1:
        """Compute the value's terms of one degree, from the arguments' up to that degree."""
        return 0

    cdef int finish(self, Sweep sweep) except -1:
        """Bound the value's error, and compute the tangent."""
        return 0

    cdef int bound(self, Sweep sweep) except -1:
        """Bound l, r and (as `spread`) e tangent."""
        cdef long lane, source, width = self.width
        cdef double local
        memset(self.bounds.data, 0, self.bounds.length * sizeof(double))
        self.symbols = None
        if self.tangent is not None:
            sweep.backend.loops.multiply(
                self.spread, sweep.box.data, self.tangent.norm(), 1, sweep.columns, width)
            sweep.backend.loops.multiply(self.local + SLOPE_TRUNCATION * width, sweep.box.data,
                                         self.tangent.error, 1, sweep.columns, width)
            for lane in range(width):
                self.spread[lane] = up(self.spread[lane])
            if self.watched and sweep.apriori is not None:
                sweep.apriori.narrow(self.spread, self.tangent)
        if self.tangent is None or sweep.apriori is None or sweep.apriori.frame is None:
            self.form = self.formed_for = None
        elif self.formed_for is not sweep.apriori:
            self.form, self.formed_for = self.second_order(sweep), sweep.apriori
        if self.form is not None:
            sweep.backend.loops.add_magnitudes(
                self.bent, self.form.norm(), self.form.lanes // width, width)
            sweep.backend.loops.add_magnitudes(self.local + SLOPE_TRUNCATION * width,
                                               self.form.error, self.form.lanes // width, width)
        if sweep.averaged:
            self.narrow_slopes(sweep)
        self.inherit(sweep)
        if sweep.with_symbols:
            self.inherit_symbols(sweep)
        if self.symbols is not None:
            sweep.backend.loops.add_magnitudes(
                self.shared, self.symbols.data, self.symbol_count(), width)
        for lane in range(width):
            self.local[lane], local = 0 if self.exact else self.value.error[lane], 0
            for source in range(SOURCES):
                self.local[source * width + lane] = up(self.local[source * width + lane])
                local += self.local[source * width + lane]
            self.residual[lane] = up(self.residual[lane] + local)
            if self.symbols is None:
                self.own[lane] = self.residual[lane]
            else:
                self.shared[lane] = up(self.shared[lane])
                self.own[lane] = up(self.own[lane] + local)
                if up(self.shared[lane] + self.own[lane]) < self.residual[lane]:
                    self.residual[lane] = up(self.shared[lane] + self.own[lane])
        return self.find_relief(sweep) if sweep.averaged else 0

    cdef int narrow_slopes(self, Sweep sweep) except -1:
        """Lower the bound on e times the terms that the tangent drops, and set its relief."""
        return 0

    cdef int find_relief(self, Sweep sweep) except -1:
        """A residual that symbols have lowered may have none of its relief left."""
        cdef long lane, width = self.width
        cdef double* slopes = self.relief + SLOPE_TRUNCATION * width
        for lane in range(width):
            if self.value_relief is not None:
                self.relief[lane] = down(self.value_relief.data[lane])
            slopes[lane] = down(slopes[lane])
            self.residual_relief[lane] = 0 if self.symbols is not None else down(
                self.residual_relief[lane] + self.relief[lane] + slopes[lane])
        return 0

    cdef int inherit(self, Sweep sweep) except -1:
        """Add the arguments' part of the residual, and the curvature's part of l."""
        return 0

    cdef int inherit_symbols(self, Sweep sweep) except -1:
        """Set `symbols`, if there are any, and add the arguments' part of `own`."""
        return 0

    cdef long symbol_count(self) noexcept:
        return 0 if self.symbols is None else self.symbols.length // self.width

    cdef double rounding_floor(self, Sweep sweep, long lane) noexcept:
        """Roughly, the value's error if nothing were truncated. It only steers."""
        return ldexp(self.value.norm()[lane], 6 - sweep.backend.precision)

    cdef int pull(self, Sweep sweep) except -1:
        """Add adjoint * slope to each argument's adjoint."""
        return 0

    cdef Model second_order(self, Sweep sweep):
        """The `form`, as [pair][entry], or None if it is zero."""
        return None

    def gaps(self):
        """Each entry's gap from the polynomial that stands in for it, and its deviation."""
        deviations = [self.deviation(lane) for lane in range(self.width)]
        return as_array(self.local + RELAXATION * self.width, self.width), deviations

    cdef double deviation(self, long lane) noexcept:
        """A bound on y - value."""
        return up(self.spread[lane] + self.bent[lane] + self.residual[lane])


cdef Model pair_products(Model left, Model right, long width):
    """The coefficients of s_a s_b, for a <= b, in (sum of s_a left_a)(sum of s_b right_b)."""
    cdef long a, b, count = left.lanes // width
    firsts = [a for a in range(count) for _ in range(a, count)]
    seconds = [b for a in range(count) for b in range(a, count)]
    cdef Model products = left.groups(firsts, width) * right.groups(seconds, width)
    cdef Model mirrored = products
    if left is not right:
        mirrored = left.groups(seconds, width) * right.groups(firsts, width)
    kept = [pair if firsts[pair] != seconds[pair] else -1 for pair in range(len(firsts))]
    return products + mirrored.groups(kept, width)


cdef int receive(Operation arg, Model adjoint) except -1:
    arg.adjoint = adjoint if arg.adjoint is None else add(arg.adjoint, adjoint, 1)
    return 0


cdef class Input(Operation):
    """Its value is set from outside. An `exact` one is a polynomial: its error is ignored."""

    def __init__(self, long width, bint varies, bint exact):
        super().__init__(width, [])
        self.varies, self.exact = varies, exact

    cdef int begin(self, Sweep sweep) except -1:
        return 0

    cdef double rounding_floor(self, Sweep sweep, long lane) noexcept:
        return self.value.error[lane]


cdef class Linear(Operation):
    """offset + the sum of args[i] times matrices[i], on each group of len(offset) lanes."""
    cdef list matrices, transposes
    cdef Matrix offset
    cdef long depth

    def __init__(self, long width, list args, list matrices, list transposes, Matrix offset):
        super().__init__(width, args)
        self.matrices, self.transposes, self.offset = matrices, transposes, offset
        self.fills = not all([(<Operation>arg).vanishes for arg in args])
        # Adding a product with zero is exact, so only the other terms of a sum count.
        terms = [sum(counts) for counts in zip(*[matrix.nonzeros() for matrix in matrices])]
        self.depth = 1 + max(terms, default=0)
        if sum([matrix.rows for matrix in matrices]) > LONGEST_SUM // 2:
            raise ValueError("a sum has too many terms for its rounding to be bounded")

    cdef int expand(self, Sweep sweep, int degree) except -1:
        cdef long i
        if degree == 0:
            for i in range(0, self.width, self.offset.lanes):
                sweep.backend.copy(self.value, i, self.offset, 0, self.offset.lanes)
        for i in range(len(self.args)):
            if not (<Operation>self.args[i]).vanishes:
                sweep.backend.multiply(
                    self.value, (<Operation>self.args[i]).value, self.matrices[i],
                    sweep.space.first[degree], sweep.space.first[degree + 1])
        return 0

    cdef int finish(self, Sweep sweep) except -1:
        cdef Operation arg
        cdef Array scratch
        cdef long i, size = self.offset.lanes
        cdef double* offset = self.offset.bounds.data
        cdef double rounding = sweep.backend.rounding(self.depth)
        for i in range(self.width):
            self.value.error[i] = up(
                self.value.error[i] + offset[size + i % size] + rounding * offset[i % size])
        if self.varies:
            self.tangent = pending(sweep.backend, sweep.slope_space, sweep.columns * self.width)
        for i in range(len(self.args)):
            arg = self.args[i]
            scratch = zeros(arg.width)
            self.value.add_image_error(arg.value, self.matrices[i], self.depth, False, scratch.data)
            if arg.varies:
                self.tangent.add_image(arg.tangent, self.matrices[i], self.depth, False)
        return 0

    cdef int inherit(self, Sweep sweep) except -1:
        cdef Matrix matrix
        cdef long i
        for i in range(len(self.args)):
            matrix = self.matrices[i]
            sweep.backend.loops.multiply(
                self.residual, (<Operation>self.args[i]).residual, matrix.bounds.data,
                self.width // matrix.lanes, matrix.rows, matrix.lanes)
            if sweep.averaged:
                sweep.backend.loops.multiply(
                    self.residual_relief, (<Operation>self.args[i]).residual_relief,
                    matrix.bounds.data, self.width // matrix.lanes, matrix.rows, matrix.lanes)
        return 0

    cdef int inherit_symbols(self, Sweep sweep) except -1:
        """Map the arguments' symbols, and give a new one to each own error that matters."""
        cdef long i, j, lane, width = self.width, symbol = sweep.symbols
        cdef Operation arg
        cdef Matrix matrix
        cdef Array rest, whole
        cdef list chosen = [worth_a_symbol(arg, MOST_SYMBOLS - symbol) for arg in self.args]
        for i in range(len(chosen)):
            sweep.symbols += len(<list>chosen[i])
        if not sweep.symbols or width != self.offset.lanes:
            return 0
        self.symbols = zeros(sweep.symbols * width)
        for i in range(len(self.args)):
            arg, matrix = self.args[i], self.matrices[i]
            rest, whole = zeros(arg.width), zeros(arg.width)
            for lane in range(arg.width):
                whole.data[lane] = arg.shared[lane] + arg.own[lane]
                rest.data[lane] = arg.own[lane]
            for lane in <list>chosen[i]:
                for j in range(width):
                    self.symbols.data[symbol * width + j] = (
                        arg.own[lane] * matrix.values[lane * width + j])
                rest.data[lane], symbol = 0, symbol + 1
            if arg.symbols is not None:
                sweep.backend.loops.multiply(self.symbols.data, arg.symbols.data, matrix.values,
                                             arg.symbol_count(), arg.width, width)
            # The products are rounded, and so is the matrix.
            for lane in range(arg.width):
                rest.data[lane] += gamma(self.depth + 1) * whole.data[lane]
            sweep.backend.loops.multiply(self.own, rest.data, matrix.bounds.data, 1, arg.width,
                                         width)
            sweep.backend.loops.multiply(
                self.own, whole.data, matrix.bounds.data + arg.width * width, 1, arg.width, width)
        return 0

    cdef double rounding_floor(self, Sweep sweep, long lane) noexcept:
        return self.value.error[lane]

    cdef Model second_order(self, Sweep sweep):
        cdef Operation arg
        cdef Model form = None
        for arg, matrix in zip(self.args, self.matrices):
            if arg.form is not None:
                if form is None:
                    form = blank(sweep.backend, sweep.slope_space,
                                 arg.form.lanes // arg.width * self.width)
                form.add_image(arg.form, matrix, self.depth, False)
        return form

    cdef int pull(self, Sweep sweep) except -1:
        for i in range(len(self.args)):
            if not (<Operation>self.args[i]).exact:
                receive(self.args[i], self.adjoint.transform(self.transposes[i]))
        return 0


cdef list worth_a_symbol(Operation arg, long room):
    cdef double worst = 0
    cdef long lane
    for lane in range(arg.width):
        worst = max(worst, arg.own[lane])
    return [lane for lane in range(arg.width) if arg.own[lane] > max(
        NOTICEABLE * arg.deviation(lane), COMPARABLE * worst, 2.0 ** -200)][:max(room, 0)]


cdef class Pointwise(Operation):
    """Works lane by lane. Argument i's slope lies within bend[i] of the Model slopes[i]."""

    def __init__(self, list args):
        super().__init__(args[0].width, args)
        self.bend, self.steepest = zeros(len(args) * self.width), INFINITY
        for arg in args:
            (<Operation?>arg).watched = True

    cdef int begin(self, Sweep sweep) except -1:
        self.slopes, self.slope_reliefs = [], []
        return Operation.begin(self, sweep)

    cdef int add_slope(self, Sweep sweep, Operation arg, Model slope) except -1:
        self.slopes.append(slope)
        self.slope_reliefs.append(None)
        if not arg.varies:
            return 0
        part = slope.times(arg.tangent, False)
        self.tangent = part if self.tangent is None else add(self.tangent, part, 1)
        return 0

    cdef int add_cut_slope(self, Sweep sweep, Operation arg, Model whole,
                           const double* error) except -1:
        """For a slope that is the polynomial `whole`, to within `error` if there is one."""
        cdef Map cut = sweep.space.into(sweep.slope_space)
        cdef Model slope = whole.remapped(cut, False)
        cdef long i, width = self.width
        for i in range(width if error != NULL else 0):
            slope.error[i] = up(slope.error[i] + error[i])
        self.add_slope(sweep, arg, slope)
        if sweep.averaged and arg.varies:
            self.slope_reliefs[-1] = dropped_relief(whole, cut)
        return 0

    cdef int narrow_slopes(self, Sweep sweep) except -1:
        """The tangent drops S_i T_j for i + j past its order, and the error of the slope S times T.
        So far, e times those terms is bounded with box |T|_j for e T_j. That part of the bound is
        taken out, which leaves the rounding's, and one with `term_bounds` is put in."""
        cdef long i, j, lane, width = self.width, order = sweep.slope_space.order
        cdef double* local = self.local + SLOPE_TRUNCATION * width
        cdef double* relief = self.relief + SLOPE_TRUNCATION * width
        cdef Operation arg
        cdef Model slope, terms
        cdef Array boxed, before, after, factor, spared, cut
        for i in range(len(self.args)):
            arg, slope, cut = self.args[i], self.slopes[i], self.slope_reliefs[i]
            if not arg.varies:
                continue
            terms = term_bounds(arg.tangent, sweep.box, sweep.apriori)
            boxed, before, after = zeros((order + 1) * width), zeros(width), zeros(width)
            # What meets T_j: the slope's error, and its j highest degrees.
            factor = zeros(width)
            sweep.backend.loops.add_magnitudes(factor.data, slope.error, 1, width)
            for j in range(order + 1):
                sweep.backend.loops.multiply(
                    boxed.data + j * width, sweep.box.data,
                    arg.tangent.norms() + j * arg.tangent.lanes, 1, sweep.columns, width)
                sweep.backend.loops.add_products(
                    before.data, factor.data, boxed.data + j * width, 1, width)
                sweep.backend.loops.add_products(
                    after.data, factor.data, terms.norms() + j * width, 1, width)
                if cut is not None:
                    sweep.backend.loops.add_products(
                        relief, cut.data, terms.norms() + j * width, 1, width)
                sweep.backend.loops.add_magnitudes(
                    factor.data, slope.norms() + (order - j) * width, 1, width)
            spared = product_relief(slope, terms)
            for lane in range(width):
                local[lane] = up(local[lane]) - down(before.data[lane]) + up(after.data[lane])
                relief[lane] += spared.data[lane]
        return 0

    cdef int find_bend(self, Sweep sweep) except -1:
        """Set `bend`, or raise if an argument may leave the set where the operation is smooth."""
        return 0

    cdef int inherit(self, Sweep sweep) except -1:
        cdef Operation arg
        cdef Model slope
        cdef double* norm
        cdef double bend, steep
        cdef long i, lane
        cdef double* curvature = self.local + CURVATURE * self.width
        self.find_bend(sweep)
        cdef bint in_form = self.form is not None and self.add_cubic(sweep, curvature)
        for i in range(len(self.args)):
            arg, slope = self.args[i], self.slopes[i]
            norm = slope.norm()
            for lane in range(self.width):
                bend = self.bend.data[i * self.width + lane]
                steep = norm[lane] + slope.error[lane] + bend
                if steep > self.steepest:
                    steep = self.steepest
                self.residual[lane] += steep * arg.residual[lane]
                self.residual_relief[lane] += steep * arg.residual_relief[lane]
                curvature[lane] += bend * (arg.bent[lane] + (0 if in_form else arg.spread[lane]))
        return 0

    cdef Model second_order(self, Sweep sweep):
        cdef Operation arg
        cdef Model slope, part, form = self.own_form(sweep)
        for arg, slope in zip(self.args, self.slopes):
            if arg.form is not None:
                part = slope.times(arg.form, False)
                form = part if form is None else add(form, part, 1)
        return form

    cdef Model own_form(self, Sweep sweep):
        """The leading part of the sum of (slope - slopes[i]) e tangent[i], if it is known."""
        return None

    cdef bint add_cubic(self, Sweep sweep, double* local) except -1:
        """If there is an `own_form`, add a bound on the rest of that sum."""
        return False

    cdef int inherit_symbols(self, Sweep sweep) except -1:
        """The slope's constant term scales the symbols. The rest of it makes an own error."""
        cdef long i, g, lane, width = self.width, count = 0
        cdef Operation arg
        cdef Model slope
        cdef double middle, rest
        for arg in self.args:
            count = max(count, arg.symbol_count())
        if not count:
            return 0
        self.symbols = zeros(count * width)
        for i in range(len(self.args)):
            arg, slope = self.args[i], self.slopes[i]
            for g in range(arg.symbol_count()):
                sweep.backend.loops.add_products(
                    self.symbols.data + g * width, arg.symbols.data + g * width, slope.values, 1,
                    width)
            for lane in range(width):
                middle = fabs(slope.values[lane])
                rest = (slope.variation(lane) + slope.error[lane] + self.bend.data[i * width + lane]
                        + gamma(4) * middle)
                self.own[lane] += rest * arg.shared[lane] + (middle + rest) * arg.own[lane]
        return 0

    cdef int pull(self, Sweep sweep) except -1:
        cdef Model slope
        cdef long i
        for i in range(len(self.args)):
            slope = (<Model>self.slopes[i]).into(sweep.adjoint_space)
            slope = slope.loosened(self.bend.data + i * self.width)
            receive(self.args[i], slope.times(self.adjoint, True))
        return 0


cdef class Product(Pointwise):
    """With a = A + da and b = B + db, ab - AB = (B + db/2) da + (A + da/2) db."""
    # If the left factor is free of the state, its rows past these are zero so far.
    cdef int rows
    cdef const int[::1] ends

    cdef int expand(self, Sweep sweep, int degree) except -1:
        cdef Operation a = self.args[0], b = self.args[1]
        cdef int k, first = sweep.space.first[degree], last = sweep.space.first[degree + 1]
        cdef Pairs pairs = pairs_of(sweep.space, ALL_PAIRS)
        if a.varies and not b.varies:
            a, b = b, a
        # A step's length and a parameter have few terms. Only a double shows an exact zero.
        if b.varies and not a.varies and a.value.balls is None:
            for k in range(first, last):
                if k == 0 or not a.value.is_zero(k):
                    self.rows = last
            if self.rows == last:
                self.ends = None
            else:
                if self.ends is None:
                    self.ends = sweep.space.pair_ends(self.rows)
                pairs.end = &self.ends[0]
        return sweep.backend.convolve(
            self.value, a.value, b.value, pairs, first, last, 1, None, None)

    cdef int finish(self, Sweep sweep) except -1:
        cdef Operation a = self.args[0], b = self.args[1]
        self.value.add_product_error(a.value, b.value)
        if sweep.averaged:
            self.value_relief = product_relief(a.value, b.value)
        self.add_cut_slope(sweep, a, b.value, NULL)
        return self.add_cut_slope(sweep, b, a.value, NULL)

    cdef int find_bend(self, Sweep sweep) except -1:
        cdef long lane
        for lane in range(self.width):
            self.bend.data[lane] = (<Operation>self.args[1]).deviation(lane) / 2
            self.bend.data[self.width + lane] = (<Operation>self.args[0]).deviation(lane) / 2
        return 0

    cdef Model own_form(self, Sweep sweep):
        cdef Operation a = self.args[0], b = self.args[1]
        if not (a.varies and b.varies):
            return None
        return pair_products(sweep.apriori.frame.measured(a.tangent)[1],
                             sweep.apriori.frame.measured(b.tangent)[1], self.width)

    cdef bint add_cubic(self, Sweep sweep, double* local) except -1:
        """The sum is (db ta + da tb) / 2, where t is e tangent and d = t + a rest. Write t as u,
        along the generators, plus a part `aside`. Then ta tb - ua ub = aside_a tb + ua aside_b."""
        cdef Operation a = self.args[0], b = self.args[1]
        if not (a.varies and b.varies):
            return False
        cdef Array aside_a = sweep.apriori.frame.aside(a.tangent)
        cdef Array aside_b = sweep.apriori.frame.aside(b.tangent)
        for i in range(self.width):
            local[i] += (
                ((b.bent[i] + b.residual[i]) * a.spread[i]
                 + (a.bent[i] + a.residual[i]) * b.spread[i]) / 2
                + aside_a.data[i] * b.spread[i]
                + (a.spread[i] + aside_a.data[i]) * aside_b.data[i])
        return True
