"""Writes terms as the expressions of a problem file, with their shared parts as definitions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from itertools import count
from typing import NamedTuple

from rigor.loading.symbolic import terms
from rigor.loading.symbolic.terms import SymbolError, TablePoints, Term
from rigor.model import limits
from rigor.model.problem import TIME

# How tightly each operator binds. Anything else is an atom.
_CHOICE, _SUM, _PRODUCT, _SIGNED, _ATOM = 0, 4, 5, 6, 8
_BINDING = {"or": 1, "and": 2, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": 7}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">="), 3)
# A shared part that is no longer than this reads better than a name.
_SHORT = 12
# Any part gets a name beyond these, so that a person and the parser can both follow it.
_LONG, _DEEP = 400, limits.MAX_NESTING // 3


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM
    depth: int = 0
    is_constant: bool = False

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


class Printer:
    """Equal parts count as one, however they were made, so one formula always has one text."""

    def __init__(
        self, taken: Iterable[str] = (), constants: Iterable[str] = (), tables: Iterable[str] = ()
    ) -> None:
        self._taken, self._constants, self._tables = set(taken), {"pi", *constants}, set(tables)
        self._unique: dict[Hashable, Term] = {}
        self._merged: dict[Hashable, tuple[Term, Term]] = {}
        self._uses = Counter[Term]()
        self._written: dict[Hashable, tuple[Term, _Text]] = {}
        self._numbers = {"part": count(1), "table": count(1)}
        self.definitions: dict[str, str] = {}
        self.tables: dict[TablePoints, str] = {}

    def expect(self, term: Term) -> None:
        """Every term is announced before the first is written, to find what they share."""
        self._uses[self._merge(term)] += 1

    def inline(self, term: Term) -> str:
        """For a place where no definition may stand."""
        return terms.fold(self._merge(term), lambda x: x.args, self._whole).text

    def shared(self, term: Term) -> str:
        return terms.fold(self._merge(term), lambda x: x.args, self._part, id, self._written).text

    def define(self, name: str, term: Term) -> None:
        """One of the user's own definitions, whose name then serves for that part."""
        term = self._merge(term)
        if id(term) in self._written:
            text = self._written[id(term)][1]
        else:
            for arg in term.args:
                self.shared(arg)
            text = self._whole(term, [self._written[id(arg)][1] for arg in term.args])
            if term.args and not term.is_condition:
                self._written[id(term)] = term, _Text(name, is_constant=text.is_constant)
        self.definitions[name] = text.text

    def _merge(self, root: Term) -> Term:
        def merged(term: Term, args: list[Term]) -> Term:
            key = term.op, term.label, *args
            if key not in self._unique:
                self._unique[key] = Term(term.op, *args, label=term.label)
                self._uses.update(args)
                if isinstance(term.label, str):
                    self._taken.add(term.label)
            return self._unique[key]

        return terms.fold(root, lambda x: x.args, merged, id, self._merged)

    def _fresh(self, stem: str) -> str:
        names = (f"{stem}{number}" for number in self._numbers[stem])
        return next(name for name in names if name not in self._taken)

    def _part(self, term: Term, args: list[_Text]) -> _Text:
        text = self._whole(term, args)
        longest = _SHORT if self._uses[term] > 1 else _LONG
        if term.is_condition or not args or (len(text.text) <= longest and text.depth <= _DEEP):
            return text
        self.definitions[name := self._fresh("part")] = text.text
        return _Text(name, is_constant=text.is_constant)

    def _whole(self, term: Term, args: list[_Text]) -> _Text:
        if term.op in (terms.NAME, terms.NUMBER):
            is_constant = term.op == terms.NUMBER or term.label in self._constants
            return _Text(str(term.label), is_constant=is_constant)
        text, binding = self._spelling(term, args)
        limits.require(len(text), limits.MAX_PROBLEM_BYTES, "the length of an expression")
        # A chain of sums or of products is read in a loop, and so is no deeper than its parts.
        is_chain = binding in (_SUM, _PRODUCT) and args[0].binding == binding
        depth = max(args[0].depth + (not is_chain), *(arg.depth + 1 for arg in args[1:]), 0)
        return _Text(text, binding, depth, all(arg.is_constant for arg in args))

    def _spelling(self, term: Term, args: list[_Text]) -> tuple[str, int]:
        if term.op == terms.NEGATIVE:
            # -a*b is read as (-a)*b, which is the same number.
            return f"-{args[0].within(_PRODUCT)}", min(max(args[0].binding, _PRODUCT), _SIGNED)
        if term.op == terms.CHOICE:
            test, then, otherwise = args
            return f"{then.within(_SUM)} if {test.text} else {otherwise.text}", _CHOICE
        if term.op == "^":
            base, exponent = args
            if not exponent.is_constant:
                return f"exp({exponent.within(_PRODUCT)}*log({base.text}))", _ATOM
            # x^1/2 is refused as a slip, and only a plain name or number goes without brackets.
            return f"{base.within(_ATOM)}^{exponent.within(_ATOM)}", _BINDING["^"]
        if binding := _BINDING.get(term.op):
            gap = " " * (binding != _PRODUCT)
            return (
                f"{args[0].within(binding)}{gap}{term.op}{gap}{_right(args[1], binding)}",
                binding,
            )
        function = term.op
        if isinstance(term.label, TablePoints):
            if term.label not in self.tables:
                self.tables[term.label] = self._fresh("table")
            function = self.tables[term.label]
        elif term.op == terms.CALL:
            function = term.label
            if function not in self._tables and [arg.text for arg in args] == [TIME]:
                return function, _ATOM  # SymPy writes a state as x(t).
        return f"{function}({', '.join(arg.text for arg in args)})", _ATOM


def _right(operand: _Text, binding: int) -> str:
    return (
        f"({operand.text})"
        if operand.text.startswith("-") and binding >= _SUM
        else (operand.within(binding + 1))
    )


def text_of(term: Term, constants: Collection[str] = (), tables: Collection[str] = ()) -> str:
    """One expression on its own. Raises InputError if it needs a new table."""
    printer = Printer((), constants, tables)
    text = printer.inline(term)
    if printer.tables:
        raise SymbolError("np.interp makes a table, so it belongs in the problem's definitions")
    return text
