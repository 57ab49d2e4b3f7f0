"""Tubes, over time or in a plane, with the limits and the counterexample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rigor.checker.odds import risk_of, with_risk
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Problem, Requirement, until_clause
from rigor.plotting.canvas import label_of, plain
from rigor.plotting.endings import Endings
from rigor.proof.records import Certificate
from rigor.proof.slabs import Floats
from rigor.reporting.colours import BAND, COUNTEREXAMPLE, LIMIT
from rigor.reporting.limits import limits_of
from rigor.reporting.tubes import Tube
from rigor.simulation.floats import FloatEvaluator
from rigor.simulation.result import trajectory_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_tubes(
    ax: Axes,
    problem: Problem,
    certificate: Certificate,
    tubes: Sequence[Tube],
    shown: Mapping[str, Node],
) -> None:
    """`shown` has the horizontal quantity and then the vertical: time, or a column of the tubes."""
    from matplotlib.collections import PolyCollection

    horizon = approximate(problem.horizon)
    (across, _), (upward, vertical) = shown.items()
    limits = _limits(problem, upward, vertical) if across == TIME else []
    # A plot with no limits of its own lasts for as long as any requirement does.
    wanted = [requirement for requirement, _ in limits] or problem.requirements
    endings = Endings(problem, [tube.path for tube in tubes], certificate.counterexample)
    ends = [(tube, endings.time(endings.by_path[tube.path], wanted)) for tube in tubes]
    boxes = np.concatenate(
        [_boxes(tube, list(shown))[tube.times[:, 0] < end] for tube, end in ends]
    )
    finite = np.isfinite(boxes).all(axis=1)
    corners = list(boxes[finite][:, [[0, 2], [1, 2], [1, 3], [0, 3]]])
    # An outline keeps the tube of a single start in sight.
    ax.add_collection(PolyCollection(corners, color=BAND, linewidth=0.6, label="certified tubes"))
    end = endings.time(endings.example, wanted)
    if (path := _counterexample(problem, certificate, list(shown.values()), end)) is not None:
        ax.plot(*path, color=COUNTEREXAMPLE, label="counterexample, simulated")
    ax.autoscale_view()
    for requirement, levels in limits:
        _draw_limit(ax, requirement, levels, endings.time(endings.every, [requirement]))
    if across == TIME:
        # Room to the right keeps a jump at the end in sight.
        ax.set_xlim(0, min(1.02 * endings.time(endings.every, wanted), horizon) or horizon)
    reached = (len(t.times) and t.times[-1, 1] >= min(end, horizon) for t, end in ends)
    whole = finite.all() and all(reached)
    note = "" if whole else "; some tubes end early"
    verdict = with_risk(certificate.verdict, risk_of(problem))
    ax.set_title(plain(f"{problem.name}: {verdict}{note}"))
    ax.set(xlabel=label_of(problem, across), ylabel=label_of(problem, upward))
    ax.legend(
        loc="best" if len(corners) < 5000 else "upper right"
    )  # The best place is slow to find.


def _boxes(tube: Tube, names: Sequence[str]) -> Floats:
    """Rows of (left, right, bottom, top)."""
    columns = {TIME: tube.times}
    for index, name in enumerate(tube.states):
        columns[name] = np.column_stack([tube.low[:, index], tube.high[:, index]])
    return np.hstack([columns[name] for name in names])


def _counterexample(
    problem: Problem, certificate: Certificate, nodes: list[Node], end: float
) -> Floats | None:
    if (example := certificate.counterexample) is None:
        return None
    start = {axis.name: float(example.start[axis.name]) for axis in problem.domain}
    columns = trajectory_of(problem, list(start.values()), signals=example.signals).table()
    columns |= {name: np.full_like(columns[TIME], start[name]) for name in problem.parameters}
    # The end comes from a coarser simulation.
    rows = np.array(list(columns.values()))[:, columns[TIME] <= end * (1 + 1e-6)]
    return FloatEvaluator(nodes, list(columns))(rows)


def _limits(problem: Problem, text: str, node: Node) -> list[tuple[Requirement, list[float]]]:
    """Those on the quantity itself, and those on its size."""
    size, found = f"abs({''.join(text.split())})", []
    for requirement in problem.requirements:
        levels = []
        for limit in limits_of(problem, requirement):
            if limit.expression is node:
                levels.append(limit.value)
            elif "".join(limit.text.split()) == size:
                levels += [-limit.value, limit.value]
        if levels:
            found.append((requirement, levels))
    return found


def _draw_limit(ax: Axes, requirement: Requirement, levels: list[float], latest: float) -> None:
    begin, end = map(approximate, requirement.during)
    if latest < begin:
        return
    window, style = [begin, min(end, latest)], "_" if begin == end else "--"
    label = plain(f"limit of {requirement.name} ({requirement.when}{until_clause(requirement)})")
    for level in levels:
        ax.plot(window, [level] * 2, style, color=LIMIT, ms=14, clip_on=False, label=label)
        label = ""
