"""The limits in a condition: each of its comparisons, as an expression against a constant."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

from rigor.errors import InputError
from rigor.model.constants import approximate
from rigor.model.expression import parse_expression
from rigor.model.graph import Node
from rigor.model.problem import Problem, Requirement
from rigor.model.tokens import Token, tokens_of

_RELATIONS = ("<", "<=", ">", ">=")
_SIGNS = {"<=": "≤", ">=": "≥"}
_MIRRORED = str.maketrans("<>≤≥", "><≥≤")


class Limit(NamedTuple):
    """`text relation value`, where the text is the user's own for the expression."""

    text: str
    expression: Node
    relation: str
    value: float


def limits_of(problem: Problem, requirement: Requirement) -> list[Limit]:
    """From left to right. The reader keeps no text for a condition's parts, so it is split here."""
    text, limits = requirement.condition_text, []
    try:
        for left, relation, right in _comparisons(list(tokens_of(text))[:-1]):
            a, b = (text[side[0].start : side[-1].end] for side in (left, right))
            x, y = (parse_expression(side, problem.names) for side in (a, b))
            if not y.variables:
                limits.append(Limit(a, x, relation, approximate(y)))
            elif not x.variables:
                limits.append(Limit(b, y, relation.translate(_MIRRORED), approximate(x)))
            else:
                difference = f"{a} - {b if len(right) == 1 else f'({b})'}"
                limits.append(Limit(difference, x - y, relation, 0.0))
    except InputError:  # A constant may be beyond binary64.
        return []
    return limits


def unit_of(problem: Problem, requirement: Requirement, limits: Collection[Limit]) -> str:
    """The requirement's own label, or else that of the one name which these limits are on."""
    compared = {limit.expression for limit in limits}
    named = (
        unit
        for name, unit in problem.units.items()
        if {problem.names.get(name)} == compared and any(name in each.text for each in limits)
    )
    return problem.units.get(requirement.name) or next(named, "")


def _comparisons(tokens: list[Token]) -> Iterator[tuple[list[Token], str, list[Token]]]:
    for _, clause in _split(tokens, ("and", "or")):
        sides = _split(clause, _RELATIONS)
        if len(sides) == 1 and clause:
            yield from _comparisons(clause[1:-1])  # It is a condition in brackets.
        for (_, left), (relation, right) in pairwise(sides):
            yield left, _SIGNS.get(relation, relation), right


def _split(tokens: list[Token], words: Collection[str]) -> list[tuple[str, list[Token]]]:
    """At those words, outside brackets. Each part comes with the word before it."""
    parts: list[tuple[str, list[Token]]] = [("", [])]
    depth = 0
    for token in tokens:
        depth += (token.word == "(") - (token.word == ")")
        if depth == 0 and token.word in words:
            parts.append((token.word, []))
        else:
            parts[-1][1].append(token)
    return parts
