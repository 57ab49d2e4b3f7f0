"""Proves that a neural-network controller meets its requirements from every start in a region.

Each public name is imported on first use, so that checking a certificate loads no search code.
"""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rigor.api.certification import certify
    from rigor.api.envelopes import envelope
    from rigor.api.tools import compare, diff, estimate, example, report, simulate
    from rigor.arithmetic.interval import Interval
    from rigor.arithmetic.taylor_model import TaylorModel
    from rigor.checker.checking import check
    from rigor.errors import EnclosureError, InputError
    from rigor.events import event_map
    from rigor.loading.problems import load_problem
    from rigor.loading.symbolic.symbols import symbols

__version__ = "0.3.0"

if sys.platform == "win32":
    _ADVICE = "rigor does not run on Windows itself; install it under WSL (run `wsl --install`)"
    # The command has to import this too, and a traceback would give it the status of "refuted".
    if sys.orig_argv[1:3] == ["-m", "rigor"] or sys.argv[0].removesuffix(".exe").endswith("rigor"):
        print(_ADVICE, file=sys.stderr)
        sys.exit(2)
    raise ImportError(_ADVICE)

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
    "envelope",
    "estimate",
    "event_map",
    "example",
    "load_problem",
    "report",
    "simulate",
    "symbols",
]

_HOMES = {
    "EnclosureError": "errors",
    "InputError": "errors",
    "Interval": "arithmetic.interval",
    "TaylorModel": "arithmetic.taylor_model",
    "certify": "api.certification",
    "check": "checker.checking",
    "compare": "api.tools",
    "diff": "api.tools",
    "envelope": "api.envelopes",
    "estimate": "api.tools",
    "event_map": "events",
    "example": "api.tools",
    "load_problem": "loading.problems",
    "report": "api.tools",
    "simulate": "api.tools",
    "symbols": "loading.symbolic.symbols",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"rigor.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'rigor' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
