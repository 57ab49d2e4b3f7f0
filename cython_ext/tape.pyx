"""Runs a list of operations: y = value + jacobian e + r, for a state x = P + e."""
import numpy as np

from cython_ext.backend cimport Array, Backend, zeros
from cython_ext.model cimport Model, as_array, blank
from cython_ext.operations cimport SOURCES, Input, Operation, Sweep
from cython_ext.space cimport Map, Space
from cython_ext.upward cimport up
from cython_ext.zonotope cimport Zonotope

from cython_ext.errors import EnclosureError

# Of one evaluation's values, tangents and adjoints. A short certificate could ask for terabytes.
MAX_COEFFICIENTS = 1 << 25


cdef class Tape:
    """A function of the state and of `given` values, such as time, which have errors of their own.

    The last operation is the output. For its `signed` lanes, r is also bounded through adjoints.
    A tape holds its last evaluation, so it belongs to one thread.
    """
    cdef Input state, given
    cdef Operation output
    cdef readonly list operations, signed
    cdef Sweep sweep
    cdef long lanes

    def __init__(self, Backend backend, Input state, Input given, list operations, list signed):
        self.state, self.given, self.operations = state, given, operations
        self.output, self.signed, self.sweep = operations[-1], signed, Sweep()
        self.sweep.backend, self.sweep.columns = backend, state.width
        self.lanes = state.width + sum([operation.width for operation in operations])

    cdef int load(self, Model state, Model given, Space slope_space) except -1:
        cdef Sweep sweep = self.sweep
        if (state.lanes != self.state.width or given.lanes != self.given.width
                or given.space is not state.space or slope_space is None
                or not (state.backend is given.backend is sweep.backend)):
            raise ValueError("the inputs do not fit the tape")
        cdef long slopes = (sweep.columns + len(self.signed)) * slope_space.size
        if self.lanes * (state.rows + slopes) > MAX_COEFFICIENTS:
            raise EnclosureError(f"it is over the limit of {MAX_COEFFICIENTS:,} coefficients")
        sweep.space, sweep.slope_space, sweep.errors = state.space, slope_space, None
        self.state.value, self.given.value = state, given
        self.state.tangent = self.unit_rows(slope_space, range(state.lanes), state.lanes)
        for operation in self.operations:
            (<Operation>operation).begin(sweep)
        return 0

    cdef Model unit_rows(self, Space space, rows, long width):
        cdef Model out = blank(self.sweep.backend, space, len(rows) * width)
        for i, lane in enumerate(rows):
            out.backend.set(out, i * width + lane, 1)
        return out

    cdef int load_box(self, const double[:] box) except -1:
        if box.shape[0] != self.sweep.columns:
            raise ValueError("the box does not fit the tape")
        self.sweep.box = zeros(box.shape[0])
        for i in range(box.shape[0]):
            self.sweep.box.data[i] = up(box[i])
        self.state.bound(self.sweep)
        return self.given.bound(self.sweep)

    def expand(self, Model centre, Model given, Space slope_space):
        """The series P of the solution of dP/d(last variable) = output, through `centre` at 0.

        Each degree of P comes from lower ones of the output, so one sweep makes P and evaluates the
        tape on it. Nothing rests on P being a good solution.
        """
        cdef Space space = given.space
        cdef Model series = centre.into(space).polynomial()
        cdef Map integral = space.integral(len(space.weights) - 1, space)
        cdef int degree
        if self.output.width != series.lanes:
            raise ValueError("the tape is not a vector field")
        self.load(series, given, slope_space)
        for degree in range(space.order + 1):
            if space.first[degree] < space.first[degree + 1]:
                series.backend.combine(series, self.output.value, integral, space.first[degree],
                                       space.first[degree + 1])
                for operation in self.operations:
                    (<Operation>operation).expand(self.sweep, degree)
        return series.polynomial()

    def linearise(self):
        """After `expand`: the polynomials value and jacobian."""
        self.sweep.box = zeros(self.sweep.columns)
        for operation in self.operations:
            (<Operation>operation).finish(self.sweep)
        return self.polynomials()

    def remainder(self, box, Space adjoint_space):
        """After `linearise`: a bound on r when |e| <= box, and its parts by source."""
        self.load_box(box)
        for operation in self.operations:
            (<Operation>operation).bound(self.sweep)
        return self.collect(adjoint_space)

    def evaluate(self, Model state, Model given, Space slope_space, box, Zonotope errors=None):
        """value, jacobian and a bound on r, for the state's polynomial and e in the box.

        If `errors` is given, e must lie in it as well.
        """
        cdef Operation operation
        cdef int degree
        self.load(state, given, slope_space)
        self.load_box(box)
        self.sweep.errors = errors
        for operation in self.operations:
            for degree in range(state.space.order + 1):
                operation.expand(self.sweep, degree)
            operation.finish(self.sweep)
            operation.bound(self.sweep)
        return *self.polynomials(), self.collect(slope_space)[0]

    def spread(self):
        """After `evaluate`: a bound on jacobian e."""
        return as_array(self.output.spread, self.output.width)

    def approximate(self, Model state, Model given):
        """The output's truncated polynomials, with no bound at all. The tape must be smooth."""
        cdef int degree
        self.load(state, given, state.space)
        for operation in self.operations:
            for degree in range(state.space.order + 1):
                (<Operation>operation).expand(self.sweep, degree)
        return self.output.value.polynomial()

    cdef tuple polynomials(self):
        cdef Model jacobian = self.output.tangent
        if jacobian is None:
            jacobian = blank(self.sweep.backend, self.sweep.slope_space,
                             self.sweep.columns * self.output.width)
        return self.output.value.polynomial(), jacobian.polynomial()

    cdef tuple collect(self, Space adjoint_space):
        """r is the sum over operations of adjoint l."""
        cdef long row, lane, source, count = len(self.signed), width = self.output.width
        remainder, parts = as_array(self.output.residual, width), np.zeros((SOURCES, width))
        if not count:
            return remainder, parts
        cdef double[::1] bounds = remainder
        cdef double[:, ::1] sources = parts
        cdef Array sums = zeros(count * SOURCES)
        cdef Operation operation
        cdef double* norm
        cdef double total, weight
        self.sweep.adjoint_space = adjoint_space
        for operation in [self.given, *self.operations]:
            operation.adjoint = None
        self.output.adjoint = self.unit_rows(adjoint_space, self.signed, width)
        for operation in [*reversed(self.operations), self.given]:
            if operation.adjoint is None:
                continue
            operation.pull(self.sweep)
            norm = operation.adjoint.norm()
            for row in range(count):
                for source in range(SOURCES):
                    total = sums.data[row * SOURCES + source]
                    for lane in range(operation.width):
                        weight = (norm[row * operation.width + lane]
                                  + operation.adjoint.error[row * operation.width + lane])
                        total += weight * operation.local[source * operation.width + lane]
                    sums.data[row * SOURCES + source] = up(total)
        for row, lane in enumerate(self.signed):
            total = 0
            for source in range(SOURCES):
                sources[source, lane] = sums.data[row * SOURCES + source]
                total += sources[source, lane]
            if up(total) < bounds[lane]:
                bounds[lane] = up(total)
        return remainder, parts
