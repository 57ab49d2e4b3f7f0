"""Limits on work that may be left out, such as a report's simulations.

The work calls `poll` now and then, so the limits hold in any thread and need no signals.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# In a hurry, an allowance is cut to this share of the run's time, within these seconds.
_HURRIED_SHARE, HURRIED_SECONDS = 0.02, (0.15, 2.0)

# The open allowances: when each began, by this thread's processor time, and its length.
_open: ContextVar[tuple[tuple[float, float], ...]] = ContextVar("allowances", default=())
_hurry: ContextVar[tuple[Callable[[], bool], float]] = ContextVar("hurry", default=(bool, 0.0))


@contextmanager
def allowance(seconds: float) -> Iterator[None]:
    """Inside, `poll` raises TimeoutError after so many seconds of processor time."""
    token = _open.set((*_open.get(), (time.thread_time(), seconds)))
    try:
        yield
    finally:
        _open.reset(token)


@contextmanager
def hurried_when(condition: Callable[[], bool], run_seconds: float) -> Iterator[None]:
    """Cut the allowances short once the condition holds, after a run that took so long."""
    least, most = HURRIED_SECONDS
    token = _hurry.set((condition, min(max(_HURRIED_SHARE * run_seconds, least), most)))
    try:
        yield
    finally:
        _hurry.reset(token)


def poll() -> None:
    for began, seconds in _open.get():
        spent, (is_hurried, hurried_seconds) = time.thread_time() - began, _hurry.get()
        if spent > seconds or (spent > hurried_seconds and is_hurried()):
            raise TimeoutError
