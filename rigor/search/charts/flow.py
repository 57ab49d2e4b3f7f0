"""Takes a leaf from chart to chart, along a plan."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from itertools import pairwise

import numpy as np

from rigor.kernels.rigorous.space import space
from rigor.proof import cover
from rigor.proof.charts.merging import merged
from rigor.proof.charts.polynomials import chebyshev
from rigor.proof.charts.proof import ChartEntry, ChartProof
from rigor.proof.charts.records import Chart, Monomials, Rows
from rigor.proof.leaf import LeafProof
from rigor.proof.slabs import Floats
from rigor.search.charts.frames import box_for, error_frame
from rigor.search.charts.planning import ChartPlan, shares_of
from rigor.search.charts.rates import monomials_for, rates_of, weights_for
from rigor.search.charts.stepping import CellController
from rigor.search.charts.tuning import CHARTING
from rigor.search.tuning import TUNING


def blank_chart(composed: Monomials) -> Chart:
    """Enough to start a proof with."""
    return Chart((), (), (), composed, composed, ())


class ChartedFlow:
    """Its steps' errors come to a harm of about `share`."""

    def __init__(self, plan: ChartPlan, share: float) -> None:
        self.plan, self.share, self.controller = plan, share, CellController(plan, share)
        self.charts: list[Chart] = []
        # The harm of the errors so far, and whether every best moment has been reached.
        self.harm, self.may_decide = 0.0, False

    def proofs(self) -> Iterator[ChartProof]:
        """The proof after each chart. Raises EnclosureError."""
        plan, ends = self.plan, [0, *self.plan.ends()]
        system, box, target = plan.start.system, plan.start.given.box, max(plan.targets, default=0)
        proof = ChartProof(system, box, blank_chart(self._composed(ends[1])))
        for first, last in pairwise(ends):
            proof, own = self._cross(proof, first, last), slice(plan.count, None)
            harms = shares_of(proof.points.errors.rows(), plan.harms[last][own, own])
            self.harm, self.may_decide = float(harms.sum()), last >= target
            if last == target and plan.last - last < CHARTING.chart_samples:
                # What is left only adds witnesses.
                self.controller.quota = (1 + TUNING.noticeable) * self.controller.cost
            yield proof

    def _composed(self, last: int) -> Monomials:
        """A map keeps the terms that it gained where the leaf was widest. They change only when an
        axis has grown much stronger, since their tables are dear."""
        shares = self.plan.shares[: last + 2 * CHARTING.chart_samples].max(axis=0)
        weights = tuple(min(weight, CHARTING.outer_weight) for weight in weights_for(shares))
        if self.charts and max(np.subtract(self.charts[-1].composed.weights, weights)) < 2:
            return self.charts[-1].composed
        return monomials_for(weights, CHARTING.outer_order, CHARTING.most_outer_terms, copies=2)

    def _cross(self, proof: ChartProof, first: int, last: int) -> ChartProof:
        plan, count = self.plan, self.plan.count
        centre, frame = box_for(proof, plan, first, last)
        chart = Chart(
            centre=tuple(centre[count:].tolist()),
            frame=_rows(frame[:, count:]),
            stages=(),
            merged=Monomials((1,) * len(frame), 1),
            composed=self._composed(last),
            error_frame=_rows(np.eye(len(frame) - count)),
        )
        entry, clocks = proof.enter(chart), plan.clocks_for(first, last, centre, frame)
        shares = shares_of(frame, plan.pilot.metrics[first])
        stages, cells = self.controller.cross(entry.start, clocks, shares)
        harm = plan.harms[last][count:-1, count:-1]
        allowed = CHARTING.merge_share * self.share * (last - first) / plan.last
        monomials, errors = _merging(cells, entry, harm, allowed)
        frame = error_frame(errors, harm)
        self.charts.append(
            chart._replace(stages=stages, merged=monomials, error_frame=_rows(frame))
        )
        proof = copy(proof)
        proof.leave(self.charts[-1], entry, cells)
        return proof


def _merging(
    cells: Mapping[str, LeafProof], entry: ChartEntry, harm: Floats, allowed: float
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
