"""Arb's working precision belongs to the whole process, so threads take turns to set it."""
import os
import threading

from flint import ctx

_turn = threading.RLock()
# A fork waits for its turn, so the child inherits neither a held lock nor another's precision.
os.register_at_fork(
    before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release
)


cdef class WorkingPrecision:
    """Within it, Arb rounds to `bits`. The caller's setting is then restored.

    It is compiled so that no signal's exception can come between taking the turn and giving it
    back. That would leave every other thread waiting for ever.
    """
    cdef object bits, saved

    def __init__(self, bits):
        self.bits = bits

    def __enter__(self):
        _turn.acquire()
        try:
            self.saved, ctx.prec = ctx.prec, self.bits
        except BaseException:
            _turn.release()
            raise

    def __exit__(self, *_):
        try:
            ctx.prec = self.saved
        finally:
            _turn.release()
