"""Results as the JSON of a journal's lines, and back. Reading executes nothing."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import replace
from typing import Any

from rigor.kernels.rigorous.shapes import Aid
from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.encoding import leaf_from_json, steps_from_json
from rigor.proof.outline import check_layout
from rigor.proof.replay import Invalid
from rigor.proof.wide.records import WIDE
from rigor.search.goals import undecided_in
from rigor.search.released_reasons import with_causes
from rigor.search.released_tasks import todo_of_format_2
from rigor.search.saving import from_table, to_table
from rigor.search.splitting import FlowEnd
from rigor.search.tolerances import Tolerances
from rigor.search.work import UNFINISHED, Job, Part, Result, Task, Todo
from rigor.writers.certificate import STEP_WRITERS, leaf_to_json


def key_of(job: Job, task: Task) -> dict[str, Any]:
    """Enough to tell a task from the others of its run."""
    leaf, todo, source = task.leaf, task.todo, job.source
    return {
        "path": leaf.path,
        "kind": todo.kind,
        "precision": job.precision,
        "tolerances": _table(todo.tolerances),
        "leg": todo.leg,
        "steps": len(leaf.steps),
        "cells": len(leaf.cells),
        "threshold": task.threshold,
        "violation_known": task.violation_known,
        **({"part": _digest([source.followed, source.part])} if source.part else {}),
    }


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def result_to_json(result: Result) -> list[Any]:
    leaves = [part.leaf for part in result.parts]
    lines = map(leaf_to_json, leaves, (None, *leaves))
    todos = [part.todo and _todo_to_json(part.todo) for part in result.parts]
    return [list(lines), todos, result.attempts, result.steps, result.cost]


def result_from_json(problem: Problem, path: str, data: Any, usual: Tolerances) -> Result | None:
    """None unless it is well formed, and its leaves tile the box at `path`. The `usual`
    tolerances give the states' sizes, and whatever an earlier format leaves out."""
    try:
        lines, todos, attempts, steps, *cost = data
        parts, leaf = [], None
        for line, todo in zip(lines, todos, strict=True):
            leaf = leaf_from_json(line, leaf)
            parts.append((leaf, todo and _todo(todo, len(problem.domain), usual)))
        result = _result(problem, path, parts, int(attempts), int(steps))
        return result and replace(result, cost=float(sum(cost)))
    except (Invalid, TypeError, ValueError, KeyError, AttributeError):
        return None


def released_result(problem: Problem, task: Task, data: Any, nothing: Any) -> Result | None:
    """What a format 1 journal holds for a box: a leaf, and perhaps the halves that came next."""
    try:
        line, halves, improvable, attempts, steps = data
        leaf, again = (
            leaf_from_json(line, version=1),
            Todo("start", task.todo.tolerances, urgent=True),
        )
        parts: list[Any] = [(nothing(half[0], UNFINISHED), again) for half in halves]
        todo = Todo("start", task.todo.tolerances) if improvable else None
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


def _table(record: Tolerances | FlowEnd) -> dict[str, Any]:
    """The states' sizes are left out, since every run simulates them afresh."""
    return {name: value for name, value in to_table(record).items() if name != "sizes"}


def _todo_to_json(todo: Todo) -> dict[str, Any]:
    records = {name: getattr(todo, name) for name in ("tolerances", "better", "reached", "earlier")}
    tables = {name: record and _table(record) for name, record in records.items()}
    return vars(todo) | tables | {"leg": todo.leg and STEP_WRITERS[WIDE]([todo.leg])}


def _todo(table: dict[str, Any], axes: int, usual: Tolerances) -> Todo:
    table = todo_of_format_2(table) if "care" in table else table
    kind, axis, state = table["kind"], table["axis"], table["state"]
    if kind not in ("start", "charts", "flow", "cells") or axis not in (None, *range(axes)):
        raise ValueError("no such task")
    return Todo(
        kind=kind,
        tolerances=_tolerances(table["tolerances"], usual),
        urgent=bool(table["urgent"]),
        priority=float(table["priority"]),
        cost=float(table["cost"]),
        state=state and {part: dict(fields) for part, fields in state.items()},
        axis=axis,
        better=table["better"] and _tolerances(table["better"], usual),
        reached=from_table(FlowEnd(), table["reached"]),
        earlier=table["earlier"] and from_table(FlowEnd(), table["earlier"]),
        leg=steps_from_json(WIDE, table["leg"])[0] if table.get("leg") else None,
        charted=bool(table.get("charted")),
    )


def _tolerances(table: dict[str, Any], usual: Tolerances) -> Tolerances:
    found = from_table(usual, table)
    numbers = found.step, found.kink, found.split, found.fineness, found.stride
    is_positive = all(0 < number < math.inf for number in numbers)
    if not (is_positive and found.aids in range(Aid.ALL + 1)):
        raise ValueError("no such tolerances")
    return found._replace(sizes=usual.sizes)
