"""Ends a run early, on a signal or when its time is up, at a point where nothing is half done."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, Self

from rigor.errors import Cause

INTERRUPTED, OUT_OF_TIME = Cause.INTERRUPTED.value, Cause.OUT_OF_TIME.value
_LONGEST_ALARM = 1e8


class Stopped(BaseException):
    """Not an Exception, so that nothing takes it for a failed task or a failed step."""


class Stopper:
    """Signals reach only the main thread. Elsewhere, the budget is noticed between tasks."""

    def __init__(self, budget: float | None) -> None:
        self.reason = ""
        # The signal that stopped the run, if one did.
        self.signal: int | None = None
        self._budget, self._deadline = inf if budget is None else budget, inf
        self._raising, self._by_budget = False, True
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM]
            if self._budget < _LONGEST_ALARM and not signal.getitimer(signal.ITIMER_REAL)[0]:
                numbers.append(signal.SIGALRM)
            self._handlers = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        if signal.SIGALRM in self._handlers:
            signal.setitimer(signal.ITIMER_REAL, 0)
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def start_clock(self, spent: float = 0.0) -> None:
        """Begin to spend the budget, unless that has begun."""
        if self._deadline == inf:
            left = self._budget - spent
            self._deadline = time.monotonic() + left
            if signal.SIGALRM in self._handlers and left > 0:
                signal.setitimer(signal.ITIMER_REAL, left)

    def is_due(self) -> bool:
        """Whether the run is to stop."""
        if time.monotonic() >= self._deadline:
            self.reason = self.reason or OUT_OF_TIME
        return bool(self.reason)

    @contextmanager
    def interruptible(self, by_budget: bool = True) -> Iterator[None]:
        """Raises Stopped at any point inside, and on entry if the run is already to stop."""
        try:
            self._by_budget, self._raising = by_budget, True
            if self.is_due() if by_budget else self.signal is not None:
                raise Stopped
            yield
        finally:
            self._raising = False

    def _handle(self, number: int, _frame: object) -> None:
        if number == signal.SIGALRM:
            self.reason = self.reason or OUT_OF_TIME
        elif self.signal is not None:
            raise KeyboardInterrupt  # The user will not wait for the outputs.
        else:
            self.signal, self.reason = number, self.reason or INTERRUPTED
        if self._raising and (self._by_budget or number != signal.SIGALRM):
            self._raising = False
            raise Stopped
