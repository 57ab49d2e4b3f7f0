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
from rigor.proof.cuts import MILLION, millionths_on, safe_side
from rigor.proof.records import Cell
from rigor.simulation.simulate import domain_box
from rigor.training.extremals import Array
from rigor.training.scenarios import Scenario, initial_states

_PROBES = 1000


@dataclass(frozen=True)
class Focus:
    problem: Problem
    # Boxes around what is not safe of each cell, indexed [cell, axis, end], and that part's share
    # of the domain.
    boxes: Array
    shares: Array
    # As [cell, axis] and [cell]: a box's safe side, in its coordinates, which run from -1 to 1.
    normals: Array
    levels: Array
    # How many of the problem's states the optimal-control problem starts from.
    size: int

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Starts that are uniform over what is not safe, one column each."""
        return self.states(count, rng)[: self.size]

    def states(self, count: int, rng: np.random.Generator) -> Array:
        cells = rng.choice(len(self.boxes), count, p=self.shares / self.shares.sum())
        points, pending = np.zeros((count, self.boxes.shape[1])), np.arange(count)
        # With m axes, at least 1 / m! of a box is off its safe side.
        while len(pending):
            points[pending] = rng.uniform(-1, 1, points[pending].shape)
            sums = (points[pending] * self.normals[cells[pending]]).sum(axis=1)
            pending = pending[sums <= self.levels[cells[pending]]]
        return initial_states(self.problem, _within(self.boxes[cells], points[..., None])[..., 0].T)


def read_focus(path: Path, scenario: Scenario) -> Focus:
    certificate = container.read(path)
    with place(path):
        problem = read_problem(certificate.source)
        _require_same_plant(problem, scenario)
        domain = domain_box(problem)
        parts = [
            part
            for leaf in certificate.leaves
            for cell in leaf.cells
            if (part := _unproved(leaf.path + cell.path, cell, len(domain)))
        ]
        if not parts:
            raise InputError("every cell is safe, so there is nothing to focus on")
        boxes, shares, normals, levels = map(np.array, zip(*parts, strict=True))
        focus = Focus(
            problem, _within(domain, boxes), shares, normals, levels, len(scenario.spread)
        )
        _require_within_spread(focus, scenario)
    return focus


def _unproved(path: str, cell: Cell, axes: int) -> tuple[Array, float, Array, float] | None:
    """A row of a `Focus`, with its box inside [-1, 1]^m. None if the whole cell is safe."""
    if cell.verdict == "safe":
        return None
    box = 2 * np.array(cover.unit_box(path, axes), dtype=float).reshape(axes, 2) - 1
    side = safe_side(cell.cut) if cell.cut else None
    if side and len(side[0]) != axes:
        raise InputError("a cut does not fit the domain's axes")
    share = float(cover.share(path)) * (1 - millionths_on(side) / MILLION)
    if not (share and side and any(side[0])):
        return (box, share, np.zeros(axes), -np.inf) if share else None
    # The part reaches so far along each axis from the corner where the sum is greatest.
    normal, depth = np.array(side[0], dtype=float), sum(map(abs, side[0])) - side[1]
    with np.errstate(divide="ignore"):
        radii = np.minimum(1, depth / abs(normal) / 2)
    centres = np.sign(normal) * (1 - radii)
    ends = np.column_stack([centres - radii, centres + radii])
    return _within(box, ends), share, normal * radii, abs(normal * radii).sum() - depth


def _within(boxes: Array, places: Array) -> Array:
    """From [-1, 1] to the ranges in the last index of `boxes`."""
    scaled: Array = boxes[..., :1] + (places + 1) / 2 * np.diff(boxes)
    return scaled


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
