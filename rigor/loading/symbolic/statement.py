"""Replaces the symbolic entries of a problem's dict by their text."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rigor.errors import InputError
from rigor.loading.numbers import from_text
from rigor.loading.symbolic import terms
from rigor.loading.symbolic.foreign import terms_of
from rigor.loading.symbolic.terms import Term
from rigor.loading.symbolic.text import Printer, text_of
from rigor.model.messages import place
from rigor.model.problem import Problem
from rigor.model.tokens import NAME

Path = tuple[object, ...]

# Whatever lies deeper is refused when the dict is written.
_MAX_DEPTH = 6
# Definitions may stand in these, but for a window's ends.
_FORMULAS = ("definitions", "dynamics", "update", "require", "event")
# They hold a list, though it may have one entry.
_LISTS = (("controller", "inputs"), ("controller", "outputs"))


def with_text(given: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """The dict with text for each symbol, and with the definitions and tables that it needs."""
    problem: dict[Any, Any] = _with_terms(given, ())
    leaves = list(_leaves(problem))
    found = [leaf for leaf in leaves if isinstance(leaf, Term)]
    if not found:
        return problem
    taken = {word for leaf in leaves if isinstance(leaf, str) for word in NAME.findall(leaf)}
    constants, tables, definitions = (
        table if isinstance(table := problem.get(key), dict) else {}
        for key in ("constants", "tables", "definitions")
    )
    printer = Printer(taken, constants, tables)
    for term in found:
        printer.expect(term)
    for name, value in definitions.items():
        if isinstance(value, Term):
            printer.define(name, value)
        else:
            printer.definitions[name] = value

    def written(term: Term, path: Path) -> str:
        may_share = path[0] in _FORMULAS or path[:2] == ("controller", "inputs")
        return printer.shared(term) if may_share and "during" not in path else printer.inline(term)

    result: dict[Any, Any] = {
        key: value if value is definitions else _replaced(value, (key,), written)
        for key, value in problem.items()
    }
    made = {
        name: {key: list(map(from_text, row)) for key, row in samples._asdict().items()}
        for samples, name in printer.tables.items()
    }
    for key, table in (("definitions", printer.definitions), ("tables", made)):
        if table and result.get(key) is None:
            result[key] = table
        elif table and isinstance(result[key], dict):
            result[key] = table if key == "definitions" else result[key] | table
    return result


def expression_text(value: object, problem: Problem) -> object:
    """The text of a symbolic scalar over the problem's names. Anything else stays as it is."""
    if not isinstance(term := terms_of(value), Term):
        return value
    constants = [name for name, node in problem.names.items() if not node.variables]
    return text_of(term, constants, problem.tables)


def _with_terms(value: Any, path: Path) -> Any:
    """A copy in plain dicts and lists, with a term for each symbolic scalar."""
    if len(path) > _MAX_DEPTH:
        return value
    if isinstance(value, Mapping):
        table = {}
        for key, entry in value.items():
            if (name := _key(key)) in table:
                raise InputError(f"{name} is given twice")
            with place(f"[{name}]" if not path and isinstance(entry, Mapping) else name):
                table[name] = _with_terms(entry, (*path, name))
        return table
    if isinstance(value, np.ndarray) and value.dtype == object and not np.ma.is_masked(value):
        value = value.tolist() if value.ndim or terms_of(value[()]) else value
    if isinstance(value, list | tuple):
        return [_with_terms(entry, (*path, None)) for entry in value]
    found = terms_of(value)
    if isinstance(found, Term) and path in _LISTS:
        return [found]
    return value if found is None else found


def _key(key: object) -> object:
    term = terms_of(key)
    is_name = isinstance(term, Term) and term.op in (terms.NAME, terms.CALL)
    return term.label if isinstance(term, Term) and is_name else key


def _leaves(value: object, depth: int = 0) -> Iterator[object]:
    """The keys too."""
    if isinstance(value, dict | list) and depth <= _MAX_DEPTH:
        for entry in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _leaves(entry, depth + 1)
    else:
        yield value


def _replaced(value: object, path: Path, written: Callable[[Term, Path], str]) -> object:
    if isinstance(value, Term):
        return written(value, path)
    if isinstance(value, dict) and len(path) <= _MAX_DEPTH:
        return {key: _replaced(entry, (*path, key), written) for key, entry in value.items()}
    if isinstance(value, list) and len(path) <= _MAX_DEPTH:
        return [_replaced(entry, (*path, None), written) for entry in value]
    return value
