"""A stop may come at any instant, and must leave nothing held."""

import threading
from contextlib import suppress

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
