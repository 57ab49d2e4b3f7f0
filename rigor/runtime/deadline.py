"""Gives a computation a time limit that it cannot overrun.

A signal reaches only the main thread, and only between calls of compiled code. So the computation
runs in a process of its own, which is killed when the time is up.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection

from rigor.errors import InputError
from rigor.runtime.pool import Crash, R, Success, WorkerError, attempt
from rigor.runtime.processes import Child

# The system cannot wait for any length of time.
_LONGEST_WAIT = 3600.0


def within(seconds: float, function: Callable[[], R]) -> R | None:
    """The result of `function`, which must be picklable, or None if the time ran out first.

    Its InputError is raised here. Any other failure raises WorkerError.
    """
    deadline = time.monotonic() + seconds
    child = Child(partial(_answer, function), leader=True)
    try:
        child.start()
        while (left := deadline - time.monotonic()) > 0:
            if child.pipe.poll(min(left, _LONGEST_WAIT)):
                break
        else:
            return None
        outcome: Success[R | InputError] | Crash | None = None
        with suppress(EOFError, OSError):
            outcome = child.pipe.recv()
    finally:
        status = child.end()
    if outcome is None:
        raise WorkerError(f"the process that did the work died, with status {status}")
    if isinstance(outcome, Crash):
        raise WorkerError(f"a task failed:\n{outcome.traceback.rstrip()}")
    if isinstance(outcome.result, InputError):
        raise outcome.result
    return outcome.result


def _answer(function: Callable[[], R], pipe: Connection) -> None:
    pipe.send(attempt(_result_or_refusal, function))


def _result_or_refusal(function: Callable[[], R]) -> R | InputError:
    try:
        return function()
    except InputError as error:
        return error
