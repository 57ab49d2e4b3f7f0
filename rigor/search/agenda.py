"""The order in which a round's tasks are done. It decides only what a stopped run has."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from itertools import count

from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.search.goals import weight_of
from rigor.search.tuning import TUNING
from rigor.search.work import Result, Task


class Agenda:
    """Flows under way and cells come first, the newest of them first, since their cost is sunk.

    Of new flows, it takes the one that is expected to decide most, by how others of its depth did.
    Of equals, it takes the nearest to the nominal start, which is the domain's centre.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.under_way: list[Task] = []
        self.new: dict[int, list[tuple[float, float, int, Task]]] = defaultdict(list)
        self.tried: Counter[int] = Counter()
        self.decided: dict[int, float] = defaultdict(float)
        self.serial = count()

    def __bool__(self) -> bool:
        return bool(self.under_way or self.new)

    def add(self, task: Task) -> None:
        if task.todo.kind != "start":
            self.under_way.append(task)
            return
        path = task.leaf.path
        sides = cover.unit_box(path, len(self.problem.domain))
        distance = float(max((abs(low + high - 1) for low, high in sides), default=0))
        entry = -weight_of(self.problem, path), distance, -next(self.serial), task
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
