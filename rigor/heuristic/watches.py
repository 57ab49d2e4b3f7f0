"""Requirements, cut into parts that each have one event."""

from __future__ import annotations

from collections.abc import Sequence

from rigor.heuristic.algebra import Floats
from rigor.heuristic.formulas import Formulas
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.expression import atoms
from rigor.model.graph import Node
from rigor.model.problem import Junction, Requirement

# always (A and B) is (always A) and (always B), whose worst moments differ; likewise for or.
_DISTRIBUTES_OVER = {"always": "and", "sometime": "or"}


class EventWatch:
    """A condition at one event. Its scores are one for each comparison, then the surface, if any.

    The condition holds if its deciding score is at most `limit`, or below it if that is strict.
    """

    def __init__(self, requirement: Requirement, part: Junction | Node, lanes: Sequence[str]):
        self.name, self.when, self.limit = requirement.name, requirement.when, 0.0
        self.begin, self.end = map(approximate, requirement.during)
        if comparison := requirement.comparison:
            part = comparison.expression * comparison.sign
            part = graph.strict(part) if comparison.strict else part
            self.limit = comparison.sign * approximate(comparison.threshold)
        self._condition = part
        self._columns = {node: i for i, node in enumerate(dict.fromkeys(atoms(part)))}
        self._strict = [node.kind is kinds.STRICT for node in self._columns]
        scores = [*self._columns, *([requirement.surface] if requirement.surface else [])]
        self.width = len(scores)
        self.scores = Formulas(scores, lanes)

    def deciding(self, scores: Floats) -> int:
        """Which score decides the condition: the greatest of an `and`, the least of an `or`."""

        def choose(part: Junction | Node) -> int:
            if isinstance(part, Node):
                return self._columns[part]
            pick = max if part.op == "and" else min
            return pick(map(choose, part.parts), key=lambda i: (scores[i], self._strict[i]))

        return choose(self._condition)

    def holds(self, scores: Floats) -> bool:
        column = self.deciding(scores)
        tie = scores[column] == self.limit and not self._strict[column]
        return bool(scores[column] < self.limit or tie)


def watches_of(requirement: Requirement, lanes: Sequence[str]) -> list[EventWatch]:
    """A `sometime` requirement holds if any of these does, and another if all do."""

    def parts(part: Junction | Node) -> list[Junction | Node]:
        if isinstance(part, Junction) and part.op == _DISTRIBUTES_OVER.get(requirement.when):
            return [piece for inner in part.parts for piece in parts(inner)]
        return [part]

    return [EventWatch(requirement, part, lanes) for part in parts(requirement.condition)]
