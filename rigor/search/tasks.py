"""The unit of work: try one box as a leaf. Its result depends on nothing but its arguments."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from rigor.arithmetic.backends import backend_for
from rigor.model.problem import Source
from rigor.proof import cover
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf
from rigor.proof.system import System, system_for
from rigor.search.cells import Goal, halvings_of, trace_cells
from rigor.search.claims import portable, undecided_cell
from rigor.search.integrate import Attempt, Limits, finest_tolerance, integrate
from rigor.search.steering import traits_of
from rigor.simulation.simulate import domain_box, simulate

TIGHTENING = 30
# Microseconds for each monomial of a step, and steps.
COSTLY, GLANCE = 0.8, 24


@dataclass(frozen=True)
class Job:
    """What all the tasks of a run share."""

    source: Source
    arithmetic: str
    precision: int
    tight: bool
    # See `Limits`.
    ceilings: tuple[float, ...]
    # Whether some simulated start broke down, so that splitting may be in vain.
    breakdown_seen: bool


@dataclass(frozen=True)
class Task:
    path: str
    tolerance: float
    # The share of the domain that may stay undecided, once a violation is known.
    allowance: float
    violation_known: bool


@dataclass(frozen=True)
class Result:
    leaf: Leaf
    # The two halves, if the leaf needs splitting.
    halves: tuple[Task, ...]
    # Whether a smaller allowance could decide more.
    improvable: bool
    attempts: int
    steps: int


def solve(job: Job, task: Task) -> Result:
    system = system_for(job.source, backend_for(job.arithmetic, job.precision))
    axes, box = len(system.problem.domain), box_of_path(system.problem, task.path)
    # Without a network, it costs little to give both sides of every bound.
    thorough = job.tight or not system.groups[0].has_network
    finest, attempts, steps = finest_tolerance(system), 0, 0
    # A costly problem gets two leaves at least, which share the work of proving and of checking.
    # A glance at the whole domain only finds the axis.
    costly = system.groups[0].has_network and traits_of(system).costs.per_monomial > COSTLY
    glance = costly and axes and not task.path
    while True:
        limits = Limits(task.tolerance, thorough, job.ceilings)
        attempt = integrate(system, box, limits._replace(steps=GLANCE) if glance else limits)
        attempts, steps = attempts + 1, steps + attempt.tried
        leaf, enough, stuck = _trace(system, task.path, attempt, _goal(job, task, axes))
        one_sided = job.tight and attempt.failure and not job.breakdown_seen
        if enough and not (one_sided and len(task.path) < 8 * axes):
            improvable = any(cell.verdict == "undecided" for cell in leaf.cells)
            return Result(leaf, (), improvable, attempts, steps)
        blame, needs_flow = attempt.steering.blame, stuck or bool(attempt.failure)
        too_loose = needs_flow and attempt.steering.tolerated > blame.sum() and not glance
        if too_loose and task.tolerance > finest:
            task = replace(task, tolerance=max(finest, task.tolerance / TIGHTENING))
            continue
        if not axes:
            in_vain = True
        elif attempt.failure:
            in_vain = job.breakdown_seen and _breaks_down_throughout(system, task.path)
        else:
            in_vain = stuck and not blame.sum() > 0.05
        if in_vain:
            return Result(leaf, (), False, attempts, steps)
        blamed = needs_flow and np.isfinite(blame).all() and blame.max() > 0
        axis = np.argmax(blame) if blamed else np.argmin(halvings_of(task.path, axes))
        halves = tuple(replace(task, path=path) for path in cover.halves(task.path, int(axis)))
        return Result(leaf, halves, False, attempts, steps)


def _goal(job: Job, task: Task, axes: int) -> Goal:
    """A boundary across the domain leaves about its band's thickness undecided.

    In few dimensions, more cells cost little. A boundary through a leaf is about as wide as it.
    """
    thickness = task.allowance * (0.2, 0.2, 0.4, 0.85)[min(axes, 3)]
    sides = 0.5 ** np.array(halvings_of(task.path, axes), dtype=float)
    allowance = 0.1 * task.allowance * 2 ** (len(task.path) / max(axes, 1))
    return Goal(task.violation_known, thickness / sides, allowance, job.tight)


def _trace(system: System, path: str, attempt: Attempt, goal: Goal) -> tuple[Leaf, bool, bool]:
    """The leaf, and the rest of its `Tracing`. A broken flow that decides nothing is left out."""
    if attempt.proof is not None:
        cells, enough, stuck = trace_cells(system, attempt.proof.regions, attempt.failure, goal)
        if not attempt.failure or any(cell.verdict != "undecided" for cell in cells):
            return portable(system, Leaf(path, tuple(attempt.proof.steps), cells)), enough, stuck
    leaf = Leaf(path, (), (undecided_cell(system, attempt.failure),))
    return leaf, goal.violation_known and goal.allowance >= 1, True


def _breaks_down_throughout(system: System, path: str) -> bool:
    """Whether the simulation itself fails, at the box's centre and at some of its corners."""
    domain = domain_box(system.problem)
    unit = np.array(cover.unit_box(path, len(domain)), dtype=float)
    box = domain[:, :1] + unit * np.diff(domain)
    starts = [box.mean(axis=1), *itertools.islice(itertools.product(*box), 16)]
    outcome = simulate(system.problem, np.array(starts), tolerance=1e-6)
    return bool((outcome.failed & ~outcome.holds.all(axis=1)).all())
