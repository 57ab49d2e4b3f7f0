"""Decides which charts to trace, and with which monomials."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.space import space
from rigor.proof.charts.cells import CellProof, abreast
from rigor.proof.charts.merging import merged
from rigor.proof.charts.monitors import ChartView, standing_for
from rigor.proof.charts.polynomials import chebyshev
from rigor.proof.charts.proof import ChartProof
from rigor.proof.charts.records import Chart, Monomials
from rigor.proof.crossing import Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.pieces import UNKNOWN
from rigor.proof.slabs import Floats
from rigor.search.charts.planning import shares_of
from rigor.search.charts.rates import monomials_for
from rigor.search.charts.tuning import CHARTING
from rigor.search.tuning import TUNING


def is_in_doubt(
    proof: ChartProof, cells: Mapping[str, CellProof], requirement: int, margin: float
) -> bool:
    """Whether the next chart, which has these cells, may decide a requirement for some starts but
    not for all."""
    monitor = proof.monitors[requirement]
    own = [watch.monitors[requirement] for cell in cells.values() for watch in cell.watches]
    if isinstance(monitor, Crossing):
        return not monitor.crossed and any(each.pieces for each in own)
    if not isinstance(monitor, Extremum) or monitor.covered or monitor.first == monitor.last:
        return False
    whole = standing_for(own, ChartView(UNKNOWN, None, None))
    if not whole or min(whole.high, monitor.upper) < 0:
        return False
    return whole.low < TUNING.noticeable * margin + whole.error


def traced_monomials(
    ends: Iterable[Model],
    chart: Chart,
    cells: Mapping[str, CellProof],
    harm: Floats,
    allowed: float,
) -> tuple[Monomials, Monomials]:
    """The fewest that leave out about the `allowed` harm: of a step over the chart, and of one over
    the leaf. They are guessed from those of the chart, and from the points at its two `ends`."""
    assert chart.merged is not None
    steps = [parts for moment, parts in abreast(cells.values()) if not moment.instant]
    steps = steps[:: max(1, len(steps) // TUNING.patience)]
    steps = [[(path, chebyshev(points)) for path, points in parts] for parts in steps]
    degree = 1 + max(
        _least_order(points.space.exponents[:, -1], points.floats(), harm, allowed)
        for parts in steps
        for _, points in parts
    )
    weights, order = chart.merged
    roomy = _with_time(Monomials(weights, order + 2 * min(weights)), degree + 1)
    roomy = monomials_for(*roomy, CHARTING.most_traced)
    wide = space(*roomy)
    series = (merged({path: points.into(wide) for path, points in parts}) for parts in steps)
    order = max(_least_order(wide.degrees, each.floats(), harm, allowed) for each in series)
    own = roomy._replace(order=max(order, min(weights) + roomy.weights[-1]))

    # Products in the composition leave out more than the points' own terms show.
    (weights, most), allowed = chart.composed, allowed * TUNING.noticeable
    order = max(
        _least_order(end.space.exponents[:, :-1] @ weights, end.floats(), harm, allowed)
        for end in ends
    )
    order = min(most, max(order + min(weights), 2 * max(weights), degree))
    return own, _with_time(Monomials(weights, order), degree)


def _with_time(monomials: Monomials, degree: int) -> Monomials:
    weights, order = monomials
    return Monomials((*weights, max(1, order // degree)), order)


def _least_order(degrees: np.typing.ArrayLike, terms: Floats, harm: Floats, allowed: float) -> int:
    """Above which the points' terms, of these degrees, do no more harm than is allowed."""
    sizes = np.bincount(degrees, shares_of(terms[:, :-1], harm))
    return int(np.count_nonzero(np.cumsum(sizes[:0:-1]) > allowed))
