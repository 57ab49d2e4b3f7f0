# cython: boundscheck=True
"""Gives each start its own clock, so that a leaf's starts make their sharp manoeuvres together.

A kink costs the square of the range over which its argument straddles zero. If each start's clock
leads or lags by as much as it does on the way there, only terms of second order are left of that.
"""
cimport cython
from libc.math cimport INFINITY, ceil, copysign, fabs, frexp, ldexp, rint

from rigor.kernels.rigorous.backend cimport Array, array_of, zeros
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.operations cimport Operation
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.steering.budget cimport ErrorBudget
from rigor.kernels.steering.dials cimport TINY, TUNING
from rigor.kernels.steering.readings cimport StepReading
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.traits cimport Traits

from bisect import bisect_right

import numpy as np

from rigor.kernels.rigorous.space import cached_with_spaces
from rigor.kernels.steering.measures import network_tilt, state_tilt
from rigor.kernels.steering.probes import kinks_of, last_layer

# What a monomial is in the starts, unless it is linear in one axis.
cdef enum:
    CONSTANT = -1
    CURVED = -2


@cython.final
cdef class Approach:
    """To a kink, from the end of the last step and in its lengths."""


@cython.final
cdef class ClockState(SavedState):
    pass


@cython.final
cdef class ClockControl:
    def __init__(self, system, Traits traits not None, long axes, signals):
        self.traits, given = traits, signals or {}
        driving = [given[name] for name in given.keys() & traits.driving]
        self.switches = sorted({time for signal in driving for time in signal.times})
        # All starts meet a sample or a signal's switch together.
        self.may_tilt = axes > 0 and not self.switches and not traits.sampled
        self.state = ClockState(tilt=[0.0] * len(system.starts))

    cdef tuple next_step(self, front, double length):
        """A length that the rules allow, in few digits, or None to reach the next landmark; the
        step's tilt; and the time that it covers."""
        cdef tuple clock = front.time.clock
        cdef double now = clock[0], landmark = self.traits.landmarks[front.mark + 1]
        cdef long passed = bisect_right(self.switches, front.time.earliest) if self.switches else 0
        cdef double switch = self.switches[passed] if passed < len(self.switches) else INFINITY
        cdef double end = min(landmark, switch), remaining = end - now
        if remaining <= (1 + TUNING.negligible) * length:
            if end == landmark:
                return None, (), remaining
            # The clock must land on a switch exactly, which it does from half of the way there.
            length = remaining if now + remaining == end else rounded(remaining * TUNING.caution)
            return length, (), length
        length = rounded(remaining / ceil(remaining / length - TUNING.negligible))
        return length, self.tilt_for(clock[1:], length, remaining), length

    cdef tuple tilt_for(self, tuple offsets, double length, double remaining):
        cdef list tilt = self.state.tilt
        cdef long i, axes = len(tilt)
        cdef double each
        cdef int exponent = 0
        if not any(offsets) and not any(tilt):
            return ()
        # Every start must reach the landmark together, so the tilt unwinds towards it.
        wanted = [<double>offsets[i] + length * <double>tilt[i] for i in range(axes)]
        wanted = capped(wanted, TUNING.most_tilt * (remaining - length))
        change = [<double>wanted[i] - <double>offsets[i] for i in range(axes)]
        change = capped(change, (1 - TUNING.noticeable) * length)
        bits = TUNING.tilt_bits if self.traits.has_network else TUNING.fine_tilt_bits
        frexp(length, &exponent)
        cdef double unit = ldexp(1, exponent - bits)
        return tuple([<long>(each / unit) * unit for each in change])

    cdef follow(self, states, Tape tape, ValidatedStep step, StepReading reading,
                ErrorBudget budget):
        cdef double each
        if not self.may_tilt or states.guide is None:
            return
        tilt = [0.0] * len(self.state.tilt)
        if self.traits.driven and (layer := last_layer(tape)):
            field, half_step = tape.operations[-1].value, states.guide.half_step
            tilt = network_tilt(layer.value, field, self.traits.driven, half_step,
                                TUNING.noticeable, TUNING.tilt_damping)
        elif reading.spectrum.alpha > TUNING.vanishing and not budget.state.kinked:
            tilt = state_tilt(step.series, budget.weights, 1 - TUNING.least_gain)
        if tilt is not None:
            self.state.tilt = capped([TUNING.tilt_gain * each for each in tilt], TUNING.most_tilt)

    cdef line_up_at(self, Approach kink, double shortening):
        """Within the next step, which is that many times shorter than the last."""
        cdef double shift
        if self.may_tilt:
            shifts = [shift * shortening for shift in kink.shift]
            self.state.tilt = capped(shifts, 1 - TUNING.noticeable)


cpdef Approach next_kink(Tape tape):
    """The one that the leaf is passing, or else will reach first. None if it is far away."""
    cdef Operation argument
    cdef Approach first = None
    cdef list arguments = [kink.arg for kink in kinks_of(tape)]
    cdef long axis, lane, lanes = 0
    cdef double value, rate, curved, spread, nearest = INFINITY
    for argument in arguments:
        lanes += argument.width
    if not 0 < lanes <= TUNING.few_kinks:
        return None
    cdef Array slopes
    for argument in arguments:
        for lane in range(argument.width):
            slopes = zeros(len(argument.value.space.weights) - 1)
            value, rate, curved = at_the_end(argument.value, lane, slopes.data)
            rate = copysign(2 * fabs(rate) + TINY, rate)
            arrival, blur = -value / rate, (curved + argument.deviation(lane)) / fabs(rate)
            spread = 0
            for axis in range(slopes.length):
                spread += fabs(slopes.data[axis] / rate)
            spread += blur
            is_ahead = -spread < arrival and arrival - spread < TUNING.far
            if is_ahead and spread < 1 / TUNING.vanishing and fabs(arrival) < nearest:
                first, nearest = Approach(), fabs(arrival)
                first.clearance = arrival - blur
                first.shift = [-slopes.data[axis] / rate for axis in range(slopes.length)]
    return first


cdef (double, double, double) at_the_end(Model model, long lane, double* slopes):
    """A lane's value and rate at the step's end, for the centre, and the size of its terms that are
    not linear in the starts. It adds its slopes there to those given."""
    cdef Array roles = _roles(model.space)
    cdef double term, value = 0, rate = 0, curved = 0
    cdef long k, role
    for k in range(model.rows):
        term, role = model.values[k * model.lanes + lane], <long>roles.data[k]
        if role == CONSTANT:
            value, rate = value + term, rate + model.space.last_power[k] * term
        elif role == CURVED:
            curved += fabs(term)
        else:
            slopes[role] += term
    return value, rate, curved


@cached_with_spaces
def _roles(Space space not None):
    """For each monomial, the axis in which it is linear, or CONSTANT or CURVED."""
    starts = space.exponents[:, :-1]
    degree, axis = starts.sum(axis=1), starts @ np.arange(starts.shape[1])
    return array_of(np.select([degree == 0, degree == 1], [CONSTANT, axis], CURVED))


cdef list capped(list values, double limit):
    """Scaled down, if need be, so that their magnitudes sum to at most the limit."""
    cdef double value, total = 0
    for value in values:
        total += fabs(value)
    return values if total <= limit else [value * limit / total for value in values]


cdef double rounded(double length) noexcept:
    cdef int exponent = 0
    cdef double mantissa = frexp(length, &exponent)
    return ldexp(rint(ldexp(mantissa, TUNING.length_bits)), exponent - TUNING.length_bits)
