"""Keeps NumPy's linear algebra to one thread: the workers have the other cores."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)

# The limit belongs to the process. The first holder sets it, and the last restores the user's.
_holders: set[object] = set()
_limit = ExitStack()
_lock = threading.RLock()
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)


def limit_for_good() -> None:
    """For a process of rigor's own. If NumPy has not yet loaded, it will start no threads."""
    if "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))
        _holders.add("the environment")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Unlike threadpoolctl's own limits, those of several threads may overlap in any order."""
    holder = object()
    try:
        with _lock:
            if not _holders:
                from threadpoolctl import threadpool_limits

                _limit.enter_context(threadpool_limits(1))
            _holders.add(holder)
        yield
    finally:
        with _lock:
            _holders.discard(holder)
            if not _holders:
                _limit.close()
