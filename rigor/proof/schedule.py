"""The landmarks: the times at which a step must end, in their proved order."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cmp_to_key
from itertools import chain, islice

from rigor.errors import EnclosureError, InputError
from rigor.model import graph, kinds
from rigor.model.constants import compare
from rigor.model.graph import Node
from rigor.model.problem import TIME, Problem

# Of the lines that make up one test of time, and of the switches in all.
MAX_LINES, MAX_SWITCHES = 256, 4096


class Schedule:
    """0, the horizon, the ends of windows, the samples, and the switches of `nodes`.

    A switch is a time at which the test of a choice, a line in time, is zero, or at which such a
    line meets a point of a table.
    """

    def __init__(self, problem: Problem, nodes: Sequence[Node]) -> None:
        samples: list[Node] = []
        while problem.period and _order(problem.period * len(samples), problem.horizon) <= 0:
            samples.append(problem.period * len(samples))
        ends = [time for requirement in problem.requirements for time in requirement.during]
        self.landmarks: list[Node] = []
        # The sort is stable, so of equal times a sample is the one kept.
        times = [*samples, graph.number(0), *ends, problem.horizon]
        for time in sorted(times, key=_IN_ORDER):
            if not self.landmarks or _order(self.landmarks[-1], time) < 0:
                self.landmarks.append(time)
        switches = [mark for zero in _zeros(nodes) if (mark := self._insert(zero))]
        self.samples, self.switches = self._indices(samples), self._indices(switches)
        self.last = len(self.landmarks) - 1
        self._lines: dict[Node, tuple[int, Node] | None] = {}

    def index(self, time: Node) -> int:
        """Of a time that is a landmark."""
        return bisect_left(self.landmarks, _IN_ORDER(time), key=_IN_ORDER)

    def sign(self, test: Node, mark: int, instant: bool) -> int | None:
        """A line's sign at a landmark, or between it and the next. None if it has no proved one."""
        if test not in self._lines:
            self._lines[test] = _line(test)
        if (line := self._lines[test]) is None:
            return None
        slope, zero = line
        since = compare(self.landmarks[mark], zero)
        if instant:
            return None if since is None else slope * since
        if since in (0, 1):
            return slope
        return -slope if compare(self.landmarks[mark + 1], zero) in (-1, 0) else None

    def _insert(self, time: Node) -> Node | None:
        """The landmark at that time. None if it is outside the run, or its place is not proved."""
        low, high = 0, len(self.landmarks)
        while low < high:
            middle = (low + high) // 2
            side = compare(time, self.landmarks[middle])
            if not side:
                return None if side is None else self.landmarks[middle]
            low, high = (middle + 1, high) if side > 0 else (low, middle)
        if not 0 < low < len(self.landmarks):
            return None
        self.landmarks.insert(low, time)
        return time

    def _indices(self, times: Iterable[Node]) -> frozenset[int]:
        chosen = set(times)
        return frozenset(i for i, mark in enumerate(self.landmarks) if mark in chosen)


def _order(a: Node, b: Node) -> int:
    if (x := graph.rational(a)) is not None and (y := graph.rational(b)) is not None:
        return (x > y) - (x < y)
    sign = compare(a, b)
    if sign is None:
        raise InputError("the order of two times in the problem cannot be decided")
    return sign


_IN_ORDER = cmp_to_key(_order)


def _zeros(nodes: Sequence[Node]) -> list[Node]:
    choices = [node for node in graph.ordered(nodes) if node.kind is kinds.CHOICE]
    tests = {choice.args[0]: None for choice in choices if choice.args[0].variables == {TIME}}
    lines = (_line(piece) for test in tests for piece in _pieces(test))
    zeros = chain((line[1] for line in lines if line), _times_at_points(nodes))
    return list(dict.fromkeys(zeros))[:MAX_SWITCHES]


def _times_at_points(nodes: Sequence[Node]) -> list[Node]:
    """When each argument of a table that is a line in time meets that argument's points."""
    tests = (
        arg - point
        for node in graph.ordered(nodes)
        if node.kind.table
        for arg, points in zip(node.args, node.kind.table.points, strict=True)
        if len(points) <= MAX_LINES and _line(arg)
        for point in points
    )
    return [line[1] for line in map(_line, islice(tests, MAX_SWITCHES)) if line]


def _pieces(test: Node) -> list[Node]:
    """What the test becomes under the branches of the choices within it."""
    found, pending = list[Node](), [test]
    for _ in range(2 * MAX_LINES):
        if not pending:
            break
        node = pending.pop()
        inner = next((part for part in graph.ordered([node]) if part.kind is kinds.CHOICE), None)
        if inner is None:
            found.append(node)
        else:
            pending += [graph.replaced(node, {inner: branch}) for branch in inner.args[1:]]
    return found


def _line(test: Node) -> tuple[int, Node] | None:
    """The sign of its slope and its zero, if the test is plainly a sloping line in time."""
    if test.variables != {TIME}:
        return None
    try:
        slope = graph.rate(test, {TIME: graph.number(1)})
    except EnclosureError:
        return None
    if slope.variables or not (sign := compare(slope, graph.number(0))):
        return None
    line = test.args[0] if test.kind is kinds.STRICT else test
    return sign, -graph.substitute(line, {TIME: graph.number(0)}) / slope
