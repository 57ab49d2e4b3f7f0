"""Arb's working precision belongs to the whole process, so threads take turns to set it."""

from __future__ import annotations

import os
import threading

from flint import ctx

_turn = threading.RLock()
# A fork waits for its turn, so the child inherits neither a held lock nor another's precision.
os.register_at_fork(
    before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release
)


class WorkingPrecision:
    """Within it, Arb rounds to `bits`. The caller's setting is then restored."""

    def __init__(self, bits: int) -> None:
        self._bits = bits

    def __enter__(self) -> None:
        _turn.acquire()
        try:
            self._saved, ctx.prec = ctx.prec, self._bits
        except BaseException:
            _turn.release()
            raise

    def __exit__(self, *_: object) -> None:
        try:
            ctx.prec = self._saved
        finally:
            _turn.release()
