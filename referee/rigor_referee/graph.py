"""Formulas and networks as one exact graph. A value is an affine form in the graph's nodes.

A term stays in a form even when its coefficient is 0, so an undefined part never cancels.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partialmethod
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq

from .errors import RefusedError, limit, refuse_if
from .rounding import Indices, Number, gamma, split, up


@dataclass(frozen=True, eq=False)
class Form:
    constant: Number
    terms: dict[int, Number] = field(default_factory=dict)


class Node(NamedTuple):
    kind: str
    arguments: tuple[Form, ...] = ()


ONE, HALF, _NEVER_NEGATIVE = Form(fmpq(1)), fmpq(1, 2), ("relu", "exp", "sqrt", "root")


def number(value: Number) -> Form:
    """A constant. A long rational becomes a ball, so that numbers stay small."""
    if isinstance(value, fmpq) and value.height_bits() > 12_000:
        value = arb(value)
    if isinstance(value, arb) and not (value.is_finite() and abs(value) < arb(2) ** 12_000):
        raise RefusedError("a constant is undefined or too large")
    return Form(value)


class Graph:
    """Its first nodes are the inputs. Any other comes after those that it uses."""

    def __init__(self, inputs: int) -> None:
        self.inputs, self.nodes, self._work = inputs, [Node("input")] * inputs, 0

    def value(self, node: int) -> Form:
        return Form(fmpq(0), {node: fmpq(1)})

    def needs(self, forms: Iterable[Form]) -> list[int]:
        """The nodes on which the forms depend, in order."""
        found = {node for form in forms for node in form.terms}
        for node in range(len(self.nodes) - 1, -1, -1):
            if node in found:
                found.update(*(form.terms for form in self.nodes[node].arguments))
        return sorted(found)

    def combine(self, *parts: tuple[Number, Form]) -> Form:
        """The sum of each number times its form."""
        constant = fmpq(0)
        terms: dict[int, Number] = {}
        for factor, form in parts:
            constant = number(constant + factor * form.constant).constant
            for node, coefficient in form.terms.items():
                terms[node] = number(terms.get(node, 0) + factor * coefficient).constant
            self._work += len(form.terms)
        limit(self._work, 1_000_000, "terms in the formulas and the network")
        return Form(constant, terms)

    def add(self, a: Form, b: Form) -> Form:
        return self.combine((1, a), (1, b))

    def subtract(self, a: Form, b: Form) -> Form:
        return self.combine((1, a), (-1, b))

    def multiply(self, a: Form, b: Form) -> Form:
        if a.terms and b.terms:
            return self._node("product", a, b)
        return self.combine((b.constant, a) if a.terms else (a.constant, b))

    def divide(self, a: Form, b: Form) -> Form:
        if b.terms:
            return self.multiply(a, self._node("reciprocal", b))
        refuse_if(not abs(b.constant) > 0, "a constant divisor may be 0")
        return self.combine((1 / b.constant, a))

    def power(self, base: Form, exponent: Form) -> Form:
        a = exponent.constant
        refuse_if(exponent.terms or not abs(a) <= 10_000, "an exponent varies, or is past 10,000")
        if isinstance(a, fmpq) and a.q == 1:
            if a < 0:
                return self.power(self.divide(ONE, base), Form(-a))
            if a < 2:
                return self.combine((a, base), (1 - a, ONE))
            half = self.power(base, Form(fmpq(a.p // 2)))
            square = self.multiply(half, half)
            return self.multiply(square, base) if a.p % 2 else square
        if isinstance(a, fmpq) and a.q == 2:
            return self.power(self.apply("sqrt", base), Form(2 * a))
        return self.apply("exp", self.combine((a, self.apply("log", base))))

    def apply(self, name: str, u: Form) -> Form:
        """A function of one argument."""
        match name:
            case "cos":
                return self.apply("sin", self.add(u, Form(arb.pi() / 2)))
            case "tan":
                return self.divide(self.apply("sin", u), self.apply("cos", u))
            case "sinh" | "cosh":
                rising, falling = (self.apply("exp", self.combine((s, u))) for s in (1, -1))
                return self.combine((HALF, rising), (HALF if name == "cosh" else -HALF, falling))
            case "sigmoid":
                tanh = self.apply("tanh", self.combine((HALF, u)))
                return self.combine((HALF, tanh), (HALF, ONE))
            case "softplus" if not u.terms:
                return self.apply("log", self.add(ONE, self.apply("exp", u)))
            case "softplus":
                bend = self._node("log cosh", self.combine((HALF, u)))
                return self.combine((HALF, u), (1, bend), (arb(2).log(), ONE))
            case "sqrt" if u.terms and self._is_signed(u):
                return self._node("root", u)
            case "abs":
                return self.combine((2, self.apply("relu", u)), (-1, u))
            case "relu" if not u.terms:
                return Form((u.constant + abs(u.constant)) / 2)
        return self._node(name, u) if u.terms else number(getattr(arb(u.constant), name)())

    def maximum(self, *forms: Form, sign: int = 1) -> Form:
        """Constants come first, so that the interval of a limiter ends at its limits."""
        result, *others = sorted(forms, key=lambda form: bool(form.terms))
        for other in others:
            rise = self.apply("relu", self.combine((sign, other), (-sign, result)))
            result = self.combine((1, result), (sign, rise))
        return result

    minimum = partialmethod(maximum, sign=-1)

    def _node(self, kind: str, *arguments: Form) -> Form:
        self.nodes.append(Node(kind, arguments))
        return self.value(len(self.nodes) - 1)

    def _is_signed(self, form: Form) -> bool:
        """Whether it is plainly never negative, as a sum of squares is."""
        for node, factor in ((self.nodes[i], factor) for i, factor in form.terms.items()):
            is_square = node.kind == "product" and node.arguments[0] is node.arguments[1]
            if not (factor >= 0 and (is_square or node.kind in _NEVER_NEGATIVE)):
                return False
        return bool(form.constant >= 0)


class Affine:
    """The forms are within |y| @ doubt + offset_doubt of a computed y @ matrix + offset."""

    def __init__(self, forms: list[Form], columns: dict[int, int]) -> None:
        sources = sorted({columns[node] for form in forms for node in form.terms})
        rows = {column: row for row, column in enumerate(sources)}
        self.matrix, distances = np.zeros((2, len(sources), len(forms)))
        for j, form in enumerate(forms):
            places = [rows[columns[node]] for node in form.terms]
            self.matrix[places, j], distances[places, j] = split(form.terms.values())
        self.offset, distance = split(form.constant for form in forms)
        rounding = gamma(np.count_nonzero(self.matrix, 0) + 1)
        self.doubt = up(distances, rounding * abs(self.matrix))
        self.offset_doubt = up(distance, rounding * abs(self.offset))
        self.sources: slice | Indices = np.array(sources, np.intp)
        if sources and sources[-1] - sources[0] == len(sources) - 1:
            self.sources = slice(sources[0], sources[-1] + 1)


class Block(NamedTuple):
    kind: str
    columns: slice
    arguments: list[Affine]
    is_square: Any


class Tape:
    """A graph laid out for arrays: its inputs, blocks of like operations, and last the outputs."""

    def __init__(self, graph: Graph, outputs: list[Form], factor: Form | None = None) -> None:
        """With a factor, each output is multiplied by it."""
        levels = dict.fromkeys(range(graph.inputs), 0)
        for number in graph.needs(outputs):
            used = [node for form in graph.nodes[number].arguments for node in form.terms]
            levels.setdefault(number, 1 + max((levels[node] for node in used), default=0))
        limit(len(levels) + len(outputs), 2048, "operations in one evaluation")
        place = {number: (level, graph.nodes[number].kind) for number, level in levels.items()}
        ordered = sorted(levels, key=place.__getitem__)
        columns = {number: column for column, number in enumerate(ordered)}
        groups = [[graph.nodes[i] for i in group] for _, group in groupby(ordered, place.get)][1:]
        last = [Node("product", (factor, f)) if factor else Node("copy", (f,)) for f in outputs]
        self.blocks: list[Block] = []
        self.width = graph.inputs
        for nodes in (*groups, last):
            forms = zip(*(node.arguments for node in nodes), strict=True)
            arguments = [Affine(list(each), columns) for each in forms]
            span = slice(self.width, self.width + len(nodes))
            is_square = np.array([[node.arguments[0] is node.arguments[-1]] for node in nodes])
            self.blocks.append(Block(nodes[0].kind, span, arguments, is_square))
            self.width = span.stop
