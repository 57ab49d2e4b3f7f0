"""Proposes each step of a flow, and learns from what the step measured.

Each part keeps a small state of its own. A flow that pauses or is halved goes on from those states,
saved by name, so a journal outlives the tuning that wrote it.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import inf

from rigor.kernels.guesses.steering import growth_rate
from rigor.kernels.rigorous.advance import Work
from rigor.kernels.rigorous.shapes import Aid, Step
from rigor.kernels.rigorous.states import Front, StateSet
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.model.problem import Signal
from rigor.proof.system import System
from rigor.search.saving import Table, from_table, to_table
from rigor.search.splitting import judge_width
from rigor.search.stepping.aids import AidControl
from rigor.search.stepping.budget import ErrorBudget
from rigor.search.stepping.clocks import ClockControl, next_kink
from rigor.search.stepping.lengths import LengthControl
from rigor.search.stepping.orders import OrderControl
from rigor.search.stepping.readings import Forecast, StepReading, read_map, read_step, step_errors
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING

ControllerState = Mapping[str, Table]


class StepController:
    """Minimises the cost of a unit of time, with error priced by a tolerance.

    A `point` is a single start. `split` is the axis to halve now, if any. A leaf's error
    `is_blowing_up` once curvature adds much of it in each step, though the steps are very short.
    """

    def __init__(
        self,
        system: System,
        tolerances: Tolerances,
        point: bool = False,
        signals: Mapping[str, Signal] | None = None,
    ) -> None:
        self.traits, self.tolerances = traits_of(system), tolerances
        self.axes = 0 if point else len(system.starts)
        self.budget = ErrorBudget(system, tolerances)
        self.lengths = LengthControl(self.traits, tolerances)
        self.orders = OrderControl(system, self.axes)
        self.clocks = ClockControl(system, self.axes, signals)
        self.aids = AidControl(self.traits, tolerances, self.axes)
        self.forecast = Forecast()
        self.split: int | None = None
        self.is_blowing_up = self._is_bent = False

    def save(self) -> ControllerState:
        """All that the next step depends on, but for the forecast, which it reads afresh."""
        return {name: to_table(getattr(self, name).state) for name in _PARTS}

    def restore(self, saved: ControllerState, halvings: list[int]) -> None:
        """Go on from a saved state, after these axes were halved. Raises ValueError."""
        for name in _PARTS:
            part = getattr(self, name)
            part.state = from_table(part.state, saved.get(name, {}))
        for axis in halvings:
            self.clocks.state.tilt[axis] /= 2

    def first(self) -> Step:
        """The shape and the aids for the start."""
        return Step(None, (), self.orders.shape(), 1, self.aids.state.chosen)

    def propose(self, front: Front) -> Step:
        wanted = self.lengths.state.length if self.traits.moves else inf
        length, tilt, self.lengths.used = self.clocks.next_step(front, wanted)
        return Step(
            length, tilt, self.orders.shape(), self.lengths.state.parts, self.aids.state.chosen
        )

    def failed(self, again: bool) -> None:
        """After a step that could not be validated, perhaps not for the first time."""
        self.forecast.expire()
        if not (again and self.aids.allow_roots()):
            self.lengths.state.length = self.lengths.used / 2
            self.clocks.state.tilt = [tilt / 2 for tilt in self.clocks.state.tilt]
            self.aids.state.chosen |= Aid.NARROW * (self.lengths.state.taken > 0)

    def accepts(self, front: Front, work: Work) -> bool:
        """Learn from a validated step. False if it is so wasteful that it should be taken again."""
        scale, self.split = self.budget.state.scale, None
        if not (accepted := self._learn(front, work)):
            self.budget.state.scale = scale  # Too long a step makes the states look larger.
            self.forecast.expire()
        return accepted

    def _learn(self, front: Front, work: Work) -> bool:
        budget, lengths = self.budget, self.lengths
        states, field, stretch = front.strands[-1].sets[0], work.fields[0], TUNING.growth
        if self.forecast.is_due or not field:
            budget.rescale(states)
        if front.on_mark and lengths.was_instant:
            budget.rescale(states)
            budget.measure(front)
            return True
        if field and not (stretch := self._follow(states, *field)):
            return False
        if len(work.fields) > 1 and work.fields[1]:
            stretch = min(stretch, limit := self._background_stretch(work.fields[1][1]))
            if limit < TUNING.caution and lengths.retake(limit):
                return False
        if work.maps:
            self._follow_maps(states, work.maps[-2:], field[1] if field else None)
        self.aids.review_roots([each[0] for each in work.fields if each])
        usual = front.time.earliest / (lengths.state.taken + 1)
        self.is_blowing_up = self._is_bent and lengths.used < TUNING.negligible * usual
        lengths.advance(stretch, self.aids.state.chosen)
        if field and (kink := next_kink(field[0])):
            lengths.stop_short_of(kink.clearance)
            self.clocks.line_up_at(kink, lengths.used / lengths.state.length)
            self.forecast.expire()
        budget.measure(front)
        return True

    def _follow(self, states: StateSet, tape: Tape, step: ValidatedStep) -> float:
        """The factor on the step's length, or 0 if it is to be taken again."""
        added, weights = step_errors(tape, self.budget)
        error = self.budget.state.error
        is_judged = self.traits.averaged and self.axes > 0 and error > TUNING.vanishing
        self._is_bent = is_judged and added.curvature > TUNING.noticeable * error
        used, floor = self.lengths.used, self.budget.floor(0.0, added, self.lengths.used)
        fills_period = 2 * used > self.traits.period and self.traits.sampled
        if stretch := self.forecast.stretch(added, fills_period and added.truncation < floor):
            return stretch
        reading = read_step(
            states, tape, step, added, weights, self.budget, self.orders.current, used
        )
        return self._adapt(states, tape, step, reading)

    def _adapt(
        self, states: StateSet, tape: Tape, step: ValidatedStep, reading: StepReading
    ) -> float:
        budget, lengths, orders, added = self.budget, self.lengths, self.orders, reading.added
        before, kinked = orders.current, budget.state.kinked
        room = budget.room_for_terms(reading.tolerance, self.traits.sampled)
        fewest = budget.classes_to_keep(states, before.weakness, room) if self.axes else 0
        stretch = orders.choose(reading, lengths.longest, fewest, kinked)
        gap_stretch = lengths.gap_stretch(reading)
        # A Jacobian that shorter steps have not sharpened is truncated in the starts.
        stays_blurred = reading.is_blurred and lengths.retakes >= TUNING.patience and self.axes > 0
        wasteful = reading.is_wasteful or gap_stretch < 1 / 2
        wasteful |= reading.is_blurred and not stays_blurred
        if wasteful and lengths.retake(min(stretch, gap_stretch, TUNING.most_retake)):
            return 0.0
        # A step that is far too long says little of the leaf's width, so that is judged second.
        if self.axes:
            headroom = orders.most_in_starts(before.weakness, kinked) - before.in_starts
            usual = budget.state.error / max(lengths.state.taken, TUNING.far)
            bearable = max(self.tolerances.split, reading.floor, usual)
            if self.traits.averaged and self.axes <= TUNING.most_traced_axes:
                # A leaf that must be more accurate would else lose it all to its width. With many
                # axes, one halving gains too little.
                bearable *= max(TUNING.noticeable, min(1, budget.tolerance / self.tolerances.split))
            self.split, urgent = judge_width(reading, bearable, headroom)
            if urgent and (
                self.split is not None or (orders.current != before and lengths.retake(1))
            ):
                return 0.0
        steps = self.forecast.renew(reading, orders.current, stretch)
        spread = budget.spread(states, step, reading.weights) if self.axes else budget.no_blame
        blamed = [steps * (a + b) for a, b in zip(reading.blamed, spread, strict=True)]
        budget.book(blamed, steps * reading.tolerated, steps * added.noise)
        slope_order = orders.state.slope_order
        stretch = min(stretch, orders.follow_slopes(reading, self.aids.state.chosen, kinked))
        if (
            stays_blurred
            and orders.state.slope_order <= slope_order
            and self.tolerances.split < inf
        ):
            self.split = reading.widest_axis
        if self.axes:
            orders.weigh_axes(reading, kinked)
            self.clocks.follow(states, tape, step, reading, budget)
        self.aids.follow(reading, lengths.state.parts)
        lengths.follow(reading, growth_rate(step, TUNING.noticeable))
        return min(stretch, gap_stretch, lengths.bend_stretch(reading))

    def _follow_maps(self, states: StateSet, tapes: list[Tape], step: ValidatedStep | None) -> None:
        """Book the error that a network or an update added at a sample, and set its order."""
        budget, weakness = self.budget, self.orders.current.weakness
        reading = read_map(tapes, step, budget, weakness, self.lengths.used)
        budget.book(reading.blamed, reading.tolerated, reading.added.noise)
        budget.state.at_sample = reading.total
        self.aids.follow_maps(reading.added)
        if self.axes:
            fewest = None
            if not self.traits.moves:
                fewest = budget.classes_to_keep(states, weakness, reading.floor)
            self.orders.follow_maps(reading, fewest)

    def _background_stretch(self, step: ValidatedStep) -> float:
        """The longest step, relative to this one, that suits the states integrated apart."""
        sizes = step.integral.magnitudes()
        least = TUNING.vanishing * sizes.max() + TUNING.step_tolerance
        error = max((step.offset / sizes.clip(least)).tolist())
        allowed = min(self.budget.tolerance, TUNING.step_tolerance) * TUNING.far
        orders = self.orders.current
        return float((allowed / (error + TINY)) ** (orders.time / (orders.order + 1)))


_PARTS = ("budget", "lengths", "orders", "clocks", "aids")
