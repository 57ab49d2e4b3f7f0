"""Formulas and networks as one exact graph. A value is an affine form in the graph's nodes.

A term stays in a form even when its coefficient is 0, so an undefined part never cancels.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce

from flint import arb, fmpq

from .errors import RefusedError, limit
from .rounding import Number


@dataclass(frozen=True, eq=False)
class Form:
    constant: Number
    terms: dict[int, Number] = field(default_factory=dict)


@dataclass(frozen=True)
class Node:
    kind: str
    arguments: tuple[Form, ...] = ()


ONE, HALF = Form(fmpq(1)), fmpq(1, 2)
_NEVER_NEGATIVE = ("relu", "exp", "sqrt", "root")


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
        if not abs(b.constant) > 0:
            raise RefusedError("a constant divisor may be 0")
        return self.combine((1 / b.constant, a))

    def power(self, base: Form, exponent: Form) -> Form:
        a = exponent.constant
        if exponent.terms or not abs(a) <= 10_000:
            raise RefusedError("an exponent must be a constant within 10,000 of 0")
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
            case "sqrt" if u.terms and self._is_signed(u):
                return self._node("root", u)
            case "abs":
                return self.combine((2, self.apply("relu", u)), (-1, u))
            case "relu" if not u.terms:
                return Form((u.constant + abs(u.constant)) / 2)
        return self._node(name, u) if u.terms else number(getattr(arb(u.constant), name)())

    def maximum(self, *forms: Form) -> Form:
        return reduce(lambda a, b: self.add(a, self.apply("relu", self.subtract(b, a))), forms)

    def minimum(self, *forms: Form) -> Form:
        return reduce(lambda a, b: self.subtract(a, self.apply("relu", self.subtract(a, b))), forms)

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
