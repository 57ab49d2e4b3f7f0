"""Ends a run early, on a signal or when its time is up, at a point where nothing is half done."""

from __future__ import annotations

import signal
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, Self

from rigor.errors import Cause
from rigor.runtime.pool import cpu_time

INTERRUPTED, OUT_OF_TIME = Cause.INTERRUPTED.value, Cause.OUT_OF_TIME.value
_LONGEST_ALARM = 1e8
# Python drops an exception that is raised inside a finalizer, so an alarm goes on ringing.
_REPEAT_SECONDS = 0.2


class Stopped(BaseException):
    """Not an Exception, so that nothing takes it for a failed task or a failed step."""


class _Countdown:
    """A budget on one clock, with the timer and the signal that mark its end."""

    def __init__(
        self, seconds: float | None, clock: Callable[[], float], timer: int, alarm: int
    ) -> None:
        self.seconds, self.deadline = inf if seconds is None else seconds, inf
        self.clock, self.timer, self.alarm = clock, timer, alarm
        self.has_timer = False

    def end_at(self, deadline: float) -> None:
        self.deadline = deadline
        self.arm()

    def arm(self) -> bool:
        """Set the timer for the time that is left, and say whether it was set."""
        left = self.deadline - self.clock()
        if is_set := self.has_timer and 0 < left < inf:
            signal.setitimer(self.timer, left, _REPEAT_SECONDS)
        return is_set


class Stopper:
    """Signals reach only the main thread. Elsewhere, a budget is noticed between tasks."""

    def __init__(self, budget: float | None, cpu_budget: float | None = None) -> None:
        self.reason = ""
        # The signal that stopped the run, if one did.
        self.signal: int | None = None
        self._wall = _Countdown(budget, time.monotonic, signal.ITIMER_REAL, signal.SIGALRM)
        self._cpu = _Countdown(cpu_budget, cpu_time, signal.ITIMER_PROF, signal.SIGPROF)
        self._started = False
        self._raising, self._by_budget = False, True
        self._handlers: dict[int, Any] = {}
        # The stop that is on its way out, which a second one must not disturb.
        self._under_way: weakref.WeakSet[Stopped] = weakref.WeakSet()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers: list[int] = [signal.SIGINT, signal.SIGTERM]
            for each in (self._wall, self._cpu):
                is_free = not signal.getitimer(each.timer)[0]
                each.has_timer = is_free and each.seconds < _LONGEST_ALARM
                numbers += [each.alarm] * each.has_timer
            self._handlers = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for each in (self._wall, self._cpu):
            if each.has_timer:
                each.has_timer = False  # An alarm that is on its way must not set it again.
                signal.setitimer(each.timer, 0)
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def start_clock(self, spent: float = 0.0, cpu_spent: float = 0.0) -> None:
        """Begin to spend the budgets, unless that has begun."""
        if not self._started:
            self._started = True
            for each, gone in ((self._wall, spent), (self._cpu, cpu_spent)):
                each.end_at(each.clock() + each.seconds - gone)

    def is_due(self) -> bool:
        """Whether the run is to stop."""
        if any(each.clock() >= each.deadline for each in (self._wall, self._cpu)):
            self.reason = self.reason or OUT_OF_TIME
        return bool(self.reason)

    @contextmanager
    def interruptible(self, by_budget: bool = True) -> Iterator[None]:
        """Raises Stopped at any point inside, and on entry if the run is already to stop."""
        try:
            self._under_way.clear()
            self._by_budget, self._raising = by_budget, True
            if self.is_due() if by_budget else self.signal is not None:
                raise self._stop()
            yield
        finally:
            self._raising = False

    def _handle(self, number: int, _frame: object) -> None:
        # The processor's timer counts in the scheduler's ticks, so it can ring early.
        if number == self._cpu.alarm and self._cpu.arm():
            return
        is_alarm = number in (self._wall.alarm, self._cpu.alarm)
        if is_alarm:
            self.reason = self.reason or OUT_OF_TIME
        elif self.signal is not None:
            raise KeyboardInterrupt  # The user will not wait for the outputs.
        else:
            self.signal, self.reason = number, self.reason or INTERRUPTED
        if self._raising and (self._by_budget or not is_alarm) and not self._under_way:
            raise self._stop()

    def _stop(self) -> Stopped:
        self._under_way.add(stop := Stopped())
        return stop
