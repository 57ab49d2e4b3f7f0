"""Text that has a meaning, but hardly the one that its writer had in mind.

These rules guard a problem on its way in. They are no part of its meaning, so a certificate that
holds such text still proves what it always did. What is almost surely a slip is refused, and what
may be meant gets a notice.
"""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise

from rigor.errors import InputError
from rigor.loading.hints import RANGE
from rigor.loading.lookalikes import appearance, character_name, difference
from rigor.model.constants import compare, decimal
from rigor.model.document import Table, as_text, decode, parse_document
from rigor.model.expression import RESERVED, parse_expression
from rigor.model.functions import FUNCTIONS
from rigor.model.messages import place, quoted
from rigor.model.problem import Junction, Problem
from rigor.model.tokens import NUMBER, Token, as_power, mentioned, tokens_of

_log = logging.getLogger(__name__)

# The tables that hold values, and those that hold formulas over time.
_VALUES = ("constants", "parameters", "disturbances", "noise", "initial", "distribution")
_FORMULAS = ("definitions", "dynamics", "update")
_TYPESET_PRODUCTS = ("\N{MIDDLE DOT}", "\N{MULTIPLICATION SIGN}")
_WHOLE, _FRACTION = re.compile(r"(?<![\w.])[0-9]+$"), re.compile(r"[0-9]{1,30}(?![0-9.])")
# Some editors break a line at these, and TOML does not.
_FALSE_BREAK = re.compile(r"([\x85\u2028\u2029])[ \t]*+(?:\[|[\w\"']++[ \t]*+=)")


def raise_doubts(problem: Problem) -> None:
    """Raises InputError for a likely slip, and logs a warning for a possible one."""
    _refuse_false_breaks(decode(problem.source.text))
    _refuse_doubtful_names(problem)
    used: set[str] = set()
    for where, text, is_value in _expressions(parse_document(problem.source.text)):
        with place(where):
            notice = _Expression(text, is_value).doubt()
        if notice:
            _log.warning("%s: %s", where, notice)
        used |= mentioned(text)
    if problem.outputs and not problem.period and "period" in problem.names.keys() - used:
        _log.warning(
            "`period` is defined and never used, so feedback is continuous; "
            "to sample it, move `period` into [controller]"
        )
    _note_idle_disturbances(problem)
    _note_distant_means(problem)


def _note_idle_disturbances(problem: Problem) -> None:
    """One that only an unused definition reads is idle too."""
    nodes = [*problem.dynamics.values(), *problem.updates.values(), problem.control]
    conditions = [requirement.condition for requirement in problem.requirements]
    nodes += [node for event in problem.events for _, node in event.assignments]
    nodes += [requirement.surface for requirement in problem.requirements]
    while conditions:
        if isinstance(condition := conditions.pop(), Junction):
            conditions += condition.parts
        else:
            nodes.append(condition)
    read = set[str]().union(*(node.variables for node in nodes if node is not None))
    for name in (each.name for each in problem.disturbances if each.name not in read):
        _log.warning("[disturbances] %s is never used, so it disturbs nothing", name)
    for name in (name for name in problem.noise if name not in read):
        _log.warning("[noise] %s is never used, so it disturbs nothing", name)


def _note_distant_means(problem: Problem) -> None:
    for axis in problem.domain:
        law = (problem.distribution or {}).get(axis.name)
        if law and 1 in (compare(axis.low, law.mean), compare(law.mean, axis.high)):
            _log.warning(
                "[distribution] %s: the mean lies outside the range, "
                "so most of the probability is outside the domain",
                axis.name,
            )


def _refuse_false_breaks(text: str) -> None:
    for number, line in enumerate(text.split("\n"), 1):
        if found := _FALSE_BREAK.search(line.partition("#")[2]):
            raise InputError(
                f"line {number}: {character_name(found[1])} looks like the end of a comment, "
                "but is not; use an ordinary line break"
            )


def _refuse_doubtful_names(problem: Problem) -> None:
    seen = {name: name for name in RESERVED}
    for name, node in problem.names.items():
        if (twin := seen.setdefault(appearance(name), name)) != name:
            raise InputError(
                f"the names {quoted(twin)} and {quoted(name)} look the same, "
                f"but {difference(twin, name)}; rename one"
            )
        if unicodedata.category(name[0]) == "No":
            raise InputError(f"the name {quoted(name)} looks like a number; rename it")
        power = as_power(name)
        if power and ((base := power.partition("^")[0]) in problem.names or base == "pi"):
            with place(f"the name {quoted(name)}"):
                if parse_expression(power, problem.names) is not node:
                    raise InputError(f"it looks like {quoted(power)}, but is not; rename it")


def _expressions(document: Table) -> Iterator[tuple[str, str, bool]]:
    """The place and text of each expression in a valid problem, and whether it is a value."""
    entries = [(key, document.get(key), True) for key in ("horizon", "period", "risk")]
    for key in (*_VALUES, *_FORMULAS):
        table = document.get(key, {})
        if key == "noise":
            table = {name: law.get("uniform", law) for name, law in table.items()}
        entries += [(f"[{key}] {n}", value, key not in _FORMULAS) for n, value in table.items()]
    for key in ("period", "inputs"):
        value = document.get("controller", {}).get(key)
        entries.append((f"[controller]: {key}", value, key == "period"))
    for number, table in enumerate(document["require"], 1):
        for key in ("during", "condition", "surface", "until"):
            entries.append((f"[[require]] {number}: {key}", table.get(key), key == "during"))
    for number, table in enumerate(document.get("event", []), 1):
        entries += [(f"[[event]] {number}: {key}", table[key], False) for key in ("surface", "set")]
    for where, value, is_value in entries:
        parts = [*value.values()] if isinstance(value, dict) else value
        for part in parts if isinstance(parts, list) else [parts]:
            if isinstance(part, str):
                yield where, as_text(part), is_value


class _Expression:
    """Each rule raises InputError, or returns a notice, or finds nothing."""

    def __init__(self, text: str, is_value: bool) -> None:
        self.text, self.is_value = text, is_value
        self.tokens = list(tokens_of(text))
        # The same words, with N for each number.
        self.shape = ["N" if NUMBER.match(t.word) else t.word.lower() for t in self.tokens]

    def doubt(self) -> str | None:
        self.typeset_numbers()
        self.roots()
        self.decimal_commas()
        return next(filter(None, [self.plus_minus(), self.dashed_range(), self.tower()]), None)

    def runs(self, shape: str) -> Iterator[list[Token]]:
        words = shape.split()
        for i, word in enumerate(self.shape):
            if word == words[0] and self.shape[i : i + len(words)] == words:
                yield self.tokens[i : i + len(words)]

    def spelling(self, first: Token, last: Token) -> str:
        return self.text[first.start : last.end]

    def plus_minus(self) -> str | None:
        """`a + -b` is a sum, and programs write it as `a+-b` or, in formulas, `a +-b`."""
        notice = None
        for first, second in (*self.runs("+ -"), *self.runs("- +")):
            if first.end != second.start:
                continue
            sign = first.word + second.word
            space_before = self.text[first.start - 1 : first.start].isspace()
            if self.text[second.end].isspace() or (self.is_value and space_before):
                uncertain = "" if self.is_value else "use [parameters] or [disturbances], and "
                raise InputError(
                    f"{sign!r} in {quoted(self.text)} only subtracts; for plus or minus, "
                    f"{uncertain}{RANGE}"
                )
            if self.is_value:
                notice = f"{sign!r} in {quoted(self.text)} subtracts; for plus or minus, {RANGE}"
        return notice

    def dashed_range(self) -> str | None:
        """A value that is only two numbers, the smaller first, with a dash between."""
        if not self.is_value or self.shape not in (["N", "-", "N", ""], ["-", "N", "-", "N", ""]):
            return None
        *sign, low, dash, high, _ = self.tokens
        if not sign and decimal(low.word) >= decimal(high.word):
            return None
        advice = f"{quoted(self.text)} is a subtraction; {RANGE}"
        is_tight = low.end == dash.start and dash.end == high.start and not sign
        if is_tight or self.spelling(dash, dash) == "\N{EN DASH}":
            raise InputError(advice)
        return advice

    def tower(self) -> str | None:
        for first, *_, last in self.runs("^ N ^ N"):
            return f"{quoted(self.spelling(first, last))} groups to the right: a^b^c is a^(b^c)"
        return None

    def roots(self) -> None:
        for run in (*self.runs("^ N / N"), *self.runs("^ - N / N")):
            first, *_, one, slash, last = run
            if one.word == "1" != last.word and (one.end, slash.end) == (slash.start, last.start):
                raise InputError(
                    f"{quoted(self.spelling(first, last))} divides after taking the power; "
                    f"for a root, write ^({self.spelling(run[1], last)[:40]})"
                )

    def typeset_numbers(self) -> None:
        for first, times, last in self.runs("N * N"):
            spelling = self.spelling(first, last)
            is_power = self.text[last.end : last.end + 2].startswith(("^", "**"))
            if re.fullmatch(r"[0-9]+\N{MIDDLE DOT}[0-9]+(?:[eE].*)?", spelling) and not is_power:
                raise InputError(f"{quoted(spelling)} is a product; write * or a decimal point")
            # What is left of a raised exponent that was copied from a page.
            flattened = re.match(r"10[-\N{EN DASH}][0-9]", self.text[last.start : last.end + 2])
            if flattened and self.spelling(times, times) in _TYPESET_PRODUCTS:
                raise InputError(
                    f"{quoted(spelling)} is followed by a subtraction; write a power of ten as 1e-3"
                )

    def decimal_commas(self) -> None:
        """A function that takes any number of arguments would take 0,5 for two."""
        calls: list[tuple[str, list[Token]]] = []
        for before, token in pairwise([self.tokens[-1], *self.tokens]):
            if token.word == "(":
                calls.append((before.word, []))
            elif token.word == ",":
                calls[-1][1].append(token)
            elif token.word == ")":
                name, commas = calls.pop()
                if commas and name in FUNCTIONS and FUNCTIONS[name].arguments is None:
                    self.commas_of(name, commas)

    def commas_of(self, name: str, commas: list[Token]) -> None:
        is_spaced = any(self.text[comma.end].isspace() for comma in commas)
        for comma in commas:
            whole = _WHOLE.search(self.text, max(comma.start - 30, 0), comma.start)
            fraction = _FRACTION.match(self.text, comma.end)
            if whole and fraction and (is_spaced or re.match("0[0-9]", fraction[0])):
                raise InputError(
                    f"{name} takes '{whole[0]},{fraction[0]}' for two numbers; "
                    "write a decimal point, or put a space after the comma"
                )
