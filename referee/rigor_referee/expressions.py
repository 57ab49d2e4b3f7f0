"""The expressions of a problem file, read into the graph."""

from __future__ import annotations

import re
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from flint import fmpq

from .errors import RefusedError, limit
from .graph import Form, Graph

NAME = r"[^\W\d]\w*"
_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"[ \t\r\n]*({_DECIMAL}|{NAME}|\*\*|[<>]=?|[-+*/^(),]|$)")
_OF_TWO = {"+": Graph.add, "-": Graph.subtract, "*": Graph.multiply, "/": Graph.divide}
_OF_ONE = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs")


class Junction(NamedTuple):
    """All of its parts hold, or any does. A form holds if it is negative, and fails if positive.

    No claim is ever proved from a form that is 0, so `<` and `<=` need not be told apart.
    """

    needs_all: bool
    parts: list[Form | Junction]


def decimal(text: str) -> fmpq:
    exponent = text.lower().partition("e")[2] or "0"
    if len(text) > 1200 or not re.fullmatch(f"[-+]?{_DECIMAL}", text) or abs(int(exponent)) > 1200:
        raise RefusedError(f"{text[:40]!r} is not a decimal within the limits")
    return fmpq(*Fraction(text).as_integer_ratio())


class Parser:
    def __init__(self, graph: Graph, look_up: Callable[[str], Form], text: str) -> None:
        self.graph, self.look_up, self.depth = graph, look_up, 0
        self.tokens: list[str] = []
        position = 0
        while not self.tokens or self.tokens[-1]:
            if not (match := _TOKEN.match(text, position)):
                raise RefusedError(f"unknown text at {text[position:][:20]!r}")
            self.tokens.append(match[1])
            position = match.end()
        self.tokens.reverse()

    def number(self) -> Form:
        return self._number(self._whole(""))

    def condition(self) -> Junction:
        return self._condition(self._whole(""))

    def _take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def _expect(self, wanted: str) -> None:
        if self.tokens[-1] == "if":
            raise RefusedError("the referee does not know choices (`if`)")
        if self._take(wanted) is None:
            raise RefusedError(f"expected {wanted or 'the end'!r}, not {self.tokens[-1]!r}")

    def _whole(self, closing: str) -> Form | Junction:
        result = self._junction("or")
        self._expect(closing)
        return result

    def _junction(self, word: str) -> Form | Junction:
        part = self._comparison if word == "and" else lambda: self._junction("and")
        parts = [part()]
        while self._take(word):
            parts.append(part())
        if len(parts) == 1:
            return parts[0]
        return Junction(word == "and", [self._condition(each) for each in parts])

    def _comparison(self) -> Form | Junction:
        sides, directions = [self._chain("+", "-")], set()
        while sign := self._take("<", "<=", ">", ">="):
            directions.add(sign[0])
            sides.append(self._chain("+", "-"))
        if not directions:
            return sides[0]
        if len(directions) > 1:
            raise RefusedError("a chain of comparisons has both directions")
        rising = [self._number(side) for side in sides][:: 1 if "<" in directions else -1]
        return Junction(True, [self.graph.subtract(a, b) for a, b in pairwise(rising)])

    def _chain(self, *signs: str) -> Form | Junction:
        """A sum of products, or a product."""
        part = self._signed if "*" in signs else lambda: self._chain("*", "/")
        result = part()
        while sign := self._take(*signs):
            result = _OF_TWO[sign](self.graph, self._number(result), self._number(part()))
        return result

    def _signed(self) -> Form | Junction:
        self.depth += 1
        limit(self.depth, 60, "levels of nesting")
        result: Form | Junction
        if sign := self._take("+", "-"):
            result = self.graph.combine((1 if sign == "+" else -1, self._number(self._signed())))
        else:
            result = self._atom()
            if self._take("^", "**"):
                result = self.graph.power(self._number(result), self._number(self._signed()))
        self.depth -= 1
        return result

    def _atom(self) -> Form | Junction:
        if self._take("("):
            return self._whole(")")
        token = self.tokens.pop()
        if re.fullmatch(_DECIMAL, token):
            return Form(decimal(token))
        if not re.fullmatch(NAME, token):
            raise RefusedError(f"expected a value, not {token or 'the end'!r}")
        if not self._take("("):
            return self.look_up(token)
        arguments = [self._number(self._junction("or"))]
        while self._take(","):
            arguments.append(self._number(self._junction("or")))
        self._expect(")")
        return self._call(token, arguments)

    def _call(self, name: str, arguments: list[Form]) -> Form:
        graph = self.graph
        match name, arguments:
            case _, [u] if name in _OF_ONE:
                return graph.apply(name, u)
            case "max", _:
                return graph.maximum(*arguments)
            case "min", _:
                return graph.minimum(*arguments)
            case "clip", [u, low, high]:
                return graph.minimum(graph.maximum(u, low), high)
            case "norm", _:
                squares = ((1, graph.multiply(u, u)) for u in arguments)
                return graph.apply("sqrt", graph.combine(*squares))
        raise RefusedError(f"the referee does not know the function `{name}` of {len(arguments)}")

    def _number(self, value: Form | Junction) -> Form:
        if isinstance(value, Junction):
            raise RefusedError("a condition stands where a number must")
        return value

    def _condition(self, value: Form | Junction) -> Junction:
        if isinstance(value, Form):
            raise RefusedError("a number stands where a condition must")
        return value
