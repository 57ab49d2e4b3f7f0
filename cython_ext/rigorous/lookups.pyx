"""A table of one or two arguments, as an operation of a tape and of a wide flow's formula."""
from libc.math cimport INFINITY, fabs

from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.forms cimport Form, FormAlgebra, is_defined, restate, set_range
from rigor.kernels.rigorous.formula cimport FormOperation, Formula
from rigor.kernels.rigorous.grid cimport Bilinear, Grid, Misfit, Rectangle
from rigor.kernels.rigorous.model cimport (
    ALL_PAIRS, CONSTANT_LEFT, Model, blank, constants, pairs_of
)
from rigor.kernels.rigorous.operations cimport (
    CURVATURE, FROM_RANGE, HELD, RELAXATION, Operation, Pointwise, Sweep
)
from rigor.kernels.rigorous.upward cimport larger, up

from rigor.kernels.rigorous.errors import Cause, EnclosureError


cdef class TableLookup(Pointwise):
    """f(u, v) = q(u, v) + a gap, for q = c0 + c1 u + c2 v + c3 u v with any coefficients.

    q is fixed before the series is made. The gap is bounded afresh for each range of u and v.
    """
    cdef public object node  # What it was compiled from, for an error to name.
    cdef Grid grid
    cdef Bilinear q
    # The coefficients as constants, and c1 + c3 V.
    cdef list terms
    cdef Model inner

    def __init__(self, list args, Grid grid not None):
        if [arg.width for arg in args] != [1] * grid.arguments:
            raise ValueError("the arguments do not fit the table")
        super().__init__(args)
        self.grid = grid

    @property
    def arguments(self):
        return list(self.args)

    cdef Rectangle reach(self, bint whole) except *:
        """The arguments' ranges, in which f must be defined; or else their constant terms."""
        cdef Rectangle box
        cdef Operation arg
        cdef int axis
        box.low[1] = box.high[1] = 0
        for axis, arg in enumerate(self.args):
            box.low[axis] = box.high[axis] = arg.value.values[0]
            if whole:
                box.low[axis], box.high[axis] = arg.value.extent(0, arg.deviation(0))
        if whole and not self.grid.covers(box):
            if not (self.grid.is_bounded and self.node):
                raise EnclosureError.of(Cause.NOT_ENCLOSED)
            raise EnclosureError.of(
                Cause.DOMAIN, "the argument of a table may leave its points", self.node)
        return box

    cdef int choose(self, Sweep sweep) except -1:
        cdef Rectangle box = self.reach(sweep.lines == FROM_RANGE)
        cdef Misfit misfit
        self.q = self.grid.fit(box, True)
        if sweep.lines == FROM_RANGE:
            misfit = self.grid.misfit(box, self.q)
            self.q.c[0] += misfit.under / 2 + misfit.over / 2
        return 0

    cdef int expand(self, Sweep sweep, int degree) except -1:
        cdef int first = sweep.space.first[degree], last = sweep.space.first[degree + 1]
        cdef Model u = (<Operation>self.args[0]).value, v = (<Operation>self.args[-1]).value
        scaling = pairs_of(sweep.space, CONSTANT_LEFT)
        if degree == 0:
            if sweep.lines != HELD:
                self.choose(sweep)
            self.terms = self.coefficients(u)
            self.inner = blank(sweep.backend, sweep.space, 1)
        if len(self.args) == 2:
            sweep.backend.convolve(
                self.inner, self.terms[3], v, scaling, first, last, 1, None, None)
        if degree == 0:
            sweep.backend.add(self.inner, self.terms[1], 1)
        sweep.backend.convolve(
            self.value, self.inner, u, pairs_of(sweep.space, ALL_PAIRS), first, last, 1, None, None)
        if len(self.args) == 2:
            rest = blank(sweep.backend, sweep.space, 1)
            sweep.backend.convolve(rest, self.terms[2], v, scaling, first, last, 1, None, None)
            sweep.backend.add(self.value, rest, 1)
        return 0 if degree else sweep.backend.add(self.value, self.terms[0], 1)

    cdef list coefficients(self, Model like):
        cdef int k
        cdef list made = []
        for k in range(4):
            made.append(constants(like, &self.q.c[k]))
        return made

    cdef int finish(self, Sweep sweep) except -1:
        """The series is held against q(U, V) in Taylor model arithmetic, which bounds its error."""
        cdef Operation arg
        values = [arg.value.polynomial() for arg in self.args]
        cdef Model difference = self.value.polynomial() - polynomial(self.terms, values)
        cdef Array sizes = difference.sizes()
        self.value.error[0] = sizes.data[0]
        lows = [value.into(sweep.slope_space) for value in values]
        _, c1, c2, c3 = self.coefficients(lows[0])
        if len(lows) == 1:
            return self.add_slope(sweep, self.args[0], c1)
        self.add_slope(sweep, self.args[0], c1 + c3 * lows[1])
        return self.add_slope(sweep, self.args[1], c2 + c3 * lows[0])

    cdef int find_bend(self, Sweep sweep) except -1:
        """q(U + a, V + b) - q(U, V) = (c1 + c3 (V + b/2)) a + (c2 + c3 (U + a/2)) b."""
        cdef Misfit misfit = self.grid.misfit(self.reach(True), self.q)
        cdef double gap = larger(-misfit.under, misfit.over)
        cdef int i
        # A gap that is only rounding has no direction worth keeping.
        self.local[CURVATURE if gap < 4 * misfit.rounding else RELAXATION] += gap
        for i in range(2 if len(self.args) == 2 else 0):
            other = (<Operation>self.args[1 - i]).deviation(0)
            self.bend.data[i] = up(fabs(self.q.c[3]) * other / 2)
        return 0


cdef Model polynomial(list c, list args):
    if len(args) == 1:
        return c[0] + c[1] * args[0]
    return c[0] + c[2] * args[1] + (c[1] + c[3] * args[1]) * args[0]


cdef class FormLookup(FormOperation):
    """q of the arguments' forms, for a q that is fitted over their intervals, and f - q as error.

    The product's term is worth having only where the forms have columns for products.
    """
    cdef Grid grid

    def __init__(self, long out, args, Grid grid not None):
        if len(args) != grid.arguments:
            raise ValueError("the arguments do not fit the table")
        super().__init__(out, args)
        self.grid = grid

    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        cdef FormAlgebra algebra = formula.algebra
        cdef long axis, count = self.grid.arguments
        cdef Rectangle box
        cdef Form* sources[3]
        cdef bint defined = True
        box.low[1] = box.high[1] = 0
        for axis in range(count):
            box.low[axis], box.high[axis] = args[axis].low, args[axis].high
            sources[axis], defined = args[axis], defined and is_defined(args[axis])
        if not (defined and self.grid.covers(box)):
            set_range(out, -INFINITY, INFINITY)
            return 0
        cdef Bilinear q = self.grid.fit(box, algebra.degree == 2)
        cdef Misfit misfit = self.grid.misfit(box, q)
        # `combine` allows for the rounding of its offset.
        cdef double middle = misfit.under / 2 + misfit.over / 2, offset = q.c[0] + middle
        cdef bint has_product = count == 2 and q.c[3] != 0
        if has_product:
            sources[2] = algebra.scratch.at
            algebra.multiply(sources[2], args[0], args[1])
        algebra.combine(out, 1, &q.c[1], &offset, sources, count + has_product)
        restate(out, larger(misfit.over - middle, middle - misfit.under), misfit.low, misfit.high)
        algebra.name(out, args[0], args[count - 1])
        return 0
