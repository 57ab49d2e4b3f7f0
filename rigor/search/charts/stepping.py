"""Takes the steps of a chart's cells, and halves a cell where that is cheaper."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from math import ceil, frexp, inf, ldexp, log
from typing import NamedTuple

import numpy as np

from rigor.errors import Cause, EnclosureError
from rigor.kernels.guesses.monomials import MonomialChooser
from rigor.kernels.guesses.readings import ErrorSource
from rigor.kernels.rigorous.shapes import Aid, Shape, Step
from rigor.kernels.rigorous.states import Time
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.steering import probes
from rigor.proof import cover
from rigor.proof.charts.cells import CellProof
from rigor.proof.charts.records import Monomials
from rigor.proof.records import Stage
from rigor.proof.slabs import Floats
from rigor.search.charts.planning import ChartPlan, ClockPlan, shares_of
from rigor.search.charts.rates import rates_of, weights_for
from rigor.search.charts.tuning import CHARTING
from rigor.search.observed import observed
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING


@dataclass
class CellState:
    """How a cell is stepping. The last of the `rates` is for that length, in the pilot's time."""

    monomials: Monomials
    length: float
    rates: Floats
    # The states' errors in a unit of time, for each unit of the terms that are left out.
    unit: Floats
    slope_order: int = 2
    aids: int = Aid.MEAN

    def shape(self) -> Shape:
        weights, order = self.monomials
        slopes = (min(round(w / min(weights)), self.slope_order) for w in weights[:-1])
        return Shape(weights, order, (*slopes, 1), self.slope_order)

    def stretch(self, factor: float) -> None:
        self.length, self.rates = self.length * factor, self.rates.copy()
        self.rates[-1] *= factor

    def half(self, axis: int) -> CellState:
        rates = self.rates.copy()
        rates[axis] /= 2
        return replace(self, rates=rates)

    def adopt(self, proposal: _Proposal) -> None:
        self.monomials = proposal.monomials
        self.stretch(proposal.stretch)


class _Proposal(NamedTuple):
    score: float
    stretch: float
    monomials: Monomials


class _Member(NamedTuple):
    proof: CellProof
    clocks: ClockPlan

    def half(self, letter: str) -> _Member:
        return _Member(self.proof.half(letter), self.clocks.half(*cover.turn(letter)))


@dataclass
class _OpenCell:
    """One cell, or all those of a chart if they must keep step."""

    members: list[_Member]
    # The pilot's times that it has reached, and at which it ends.
    now: float
    end: float
    state: CellState
    # Halvings since it last tried a step.
    untried: int = 0

    def halves(self, axis: int, letters: Sequence[str]) -> _OpenCell:
        members = [member.half(letter) for member in self.members for letter in letters]
        if len(letters) == 1:
            # Cells that go apart cannot be traced, so whole slabs would only fill the memory.
            for member in members:
                member.proof.traceable = False
        return _OpenCell(members, self.now, self.end, self.state.half(axis), self.untried + 1)


class CellController:
    """For all the charts of a plan. Their steps' errors come to a harm of about `share`. It raises
    EnclosureError once it has cost its `quota`."""

    def __init__(self, plan: ChartPlan, share: float) -> None:
        self.plan, self.costs = plan, traits_of(plan.start.system).costs
        self.sample_quota = CHARTING.quota * self.costs.field.fixed
        self.quota = plan.last * self.sample_quota
        # The cost at which the present chart is given up.
        self.limit = self.quota
        self.aim_at(share)
        self.tried, self.cost = 0, 0.0
        # Monomials that have been used have their tables already. The latest come last.
        self.used: dict[Monomials, None] = {}
        self.before: CellState | None = None

    def aim_at(self, share: float) -> None:
        harms = self.plan.weights * self.plan.last / share
        strains = self.plan.strains * CHARTING.chart_samples / CHARTING.strain
        # For each sample and state: an error in a unit of time, over that which is allowed.
        self.prices = np.maximum(harms, strains) * self.plan.lengths[:, None]

    def cross(
        self, start: CellProof, clocks: ClockPlan, shares: Floats, abreast: bool = False
    ) -> tuple[tuple[Stage, ...], dict[str, CellProof]]:
        """The stages and the cells of a chart, whose axes move the neurons by these shares. Cells
        that go `abreast` take the same steps, so that those can be merged."""
        now, end = clocks.times[[0, -1]].tolist()
        stages, cells = list[Stage](), dict[str, CellProof]()
        samples = CHARTING.dearest * (len(clocks.times) + CHARTING.chart_samples)
        self.limit = min(self.quota, self.cost + samples * self.sample_quota)
        pending = [_OpenCell([_Member(start, clocks)], now, end, self._first_state(now, shares))]
        while pending:
            cell, steps = pending.pop(), list[list[Step]]()
            before, axis = self.cost, self._follow(cell, steps, abreast)
            paths = [member.proof.path for member in cell.members]
            stages += map(Stage, paths, zip(*steps, strict=True))
            if axis is None:
                cells |= {proof.path: proof for proof, _ in cell.members}
                self.before = cell.state
                # The rest of the chart is taken to be as dear as this cell.
                like = sum(2.0 ** (len(paths[0]) - len(c.members[0].proof.path)) for c in pending)
                if pending and self.cost + like * (self.cost - before) > self.limit:
                    raise EnclosureError.of(Cause.STEPS_TOO_SMALL)
            elif len(paths[0]) < CHARTING.most_halvings:
                letters = cover.halves("", axis)
                pending += [cell.halves(axis, each) for each in ([letters] if abreast else letters)]
            else:
                raise EnclosureError.of(Cause.ERROR_TOO_LARGE)
        return tuple(sorted(stages, key=lambda stage: stage.path)), cells

    def _first_state(self, now: float, shares: Floats) -> CellState:
        rates = np.append(np.clip(CHARTING.gain * shares, CHARTING.first_rate, 1), 1.0)
        if before := self.before:
            rates[-1] = before.rates[-1]
            return CellState(before.monomials, before.length, rates, before.unit)
        rates[-1], order = CHARTING.time_rate, CHARTING.first_order
        weights = tuple(min(weight, order // 2) for weight in weights_for(rates))
        length = self.plan.lengths[0] * CHARTING.first_length
        return CellState(Monomials(weights, order), length, rates, 0 * self.prices[0])

    def _follow(self, cell: _OpenCell, steps: list[list[Step]], abreast: bool) -> int | None:
        """To the chart's end, or else to where it returns an axis to halve."""
        state, end = cell.state, cell.end
        # Steps since the last choice of monomials, and those that were not kept.
        since, failures, error = CHARTING.steps_per_choice, 0, 0.0
        while cell.now < end:
            if self.cost > self.limit or failures > TUNING.retries:
                raise EnclosureError.of(Cause.STEPS_TOO_SMALL)
            longest = TUNING.most_retake if failures else CHARTING.growth
            if error == inf:
                state.stretch(1 / 2)
                state.aids |= Aid.NARROW
                if failures > 2:
                    return int(state.rates[:-1].argmax())
            elif since < CHARTING.steps_per_choice and error < 1:
                state.stretch(self._chooser(cell, longest).score(state.monomials)[1])
            elif state.unit.any():
                if (axis := self._choose(cell, longest)) is not None:
                    return axis
                since = 0
            count = ceil((end - cell.now) / state.length - TUNING.negligible)
            if count <= TUNING.patience:
                state.stretch((end - cell.now) / max(1, count) / state.length)
            after = end if count <= 1 else cell.now + state.length
            members, error = self._try(cell, after, abreast)
            since, failures = since + 1, failures + 1
            if error < (CHARTING.wasteful if failures <= TUNING.patience else inf):
                steps.append([member.proof.step for member in members])
                cell.members, cell.now, failures = members, after, 0
                self._require_bearable(cell)
        return None

    def _require_bearable(self, cell: _OpenCell) -> None:
        """An error that moves the neurons far feeds on itself, and no halving stops that."""
        errors = cell.members[0].proof.front.strands[0].sets[0].errors
        own = slice(self.plan.count, -1)
        metric = self.plan.pilot.metrics[self._sample_at(cell)][own, own]
        if not shares_of(errors.rows(), metric).sum() < CHARTING.runaway:
            raise EnclosureError.of(Cause.ERROR_TOO_LARGE)

    def _try(self, cell: _OpenCell, time: float, abreast: bool) -> tuple[list[_Member], float]:
        """After a step to that time, with the worst error over that which is allowed."""
        state, members, readings, cell.untried = cell.state, [], [], 0
        self.used[state.monomials] = self.used.pop(state.monomials, None)
        for before, clocks in cell.members:
            proof = copy(before)
            flow = proof.flow = before.flow = observed(proof.flow)
            self.tried += 1
            self.cost += self._chooser(cell, 1).cost(state.monomials)
            try:
                proof.take(_step_to(clocks, time, proof.front.time, state, abreast))
            except EnclosureError:
                return [], inf
            assert flow.work.fields[0] is not None
            own = replace(cell, state=copy(state))
            readings.append((self._read(own, *flow.work.fields[0]), own.state))
            members.append(_Member(proof, clocks))
        error, worst = max(readings, key=lambda reading: reading[0])
        vars(state).update(vars(worst))
        return members, error

    def _choose(self, cell: _OpenCell, longest: float) -> int | None:
        """Set the monomials and the length. Returns an axis if halving it is cheaper."""
        state, axis = cell.state, int(cell.state.rates[:-1].argmax())
        whole, least = self._propose(cell, longest)
        # Near the chart's end, halves would not have the time to pay for themselves.
        may_pay = cell.end - cell.now > 2 * state.length or longest < 1
        if may_pay and cell.untried < CHARTING.untried_halvings:
            half, score = self._propose(replace(cell, state=state.half(axis)), longest)
            if score + log(2) + CHARTING.halving_gain < least:
                state.adopt(half._replace(stretch=min(1, half.stretch)))
                return axis
        state.adopt(whole)
        return None

    def _propose(self, cell: _OpenCell, longest: float) -> tuple[_Proposal, float]:
        """With the least score. A change must pay for itself, and for any new tables."""
        chooser, same = self._chooser(cell, longest), cell.state.monomials

        def proposal(monomials: Monomials, charge: float) -> _Proposal:
            score, stretch = chooser.score(monomials)
            return _Proposal(score + charge, stretch, monomials)

        new = Monomials(*chooser.descend(same, weights_for(cell.state.rates)))
        used = [*self.used][-CHARTING.remembered :]
        offers = [proposal(same, 0), proposal(new, CHARTING.table_gain)]
        offers += [proposal(each, CHARTING.change_gain) for each in used]
        return min(offers), chooser.score(new)[0]

    def _sample_at(self, cell: _OpenCell) -> int:
        return min(int(self.plan.pilot.times.searchsorted(cell.now)), self.plan.last)

    def _prices_at(self, cell: _OpenCell) -> Floats:
        prices: Floats = self.prices[self._sample_at(cell)]
        return prices

    def _chooser(self, cell: _OpenCell, longest: float) -> MonomialChooser:
        state, stretches = cell.state, longest * np.array(CHARTING.stretches)
        limits = CHARTING.least_weight, CHARTING.most_terms, TUNING.most_order
        price = float(state.unit @ self._prices_at(cell))
        return MonomialChooser(state.rates, stretches, price, self.costs.field, limits)

    def _read(self, cell: _OpenCell, tape: Tape, step: ValidatedStep) -> float:
        """Learn from a step. Returns its truncation over that which is allowed."""
        state, prices = cell.state, self._prices_at(cell)
        sources, size = 2 * tape.sources / state.length, len(prices)
        truncated = np.maximum(sources[ErrorSource.TRUNCATION] - sources[ErrorSource.ROUNDING], 0)
        # The series' own last terms count too, through the Jacobian.
        jacobian = step.jacobian.magnitudes().reshape(size, size)
        truncated += 2 * step.mean_offset @ jacobian / state.length
        layer, field = probes.smooth_layer(tape), tape.operations[-1].value
        assert layer is not None
        state.rates = rates_of(field.space, abs(layer.value.floats()).sum(axis=1))
        # An axis that is read may act after the network. A linear plant fills the lower degrees.
        read, later = slice(self.plan.count), rates_of(field.space, abs(field.floats()) @ prices, 3)
        state.rates[read] = np.maximum(state.rates, later)[read]
        state.unit = truncated / (self._chooser(cell, 1).left_out(state.monomials) + TINY**0.5)

        truncation = float(truncated @ prices)
        slope, curvature = sources[[ErrorSource.SLOPE_TRUNCATION, ErrorSource.CURVATURE]] @ prices
        small = TUNING.noticeable * max(truncation, CHARTING.usual)
        order = state.slope_order + int(slope > small) - int(slope < small / TUNING.far)
        state.slope_order = min(max(order, 1), TUNING.network_slope_order)
        state.aids |= Aid.NARROW * bool(curvature > small)
        return truncation


def _step_to(clocks: ClockPlan, time: float, begin: Time, state: CellState, exact: bool) -> Step:
    """In few digits, unless it is `exact` or the last, which bring all the cells to one clock."""
    is_last = time == clocks.times[-1]
    if is_last and clocks.ends_on_landmark:
        return Step(None, (), state.shape(), 1, state.aids)
    change = clocks.at(time) - begin.clock
    bits = CHARTING.last_bits if is_last or exact else CHARTING.clock_bits
    unit = ldexp(1, frexp(change[0])[1] - bits)
    length, *tilt = (np.round(change / unit) * unit).tolist()
    return Step(length, tuple(tilt), state.shape(), 1, state.aids)
