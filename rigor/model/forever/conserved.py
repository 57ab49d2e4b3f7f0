"""Shows by exact algebra that a polynomial in the states keeps its value along every run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from functools import reduce
from itertools import product

from rigor.model import graph, kinds
from rigor.model.forever.records import Terms
from rigor.model.graph import Node

# A monomial's factors are entries of nodes, as (the node's number, the entry). No coefficient is 0.
Expansion = dict[tuple[tuple[int, int], ...], Fraction]
# A product that would pass either of these is not multiplied out.
MAX_TERMS, MAX_DEGREE = 4096, 8


def polynomial_of(terms: Terms) -> Node:
    monomials = (
        reduce(Node.__mul__, map(graph.variable, names), graph.number(coefficient))
        for coefficient, names in terms
    )
    return sum(monomials, graph.number(0))


class Expander:
    """Multiplies out sums and products. Any other node counts as a variable of its own, so two
    expressions with one expansion are equal wherever both are defined."""

    def __init__(self, rates: Mapping[str, Node], updates: Mapping[str, Node]) -> None:
        self._rates, self._updates = rates, updates
        self._numbers: dict[Node, int] = {}
        self._expansions: dict[Node, Expansion] = {}

    def of(self, quantity: Node) -> tuple[Expansion, Expansion]:
        """Its rate along the flow, and its jump at a sample. It is conserved if both are empty."""
        jump = graph.substitute(quantity, self._updates) - quantity
        return self._expanded(graph.rate(quantity, self._rates)), self._expanded(jump)

    def _expanded(self, root: Node) -> Expansion:
        for node in graph.ordered([root]):
            if node not in self._numbers:
                self._numbers[node] = len(self._numbers)
                if node.width == 1 and (expansion := self._multiplied_out(node)) is not None:
                    self._expansions[node] = expansion
        return self._entry(root, 0)

    def _entry(self, node: Node, index: int) -> Expansion:
        return self._expansions.get(node, {((self._numbers[node], index),): Fraction(1)})

    def _multiplied_out(self, node: Node) -> Expansion | None:
        total: Expansion = defaultdict(Fraction)
        if node.offset is not None:
            total[()] = Fraction(int(node.offset[0, 0].p), int(node.offset[0, 0].q))
            for matrix, arg in zip(node.matrices, node.args, strict=True):
                for index, weight in enumerate(matrix.entries()):
                    for monomial, coefficient in self._entry(arg, index).items():
                        total[monomial] += coefficient * Fraction(int(weight.p), int(weight.q))
        elif node.kind is kinds.PRODUCT:
            left, right = (self._entry(arg, 0) for arg in node.args)
            degree = sum(max(map(len, side), default=0) for side in (left, right))
            if len(left) * len(right) > MAX_TERMS or degree > MAX_DEGREE:
                return None
            for (first, a), (second, b) in product(left.items(), right.items()):
                total[tuple(sorted(first + second))] += a * b
        else:
            return None
        return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}
