"""Workers on an existing dask.distributed cluster. They need no shared file system.

Nothing is installed on the scheduler, which forgets a client's tasks however that client ends. A
task names its function by a digest. A worker that lacks the function says so, and is sent it.
"""

from __future__ import annotations

import hashlib
import logging
import pickle
import queue
import threading
import time
from collections.abc import Callable
from typing import Any

from rigor.errors import InputError
from rigor.runtime.blas import one_blas_thread
from rigor.runtime.pool import Crash, LostWorkersError, R, Success, T, WorkerError, Workers, attempt
from rigor.runtime.sources import source_digest

try:
    from distributed import Client, Future, get_worker
except ModuleNotFoundError:
    raise InputError(
        "a scheduler needs Dask, which is not installed; "
        "in rigor's source folder, run: pip install '.[cluster]'"
    ) from None

_RECOUNT_SECONDS = 2.0
# Taken as the code is loaded, since its files may be replaced under a worker that lives on.
_SOURCES = source_digest()
_KEPT_FUNCTIONS = 8

# On a worker: the functions that it was sent, by digest, with the last used at the end.
_functions: dict[str, Callable[[Any], Any]] = {}
# The kernels hold the interpreter's lock, so a worker's threads would gain nothing by overlapping.
_turn = threading.Lock()
_log = logging.getLogger(__name__)


def _run(sources: str, digest: str, function: bytes | None, task: bytes) -> bytes | str:
    """The pickled outcome, or this worker's address if it must be sent the function."""
    if sources != _SOURCES:
        raise WorkerError(
            f"worker {get_worker().address} has another version of rigor: the digest of its "
            f"sources is {_SOURCES[:12]}, not {sources[:12]}; install the same, and restart it"
        )
    with _turn, one_blas_thread():
        if digest not in _functions:
            if function is None:
                return str(get_worker().address)
            _functions[digest] = pickle.loads(function)
        _functions[digest] = _functions.pop(digest)
        if len(_functions) > _KEPT_FUNCTIONS:
            del _functions[next(iter(_functions))]
        return pickle.dumps(attempt(_functions[digest], pickle.loads(task)))


class ClusterWorkers(Workers[T, R]):
    """The scheduler redoes a dead worker's tasks, up to its `allowed-failures`."""

    def __init__(self, function: Callable[[T], R], address: str) -> None:
        super().__init__()
        self._address, self._function = address, pickle.dumps(function)
        self._digest = hashlib.sha256(self._function).hexdigest()
        self._tasks: dict[Future[bytes | str], T] = {}
        self._ended: queue.SimpleQueue[Future[bytes | str]] = queue.SimpleQueue()
        self._size, self._threads, self._counted = 0, 0, -_RECOUNT_SECONDS
        try:
            if not address:
                raise ValueError("the address is empty")
            self._client = Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"scheduler {address!r}: cannot be reached: {error}") from None
        try:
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
                raise self._lost(error) from error
            self._size, self._threads = len(threads), sum(threads.values())
            self._counted = time.monotonic()

    def _lost(self, error: BaseException) -> LostWorkersError:
        return LostWorkersError(f"scheduler {self._address!r} is lost ({type(error).__name__})")

    def _submit(self, task: T) -> None:
        self._send(task, None)

    def _send(self, task: T, newcomer: str | None) -> None:
        """With a `newcomer`, the function goes along, and to that worker if it is still there."""
        try:
            future = self._client.submit(
                _run,
                _SOURCES,
                self._digest,
                None if newcomer is None else self._function,
                pickle.dumps(task),  # As bytes, or Dask would search it for keys and rebuild it.
                pure=False,
                workers=newcomer,
                allow_other_workers=newcomer is not None,
            )
        except Exception as error:  # Dask raises a plain one once its client has closed.
            raise self._lost(error) from error
        self._tasks[future] = task
        future.add_done_callback(self._ended.put)

    def _collect(self, timeout: float | None) -> tuple[T, Success[R] | Crash] | None:
        self._recount()
        try:
            future = self._ended.get(timeout=timeout)
        except queue.Empty:
            return None
        task = self._tasks.pop(future)
        try:
            answer = future.result()
            if isinstance(answer, str):
                self._send(task, newcomer=answer)
                return None
            return task, pickle.loads(answer)
        except LostWorkersError:
            raise
        except Exception as error:
            if self._client.status != "running":
                raise self._lost(error) from error
            raise LostWorkersError(f"the cluster could not finish a task: {error!r}") from error

    def close(self) -> None:
        # This cancels what is outstanding, and leaves the cluster running.
        self._client.close()
