import numpy as np
from numpy.typing import NDArray

from rigor.kernels.simulator.jets import JetProgram

class JetStepper:
    def __init__(
        self,
        field: JetProgram,
        tableau: NDArray[np.float64],
        states: int,
        longest_step: float,
        tolerance: float,
        varying: int | None = None,
    ) -> None: ...
    @property
    def values(self) -> NDArray[np.float64]: ...
    @property
    def failures(self) -> list[int]: ...
    def step(self, length: float) -> NDArray[np.float64]: ...
    def aim(self, copy: int, end: float) -> None: ...
    def advance(self) -> tuple[list[int], list[int]]: ...
