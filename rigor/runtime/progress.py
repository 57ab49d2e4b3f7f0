"""A progress bar on standard error, which ticks while its owner is busy."""

from __future__ import annotations

import os
import sys
import threading
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self

_TICK_SECONDS = 0.5
_LEAST_PAUSE = 0.2
# Finding the state takes longer as a run grows, so pauses are this many times that cost.
_PAUSE_PER_COST = 30
# A rate over less time than this says little.
_LEAST_SECONDS_FOR_ESTIMATE = 2.0

_shown: set[Progress] = set()
# Held while bars start and stop their threads.
_switching = threading.RLock()


class Progress:
    """With `shown` None, the bar appears only on a terminal."""

    def __init__(self, label: str, shown: bool | None) -> None:
        self._bar: Any = _new_bar(label) if _wanted(shown) else None
        self._began, self._due = time.monotonic(), 0.0
        # The seconds since the start and the part then done, at each change.
        self._history = [(0.0, 0.0)]
        self._words = ""
        self._ticker: tuple[threading.Thread, threading.Event] | None = None

    def __enter__(self) -> Self:
        if self._bar is not None:
            with _switching:
                _shown.add(self)
                self._start_ticking()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            with _switching:
                _shown.discard(self)
                self._stop_ticking()
            self._bar.close()

    def update(self, state: Callable[[], tuple[float, str]]) -> None:
        """Now and then, call `state` for the part that is done and a few words."""
        began = time.monotonic()
        if self._bar is not None and began >= self._due:
            done, self._words = state()
            if done != self._history[-1][1]:
                self._history.append((began - self._began, done))
            self._draw()
            now = time.monotonic()
            self._due = now + max(_LEAST_PAUSE, _PAUSE_PER_COST * (now - began))

    def _draw(self) -> None:
        left = seconds_left(self._history, time.monotonic() - self._began)
        estimate = "" if left is None else f", about {self._bar.format_interval(left)} left"
        self._bar.n = self._history[-1][1]
        self._bar.set_description_str(f"{estimate}; {self._words}" if self._words else estimate)

    def _start_ticking(self) -> None:
        stop = threading.Event()
        thread = threading.Thread(target=self._tick, args=(stop,), daemon=True)
        thread.start()
        self._ticker = thread, stop

    def _stop_ticking(self) -> None:
        if self._ticker is not None:
            thread, stop = self._ticker
            stop.set()
            thread.join()
            self._ticker = None

    def _tick(self, stop: threading.Event) -> None:
        with suppress(OSError, ValueError):  # Standard error has been closed.
            while not stop.wait(_TICK_SECONDS):
                self._draw()


def seconds_left(history: Sequence[tuple[float, float]], now: float) -> float | None:
    """At the rate of the later half of the time, since the easy parts are often done first.

    `history` has rising times, from 0, with the part then done. None if there is no such rate.
    """
    _, earlier = history[bisect_right(history, now / 2, key=lambda entry: entry[0]) - 1]
    _, done = history[-1]
    if now < _LEAST_SECONDS_FOR_ESTIMATE or done <= earlier:
        return None
    return (1 - done) * (now / 2) / (done - earlier)


@contextmanager
def bars_paused() -> Iterator[None]:
    """No bar has a thread within this. A child forked beside one could inherit a lock it held."""
    with _switching:
        try:
            for bar in _shown:
                bar._stop_ticking()
            yield
        finally:
            for bar in _shown:
                if bar._ticker is None:
                    bar._start_ticking()


def erase_bar(shown: bool | None) -> None:
    """For the bar of a process that was killed before it could do so."""
    if _wanted(shown) and _wanted(None):
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _wanted(shown: bool | None) -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() if shown is None else shown)


def _new_bar(label: str) -> Any:
    from tqdm import tqdm

    # Without tqdm's own thread, which cannot be paused, or its lock between processes.
    bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    layout = label + " {percentage:3.0f}%|{bar}| {elapsed}{desc}"
    return bar(total=1.0, bar_format=layout, leave=False, dynamic_ncols=True)


def _forget_bars() -> None:
    """A forked child has none of its parent's bars."""
    global _switching
    _switching = threading.RLock()
    _shown.clear()


os.register_at_fork(after_in_child=_forget_bars)
