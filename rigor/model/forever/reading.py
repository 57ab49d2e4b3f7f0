"""Reads the word "forever", which is a name like any other in a file that defines it."""

from __future__ import annotations

from rigor.errors import InputError
from rigor.model.document import Table
from rigor.model.graph import Node
from rigor.model.problem import FOREVER
from rigor.model.scope import Scope

# The rule for ever does not cover these keys of the file.
_UNSUPPORTED = {"noise": "[noise]", "risk": "`risk`", "event": "[[event]]"}


def is_forever(value: object, scope: Scope) -> bool:
    return _is_word(value) and FOREVER not in scope.names


def ends_never(value: object, scope: Scope, horizon: Node | None) -> bool:
    """Whether a window's end is the word. `horizon` is None in a claim for ever."""
    if is_forever(value, scope) and horizon is not None:
        raise InputError('a window can last "forever" only if the horizon does')
    if _is_word(value) and FOREVER in scope.names and horizon is None:
        raise InputError('"forever" is both the horizon and a name in this file; rename that')
    return is_forever(value, scope)


def refuse_combinations(document: Table) -> None:
    found = [text for key, text in _UNSUPPORTED.items() if key in document]
    tables = document["require"] if isinstance(document["require"], list) else []
    found += ["`until`"] * any(isinstance(table, dict) and "until" in table for table in tables)
    if found:
        raise InputError(f'horizon: "forever" cannot go with {found[0]}; give a finite horizon')


def _is_word(value: object) -> bool:
    return isinstance(value, str) and value.strip() == FOREVER
