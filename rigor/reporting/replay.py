"""Chooses the tubes that a report draws."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

from rigor.proof.records import CellVerdict, Certificate, Leaf
from rigor.reporting.tubes import Tube, Tubes


def tubes_of(certificate: Certificate, max_steps: float = inf) -> list[Tube]:
    """For the leaves with the largest unsafe cell and the largest safe one, within `max_steps`."""
    verdicts: tuple[CellVerdict, ...] = ("unsafe", "safe")
    chosen = (_with_largest_cell(certificate.leaves, verdict) for verdict in verdicts)
    tubes, source = [], Tubes(certificate)
    for leaf in {leaf.path: leaf for leaf in chosen if leaf}.values():
        if len(leaf.steps) <= max_steps and len((tube := source.over(leaf.path)).times):
            tubes.append(tube)
            max_steps -= len(leaf.steps)
    return tubes


def _with_largest_cell(leaves: Sequence[Leaf], verdict: CellVerdict) -> Leaf | None:
    paths = (
        (len(path := leaf.path + cell.path), path, number)
        for number, leaf in enumerate(leaves)
        for cell in leaf.cells
        if cell.verdict == verdict and leaf.steps
    )
    best = min(paths, default=None)
    return None if best is None else leaves[best[2]]
