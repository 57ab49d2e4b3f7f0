"""Workers in this process, or in processes of their own on this machine."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from rigor.runtime.blas import one_blas_thread
from rigor.runtime.pool import Crash, LostWorkersError, R, Success, T, Workers, attempt

# A small problem needs no processes, and should not pay to load their machinery.
if TYPE_CHECKING:
    from multiprocessing.connection import Connection

    from rigor.runtime.processes import Child

# A task that has taken this many workers down with it is given up.
MAX_DEATHS = 3


class LocalWorkers(Workers[T, R]):
    """Processes start only once two tasks wait at the same time.

    The standard pools will not do: they cannot abandon a running task, and one death ends them.
    """

    def __init__(self, function: Callable[[T], R], size: int) -> None:
        super().__init__()
        self._function, self._size = function, size
        self._processes: dict[Connection, Child] = {}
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

    def _collect(self, timeout: float | None) -> tuple[T, Success[R] | Crash] | None:
        if not self._parallel:
            task, _ = self._waiting.popleft()
            return task, attempt(self._function, task)
        from multiprocessing.connection import wait

        self._dispatch()
        ready = wait(list(self._running), timeout)
        for pipe in self._running:
            if pipe in ready:
                return self._receive(pipe)
        return None

    def _receive(self, pipe: Connection) -> tuple[T, Success[R] | Crash] | None:
        task, deaths = self._running.pop(pipe)
        try:
            return task, pipe.recv()
        except (EOFError, OSError):
            status = self._end(pipe)
        if deaths + 1 >= MAX_DEATHS:
            raise LostWorkersError(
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
        from rigor.runtime.processes import Child

        child = Child(partial(_serve, self._function))
        self._processes[child.pipe] = child
        child.start()
        return child.pipe

    def _end(self, pipe: Connection) -> int | None:
        return self._processes.pop(pipe).end()

    def close(self) -> None:
        for pipe in list(self._processes):
            self._end(pipe)


def _serve(function: Callable[[T], R], pipe: Connection) -> None:
    with one_blas_thread(), suppress(EOFError, ConnectionError):
        while True:
            pipe.send(attempt(function, pipe.recv()))
