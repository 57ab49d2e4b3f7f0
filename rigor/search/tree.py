"""All the leaves that a run has made, and the best cover of the domain among them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from rigor.proof.outline import has_unsafe_starts
from rigor.search.goals import Amount, Goal
from rigor.search.tuning import TUNING
from rigor.search.work import Part


class Cover(NamedTuple):
    parts: list[Part]
    undecided: Amount
    has_unsafe: bool


@dataclass
class _Node:
    """The best leaf for one box, and the smaller boxes that tile it, if there are any."""

    part: Part
    has_unsafe: bool
    children: list[str] = field(default_factory=list)


class Tree:
    def __init__(self, goal: Goal, whole: Part) -> None:
        self.goal, self.nodes = goal, {"": _node(whole)}

    def record(self, path: str, parts: tuple[Part, ...]) -> None:
        """Take in parts that tile the box at `path`."""
        if len(parts) > 1:
            self.nodes[path].children = [part.leaf.path for part in parts]
            self.nodes |= {part.leaf.path: _node(part) for part in parts}
        elif self._rank(new := _node(parts[0])) <= self._rank(self.nodes[path]):
            self.nodes[path] = new

    def undecided(self, path: str) -> Amount:
        return self.nodes[path].part.undecided

    def best(self, path: str = "") -> Cover:
        """Smaller leaves are taken unless they decide less."""
        node = self.nodes[path]
        own = Cover([node.part], node.part.undecided, node.has_unsafe)
        if not node.children:
            return own
        parts, undecided, has_unsafe = list[Part](), Amount(), False
        for below in map(self.best, node.children):
            parts += below.parts
            undecided, has_unsafe = undecided.plus(below.undecided), has_unsafe or below.has_unsafe
        no_worse = self._size(undecided) <= self._size(own.undecided) * (1 + 1e-9)
        if (has_unsafe, no_worse) >= (own.has_unsafe, True) or has_unsafe > own.has_unsafe:
            return Cover(parts, undecided, has_unsafe)
        return own

    def better_of(self, earlier: Cover | None, later: Cover) -> Cover:
        """The earlier, unless the later has gained something on it."""
        if earlier is None or earlier.has_unsafe != later.has_unsafe:
            return earlier if earlier and earlier.has_unsafe else later
        gained = self._size(later.undecided) <= (1 - TUNING.least_gain) * self._size(
            earlier.undecided
        )
        return later if gained else earlier

    def _rank(self, node: _Node) -> tuple[bool, float]:
        return not node.has_unsafe, self._size(node.part.undecided)

    def _size(self, amount: Amount) -> float:
        return self.goal.worth(amount) or amount.volume


def _node(part: Part) -> _Node:
    return _Node(part, any(map(has_unsafe_starts, part.leaf.cells)))
