"""Runs one function on many tasks: in this process, in local processes, or on a Dask cluster.

A task either gives its own result or ends the run with WorkerError. No result is ever made up.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
import traceback
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Generic, TypeVar

from threadpoolctl import threadpool_limits

from rigor.errors import InputError

T = TypeVar("T")
R = TypeVar("R")

# A task that has taken this many workers down with it is given up.
MAX_DEATHS = 3
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGALRM}


class WorkerError(RuntimeError):
    """A task raised, or could not be brought to an end. It says nothing about the problem."""


@dataclass(frozen=True)
class Success(Generic[R]):
    result: R
    cpu_seconds: float
    peak_memory_mb: float


@dataclass(frozen=True)
class Failure:
    # As text, since not every exception survives pickling.
    traceback: str


def attempt(function: Callable[[T], R], task: T) -> Success[R] | Failure:
    began = time.thread_time()
    try:
        return Success(function(task), time.thread_time() - began, peak_memory_mb())
    except Exception:
        return Failure(traceback.format_exc())


def peak_memory_mb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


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
        if isinstance(outcome, Failure):
            raise WorkerError(f"a task failed:\n{outcome.traceback.rstrip()}")
        self.outstanding -= 1
        self.cpu_seconds += outcome.cpu_seconds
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
    def _collect(self, timeout: float | None) -> tuple[T, Success[R] | Failure] | None: ...


def worker_count(jobs: int | None, scheduler: str | None = None) -> int:
    """The number of local processes that `jobs` asks for. Raises InputError."""
    if jobs is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if scheduler is not None:
        raise InputError("give either jobs or a scheduler: a cluster's size is set where it starts")
    if not isinstance(jobs, int) or jobs < 1:
        raise InputError(f"jobs: must be a whole number of at least 1, but is {jobs!r}")
    return jobs


@contextmanager
def open_workers(
    function: Callable[[T], R], *, jobs: int | None = None, scheduler: str | None = None
) -> Iterator[Workers[T, R]]:
    """Workers for `function`, which must be picklable. It goes to each worker once, so whatever
    the tasks share belongs in it, by `functools.partial`."""
    count = worker_count(jobs, scheduler)
    workers: Workers[T, R]
    if scheduler is None:
        # A daemonic process, such as a member of the user's own pool, may have no children.
        workers = _LocalWorkers(function, 1 if multiprocessing.current_process().daemon else count)
    else:
        from rigor.cluster import ClusterWorkers  # Dask is optional, and slow to import.

        workers = ClusterWorkers(function, scheduler)
    try:
        with threadpool_limits(1):
            yield workers
    finally:
        workers.close()


class _LocalWorkers(Workers[T, R]):
    """Processes start only once two tasks wait at the same time.

    The standard pools will not do: they cannot abandon a running task, and one death ends them.
    """

    def __init__(self, function: Callable[[T], R], size: int) -> None:
        super().__init__()
        self._function, self._size = function, size
        self._processes: dict[Connection, BaseProcess] = {}
        # Each task goes with the number of workers that have died on it.
        self._waiting: deque[tuple[T, int]] = deque()
        self._running: dict[Connection, tuple[T, int]] = {}
        self._parallel = False

    @property
    def size(self) -> int:
        return self._size

    @property
    def has_idle_process(self) -> bool:
        return self._parallel and self.room

    def _submit(self, task: T) -> None:
        self._waiting.append((task, 0))
        self._parallel |= min(self._size, len(self._waiting)) > 1
        self._dispatch()

    def _collect(self, timeout: float | None) -> tuple[T, Success[R] | Failure] | None:
        if not self._parallel:
            task, _ = self._waiting.popleft()
            return task, attempt(self._function, task)
        self._dispatch()
        ready = wait(list(self._running), timeout)
        for pipe in self._running:
            if pipe in ready:
                return self._receive(pipe)
        return None

    def _receive(self, pipe: Connection) -> tuple[T, Success[R] | Failure] | None:
        task, deaths = self._running.pop(pipe)
        try:
            return task, pipe.recv()
        except (EOFError, OSError):
            status = self._end(pipe)
        if deaths + 1 >= MAX_DEATHS:
            raise WorkerError(
                f"{MAX_DEATHS} workers died on one task, the last with status {status}; "
                "if memory ran out, use fewer jobs"
            )
        self._waiting.appendleft((task, deaths + 1))
        return None

    def _dispatch(self) -> None:
        while self._parallel and self._waiting and len(self._running) < self._size:
            pipe = next((p for p in self._processes if p not in self._running), None)
            pipe = self._start() if pipe is None else pipe
            self._running[pipe] = self._waiting.popleft()
            with suppress(OSError):  # A dead worker is noticed when its answer is awaited.
                pipe.send(self._running[pipe][0])

    def _start(self) -> Connection:
        # A fork imports nothing, keeps the compiled problem, and does not run the user's script.
        context = (
            multiprocessing.get_context("fork")
            if sys.platform == "linux"
            else multiprocessing.get_context("spawn")
        )
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(self._function, theirs), daemon=True)
        # Blocked until the child has dropped our handlers, and we have it on record.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            process.start()
            self._processes[ours] = process
            theirs.close()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return ours

    def _end(self, pipe: Connection) -> int | None:
        process = self._processes.pop(pipe)
        process.kill()
        process.join()
        pipe.close()
        return process.exitcode

    def close(self) -> None:
        for pipe in list(self._processes):
            self._end(pipe)


def _serve(function: Callable[[T], R], pipe: Connection) -> None:
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with threadpool_limits(1), suppress(EOFError, ConnectionError):
        while True:
            pipe.send(attempt(function, pipe.recv()))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
