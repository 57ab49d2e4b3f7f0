"""Proves that a neural-network controller meets its requirements from every start in a region.

Each public name is imported on first use, so that checking a certificate loads no search code.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rigor.api import compare, diff, estimate, example, report, simulate
    from rigor.arithmetic.interval import Interval
    from rigor.arithmetic.taylor_model import TaylorModel
    from rigor.certification import certify
    from rigor.checking import check
    from rigor.errors import EnclosureError, InputError
    from rigor.events import event_map
    from rigor.model.reader import load_problem

__version__ = "0.1.0"

__all__ = [
    "EnclosureError",
    "InputError",
    "Interval",
    "TaylorModel",
    "__version__",
    "certify",
    "check",
    "compare",
    "diff",
    "estimate",
    "event_map",
    "example",
    "load_problem",
    "report",
    "simulate",
]

_HOMES = {
    "EnclosureError": "errors",
    "InputError": "errors",
    "Interval": "arithmetic.interval",
    "TaylorModel": "arithmetic.taylor_model",
    "certify": "certification",
    "check": "checking",
    "compare": "api",
    "diff": "api",
    "event_map": "events",
    "example": "api",
    "load_problem": "model.reader",
    "simulate": "api",
}
# Each of these names both a function and a subpackage, so the subpackage is made callable.
_CALLABLE_PACKAGES = ("estimate", "report")


class _CallablePackage(ModuleType):
    @property
    def __wrapped__(self) -> Any:
        """The function. `inspect.signature` follows this name."""
        return getattr(import_module("rigor.api"), self.__name__.removeprefix("rigor."))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _CALLABLE_PACKAGES:
            return import_module(f"rigor.{name}")
        if name in _HOMES:
            return getattr(import_module(f"rigor.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'rigor' has no attribute {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        # The import system binds each subpackage here, however it came to be imported.
        if name in _CALLABLE_PACKAGES and type(value) is ModuleType:
            value.__class__ = _CallablePackage
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
