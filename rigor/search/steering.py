"""Chooses each step of a leaf: its length, its orders, its aids, and how its clock tilts."""

from __future__ import annotations

from collections.abc import Mapping
from math import frexp, inf

import numpy as np

from rigor.kernels.guesses.readings import ErrorSource
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.model.problem import Signal
from rigor.proof.flow import Front
from rigor.proof.records import Aid, Step
from rigor.proof.slabs import Floats
from rigor.proof.state_sets import StateSet
from rigor.proof.system import System
from rigor.search import clocks, probes
from rigor.search.aids import next_aids
from rigor.search.approach import Approach, next_kink
from rigor.search.ledger import SMALL_STATE, Errors, Ledger
from rigor.search.observed import Work
from rigor.search.orders import OrderChoice
from rigor.search.shapes import TINY, Orders, Spectrum
from rigor.search.traits import Limits, traits_of

# A step may add these shares of what no shorter step could avoid: terms of high order in the
# starts; noise and the gaps of kinks; and rounding.
SHARE_OF_INEVITABLE, SHARE_OF_NOISE, SHARE_OF_ROUNDING = 0.08, 0.05, 0.5
# Over the whole horizon, truncation may add these multiples of the error that is already there: in
# the field, and in its Jacobian. The Jacobian may also add this share of what the field does.
FIELD_GROWTH, SLOPE_GROWTH, SLOPE_SHARE = 0.12, 0.5, 0.25
# A step is shortened for its Jacobian's sake once that errs by this many times what is allowed.
SLOPE_EXCESS = 4
# Noise is summed through the Jacobian, which must then be this much more accurate.
NOISY_CARE = 30
# Terms with fewer powers of time than this are inevitable, each power counting this much less.
FEW_POWERS, POWER_DISCOUNT = 3, 0.3
# Without kinks, the polynomials are read this often, while truncation stays within these factors
# of its aim.
STEPS_PER_READING, CALM_BELOW, CALM_ABOVE = 3, 300, 8
# A step is taken again if it adds this many tolerances and should have been this much shorter.
WASTEFUL, MUCH_SHORTER, LITTLE_SHORTER, MAX_VETOES = 40, 0.7, 0.85, 6
# The factors by which a step may be longer than the last, with a network and without, or shorter.
NETWORK_GROWTH, GROWTH, SHRINK, DEEP_SHRINK = 1.2, 2.5, 0.5, 0.25
# A new length goes this far, as an exponent, towards the predicted one.
CAUTION = 0.7
FIRST_STEPS = 256
# A root at 0 spoils the guess, so that something else may fail first.
FAILURES_BEFORE_ROOTS = 3
# E-foldings: of a part, of a step on which the tube is narrow, and of one with a signed form.
PART_RATE, NARROW_RATE, BENT_RATE = 1.5, 2.0, 0.75
# Fine sums of noise may take this many steps, and beyond that are left to the parts.
MAX_FINE_STEPS, MAX_PART_HALVINGS = 2000, 6
# A step is taken again, halved or at higher orders, if it must add this many times the limit.
URGENT = 10
# Nor is a flow halved for the sake of less than its steps, or this many, have added on average.
FEWEST_STEPS = 30
# A clock goes this share of the way by the next reading, in lengths rather than half-steps.
TILT_GAIN, MOST_TILT = 1 / 6, 0.4
# Terms of the state may be left out while they add this share of its error, and so many tolerances.
TUBE_SHARE, TUBE_TOLERANCES = 0.5, 20
# A field whose terms decay faster than this with their degree in the starts needs no clocks.
LINEAR = 1e-5
# Bounds on truncation are at least about this many times the terms that are left out.
LEAST_UNIT = 30
# Once curvature and blur are this share of a step's error, a layer may change by this share in it.
BENT, MOST_SWEEP = 0.2, 0.15
# A step goes this share of the way to a kink.
SHORT_OF_KINK = 0.8
# A background's own error may be this many tolerances.
BACKGROUND_SLACK = 100
# A step that a landmark cuts to this share of its length says nothing about the next one.
INSTANT = 1e-6

Bearing = Mapping[str, list[float]]
_NUMBERS = ("length", "rate", "aim", "power", "unit", "foldings")
_COUNTS = ("parts", "aids", "taken", "readings", "unread", "noisy", "bent")
_ACCOUNTS = ("error", "tolerated", "inherent", "at_sample")


class Steering:
    """Minimises the cost of a unit of time, with error priced by a tolerance.

    `split` is the axis to halve now, if any.
    """

    def __init__(
        self,
        system: System,
        limits: Limits,
        point: bool,
        signals: Mapping[str, Signal] | None = None,
    ) -> None:
        self.group, self.limits, self.traits = system.groups[0], limits, traits_of(system)
        self.choice, self.horizon = OrderChoice(system, point), self.traits.landmarks[-1]
        self.axes = 0 if point else len(system.starts)
        self.ledger, self.period = Ledger(system, limits), self.traits.period
        # Whether steps between readings go by the last one.
        self.coasts = bool(self.group.field) and not self.group.has_kink
        driving = (
            signal for name, signal in (signals or {}).items() if name in self.traits.driving
        )
        self.switches = sorted({time for signal in driving for time in signal.times})
        self.length = self.traits.period / (1 if self.traits.sampled else FIRST_STEPS)
        self.parts, self.aids = 1, limits.aids
        if self.traits.noisy or self.traits.kinked:
            self.aids |= Aid.NARROW
        self.aids |= Aid.TRIM * self.traits.sampled
        self.tilt = np.zeros(len(system.starts))
        self.rate = self.used = self.unit = 0.0
        # The e-foldings of all the steps so far.
        self.foldings = 0.0
        self.taken = self.vetoes = self.failures = self.readings = 0
        self.split: int | None = None
        self.noisy = self.bent = self.is_instant = False
        # From the last reading: the truncation to aim at, and its power of the length.
        self.aim, self.power, self.unread = 0.0, 1.0, STEPS_PER_READING

    def bearing(self) -> Bearing:
        """All that the next step's choice depends on, as plain numbers."""
        orders, choice, ledger = self.choice.orders, self.choice, self.ledger
        return {
            "numbers": [float(getattr(self, name)) for name in (*_NUMBERS, *_COUNTS)],
            "orders": [*choice.memory, *orders[:3], *orders.weakness],
            "accounts": [float(getattr(ledger, name)) for name in _ACCOUNTS],
            "blame": ledger.blame.tolist(),
            "scale": ledger.scale.tolist(),
            "tilt": self.tilt.tolist(),
        }

    def resume(self, bearing: Bearing, letters: int, axis: int) -> None:
        """Go on from a bearing, after that many halvings of an axis."""
        for name, value in zip((*_NUMBERS, *_COUNTS), bearing["numbers"], strict=True):
            setattr(self, name, int(value) if name in _COUNTS else value)
        ledger = self.ledger
        for name, value in zip(_ACCOUNTS, bearing["accounts"], strict=True):
            setattr(ledger, name, value)
        ledger.blame = np.reshape(bearing["blame"], ledger.blame.shape)
        ledger.scale = np.reshape(bearing["scale"], ledger.scale.shape)
        self.tilt = np.reshape(bearing["tilt"], self.tilt.shape)
        choice, numbers = self.choice, [int(number) for number in bearing["orders"]]
        choice.slope_order, choice.slope_weight, choice.at_samples = numbers[:3]
        start, time, order, *weakness = numbers[3:]
        choice.orders = Orders(start, time, order, tuple(weakness))
        self.unread = STEPS_PER_READING
        if letters:
            self.tilt[axis] /= 2**letters

    def propose(self, front: Front) -> Step:
        clock, landmark = front.time.clock.tolist(), self.traits.landmarks[front.mark + 1]
        switch = clocks.next_switch(self.switches, front.time.earliest) if self.switches else inf
        wanted = self.length if self.group.field else inf
        fine = not self.group.has_network
        length, tilt = clocks.next_step(clock, landmark, switch, wanted, self.tilt.tolist(), fine)
        self.used = length or landmark - clock[0]
        self.is_instant = length is None and self.used < INSTANT * min(self.length, self.horizon)
        return Step(length, tilt, self.choice.shape(), self.parts, self.aids)

    def failed(self, at_root: bool) -> None:
        """After a step that could not be validated, perhaps because a root may reach 0."""
        self.unread = STEPS_PER_READING
        suspect = self.failures >= (1 if at_root else FAILURES_BEFORE_ROOTS)
        if suspect and self.traits.has_roots and not self.aids & Aid.ROOTS:
            self.aids |= Aid.ROOTS
            return
        self.length, self.tilt, self.failures = self.used / 2, self.tilt / 2, self.failures + 1
        self.aids |= Aid.NARROW * (self.taken > 0)

    def vetoes_step(self, front: Front, work: Work) -> bool:
        """Learn from a validated step. True if it is so wasteful that it should be taken again."""
        scale = self.ledger.scale
        if vetoed := self._learn(front, work):
            self.ledger.scale = scale  # A step that is too long makes the states look larger.
        return vetoed

    def _learn(self, front: Front, work: Work) -> bool:
        motion, field = front.strands[-1].sets[0], work.fields[0]
        if self.unread >= STEPS_PER_READING - 1 or not self.coasts:
            self.ledger.rescale(motion, not self.taken)
        self.split, stretch = None, GROWTH
        if self.is_instant:
            self.ledger.rescale(motion, not self.taken)
            self.ledger.measure(front)
            return False
        if field and not (stretch := self._follow(motion, *field)):
            return True
        if len(work.fields) > 1 and work.fields[1]:
            stretch = min(stretch, limit := self._background_stretch(work.fields[1][1]))
            if limit < MUCH_SHORTER and self._retake(limit):
                return True
        if self.aids & Aid.ROOTS and not any(
            f and probes.has_crude_root(f[0]) for f in work.fields
        ):
            self.aids &= ~Aid.ROOTS
        if work.maps:
            self._read_maps(work.maps[-2:], field[1] if field else None, motion)
        growth = NETWORK_GROWTH if self.group.has_network and self.taken > 3 else GROWTH
        factor = min(growth, max(SHRINK, stretch**CAUTION))
        # A step that a landmark cut short says nothing against a longer one.
        longest = max(self.used * factor, self.length if factor >= 1 else 0)
        self.foldings += self.rate
        self._fit_to_rate(longest)
        if field and self.group.has_kink and (approach := next_kink(field[0])):
            self._approach(approach)
        self.ledger.measure(front)
        self.taken, self.vetoes, self.failures = self.taken + 1, 0, 0
        return False

    def _approach(self, approach: Approach) -> None:
        """Stop short of a kink, until the steps are as short as those that cross it."""
        if approach.clearance > 0:
            way = max(SHORT_OF_KINK * approach.clearance, DEEP_SHRINK) * self.used
            self.length = min(self.length, way)
        if self.axes and not self.switches and not self.traits.sampled:
            tilt = approach.shift * self.used / self.length
            self.tilt = np.array(clocks.capped(tilt.tolist(), clocks.MOST_CHANGE))

    def _fit_to_rate(self, length: float) -> None:
        """Set the length and the parts, so that no part holds too many e-foldings."""
        per_time, per_part, most = self.rate / self.used + TINY, PART_RATE, inf
        if self.noisy:
            per_part = self.limits.fineness
            most = max(per_part, per_time * self.horizon / MAX_FINE_STEPS)
        elif self.bent or per_time * self.horizon < NARROW_RATE * MAX_FINE_STEPS:
            per_part = most = BENT_RATE if self.aids & Aid.SIGNED else NARROW_RATE
        self.length = min(length, min(most, self.limits.stride) / per_time)
        self.rate = per_time * min(self.length, self.horizon)
        self.parts = 1 << min(MAX_PART_HALVINGS, max(0, frexp(0.9 * self.rate / per_part)[1]))

    def _retake(self, stretch: float) -> bool:
        if self.vetoes >= MAX_VETOES:
            return False
        self.length, self.vetoes = self.used * max(stretch, DEEP_SHRINK), self.vetoes + 1
        self.unread = STEPS_PER_READING
        return True

    def _background_stretch(self, passage: ValidatedStep) -> float:
        """The longest step, relative to this one, that suits the states integrated apart."""
        sizes = passage.integral.magnitudes()
        error = max((passage.offset / np.maximum(sizes, SMALL_STATE * sizes.max() + 1e-9)).tolist())
        allowed = min(BACKGROUND_SLACK * max(self.limits.tolerance, self.traits.finest), 1e-8)
        orders = self.choice.orders
        return float((allowed / (error + TINY)) ** (orders.time / (orders.order + 1)))

    def _follow(self, motion: StateSet, tape: Tape, passage: ValidatedStep) -> float:
        """The factor on the step's length, or 0 if it is to be taken again."""
        # Rounding is no reason for a shorter step, so each state's own sets a floor.
        sources, tolerance = tape.sources, max(self.limits.tolerance, self.traits.finest)
        rounding = SHARE_OF_ROUNDING * 2 * sources[ErrorSource.ROUNDING]
        weights = 1 / np.maximum(1 / self.ledger.fine_weights, rounding / tolerance)
        rows = 2 * sources * weights
        rows[ErrorSource.TRUNCATION] -= rows[ErrorSource.ROUNDING]
        added = Errors(*rows.max(axis=1).tolist())
        self.unread += 1
        if self.coasts and self.unread < STEPS_PER_READING:
            whole_period = self.traits.sampled and self.used > 0.99 * self.period
            if whole_period and added.truncation < self._floor(0.0, added):
                return GROWTH
            if self.aim / CALM_BELOW < added.truncation < CALM_ABOVE * self.aim:
                return float((self.aim / added.truncation) ** (1 / self.power))
        return self._read(motion, tape, passage, weights, added)

    def _read(
        self,
        motion: StateSet,
        tape: Tape,
        passage: ValidatedStep,
        weights: Floats,
        added: Errors,
    ) -> float:
        """Set every choice from the step's polynomials."""
        choice, orders, count = self.choice, self.choice.orders, len(weights)
        # The series' own last terms count too, through the Jacobian, but for their rounding.
        offset = passage.offset - self.traits.finest / 16 * passage.integral.magnitudes()
        jacobian = passage.jacobian.magnitudes().reshape(count, count)
        truncation = added.truncation + 2 * max(0.0, *(offset @ jacobian * weights).tolist())
        layer = (
            probes.last_layer(tape) if self.group.has_network and not self.group.has_kink else None
        )
        probe = (layer or tape.operations[-1]).value
        sizes = abs(probe.floats()) @ (np.ones(probe.lanes) if layer else weights)
        spectrum = Spectrum(probe.space, sizes, orders)
        left_out = spectrum.left_out(orders)
        unit = self._calibrate(truncation, added.rounding, sum(size for _, size in left_out))
        inevitable = unit * sum(size * POWER_DISCOUNT**j for j, size in left_out if j < FEW_POWERS)
        present = self.ledger.present(motion, weights) * self.used / self.horizon
        floor = self._floor(present, added)
        tolerance = max(floor, SHARE_OF_INEVITABLE * inevitable)

        longest = min(GROWTH, self.period / self.used)
        fewest = self._fewest_in_starts(motion, tolerance)
        self.readings += 1
        settle = self.group.has_network and self.readings % 2 == 1 and inevitable < floor
        stretch = choice.choose(spectrum, unit, tolerance, longest, fewest, settle)
        blamed, gap_in_time = self.ledger.gaps_by_cause(tape, added.gaps)
        gap_stretch = self._gap_stretch(added, gap_in_time)
        wasteful = truncation > WASTEFUL * tolerance + inevitable
        wasteful |= self.noisy and added.slope > added.noise + added.curvature
        if (wasteful or gap_stretch < DEEP_SHRINK) and self._retake(
            min(stretch, gap_stretch, LITTLE_SHORTER)
        ):
            return 0.0
        # A step that is far too long says little of the leaf's width, so that is judged second.
        tops = probes.top_shares(probe.space, sizes, orders.weakness) if self.axes else None
        if tops is not None and self._is_too_wide(inevitable, floor, spectrum, tops, orders):
            return 0.0
        expected = [
            (j + 1, size * stretch ** (j + 1)) for j, size in spectrum.left_out(choice.orders)
        ]
        total = sum(size for _, size in expected) + TINY
        self.power = max(4.0, sum(power * size for power, size in expected) / total)
        self.aim = unit * total * added.truncation / (truncation + TINY)

        steps = min(self.unread, STEPS_PER_READING) if self.coasts else 1
        if tops is not None and (avoidable := min(inevitable, truncation - floor)) > 0:
            blamed = blamed + avoidable * tops
        if self.axes:
            blamed = blamed + self.ledger.spread(motion, passage, weights)
        tolerated = sum(min(error, self.limits.tolerance) for error in (gap_in_time, truncation))
        self.ledger.book(steps * blamed, steps * tolerated, steps * added.noise)
        others = added.truncation + added.noise + added.gaps
        others = max(floor, others + self.ledger.at_sample * self.used / self.period)
        allowed = max(SLOPE_GROWTH * present, SLOPE_SHARE * others)
        choice.steer_slopes(
            spectrum,
            added.slope + added.blur * bool(self.aids & Aid.ADJOINTS) / 4,
            allowed / (NOISY_CARE if self.noisy else 1),
        )
        if added.slope > SLOPE_EXCESS * allowed and not self.axes:
            stretch = min(stretch, (allowed / added.slope) ** (1 / (choice.slope_order + 1)))
        if self.axes:
            choice.weigh_axes(probes.low_shares(probe.space, sizes), spectrum.alpha)
            self._steer_clock(motion, tape, passage, spectrum)
        self.aids = next_aids(self.aids, added, others, self.parts, self.group.has_network)
        self.aids |= self.limits.aids
        self.bent = added.curvature > max(others, added.rounding)
        self.noisy = added.noise > max(added.truncation, self.limits.tolerance)
        self.rate, self.unread = probes.growth_rate(passage.jacobian), 0
        return min(stretch, gap_stretch, self._bend_stretch(spectrum, added, others))

    def _is_too_wide(
        self, inevitable: float, floor: float, spectrum: Spectrum, tops: Floats, orders: Orders
    ) -> bool:
        """Whether the step must be taken again. Sets `split`, if no higher order would do."""
        usual = self.ledger.error / max(self.taken, FEWEST_STEPS)
        excess = inevitable / max(self.limits.split_above, floor, usual)
        headroom = self.choice.most_in_starts(orders.weakness) - orders.in_starts
        if excess * min(spectrum.alpha, 1) ** headroom > 1:
            self.split = int(tops.argmax())
        if excess <= URGENT:
            return False
        return self.split is not None or (self.choice.orders != orders and self._retake(1))

    def _floor(self, present: float, added: Errors) -> float:
        """The truncation that would make no difference beside a step's other errors."""
        return max(
            self.limits.tolerance,
            self.traits.finest,
            FIELD_GROWTH * present,
            SHARE_OF_NOISE
            * (added.noise + added.gaps + self.ledger.at_sample * self.used / self.period),
        )

    def _bend_stretch(self, spectrum: Spectrum, added: Errors, others: float) -> float:
        """Bounds on curvature and noise sum a polynomial's terms, so they are loose on a step over
        which the field changes much."""
        if added.curvature + added.blur < BENT * others or not (
            self.group.has_network and self.noisy
        ):
            return GROWTH
        return MOST_SWEEP * spectrum.term(0, 0) / (spectrum.term(0, 1) + TINY)

    def _calibrate(self, truncation: float, rounding: float, left_out: float) -> float:
        """The error for each unit of the spectrum. Where rounding hides it, the last one stands."""
        if truncation > rounding:
            self.unit = truncation / (left_out + TINY)
            return self.unit
        return min(max(self.unit, LEAST_UNIT), (truncation + rounding) / (left_out + TINY))

    def _gap_stretch(self, added: Errors, in_time: float) -> float:
        """Time's part of a kink's gap grows with the square of the step's length."""
        if not in_time:
            return GROWTH
        limits, others = self.limits, added.gaps - in_time + added.noise
        allowed = max(limits.tolerance, 2 * limits.fineness * others)
        if self.traits.sampled:
            allowed = max(allowed, FIELD_GROWTH * self.ledger.error * self.used / self.horizon)
        return float((allowed / in_time) ** (0.5 if allowed <= limits.tolerance else 1))

    def _fewest_in_starts(self, motion: StateSet, tolerance: float) -> int:
        """Terms of the state that a step leaves out count against its tube, or else are lost."""
        if not self.axes:
            return 0
        in_tube = TUBE_SHARE * self.ledger.error + TUBE_TOLERANCES * tolerance
        room = tolerance if self.aids & Aid.TRIM else in_tube
        return self.ledger.classes_to_keep(motion, self.choice.orders.weakness, room)

    def _read_maps(
        self, tapes: list[Tape], passage: ValidatedStep | None, motion: StateSet
    ) -> None:
        """Book the error that a network or an update added at a sample, and set its order."""
        ledger, weakness = self.ledger, self.choice.orders.weakness
        added, tape = ledger.worst_map(tapes, passage, self.period / self.used)
        truncation = max(0.0, added.truncation - added.rounding)
        avoidable = truncation + added.slope + added.curvature + added.gaps
        ledger.at_sample = avoidable + added.noise
        if not self.axes:
            ledger.book(0.0, 0.0, added.noise)
            return
        probe = (probes.last_layer(tape) or tape.operations[-1]).value
        sizes = abs(probe.floats()).sum(axis=1)
        floor = max(
            self.limits.tolerance,
            FIELD_GROWTH * ledger.error * self.period / self.horizon,
            SHARE_OF_NOISE * (ledger.at_sample - truncation),
        )
        top, ratio = probes.top_terms(probe.space, sizes, weakness)
        self.choice.steer_samples(truncation / floor, min(truncation / ratio, top) / floor)
        if not self.group.field:
            self.choice.follow_samples(self._fewest_in_starts(motion, floor))
        if added.gaps > truncation and (gaps := probes.gap_shares(tape)) is not None:
            shares = gaps[:-2] / (gaps[:-2].sum() + TINY)
        else:
            shares = probes.top_shares(probe.space, sizes, weakness)
        ledger.book(avoidable * shares, min(truncation, self.limits.tolerance), added.noise)

    def _steer_clock(
        self, motion: StateSet, tape: Tape, passage: ValidatedStep, spectrum: Spectrum
    ) -> None:
        if self.switches or self.traits.sampled or motion.guide is None:
            return
        if self.group.has_network and (layer := probes.last_layer(tape)):
            field = tape.operations[-1].value
            tilt = probes.network_tilt(
                layer.value, field, self.traits.driven, motion.guide.half_step
            )
        elif spectrum.alpha > LINEAR and not self.group.has_kink:
            tilt = probes.state_tilt(passage.series, self.ledger.weights)
        else:
            tilt = np.zeros(self.axes)
        if tilt is not None and np.isfinite(tilt).all():
            self.tilt = np.array(clocks.capped((TILT_GAIN * tilt).tolist(), MOST_TILT))
