"""Rewrites conditions, so that a comparison of a largest or least value becomes plain ones."""

from __future__ import annotations

from collections.abc import Iterable

from flint import fmpq_mat

from rigor.model import graph, kinds
from rigor.model.graph import Node
from rigor.model.problem import TIME, Junction

Condition = Junction | Node
MAX_ATOMS = 64


def expanded(condition: Condition) -> Condition:
    """A condition with the same excess. With c > 0, r + c max(a, b) is the larger of r + c a and
    r + c b, which is their "and". With c < 0 it is the lesser, which is their "or"."""
    if isinstance(condition, Junction):
        return Junction(condition.op, tuple(map(expanded, condition.parts)))
    return _expanded(condition, MAX_ATOMS)[0]


def _expanded(atom: Node, room: int) -> tuple[Condition, int]:
    """The condition, and the number of its atoms, which is at most `room`."""
    strict = atom.kind is kinds.STRICT
    excess = atom.args[0] if strict else atom
    terms, offset = [(fmpq_mat(1, 1, [1]), excess)], fmpq_mat(1, 1)
    if excess.offset is not None:
        terms, offset = list(zip(excess.matrices, excess.args, strict=True)), excess.offset
    kinks = [
        (m[0, 0], arg) for m, arg in terms if arg.kind is kinds.MAX and arg.width == 1 and m[0, 0]
    ]
    if not kinks or room < 2:
        return atom, 1
    factor, kink = kinks[0]
    parts, count = [], 0
    for spare, branch in zip((1, 0), kink.args, strict=True):
        # Only the term itself takes the branch. The other terms may hold the same kink, and need
        # not rise with it.
        part = graph.affine([(m, branch if arg is kink else arg) for m, arg in terms], offset)
        condition, atoms = _expanded(graph.strict(part) if strict else part, room - count - spare)
        parts.append(condition)
        count += atoms
    return Junction("and" if factor > 0 else "or", tuple(parts)), count


def with_plain_tests(root: Node, memo: dict[Node, Node]) -> Node:
    """Each choice whose test expands becomes nested choices, so that they share their comparisons.

    Nested choices skip some tests, so this is only for a test that is defined everywhere.
    """

    def rewrite(node: Node) -> Node:
        if node.kind is kinds.CHOICE and graph.is_total(node.args[0]):
            return _nested(expanded(node.args[0]), *node.args[1:])
        return node

    return graph.rewritten(root, rewrite, memo)


def _nested(condition: Condition, then: Node, otherwise: Node) -> Node:
    if isinstance(condition, Node):
        return graph.choice(condition, then, otherwise)
    result = then if condition.op == "and" else otherwise
    for part in reversed(condition.parts):
        branches = (result, otherwise) if condition.op == "and" else (then, result)
        result = _nested(part, *branches)
    return result


def with_timed_choices(root: Node, memo: dict[Node, Node]) -> Node:
    """Each kink that depends on time alone becomes a choice, whose switch can be a landmark."""

    def rewrite(node: Node) -> Node:
        if node.kind is kinds.MAX and node.width == 1 and node.variables == {TIME}:
            first, second = node.args
            return graph.choice(first - second, second, first)
        return node

    return graph.rewritten(root, rewrite, memo)


def switches_with_time(nodes: Iterable[Node]) -> bool:
    """Whether a choice may take a branch at a landmark that it takes on neither side of it.

    Any landmark may be such a switch, since a test can become a line in time once the choices
    within it are settled.
    """
    choices = (node for node in graph.ordered(nodes) if node.kind is kinds.CHOICE)
    return any(TIME in choice.args[0].variables for choice in choices)
