"""Settles the choices in some expressions, and compiles what is left of them.

A test compares a *difference* with 0. For each difference, the signs that it may have are found
exactly or from its enclosure. A choice on which they all agree is its branch. Otherwise there is a
*fork*, into one outcome for the signs of each branch, or the choice is *blended*: enclosed between
its two branches.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, partial
from typing import NamedTuple, Protocol

from flint import fmpq_mat

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.forks import Forks
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.tape import Tape
from rigor.model import graph, kinds
from rigor.model.graph import Node

Signs = frozenset[int]
Roots = tuple[Node, ...]
ANY_SIGN: Signs = frozenset({-1, 0, 1})
CACHED_TAPES = 256


class Situation(Protocol):
    """Some starts, at one landmark or over part of one step."""

    def exact_sign(self, difference: Node) -> int | None: ...

    def enclose(self, tape: Tape) -> Model:
        """The tape's values, or EnclosureError."""


class Resolution(NamedTuple):
    """Each start has some outcome whose `roots` give its values, and whose `guards` are <= 0."""

    roots: Roots
    # The signs that forks chose.
    chosen: Mapping[Node, Signs]
    guards: tuple[Model, ...]


class Test(NamedTuple):
    """A choice takes its first branch if the difference has one of these signs."""

    difference: Node
    passing: Signs


class Expressions:
    """Expressions that may hold choices. `compile` makes a tape for them, and `measure` one for
    plain scalars over the same variables."""

    def __init__(
        self,
        roots: Sequence[Node],
        compile: Callable[[Roots], Tape],
        measure: Callable[[Roots], Tape],
    ) -> None:
        self.roots = tuple(roots)
        self.has_choices = bool(_choices(self.roots))
        self.tape = lru_cache(CACHED_TAPES)(compile)
        self._measure = lru_cache(CACHED_TAPES)(measure)

    def outcomes(
        self,
        situation: Situation,
        chosen: Mapping[Node, Signs],
        may_fork: Callable[[Node], bool] = lambda _: False,
        room: int = 1,
        forks: Forks | None = None,
    ) -> list[Resolution]:
        """Given the signs that earlier forks chose. Without `forks`, there is one. Where they have
        no record, there are at most `room`."""
        if not self.has_choices:
            return [Resolution(self.roots, chosen, ())]
        signs, values = dict[Node, Signs](), dict[Node, Model]()
        pending, found = [Resolution(self.roots, chosen, ())], list[Resolution]()
        while pending:
            outcome = pending.pop()
            roots = self._settled(outcome, situation, signs, values)
            outcome = outcome._replace(roots=roots)
            if not (open_choices := _outermost(roots)):
                found.append(outcome)
                continue
            difference, passing = _test_of(open_choices[0])
            alike = [c for c in open_choices if _test_of(c).difference is difference]
            spare = room > len(pending) + len(found) + 1
            pays = partial(self._fork_pays, alike if spare else [], situation)
            if forks and may_fork(difference) and forks.decide(pays):
                possible = outcome.chosen.get(difference, ANY_SIGN) & signs[difference]
                for part in (possible & passing, possible - passing):
                    guards = _guards(values[difference], part)
                    choice = {**outcome.chosen, difference: part}
                    pending.append(Resolution(roots, choice, outcome.guards + guards))
            else:
                pending.append(outcome._replace(roots=_blended(roots, tuple(alike))))
        return found

    def _settled(
        self,
        outcome: Resolution,
        situation: Situation,
        signs: dict[Node, Signs],
        values: dict[Node, Model],
    ) -> Roots:
        """The roots without the choices that are decided. Adds to `signs` and `values`."""
        roots = outcome.roots
        while differences := _measurable(roots):
            for difference in differences:
                if (
                    difference not in signs
                    and (sign := situation.exact_sign(difference)) is not None
                ):
                    signs[difference] = frozenset({sign})
            if unknown := tuple(d for d in differences if d not in signs):
                enclosed = situation.enclose(self._measure(unknown))
                for lane, (low, high) in enumerate(enclosed.ranges()):
                    values[unknown[lane]] = enclosed.take([lane])
                    signs[unknown[lane]] = _signs_within(low, high)
            # An outcome whose chosen signs are impossible has no starts, so any branch will do.
            facts = tuple(
                (d, (outcome.chosen.get(d, ANY_SIGN) & signs[d]) or signs[d]) for d in differences
            )
            before, roots = roots, _decided(roots, facts)
            if roots == before:
                break
        return roots

    def _fork_pays(self, choices: list[Node], situation: Situation) -> bool:
        """A guess. It does not if the branches of each may be equal, as they are at a kink."""
        gaps = tuple(choice.args[1] - choice.args[2] for choice in choices)
        if not gaps or _choices(gaps):
            return bool(gaps)
        try:
            ranges = situation.enclose(self._measure(gaps)).ranges()
        except EnclosureError:
            return True
        return not all(low <= 0 <= high for low, high in ranges)


def _signs_within(low: float, high: float) -> Signs:
    return frozenset({1}) if low > 0 else frozenset({-1}) if high < 0 else ANY_SIGN


def _guards(difference: Model, signs: Signs) -> tuple[Model, ...]:
    """Models that are at most 0 wherever the difference has one of those signs."""
    negated = difference.polynomial() - difference.polynomial() - difference
    return (difference,) * (1 not in signs) + (negated,) * (-1 not in signs)


@lru_cache(maxsize=4096)
def _test_of(choice: Node) -> Test:
    """Tests of a - b and of b - a get one difference, so that they cannot disagree."""
    test = choice.args[0]
    strict = test.kind is kinds.STRICT
    excess = test.args[0] if strict else test
    passing = frozenset({-1} if strict else {-1, 0})
    difference, flipped = graph.normalised(excess)
    return Test(difference, frozenset(-sign for sign in passing) if flipped else passing)


@lru_cache(maxsize=4096)
def _choices(roots: Roots) -> tuple[Node, ...]:
    return tuple(node for node in graph.ordered(roots) if node.kind is kinds.CHOICE)


@lru_cache(maxsize=4096)
def _outermost(roots: Roots) -> tuple[Node, ...]:
    """The choices that every evaluation meets, and whose tests hold no choice."""
    seen, pending, found = set[Node](), list(reversed(roots)), []
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        pending += reversed(node.args[:1] if node.kind is kinds.CHOICE else node.args)
        if node.kind is kinds.CHOICE and not _choices(node.args[:1]):
            found.append(node)
    return tuple(found)


@lru_cache(maxsize=4096)
def _measurable(roots: Roots) -> tuple[Node, ...]:
    """The differences that must be defined, and those others that cannot fail to be."""
    others = [
        choice
        for choice in _choices(roots)
        if graph.is_total(choice.args[0]) and not _choices(choice.args[:1])
    ]
    return tuple({_test_of(choice).difference: None for choice in (*_outermost(roots), *others)})


@lru_cache(maxsize=4096)
def _decided(roots: Roots, facts: tuple[tuple[Node, Signs], ...]) -> Roots:
    """The roots, given that each of these differences is defined and has one of its signs."""
    signs, memo = dict(facts), dict[Node, Node]()

    def rewrite(node: Node) -> Node:
        if node.kind is not kinds.CHOICE or (test := _test_of(node)).difference not in signs:
            return node
        _, then, otherwise = node.args
        if then is otherwise or signs[test.difference] <= test.passing:
            return then
        return otherwise if signs[test.difference].isdisjoint(test.passing) else node

    return tuple(graph.rewritten(root, rewrite, memo) for root in roots)


@lru_cache(maxsize=4096)
def _blended(roots: Roots, choices: tuple[Node, ...]) -> Roots:
    """Either branch is within half their distance of their mean."""
    half, memo = fmpq_mat(1, 1, [1]) / 2, dict[Node, Node]()
    tests = {choice.args[0] for choice in choices}

    def rewrite(node: Node) -> Node:
        if node.kind is not kinds.CHOICE or node.args[0] not in tests:
            return node
        _, a, b = node.args
        return (a + b) * Fraction(1, 2) + graph.slack([(half, a - b)], fmpq_mat(1, 1))

    return tuple(graph.rewritten(root, rewrite, memo) for root in roots)
