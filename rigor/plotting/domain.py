"""The map of safe, unsafe and undecided starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rigor.checker.odds import risk_of, with_risk
from rigor.model.problem import Problem
from rigor.plotting.canvas import label_of, plain
from rigor.proof.records import Certificate
from rigor.reporting.cells import tabulate
from rigor.reporting.colours import COLOURS
from rigor.reporting.projection import verdict_polygons
from rigor.simulation.simulate import domain_box

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_map(
    ax: Axes,
    problem: Problem,
    certificate: Certificate,
    shown: Sequence[int],
    fixed: Mapping[int, float],
) -> None:
    """Over one or two axes. Each other axis is `fixed` at a value, or else taken at its worst."""
    from matplotlib.collections import PolyCollection

    names, box = [axis.name for axis in problem.domain], domain_box(problem)
    slices = {axis: (x - box[axis, 0]) / np.ptp(box[axis]) for axis, x in fixed.items()}
    # A single axis is drawn as a strip.
    low, high = np.vstack([box[list(shown)], [0, 1]])[:2].T
    for verdict, parts in verdict_polygons(tabulate(problem, certificate), shown, slices).items():
        if len(parts):
            polygons = PolyCollection(list(low + parts * (high - low)), label=verdict)
            # Smoothing would leave a seam between neighbours.
            polygons.set(facecolor=COLOURS[verdict], linewidth=0, antialiased=False)
            ax.add_collection(polygons)
    example = certificate.counterexample
    if example and all(float(example.start[names[axis]]) == x for axis, x in fixed.items()):
        x, y, *_ = [*(float(example.start[names[axis]]) for axis in shown), 0.5]
        ax.plot(x, y, "X", mfc="white", mec="black", ms=9, clip_on=False, label="counterexample")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_xlabel(label_of(problem, names[shown[0]]))
    if len(shown) == 2:
        ax.set_ylabel(label_of(problem, names[shown[1]]))
    else:
        ax.set_yticks([])
    notes = [f"{names[axis]} = {x:g}" for axis, x in fixed.items()]
    if hidden := [name for axis, name in enumerate(names) if axis not in {*shown, *fixed}]:
        notes.append(f"the worst over {', '.join(hidden)}")
    verdict = with_risk(certificate.verdict, risk_of(problem))
    ax.set_title(plain("; ".join([f"{problem.name}: {verdict}", *notes])))
    ax.legend(loc="lower left")
