"""Picks the way of advancing by trying each.

Each way *dives*: it does the tasks on the way from the whole domain to one decided leaf. A task on
an n-th of the domain stands for n like it, so their weighted costs estimate the whole proof's, and
from below while the dive goes on. The way with the lower estimate moves next, and wins once its
dive has ended. So the loser costs little, and the winner's tasks are not wasted.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import inf, ldexp

from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.goals import Options, weight_of
from rigor.search.survey import Survey
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING
from rigor.search.wide.legs import first_leg
from rigor.search.work import Part, Result, Task


@dataclass(eq=False)
class Dive:
    """From the task `root` towards one start, given as shares of each axis's range."""

    problem: Problem
    root: Task
    start: Floats
    # The fewest steps in which a flow reaches the horizon.
    stretches: int
    most_depth: float
    # Its estimate is what it begins with, plus `handicap` times the cost that it foresees.
    estimate: float = 0.0
    handicap: float = 1.0
    # Whether it foresees that a stalled wide flow tries richer legs, which costs far more.
    is_wary: bool = False
    done: list[tuple[Task, Result]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.next: Task | None = self.root
        self._sunk = self.estimate

    def record(self, task: Task, result: Result) -> None:
        self.done.append((task, result))
        self._sunk += self.handicap * result.cost / weight_of(self.problem, task.leaf.path)
        self.next, self.estimate = None, self._sunk
        leaf, todo, undecided = min(result.parts, key=self._distance)
        depth = len(leaf.path)
        # A proof needs every start, and a refutation's map only most of them.
        if ldexp(undecided.volume, depth) <= TUNING.noticeable * task.violation_known:
            return
        if not todo or (todo.kind != "cells" and depth > self.most_depth):
            self.estimate = inf
        elif todo.kind != "cells" or todo.urgent:
            self.next = replace(task, leaf=leaf, todo=todo)
            flow = self.stretches * result.cost / max(result.steps, 1) * (todo.kind == "start")
            # The same box in shorter steps will cost more than it has just done.
            old, new = (each.leg and each.leg.length for each in (task.todo, todo))
            if old and new and leaf.path == task.leaf.path and todo.kind == "start":
                flow = max(flow, result.cost * old / new)
            if self.is_wary and todo.earlier and depth >= todo.earlier.depth + TUNING.patience:
                flow = max(flow, TUNING.far * result.cost)
            self.estimate += self.handicap * flow / weight_of(self.problem, leaf.path)

    def _distance(self, part: Part) -> float:
        sides = zip(cover.unit_box(part.leaf.path, len(self.start)), self.start, strict=True)
        return float(sum(max(low - x, x - high, 0) for (low, high), x in sides))


class Race:
    """`root` is the whole domain's task for the Taylor flow, which wins every tie. Under noise it
    is the wide flow's already, and has no rival."""

    def __init__(
        self, system: System, options: Options, root: Task, found: Survey, most_depth: float
    ) -> None:
        self.taylor = Dive(system.problem, root, found.telling, system.schedule.last, most_depth)
        # In few axes, the Taylor flow is far better at a boundary, and with smooth layers.
        suits = found.fails_inside or traits_of(system).averaged
        suits = suits and len(system.starts) <= TUNING.most_traced_axes
        may_run = options.arithmetic == "binary64" and "tolerance" not in system.problem.settings
        self.wide = replace(
            self.taylor,
            root=replace(root, todo=replace(root.todo, leg=first_leg(system))),
            estimate=TUNING.cheap_proof if may_run and not root.todo.leg else inf,
            handicap=TUNING.far if options.tight or suits else 1.0,
            is_wary=suits and traits_of(system).averaged,
            done=[],
        )
        # The winner, once the run has taken it up, and the cost of its tasks since.
        self.running: Dive | None = None
        self.spent = 0.0

    @property
    def leader(self) -> Dive:
        """The Taylor flow keeps a lead that it has won. The wide one keeps it only while it has
        not spent far more than the other would."""
        if self.running is self.taylor and self.taylor.estimate < inf:
            return self.taylor
        overspent = self.spent / TUNING.patience if self.running is self.wide else 0.0
        is_ahead = max(self.wide.estimate, overspent) < self.taylor.estimate
        return self.wide if is_ahead else self.taylor

    def next_task(self) -> Task | None:
        """None if the leader has won."""
        is_won = self.leader is self.running or self.wide.estimate == inf
        return None if is_won else self.leader.next

    def take_up(self) -> Dive | None:
        """The winner, if the run is to start afresh with it. Each way runs at most once."""
        winner = self.leader
        if self.running and (winner is self.running or winner.estimate == inf):
            return None
        self.retire()
        self.running = winner
        return winner

    def retire(self) -> None:
        if self.running:
            self.running.estimate = inf
