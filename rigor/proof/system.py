"""A problem made ready for the rules: its structure, its landmarks in time, and its programs."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

from flint import fmpq_mat

from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.tape import Tape
from rigor.model import graph, kinds
from rigor.model.graph import Node
from rigor.model.problem import TIME, Junction, Problem, Source
from rigor.model.reader import read_problem
from rigor.proof.choices import Expressions, Roots
from rigor.proof.compiler import compile_tape, doubtful_bases, has_kink, has_layers
from rigor.proof.conditions import with_plain_tests, with_timed_choices
from rigor.proof.schedule import Schedule

HALF_STEP = "half step"


@dataclass(frozen=True)
class Group:
    """States that are integrated together. Held outputs are states whose rate is zero."""

    names: tuple[str, ...]
    initial: Expressions
    # The rates, times the half-step. None if they are all zero.
    field: Expressions | None
    # The states once the controller has run at a sample, and once the updates have.
    control: Expressions | None
    update: Expressions | None
    has_network: bool
    has_kink: bool
    # Whether it is the same for every start.
    background: bool


class System:
    """Its tapes take, as given values, the time, the half-step, the start, and the middle and the
    radius of each disturbance. A *lowered* node is one over those and the integrated states."""

    def __init__(self, problem: Problem, backend: Backend) -> None:
        self.problem, self.backend = problem, backend
        if problem.forever:
            raise InputError('this needs a finite horizon, and the problem\'s is "forever"')
        if problem.noise and problem.triggers:
            raise InputError("[noise] cannot be proved together with [[event]] or `until`")
        self.starts = tuple(f"{axis.name}(0)" for axis in problem.domain)
        signals = [f"{w.name}({part})" for w in problem.disturbances for part in ("mid", "radius")]
        self.given = (TIME, HALF_STEP, *self.starts, *signals)
        at_start = {
            axis.name: graph.variable(start)
            for axis, start in zip(problem.domain, self.starts, strict=True)
        }
        self._meanings = {name: at_start[name] for name in problem.parameters}
        self._meanings |= {w.name: _disturbance(w.name) for w in problem.disturbances}
        # The states that an update or an event sets.
        self.jumping = {*problem.updates, *(s for event in problem.events for s in event.targets)}
        self._memos = [dict[Node, Node]() for _ in range(3)]

        # The integrated states' values at time 0, and their rates.
        self.initial = {name: graph.substitute(n, at_start) for name, n in problem.initial.items()}
        solved = self._solve(at_start)
        self.rates = {name: self._rate_of(name) for name in self.initial}
        self.held = problem.outputs if problem.period else ()
        self.initial |= dict.fromkeys(self.held, graph.number(0))
        self.rates |= dict.fromkeys(self.held, graph.number(0))
        self.control = self.lower(problem.control) if problem.control and self.held else None
        self.updates = {name: self.lower(node) for name, node in problem.updates.items()}
        # What only a jump can change.
        resting = [name for name, rate in self.rates.items() if graph.rational(rate) == 0]
        self.steady = frozenset({*resting, *self.starts})
        for node in graph.ordered(self.rates.values()):
            if node.kind is kinds.CHOICE and not node.args[0].variables <= {*self.steady, TIME}:
                raise InputError("a choice in the dynamics depends on a state that moves")

        background = set() if problem.triggers else self._background()
        self.groups = [self._group([s for s in self.initial if s not in background], False)]
        if background:
            self.groups.append(self._group([s for s in self.initial if s in background], True))
        self.states = tuple(name for group in self.groups for name in group.names)
        # The closed forms must be defined on the whole leaf, even if nothing reads them.
        self.closed_forms = self._program(solved, self.groups[0].names) if solved else None
        # Bases of powers in the dynamics that may reach 0, if they are proved not to pass it.
        self.bases = doubtful_bases(list(self.rates.values()))
        atoms = [self.lower(a) for each in problem.requirements for a in _atoms(each.condition)]
        # Where a surface is a line in time, its zero is a landmark, as that of a test is.
        surfaces = [self.lower(each.surface) for each in problem.triggers]
        tests = [graph.choice(each, each, graph.number(0)) for each in surfaces]
        self.schedule = Schedule(problem, [*self.rates.values(), *atoms, *tests])
        self.landmarks, self.samples = self.schedule.landmarks, self.schedule.samples

    def lower(self, node: Node) -> Node:
        return with_plain_tests(
            graph.substitute(node, self._meanings, self._memos[0]), self._memos[1]
        )

    def rate(self, node: Node) -> Node:
        """The time derivative of a lowered node along the flow, or EnclosureError."""
        return graph.rate(node, self.rates | {TIME: graph.number(1)})

    def program(self, nodes: Sequence[Node]) -> Expressions:
        """For lowered nodes, over all the states."""
        return self._program(nodes, self.states)

    def _solve(self, at_start: dict[str, Node]) -> list[Node]:
        """Replace by its closed form each state whose rate depends on the parameters alone.

        Returns their initial values and rates.
        """
        problem, parts = self.problem, []
        names = [
            name
            for name, rate in problem.dynamics.items()
            if rate.variables <= set(problem.parameters) and name not in self.jumping
        ]
        if len(names) == len(self.initial):
            del names[0]  # A tape needs at least one state.
        for name in names:
            value, rate = self.initial.pop(name), graph.substitute(problem.dynamics[name], at_start)
            self._meanings[name] = value + rate * graph.variable(TIME)
            parts += [value, rate]
        return parts

    def _rate_of(self, name: str) -> Node:
        return with_timed_choices(self.lower(self.problem.dynamics[name]), self._memos[2])

    def _background(self) -> set[str]:
        """The states that neither depend on the start nor affect, or are affected by, the rest."""
        needs = {name: rate.variables - {TIME} for name, rate in self.rates.items()}
        free = {name for name, value in self.initial.items() if not value.variables}
        free -= {*self.held, *self.updates}
        for node in [self.control, *self.updates.values()]:
            free -= node.variables if node else set()
        free = {name for name in free if graph.is_smooth(self.rates[name])}
        while True:
            used = set[str]().union(*(needs[name] for name in needs.keys() - free))
            kept = {name for name in free - used if needs[name] <= free}
            if kept == free:
                return free if len(free) < len(self.initial) else set()
            free = kept

    def _group(self, names: list[str], background: bool) -> Group:
        rates = [self.rates[name] for name in names]
        field = control = update = None
        if not self.steady.issuperset(names):
            field = self._program(rates, names, graph.variable(HALF_STEP))
        if self.control and not background:
            kept = [graph.variable(name) for name in names if name not in self.held]
            control = self._program([*kept, self.control], names)
        if self.updates and not background:
            update = self._program([self.updates.get(n, graph.variable(n)) for n in names], names)
        initial = self._program([self.initial[name] for name in names], names)
        network, kink = any(map(has_layers, rates)), has_kink(rates)
        return Group(tuple(names), initial, field, control, update, network, kink, background)

    def _program(
        self, roots: Sequence[Node], states: Sequence[str], step: Node | None = None
    ) -> Expressions:
        def tape(step: Node | None, nodes: Roots) -> Tape:
            bases = self.bases if step else ()
            return compile_tape(nodes, states, self.given, self.backend, step=step, bases=bases)

        return Expressions(roots, partial(tape, step), partial(tape, None))


def _disturbance(name: str) -> Node:
    middle, radius = graph.variable(f"{name}(mid)"), graph.variable(f"{name}(radius)")
    return middle + graph.slack([(fmpq_mat(1, 1, [1]), radius)], fmpq_mat(1, 1))


def _atoms(condition: Junction | Node) -> list[Node]:
    if isinstance(condition, Node):
        return [condition]
    return [atom for part in condition.parts for atom in _atoms(part)]


def system_for(source: Source, backend: Backend) -> System:
    """The system of a problem, built once for each thread."""
    return _system(source, backend, threading.get_ident())


@lru_cache(maxsize=16)
def _system(source: Source, backend: Backend, _thread: int) -> System:
    try:
        return System(read_problem(source), backend)
    except EnclosureError as error:
        raise InputError(f"a constant has no finite value at this precision: {error}") from None
