"""What a long run is likely to cost, from the rate at which it decides the domain."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from math import inf

from rigor.runtime.progress import seconds_left
from rigor.runtime.terminal import duration_text, percentage
from rigor.search.work import Result, Task

# The first notice comes after so many seconds, and each later one after so many times as long.
FIRST_NOTICE, _NOTICE_RATIO = 15.0, 4
# The share that is decided is read after each such growth of the time.
_READING_RATIO = 1.2
# A run that needs over so many seconds is said not to finish.
HOPELESS_SECONDS = 86_400.0

_log = logging.getLogger(__name__)


class Outlook:
    """It only informs, so it may read the clock without making a run depend on it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._began = clock, clock()
        # The share that is decided; and that with the flows under way, by how far they have got.
        self._history, self._flown = [(0.0, 0.0)], [(0.0, 0.0)]
        self._under_way: dict[str, float] = {}
        self._reading_due, self._notice_due = FIRST_NOTICE / _NOTICE_RATIO**2, FIRST_NOTICE

    def record(self, task: Task, result: Result) -> None:
        self._under_way.pop(task.leaf.path, None)
        for leaf, todo, _ in result.parts:
            if todo and todo.kind == "flow":
                self._under_way[leaf.path] = todo.reached.time * 0.5 ** len(leaf.path)

    def observe(self, decided: Callable[[], float]) -> None:
        """Now and then, read the share that is decided, and give a notice."""
        if (now := self._clock() - self._began) < min(self._reading_due, self._notice_due):
            return
        seconds = self.seconds_to_go(share := decided())
        self._reading_due = now * _READING_RATIO
        if now >= self._notice_due:
            self._notice_due = now * _NOTICE_RATIO
            done = f"{percentage(share)} is decided after {duration_text(now)}"
            _log.info("%s; %s", done, _outlook_text(seconds))

    def seconds_to_go(self, decided: float) -> float | None:
        """Infinite if nothing has been gained of late, and None if it is too early to tell."""
        self._history.append((now := self._clock() - self._began, decided))
        self._flown.append((now, min(1.0, decided + sum(self._under_way.values()))))
        left = seconds_left(self._history, now)
        if left is None:  # A long flow decides nothing until it ends.
            left = seconds_left(self._flown, now)
        return inf if left is None and now >= FIRST_NOTICE else left


def _outlook_text(seconds: float | None) -> str:
    if seconds is not None and seconds < HOPELESS_SECONDS:
        return f"at the recent rate the rest takes {duration_text(seconds)} or more"
    return (
        "at the recent rate it will not finish; "
        "`rigor envelope` finds how much of the ranges can be proved"
    )
