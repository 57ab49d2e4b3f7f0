"""Takes a leaf from chart to chart, along a plan."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from copy import copy

import numpy as np

from rigor.kernels.rigorous.space import space
from rigor.model.problem import Signal
from rigor.proof import cover
from rigor.proof.charts.cells import CellProof
from rigor.proof.charts.merging import merged
from rigor.proof.charts.polynomials import chebyshev
from rigor.proof.charts.proof import ChartEntry, ChartProof
from rigor.proof.charts.records import Chart, Monomials, Rows
from rigor.proof.leaf import box_of_path
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.charts.frames import box_for, error_frame
from rigor.search.charts.planning import ChartPlan, shares_of
from rigor.search.charts.rates import monomials_for, rates_of, weights_for
from rigor.search.charts.stepping import CellController
from rigor.search.charts.tracing import is_in_doubt, traced_monomials
from rigor.search.charts.tuning import CHARTING


def blank_chart(composed: Monomials) -> Chart:
    """Enough to start a proof with."""
    return Chart((), (), (), composed, composed, ())


def start_of(system: System, path: str) -> ChartProof:
    """The linear part of a leaf's start, for a pilot."""
    linear = blank_chart(Monomials((1,) * len(system.starts), 1))
    return ChartProof(system, box_of_path(system.problem, path), linear)


class ChartedFlow:
    """Its steps' errors come to a harm of about `share`. It traces each chart that leaves one of
    the `watched` requirements in doubt."""

    def __init__(
        self,
        plan: ChartPlan,
        share: float,
        watched: Collection[int] = (),
        most_terms: int = CHARTING.most_outer_terms,
    ) -> None:
        self.plan, self.share, self.controller = plan, share, CellController(plan, share)
        self.watched, self.most_terms, self.charts = watched, most_terms, list[Chart]()
        # The harm of the errors so far, and the sample that has been reached.
        self.harm, self.reached = 0.0, 0

    def first_proof(self, signals: Mapping[str, Signal] | None = None) -> ChartProof:
        start, first = self.plan.start, blank_chart(self._composed(next(self.plan.ends())))
        return ChartProof(start.system, start.given.box, first, signals)

    def proofs(self, signals: Mapping[str, Signal] | None = None) -> Iterator[ChartProof]:
        """The proof after each chart. Raises EnclosureError."""
        proof = self.first_proof(signals)
        for last in self.plan.ends():
            yield (proof := self.cross(proof, last))

    def go_on_from(self, proof: ChartProof) -> None:
        """Which some other charts have given. It is taken to be at the nearest sample."""
        pilot, (mark, on_mark) = self.plan.pilot, proof.moment[:2]
        time = proof.points.states.floats()[0, -1]
        is_alike = [
            (each, sample in pilot.landmarks) == (mark, on_mark)
            for sample, each in enumerate(pilot.marks)
        ]
        gaps = np.where(is_alike, abs(pilot.times - time), np.inf)
        self._arrive(proof, int(gaps.argmin()) if any(is_alike) else self.plan.last)

    def _arrive(self, proof: ChartProof, sample: int) -> None:
        own = slice(self.plan.count, None)
        harms = shares_of(proof.points.errors.rows(), self.plan.harms[sample][own, own])
        self.harm, self.reached = float(harms.sum()), sample
        if self.plan.two_sided:
            # It goes on whatever the harm, and steps far finer than that would be wasted.
            self.controller.aim_at(self.share * max(1.0, self.harm))

    def _composed(self, last: int) -> Monomials:
        """A map keeps the terms that it gained where the leaf was widest. They change only when an
        axis has grown much stronger, since their tables are dear."""
        shares = self.plan.shares[: last + 2 * CHARTING.chart_samples].max(axis=0)
        weights = tuple(min(weight, CHARTING.outer_weight) for weight in weights_for(shares))
        if self.charts and max(np.subtract(self.charts[-1].composed.weights, weights)) < 2:
            return self.charts[-1].composed
        return monomials_for(weights, CHARTING.outer_order, CHARTING.most_outer_terms, copies=2)

    def cross(self, proof: ChartProof, last: int, traced: bool = False) -> ChartProof:
        """By one more chart, to that sample."""
        plan, count, first = self.plan, self.plan.count, self.reached
        centre, frame = box_for(proof, plan, first, last)
        chart = Chart(
            centre=tuple(centre[count:].tolist()),
            frame=_rows(frame[:, count:]),
            stages=(),
            merged=Monomials((1,) * len(frame), 1),
            composed=self._composed(last),
            error_frame=_rows(np.eye(len(frame) - count)),
        )
        entry = proof.enter(chart, traceable=traced or bool(self.watched))
        clocks = plan.clocks_for(first, last, centre, frame)
        shares = shares_of(frame, plan.pilot.metrics[first])
        abreast = traced or proof.traced is not None
        stages, cells = self.controller.cross(entry.start, clocks, shares, abreast)
        traced = traced or any(is_in_doubt(proof, cells, i, plan.margins[i]) for i in self.watched)
        if traced and len(cells) > 1 and not abreast:
            stages, cells = self.controller.cross(entry.start, clocks, shares, abreast=True)
        harm = plan.harms[last][count:-1, count:-1]
        allowed = CHARTING.merge_share * self.share * (last - first) / plan.last
        monomials, errors = _merging(cells, entry, harm, allowed)
        frame = error_frame(errors, harm)
        chart = chart._replace(stages=stages, merged=monomials, error_frame=_rows(frame))
        (after := copy(proof)).leave(chart, entry, cells)
        if traced:
            harm = plan.harms[[first, last], count:-1, count:-1].mean(axis=0)
            allowed = CHARTING.trace_share * min(max(self.share, self.harm), 1.0)
            ends = proof.points.states, after.points.states
            own, outer = traced_monomials(ends, chart, cells, harm, allowed)
            chart = chart._replace(traced=(own, monomials_for(*outer, self.most_terms, copies=2)))
            (after := copy(proof)).leave(chart, entry, cells)
        self.charts.append(chart)
        self._arrive(after, last)
        return after


def _merging(
    cells: Mapping[str, CellProof], entry: ChartEntry, harm: Floats, allowed: float
) -> tuple[Monomials, Floats]:
    """The fewest monomials that leave out little of the cells' map, and rows like its errors."""
    ends = {path: cell.front.strands[0].sets[0] for path, cell in cells.items()}
    series = {path: chebyshev(end.states) for path, end in ends.items()}
    axes = entry.start.flow.axes
    rates = np.zeros(axes)
    for path, model in series.items():
        depths = np.array([depth for _, depth in cover.intervals(path, axes)])
        own = rates_of(model.space, shares_of(model.floats(), harm))[:axes]
        rates = np.maximum(rates, own * 2.0**depths)
    weights, most = monomials_for(weights_for(rates), CHARTING.merge_order, CHARTING.most_merged)
    roomy = space((*weights, 0), most)
    terms = merged({path: model.into(roomy) for path, model in series.items()}).floats()
    tails = np.cumsum(np.bincount(roomy.degrees, shares_of(terms, harm), most + 2)[::-1])[::-1]
    order = max(int(np.argmax(tails[1:] <= allowed)), 2 * min(weights))
    highest = terms[roomy.degrees > min(order, most - min(weights))]
    # The errors that came in grow by the variation of the map's derivative.
    moved = roomy.exponents[:, axes - entry.errors.size : axes] @ entry.errors.box()
    bent = terms * (moved * (roomy.exponents.sum(axis=1) > 1))[:, None]
    errors = np.vstack([highest, bent, *(end.errors.rows() / len(ends) for end in ends.values())])
    return Monomials(tuple(min(weight, order) for weight in weights), order), errors


def _rows(matrix: Floats) -> Rows:
    return tuple(map(tuple, matrix.tolist()))
