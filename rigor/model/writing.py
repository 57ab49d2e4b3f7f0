"""Writes a dict that is laid out as a problem file as TOML, which is what a certificate holds."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.messages import UNPRINTABLE, place, quoted

# No key of a problem lies deeper than this.
_MAX_DEPTH = 4


def toml_text(problem: Mapping[Any, object]) -> str:
    """An entry whose value is None is left out. Raises InputError."""
    top: list[str] = []
    tables: list[str] = []
    for key, value in _entries(problem):
        if isinstance(value, Mapping):
            with place(f"[{key}]"):
                tables += ["", f"[{key}]", *_lines(value, 1)]
        elif _is_tables(value):
            for number, table in enumerate(value, 1):
                with place(f"[[{key}]] {number}"):
                    tables += ["", f"[[{key}]]", *_lines(table, 1)]
        else:
            with place(key):
                top.append(f"{key} = {_value(value, 1)}")
    return "\n".join([*top, *tables, ""])


def _is_tables(value: object) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(entry, Mapping) for entry in value)


def _entries(table: Mapping[Any, object]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if not isinstance(key, str):
            raise InputError(f"a key must be a string, but is {quoted(key)}")
        if value is not None:
            bare = re.fullmatch(r"[A-Za-z0-9_]+", key)
            yield bare[0] if bare else _string(key), value


def _lines(table: Mapping[Any, object], depth: int) -> list[str]:
    lines = []
    for key, value in _entries(table):
        with place(key):
            lines.append(f"{key} = {_value(value, depth + 1)}")
    return lines


def _value(value: object, depth: int) -> str:
    limits.require(depth, _MAX_DEPTH, "the nesting of lists and tables")
    if isinstance(value, str | os.PathLike):
        return _string(os.fsdecode(value))
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_lines(value, depth))} }}"
    if isinstance(value, list | tuple):
        limits.require(len(value), limits.MAX_INPUTS, "the length of the list")
        return f"[{', '.join(_value(entry, depth + 1) for entry in value)}]"
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return _value(_unpacked(value), depth)
    return _number(value)


def _unpacked(value: object) -> object:
    """An array's entries keep their own type: `tolist` would give a binary32 more digits."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot be read as an array: {quoted(str(error))}") from None
    if np.ma.is_masked(value) or (array.dtype == object and not array.ndim):
        raise InputError("expected an array of numbers, with none missing")
    limits.require(array.size, limits.MAX_INPUTS, "the size of the array")
    return list(array) if array.ndim else array[()]


def _number(value: object) -> str:
    if isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64):
        value = Fraction(int(value))
    if isinstance(value, Fraction):
        bits = max(abs(value.numerator), value.denominator).bit_length()
        limits.require(bits, limits.MAX_NUMBER_BITS, "the size of a number in bits")
        return str(value) if value.denominator == 1 else f'"{value}"'
    if isinstance(value, np.floating):
        value = Decimal(np.format_float_scientific(value, unique=True, trim="-"))
    elif isinstance(value, float):
        value = Decimal(repr(float(value)))
    if not isinstance(value, Decimal):
        raise InputError(f"expected a number, a string, a list or a dict, found {quoted(value)}")
    if not value.is_finite():
        raise InputError(f"{value} is not a finite number")
    # Equal numbers are written alike, so that the same problem has the same text.
    whole = value == value.to_integral_value() and abs(value.adjusted()) < 16
    return str(int(value)) if whole else str(value).lower()


def _string(text: str) -> str:
    literal = json.dumps(text, ensure_ascii=False)
    return UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", literal)
