"""Chooses a step's length, and the number of parts in which its error is carried."""
cimport cython
from libc.math cimport INFINITY, frexp, ldexp

from rigor.kernels.steering.aids cimport SIGNED
from rigor.kernels.steering.budget cimport AddedErrors
from rigor.kernels.steering.dials cimport TINY, TUNING
from rigor.kernels.steering.readings cimport StepReading
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.traits cimport Traits


@cython.final
cdef class LengthState(SavedState):
    pass


@cython.final
cdef class LengthControl:
    """`used` is the length of the step that was last proposed. A *stretch* is a factor on it."""

    def __init__(self, Traits traits not None, tolerances):
        self.traits, self.kink_tolerance = traits, tolerances.kink
        self.fineness, self.stride = tolerances.fineness, tolerances.stride
        length = traits.period / (1 if traits.sampled else TUNING.first_steps)
        self.state, self.used, self.retakes = LengthState(length=length, parts=1), 0, 0

    cdef bint was_instant(self) noexcept:
        """Whether a landmark cut the step so short that it says nothing about the next."""
        return self.used < TUNING.vanishing * min(self.state.length, self.traits.period)

    cdef double longest(self) noexcept:
        return min(TUNING.growth, self.traits.period / self.used)

    cdef bint retake(self, double stretch) noexcept:
        """Whether the step may be taken again, with that stretch."""
        if self.retakes >= TUNING.retries:
            return False
        self.state.length = self.used * max(stretch, TUNING.least_retake)
        self.retakes += 1
        return True

    cdef void follow(self, StepReading reading, double rate) noexcept:
        cdef AddedErrors added = reading.added
        self.state.rate, self.state.mostly_noise = rate, reading.is_noisy()
        self.state.mostly_curvature = added.curvature > max(reading.others, added.rounding)

    cdef void advance(self, double stretch, long aids) noexcept:
        """Set the next step's length and parts, once this one is accepted."""
        cdef LengthState state = self.state
        cdef double per_part, per_step
        cdef int halvings = 0
        # A network's guess is extrapolated from the last step, so it cannot reach much further.
        settled = self.traits.has_network and state.taken >= TUNING.patience
        growth = 1 + TUNING.noticeable if settled else TUNING.growth
        factor = min(growth, max(0.5, stretch ** TUNING.caution))
        # A step that a landmark cut short says nothing against a longer one.
        length = max(self.used * factor, state.length if factor >= 1 else 0)
        if state.mostly_noise:
            # A whole step is enclosed with the error of its end, however exact its polynomials.
            length = min(length, TUNING.negligible * self.traits.horizon)
        state.foldings, state.taken, self.retakes = state.foldings + state.rate, state.taken + 1, 0
        per_time = state.rate / self.used + TINY
        per_part, per_step = self.most_foldings(per_time * self.traits.horizon, aids)
        state.length = min(length, min(per_step, self.stride) / per_time)
        state.rate = per_time * min(state.length, self.traits.horizon)
        frexp((1 - TUNING.negligible) * state.rate / per_part, &halvings)
        state.parts = <long>min(self.traits.most_parts, ldexp(1, max(0, halvings)))

    cdef (double, double) most_foldings(self, double in_all, long aids) noexcept:
        """The most e-foldings of a part, and of a step, if the whole horizon has `in_all`."""
        least = in_all / TUNING.many_steps
        if self.state.mostly_noise:
            return self.fineness, max(self.fineness, least)
        per_part = TUNING.part_foldings / (2 if aids & SIGNED else 1)
        one_part = self.state.mostly_curvature or least < TUNING.part_foldings
        return per_part, per_part if one_part else INFINITY

    cdef void stop_short_of(self, double clearance) noexcept:
        """Of a kink that is so many steps away, until they are as short as those that cross it."""
        if clearance > 0:
            share = max((1 - TUNING.noticeable) * clearance, TUNING.least_retake)
            self.state.length = min(self.state.length, share * self.used)

    cdef double gap_stretch(self, StepReading reading) noexcept:
        """Time's part of a kink's gap grows with the square of the step's length."""
        cdef double in_time = reading.gap_in_time, tolerance = self.kink_tolerance
        if in_time == 0:
            return INFINITY
        others = reading.added.gaps - in_time + reading.added.noise
        allowed = max(tolerance, self.fineness * others, TUNING.negligible * reading.present)
        return (allowed / in_time) ** (0.5 if allowed <= tolerance else 1.0)

    cdef double bend_stretch(self, StepReading reading):
        """Bounds on curvature and noise sum a layer's terms, so they are loose on a step over
        which it changes much."""
        is_bent = reading.added.curvature + reading.added.blur > TUNING.noticeable * reading.others
        if not (is_bent and reading.is_noisy() and self.traits.has_network):
            return INFINITY
        cdef double size = reading.spectrum.term(0, 0), change = reading.spectrum.term(0, 1)
        return TUNING.most_sweep * size / (change + TINY)
