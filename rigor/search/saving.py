"""Small records as JSON tables, by name. A missing name keeps its default, and an unknown one is
ignored, so fields can come and go between releases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np

Table = Mapping[str, Any]
Record = TypeVar("Record")


def to_table(record: Any) -> dict[str, Any]:
    """For a dataclass or anything with `_asdict`, of numbers, arrays, tuples and such records."""
    return {name: _plain(value) for name, value in _fields(record).items()}


def from_table(default: Record, table: Table) -> Record:
    """Each value takes the type of its default, and a vector its shape too. Raises ValueError."""
    try:
        values = {n: _like(v, table[n]) if n in table else v for n, v in _fields(default).items()}
        return type(default)(**values)
    except (TypeError, OverflowError) as error:
        raise ValueError(str(error)) from None


def _is_record(value: object) -> bool:
    return is_dataclass(value) or hasattr(value, "_asdict")


def _fields(record: Any) -> dict[str, Any]:
    return dict(vars(record) if is_dataclass(record) else record._asdict())


def _plain(value: Any) -> Any:
    return to_table(value) if _is_record(value) else np.asarray(value).tolist()


def _like(default: Any, value: Any) -> Any:
    if _is_record(default):
        return from_table(default, value)
    if isinstance(default, np.ndarray | list):
        array = np.array(value, dtype=float).reshape(np.shape(default))
        return array.tolist() if isinstance(default, list) else array
    if isinstance(default, tuple):
        return tuple(map(type(default[0]) if default else float, value))
    return type(default)(value)
