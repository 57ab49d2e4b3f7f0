"""Parses formulas and conditions into graph nodes. Nothing is ever executed.

    choice  = either ["if" either "else" choice]
    either  = both {"or" both}             sum     = product {("+" | "-") product}
    both    = chain {"and" chain}          product = signed {("*" | "/") signed}
    chain   = sum {relation sum}           signed  = ("+" | "-") signed | atom ["^" signed]
    atom    = decimal | name | function "(" choice {"," choice} ")" | "(" choice ")"

Brackets may hold a formula or a condition, so each operator checks the kind of its operands.
`if` and `else` are operators only where no name could stand, and a function is one only before
a bracket. So both may be names too.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple

from rigor.errors import EnclosureError, InputError
from rigor.model import graph, kinds, limits
from rigor.model.constants import PRECISIONS, compare, decimal, enclose
from rigor.model.functions import FUNCTIONS
from rigor.model.graph import Node
from rigor.model.messages import quoted
from rigor.model.problem import TIME, Inequality, Junction
from rigor.model.tables.function import Lookup
from rigor.model.tokens import NAME, NUMBER, Token, tokens_of

# This set never grows: a released file may use any other name, a later function's included.
RESERVED = frozenset(
    {"sin", "cos", "tan", "atan", "exp", "log", "sqrt", "tanh", "pi", "and", "or", TIME}
)

# The sign s for which `a relation b` says that s (a - b) is negative, or perhaps 0.
_RELATIONS = {"<": 1, "<=": 1, ">": -1, ">=": -1}

# No file can spell these.
_PLACEHOLDERS = tuple(graph.variable(f"({place} argument)") for place in ("first", "second"))


class Stop(NamedTuple):
    """Where the parser could not go on, and what it met there."""

    cause: Literal["token", "name", "function"]
    text: str
    previous: Token
    current: Token
    names: tuple[str, ...]


class ParseError(InputError):
    stop: Stop


class Condition(NamedTuple):
    """The fields of a `Requirement` that have these names."""

    condition: Junction | Node
    comparison: Inequality | None


def parse_expression(
    text: str, names: Mapping[str, Node], budget: limits.Budget | None = None
) -> Node:
    """The scalar node of a formula over `names` and pi. Raises InputError."""
    return _formula(_Parser(text, names, budget or limits.Budget()).whole())


def parse_condition(
    text: str, names: Mapping[str, Node], budget: limits.Budget | None = None
) -> Condition:
    return _condition(_Parser(text, names, budget or limits.Budget()).whole())


def table_name(table: Lookup) -> Node:
    """What a table's name stands for among the `names`."""
    return graph.lookup(table, _PLACEHOLDERS[: len(table.points)])


def admit(node: Node, budget: limits.Budget) -> Node:
    """Pay for a new scalar node, and refuse it if its numbers have grown past the limit."""
    matrices = () if node.offset is None else (node.offset, *node.matrices)
    bits = [x.height_bits() for matrix in matrices for x in matrix.entries()]
    limits.require(max(bits, default=0), limits.MAX_NUMBER_BITS, "the size of a number in bits")
    budget.spend(40 + 10 * len(matrices) + sum(4 + size // 16 for size in bits))
    return node


def pay_for_decision(budget: limits.Budget, *constants: Node) -> None:
    size = sum(len(part.args) for part in graph.ordered(constants))
    budget.spend(50 + size * PRECISIONS[-1] // 32)


def atoms(condition: Junction | Node) -> Iterator[Node]:
    """The comparisons in a condition, from left to right."""
    if isinstance(condition, Node):
        yield condition
    else:
        for part in condition.parts:
            yield from atoms(part)


def _formula(value: Node | Condition) -> Node:
    if isinstance(value, Condition):
        raise InputError("found a comparison where a number is needed")
    return value


def _condition(value: Node | Condition) -> Condition:
    if isinstance(value, Node):
        raise InputError("found a number where a comparison with <, <=, > or >= is needed")
    return value


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Node], budget: limits.Budget) -> None:
        budget.spend(len(text))
        self.names, self.budget, self.depth = names, budget, 0
        self.text, self.tokens = text, tokens_of(text)
        self.previous, self.current = Token("", 0, 0), next(self.tokens)
        # Constants that have no value. One in a branch that is never chosen does no harm.
        self.faults: dict[Node, InputError] = {}

    @property
    def token(self) -> str:
        return self.current.word

    def advance(self) -> str:
        """Move past the current token and return it. The token after the last is empty."""
        self.previous, self.current = self.current, next(self.tokens)
        return self.previous.word

    def unexpected(self, wanted: str) -> InputError:
        found = f"{quoted(self.token)} at character {self.current.start + 1}"
        return self.error("token", f"expected {wanted}, found {found if self.token else 'the end'}")

    def error(self, cause: Literal["token", "name", "function"], message: str) -> ParseError:
        error = ParseError(message)
        error.stop = Stop(cause, self.text, self.previous, self.current, tuple(self.names))
        return error

    def whole(self) -> Node | Condition:
        value = self.choice()
        if self.token:
            raise self.unexpected("an operator")
        if self.faults:
            for node in graph.ordered(atoms(value if isinstance(value, Node) else value.condition)):
                if node in self.faults:
                    raise self.faults[node]
        return value

    def choice(self) -> Node | Condition:
        cases = []
        value = self.either()
        while self.token == "if":
            self.advance()
            cases.append((_condition(self.either()).condition, _branch(value)))
            if self.token != "else":
                raise self.unexpected("'else'")
            self.advance()
            value = self.either()
        for condition, then in reversed(cases):
            value = self.choose(condition, then, _branch(value))
        return value

    def choose(self, condition: Junction | Node, then: Node, otherwise: Node) -> Node:
        """One choice for each comparison, which is reached only if those before leave it open."""
        if isinstance(condition, Node):
            return self.defined(graph.choice(self.settled(condition), then, otherwise))
        for part in reversed(condition.parts):
            if condition.op == "and":
                then = self.choose(part, then, otherwise)
            else:
                otherwise = self.choose(part, then, otherwise)
        return then if condition.op == "and" else otherwise

    def settled(self, test: Node) -> Node:
        """The test, or a plain number that passes or fails as it does."""
        if test.variables:
            return test
        is_strict = test.kind is kinds.STRICT
        pay_for_decision(self.budget, test)
        sign = compare(test.args[0] if is_strict else test, graph.number(0))
        if sign is None:
            self.faults[test] = InputError("the condition of a choice cannot be decided")
            return test
        return graph.strict(graph.number(sign)) if is_strict else graph.number(sign)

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
        left = self.sum()
        if self.token not in _RELATIONS:
            return left
        sign, parts = _RELATIONS[self.token], []
        while self.token in _RELATIONS:
            relation = self.advance()
            if _RELATIONS[relation] != sign:
                raise InputError("a chain of comparisons cannot mix < and >; use 'and'")
            a, b, is_strict = _formula(left), _formula(self.sum()), "=" not in relation
            excess = admit((a - b) * sign, self.budget)
            parts.append(graph.strict(excess) if is_strict else excess)
            left = b
        if len(parts) > 1:
            return Condition(Junction("and", tuple(parts)), None)
        if not b.variables:
            return Condition(parts[0], Inequality(a, sign, b, is_strict))
        return Condition(parts[0], None if a.variables else Inequality(b, -sign, a, is_strict))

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
            value = self.choice()
            self.close()
            return value
        if NUMBER.match(self.token):
            return admit(graph.number(decimal(self.advance())), self.budget)
        if not NAME.match(self.token) or self.token in ("and", "or"):
            raise self.unexpected("a number, a name or '('")
        name = self.advance()
        if name in FUNCTIONS and self.token == "(":
            return self.call(name)
        if name == "pi":
            return graph.pi()
        if name in self.names:
            node = self.names[name]
            table = node.kind.table if node.args[:1] == _PLACEHOLDERS[:1] else None
            return self.look_up(name, table) if table else node
        if name in FUNCTIONS:
            raise self.unexpected(f"'(' after {name}")
        if self.token == "(":
            raise self.error("function", f"unknown function {quoted(name)}")
        raise self.error("name", f"the name {quoted(name)} is not defined at this point")

    def close(self) -> None:
        if self.token != ")":
            raise self.unexpected("an operator or ')'")
        self.advance()

    def arguments(self) -> list[Node]:
        given: list[Node] = []
        while not given or self.token == ",":
            self.advance()
            given.append(_formula(self.choice()))
        self.close()
        return given

    def look_up(self, name: str, table: Lookup) -> Node:
        if self.token != "(":
            raise self.unexpected(f"'(' after the table {name}")
        if len(given := self.arguments()) != len(table.points):
            wanted = "one argument" if len(table.points) == 1 else "two arguments"
            raise InputError(f"the table {name} takes {wanted}, but is given {len(given)}")
        if not any(admit(node, self.budget).variables for node in given):
            # A constant that is not known closely may meet every cell.
            cells = len(table.values) * len(table.values[0])
            self.budget.spend(300 if all(not node.args for node in given) else 300 + 10 * cells)
        return self.defined(graph.lookup(table, given))

    def call(self, name: str) -> Node:
        start, given = self.current.start, self.arguments()
        build, arguments = FUNCTIONS[name]
        if arguments and len(arguments) != len(given):
            has_comma = re.search(r"[0-9],[0-9]", self.text[start : self.previous.end])
            hint = "; decimals take a point" if has_comma else ""
            usage = f"{name}({', '.join(arguments)})"
            raise InputError(f"expected {usage}, found {len(given)} in its brackets{hint}")
        if name not in RESERVED:
            # These make several nodes for each argument, and a norm's sum is copied as it grows.
            self.budget.spend(len(given) * (300 + 7 * len(given)))
            for node in given:
                admit(node, self.budget)
            pay_for_decision(self.budget, *(node for node in given if not node.variables))
        node = self.defined(build(*given))
        if name == "atan2" and node in self.faults:
            self.faults[node] = InputError("atan2(y, x) is undefined where y = 0 and x <= 0")
        return node

    def defined(self, node: Node) -> Node:
        """Admit a function's result. An undefined constant is an error now, not in a proof."""
        if not node.variables and node.args and (fault := _fault(node, self.budget)):
            self.faults.setdefault(node, fault)
        return admit(node, self.budget)


def _branch(value: Node | Condition) -> Node:
    if isinstance(value, Condition):
        raise InputError("a choice is between numbers; bracket it, as in x <= (1 if t < 2 else 3)")
    return value


def require_defined(constant: Node, budget: limits.Budget) -> None:
    if fault := _fault(constant, budget):
        raise fault


def _fault(constant: Node, budget: limits.Budget) -> InputError | None:
    size = sum(part.width + len(part.args) for part in graph.ordered([constant]))
    for precision in PRECISIONS:
        budget.spend(size * precision // 16)
        try:
            enclose(constant, precision)
        except EnclosureError as error:
            cause = error
        else:
            return None
    return InputError(f"a constant has no finite value: {cause}")
