"""Guesses the planes of a cut. The rules then prove what holds on their sides."""
from libc.math cimport INFINITY, fabs

from rigor.kernels.rigorous.backend cimport Array, zeros
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.piece cimport Excess, linear_term

# An entry of a normal below this share of the largest is taken as 0, in a volume.
cdef double FAINT = 1e-3


cdef (long, double, bint) critical(Model values, Excess excess) noexcept:
    """The comparison that decides the excess at the centre, its value there, and whether its sign
    is in doubt. Parts that have no say anywhere in the box come last."""
    cdef long lane, best = -1
    cdef double value, extreme = 0
    cdef bint doubtful
    cdef int rank, best_rank = 0
    if excess.parts is None:
        value = values.values[excess.lane]
        return excess.lane, value, not 2 * fabs(value) > (values.norm()[excess.lane]
                                                          + values.error[excess.lane])
    for part in excess.parts:
        lane, value, doubtful = critical(values, <Excess>part)
        # A part that fails throughout settles an "and", and one that holds settles an "or".
        rank = 1 if doubtful else 2 if (value > 0) == excess.every else 0
        if best < 0 or rank > best_rank or (
                rank == best_rank and (value > extreme if excess.every else value < extreme)):
            best, extreme, best_rank = lane, value, rank
    return best, extreme, best_rank == 1


cdef int require_fit(Model values, Excess excess) except -1:
    if values is None or excess is None or excess.width > values.lanes:
        raise ValueError("the excess does not fit the values")
    return 0


def shape_of(Model values, Excess excess):
    """For the deciding comparison, and each axis: its slope, and its share of the other terms."""
    require_fit(values, excess)
    cdef long k, axis, degree, lane = critical(values, excess)[0]
    cdef long axes = len(values.space.weights) - 1
    cdef const long[:, ::1] exponents = values.space.exponents
    cdef Array bends = zeros(axes)
    cdef double size
    for k in range(1, values.rows):
        size = fabs(values.values[k * values.lanes + lane])
        if values.space.straight[k] or values.space.only_last[k] or size == 0:
            continue
        degree = 0
        for axis in range(axes):
            degree += exponents[k, axis]
        for axis in range(axes):
            bends.data[axis] += size * exponents[k, axis] / degree
    return ([linear_term(values, lane, axis) for axis in range(axes)],
            [bends.data[axis] for axis in range(axes)])


cdef class LevelFinder:
    """Finds how far along a normal an excess stays below -spare, or with `sense` -1 above spare."""
    cdef Array normal
    cdef double sense

    def __init__(self, normal, double sense):
        self.normal, self.sense = zeros(len(normal)), sense
        for axis in range(self.normal.length):
            self.normal.data[axis] = normal[axis]

    def __call__(self, Model values, Excess excess, bint middle, double spare, double lasting):
        """The level, and what it would be if the polynomial were linear and erred by `lasting`."""
        require_fit(values, excess)
        if self.normal.length != len(values.space.weights) - 1:
            raise ValueError("the normal does not fit the axes")
        return self.of(values, excess, middle, spare, lasting)

    cdef (double, double) of(self, Model values, Excess excess, bint middle, double spare,
                             double lasting) noexcept:
        cdef double level, ideal, part_level, part_ideal, c, rest = 0
        cdef bint every = excess.every == (self.sense > 0)
        cdef long k, lane = excess.lane
        if excess.parts is not None:
            level = ideal = INFINITY if every else -INFINITY
            for part in excess.parts:
                part_level, part_ideal = self.of(values, <Excess>part, middle, spare, lasting)
                level = min(level, part_level) if every else max(level, part_level)
                ideal = min(ideal, part_ideal) if every else max(ideal, part_ideal)
            return level, ideal
        for k in range(1, values.rows):
            if not (values.space.straight[k] or (middle and values.space.last_power[k])):
                c = self.sense * values.values[k * values.lanes + lane]
                rest += 0 if values.space.even[k] and c < 0 else fabs(c)
        c = self.sense * values.values[lane] + spare
        return (self.level(values, lane, c + rest + values.error[lane]),
                self.level(values, lane, c + min(lasting, values.error[lane])))

    cdef double level(self, Model values, long lane, double rest) noexcept:
        """The largest s with k s + |a - k normal| + rest <= 0 for some k >= 0."""
        cdef long axis, other, axes = self.normal.length
        cdef const double* normal = self.normal.data
        cdef double k, total = rest, best = -INFINITY
        for axis in range(axes):
            total += fabs(linear_term(values, lane, axis))
        if total < 0:
            return INFINITY
        for axis in range(axes):
            k = self.sense * linear_term(values, lane, axis) / normal[axis] if normal[axis] else 0
            if k > 0:
                total = rest
                for other in range(axes):
                    total += fabs(self.sense * linear_term(values, lane, other) - k * normal[other])
                best = max(best, -total / k)
        return best


def share_below(normal, double level):
    """Roughly, the share of [-1, 1]^m whose sum of normal times coordinate is at most the level."""
    cdef long count = 0
    cdef Array widths = zeros(len(normal))
    cdef double entry, largest = 0, reach = 0, whole = 1
    for entry in normal:
        largest = max(largest, fabs(entry))
    for entry in normal:
        if fabs(entry) > FAINT * largest:
            widths.data[count] = 2 * fabs(entry)
            reach, count = reach + fabs(entry), count + 1
            whole *= 2 * fabs(entry) * count
    if not fabs(level) < reach:
        return 1.0 if level > 0 else 0.0
    entry = min(1, max(0, simplex(widths.data, count, count, reach - fabs(level)) / whole))
    return 1 - entry if level > 0 else entry


cdef double simplex(const double* widths, long left, long power, double base) noexcept:
    if base <= 0:
        return 0
    if not left:
        return base ** power
    return (simplex(widths, left - 1, power, base)
            - simplex(widths, left - 1, power, base - widths[left - 1]))
