"""A problem made ready for the step rule: its structure, its landmarks in time, and its tapes."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cmp_to_key, lru_cache

from cython_ext.backend import Backend
from cython_ext.tape import Tape
from rigor.errors import EnclosureError, InputError
from rigor.model import graph
from rigor.model.constants import compare
from rigor.model.graph import Node
from rigor.model.problem import TIME, Problem, Source
from rigor.model.reader import read_problem
from rigor.proof.compiler import compile_tape, has_layers

HALF_STEP = "half step"


@dataclass(frozen=True)
class Group:
    """States that are integrated together. Held outputs are states whose rate is zero."""

    names: tuple[str, ...]
    initial: Tape
    # The rates, times the half-step.
    field: Tape
    # The states just after a sample, under sampled feedback.
    sample: Tape | None
    has_network: bool
    # Whether it is the same for every start.
    background: bool


class System:
    """Its tapes take, as given values, the time, the half-step and the start."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        if problem.disturbances or problem.updates or problem.rounding:
            raise InputError("disturbances, updates and rounding cannot be proved yet")
        self.problem, self.backend = problem, backend
        starts = {axis.name: f"{axis.name}(0)" for axis in problem.domain}
        self.given = (TIME, HALF_STEP, *starts.values())
        at_start = {name: graph.variable(start) for name, start in starts.items()}
        initial = {name: graph.substitute(n, at_start) for name, n in problem.initial.items()}
        self._solved = {name: at_start[name] for name in problem.parameters}
        self._lowered: dict[Node, Node] = {}
        steady = [s for s, n in problem.dynamics.items() if n.variables <= set(problem.parameters)]
        # Zero, but defined only where the closed forms are. Nothing else need evaluate them.
        guard = graph.number(0)
        # A tape needs at least one state.
        for name in steady[len(steady) == len(initial) :]:
            value, rate = initial.pop(name), graph.substitute(problem.dynamics[name], at_start)
            self._solved[name] = value + rate * graph.variable(TIME)
            guard += (value + rate) * 0
        self.rates = {name: self.lower(problem.dynamics[name]) for name in initial}
        if problem.period is not None:
            initial |= dict.fromkeys(problem.outputs, graph.number(0))
            self.rates |= dict.fromkeys(problem.outputs, graph.number(0))
        background = self._background(initial)
        foreground = [name for name in initial if name not in background]
        initial[foreground[0]] += guard
        self.groups = [self._group(foreground, initial, False)]
        if background:
            self.groups.append(self._group([s for s in initial if s in background], initial, True))
        self.states = tuple(name for group in self.groups for name in group.names)
        self.landmarks, self.samples = _landmarks(problem)

    def lower(self, node: Node) -> Node:
        """The node over the integrated states and the given values."""
        return graph.substitute(node, self._solved, self._lowered)

    def rate(self, node: Node) -> Node:
        """The time derivative of a lowered node along the flow."""
        return graph.rate(node, self.rates | {TIME: graph.number(1)})

    def tape(self, nodes: Sequence[Node]) -> Tape:
        """A tape for lowered nodes, over all the states."""
        return compile_tape(nodes, self.states, self.given, self.backend)

    def landmark(self, time: Node) -> int:
        return next(i for i, mark in enumerate(self.landmarks) if _order(mark, time) == 0)

    def _control(self) -> Node | None:
        problem = self.problem
        if problem.period is None or problem.control is None:
            return None
        return self.lower(problem.control)

    def _background(self, initial: dict[str, Node]) -> set[str]:
        """The states that neither depend on the start nor affect, or are affected by, the rest."""
        needs = {name: rate.variables - {TIME} for name, rate in self.rates.items()}
        free = {name for name, value in initial.items() if not value.variables}
        if (control := self._control()) is not None:
            free -= {*self.problem.outputs, *control.variables}
        while True:
            used = set[str]().union(*(needs[name] for name in needs.keys() - free))
            kept = {name for name in free - used if needs[name] <= free}
            if kept == free:
                return free if len(free) < len(initial) else set()
            free = kept

    def _group(self, names: list[str], initial: dict[str, Node], background: bool) -> Group:
        def tape(nodes: list[Node], step: Node | None = None) -> Tape:
            return compile_tape(nodes, names, self.given, self.backend, step=step)

        control = None if background else self._control()
        kept = [graph.variable(name) for name in names if name not in self.problem.outputs]
        return Group(
            names=tuple(names),
            initial=tape([initial[name] for name in names]),
            field=tape([self.rates[name] for name in names], graph.variable(HALF_STEP)),
            sample=None if control is None else tape([*kept, control]),
            has_network=any(has_layers(self.rates[name]) for name in names),
            background=background,
        )


def _order(a: Node, b: Node) -> int:
    sign = compare(a, b)
    if sign is None:
        raise InputError("the order of two times in the problem cannot be decided")
    return sign


def _landmarks(problem: Problem) -> tuple[list[Node], set[int]]:
    """The times at which a step must end, in order, and which of them are samples."""
    samples: list[Node] = []
    while problem.period and _order(problem.period * len(samples), problem.horizon) <= 0:
        samples.append(problem.period * len(samples))
    ends = [time for requirement in problem.requirements for time in requirement.during]
    marks: list[Node] = []
    # The sort is stable, so of equal times a sample is the one kept.
    for time in sorted([*samples, graph.number(0), *ends, problem.horizon], key=cmp_to_key(_order)):
        if not marks or _order(marks[-1], time) < 0:
            marks.append(time)
    sampled = set(samples)
    return marks, {i for i, mark in enumerate(marks) if mark in sampled}


def system_for(source: Source, backend: Backend) -> System:
    """The system of a problem, built once for each thread."""
    return _system(source, backend, threading.get_ident())


@lru_cache(maxsize=16)
def _system(source: Source, backend: Backend, _thread: int) -> System:
    try:
        return System(read_problem(source), backend)
    except EnclosureError as error:
        raise InputError(f"a constant has no finite value at this precision: {error}") from None
