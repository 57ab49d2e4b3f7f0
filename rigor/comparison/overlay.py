"""The common refinement of two labelled tilings, whose trees of halvings may differ."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from string import ascii_lowercase
from typing import TypeAlias

# A label, or (the letter of the axis that is halved, the lower half, the upper half).
Tree: TypeAlias = "str | tuple[str, Tree, Tree]"


def tree_of(cells: Iterable[tuple[str, str]], letters: str = ascii_lowercase) -> Tree:
    """The tree of (path, label) pairs that tile a box, with like halves joined.

    Axis k of the paths becomes the axis `letters[k]` of the tree.
    """
    renamed = dict(zip(ascii_lowercase, letters, strict=False))
    stack: list[Tree] = []
    # In sorted order a lower half comes straight after its finished upper half.
    for path, label in sorted(cells):
        tree: Tree = label
        while path[-1:].islower():
            tree = _joined(renamed[path[-1]], tree, stack.pop())
            path = path[:-1]
        stack.append(tree)
    return stack[0]


def overlay(first: Tree, second: Tree) -> Iterator[tuple[str, str, str]]:
    """(path, first label, second label) for boxes that tile the domain."""
    pending = [("", first, second)]
    while pending:
        path, a, b = pending.pop()
        if isinstance(a, str) and isinstance(b, str):
            yield path, a, b
            continue
        letter = (b if isinstance(a, str) else a)[0]
        (a_low, a_high), (b_low, b_high) = _halved(a, letter), _halved(b, letter)
        pending += [(path + letter.upper(), a_high, b_high), (path + letter, a_low, b_low)]


def _halved(tree: Tree, letter: str) -> tuple[Tree, Tree]:
    """The trees of the two halves along an axis. Halvings of different axes commute."""
    if isinstance(tree, str):
        return tree, tree
    own, low, high = tree
    if own == letter:
        return low, high
    (low_low, low_high), (high_low, high_high) = _halved(low, letter), _halved(high, letter)
    return _joined(own, low_low, high_low), _joined(own, low_high, high_high)


def _joined(letter: str, low: Tree, high: Tree) -> Tree:
    return low if isinstance(low, str) and low == high else (letter, low, high)
