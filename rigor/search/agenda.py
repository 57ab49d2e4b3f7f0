"""The order in which a round's tasks are done. It decides only what a stopped run has."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from itertools import count

from rigor.model.problem import Problem
from rigor.search.goals import weight_of
from rigor.search.nominal import gap_to_nominal
from rigor.search.tuning import TUNING
from rigor.search.work import Result, Task


class Agenda:
    """The boxes that touch the nominal start come first, since together they surround it.

    Once a violation is known, its border may run through them for as long as the run lasts. So they
    then take turns with the others, for as much work.
    """

    def __init__(self, problem: Problem) -> None:
        self.axes = len(problem.domain)
        self.near, self.rest = _Queue(problem), _Queue(problem)
        self.is_shared = False

    def __bool__(self) -> bool:
        return bool(self.near or self.rest)

    def add(self, task: Task) -> None:
        self.is_shared = task.violation_known
        self._queue_for(task).add(task)

    def pop(self) -> Task:
        has_turn = not self.is_shared or self.near.spent <= self.rest.spent
        return (self.near if self.near and (has_turn or not self.rest) else self.rest).pop()

    def learn(self, task: Task, result: Result) -> None:
        self._queue_for(task).learn(task, result)

    def _queue_for(self, task: Task) -> _Queue:
        return self.rest if gap_to_nominal(task.leaf.path, self.axes) else self.near


class _Queue:
    """Flows under way and cells come first, the newest of them first, since their cost is sunk.

    Of new flows, it takes the one that is expected to decide most, by how others of its depth did.
    Of equals, it takes the nearest to the nominal start.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.under_way: list[Task] = []
        self.new: dict[int, list[tuple[float, float, int, Task]]] = defaultdict(list)
        self.tried: Counter[int] = Counter()
        self.decided: dict[int, float] = defaultdict(float)
        self.spent, self.serial = 0.0, count()

    def __bool__(self) -> bool:
        return bool(self.under_way or self.new)

    def add(self, task: Task) -> None:
        if task.todo.kind != "start":
            self.under_way.append(task)
            return
        path = task.leaf.path
        gap = float(gap_to_nominal(path, len(self.problem.domain)))
        entry = -weight_of(self.problem, path), gap, -next(self.serial), task
        heapq.heappush(self.new[len(path)], entry)

    def pop(self) -> Task:
        if self.under_way:
            return self.under_way.pop()
        depth = max(self.new, key=self._promise)
        task = heapq.heappop(self.new[depth])[-1]
        if not self.new[depth]:
            del self.new[depth]
        return task

    def learn(self, task: Task, result: Result) -> None:
        self.spent += result.cost
        if task.todo.kind == "start":
            depth = len(task.leaf.path)
            left = sum(part.undecided.volume for part in result.parts) * 2**depth
            goes_on = any(part.todo and part.todo.kind == "flow" for part in result.parts)
            self.tried[depth] += 1
            self.decided[depth] += 1 if goes_on else 1 - left

    def _promise(self, depth: int) -> float:
        """A depth that has not been tried is expected to decide a part of a box. Hope fades fast
        at one that has decided nothing."""
        return float(
            -self.new[depth][0][0]
            * (self.decided[depth] + TUNING.noticeable)
            / (self.tried[depth] + 1) ** (1 if self.decided[depth] else TUNING.patience)
        )
