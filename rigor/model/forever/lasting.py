"""The loop as it is from some time on: the formulas that still matter, without the time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rigor.errors import InputError
from rigor.model import graph, kinds
from rigor.model.constants import compare
from rigor.model.expression import atoms
from rigor.model.graph import SLACK, Node
from rigor.model.problem import TIME, Junction, Problem, Requirement

_ZERO = graph.number(0)


class ReadsTimeError(InputError):
    """Something that matters for ever still depends on the time."""


def is_lasting(requirement: Requirement) -> bool:
    """Whether no finite part of a run can show that it holds."""
    return requirement.endless and requirement.when == "always"


def with_memory_in_states(problem: Problem) -> Problem:
    """The same runs. The network reads its memory from states, which each sample's update sets.

    A requirement at a sample sees the new outputs, but these states as they were before it.
    """
    entries = {f"{name} before": name for each in problem.memory for name in each.entries}
    if not entries:
        return problem
    assert problem.control is not None
    states = {entry: graph.variable(state) for state, entry in entries.items()}
    return replace(
        problem,
        initial={**problem.initial, **dict.fromkeys(entries, _ZERO)},
        dynamics={**problem.dynamics, **dict.fromkeys(entries, _ZERO)},
        updates={**problem.updates, **{s: graph.variable(e) for s, e in entries.items()}},
        control=graph.substitute(problem.control, states),
        inputs=tuple(graph.substitute(node, states) for node in problem.inputs),
        memory=(),
    )


class LastingLoop:
    """From the problem's horizon on. Raises ReadsTimeError.

    A state is *idle* if it is read only by its own update and by the formulas of states that were
    found idle before it, and if those formulas are defined everywhere. It then exists for as long
    as the others do, and changes nothing. Its formulas are left out, unless they may be undefined.
    """

    def __init__(self, problem: Problem) -> None:
        problem = with_memory_in_states(problem)
        late = partial(graph.rewritten, rewrite=partial(_from, problem.horizon), memo={})
        self.control = problem.control and late(problem.control)
        self.inputs = tuple(map(late, problem.inputs))
        self.requirements = [_with(late, r) for r in problem.requirements if is_lasting(r)]
        self.rates = {name: late(rate) for name, rate in problem.dynamics.items()}
        self.updates = {name: late(node) for name, node in problem.updates.items()}
        watched = [atom for each in self.requirements for atom in atoms(each.condition)]
        watched += [self.control] if self.control else []
        states = list(problem.initial)
        while idle := next((name for name in states if self._is_idle(name, watched)), None):
            states.remove(idle)
            if _is_total(self.rates[idle]):
                self.rates[idle] = _ZERO
            if _is_total(self.updates.get(idle, _ZERO)):
                self.updates.pop(idle, None)
        formulas = [*watched, *self.rates.values(), *self.updates.values()]
        read = frozenset[str]().union(*(node.variables for node in formulas))
        if TIME in read:
            raise ReadsTimeError("the time is read without end")
        # Those that matter.
        self.states = tuple(states)
        self.parameters = tuple(name for name in problem.parameters if name in read)

    def _is_idle(self, state: str, watched: list[Node]) -> bool:
        updates = (n for name, n in self.updates.items() if name != state or not _is_total(n))
        return not any(state in n.variables for n in (*watched, *self.rates.values(), *updates))


def _is_total(root: Node) -> bool:
    return SLACK not in root.variables and all(n.kind.is_total for n in graph.ordered([root]))


def _with(rewrite: Callable[[Node], Node], requirement: Requirement) -> Requirement:
    def rewritten(part: Junction | Node) -> Junction | Node:
        if isinstance(part, Node):
            return rewrite(part)
        return Junction(part.op, tuple(map(rewritten, part.parts)))

    comparison = requirement.comparison
    return replace(
        requirement,
        condition=rewritten(requirement.condition),
        comparison=comparison and replace(comparison, expression=rewrite(comparison.expression)),
    )


def _from(time: Node, node: Node) -> Node:
    """The node from that time on, when a choice, a kink or a table has left its last switch."""
    if TIME not in node.variables or node.width > 1:
        return node
    if node.kind is kinds.CHOICE:
        return (node, node.args[2], node.args[1])[_last_sign(node.args[0], time)]
    if node.kind in (kinds.MAX, kinds.RELU):
        first, second = (*node.args, _ZERO)[:2]
        return (node, first, second)[_last_sign(first - second, time)]
    if (table := node.kind.table) and table.outside == "hold" and table.along is None:
        args = list(node.args)
        for index, (arg, points) in enumerate(zip(node.args, table.points, strict=True)):
            for edge, side in ((points[0], -1), (points[-1], 1)):
                if _last_sign(arg - edge, time) == side:
                    args[index] = graph.number(edge)
        return graph.lookup(table, args)
    return node


def _last_sign(line: Node, time: Node) -> int:
    """The sign that a line in time is proved to keep from that time on, or else 0."""
    if line.variables != {TIME} or not (graph.is_smooth(line) and graph.is_total(line)):
        return 0
    slope = graph.rate(line, {TIME: graph.number(1)})
    if slope.variables or not (sign := compare(slope, _ZERO)):
        return 0
    return sign if compare(graph.substitute(line, {TIME: time}), _ZERO) == sign else 0
