# cython: boundscheck=True
"""Accounts for a flow's error: its size beside the states, and what would have avoided it."""
cimport cython
from libc.math cimport isfinite, sqrt

from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.steering.dials cimport TINY, TUNING
from rigor.kernels.steering.lists cimport largest_of, smallest_of, sum_of
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.terms cimport terms_of
from rigor.kernels.steering.traits cimport Traits

import numpy as np

from rigor.kernels.steering.measures import relative_errors, sizes_of, thickness, variations


@cython.final
cdef class AddedErrors:
    """What a step or a map added, relative to the states' sizes, by source."""

    def __init__(self, list by_source not None):
        (self.truncation, self.slope, self.curvature, self.gaps, self.noise, self.rounding,
         self.blur) = by_source
        self.has_gaps = self.gaps > TUNING.far * self.rounding + TUNING.least_leeway


@cython.final
cdef class BudgetState(SavedState):
    pass


@cython.final
cdef class ErrorBudget:
    """`weights` make errors relative. `fine_weights` also heed a state that is still small."""

    def __init__(self, system, Traits traits not None, tolerances):
        self.traits, self.is_relative, self.typical = traits, tolerances.relative, tolerances.sizes
        self.step_tolerance, self.kink_tolerance = tolerances.step, tolerances.kink
        count = len(system.groups[0].names)
        # Held outputs come last, and their error shows in the other states soon enough.
        self.moving = max(1, count - len(system.held))
        self.weights = self.fine_weights = [0.0] * count
        self.no_blame = [0.0] * len(system.starts)
        self.state = BudgetState(scale=[0.0] * count, blame=self.no_blame)

    @property
    def tolerance(self):
        """The truncation that a step may add now."""
        return self.allowed()

    cdef double allowed(self) noexcept:
        kink = self.kink_tolerance if self.state.kinked else 0
        return max(self.step_tolerance, kink, self.traits.finest)

    @property
    def blamed(self):
        """The share of the error that a narrower leaf would avoid."""
        return float(np.nan_to_num(self.state.blame).sum())

    cdef rescale(self, states):
        cdef BudgetState state = self.state
        cdef list sizes, errors, old = state.scale
        cdef long i, n = len(old)
        cdef double size, typical
        sizes, errors = sizes_of(states.states, states.errors)
        sizes = [<double>sizes[i] + state.inherent * <double>errors[i] for i in range(n)]
        if self.is_relative:
            # A state that passes through 0 keeps a share of its last size.
            state.scale = [max(old[i] / 2, sizes[i] + errors[i] / TUNING.vanishing)
                           for i in range(n)]
            self.weights = self.fine_weights = [1 / (size + sqrt(TINY)) for size in state.scale]
            return
        # States that rest at zero have no size but their error's.
        if largest_of(old, n) == 0 and largest_of(sizes, n) < TUNING.far * largest_of(errors, n):
            sizes = [size + TUNING.vanishing for size in sizes]
        state.scale = [max(<double>old[i], <double>sizes[i]) for i in range(n)]
        cdef double least = TUNING.vanishing * largest_of(state.scale, n) + sqrt(TINY)
        self.weights, self.fine_weights = [0.0] * n, [0.0] * n
        for i in range(n):
            size, typical = state.scale[i], self.typical[i] if self.typical else least
            self.weights[i] = 1 / max(size, least, typical)
            self.fine_weights[i] = 1 / max(
                size, min(least, typical or least), typical * self.traits.noisy)

    def has_decayed(self, front):
        """Whether some state is now tiny beside its largest size, to which its error is held."""
        sizes = front.strands[-1].sets[0].states.magnitudes()
        return bool((sizes < TUNING.vanishing * np.array(self.state.scale)).any())

    cdef measure(self, front):
        errors = [largest_of(relative_errors(strand.sets[0].errors, self.weights), self.moving)
                  for strand in front.strands]
        self.state.error = largest_of(errors, len(errors))

    cpdef book(self, list blamed, double tolerated, double noise):
        """New errors, beside the one that was last measured."""
        cdef BudgetState state = self.state
        cdef long i
        cdef double old = max(state.error, self.traits.finest)
        cdef double total = old + tolerated + noise + sum_of(blamed)
        state.inherent = (old * state.inherent + noise) / total
        state.blame = [(old * <double>state.blame[i] + <double>blamed[i]) / total
                       for i in range(len(state.blame))]
        state.tolerated = (old * state.tolerated + tolerated) / total

    cdef double present(self, states, list weights, double least):
        """The error beside which a new one is small, or 0 if it is plainly below `least`."""
        if self.traits.sampled:
            return self.state.error  # Samples add more than any step does.
        if smallest_of(relative_errors(states.errors, weights), self.moving) < least:
            return 0
        return smallest_of(thickness(states.errors, weights), self.moving)

    cdef double floor(self, double present, AddedErrors added, double length):
        """The truncation that would be negligible in a step, beside its share of the error that is
        present, and beside what noise, kinks and samples add."""
        others = added.noise + added.gaps + self.state.at_sample * length / self.traits.period
        share = present * length / self.traits.horizon
        return max(self.allowed(), TUNING.negligible * max(share, others))

    cdef list spread(self, states, ValidatedStep step, list weights):
        """The error that comes of the Jacobian's varying over the leaf, by axis."""
        cdef list spread = variations(step, states.errors, weights, self.moving)
        cdef double each
        if not isfinite(sum_of(spread)):
            return self.no_blame
        # The error's box overstates it greatly.
        return [TUNING.negligible * each for each in spread]

    cdef double room_for_terms(self, double tolerance, bint trimmed) noexcept:
        """Terms of the state that a step leaves out are lost, or only widen its a priori set."""
        return tolerance if trimmed else (self.state.error + TUNING.far * tolerance) / 2

    cdef long classes_to_keep(self, states, tuple weakness, double room):
        """The least order in the starts that leaves out at most that much of the states."""
        cdef list by_class = terms_of(states.states, weakness, self.weights, True).by_class()
        while len(by_class) > 2 and (room := room - <double>by_class[-1]) > 0:
            by_class.pop()
        return len(by_class) - 1
