"""Runs a list of operations: y = value + e jacobian + r, for a state x = P + e."""
from libc.math cimport fabs, isfinite

from rigor.kernels.guesses.readings cimport ROUNDING, ROWS, metric_of, sources_of
from rigor.kernels.rigorous.backend cimport Array, Backend, array_of, list_of, zeros
from rigor.kernels.rigorous.model cimport Model, as_array, blank
from rigor.kernels.rigorous.operations cimport (
    AT_CENTRE, FROM_RANGE, HELD, NOISE, RELAXATION, SCOUTING, Input, Operation, Sweep
)
from rigor.kernels.rigorous.space cimport Map, Space
from rigor.kernels.rigorous.transition cimport no_forcing
from rigor.kernels.rigorous.apriori cimport Apriori
from rigor.kernels.rigorous.upward cimport down, gamma, up
from rigor.kernels.rigorous.zonotope cimport Zonotope, point

from rigor.kernels.rigorous.apriori import standing
from rigor.kernels.rigorous.errors import EnclosureError

# Of one evaluation's values, tangents and adjoints. A short certificate could ask for terabytes.
MAX_COEFFICIENTS = 1 << 25

# A gap or a noise below this is only the allowance for underflow.
cdef double NOTHING = 2.0 ** -200

cdef enum:
    # r keeps this many generators for each dimension that they span.
    GENERATORS_PER_ROW = 3
    # Symbols pay from this many layers on.
    DEEP = 3
    # An averaged series sums so many of its highest degrees in binary32, but none below the second
    # number. Both count in its lightest variable's weight.
    SINGLE_DEGREES = 5
    LOWEST_SINGLE = 7


cdef class Tape:
    """A function of the state and of `given` values, such as time, which have errors of their own.

    The last operation is the output. For its `signed` lanes, r is also bounded through adjoints.
    A tape holds its last evaluation, so it belongs to one thread.
    """

    def __init__(self, Backend backend, Input state, Input given, list operations, list signed,
                 int layers=0):
        self.state, self.given, self.operations = state, given, operations
        self.output, self.signed, self.sweep = operations[-1], signed, Sweep()
        self.sweep.backend, self.sweep.columns = backend, state.width
        self.lanes = state.width + sum([operation.width for operation in operations])
        self.output.watched, self.layers = True, layers
        self.backwards = [*reversed(operations), given]

    cdef int load(self, Model state, Model given, Space slope_space) except -1:
        cdef Sweep sweep = self.sweep
        if (state.lanes != self.state.width or given.lanes != self.given.width
                or given.space is not state.space or slope_space is None
                or not (state.backend is given.backend is sweep.backend)):
            raise ValueError("the inputs do not fit the tape")
        cdef long slopes = (sweep.columns + len(self.signed)) * slope_space.size
        if self.lanes * (state.rows + slopes) > MAX_COEFFICIENTS:
            raise EnclosureError(f"it is over the limit of {MAX_COEFFICIENTS:,} coefficients")
        sweep.space, sweep.slope_space = state.space, slope_space
        sweep.apriori, sweep.with_symbols, sweep.averaged = None, False, False
        sweep.single_from = state.space.order + 1
        self.state.value, self.given.value, self.leaked = state, given, None
        self.state.tangent = self.unit_rows(slope_space, list(range(state.lanes)), state.lanes)
        for operation in self.operations:
            (<Operation>operation).begin(sweep)
        return 0

    cdef Model unit_rows(self, Space space, list rows, long width):
        cdef Model out = blank(self.sweep.backend, space, len(rows) * width)
        cdef long i, lane
        for i, lane in enumerate(rows):
            out.backend.set(out, i * width + lane, 1)
        return out

    cdef int load_errors(self, Array box, Apriori apriori) except -1:
        cdef Sweep sweep = self.sweep
        if box.length != sweep.columns or (
                apriori is not None and apriori.columns != sweep.columns):
            raise ValueError("the errors do not fit the tape")
        sweep.box = zeros(box.length)
        for i in range(box.length):
            sweep.box.data[i] = up(box.data[i])
        sweep.apriori, sweep.symbols = apriori, 0
        sweep.with_symbols = apriori is not None and self.layers >= DEEP
        self.state.bound(sweep)
        return self.given.bound(sweep)

    def use_centres(self, bint scouting=False):
        """Until the next `evaluate`, kinks take the branch of their arguments' constant terms."""
        self.sweep.lines = SCOUTING if scouting else AT_CENTRE

    def expand(self, Model centre, Model given, Space slope_space, bint averaged=False):
        """The series P of the solution of dP/d(last variable) = output, through `centre` at 0.

        Each degree of P comes from lower ones of the output, so one sweep makes P and evaluates the
        tape on it. Nothing rests on P being a good solution. Kinks keep the polynomials that the
        last `evaluate` chose for them. If it is `averaged`, r will have a relief, and a layer's
        highest degrees are summed in binary32, whose rounding is far below what the next one drops.
        """
        cdef Space space = given.space
        cdef Model series = centre.into(space).polynomial()
        cdef Map integral = space.integral(len(space.weights) - 1, space)
        cdef int degree
        if self.output.width != series.lanes:
            raise ValueError("the tape is not a vector field")
        self.load(series, given, slope_space)
        self.sweep.averaged = averaged
        if averaged:
            unit = min([weight for weight in space.weights if weight], default=1)
            self.sweep.single_from = max(space.order + 1 - SINGLE_DEGREES * unit,
                                         LOWEST_SINGLE * unit)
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

    def remainder(self, box, Apriori apriori, Space adjoint_space not None):
        """After `linearise`: r, for e in the box and in `apriori`."""
        self.load_errors(array_of(box), apriori)
        for operation in self.operations:
            (<Operation>operation).bound(self.sweep)
        self.collect(adjoint_space)
        return self.forcing

    def evaluate(self, Model state, Model given, Space slope_space, box, Apriori apriori=None,
                 bint curved=False):
        """value, jacobian and a bound on r, for the state's polynomial and e as in `remainder`.

        With `curved`, a parabola may stand in for a kink.
        """
        self.survey(state, given, slope_space, box, apriori, curved)
        self.collect(slope_space)
        return *self.polynomials(), self.forcing.bound()

    def read(self, Model state, Model given, Space slope_space, box, outline):
        """Models of the output, for a state within a box of its models. If there is an `outline`,
        that distance also lies in the sum of its zonotope and its box.

        Then two lists that only steer: the error that a smaller input would shrink, and the rest.
        """
        cdef long i, width = self.output.width
        apriori = standing(outline[0], with_errors(outline[1], state)) if outline else None
        self.survey(state, given, slope_space, with_errors(box, state), apriori, False)
        self.collect(slope_space)
        cdef Array own = self.forcing.sizes(), inherited = zeros(width), sources
        cdef Model values = self.output.value.polynomial().loosened(own.data)
        values = values.loosened(self.output.spread)
        cdef Array sizes = values.sizes()
        cdef double lasting
        sources = self.source_table()
        for i in range(width):
            if not isfinite(sizes.data[i]):
                raise EnclosureError("a value is not finite")
            lasting = min(
                own.data[i], sources.data[NOISE * width + i] + sources.data[ROUNDING * width + i])
            own.data[i], inherited.data[i] = own.data[i] - lasting, self.output.spread[i] + lasting
        return values, list_of(own.data, width), list_of(inherited.data, width)

    def survey(self, Model state, Model given, Space slope_space, box, Apriori apriori,
               bint curved):
        """Bound every operation in turn, so each kink chooses its polynomial from its range."""
        cdef Operation operation
        cdef int degree
        self.load(state, given, slope_space)
        self.load_errors(array_of(box), apriori)
        self.sweep.lines, self.sweep.curved = FROM_RANGE, curved
        try:
            for operation in self.operations:
                for degree in range(state.space.order + 1):
                    if state.space.first[degree] < state.space.first[degree + 1]:
                        operation.expand(self.sweep, degree)
                operation.finish(self.sweep)
                operation.bound(self.sweep)
        finally:
            self.sweep.lines = HELD

    def metric(self):
        """After `linearise`: a guess at which errors bend the field most, as a quadratic form."""
        return metric_of(self.operations, self.sweep.columns, self.layers)

    cdef Array source_table(self):
        if self.leaked is None:
            raise ValueError("the tape has no remainder")
        return sources_of(self.sweep, self.backwards, self.signed, self.leaked)

    @property
    def sources(self):
        """After `remainder` or `evaluate`: a guess at the parts of r, by `ErrorSource`."""
        cdef Array table = self.source_table()
        return as_array(table.data, table.length).reshape(ROWS, self.output.width)

    def spread(self):
        """After `evaluate`: a bound on e jacobian."""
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

    cdef int collect(self, Space adjoint_space) except -1:
        """In the signed lanes, r is the sum over operations of adjoint l."""
        cdef long g, row, lane, count = len(self.signed), width = self.output.width
        cdef Array boxed = zeros(count), leaked = zeros(count), relief = zeros(count)
        cdef Zonotope directed = point(self.sweep.backend.loops, 2 * count, 0)
        cdef Operation operation
        if count:
            self.sweep.adjoint_space = adjoint_space
            for operation in self.backwards:
                operation.adjoint = None
            self.output.adjoint = self.unit_rows(adjoint_space, self.signed, width)
            for operation in self.backwards:
                if operation.adjoint is not None:
                    self.settle_adjoint(operation, leaked.data)
                    operation.pull(self.sweep)
                    self.add_boxed(operation, boxed.data, relief.data)
                    directed = self.add_gaps(operation, directed, boxed.data)
            for row in range(count):
                boxed.data[row] = up(boxed.data[row] + leaked.data[row])
            if self.output.form is not None:
                directed = self.add_form(directed, boxed.data)
            directed = directed.reduced(GENERATORS_PER_ROW * count)

        self.forcing, self.leaked = no_forcing(width, directed.count), leaked
        cdef Array radii = directed.radii()
        cdef double box, coarse
        for lane in range(width):
            self.forcing.box.data[lane] = up(self.output.residual[lane] + self.output.bent[lane])
        for row, lane in enumerate(self.signed):
            box = up(boxed.data[row] + directed.sides.data[row] + directed.sides.data[count + row])
            coarse = self.forcing.box.data[lane]
            # Directions are worth having unless the coarse bound is far below their sum.
            if boxed.data[row] - relief.data[row] + radii.data[row] / 2 < coarse:
                self.forcing.box.data[lane], self.forcing.relief.data[lane] = box, relief.data[row]
                for g in range(directed.count):
                    self.forcing.means.data[g * width + lane] = (
                        directed.generators.data[2 * g * count + row])
                    self.forcing.slopes.data[g * width + lane] = (
                        directed.generators.data[(2 * g + 1) * count + row])
        return 0

    cdef int settle_adjoint(self, Operation operation, double* leaked) except -1:
        """Make the adjoint a polynomial. Its error times the operation's whole r joins the box, so
        that it is not multiplied by the magnitudes of the weights on the way back."""
        cdef Model adjoint = operation.adjoint
        cdef long row, lane, width = operation.width
        cdef double total
        for row in range(adjoint.lanes // width):
            total = 0
            for lane in range(width):
                total += adjoint.error[row * width + lane] * operation.residual[lane]
                adjoint.error[row * width + lane] = 0
            leaked[row] = up(leaked[row] + total)
        return 0

    cdef void add_boxed(self, Operation operation, double* boxed, double* relief) noexcept:
        """Add |adjoint| times the local errors with no direction worth keeping, and its relief."""
        cdef long row, lane, source, width = operation.width
        cdef double* norm = operation.adjoint.norm()
        cdef double weight, total, spared
        for row in range(operation.adjoint.lanes // width):
            total = spared = 0
            for lane in range(width):
                weight = norm[row * width + lane]
                spared += weight * (operation.relief[lane] + operation.relief[width + lane])
                for source in range(RELAXATION):
                    total += weight * operation.local[source * width + lane]
            boxed[row] = up(boxed[row] + total)
            relief[row] = down(relief[row] + spared)

    cdef Zonotope add_gaps(self, Operation operation, Zonotope directed, double* boxed):
        """Add adjoint times each entry's gap or noise."""
        cdef long row, lane, width = operation.width, count = len(self.signed)
        cdef const double* gaps = operation.local + RELAXATION * width
        cdef const double* noise = operation.local + NOISE * width
        cdef double* norm = operation.adjoint.norm()
        cdef double size
        directed = directed.with_room(width) if any_above(gaps, 2 * width) else directed
        for lane in range(width):
            size = up(gaps[lane] + noise[lane])
            if not (gaps[lane] < NOTHING and noise[lane] < NOTHING):
                add_generator(operation.adjoint, lane, width, size, directed, boxed)
                continue
            for row in range(count):
                boxed[row] += size * norm[row * width + lane]
        for row in range(count):
            boxed[row] = up(boxed[row])
        return directed

    cdef Zonotope add_form(self, Zonotope directed, double* boxed):
        """Add the output's quadratic form, in which each s_a s_b is at most 1."""
        cdef long pair, count = len(self.signed), width = self.output.width
        cdef long pairs = self.output.form.lanes // width
        lanes = [pair * width + lane for lane in self.signed for pair in range(pairs)]
        cdef Model form = self.output.form.take(lanes).polynomial()
        directed = directed.with_room(pairs)
        for pair in range(pairs):
            add_generator(form, pair, pairs, 1, directed, boxed)
        for row in range(count):
            boxed[row] = up(boxed[row])
        return directed


cdef list with_errors(box, Model state):
    """The box, plus the models' errors."""
    cdef Array sides = array_of(box)
    if sides.length != state.lanes:
        raise ValueError("the errors do not fit the states")
    return [sides.data[i] + state.error[i] for i in range(state.lanes)]


cdef bint any_above(const double* sizes, long count) noexcept:
    for i in range(count):
        if not sizes[i] < NOTHING:
            return True
    return False


cdef int add_generator(Model vectors, long lane, long width, double size, Zonotope directed,
                       double* boxed) except -1:
    """Enclose any multiple, up to `size`, of the polynomials in one lane of [row][lane].

    Its constant and its term in time give a generator. The rest, and their rounding, give a box.
    """
    cdef long row, entry, count = vectors.lanes // width
    cdef long timed = vectors.space.later[0] if vectors.space.weights else -1
    cdef double* generator = directed.append()
    cdef double mean, slope, rest
    for row in range(count):
        entry = row * width + lane
        mean = vectors.values[entry]
        slope = 0 if timed < 0 else vectors.values[timed * vectors.lanes + entry]
        generator[row], generator[count + row] = size * mean, size * slope
        rest = size * (vectors.variation(entry) - fabs(slope) + gamma(3) * vectors.norm()[entry])
        boxed[row] += rest
    return 0
