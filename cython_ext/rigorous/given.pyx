"""The values that a tape is given beside the states: time, the start and the disturbances."""
from libc.math cimport INFINITY, nextafter

from rigor.kernels.rigorous.model cimport add, blank
from rigor.kernels.rigorous.named cimport named

from rigor.kernels.rigorous.model import from_list, join
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.states import Time

cdef enum:
    # A step asks for no more sets of monomials than this.
    KEPT_RESTS = 4


cdef class Timeline:
    """For a box with so many axes, and for every signal of the disturbances or else for `signals`.

    A subclass gives what comes of the problem: `_landmark`, `half_gap`, `_pieces` and
    `_start_and_signals`.
    """

    def __init__(self, Backend backend not None, long axes, signals):
        self.backend, self.axes, self.signals = backend, axes, signals
        self.linear, self.rests = space((1,) * axes + (0,), 1), {}

    cpdef clock(self, terms):
        """The time whose constant, and slope along each axis, are exactly these."""
        cdef tuple clock = tuple([float(term) for term in terms])
        if len(clock) != self.axes + 1:
            raise ValueError("a clock does not fit the axes")
        coefficients = [clock[0]] + [0.0] * self.axes
        cdef long axis
        for axis in range(self.axes):
            coefficients[self.linear.linear[axis]] = clock[axis + 1]
        cdef Model model = from_list(self.backend, self.linear, coefficients)
        cdef double earliest = clock[0], latest = clock[0]
        if any(clock[1:]):
            earliest, latest = model.extent(0, model.error[0])
        return named(Time, (model, clock, earliest, latest))

    cpdef landmark(self, long mark):
        if self.next_time is None or self.next_mark != mark:
            self.next_time, self.next_mark = self._landmark(mark), mark
        return self.next_time

    def at(self, time, Space target not None):
        """At one time, with a half-step of 0."""
        rest = self.rest(time.earliest, nextafter(time.latest, INFINITY), target)
        return join([time.model.into(target), blank(self.backend, target, 1), rest])

    cdef Model over(self, Model middle, Model half_step, double begin, double end, Space target):
        """At middle + tau half_step. The signals are those of [begin, end)."""
        half_step = half_step.into(target)
        cdef Model moved = half_step.remap(target.integral(self.axes, target))
        return join([add(middle.into(target), moved, 1), half_step, self.rest(begin, end, target)])

    cdef Model rest(self, double begin, double end, Space target):
        """The start, and the disturbances on [begin, end)."""
        pieces = self._pieces(begin, end) if self.signals else None
        kept = self.rests.get(target)
        if kept is None or kept[0] != pieces:
            if len(self.rests) >= KEPT_RESTS:
                self.rests.clear()
            kept = self.rests[target] = pieces, self._start_and_signals(pieces, target)
        return kept[1]


cdef class Stretch:
    """A step's times: from `begin`, through begin + half_step, and all within `span`."""

    def __init__(self, Timeline given not None, Model begin not None, Model half_step not None,
                 tuple span not None):
        self.given, self.begin, self.half_step = given, begin, half_step
        self.earliest, self.latest = span

    cpdef Model values(self, Space target):
        if target is None:
            raise TypeError("a space is needed")
        cdef Model middle = add(self.begin, self.half_step, 1)
        return self.given.over(middle, self.half_step, self.earliest, self.latest, target)

    cdef Model values_from_begin(self, Space target):
        """With tau = 0 at the step's beginning. It is only for guesses."""
        return self.given.over(self.begin, self.half_step, self.earliest, self.latest, target)
