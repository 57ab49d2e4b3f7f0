"""Turns a step's aids on where they pay, and off again where they no longer do."""
cimport cython

from rigor.kernels.steering.budget cimport AddedErrors
from rigor.kernels.steering.dials cimport TUNING
from rigor.kernels.steering.readings cimport StepReading
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.traits cimport Traits

from rigor.kernels.rigorous.shapes import Aid
from rigor.kernels.steering.probes import has_crude_root

NARROW, ADJOINTS, ROOTS, SIGNED, MEAN = Aid.NARROW, Aid.ADJOINTS, Aid.ROOTS, Aid.SIGNED, Aid.MEAN


@cython.final
cdef class AidState(SavedState):
    pass


@cython.final
cdef class AidControl:
    def __init__(self, Traits traits not None, tolerances, long axes):
        # A single start's steps are too long for their curvature already.
        self.traits, averaged = traits, traits.averaged and axes > 0
        self.least = tolerances.aids | (Aid.MEAN | Aid.GENERATORS) * averaged
        # Noise and samples act from the first step on, before anything has been measured.
        first = Aid.NARROW * traits.noisy | Aid.TRIM * traits.sampled
        self.state = AidState(chosen=self.least | first)

    cdef void follow(self, StepReading reading, long parts) noexcept:
        cdef AddedErrors added = reading.added
        cdef double others = reading.others
        cdef long aids = self.state.chosen
        # A signed form pays on the round error that noise makes. On a thin one it is the looser.
        is_bent = added.curvature > TUNING.noticeable * others
        if reading.is_noisy() and is_bent and aids & NARROW and parts == 1:
            aids |= SIGNED if aids & ADJOINTS else ADJOINTS
        if 2 * (added.curvature + added.noise + added.gaps) > TUNING.negligible * others:
            aids |= NARROW
        # The adjoints of an averaged step are good enough for its curvature.
        curvature = added.curvature * (self.traits.has_network and not aids & MEAN)
        if added.blur + curvature > TUNING.noticeable * others:
            aids |= ADJOINTS
        needless = TUNING.negligible * others / TUNING.far
        if added.curvature < needless:
            aids &= ~SIGNED
            if added.noise + added.gaps + added.blur < needless:
                aids &= ~ADJOINTS
        self.state.chosen = aids | self.least

    cdef void follow_maps(self, AddedErrors added) noexcept:
        if added.has_gaps or added.noise > added.rounding:
            self.state.chosen |= NARROW

    cdef bint allow_roots(self) noexcept:
        """Let a root reach 0. False if there is none, or if it may already."""
        if not self.traits.has_roots or self.state.chosen & ROOTS:
            return False
        self.state.chosen |= ROOTS
        return True

    cdef review_roots(self, list fields):
        """After a step with those `Work.fields`."""
        if self.state.chosen & ROOTS and not any([has_crude_root(f[0]) for f in fields if f]):
            self.state.chosen &= ~ROOTS
