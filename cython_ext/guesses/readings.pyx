"""Reads a tape's last evaluation, to steer what comes next. Nothing here is a bound."""
from libc.math cimport fabs

from rigor.kernels.rigorous.backend cimport Array, list_of, zeros
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.operations cimport (
    CURVATURE, NOISE, RELAXATION, SOURCES, TRUNCATION, Operation, Sweep
)
from rigor.kernels.rigorous.upward cimport gamma

# A gap or a noise below this is only the allowance for underflow.
cdef double NOTHING = 2.0 ** -200


class ErrorSource:
    """The rows of a tape's `sources`."""
    TRUNCATION, SLOPE_TRUNCATION, CURVATURE, RELAXATION, NOISE, ROUNDING, BLUR = range(ROWS)


cdef Array sources_of(Sweep sweep, list operations, list signed, Array leaked):
    """The parts of the remainder in each signed lane, as [source][lane]. The first operation is
    the output, and the others follow as the adjoints passed them. `leaked` is what the adjoints'
    errors add."""
    cdef Operation operation, output = operations[0]
    cdef long row, lane, source, count = len(signed)
    cdef Array sums = zeros(count * ROWS), table = zeros(ROWS * output.width)
    if not count:
        return table
    for operation in operations:
        if operation.adjoint is not None:
            add_local(sweep, operation, sums.data)
    for row in range(count):
        add_leak(leaked.data[row], sums.data + row * ROWS)
    if output.form is not None:
        add_form(output, signed, sums.data)
    for row, lane in enumerate(signed):
        for source in range(ROWS):
            table.data[source * output.width + lane] = sums.data[row * ROWS + source]
    return table


cdef void add_local(Sweep sweep, Operation operation, double* sums) noexcept:
    """Add |adjoint| times the operation's own errors, less their relief."""
    cdef long row, lane, source, width = operation.width
    cdef const double* norm = operation.adjoint.norm()
    cdef const double* local = operation.local
    cdef double weight, gap, noise, rounding
    for lane in range(width):
        rounding = min(local[TRUNCATION * width + lane], operation.rounding_floor(sweep, lane))
        for row in range(operation.adjoint.lanes // width):
            weight = norm[row * width + lane]
            for source in range(RELAXATION):
                sums[row * ROWS + source] += weight * local[source * width + lane]
            for source in range(CURVATURE):
                sums[row * ROWS + source] -= weight * operation.relief[source * width + lane]
            sums[row * ROWS + ROUNDING] += weight * rounding
    for lane in range(width):
        gap, noise = local[RELAXATION * width + lane], local[NOISE * width + lane]
        if not (gap < NOTHING and noise < NOTHING):
            source = RELAXATION if gap > noise else NOISE
            add_directed(operation.adjoint, lane, width, gap + noise, sums, source)


cdef int add_form(Operation output, list signed, double* sums) except -1:
    cdef long pair, width = output.width, pairs = output.form.lanes // output.width
    lanes = [pair * width + lane for lane in signed for pair in range(pairs)]
    cdef Model form = output.form.take(lanes).polynomial()
    for pair in range(pairs):
        add_directed(form, pair, pairs, 1, sums, CURVATURE)
    return 0


cdef void add_directed(Model vectors, long lane, long width, double size, double* sums,
                       long source) noexcept:
    """For an error that keeps the direction of its constant and of its term in time."""
    cdef long row, entry, timed = vectors.space.later[0] if vectors.space.weights else -1
    cdef double slope, rest
    for row in range(vectors.lanes // width):
        entry = row * width + lane
        slope = 0 if timed < 0 else fabs(vectors.values[timed * vectors.lanes + entry])
        rest = size * (vectors.variation(entry) - slope + gamma(3) * vectors.norm()[entry])
        sums[row * ROWS + source] += size * (fabs(vectors.values[entry]) + slope) + rest
        sums[row * ROWS + BLUR] += rest * (source != CURVATURE)


cdef void add_leak(double leaked, double* parts) noexcept:
    """Each source takes its share of the adjoints' errors."""
    cdef long source
    cdef double factor = 1e-300
    for source in range(SOURCES):
        factor += parts[source]
    factor = leaked / factor
    parts[BLUR] += factor * (parts[CURVATURE] + parts[RELAXATION] + parts[NOISE])
    for source in range(BLUR):
        parts[source] += factor * parts[source]


cdef object metric_of(list operations, long columns, bint layered):
    """A quadratic form that is large for the errors that bend the field.

    Layers outweigh scalars, which differ in their units and count alike.
    """
    cdef Operation operation
    cdef Array form = zeros(columns * columns)
    cdef const double* rows
    cdef long i, j, lane, width
    cdef double size, total
    for operation in operations[:-1]:
        if operation.watched and operation.varies and (operation.width > 1 or not layered):
            rows, width = operation.tangent.values, operation.width
            size = 1 if layered else operation.value.norm()[0] + 1e-150
            for i in range(columns):
                for j in range(columns):
                    total = 0
                    for lane in range(width):
                        total += rows[i * width + lane] * rows[j * width + lane]
                    form.data[i * columns + j] += total / size / size
    return [list_of(form.data + i * columns, columns) for i in range(columns)]
