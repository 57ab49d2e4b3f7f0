"""A progress bar on standard error."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any, Self

_LEAST_PAUSE = 0.2
# Finding the state takes longer as a run grows, so pauses are this many times that cost.
_PAUSE_PER_COST = 30


class Progress:
    """With `shown` None, the bar appears only on a terminal."""

    def __init__(self, label: str, shown: bool | None) -> None:
        self._bar: Any = None
        self._due = 0.0
        if _wanted(shown):
            from tqdm import tqdm

            # Without a monitor thread, which would make forking unsafe.
            bar = type("Bar", (tqdm,), {"monitor_interval": 0})
            layout = label + " {percentage:3.0f}%|{bar}| {elapsed} {desc}"
            self._bar = bar(total=1.0, bar_format=layout, leave=False, dynamic_ncols=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, state: Callable[[], tuple[float, str]]) -> None:
        """Now and then, call `state` for the part that is done and a few words."""
        began = time.monotonic()
        if self._bar is not None and began >= self._due:
            self._bar.n, words = state()
            self._bar.set_description_str(words)
            now = time.monotonic()
            self._due = now + max(_LEAST_PAUSE, _PAUSE_PER_COST * (now - began))


def erase_bar(shown: bool | None) -> None:
    """For the bar of a process that was killed before it could do so."""
    if _wanted(shown) and _wanted(None):
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _wanted(shown: bool | None) -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() if shown is None else shown)
