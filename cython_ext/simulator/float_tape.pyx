"""Graph nodes in plain binary64, at one point at a time. Nothing here is a bound.

Each operation reads and writes NumPy vectors that it is given once. Where one is undefined, its
result is not finite.
"""
import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, NAN, isnan, pow, sqrt
from libc.string cimport memcpy

from rigor.kernels.rigorous.backend cimport Backend
from rigor.kernels.rigorous.grid cimport Grid, value_of


cdef class FloatOperation:
    def __init__(self, out):
        self.arrays, self.width = [], len(out)
        self.out = self.address(out, self.width)

    cdef double* address(self, array, long width) except NULL:
        """Where an array's entries are. The operation keeps the array alive."""
        cdef double[::1] entries = array
        if entries.shape[0] != width or not width:
            raise ValueError("the vectors differ in width, or are empty")
        self.arrays.append(array)
        return &entries[0]

    cdef int run(self, Sweep* sweep) except -1:
        raise NotImplementedError


cdef class FloatGather(FloatOperation):
    """The entries of some vectors, in order."""
    cdef size_t[::1] sources

    def __init__(self, out, args):
        super().__init__(out)
        sources = []
        for arg in args:
            first = <size_t>self.address(arg, len(arg))
            sources.extend(range(first, first + len(arg) * sizeof(double), sizeof(double)))
        if len(sources) != self.width:
            raise ValueError("the vectors differ in width")
        self.sources = np.array(sources, dtype=np.uintp)

    cdef int run(self, Sweep* sweep) except -1:
        cdef long i
        for i in range(self.width):
            self.out[i] = (<double*>self.sources[i])[0]
        return 0


cdef class FloatSum(FloatOperation):
    """A scalar: the offset, plus each weight times its scalar."""
    cdef size_t[::1] sources
    cdef const double* weights
    cdef double offset

    def __init__(self, out, args, weights, double offset):
        super().__init__(out)
        self.sources = np.array([<size_t>self.address(arg, 1) for arg in args], dtype=np.uintp)
        self.weights, self.offset = self.address(weights, len(args)), offset

    cdef int run(self, Sweep* sweep) except -1:
        cdef long i
        cdef double total = 0
        for i in range(self.sources.shape[0]):
            total += self.weights[i] * (<double*>self.sources[i])[0]
        self.out[0] = total + self.offset
        return 0


cdef class FloatLayer(FloatOperation):
    """offset + matrix times arg."""
    cdef Backend backend
    cdef const double* arg
    cdef const double* weights
    cdef const double* offset
    cdef long inner

    def __init__(self, out, arg, matrix, offset, Backend backend not None):
        super().__init__(out)
        self.backend, self.inner = backend, len(arg)
        self.arg, self.offset = self.address(arg, self.inner), self.address(offset, self.width)
        # Vector loads that straddle cache lines take twice as long.
        spare = np.empty(matrix.size + 7)
        weights = spare[-spare.ctypes.data % 64 // 8:][:matrix.size]
        weights[:] = matrix.T.ravel()
        self.weights = self.address(weights, self.inner * self.width)

    cdef int run(self, Sweep* sweep) except -1:
        memcpy(self.out, self.offset, self.width * sizeof(double))
        self.backend.loops.multiply(self.out, self.arg, self.weights, 1, self.inner, self.width)
        return 0


cdef class Unary(FloatOperation):
    cdef const double* arg

    def __init__(self, out, arg):
        super().__init__(out)
        self.arg = self.address(arg, self.width)


cdef class Call(Unary):
    """Any function of the catalogue, by its NumPy version."""
    cdef object function, result, argument

    def __init__(self, out, arg, function):
        super().__init__(out, arg)
        self.function, self.result, self.argument = function, out, arg

    cdef int run(self, Sweep* sweep) except -1:
        self.result[...] = self.function(self.argument)
        return 0


cdef class FloatWave(Unary):
    """sin or cos."""
    cdef wave_loop loop
    cdef double shift

    def __init__(self, out, arg, bint cosine, Backend backend not None):
        super().__init__(out, arg)
        self.loop, self.shift = find_waves(backend.instructions.encode()), 0.5 * cosine

    cdef int run(self, Sweep* sweep) except -1:
        self.loop(self.out, self.arg, self.width, self.shift)
        return 0


cdef class FloatReciprocal(Unary):
    cdef int run(self, Sweep* sweep) except -1:
        cdef long i
        for i in range(self.width):
            self.out[i] = 1 / self.arg[i]
        return 0


cdef class FloatPower(Unary):
    cdef double exponent

    def __init__(self, out, arg, double exponent):
        super().__init__(out, arg)
        self.exponent = exponent

    cdef int run(self, Sweep* sweep) except -1:
        cdef long i
        cdef double base
        for i in range(self.width):
            base = self.arg[i]
            if base < 0 and sweep.lenient and self.exponent > 1:
                base = 0
            self.out[i] = sqrt(base) if self.exponent == 0.5 else pow(base, self.exponent)
        return 0


cdef class Strict(Unary):
    """A tie becomes the least positive excess, so that every test holds where it is at most 0."""

    cdef int run(self, Sweep* sweep) except -1:
        self.out[0] = DBL_MIN if self.arg[0] == 0 else self.arg[0]
        return 0


cdef class FloatProduct(Unary):
    cdef const double* other

    def __init__(self, out, arg, other):
        super().__init__(out, arg)
        self.other = self.address(other, self.width)

    cdef int run(self, Sweep* sweep) except -1:
        cdef long i
        for i in range(self.width):
            self.out[i] = self.arg[i] * self.other[i]
        return 0


cdef class Switch(FloatOperation):
    """Each entry is that of one of two vectors. Its side is 1 for the first, -1 for the second."""
    cdef const double* first
    cdef const double* second
    cdef double* sides

    def __init__(self, out, first, second):
        super().__init__(out)
        self.first, self.second = self.address(first, self.width), self.address(second, self.width)
        self.sides = self.address(np.ones(self.width), self.width)

    cdef inline double branch(self, long i, double lead, Sweep* sweep) noexcept:
        """An entry, where the first branch is the right one if `lead` is not negative."""
        if self.width > sweep.held_width:
            self.sides[i] = 1 if lead >= 0 else -1
        elif lead != 0 and self.sides[i] * lead < sweep.clearance:
            sweep.clearance = self.sides[i] * lead
        if isnan(lead):
            return NAN
        return self.first[i] if self.sides[i] > 0 else self.second[i]


cdef class Maximum(Switch):
    cdef int run(self, Sweep* sweep) except -1:
        cdef long i
        for i in range(self.width):
            self.out[i] = self.branch(i, self.first[i] - self.second[i], sweep)
        return 0


cdef class Choice(Switch):
    """The first scalar if the test is at most 0, or below 0 if it is strict."""
    cdef const double* test
    cdef bint strict

    def __init__(self, out, test, first, second, bint strict):
        super().__init__(out, first, second)
        self.test, self.strict = self.address(test, 1), strict

    cdef int run(self, Sweep* sweep) except -1:
        cdef double excess = self.test[0]
        if excess == 0:
            excess = DBL_MIN if self.strict else 0
        self.out[0] = self.branch(0, -excess, sweep)
        return 0


cdef class FloatLookup(FloatOperation):
    """A table. Like a Switch it may keep the cell that it last chose, and so be smooth."""
    cdef Grid grid
    cdef const double* args[2]
    cdef long cell[2]

    def __init__(self, out, args, Grid grid not None):
        super().__init__(out)
        if len(args) != grid.arguments:
            raise ValueError("the arguments do not fit the table")
        self.grid = grid
        for axis, arg in enumerate([*args, np.zeros(1)][:2]):
            self.args[axis] = self.address(arg, 1)

    cdef int run(self, Sweep* sweep) except -1:
        cdef int axis
        cdef long cell, count
        cdef double x, lead
        cdef bint defined = True
        for axis in range(self.grid.arguments):
            x, count = self.args[axis][0], self.grid.counts[axis]
            if not sweep.held_width:
                self.cell[axis] = self.grid.first_cell(axis, x)
                if self.grid.is_bounded:
                    self.cell[axis] = min(max(self.cell[axis], 1), count - 1)
            cell = self.cell[axis]
            lead = min(x - self.grid.above[axis][cell - 1] if cell else INFINITY,
                       self.grid.above[axis][cell] - x if cell < count else INFINITY)
            if sweep.held_width and lead != 0 and lead < sweep.clearance:
                sweep.clearance = lead
            if self.grid.is_bounded and not sweep.held_width:
                defined &= self.grid.below[axis][0] <= x <= self.grid.above[axis][count - 1]
        x = value_of(self.grid.cell(self.cell[0], self.cell[1]), self.args[0][0], self.args[1][0])
        self.out[0] = x if defined else NAN
        return 0


cdef class FloatTape:
    """Copies a point to `variables`, and runs the operations. The last one gives the result.

    A tape serves one thread at a time.
    """

    def __init__(self, variables, list operations):
        self.variables, self.inputs = variables, len(variables)
        self.operations = tuple([<FloatOperation?>operation for operation in operations])
        self.last = operations[-1]
        self.outputs = self.last.width

    cdef long switches(self, long widest) except -1:
        """How many kinks and choices there are in nodes up to that width."""
        widths = [(<Switch>part).width for part in self.operations if isinstance(part, Switch)]
        widths += [1 for part in self.operations if isinstance(part, FloatLookup)]
        return sum([width for width in widths if width <= widest])

    cdef int run(self, const double* point, double* out) except -1:
        if self.inputs:
            memcpy(&self.variables[0], point, self.inputs * sizeof(double))
        self.sweep.clearance = INFINITY
        for operation in self.operations:
            (<FloatOperation>operation).run(&self.sweep)
        memcpy(out, self.last.out, self.outputs * sizeof(double))
        return 0

    def __call__(self, const double[:, ::1] points):
        """A row of results for each row of points."""
        cdef long i
        if points.shape[1] != self.inputs:
            raise ValueError("the points do not fit the tape")
        results = np.empty((points.shape[0], self.outputs))
        cdef double[:, ::1] rows = results
        self.sweep = Sweep(0, INFINITY, False)
        for i in range(points.shape[0]):
            self.run(&points[i, 0] if self.inputs else NULL, &rows[i, 0])
        return results
