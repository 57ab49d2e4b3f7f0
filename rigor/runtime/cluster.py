"""Workers on an existing dask.distributed cluster. They need no shared file system."""

from __future__ import annotations

import logging
import pickle
import queue
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from threadpoolctl import threadpool_limits

import rigor
from rigor.errors import InputError
from rigor.runtime.pool import Failure, R, Success, T, WorkerError, Workers, attempt

try:
    from distributed import Client, Future, WorkerPlugin, get_worker
except ModuleNotFoundError:
    raise InputError(
        "a scheduler needs Dask, which is not installed; "
        "in rigor's source folder, run: pip install '.[cluster]'"
    ) from None

_RECOUNT_SECONDS = 2.0
# Arb's working precision belongs to the process, so a worker's threads take turns.
_turn = threading.Lock()
_log = logging.getLogger(__name__)


class _Shared(WorkerPlugin):
    """Carries the function, once, to each worker that is there or joins later."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        # Left pickled, so that the scheduler need not import the function.
        self.pickled, self.version = pickle.dumps(function), rigor.__version__
        self.function: Callable[[Any], Any] | None = None

    def run(self, task: object) -> object:
        if self.version != rigor.__version__:
            raise RuntimeError(f"a worker has rigor {rigor.__version__}, not {self.version}")
        if self.function is None:
            self.function = pickle.loads(self.pickled)
        with threadpool_limits(1):
            return self.function(task)


def _run(plugin: str, task: bytes) -> bytes:
    shared = cast(_Shared, get_worker().plugins[plugin])
    with _turn:
        return pickle.dumps(attempt(shared.run, pickle.loads(task)))


class ClusterWorkers(Workers[T, R]):
    """The scheduler redoes a dead worker's tasks, up to its `allowed-failures`."""

    def __init__(self, function: Callable[[T], R], address: str) -> None:
        super().__init__()
        self._address, self._name = address, f"rigor-{uuid.uuid4().hex}"
        self._tasks: dict[Future[bytes], T] = {}
        self._ended: queue.SimpleQueue[Future[bytes]] = queue.SimpleQueue()
        self._size, self._threads, self._counted = 0, 0, -_RECOUNT_SECONDS
        try:
            if not address:
                raise ValueError("the address is empty")
            self._client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"scheduler {address!r}: cannot be reached: {error}") from None
        try:
            self._client.register_plugin(_Shared(function), name=self._name)
            self._recount()
        except BaseException:
            self.close()
            raise
        if not self._size:
            _log.warning("the cluster has no workers yet; waiting for one")
        elif self._threads > self._size:
            _log.warning("a worker runs one task at a time; start them with --nthreads 1")

    @property
    def size(self) -> int:
        return self._size

    @property
    def room(self) -> bool:
        # A second task in line hides the round trip.
        return self.outstanding < 2 * max(self._threads, 1)

    def _recount(self) -> None:
        if time.monotonic() - self._counted >= _RECOUNT_SECONDS:
            try:
                threads = self._client.nthreads()
            except (OSError, RuntimeError, AttributeError) as error:
                raise WorkerError(f"scheduler {self._address!r} is lost: {error}") from error
            self._size, self._threads = len(threads), sum(threads.values())
            self._counted = time.monotonic()

    def _submit(self, task: T) -> None:
        # As bytes, or Dask would search the task for keys and rebuild it.
        future = self._client.submit(_run, self._name, pickle.dumps(task), pure=False)
        self._tasks[future] = task
        future.add_done_callback(self._ended.put)

    def _collect(self, timeout: float | None) -> tuple[T, Success[R] | Failure] | None:
        self._recount()
        try:
            future = self._ended.get(timeout=timeout)
        except queue.Empty:
            return None
        try:
            return self._tasks.pop(future), pickle.loads(future.result())
        except Exception as error:
            raise WorkerError(f"the cluster could not finish a task: {error!r}") from error

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(Exception):  # The cluster may be gone, or never have got the plugin.
                self._client.unregister_worker_plugin(self._name)
        # This cancels what is outstanding, and leaves the cluster running.
        self._client.close()
