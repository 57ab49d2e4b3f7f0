"""Results as the JSON of a journal's lines, and back. Reading executes nothing."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.encoding import leaf_from_json
from rigor.proof.outline import check_layout
from rigor.proof.records import Aid
from rigor.proof.replay import Invalid
from rigor.search.goals import undecided_in
from rigor.search.released_reasons import with_causes
from rigor.search.work import UNFINISHED, Care, Job, Part, Reach, Result, Task, Todo
from rigor.writers.certificate import leaf_to_json


def key_of(job: Job, task: Task) -> list[Any]:
    """Enough to tell a task from the others of its run."""
    leaf, todo = task.leaf, task.todo
    progress = [len(leaf.steps), len(leaf.cells), task.threshold, task.violation_known]
    return [leaf.path, todo.kind, job.precision, *todo.care[: 5 + todo.care.relative], *progress]


def result_to_json(result: Result) -> list[Any]:
    leaves = [part.leaf for part in result.parts]
    lines = map(leaf_to_json, leaves, (None, *leaves))
    todos = [part.todo and asdict(part.todo) for part in result.parts]
    return [list(lines), todos, result.attempts, result.steps]


def result_from_json(problem: Problem, path: str, data: Any) -> Result | None:
    """None unless it is well formed, and its leaves tile the box at `path`."""
    try:
        lines, todos, attempts, steps = data
        parts, leaf = [], None
        for line, todo in zip(lines, todos, strict=True):
            leaf = leaf_from_json(line, leaf)
            parts.append((leaf, todo and _todo(todo, len(problem.domain))))
        return _result(problem, path, parts, int(attempts), int(steps))
    except (Invalid, TypeError, ValueError, KeyError, AttributeError):
        return None


def released_result(problem: Problem, task: Task, data: Any, nothing: Any) -> Result | None:
    """What a format 1 journal holds for a box: a leaf, and perhaps the halves that came next."""
    try:
        line, halves, improvable, attempts, steps = data
        leaf, again = leaf_from_json(line, version=1), Todo("start", task.todo.care, urgent=True)
        parts: list[Any] = [(nothing(half[0], UNFINISHED), again) for half in halves]
        todo = Todo("start", task.todo.care) if improvable else None
        return _result(problem, task.leaf.path, parts or [(leaf, todo)], int(attempts), int(steps))
    except (Invalid, TypeError, ValueError, KeyError, AttributeError, IndexError):
        return None


def _result(
    problem: Problem, path: str, parts: list[Any], attempts: int, steps: int
) -> Result | None:
    axes, paths = len(problem.domain), [leaf.path for leaf, _ in parts]
    if not (
        all(p.startswith(path) for p in paths)
        and cover.tiles([p[len(path) :] for p in paths], axes)
    ):
        return None
    for leaf, _ in parts:
        check_layout(leaf, axes)
    found = tuple(
        Part(with_causes(leaf), todo, undecided_in(problem, leaf)) for leaf, todo in parts
    )
    return Result(found, attempts, steps)


def _todo(table: dict[str, Any], axes: int) -> Todo:
    kind, axis, better, bearing = table["kind"], table["axis"], table["better"], table["bearing"]
    if kind not in ("start", "flow", "cells") or (axis is not None and axis not in range(axes)):
        raise ValueError("no such task")
    if bearing is not None:
        bearing = {name: [float(x) for x in numbers] for name, numbers in bearing.items()}
    numbers = float(table["priority"]), float(table["cost"])
    return Todo(
        kind,
        _care(table["care"]),
        bool(table["urgent"]),
        *numbers,
        bearing,
        axis,
        better and _care(better),
        _reach(table["reached"]),
        table["earlier"] and _reach(table["earlier"]),
    )


def _reach(numbers: list[Any]) -> Reach:
    time, error, depth = numbers
    return Reach(float(time), float(error), int(depth))


def _care(numbers: list[Any]) -> Care:
    tolerance, fineness, aids, split_above, stride, *relative = numbers
    positive = all(0 < number < math.inf for number in (tolerance, fineness, split_above, stride))
    if not (positive and aids in range(Aid.ALL + 1)):
        raise ValueError("no such limits")
    return Care(
        float(tolerance),
        float(fineness),
        int(aids),
        float(split_above),
        float(stride),
        any(relative),
    )
