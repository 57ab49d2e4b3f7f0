"""A stop may come at any instant, and must leave nothing held."""

import signal
import sys
import threading
import time
from contextlib import suppress

import pytest
from flint import ctx

from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.runtime.stopping import Stopped, Stopper


def use_arb():
    with WorkingPrecision(99):
        pass


def test_a_stop_gives_back_the_precision_and_the_turn_to_set_it():
    before = ctx.prec
    for _ in range(200):
        with Stopper(0.0005) as stopper, suppress(Stopped), stopper.interruptible():
            stopper.start_clock()
            while not stopper.is_due():
                for _ in range(100):
                    use_arb()
    other = threading.Thread(target=use_arb, daemon=True)
    other.start()
    other.join(30)
    assert not other.is_alive()
    assert ctx.prec == before


def test_a_stop_that_a_finalizer_swallows_comes_again(monkeypatch):
    class Slow:
        def __del__(self):
            time.sleep(30)

    swallowed = []
    monkeypatch.setattr(sys, "unraisablehook", lambda event: swallowed.append(event.exc_type))
    with Stopper(0.3) as stopper, pytest.raises(Stopped), stopper.interruptible():
        stopper.start_clock()
        Slow()
        time.sleep(30)
    assert swallowed == [Stopped]


def test_the_way_out_is_not_interrupted_again():
    cleaned = False
    with Stopper(0.01) as stopper, pytest.raises(Stopped), stopper.interruptible():
        try:
            stopper.start_clock()
            time.sleep(30)
        finally:
            time.sleep(0.5)
            cleaned = True
    assert cleaned


def test_a_processor_timer_that_rings_early_is_set_again():
    with Stopper(None, 100) as stopper, stopper.interruptible():
        stopper.start_clock()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.raise_signal(signal.SIGPROF)
        assert not stopper.is_due() and 90 < signal.getitimer(signal.ITIMER_PROF)[0] < 101
    assert signal.getitimer(signal.ITIMER_PROF) == (0, 0)
