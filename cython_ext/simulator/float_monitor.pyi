import numpy as np
from numpy.typing import NDArray

from rigor.kernels.simulator.float_tape import FloatTape

class FloatMonitor:
    def __init__(
        self, score: FloatTape, sign: float, begin: float, end: float, clock: int, closer: int = ...
    ) -> None: ...
    @property
    def undefined_at(self) -> NDArray[np.float64] | None: ...

class FloatCrossing(FloatMonitor):
    def __init__(self, score: FloatTape, surface: FloatTape, end: float, clock: int) -> None: ...
