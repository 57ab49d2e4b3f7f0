"""Records as JSON data and back, led by their annotations. Reading executes nothing."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from rigor.proof.encoding import leaf_from_json, leaf_to_json
from rigor.proof.records import Leaf


def to_plain(value: Any) -> Any:
    if isinstance(value, Leaf):
        return leaf_to_json(value)
    if is_dataclass(value):
        return [to_plain(getattr(value, field.name)) for field in fields(value)]
    if isinstance(value, tuple | list):
        return [to_plain(entry) for entry in value]
    if isinstance(value, Mapping):
        return {key: to_plain(entry) for key, entry in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def from_plain(kind: Any, data: Any) -> Any:
    """The value of type `kind` that `to_plain` gave `data` for. Raises ValueError if none did."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        for option in arguments:
            with suppress(ValueError):
                return from_plain(option, data)
    elif origin is Literal:
        if data in arguments:
            return data
    elif kind is Leaf:
        if isinstance(data, str):
            return leaf_from_json(data)
    elif isinstance(data, list):
        if origin is list or (origin is tuple and arguments[-1] is ...):
            return origin(from_plain(arguments[0], entry) for entry in data)
        if origin is tuple:
            return tuple(from_plain(*pair) for pair in zip(arguments, data, strict=True))
        if is_dataclass(kind) or hasattr(kind, "_fields"):
            return _record(kind, data)
    elif isinstance(data, dict):
        if origin in (dict, Mapping):
            return {key: from_plain(arguments[1], entry) for key, entry in data.items()}
    elif type(data) is kind or (kind is float and type(data) is int):
        return data
    raise ValueError(f"expected {kind}")


def _record(kind: Any, data: list[Any]) -> Any:
    return kind(*(from_plain(*pair) for pair in zip(_field_types(kind), data, strict=True)))


@cache
def _field_types(kind: Any) -> list[Any]:
    hints = get_type_hints(kind)
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
    return [hints[name] for name in names]
