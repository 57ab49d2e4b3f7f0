# cython: boundscheck=True
"""What a validated step, or a map at a sample, says about its own errors."""
cimport cython

from rigor.kernels.guesses.readings cimport ROWS
from rigor.kernels.rigorous.backend cimport Array, array_of, list_of, zeros
from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.rigorous.upward cimport larger
from rigor.kernels.steering.budget cimport AddedErrors, BudgetState, ErrorBudget
from rigor.kernels.steering.dials cimport TINY, TUNING
from rigor.kernels.steering.lists cimport sum_of
from rigor.kernels.steering.spectrum cimport FARTHEST, Orders
from rigor.kernels.steering.terms cimport Spectrum, TermSizes, terms_of
from rigor.kernels.steering.traits cimport Traits

from rigor.kernels.steering.measures import series_error
from rigor.kernels.steering.probes import gap_shares, last_layer, smooth_layer


@cython.final
cdef class StepReading:
    """Errors are the states' own, times `weights`."""

    cdef long widest_axis(self):
        return self.tops.index(max(self.tops))

    cdef bint is_noisy(self) noexcept:
        return self.added.noise > max(self.added.truncation, self.floor)

    cdef bint is_blurred(self) noexcept:
        """Whether the Jacobian's truncation outweighs the noise that is summed through it."""
        return self.is_noisy() and self.added.slope > self.added.noise + self.added.curvature

    cdef bint is_wasteful(self) noexcept:
        return self.truncation > TUNING.far * self.tolerance + self.inevitable


cdef StepReading read_step(states, Tape tape, ValidatedStep step, AddedErrors added, list weights,
                           ErrorBudget budget, Orders orders, double length):
    cdef StepReading reading = StepReading.__new__(StepReading)
    cdef Traits traits = budget.traits
    cdef BudgetState state = budget.state
    state.kinked = state.kinked or (added.has_gaps and added.gaps > budget.allowed())
    cdef double tolerance = budget.allowed()
    cdef double truncation = (
        added.truncation + series_error(step, weights, TUNING.negligible * traits.finest))
    reading.added, reading.weights, reading.truncation = added, weights, truncation

    layer = smooth_layer(tape)
    probe = (layer or tape.operations[-1]).value
    reading.terms = terms_of(probe, orders.weakness, None if layer else weights)
    reading.spectrum = Spectrum(
        reading.terms, orders.frontier, step.averaged, TUNING.fastest_growth, FARTHEST)
    cdef double total = reading.spectrum.moments(orders.frontier, 1)[0] + TINY
    if truncation <= added.rounding:
        # Rounding hides it, but bounds on truncation are far above the terms that are left out.
        reading.unit = min(max(state.unit, TUNING.far), (truncation + added.rounding) / total)
    else:
        reading.unit = state.unit = truncation / total
    reading.inevitable = (
        reading.unit * reading.spectrum.moments(orders.frontier, TUNING.power_discount)[0])

    least = max(tolerance, added.noise + added.gaps) * traits.horizon / length
    present = budget.present(states, weights, least / 2)
    reading.present = present * length / traits.horizon
    reading.floor = budget.floor(present, added, length)
    reading.tolerance = max(reading.floor, TUNING.negligible * reading.inevitable)
    others = added.truncation + added.noise + added.gaps
    reading.others = max(reading.floor, others + state.at_sample * length / traits.period)

    reading.blamed, reading.gap_in_time = gaps_by_cause(tape, added, budget)
    reading.tops = reading.terms.top_shares() if orders.weakness else []
    cdef long i
    cdef double avoidable = min(reading.inevitable, truncation - reading.floor)
    if orders.weakness and avoidable > 0:
        reading.blamed = [<double>reading.blamed[i] + avoidable * <double>reading.tops[i]
                          for i in range(len(reading.tops))]
    reading.tolerated = min(reading.gap_in_time, tolerance) + min(truncation, tolerance)
    return reading


cdef tuple gaps_by_cause(Tape tape, AddedErrors added, ErrorBudget budget):
    """The parts of the kinks' gaps that are each axis's, and the part that is time's."""
    cdef list shares = gap_shares(tape) if added.has_gaps else None
    if shares is None:
        return budget.no_blame, 0.0
    # What the step's own gap adds to the error has the same causes as the gap.
    shares[-1] *= budget.state.error / (budget.state.error + added.gaps)
    cdef double share, total = sum_of(shares)
    parts = [added.gaps * share / (total + TINY) for share in shares]
    return parts[:-2], parts[-2]


@cython.final
cdef class Forecast:
    """Spares most steps a reading: the truncation to aim at, and its power of the length."""

    def __init__(self):
        self.aim, self.power, self.unread = 0, 1, 0

    cdef bint is_due(self) noexcept:
        """Whether the next step is read, whatever its error."""
        return self.aim == 0 or self.unread + 1 >= TUNING.steps_per_reading

    cdef void expire(self) noexcept:
        self.aim = 0

    cdef double stretch(self, AddedErrors added, bint is_easy) noexcept:
        """The factor on the length, or 0 if the step must be read."""
        is_due, self.unread = self.is_due() or added.has_gaps, self.unread + 1
        if is_due:
            return 0
        if is_easy:
            return TUNING.growth
        ratio = added.truncation / self.aim
        is_calm = 1 / TUNING.far ** 2 < ratio < 1 / TUNING.noticeable
        return ratio ** (-1 / self.power) if is_calm else 0

    cdef long renew(self, StepReading reading, Orders orders, double stretch):
        """For the next steps' orders and length. Returns the steps that the reading stands for."""
        cdef double total, powers
        total, powers = reading.spectrum.moments(orders.frontier, stretch)
        total = stretch * total + TINY
        self.power = max(1.0, stretch * powers / total)
        self.aim = reading.unit * total * reading.added.truncation / (reading.truncation + TINY)
        self.aim = 0 if reading.added.has_gaps else self.aim + TINY
        cdef long steps = min(self.unread, TUNING.steps_per_reading)
        self.unread = 0
        return steps


@cython.final
cdef class MapReading:
    pass


cdef MapReading read_map(list tapes, ValidatedStep step, ErrorBudget budget, tuple weakness,
                         double length):
    """Of a sample's maps, the one that does most to the moving states over the next period."""
    cdef MapReading reading = MapReading()
    cdef Array effect = effect_of(step, budget, length)
    felt = [felt_errors(each, effect, budget.weights) for each in tapes]
    sums = [sum(errors) for errors in felt]
    worst = sums.index(max(sums))
    cdef Tape tape = tapes[worst]
    cdef AddedErrors added = AddedErrors(felt[worst])
    cdef double truncation = max(0.0, added.truncation - added.rounding)
    cdef double avoidable = truncation + added.slope + added.curvature + added.gaps
    cdef double tolerance = budget.step_tolerance
    present = budget.state.error * budget.traits.period / budget.traits.horizon
    reading.added, reading.total, reading.truncation = added, avoidable + added.noise, truncation
    reading.floor = max(tolerance, TUNING.negligible * max(present, reading.total - truncation))
    if not weakness:
        reading.coarser, reading.blamed, reading.tolerated = truncation, budget.no_blame, 0
        return reading
    cdef TermSizes terms = terms_of((last_layer(tape) or tape.operations[-1]).value, weakness)
    # The size of the highest class's terms, over all terms and over those of the class before.
    cdef list lower = terms.by_class()
    cdef double share, total, highest = lower.pop()
    cdef double top = highest / (sum_of(lower) + highest + TINY)
    cdef double ratio = min(1.0, highest / (<double>lower[-1] + TINY) + TINY) if lower else 1.0
    if added.gaps > truncation and (gaps := gap_shares(tape)) is not None:
        total = sum(gaps[:-2])
        shares = [share / (total + TINY) for share in gaps[:-2]]
    else:
        shares = terms.top_shares()
    reading.coarser, reading.tolerated = min(truncation / ratio, top), min(truncation, tolerance)
    reading.blamed = [avoidable * share for share in shares]
    return reading


cdef Array effect_of(ValidatedStep step, ErrorBudget budget, double length):
    """[from][to]: what an error in each state does to the moving ones over a period. If there is
    no step, all states count."""
    cdef long i, n = len(budget.weights)
    cdef Array effect = zeros(n * n) if step is None else step.jacobian.sizes()
    if effect.length != n * n:
        raise ValueError("the step does not fit the states")
    if step is not None:
        for i in range(n * n):
            effect.data[i] *= 2 * budget.traits.period / length
    for i in range(n if step is None else min(budget.moving, n)):
        effect.data[i * n + i] += 1
    return effect


cdef list felt_errors(Tape tape, Array effect, list weights):
    """By source, the largest relative error that comes of a map's."""
    cdef long i, source, n = len(weights)
    cdef Array sources = tape.source_table(), scales = array_of(weights)
    cdef Array felt = zeros(ROWS * n), most = zeros(ROWS)
    if sources.length != ROWS * n:
        raise ValueError("the map does not fit the states")
    tape.output.value.backend.loops.multiply(felt.data, sources.data, effect.data, ROWS, n, n)
    for source in range(ROWS):
        for i in range(n):
            felt.data[source * n + i] *= scales.data[i]
            most.data[source] = larger(most.data[source], felt.data[source * n + i])
    return list_of(most.data, ROWS)
