"""The progress bar."""

import io
import os
import threading
from contextlib import redirect_stderr

import pytest
from running import wait_until

from rigor.runtime import progress
from rigor.runtime.progress import Progress, seconds_left
from rigor.runtime.workers import open_workers


@pytest.fixture
def screen(monkeypatch):
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_LEAST_SECONDS_FOR_ESTIMATE", 0)
    return io.StringIO()


def wait_for_ticks(screen):
    drawn = screen.getvalue().count("\r")
    wait_until(lambda: screen.getvalue().count("\r") >= drawn + 3)


def test_it_ticks_during_a_task_in_this_process(screen):
    threads = threading.enumerate()
    with redirect_stderr(screen), Progress("done", True) as bar:
        bar.update(lambda: (0.25, "some words"))
        assert " left; some words" in screen.getvalue()
        with open_workers(wait_for_ticks, jobs=1) as workers:
            list(workers.map([screen]))
    assert screen.getvalue().count("done  25%") >= 4 and threading.enumerate() == threads


def test_no_worker_is_forked_beside_its_thread(screen, monkeypatch):
    fork, threads, counts = os.fork, threading.active_count(), []
    monkeypatch.setenv("RIGOR_START_METHOD", "fork")
    monkeypatch.setattr(os, "fork", lambda: counts.append(threading.active_count()) or fork())
    with redirect_stderr(screen), Progress("done", True), open_workers(abs, jobs=2) as workers:
        assert dict(workers.map([-1, -2])) == {-1: 1, -2: 2}
        wait_for_ticks(screen)
    assert counts == [threads, threads]


@pytest.mark.parametrize(
    ("history", "now", "left"),
    [
        ([(0, 0), (5, 0.1), (10, 0.2)], 10, 40),
        # A quick start does not count, once it is long past.
        ([(0, 0), (1, 0.8), (20, 0.9)], 20, 10),
        ([(0, 0), (1, 0.8)], 20, None),
        ([(0, 0)], 20, None),
        ([(0, 0), (0.9, 0.5)], 1, None),
    ],
)
def test_the_time_left(history, now, left):
    assert seconds_left(history, now) == pytest.approx(left)
