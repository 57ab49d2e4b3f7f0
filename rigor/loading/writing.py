"""Writes a dict that is laid out as a problem file as TOML, which is what a certificate holds."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import tomlkit
from tomlkit.items import Item, Key, KeyType, SingleKey

from rigor.errors import InputError
from rigor.loading.numbers import number_text
from rigor.model import limits
from rigor.model.messages import place, quoted

# No key of a problem lies deeper than this.
_MAX_DEPTH = 5


def toml_text(problem: Mapping[Any, object]) -> str:
    """An entry whose value is None is left out. Raises InputError.

    The layout must never change: a certificate or a saved run is compared with it byte for byte.
    """
    document = tomlkit.document()
    for key, value in sorted(_entries(problem), key=lambda entry: _has_header(entry[1])):
        if isinstance(value, Mapping):
            with place(f"[{key.as_string()}]"):
                document.append(key, _section(value))
        elif _has_header(value):
            sections = tomlkit.aot()
            for number, table in enumerate(value, 1):
                with place(f"[[{key.as_string()}]] {number}"):
                    sections.append(_section(table))
            document.append(key, sections)
        else:
            with place(key.as_string()):
                document.append(key, _item(value, 1))
    # A lone surrogate is left for the reader to refuse, with its place.
    return tomlkit.dumps(document).encode(errors="backslashreplace").decode()


def _has_header(value: object) -> bool:
    tables = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(table, Mapping) for table in tables)


def _entries(table: Mapping[Any, object]) -> Iterator[tuple[Key, Any]]:
    for key, value in table.items():
        if not isinstance(key, str):
            raise InputError(f"a key must be a string, but is {quoted(key)}")
        if value is not None:
            is_bare = re.fullmatch(r"[A-Za-z0-9_]+", key)
            yield SingleKey(str(key), KeyType.Bare if is_bare else KeyType.Basic), value


def _items(table: Mapping[Any, object], depth: int) -> Iterator[tuple[Key, Item]]:
    for key, value in _entries(table):
        with place(key.as_string()):
            yield key, _item(value, depth + 1)


def _section(table: Mapping[Any, object]) -> Item:
    section = tomlkit.table(is_super_table=False)
    for key, item in _items(table, 1):
        section.append(key, item)
    return section


def _item(value: object, depth: int) -> Item:
    limits.require(depth, _MAX_DEPTH, "the nesting of lists and tables")
    if isinstance(value, str | os.PathLike):
        return tomlkit.string(str(os.fsdecode(value)))
    if isinstance(value, bool | np.bool_):
        return tomlkit.item(bool(value))
    if isinstance(value, Mapping):
        table = tomlkit.inline_table().add(tomlkit.ws(" "))
        for key, item in _items(value, depth):
            table.append(key, item)
        if not table:
            return tomlkit.value("{  }")
        item.trivia.trail = " "
        return table
    if isinstance(value, list | tuple):
        limits.require(len(value), limits.MAX_INPUTS, "the length of the list")
        array = tomlkit.array()
        array.extend(_item(entry, depth + 1) for entry in value)
        return array
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return _item(_unpacked(value), depth)
    return tomlkit.value(number_text(value))


def _unpacked(value: object) -> object:
    """An array's entries keep their own type: `tolist` would give a binary32 more digits."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot be read as an array: {quoted(str(error))}") from None
    if np.ma.is_masked(value) or (array.dtype == object and not array.ndim):
        raise InputError("expected an array of numbers, with none missing")
    limits.require(array.size, limits.MAX_PROBLEM_BYTES // 4, "the size of the array")
    return list(array) if array.ndim else array[()]
