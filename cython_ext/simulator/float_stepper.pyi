from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.simulator.float_tape import FloatTape

class Ending(IntEnum):
    FINE = 0
    UNDEFINED_START = 1
    UNDEFINED_CONTROL = 2
    UNDEFINED_UPDATE = 3
    UNDEFINED_RATE = 4
    STUCK = 5
    STALLED = 6
    UNDEFINED_EVENT = 7
    PILED_UP = 8

class Stepper:
    def __init__(
        self, field: FloatTape, states: int, horizon: float, weights: NDArray[np.float64]
    ) -> None: ...
    @property
    def undefined_at(self) -> NDArray[np.float64]: ...
