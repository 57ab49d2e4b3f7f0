"""Tubes for the report, found by taking the steps of one or two leaves again."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from math import inf

import numpy as np

from rigor.arithmetic.backends import backend_for
from rigor.errors import EnclosureError
from rigor.proof.flow import Flow
from rigor.proof.leaf import box_of_path
from rigor.proof.records import CellVerdict, Certificate, Leaf
from rigor.proof.system import System, system_for
from rigor.reporting.tubes import Tube


def tubes_of(certificate: Certificate, max_steps: float = inf) -> list[Tube]:
    """For the leaf with the largest unsafe cell, where the search puts its counterexample, and
    the one with the largest safe cell. Always in binary64, which is fine enough to draw.

    A leaf that would take the steps past `max_steps` is left out.
    """
    system = system_for(certificate.source, backend_for())
    verdicts: tuple[CellVerdict, ...] = ("unsafe", "safe")
    chosen = (_with_largest_cell(certificate.leaves, verdict) for verdict in verdicts)
    tubes = []
    for leaf in {leaf.path: leaf for leaf in chosen if leaf}.values():
        if len(leaf.steps) <= max_steps and (tube := _tube(system, leaf)):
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


def _tube(system: System, leaf: Leaf) -> Tube | None:
    times, ranges, boxes = [], [], []
    # The certificate may be unchecked. A tube ends at the first step that is wrong or too large.
    with suppress(EnclosureError, ValueError):
        flow = Flow(system, box_of_path(system.problem, leaf.path))
        front = flow.start(leaf.steps[0].shape)
        for step in leaf.steps:
            front, slab = flow.advance(front, step)
            times.append(slab.given.ranges()[0])
            ranges.append([pair for group in slab.groups for pair in group.states.ranges()])
            boxes.append(np.concatenate([group.box for group in slab.groups]))
    if not times:
        return None
    ends, errors = np.array(ranges), np.array(boxes)
    low = np.nextafter(ends[:, :, 0] - errors, -np.inf)
    high = np.nextafter(ends[:, :, 1] + errors, np.inf)
    return Tube(leaf.path, system.states, np.array(times), low, high)
