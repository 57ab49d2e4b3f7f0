"""The names defined so far in a problem, and the values that a file writes with them."""

from __future__ import annotations

import math

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.constants import approximate, compare, decimal
from rigor.model.document import Decimal, as_text
from rigor.model.expression import (
    RESERVED,
    admit,
    parse_expression,
    pay_for_decision,
    require_defined,
)
from rigor.model.graph import Node
from rigor.model.messages import printable, quoted
from rigor.model.tokens import NAME


class Scope:
    def __init__(self, names: dict[str, Node], budget: limits.Budget) -> None:
        self.names, self.budget = names, budget

    def define(self, name: str, node: Node) -> None:
        if name in self.names:
            raise InputError(f"{quoted(name)} is already defined")
        self.names[name] = admit(node, self.budget)

    def formula(self, value: object) -> Node:
        if isinstance(value, str):
            return parse_expression(as_text(value), self.names, self.budget)
        if isinstance(value, Decimal):
            return graph.number(decimal(value.text))
        if type(value) is int:
            return admit(graph.number(value), self.budget)
        raise InputError(f"expected a number or an expression in quotes, found {quoted(value)}")

    def constant(self, value: object) -> Node:
        node = self.formula(value)
        if node.variables:
            raise InputError(f"must be a constant, but depends on {min(node.variables)}")
        if not math.isfinite(self.value(node)):
            raise InputError("is too large for binary64")
        return node

    def value(self, constant: Node) -> float:
        require_defined(constant, self.budget)
        pay_for_decision(self.budget, constant)
        return approximate(constant)

    def positive(self, value: object) -> Node:
        node = self.constant(value)
        if self.order(node, graph.number(0), "it and 0") <= 0 or approximate(node) == 0:
            raise InputError(f"must be positive, but is {approximate(node):g}")
        return node

    def whole(self, value: object, low: int, high: int) -> int:
        number = graph.rational(self.formula(value))
        if number is None or number.denominator != 1 or not low <= number <= high:
            raise InputError(f"must be a whole number from {low} to {high}")
        return int(number)

    def order(self, a: Node, b: Node, what: str) -> int:
        pay_for_decision(self.budget, admit(a, self.budget), admit(b, self.budget))
        if (sign := compare(a, b)) is None:
            raise InputError(f"cannot decide the order of {what}; if equal, write them alike")
        return sign

    def ends(self, value: object) -> tuple[Node, Node]:
        """The ends of `[low, high]`. They are one node if they are equal."""
        if not isinstance(value, list) or len(value) != 2:
            raise InputError(f"expected a range [low, high], found {quoted(value)}")
        low, high = map(self.constant, value)
        sign = self.order(low, high, "the ends of the range")
        if sign > 0:
            raise InputError(f"the range {quoted(value)} is reversed; write [low, high]")
        return low, high if sign else low


def as_name(value: object) -> str:
    name = as_label(value)
    if not NAME.fullmatch(name):
        raise InputError(f"{quoted(name)} is not a name: use a letter, then letters, digits or _")
    if name in RESERVED:
        raise InputError(f"the name {quoted(name)} is reserved")
    return name


def as_label(value: object) -> str:
    if not (label := printable(as_text(value))).strip():
        raise InputError("it is empty")
    return label
