"""What every kind of worker offers.

A task either gives its own result or ends the run with WorkerError. No result is ever made up.
"""

from __future__ import annotations

import os
import resource
import sys
import time
import traceback
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_elsewhere = ContextVar("cpu_seconds_elsewhere", default=0.0)


class WorkerError(RuntimeError):
    """A task raised, or could not be brought to an end. It says nothing about the problem."""


class LostWorkersError(WorkerError):
    """The machines failed, and not the code. Its message says all that there is to say."""


@dataclass(frozen=True)
class Success(Generic[R]):
    result: R
    cpu_seconds: float
    peak_memory_mb: float
    # The machine and the process that did it.
    process: tuple[str, int]


@dataclass(frozen=True)
class Crash:
    # As text, since not every exception survives pickling.
    traceback: str


def attempt(function: Callable[[T], R], task: T) -> Success[R] | Crash:
    began = time.thread_time()
    try:
        result = function(task)
        return Success(result, time.thread_time() - began, peak_memory_mb(), _this_process())
    except Exception:
        return Crash(traceback.format_exc())


def _this_process() -> tuple[str, int]:
    return os.uname().nodename, os.getpid()


def cpu_time() -> float:
    """The processor time of this process, and of the tasks that others finished for this thread."""
    return time.process_time() + _elsewhere.get()


def peak_memory_mb() -> float:
    # On Linux, ru_maxrss starts from the peak of whatever started this program.
    with suppress(OSError), open("/proc/self/status", "rb") as status:
        for line in status:
            if line.startswith(b"VmHWM:"):
                return int(line.split()[1]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_daemon() -> bool:
    """Whether this process is, for instance, a member of the user's own pool."""
    # If it were, the module would have been loaded.
    if "multiprocessing" not in sys.modules:
        return False
    from multiprocessing import current_process

    return current_process().daemon


class Workers(ABC, Generic[T, R]):
    """Submit tasks while there is `room`, and `collect` their results in any order."""

    def __init__(self) -> None:
        self.outstanding = 0
        # Of the finished tasks: their total, and the largest process that ran one.
        self.cpu_seconds = self.peak_memory_mb = 0.0

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of workers."""

    @property
    def room(self) -> bool:
        return self.outstanding < self.size

    @property
    def has_idle_process(self) -> bool:
        """Whether the caller could do other work now, without taking a core from a task."""
        return True

    def submit(self, task: T) -> None:
        self.outstanding += 1
        self._submit(task)

    def collect(self, timeout: float | None = None) -> tuple[T, R] | None:
        """A task with its result, or None if none ended in time. An in-process task always ends."""
        ended = self._collect(timeout)
        if ended is None:
            return None
        task, outcome = ended
        if isinstance(outcome, Crash):
            raise WorkerError(f"a task failed:\n{outcome.traceback.rstrip()}")
        self.outstanding -= 1
        self.cpu_seconds += outcome.cpu_seconds
        if outcome.process != _this_process():
            _elsewhere.set(_elsewhere.get() + outcome.cpu_seconds)
        self.peak_memory_mb = max(self.peak_memory_mb, outcome.peak_memory_mb)
        return task, outcome.result

    def map(self, tasks: Iterable[T]) -> Iterator[tuple[T, R]]:
        """Each task with its result, as they end."""
        waiting = deque(tasks)
        while waiting or self.outstanding:
            while waiting and self.room:
                self.submit(waiting.popleft())
            # Waking now and then lets workers that join a cluster get their share.
            if ended := self.collect(timeout=1):
                yield ended

    @abstractmethod
    def close(self) -> None:
        """Abandon whatever is outstanding, at once."""

    @abstractmethod
    def _submit(self, task: T) -> None: ...

    @abstractmethod
    def _collect(self, timeout: float | None) -> tuple[T, Success[R] | Crash] | None: ...
