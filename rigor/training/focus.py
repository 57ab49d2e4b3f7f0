"""The starts that a certificate did not prove safe. They only steer training, so go unchecked."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigor.errors import InputError
from rigor.model.document import parse_document
from rigor.model.messages import place
from rigor.model.problem import Problem
from rigor.model.reader import read_problem
from rigor.proof import container, cover
from rigor.simulation.simulate import domain_box
from rigor.training.extremals import Array
from rigor.training.scenarios import Scenario, initial_states

_PROBES = 1000


@dataclass(frozen=True)
class Focus:
    problem: Problem
    # The unsafe and undecided cells, indexed [cell, axis, end], and each one's share of the domain.
    boxes: Array
    shares: Array
    # How many of the problem's states the optimal-control problem starts from.
    size: int

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Starts that are uniform over the cells, one column each."""
        return self.states(count, rng)[: self.size]

    def states(self, count: int, rng: np.random.Generator) -> Array:
        boxes = rng.choice(self.boxes, count, p=self.shares / self.shares.sum())
        return initial_states(self.problem, rng.uniform(boxes[..., 0], boxes[..., 1]).T)


def read_focus(path: Path, scenario: Scenario) -> Focus:
    certificate = container.read(path)
    with place(path):
        problem = read_problem(certificate.source)
        _require_same_plant(problem, scenario)
        paths = [
            leaf.path + cell.path
            for leaf in certificate.leaves
            for cell in leaf.cells
            if cell.verdict != "safe"
        ]
        if not paths:
            raise InputError("every cell is safe, so there is nothing to focus on")
        domain = domain_box(problem)
        unit = np.array([cover.unit_box(cell, len(domain)) for cell in paths], dtype=float)
        boxes = domain[:, :1] + unit.reshape(len(paths), len(domain), 2) * np.diff(domain)
        shares = np.array([cover.share(cell) for cell in paths], dtype=float)
        focus = Focus(problem, boxes, shares, len(scenario.spread))
        _require_within_spread(focus, scenario)
    return focus


def _require_same_plant(problem: Problem, scenario: Scenario) -> None:
    """The box, horizon and requirements may differ, and there may be further names."""
    mismatch = f"its problem is not the {scenario.name} scenario"
    if list(problem.initial) != list(scenario.problem.initial):
        raise InputError(f"{mismatch}: the states must be {', '.join(scenario.problem.initial)}")
    theirs, ours = parse_document(problem.source.text), parse_document(scenario.problem.source.text)
    for table in ("constants", "controller", "definitions", "dynamics"):
        for key, value in ours[table].items():
            if key != "network" and theirs.get(table, {}).get(key) != value:
                raise InputError(f"{mismatch}: [{table}] {key} must be {value}")


def _require_within_spread(focus: Focus, scenario: Scenario) -> None:
    offsets = np.abs(focus.states(_PROBES, np.random.default_rng(0)).T - scenario.nominal)
    spreads = np.pad(scenario.spread, (0, len(scenario.nominal) - focus.size))
    rows = zip(focus.problem.initial, offsets.max(axis=0), scenario.nominal, spreads, strict=True)
    for name, offset, centre, spread in rows:
        if not offset <= spread + 1e-9:
            raise InputError(
                f"[initial] {name} leaves {centre:.9g} +/- {spread:.3g}, "
                f"the region that the {scenario.name} scenario has optimal trajectories for"
            )
