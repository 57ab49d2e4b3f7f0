"""Reads an array of tables, such as [[require]], in which each has a name of its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from rigor.errors import InputError
from rigor.model.document import as_list
from rigor.model.messages import place, quoted
from rigor.model.problem import Requirement, SurfaceEvent

Named = TypeVar("Named", Requirement, SurfaceEvent)


def read_named(
    value: object, key: str, most: int, read: Callable[[object], Named]
) -> tuple[Named, ...]:
    if isinstance(value, dict):
        raise InputError(f"[{key}]: write [[{key}]], with double brackets")
    with place(f"[[{key}]]"):
        tables = as_list(value, most)
    found: dict[str, Named] = {}
    for number, table in enumerate(tables, 1):
        with place(f"[[{key}]] {number}"):
            entry = read(table)
            if found.setdefault(entry.name, entry) is not entry:
                raise InputError(f"the name {quoted(entry.name)} is already taken")
    return tuple(found.values())
