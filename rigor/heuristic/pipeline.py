"""Automatic domain splitting: assess each subdomain, and halve it until its map is accurate."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial

from threadpoolctl import threadpool_limits

from rigor.errors import InputError
from rigor.heuristic.assessor import Assessor
from rigor.heuristic.result import Estimate, Subdomain
from rigor.heuristic.scope import require_in_scope
from rigor.model.limits import MAX_LEAVES
from rigor.model.problem import Problem

__all__ = ["Estimate", "Subdomain", "estimate"]

# Those of a batch, and its CPU time.
_Outcomes = tuple[list[Subdomain | tuple[str, str]], float]
# Set in each worker process, and never in the caller's.
_assessor: Assessor


def estimate(problem: Problem, *, jobs: int | None = None) -> Estimate:
    """Run the heuristic method on `jobs` processes, by default one for each core.

    The subdomains do not depend on `jobs`. Raises InputError if the problem is beyond the method,
    or the settings ask for too much.
    """
    require_in_scope(problem)
    began, workers = time.perf_counter(), worker_count(jobs)
    assessor = Assessor(problem)
    subdomains: list[Subdomain] = []
    paths, cpu_seconds = [""], 0.0
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        pool = None
        while paths:
            batches = assessor.batches(paths)
            if pool is None and min(workers, len(batches)) > 1:
                pool = ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(problem,))
                stack.callback(pool.shutdown, cancel_futures=True)
            done = pool.map(_work, batches) if pool else map(partial(_timed, assessor), batches)
            paths = []
            for outcomes, seconds in done:
                cpu_seconds += seconds
                for outcome in outcomes:
                    if isinstance(outcome, Subdomain):
                        subdomains.append(outcome)
                    else:
                        paths.extend(outcome)
            if len(subdomains) + len(paths) > MAX_LEAVES:
                raise InputError(
                    f"[estimate]: more than {MAX_LEAVES:,} subdomains are needed; "
                    "raise `tolerance` or lower `max_splits`"
                )
    subdomains.sort(key=lambda subdomain: subdomain.path.swapcase())
    return Estimate(problem, tuple(subdomains), time.perf_counter() - began, cpu_seconds, workers)


def worker_count(jobs: int | None) -> int:
    if jobs is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if jobs < 1:
        raise InputError(f"jobs: must be at least 1, but is {jobs}")
    return jobs


def _start_worker(problem: Problem) -> None:
    global _assessor
    threadpool_limits(1)
    _assessor = Assessor(problem)


def _work(paths: Sequence[str]) -> _Outcomes:
    return _timed(_assessor, paths)


def _timed(assessor: Assessor, paths: Sequence[str]) -> _Outcomes:
    began = time.thread_time()
    return assessor(paths), time.thread_time() - began
