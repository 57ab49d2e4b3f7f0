"""Parses formulas and conditions into graph nodes. Nothing is ever executed.

    either  = both {"or" both}             sum     = product {("+" | "-") product}
    both    = chain {"and" chain}          product = signed {("*" | "/") signed}
    chain   = sum {("<=" | ">=") sum}      signed  = ("+" | "-") signed | atom ["^" signed]
    atom    = decimal | name | function "(" either ")" | "(" either ")"

Brackets may hold a formula or a condition, so each operator checks the kind of its operands.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from cython_ext import catalogue
from rigor.errors import EnclosureError, InputError
from rigor.model import graph, limits
from rigor.model.constants import PRECISIONS, decimal, enclose
from rigor.model.graph import Node
from rigor.model.messages import quoted, suggestion
from rigor.model.problem import TIME, Comparison, Junction

FUNCTIONS = tuple(name for name, entry in catalogue.FUNCTIONS.items() if entry.in_formulas)
# This set never grows: a released file may use any other name, a later function's included.
RESERVED = frozenset(
    {"sin", "cos", "tan", "atan", "exp", "log", "sqrt", "tanh", "pi", "and", "or", TIME}
)
NAME = re.compile(r"[^\W\d]\w*")

_TOKEN = re.compile(
    rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME.pattern}|\*\*|[<>]=|\S"
)
_SYNONYMS = {
    "**": "^",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    "\N{MIDDLE DOT}": "*",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
}
_ADVICE = {
    **dict.fromkeys("<>=!", "; the comparisons are <= and >="),
    **dict.fromkeys("&|", "; write 'and' or 'or'"),
    ",": "; decimals take a point, and functions take one argument",
}


class Condition(NamedTuple):
    """The fields of a `Requirement` that have these names."""

    condition: Junction | Node
    comparison: Comparison | None


def parse_expression(
    text: str, names: Mapping[str, Node], budget: limits.Budget | None = None
) -> Node:
    """The scalar node of a formula over `names` and pi. Raises InputError."""
    return _formula(_Parser(text, names, budget or limits.Budget()).whole())


def parse_condition(
    text: str, names: Mapping[str, Node], budget: limits.Budget | None = None
) -> Condition:
    return _condition(_Parser(text, names, budget or limits.Budget()).whole())


def admit(node: Node, budget: limits.Budget) -> Node:
    """Pay for a new scalar node, and refuse it if its numbers have grown past the limit."""
    matrices = () if node.offset is None else (node.offset, *node.matrices)
    bits = [x.height_bits() for matrix in matrices for x in matrix.entries()]
    limits.require(max(bits, default=0), limits.MAX_NUMBER_BITS, "the size of a number in bits")
    budget.spend(40 + 10 * len(matrices) + sum(4 + size // 16 for size in bits))
    return node


def _formula(value: Node | Condition) -> Node:
    if isinstance(value, Condition):
        raise InputError("found a comparison where a number is needed")
    return value


def _condition(value: Node | Condition) -> Condition:
    if isinstance(value, Node):
        raise InputError("found a number where a comparison with <= or >= is needed")
    return value


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Node], budget: limits.Budget) -> None:
        budget.spend(len(text))
        self.names, self.budget, self.depth = names, budget, 0
        self.tokens = _TOKEN.finditer(text)
        self.token, self.column = "", 0
        self.advance()

    def advance(self) -> str:
        """Step past the current token and return it. The token after the last is empty."""
        passed, match = self.token, next(self.tokens, None)
        self.token = _SYNONYMS.get(match[0], match[0]) if match else ""
        self.column = match.start() + 1 if match else 0
        return passed

    def unexpected(self, wanted: str) -> InputError:
        found = f"{quoted(self.token)} at character {self.column}" if self.token else "the end"
        return InputError(f"expected {wanted}, found {found}{_ADVICE.get(self.token, '')}")

    def whole(self) -> Node | Condition:
        value = self.either()
        if self.token:
            raise self.unexpected("an operator")
        return value

    def either(self) -> Node | Condition:
        return self.junction("or", lambda: self.junction("and", self.chain))

    def junction(
        self, op: Literal["and", "or"], operand: Callable[[], Node | Condition]
    ) -> Node | Condition:
        parts = [operand()]
        while self.token == op:
            self.advance()
            parts.append(operand())
        if len(parts) == 1:
            return parts[0]
        return Condition(Junction(op, tuple(_condition(p).condition for p in parts)), None)

    def chain(self) -> Node | Condition:
        left, relation = self.sum(), self.token
        if relation not in ("<=", ">="):
            return left
        sign, parts = 1 if relation == "<=" else -1, []
        while self.token in ("<=", ">="):
            if self.advance() != relation:
                raise InputError("a chain of comparisons cannot mix <= and >=; use 'and'")
            a, b = _formula(left), _formula(self.sum())
            parts.append(admit((a - b) * sign, self.budget))
            left = b
        if len(parts) > 1:
            return Condition(Junction("and", tuple(parts)), None)
        if not b.variables:
            return Condition(parts[0], Comparison(a, sign, b))
        return Condition(parts[0], None if a.variables else Comparison(b, -sign, a))

    def sum(self) -> Node | Condition:
        value = self.product()
        while self.token in ("+", "-"):
            op, left, right = self.advance(), _formula(value), _formula(self.product())
            value = admit(left + right if op == "+" else left - right, self.budget)
        return value

    def product(self) -> Node | Condition:
        value = self.signed()
        while self.token in ("*", "/"):
            op, left, right = self.advance(), _formula(value), _formula(self.signed())
            if op == "/":
                right = self.defined(graph.apply("reciprocal", right))
            value = admit(left * right, self.budget)
        return value

    def signed(self) -> Node | Condition:
        # Every recursion of the grammar passes through here.
        self.depth += 1
        limits.require(self.depth, limits.MAX_NESTING, "the nesting of the expression")
        if self.token in ("+", "-"):
            sign = 1 if self.advance() == "+" else -1
            value: Node | Condition = admit(_formula(self.signed()) * sign, self.budget)
        else:
            value = self.atom()
            if self.token == "^":
                self.advance()
                value = self.power(_formula(value), _formula(self.signed()))
        self.depth -= 1
        return value

    def power(self, base: Node, exponent: Node) -> Node:
        if exponent.variables:
            raise InputError("an exponent must be a constant; write a^b as exp(b*log(a))")
        size = abs(int(graph.rational(exponent) or 0))
        limits.require(size, limits.MAX_EXPONENT, "an exponent")
        if (value := graph.rational(base)) is not None:
            bits = max(abs(value.numerator), value.denominator).bit_length() - 1
            limits.require(bits * size, limits.MAX_NUMBER_BITS, "the size of a power in bits")
        self.budget.spend(100 * size.bit_length())
        admit(base, self.budget)
        return self.defined(graph.power(base, exponent))

    def atom(self) -> Node | Condition:
        if self.token == "(":
            self.advance()
            value = self.either()
            if self.token != ")":
                raise self.unexpected("an operator or ')'")
            self.advance()
            return value
        if re.match(r"\.?[0-9]", self.token):
            return admit(graph.number(decimal(self.advance())), self.budget)
        if not NAME.match(self.token) or self.token in ("and", "or"):
            raise self.unexpected("a number, a name or '('")
        name = self.advance()
        if name in FUNCTIONS and (self.token == "(" or name not in self.names):
            if self.token != "(":
                raise self.unexpected(f"'(' after {name}")
            return self.defined(graph.apply(name, _formula(self.atom())))
        if name == "pi":
            return graph.pi()
        if name in self.names:
            return self.names[name]
        if self.token == "(":
            raise InputError(f"unknown function {quoted(name)}{suggestion(name, FUNCTIONS)}")
        hint = suggestion(name, [*self.names, "pi"])
        raise InputError(f"the name {quoted(name)} is not defined at this point{hint}")

    def defined(self, node: Node) -> Node:
        """Admit a function's result. An undefined constant is an error now, not in a proof."""
        if not node.variables and node.args:
            require_defined(node, self.budget)
        return admit(node, self.budget)


def require_defined(constant: Node, budget: limits.Budget) -> None:
    size = sum(part.width + len(part.args) for part in graph.ordered([constant]))
    for precision in PRECISIONS:
        budget.spend(size * precision // 16)
        try:
            enclose(constant, precision)
        except EnclosureError as error:
            cause = error
        else:
            return
    raise InputError(f"a constant has no finite value: {cause}")
