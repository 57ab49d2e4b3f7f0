"""A problem made ready for the wide flow: its states in order, and their compiled formulas."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce

import numpy as np
from numpy.typing import NDArray

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.flight import Jump, WideLoop
from rigor.kernels.rigorous.forms import algebra
from rigor.kernels.rigorous.formula import Formula
from rigor.kernels.rigorous.track import Observer
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Requirement
from rigor.proof.conditions import Condition, expanded
from rigor.proof.system import System
from rigor.proof.wide.compiler import Listing, enclosing
from rigor.proof.wide.noise import NoisePlan
from rigor.proof.wide.records import MAX_SYMBOLS
from rigor.proof.wide.runs import PACE, WideEvents

# All the forms take at most so many doubles.
MAX_DOUBLES = 1 << 25
UNKNOWN_SIGN = 2
# There is room for a sum of this many terms in an expression that is only plotted.
LEAST_WIDTH = 256


class WideSystem:
    """Raises EnclosureError if the wide flow cannot take the problem."""

    def __init__(self, system: System) -> None:
        problem = self.problem = system.problem
        self.schedule, self.backend = system.schedule, system.backend
        rates = {TIME: graph.number(1)}
        rates |= {n: rate for n, rate in problem.dynamics.items() if graph.rational(rate) != 0}
        resting = [name for name in problem.dynamics if name not in rates]
        if problem.triggers:
            rates = {name: rate * graph.variable(PACE) for name, rate in rates.items()}
            resting.append(PACE)
        held = problem.outputs if problem.period else ()
        self.names = (*rates, *resting, *problem.parameters, *held)
        self.noise = NoisePlan(problem, self.schedule, len(self.names)) if problem.noise else None
        self.names += tuple(problem.noise)
        self._ranges = {
            w.name: (enclosing(w.low)[0], enclosing(w.high)[1]) for w in problem.disturbances
        }
        self.window_ends = [self.schedule.index(each.during[1]) for each in problem.requirements]
        self._signs: dict[Node, NDArray[np.int8] | None] = {}
        self._listings: list[Listing] = []
        self._sources: dict[Formula, Listing] = {}
        try:
            self.loop = self._loop(list(rates.values()), held)
        except OverflowError:
            raise EnclosureError("a constant is too large for the wide flow") from None
        if problem.triggers:
            self.loop.events = WideEvents(system, self.names, self._event_formula)

    @property
    def polynomial(self) -> int:
        """How many columns depend on the start alone, at the degree of the latest flight."""
        return self.algebra.fixed - self.algebra.noisy

    def rows_at(self, mark: int) -> int:
        """How many states after the time matter at a landmark, before its sample."""
        return (self.loop.lasting if mark in self.schedule.samples else self.loop.size) - 1

    def node_at(self, formula: Formula | None, value: int) -> Node | None:
        return self._sources[formula].node_of(value) if formula else None

    def formula_of(self, nodes: tuple[Node, ...]) -> Formula:
        """For any other expressions of the states."""
        return Listing(nodes, self.names, self._ranges, self._signs_of).formula(self.algebra)

    def _event_formula(self, nodes: tuple[Node, ...]) -> Formula:
        try:
            listing = Listing(nodes, self.names, self._ranges, self._signs_of)
        except OverflowError:
            raise EnclosureError("a constant is too large for the wide flow") from None
        if listing.widest > self._widest or listing.values * self._columns > MAX_DOUBLES:
            raise EnclosureError("an event is too large for the wide flow")
        return self._formula(listing)

    def _loop(self, rates: list[Node], held: Sequence[str]) -> WideLoop:
        problem, schedule, size = self.problem, self.schedule, len(self.names)
        initial = {TIME: graph.number(0), **problem.initial} | dict.fromkeys(held, graph.number(0))
        initial |= {PACE: graph.number(0)} if problem.triggers else {}
        start, field = self._listing(initial.values()), self._listing(rates)
        control = self._listing([problem.control]) if problem.control and held else None
        update = self._listing(problem.updates.values()) if problem.updates else None
        scores = [self._listing([_score(each)]) for each in problem.requirements]
        surfaces = [self._listing([r.surface]) if r.surface else None for r in problem.requirements]

        values = sum(listing.values for listing in self._listings)
        symbols = 4 * MAX_SYMBOLS + 8 * size + values
        noisy, ball = (self.noise.columns, self.noise.ball) if self.noise else (0, 0)
        if (values + 16 * size) * (symbols + noisy) > MAX_DOUBLES:
            raise EnclosureError("the problem is too large for the wide flow")
        widest = max(2 * size + 1, LEAST_WIDTH, *(listing.widest for listing in self._listings))
        self._widest, self._columns = widest, symbols
        self.algebra = algebra(self.backend, len(problem.domain), symbols, widest, noisy, ball)
        self.scores = [self._formula(score) for score in scores]
        watches = [
            self._watch(*each)
            for each in zip(problem.requirements, self.scores, surfaces, strict=True)
        ]
        marks, recalls = schedule.landmarks, control and not control.reads.isdisjoint(held)
        return WideLoop(
            self._jump(start, initial),
            self._jump(control, held) if control else None,
            self._jump(update, problem.updates) if update else None,
            self._formula(field, range(len(rates))),
            watches,
            size - len(problem.noise) - (0 if recalls else len(held)),
            np.array([enclosing(mark) for mark in marks]),
            np.array([_length(marks[i], marks[i + 1]) for i in range(schedule.last)]),
            np.array([mark in schedule.samples for mark in range(len(marks))], dtype=np.uint8),
        )

    def _listing(self, roots: Iterable[Node]) -> Listing:
        self._listings.append(Listing(roots, self.names, self._ranges, self._signs_of))
        return self._listings[-1]

    def _formula(self, listing: Listing, moving: range = range(0)) -> Formula:
        formula = listing.formula(self.algebra, moving)
        self._sources[formula] = listing
        return formula

    def _jump(self, listing: Listing, targets: Iterable[str]) -> Jump:
        return Jump(self._formula(listing), [self.names.index(name) for name in targets])

    def _watch(self, requirement: Requirement, score: Formula, surface: Listing | None) -> Observer:
        """A score that is a continuous function of the states alone is never hidden."""
        node, problem = _score(requirement), self.problem
        others = {*problem.outputs, *self._ranges}
        hidden = not (graph.is_continuous(node) and node.variables.isdisjoint(others))
        jumps = surface is not None and not surface.reads.isdisjoint(problem.updates)
        first, last = map(self.schedule.index, requirement.during)
        level = self._formula(surface) if surface else None
        return Observer(score, level, first, last, hidden, jumps)

    def _signs_of(self, test: Node) -> NDArray[np.int8] | None:
        """At each landmark, and then between it and the next."""
        if test not in self._signs and test.variables == {TIME}:
            moments = range(2 * self.schedule.last + 1)
            signs = [self.schedule.sign(test, moment // 2, not moment % 2) for moment in moments]
            known = [UNKNOWN_SIGN if sign is None else sign for sign in signs]
            self._signs[test] = np.array(known, dtype=np.int8)
        return self._signs.get(test)


@lru_cache(maxsize=4)
def wide_system(system: System) -> WideSystem:
    return WideSystem(system)


def _length(begin: Node, end: Node) -> float:
    exact = [graph.rational(begin), graph.rational(end)]
    if exact[0] is not None and exact[1] is not None:
        return float(exact[1] - exact[0])
    return approximate(end - begin)


def _score(requirement: Requirement) -> Node:
    """The condition's excess, but for strictness. For a `sometime` it is minus that."""
    excess = _excess(expanded(requirement.condition))
    return -excess if requirement.when == "sometime" else excess


def _excess(condition: Condition) -> Node:
    if isinstance(condition, Node):
        return condition.args[0] if condition.kind is kinds.STRICT else condition
    join = graph.maximum if condition.op == "and" else graph.minimum
    return reduce(join, map(_excess, condition.parts))
