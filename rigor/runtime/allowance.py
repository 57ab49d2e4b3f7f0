"""Limits on work that may be left out, such as a report's simulations.

The work calls `poll` now and then, so the limits hold in any thread and need no signals.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# In a hurry, each allowance is cut to this many seconds.
HURRIED_SECONDS = 0.15

# When the current allowance began, by this thread's processor time, and its length.
_current: ContextVar[tuple[float, float] | None] = ContextVar("allowance", default=None)
_is_hurried: ContextVar[Callable[[], bool]] = ContextVar("is_hurried", default=bool)


@contextmanager
def allowance(seconds: float) -> Iterator[None]:
    """Inside, `poll` raises TimeoutError after so many seconds of processor time."""
    token = _current.set((time.thread_time(), seconds))
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def hurried_when(condition: Callable[[], bool]) -> Iterator[None]:
    token = _is_hurried.set(condition)
    try:
        yield
    finally:
        _is_hurried.reset(token)


def poll() -> None:
    if current := _current.get():
        began, seconds = current
        spent = time.thread_time() - began
        if spent > seconds or (spent > HURRIED_SECONDS and _is_hurried.get()()):
            raise TimeoutError
