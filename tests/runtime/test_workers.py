"""Local workers give every task's own result, or an error."""

import multiprocessing
import os
import signal
import sys
from functools import partial

import numpy as np
import pytest
from running import hang, python
from threadpoolctl import threadpool_info

from rigor.errors import InputError
from rigor.runtime.local import MAX_DEATHS
from rigor.runtime.pool import WorkerError
from rigor.runtime.workers import open_workers


def results(function, tasks, jobs=2):
    with open_workers(function, jobs=jobs) as workers:
        return dict(workers.map(tasks))


def process_id(_):
    return os.getpid()


def blas_threads(_):
    np.ones((2, 2)) @ np.ones((2, 2))
    return {library["num_threads"] for library in threadpool_info()}


def die_on_three(log, times, task):
    if task == 3 and len(log.read_text()) < times:
        log.write_text(log.read_text() + "x")
        os.kill(os.getpid(), signal.SIGKILL)
    return -task


def hang_unless_zero(task):
    return hang() if task else 0


@pytest.mark.parametrize("jobs", [1, 3])
def test_each_task_gets_its_own_result(jobs):
    assert results(partial(pow, 2), range(40), jobs) == {n: 2**n for n in range(40)}


def test_one_job_or_one_task_starts_no_process():
    assert set(results(process_id, range(4), jobs=1).values()) == {os.getpid()}
    assert set(results(process_id, [0], jobs=4).values()) == {os.getpid()}


def test_processes_are_reused():
    found = set(results(process_id, range(20)).values())
    assert len(found) == 2 and os.getpid() not in found


@pytest.mark.parametrize("jobs", [1, 2])
def test_blas_has_one_thread_and_is_restored(jobs):
    before = blas_threads(0)
    assert all(threads <= {1} for threads in results(blas_threads, range(3), jobs).values())
    assert blas_threads(0) == before


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_exception_in_a_task_is_an_error(jobs):
    with pytest.raises(WorkerError, match="ZeroDivisionError"):
        results(partial(divmod, 1), [2, 1, 0], jobs)
    assert not multiprocessing.active_children()


def test_a_dead_workers_task_is_redone(tmp_path):
    (log := tmp_path / "deaths").touch()
    found = results(partial(die_on_three, log, MAX_DEATHS - 1), range(6))
    assert found == {n: -n for n in range(6)}
    assert len(log.read_text()) == MAX_DEATHS - 1


def test_a_task_that_kills_every_worker_is_given_up(tmp_path):
    (log := tmp_path / "deaths").touch()
    with pytest.raises(WorkerError, match="died"):
        results(partial(die_on_three, log, 100), range(6))
    assert len(log.read_text()) == MAX_DEATHS


def test_a_worker_that_dies_while_idle_is_replaced():
    with open_workers(process_id, jobs=2) as workers:
        victim = dict(workers.map(range(2)))[0]
        os.kill(victim, signal.SIGKILL)
        later = dict(workers.map(range(6)))
    assert sorted(later) == list(range(6)) and victim not in later.values()


def test_closing_abandons_running_tasks():
    with open_workers(hang_unless_zero, jobs=2) as workers:
        assert next(workers.map([1, 0])) == (0, 0)
        assert workers.collect(timeout=0) is None
    assert not multiprocessing.active_children()


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a script needs its guard")
def test_a_script_needs_no_main_guard(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "from rigor.runtime.workers import open_workers\n"
        "print('began')\n"
        "with open_workers(abs, jobs=2) as workers:\n"
        "    print(sorted(workers.map([-1, -2, -3])))\n"
    )
    assert python([script]) == "began\n[(-3, 3), (-2, 2), (-1, 1)]\n"


def test_it_works_inside_a_users_pool():
    with multiprocessing.Pool(1) as pool:
        assert pool.apply(results, (abs, [-1, -2])) == {-1: 1, -2: 2}


@pytest.mark.parametrize("options", [{"jobs": 0}, {"jobs": 1.5}, {"jobs": 2, "scheduler": "x"}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match="jobs"), open_workers(abs, **options):
        pass
