"""Child processes that serve through a pipe, and do not outlive their parent."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.context import ForkContext, SpawnContext

from rigor.errors import InputError
from rigor.runtime.pool import in_daemon
from rigor.runtime.progress import bars_paused

# The environment variable that chooses between "fork" and "spawn".
START_METHOD = "RIGOR_START_METHOD"
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGALRM}


class Child:
    """Runs `serve(pipe)`, which must be picklable, in a process of its own.

    A `leader` heads a process group, so it may have children of its own, and they end with it.
    """

    def __init__(self, serve: Callable[[Connection], None], leader: bool = False) -> None:
        context = _context()
        self.pipe, self._theirs = context.Pipe()
        self._leader = leader
        self._process = context.Process(
            target=_live,
            args=(serve, self._theirs, leader),
            daemon=in_daemon() or not leader,
        )

    def start(self) -> None:
        with bars_paused():
            self._start()

    def _start(self) -> None:
        # A daemonic process is denied children lest it orphan them, but ours end with their parent.
        parent, daemonic = multiprocessing.current_process(), in_daemon()
        # Blocked until the child has dropped our handlers, and `end` can find it.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            parent.daemon = False
            self._process.start()
        finally:
            parent.daemon = daemonic
            self._theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def end(self) -> int | None:
        """Kill it, whatever it is doing, and return its exit status."""
        if self._process.pid is not None:
            self._process.kill()
            if self._leader:
                _kill_group(self._process.pid)
            self._process.join()
        self.pipe.close()
        return self._process.exitcode


def _context() -> ForkContext | SpawnContext:
    # A fork imports nothing, keeps the compiled problem, and does not run the user's script.
    # But the system libraries of macOS do not survive one.
    method = os.environ.get(START_METHOD) or ("fork" if sys.platform == "linux" else "spawn")
    if method == "fork":
        return multiprocessing.get_context("fork")
    if method != "spawn":
        raise InputError(f"{START_METHOD}: must be fork or spawn, but is {method!r}")
    from multiprocessing import resource_tracker

    # The first spawn would start it, and so unblock the signals that `Child.start` has blocked.
    resource_tracker.ensure_running()
    return multiprocessing.get_context("spawn")


def _live(serve: Callable[[Connection], None], pipe: Connection, leader: bool) -> None:
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if leader:
        os.setpgid(0, 0)
        # Now in the terminal's background, it may still draw a bar there.
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    threading.Thread(target=_die_with_parent, args=(leader,), daemon=True).start()
    serve(pipe)


def _die_with_parent(leader: bool) -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        if leader:
            _kill_group(os.getpid())
        os._exit(1)


def _kill_group(leader: int) -> None:
    # The leader may have died before it made its group. If only the dead are left, macOS refuses.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)
