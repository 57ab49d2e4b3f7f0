# cython: boundscheck=True
"""Proposes each step of a flow, and learns from what the step measured."""
from libc.math cimport INFINITY

from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.named cimport named
from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.rigorous.upward cimport larger
from rigor.kernels.steering.aids cimport NARROW, AidControl
from rigor.kernels.steering.budget cimport AddedErrors, ErrorBudget
from rigor.kernels.steering.clocks cimport Approach, ClockControl, next_kink
from rigor.kernels.steering.dials cimport TINY, TUNING
from rigor.kernels.steering.lengths cimport LengthControl
from rigor.kernels.steering.orders cimport OrderControl
from rigor.kernels.steering.readings cimport Forecast, MapReading, StepReading, read_map, read_step
from rigor.kernels.steering.spectrum cimport Orders
from rigor.kernels.steering.traits cimport Traits

from rigor.kernels.rigorous.shapes import Step
from rigor.kernels.steering.measures import added_errors, growth_rate


cdef class Helm:
    """Minimises the cost of a unit of time, with error priced by a tolerance.

    The search's `StepController` adds the saving of its parts' states.
    """

    def __init__(self, system, Traits traits not None, tolerances, bint point, signals):
        self.traits, self.tolerances = traits, tolerances
        self.axes = self.wide_axes = 0 if point else len(system.starts)
        self.budget = ErrorBudget(system, traits, tolerances)
        self.lengths = LengthControl(traits, tolerances)
        self.orders = OrderControl(system, traits, self.axes)
        self.clocks = ClockControl(system, traits, self.axes, signals)
        self.aids = AidControl(traits, tolerances, self.axes)
        self.forecast, self.split = Forecast(), None
        self.is_blowing_up = self.is_bent = False

    def first(self):
        """The shape and the aids for the start."""
        return Step(None, (), self.orders.shape(self.axes), 1, self.aids.state.chosen)

    cdef propose(self, front):
        wanted = self.lengths.state.length if self.traits.moves else INFINITY
        length, tilt, self.lengths.used = self.clocks.next_step(front, wanted)
        shape, parts = self.orders.shape(self.wide_axes), self.lengths.state.parts
        return named(Step, (length, tilt, shape, parts, self.aids.state.chosen, None))

    cdef failed(self, bint again):
        """After a step that could not be validated, perhaps not for the first time."""
        self.forecast.expire()
        if not (again and self.aids.allow_roots()):
            self.lengths.state.length = self.lengths.used / 2
            self.clocks.state.tilt = [tilt / 2 for tilt in self.clocks.state.tilt]
            self.aids.state.chosen |= NARROW * (self.lengths.state.taken > 0)

    cpdef bint accepts(self, front, work):
        """Learn from a validated step. False if it is so wasteful that it should be taken again."""
        scale, self.split = self.budget.state.scale, None
        if self.learn(front, work):
            return True
        self.budget.state.scale = scale  # Too long a step makes the states look larger.
        self.forecast.expire()
        return False

    cdef bint learn(self, front, work):
        cdef ErrorBudget budget = self.budget
        cdef LengthControl lengths = self.lengths
        cdef double limit, stretch = TUNING.growth
        cdef Tape tape
        cdef ValidatedStep step
        states, fields = front.strands[-1].sets[0], work.fields
        tape, step = fields[0] or (None, None)
        if self.forecast.is_due() or step is None:
            budget.rescale(states)
        if front.on_mark and lengths.was_instant():
            budget.rescale(states)
            budget.measure(front)
            return True
        if step is not None and (stretch := self.follow(states, tape, step)) == 0:
            return False
        if len(fields) > 1 and fields[1]:
            limit = self.background_stretch(fields[1][1])
            stretch = min(stretch, limit)
            if limit < TUNING.caution and lengths.retake(limit):
                return False
        if work.maps:
            self.follow_maps(states, work.maps[-2:], step)
        self.aids.review_roots(fields)
        usual = <double>front.time.earliest / (lengths.state.taken + 1)
        self.is_blowing_up = self.is_bent and lengths.used < TUNING.negligible * usual
        lengths.advance(stretch, self.aids.state.chosen)
        cdef Approach kink = None if tape is None else next_kink(tape)
        if kink is not None:
            lengths.stop_short_of(kink.clearance)
            self.clocks.line_up_at(kink, lengths.used / lengths.state.length)
            self.forecast.expire()
        budget.measure(front)
        return True

    cdef double follow(self, states, Tape tape, ValidatedStep step):
        """The factor on the step's length, or 0 if it is to be taken again."""
        cdef ErrorBudget budget = self.budget
        by_source, weights = added_errors(tape, budget.fine_weights, budget.allowed())
        cdef AddedErrors added = AddedErrors(by_source)
        cdef double error = budget.state.error, used = self.lengths.used
        is_judged = self.traits.averaged and self.axes > 0 and error > TUNING.vanishing
        self.is_bent = is_judged and added.curvature > TUNING.noticeable * error
        fills_period = 2 * used > self.traits.period and self.traits.sampled
        is_easy = fills_period and added.truncation < budget.floor(0, added, used)
        cdef double stretch = self.forecast.stretch(added, is_easy)
        if stretch != 0:
            return stretch
        orders = self.orders.state.orders
        reading = read_step(states, tape, step, added, weights, budget, orders, used)
        return self.adapt(states, tape, step, reading)

    cdef double adapt(self, states, Tape tape, ValidatedStep step, StepReading reading):
        cdef ErrorBudget budget = self.budget
        cdef LengthControl lengths = self.lengths
        cdef OrderControl orders = self.orders
        cdef Orders before = orders.state.orders
        cdef bint kinked = budget.state.kinked
        room = budget.room_for_terms(reading.tolerance, self.traits.sampled)
        fewest = budget.classes_to_keep(states, before.weakness, room) if self.axes else 0
        cdef double stretch = orders.choose(reading, lengths.longest(), fewest, kinked)
        cdef double gap_stretch = lengths.gap_stretch(reading)
        # A Jacobian that shorter steps have not sharpened is truncated in the starts.
        is_blurred = reading.is_blurred()
        stays_blurred = is_blurred and lengths.retakes >= TUNING.patience and self.axes > 0
        wasteful = reading.is_wasteful() or gap_stretch < 0.5 or (is_blurred and not stays_blurred)
        if wasteful and lengths.retake(min(stretch, gap_stretch, TUNING.most_retake)):
            return 0
        # A step that is far too long says little of the leaf's width, so that is judged second.
        if self.axes:
            headroom = orders.most_in_starts(before.weakness, kinked) - before.in_starts
            urgent, has_changed = self.judge_width(reading, headroom), orders.state.orders != before
            if urgent and (self.split is not None or (has_changed and lengths.retake(1))):
                return 0
        cdef long steps = self.forecast.renew(reading, orders.state.orders, stretch)
        spread = budget.spread(states, step, reading.weights) if self.axes else budget.no_blame
        cdef long i
        blamed = [steps * (<double>reading.blamed[i] + <double>spread[i])
                  for i in range(len(spread))]
        budget.book(blamed, steps * reading.tolerated, steps * reading.added.noise)
        cdef long slope_order = orders.state.slope_order
        stretch = min(stretch, orders.follow_slopes(reading, self.aids.state.chosen, kinked))
        if (stays_blurred and orders.state.slope_order <= slope_order
                and self.tolerances.split < INFINITY):
            self.split = reading.widest_axis()
        if self.axes:
            orders.weigh_axes(reading, kinked)
            self.clocks.follow(states, tape, step, reading, budget)
        self.aids.follow(reading, lengths.state.parts)
        lengths.follow(reading, growth_rate(step, TUNING.noticeable))
        return min(stretch, gap_stretch, lengths.bend_stretch(reading))

    cdef bint judge_width(self, StepReading reading, long headroom):
        """Set the axis to halve, if `headroom` more orders would not make a step's inevitable error
        bearable. Returns whether that error is so large that the step should not be kept."""
        cdef double split = self.tolerances.split, tolerance = self.budget.allowed()
        cdef double usual = self.budget.state.error / max(self.lengths.state.taken, TUNING.far)
        cdef double bearable = max(split, reading.floor, usual)
        if self.traits.averaged and self.axes <= TUNING.most_traced_axes:
            # A leaf that must be more accurate would else lose it all to its width. With many
            # axes, one halving gains too little.
            bearable *= max(TUNING.noticeable, min(1.0, tolerance / split))
        cdef double ratio = reading.inevitable / bearable, alpha = reading.spectrum.alpha
        is_too_wide = ratio * min(alpha, 1.0) ** <double>max(headroom, 0) > 1
        self.split = reading.widest_axis() if is_too_wide else None
        return ratio * TUNING.negligible > 1

    cdef follow_maps(self, states, list tapes, ValidatedStep step):
        """Book the error that a network or an update added at a sample, and set its order."""
        cdef ErrorBudget budget = self.budget
        cdef tuple weakness = self.orders.state.orders.weakness
        cdef MapReading reading = read_map(tapes, step, budget, weakness, self.lengths.used)
        budget.book(reading.blamed, reading.tolerated, reading.added.noise)
        budget.state.at_sample = reading.total
        self.aids.follow_maps(reading.added)
        if self.axes:
            fewest = None
            if not self.traits.moves:
                fewest = budget.classes_to_keep(states, weakness, reading.floor)
            self.orders.follow_maps(reading, fewest)

    cdef double background_stretch(self, ValidatedStep step):
        """The longest step, relative to this one, that suits the states integrated apart."""
        cdef Array sizes = step.integral.sizes()
        cdef Orders orders = self.orders.state.orders
        cdef double largest = 0, error = 0
        cdef long i
        for i in range(sizes.length):
            largest = larger(largest, sizes.data[i])
        least = TUNING.vanishing * largest + TUNING.step_tolerance
        for i in range(sizes.length):
            error = max(error, step.distance.data[i] / max(sizes.data[i], least))
        allowed = min(self.budget.allowed(), TUNING.step_tolerance) * TUNING.far
        return (allowed / (error + TINY)) ** (<double>orders.time / (orders.order + 1))
