from typing import Any, final

from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.steering.saved import SavedState
from rigor.kernels.steering.traits import Traits

@final
class Approach:
    clearance: float
    shift: list[float]

@final
class ClockState(SavedState):
    tilt: list[float]

@final
class ClockControl:
    state: ClockState
    def __init__(self, system: Any, traits: Traits, axes: int, signals: Any) -> None: ...

def next_kink(tape: Tape) -> Approach | None: ...
