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
from rigor.search.cells import Tracing, trace_cells
from rigor.search.claims import undecided_cell
from rigor.search.integrate import Attempt, Limits, finest_tolerance, integrate
from rigor.search.simulate import domain_box, simulate

TIGHTENING = 30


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
    allowance = _allowance(task, axes)
    # Without a network, it costs little to give both sides of every bound.
    thorough = job.tight or not system.groups[0].has_network
    finest = finest_tolerance(system)
    attempts = steps = 0
    while True:
        attempt = integrate(system, box, Limits(task.tolerance, thorough, job.ceilings))
        attempts, steps = attempts + 1, steps + attempt.tried
        tracing = _trace(system, attempt, allowance, task.violation_known, job.tight)
        verdicts = {cell.verdict for cell in tracing.cells}
        known = task.violation_known or "unsafe" in verdicts
        enough = tracing.undecided <= (allowance if known else 0)
        unfinished = job.tight and attempt.failure and not job.breakdown_seen
        if enough and not (unfinished and len(task.path) < 8 * axes):
            return _result(task, attempt, tracing, (), tracing.undecided > 0, attempts, steps)
        steering = attempt.steering
        needs_flow = tracing.stuck > 0 or bool(attempt.failure)
        if needs_flow and steering.tolerated > steering.blame.sum() and task.tolerance > finest:
            task = replace(task, tolerance=max(finest, task.tolerance / TIGHTENING))
            continue
        halves: tuple[Task, ...] = ()
        if axes and _splitting_may_help(job, system, task, attempt, tracing):
            axis = _axis(task.path, steering.blame if needs_flow else np.zeros(axes))
            halves = tuple(replace(task, path=path) for path in cover.halves(task.path, axis))
        return _result(task, attempt, tracing, halves, False, attempts, steps)


def _allowance(task: Task, axes: int) -> float:
    """The share of a leaf that may stay undecided.

    A boundary through a leaf is about as wide as the leaf, and one through the domain meets up to
    twice as many leaves as a flat cut would. In few dimensions, more cells cost little.
    """
    spent = 0.2 if axes < 2 else 0.5 if axes == 2 or task.path else 0.98
    return float(task.allowance * spent * 2 ** (len(task.path) / max(axes, 1)))


def _trace(system: System, attempt: Attempt, allowance: float, known: bool, tight: bool) -> Tracing:
    if attempt.proof is not None:
        regions = attempt.proof.regions
        tracing = trace_cells(system, regions, attempt.failure, allowance, known, tight)
        if tracing.undecided < 1 or not attempt.failure:
            return tracing
    return Tracing((undecided_cell(system, attempt.failure),), 1.0, 1.0)


def _result(
    task: Task,
    attempt: Attempt,
    tracing: Tracing,
    halves: tuple[Task, ...],
    improvable: bool,
    attempts: int,
    steps: int,
) -> Result:
    useful = attempt.proof is not None and (tracing.undecided < 1 or not attempt.failure)
    taken = tuple(attempt.proof.steps) if attempt.proof and useful else ()
    return Result(Leaf(task.path, taken, tracing.cells), halves, improvable, attempts, steps)


def _splitting_may_help(
    job: Job, system: System, task: Task, attempt: Attempt, tracing: Tracing
) -> bool:
    if not attempt.failure:
        # With errors at the level of rounding, only the budget for cells can be at fault.
        return not tracing.stuck or attempt.steering.blame.sum() > 0.05
    return not (job.breakdown_seen and _breaks_down_throughout(system, task.path))


def _breaks_down_throughout(system: System, path: str) -> bool:
    """Whether the simulation itself fails, at the box's centre and at some of its corners."""
    domain = domain_box(system.problem)
    unit = np.array(cover.unit_box(path, len(domain)), dtype=float)
    box = domain[:, :1] + unit * np.diff(domain)
    starts = [box.mean(axis=1), *itertools.islice(itertools.product(*box), 16)]
    outcome = simulate(system.problem, np.array(starts), tolerance=1e-6)
    return bool((outcome.failed & ~outcome.holds.all(axis=1)).all())


def _axis(path: str, blame: np.typing.NDArray[np.float64]) -> int:
    counts = [path.lower().count(cover.halves("", axis)[0]) for axis in range(len(blame))]
    if not (np.isfinite(blame).all() and blame.max() > 0):
        return int(np.argmin(counts))
    return int(blame.argmax())
