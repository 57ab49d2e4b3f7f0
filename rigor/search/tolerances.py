"""How accurately a flow is enclosed."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from rigor.search.tuning import TUNING


class Tolerances(NamedTuple):
    """Errors are relative to each state's largest magnitude so far, or to its entry of `sizes`."""

    # The truncation that a step may add, and what it may add once the flow has crossed a kink.
    step: float
    kink: float
    # The flow is halved once a step must add this much, however short it is.
    split: float = inf
    # The e-foldings of a part over which noise is summed, and of a step.
    fineness: float = TUNING.fineness
    stride: float = TUNING.step_foldings
    # Every step has at least these aids.
    aids: int = 0
    # Whether errors are relative to each state's present magnitude instead.
    relative: bool = False
    # Each state's size in a simulation, if it is known.
    sizes: tuple[float, ...] = ()

    def below(self, tolerance: float, kinked: bool) -> Tolerances:
        """With at most that tolerance, and past a kink too if the flow is `kinked`."""
        return self._replace(
            step=min(self.step, tolerance), kink=tolerance if kinked else self.kink
        )

    def tightened(self, finest: float) -> Tolerances:
        """With half as many digits again, but none finer than `finest`."""
        step, kink = (max(finest, each * each**0.5) for each in (self.step, self.kink))
        return self._replace(step=step, kink=kink)
