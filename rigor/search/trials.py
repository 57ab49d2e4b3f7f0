"""Flows under the signals that do a leaf most harm, which can prove its starts unsafe."""

from __future__ import annotations

from collections.abc import Mapping
from math import inf

import numpy as np

from rigor.model.problem import Signal
from rigor.proof import cover
from rigor.proof.encoding import MAX_TRIALS
from rigor.proof.evidence import Evidence
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf, Trial
from rigor.proof.system import System
from rigor.search.integrate import Integration
from rigor.search.stepping.controller import StepController
from rigor.search.tolerances import Tolerances
from rigor.search.tuning import TUNING
from rigor.simulation.simulate import domain_box, simulate
from rigor.simulation.worst import worst_case


def trials_for(
    system: System, leaf: Leaf, tolerances: Tolerances, thorough: bool
) -> list[tuple[Trial, Evidence]]:
    """Taylor flows, under each of the harmful signals."""
    found, box = list[tuple[Trial, Evidence]](), box_of_path(system.problem, leaf.path)
    for signals in harmful_signals(system, leaf):
        controller = StepController(system, tolerances._replace(split=inf), False, signals)
        flow = Integration(system, box, controller, signals, path=leaf.path)
        if (attempt := flow.run(thorough=thorough)).proof is not None:
            found.append((Trial(signals, attempt.stages), attempt.proof.evidence()))
    return found


def harmful_signals(system: System, leaf: Leaf) -> list[Mapping[str, Signal]]:
    """One set for each requirement that some signal is seen to violate within the leaf."""
    problem, axes = system.problem, len(system.starts)
    paths = [leaf.path + cell.path for cell in leaf.cells if cell.verdict == "undecided"]
    if not paths:
        return []
    low, high = domain_box(problem).T
    boxes = np.array([cover.unit_box(path, axes) for path in paths], dtype=float).reshape(
        len(paths), axes, 2
    )
    centre = np.average(boxes.mean(axis=2), axis=0, weights=[0.5 ** len(path) for path in paths])
    sides = np.array(cover.unit_box(leaf.path, axes), dtype=float).reshape(axes, 2)
    corners = sides[
        np.arange(axes), np.random.default_rng(0).integers(0, 2, (TUNING.corners, axes))
    ]
    starts = low + (high - low) * np.vstack([centre, np.unique(corners, axis=0)])
    found: list[Mapping[str, Signal]] = []
    for index in range(len(problem.requirements)):
        signals = worst_case(problem, starts[0], index, move_start=False).signals
        excesses = simulate(problem, starts, TUNING.simulation_tolerance, signals).excesses
        if (excesses[:, index] > 0).any():
            found.append(signals)
    return found[:MAX_TRIALS]
