"""Reads a step's errors and its Jacobian, for the search. Nothing here is a bound.

Errors are relative: each state's is multiplied by its entry of a list of `weights`.
"""
from libc.math cimport INFINITY, exp, fabs, isfinite, log, sqrt

from rigor.kernels.guesses.readings cimport ROUNDING, ROWS
from rigor.kernels.rigorous.backend cimport Array, array_of, list_of, zeros
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.operations cimport TRUNCATION
from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.rigorous.upward cimport larger
from rigor.kernels.rigorous.zonotope cimport Zonotope
from rigor.kernels.steering.dials cimport TINY
from rigor.kernels.steering.terms cimport by_axis

# Added to the diagonal of a matrix of correlations, so that it has an inverse.
cdef double RIDGE = 1e-15

cdef enum:
    # A spectral radius is read off the matrix's power 2^SQUARINGS.
    SQUARINGS = 16


cdef Array fitting(list weights, long size):
    if len(weights) != size:
        raise ValueError("one weight is needed for each state")
    return array_of(weights)


def sizes_of(Model states not None, Zonotope errors not None):
    """Each state's magnitude, and its error's."""
    cdef Array sizes = states.sizes(), radii = errors.radii()
    return list_of(sizes.data, sizes.length), list_of(radii.data, radii.length)


def relative_errors(Zonotope errors not None, list weights not None):
    cdef Array scales = fitting(weights, errors.size), radii = errors.radii()
    cdef long i
    return [radii.data[i] * scales.data[i] for i in range(errors.size)]


def added_errors(Tape tape not None, list weights not None, double tolerance):
    """What a step added, by `ErrorSource` and with rounding apart from truncation; and its weights.

    Rounding is no reason for a shorter step, so it caps a state's weight.
    """
    cdef long i, source, n = tape.output.width
    cdef Array table = tape.source_table(), scales = fitting(weights, n), added = zeros(ROWS)
    for i in range(n):
        scales.data[i] = 1 / larger(1 / scales.data[i], table.data[ROUNDING * n + i] / tolerance)
        table.data[TRUNCATION * n + i] -= table.data[ROUNDING * n + i]
    for source in range(ROWS):
        added.data[source] = -INFINITY
        for i in range(n):
            added.data[source] = larger(added.data[source],
                                        2 * table.data[source * n + i] * scales.data[i])
    return list_of(added.data, ROWS), list_of(scales.data, n)


def series_error(ValidatedStep step not None, list weights not None, double rounding):
    """What the series' own last terms add through the Jacobian, less that share of the states."""
    cdef long i, n = step.errors.size
    cdef Array offset = step.integral.sizes(), jacobian = step.jacobian.sizes(), rates = zeros(n)
    cdef Array scales = fitting(weights, n)
    cdef double most = 0
    for i in range(n):
        offset.data[i] = step.distance.data[i] - step.relief.data[i] - rounding * offset.data[i]
    step.errors.loops.multiply(rates.data, offset.data, jacobian.data, 1, n, n)
    for i in range(n):
        most = max(most, 2 * rates.data[i] * scales.data[i])
    return most


def variations(ValidatedStep step not None, Zonotope errors not None, list weights not None,
               long moving):
    """The most that each monomial of the Jacobian makes of the errors' box in any of the first
    `moving` states, summed for each axis over the monomials that it is in."""
    cdef long k, i, n = step.errors.size, count = step.jacobian.rows
    if errors.size != n:
        raise ValueError("the errors do not fit the step")
    cdef Array radii = errors.radii(), scales = fitting(weights, n), most = zeros(count)
    cdef Array rates = zeros(count * n)
    for k in range(count):
        errors.loops.add_weighted(
            rates.data + k * n, step.jacobian.values + k * n * n, NULL, radii.data, n, n)
        for i in range(min(moving, n)):
            most.data[k] = larger(most.data[k], rates.data[k * n + i] * scales.data[i])
    return by_axis(step.jacobian.space, most)


def growth_rate(ValidatedStep step not None, double share):
    """How fast errors may grow or turn, in e-foldings over a step: twice the spectral radius of the
    Jacobian's magnitudes. Its varying terms count only by that share, as their sum would overstate
    a Jacobian that only turns."""
    cdef long i, n = step.errors.size
    cdef Array power = zeros(n * n), square
    cdef double size, logarithm = 0, root = 1
    step.errors.loops.add_magnitudes(
        power.data, step.jacobian.values + n * n, step.jacobian.rows - 1, n * n)
    for i in range(n * n):
        power.data[i] = fabs(step.jacobian.values[i]) + share * power.data[i]
    for _ in range(SQUARINGS + 1):
        size = 0
        for i in range(n * n):
            size += power.data[i]
        if not 0 < size < INFINITY:
            return 0.0
        for i in range(n * n):
            power.data[i] /= size
        logarithm, root, square = logarithm + root * log(size), root / 2, zeros(n * n)
        step.errors.loops.multiply(square.data, power.data, power.data, n, n, n)
        power = square
    return 2 * exp(logarithm)


def thickness(Zonotope errors not None, list weights not None):
    """Roughly, how far the zonotope reaches along each axis before it is left.

    An error that is a small part of this stays so whatever the flow does to both.
    """
    cdef long g, i, n = errors.size, count = errors.count
    cdef Array radii = errors.radii(), scales = fitting(weights, n), squares = zeros(n)
    cdef Array rows = zeros(count * n), columns = zeros(count * n), gram = zeros(n * n)
    for g in range(count):
        for i in range(n):
            rows.data[g * n + i] = errors.generators.data[g * n + i] / radii.data[i]
            columns.data[i * count + g] = rows.data[g * n + i]
    errors.loops.multiply(gram.data, columns.data, rows.data, n, count, n)
    for i in range(n):
        squares.data[i] = gram.data[i * n + i] + (errors.sides.data[i] / radii.data[i]) ** 2
        gram.data[i * n + i] = squares.data[i] + RIDGE
    invert(gram.data, n)
    cdef double narrowing
    for i in range(n):
        narrowing = sqrt(fabs(gram.data[i * n + i]) * squares.data[i] + TINY)
        scales.data[i] *= radii.data[i] / (narrowing if 1 < narrowing < INFINITY else 1)
    return list_of(scales.data, n)


cdef void invert(double* matrix, long n) noexcept:
    """In place, by Gauss and Jordan. A positive definite matrix needs no exchange of rows."""
    cdef long i, j, k
    cdef double factor
    for k in range(n):
        factor, matrix[k * n + k] = 1 / matrix[k * n + k], 1
        for j in range(n):
            matrix[k * n + j] *= factor
        for i in range(n):
            if i != k:
                factor, matrix[i * n + k] = matrix[i * n + k], 0
                for j in range(n):
                    matrix[i * n + j] -= factor * matrix[k * n + j]


cdef Array slopes_of(Model model):
    """The linear terms as [variable][lane], with time last. None if a variable is left out."""
    cdef long axis, lane, axes = model.space.linear.shape[0]
    cdef Array out = zeros(axes * model.lanes)
    for axis in range(axes):
        if model.space.linear[axis] < 0:
            return None
        for lane in range(model.lanes):
            out.data[axis * model.lanes + lane] = (
                model.values[model.space.linear[axis] * model.lanes + lane])
    return out


cdef void add_fit(Array fit, const double* slopes, long lanes, double weight) noexcept:
    """Add each variable's slopes times time's, over the sum of all their squares."""
    cdef long i, axes = fit.length
    cdef double total = TINY
    for i in range(axes * lanes):
        total += slopes[i] * slopes[i]
    for i in range(axes * lanes):
        fit.data[i // lanes] += weight * slopes[i] * slopes[(axes - 1) * lanes + i % lanes] / total


def network_tilt(Model neurons not None, Model field not None, list lanes not None,
                 Model half_step not None, double steadying, double damping):
    """How far to move each axis's clock, in half-steps, so that the starts line up; or None.

    It is the least-squares fit of a change of start by a change of time, mostly in those lanes of
    the field. The neurons have the share `steadying` in it, for where those rates stand still.
    """
    cdef long axis, i, axes = field.space.linear.shape[0], count = len(lanes)
    if neurons.space is not field.space or half_step.space.linear.shape[0] != axes:
        raise ValueError("the models differ in their variables")
    cdef Model rates = field.take(lanes)
    cdef Array slopes = slopes_of(rates), inner = slopes_of(neurons), fit = zeros(axes)
    cdef double stretch
    if slopes is None:
        return None
    for axis in range(axes - 1):
        i = half_step.space.linear[axis]
        stretch = 0 if i < 0 else half_step.values[i * half_step.lanes] / half_step.values[0]
        for i in range(count):
            slopes.data[axis * count + i] -= stretch * rates.values[i]
    add_fit(fit, slopes.data, count, 1 - steadying)
    add_fit(fit, inner.data, neurons.lanes, steadying)
    return finite([-fit.data[axis] / (fit.data[axes - 1] + damping) for axis in range(axes - 1)])


def state_tilt(Model series not None, list weights not None, double explained):
    """The same for a plant alone: starts that only lag one another, as in an orbit, line up. A
    change of time must explain that share of a change of start."""
    cdef long axis, i, n = series.lanes, last = series.space.linear.shape[0] - 1
    cdef Array slopes = slopes_of(series), scales = fitting(weights, n)
    cdef double along, size, speed = TINY
    if slopes is None:
        return None
    for i in range(slopes.length):
        slopes.data[i] *= scales.data[i % n]
    for i in range(n):
        speed += slopes.data[last * n + i] ** 2
    tilt = []
    for axis in range(last):
        along = size = 0
        for i in range(n):
            along += slopes.data[axis * n + i] * slopes.data[last * n + i]
            size += slopes.data[axis * n + i] ** 2
        tilt.append(-along / speed if along * along > explained * speed * size else 0.0)
    return finite(tilt)


cdef list finite(list numbers):
    return numbers if all([isfinite(number) for number in numbers]) else None
