"""Runs one function on many tasks: in this process, in local processes, or on a Dask cluster."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rigor.errors import InputError
from rigor.runtime.blas import one_blas_thread
from rigor.runtime.local import LocalWorkers
from rigor.runtime.pool import R, T, Workers, in_daemon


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
        # A member of the user's own pool has been given one core.
        workers = LocalWorkers(function, 1 if in_daemon() else count)
    else:
        from rigor.runtime.cluster import ClusterWorkers  # Dask is optional, and slow to import.

        workers = ClusterWorkers(function, scheduler)
    try:
        with one_blas_thread():
            yield workers
    finally:
        workers.close()
