"""A fingerprint of what a module's Python code can remember from one call to the next."""

from __future__ import annotations

import random
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from rigor.loading.pytorch.capture import Opaque

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_LIBRARIES = frozenset({"torch", "numpy", "rigor", *sys.stdlib_module_names})


def fingerprint(module: torch.nn.Module) -> list[object]:
    """It covers attributes, the closures and globals that methods name, and the global generators.

    A tensor from a capture counts only as being one, since a later capture refuses to read it.
    """
    found: list[object] = []
    # Each object is held, so that no other can take its id.
    seen: dict[int, object] = {}
    pending: list[Any] = [module, random.getstate(), np.random.get_state()]
    while pending:
        value = pending.pop()
        if type(value) in _PLAIN:
            found.append(repr(value))
        elif id(value) not in seen:
            seen[id(value)] = value
            found.append(type(value))
            pending.extend(_parts(value))
    return found


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, Opaque | types.ModuleType):
        return
    if isinstance(value, torch.Tensor):
        yield _bytes(value)
    elif isinstance(value, torch.ScriptModule):
        yield torch._C._jit_debug_module_iterators(value)["named_attributes_r"]  # type: ignore[attr-defined]
    elif isinstance(value, types.FunctionType):
        if not _is_from_a_library(value):
            yield from (value.__defaults__, value.__kwdefaults__, vars(value), value.__closure__)
            yield [value.__globals__.get(name) for name in _names(value.__code__)]
    elif isinstance(value, types.CellType):
        yield from _attempt(lambda: value.cell_contents)
    elif isinstance(value, types.MethodType | property | staticmethod | classmethod):
        yield [getattr(value, name, None) for name in ("__func__", "__self__", "fget")]
    elif isinstance(value, type):
        yield [dict(vars(base)) for base in value.__mro__ if not _is_from_a_library(base)]
    elif type(value) in (list, tuple, set, frozenset):
        yield from (len(value), *value)
    elif type(value) is dict or isinstance(value, types.MappingProxyType):
        assert isinstance(value, Mapping)
        yield from (x for item in value.items() if item[0] != "__slotnames__" for x in item)
    elif isinstance(value, torch.nn.Module):
        yield from (type(value), vars(value))
    elif isinstance(value, types.GeneratorType):
        yield value.gi_frame and (value.gi_frame.f_lasti, dict(value.gi_frame.f_locals))
    else:
        for recipe in _attempt(lambda: value.__reduce_ex__(4)):
            yield [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _attempt(function: Any) -> list[Any]:
    try:
        return [function()]
    except Exception:  # Such as a lock or an open file, which has no value to compare.
        return []


def _bytes(tensor: torch.Tensor) -> list[Any]:
    return _attempt(lambda: tensor.detach().cpu().double().numpy().tobytes())


def _is_from_a_library(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
