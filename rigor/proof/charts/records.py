"""What a certificate holds of a chart. None of it is believed until it is checked."""

from __future__ import annotations

from typing import NamedTuple

from rigor.proof.records import Stage

# The way of advancing whose steps are `Chart`s.
CHARTS = "charts"
MAX_CHART_STAGES = 4096

Rows = tuple[tuple[float, ...], ...]


class Monomials(NamedTuple):
    """Those of weighted degree up to `order`, with one weight for each axis."""

    weights: tuple[int, ...]
    order: int


class Chart(NamedTuple):
    """A box of states and times, and a flow from it.

    Its points are centre + eta frame, for eta in [-1, 1]^k. A point has an entry for each state and
    then one for time. The first entries of eta are those of the leaf's coordinates that the
    dynamics or the requirements read.
    """

    centre: tuple[float, ...]
    frame: Rows
    # Taylor stages, whose paths halve eta. Each comes after those whose boxes hold its own.
    stages: tuple[Stage, ...]
    # Those of the one map of eta that stands for all the cells, and of the result over the leaf.
    # A *closing* chart has no such map and no error frame, and the flow ends with its cells.
    merged: Monomials | None
    composed: Monomials
    # The directions in which new errors are boxed.
    error_frame: Rows
    # In a *traced* chart, each step is merged and composed too. These are as `merged` and
    # `composed`, with one more weight, for the step's own time.
    traced: tuple[Monomials, Monomials] | None = None
