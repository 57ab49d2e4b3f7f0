"""Expressions as trees with shared parts, and the rules that keep their text short."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple, TypeVar

from rigor.errors import InputError
from rigor.loading.numbers import number_text
from rigor.model.messages import quoted
from rigor.model.problem import TIME
from rigor.model.scope import as_name

NAME, NUMBER, NEGATIVE, CHOICE, CALL, INTERP = "name", "number", "negative", "if", "call", "interp"
OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "and": "or", "or": "and"}
# These are defined wherever their arguments are.
_TOTAL = {NAME, NUMBER, NEGATIVE, "+", "-", "*", "sin", "cos", "tanh", "abs", "min", "max", "clip"}
_TOTAL |= {INTERP, "norm", "exp", "<", "<=", ">", ">="}
_SPARING = {CHOICE, "and", "or"}

Source = TypeVar("Source")
Result = TypeVar("Result")


class SymbolError(InputError, TypeError):
    """Symbols cannot do what was asked. The message says what to write."""


class TablePoints(NamedTuple):
    """A function that is linear between its points. Both hold numbers as TOML writes them."""

    points: tuple[str, ...]
    values: tuple[str, ...]


class Term:
    """`op` is one of the constants above, an operator, or a function of the problem file."""

    __slots__ = ("args", "hazards", "label", "op")

    def __init__(self, op: str, *args: Term, label: str | TablePoints = "") -> None:
        self.op, self.args, self.label = op, args, label
        # A token for each part that may be undefined. A choice spares a branch, so has its own.
        inner = frozenset[object]().union(*(arg.hazards for arg in args))
        if op in _SPARING:
            self.hazards: frozenset[object] = frozenset([object()] if inner else [])
        else:
            self.hazards = inner if op in _TOTAL else inner | {object()}

    @property
    def is_condition(self) -> bool:
        return self.op in OPPOSITES

    def equals(self, whole: int) -> bool:
        return self.op == NUMBER and self.label == str(whole)


def name(text: object) -> Term:
    return Term(NAME, label=str(text) if text in (TIME, "pi") else as_name(text))


def number(value: object) -> Term:
    """A float means its shortest decimal. A sign or a fraction's bar is an operation."""
    if isinstance(value, Fraction) and value.denominator != 1:
        return divide(number(value.numerator), number(value.denominator))
    text = number_text(value)
    size = Term(NUMBER, label=text.removeprefix("-"))
    return negative(size) if text.startswith("-") else size


ZERO, ONE, TWO, TEN, PI = number(0), number(1), number(2), number(10), name("pi")
TRUE, FALSE = Term("<=", ZERO, ONE), Term(">", ZERO, ONE)


def as_number(term: Term) -> Term:
    """A condition counts as 1 or 0."""
    return choice(term, ONE, ZERO) if term.is_condition else term


def as_condition(term: Term) -> Term:
    if not term.is_condition:
        raise SymbolError("a number stands where a condition is needed; compare it, as in x > 0")
    return term


def negative(a: Term) -> Term:
    if a.op == NEGATIVE:
        return a.args[0]
    return a if a.equals(0) else Term(NEGATIVE, as_number(a))


def _is_zero(term: Term) -> bool:
    """Wherever it is defined."""
    term = term.args[0] if term.op == NEGATIVE else term
    return term.equals(0) or (term.op == "*" and any(arg.equals(0) for arg in term.args))


def add(a: Term, b: Term) -> Term:
    a, b = as_number(a), as_number(b)
    for zero, other in ((a, b), (b, a)):
        if _is_zero(zero) and zero.hazards <= other.hazards:
            return other
    return Term("-", a, b.args[0]) if b.op == NEGATIVE else Term("+", a, b)


def subtract(a: Term, b: Term) -> Term:
    return add(a, negative(b))


def multiply(a: Term, b: Term) -> Term:
    """The zeros of a matrix leave no trace, but an undefined factor never cancels."""
    a, b = as_number(a), as_number(b)
    if NEGATIVE in (a.op, b.op):
        signed = multiply(negative(a), b) if a.op == NEGATIVE else multiply(a, negative(b))
        return negative(signed)
    if a.equals(1) or b.equals(1):
        return b if a.equals(1) else a
    if (a.equals(0) or b.equals(0)) and not (a.hazards or b.hazards):
        return ZERO
    return power(a, TWO) if a is b else Term("*", a, b)


def divide(a: Term, b: Term) -> Term:
    a, b = as_number(a), as_number(b)
    if a.op == NEGATIVE:
        return negative(divide(a.args[0], b))
    return a if b.equals(1) else Term("/", a, b)


def power(a: Term, b: Term) -> Term:
    a, b = as_number(a), as_number(b)
    if b.op == NUMBER and b.label == "0.5":
        return call("sqrt", a)
    result = a if b.equals(1) else Term("^", a, b)
    if b.op == NUMBER and str(b.label).isdigit():
        result.hazards = a.hazards
    return result


def call(function: str, *args: Term) -> Term:
    return Term(function, *map(as_number, args))


def lookup(table: object, *args: Term) -> Term:
    """A call of one of the problem's own tables."""
    return Term(CALL, *map(as_number, args), label=as_name(table))


def compare(relation: str, a: Term, b: Term) -> Term:
    return Term(relation, as_number(a), as_number(b))


def junction(op: str, *parts: Term) -> Term:
    neutral = TRUE if op == "and" else FALSE
    kept = [as_condition(part) for part in parts if part is not neutral]
    return reduce(lambda a, b: Term(op, a, b), kept) if kept else neutral


def opposite(condition: Term) -> Term:
    def turned(term: Term, parts: list[Term]) -> Term:
        return Term(OPPOSITES[term.op], *(parts or term.args))

    return fold(as_condition(condition), lambda x: x.args * (x.op in ("and", "or")), turned)


def choice(condition: Term, then: Term, otherwise: Term) -> Term:
    if condition is TRUE or condition is FALSE:
        return then if condition is TRUE else otherwise
    return Term(CHOICE, as_condition(condition), as_number(then), as_number(otherwise))


def step(x: Term, at_zero: Term) -> Term:
    return choice(compare(">", x, ZERO), ONE, choice(compare("<", x, ZERO), ZERO, at_zero))


def _log(x: Term) -> Term:
    return call("log", x)


def _root_of_square_plus(x: Term, shift: Term) -> Term:
    return call("sqrt", add(power(x, TWO), shift))


# The functions that the problem file lacks, in terms of those that it has.
DERIVED: dict[str, Callable[..., Term]] = {
    "acosh": lambda x: _log(add(x, _root_of_square_plus(x, negative(ONE)))),
    "asinh": lambda x: _log(add(x, _root_of_square_plus(x, ONE))),
    "atanh": lambda x: divide(_log(divide(add(ONE, x), subtract(ONE, x))), TWO),
    "cot": lambda x: divide(call("cos", x), call("sin", x)),
    "csc": lambda x: divide(ONE, call("sin", x)),
    "degrees": lambda x: divide(multiply(x, number(180)), PI),
    "exp2": lambda x: power(TWO, x),
    "expm1": lambda x: subtract(call("exp", x), ONE),
    "heaviside": step,
    "log10": lambda x: divide(_log(x), _log(TEN)),
    "log1p": lambda x: _log(add(ONE, x)),
    "log2": lambda x: divide(_log(x), _log(TWO)),
    "radians": lambda x: divide(multiply(x, PI), number(180)),
    "reciprocal": lambda x: divide(ONE, x),
    "sec": lambda x: divide(ONE, call("cos", x)),
    "square": lambda x: power(x, TWO),
}


def unsupported(what: object) -> SymbolError:
    return SymbolError(
        f"a problem has no form of {quoted(what)}; write it with arithmetic, the elementary "
        "functions, abs, min, max, clip, choices and tables"
    )


def fold(
    root: Source,
    parts_of: Callable[[Source], Sequence[Source]],
    visit: Callable[[Source, list[Result]], Result],
    key: Callable[[Source], Hashable] = id,
    done: dict[Hashable, tuple[Source, Result]] | None = None,
) -> Result:
    """Visits each part once, from the leaves up. A long chain needs no deep recursion."""
    done = {} if done is None else done
    pending: list[tuple[Source, Iterable[Source] | None]] = [(root, None)]
    while pending:
        source, parts = pending.pop()
        if key(source) in done:
            continue
        if parts is None:
            parts = parts_of(source)
            pending += [(source, parts), *((part, None) for part in reversed(parts))]
        else:
            # The source is held, so that no other can take its key.
            done[key(source)] = source, visit(source, [done[key(part)][1] for part in parts])
    return done[key(root)][1]
