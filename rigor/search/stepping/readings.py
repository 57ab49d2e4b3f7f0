"""What a validated step, or a map at a sample, says about its own errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rigor.kernels.guesses.steering import added_errors, series_error
from rigor.kernels.guesses.terms import Spectrum, TermSizes, terms_of
from rigor.kernels.rigorous.states import StateSet
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.search.stepping import probes
from rigor.search.stepping.budget import AddedErrors, ErrorBudget
from rigor.search.stepping.spectrum import FARTHEST, Orders, frontier
from rigor.search.tuning import TINY, TUNING


class StepReading(NamedTuple):
    """Errors are the states' own, times `weights`."""

    added: AddedErrors
    weights: list[float]
    # Of the polynomials that stand for the whole field's.
    terms: TermSizes
    spectrum: Spectrum
    # The error for each unit of the spectrum.
    unit: float
    # With that of the series' own last terms; and the part of it that no shorter step would avoid.
    truncation: float
    inevitable: float
    # The truncation that would be negligible, and that which the step should add.
    floor: float
    tolerance: float
    # The step's share of the error that is already there.
    present: float
    # Its truncation, noise and gaps and its share of a sample's errors, but at least `floor`.
    others: float
    # The part of the kinks' gaps that comes of the step's length.
    gap_in_time: float
    # Each axis's share of the highest terms.
    tops: list[float]
    # What a narrower leaf would have avoided, by axis, and what a smaller tolerance would.
    blamed: list[float]
    tolerated: float

    @property
    def widest_axis(self) -> int:
        return self.tops.index(max(self.tops))

    @property
    def is_noisy(self) -> bool:
        return self.added.noise > max(self.added.truncation, self.floor)

    @property
    def is_blurred(self) -> bool:
        """Whether the Jacobian's truncation outweighs the noise that is summed through it."""
        return self.is_noisy and self.added.slope > self.added.noise + self.added.curvature

    @property
    def is_wasteful(self) -> bool:
        return self.truncation > TUNING.far * self.tolerance + self.inevitable


def step_errors(tape: Tape, budget: ErrorBudget) -> tuple[AddedErrors, list[float]]:
    """With their weights."""
    added, weights = added_errors(tape, budget.fine_weights, budget.tolerance)
    return AddedErrors(*added), weights


def read_step(
    states: StateSet,
    tape: Tape,
    step: ValidatedStep,
    added: AddedErrors,
    weights: list[float],
    budget: ErrorBudget,
    orders: Orders,
    length: float,
) -> StepReading:
    traits, left_out = budget.traits, frontier(orders)
    budget.state.kinked |= added.has_gaps and added.gaps > budget.tolerance
    truncation = added.truncation + series_error(step, weights, TUNING.negligible * traits.finest)
    layer = probes.smooth_layer(tape)
    probe = (layer or tape.operations[-1]).value
    terms = terms_of(probe, orders.weakness, None if layer else weights)
    spectrum = Spectrum(terms, left_out, step.averaged, TUNING.fastest_growth, FARTHEST)
    total = spectrum.moments(left_out, 1)[0] + TINY
    unit = truncation / total
    if truncation <= added.rounding:
        # Rounding hides it, but bounds on truncation are far above the terms that are left out.
        unit = min(max(budget.state.unit, TUNING.far), (truncation + added.rounding) / total)
    else:
        budget.state.unit = unit
    inevitable = unit * spectrum.moments(left_out, TUNING.power_discount)[0]
    least = max(budget.tolerance, added.noise + added.gaps) * traits.horizon / length
    present = budget.present(states, weights, least / 2)
    floor = budget.floor(present, added, length)
    others = added.truncation + added.noise + added.gaps
    others += budget.state.at_sample * length / traits.period
    blamed, gap_in_time = _gaps_by_cause(tape, added, budget)
    tops = terms.top_shares() if orders.weakness else []
    if orders.weakness and (avoidable := min(inevitable, truncation - floor)) > 0:
        blamed = [gaps + avoidable * top for gaps, top in zip(blamed, tops, strict=True)]
    return StepReading(
        added=added,
        weights=weights,
        terms=terms,
        spectrum=spectrum,
        unit=unit,
        truncation=truncation,
        inevitable=inevitable,
        floor=floor,
        tolerance=max(floor, TUNING.negligible * inevitable),
        present=present * length / traits.horizon,
        others=max(floor, others),
        gap_in_time=gap_in_time,
        tops=tops,
        blamed=blamed,
        tolerated=sum(min(error, budget.tolerance) for error in (gap_in_time, truncation)),
    )


def _gaps_by_cause(
    tape: Tape, added: AddedErrors, budget: ErrorBudget
) -> tuple[list[float], float]:
    """The parts of the kinks' gaps that are each axis's, and the part that is time's."""
    if not added.has_gaps or (shares := probes.gap_shares(tape)) is None:
        return budget.no_blame, 0.0
    # What the step's own gap adds to the error has the same causes as the gap.
    shares[-1] *= budget.state.error / (budget.state.error + added.gaps)
    parts = added.gaps * shares / (shares.sum() + TINY)
    return parts[:-2].tolist(), float(parts[-2])


class Forecast:
    """Spares most steps a reading: the truncation to aim at, and its power of the length."""

    def __init__(self) -> None:
        self.aim, self.power, self.unread = 0.0, 1.0, 0

    @property
    def is_due(self) -> bool:
        """Whether the next step is read, whatever its error."""
        return not self.aim or self.unread + 1 >= TUNING.steps_per_reading

    def expire(self) -> None:
        self.aim = 0.0

    def stretch(self, added: AddedErrors, is_easy: bool) -> float | None:
        """The factor on the length, or None if the step must be read."""
        is_due, self.unread = self.is_due or added.has_gaps, self.unread + 1
        if is_due:
            return None
        if is_easy:
            return TUNING.growth
        ratio = added.truncation / self.aim
        is_calm = 1 / TUNING.far**2 < ratio < 1 / TUNING.noticeable
        return ratio ** (-1 / self.power) if is_calm else None

    def renew(self, reading: StepReading, orders: Orders, stretch: float) -> int:
        """For the next steps' orders and length. Returns the steps that the reading stands for."""
        total, powers = reading.spectrum.moments(frontier(orders), stretch)
        total = stretch * total + TINY
        self.power = max(1.0, stretch * powers / total)
        self.aim = reading.unit * total * reading.added.truncation / (reading.truncation + TINY)
        self.aim = 0.0 if reading.added.has_gaps else self.aim + TINY
        steps, self.unread = min(self.unread, TUNING.steps_per_reading), 0
        return steps


class MapReading(NamedTuple):
    added: AddedErrors
    # All but its rounding, and the truncation that would be negligible.
    total: float
    floor: float
    # Its truncation, and what that would be at one order less.
    truncation: float
    coarser: float
    # As in a `StepReading`.
    blamed: list[float]
    tolerated: float


def read_map(
    tapes: list[Tape],
    step: ValidatedStep | None,
    budget: ErrorBudget,
    weakness: tuple[int, ...],
    length: float,
) -> MapReading:
    """Of a sample's maps, the one that does most to the moving states over the next period."""
    traits, count = budget.traits, len(budget.weights)
    effect = np.diag(np.arange(count) < budget.moving) * 1.0
    if step:
        effect += 2 * traits.period / length * step.jacobian.magnitudes().reshape(count, count)
    elif budget.moving < count:
        effect = np.eye(count)
    felt = [AddedErrors(*(t.sources @ effect * budget.weights).max(axis=1).tolist()) for t in tapes]
    added, tape = max(zip(felt, tapes, strict=True), key=lambda pair: sum(pair[0]))
    truncation = max(0.0, added.truncation - added.rounding)
    avoidable = truncation + added.slope + added.curvature + added.gaps
    total, tolerance = avoidable + added.noise, budget.tolerances.step
    present = budget.state.error * traits.period / traits.horizon
    floor = max(tolerance, TUNING.negligible * max(present, total - truncation))
    if not weakness:
        return MapReading(added, total, floor, truncation, truncation, budget.no_blame, 0.0)
    terms = terms_of((probes.last_layer(tape) or tape.operations[-1]).value, weakness)
    # The size of the highest class's terms, over all terms and over those of the class before.
    *lower, highest = terms.by_class()
    top = highest / (sum(lower) + highest + TINY)
    ratio = min(1.0, highest / (lower[-1] + TINY) + TINY) if lower else 1.0
    if added.gaps > truncation and (gaps := probes.gap_shares(tape)) is not None:
        shares = (gaps[:-2] / (gaps[:-2].sum() + TINY)).tolist()
    else:
        shares = terms.top_shares()
    coarser, tolerated = min(truncation / ratio, top), min(truncation, tolerance)
    blamed = [avoidable * share for share in shares]
    return MapReading(added, total, floor, truncation, coarser, blamed, tolerated)
