import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.formula import Formula

class Observations:
    def __init__(self, covered: bool = False) -> None: ...
    @property
    def witness(self) -> float: ...
    @property
    def highest(self) -> float: ...
    @property
    def crossed(self) -> bool: ...
    @property
    def covered(self) -> bool: ...
    @property
    def starts_low(self) -> bool: ...
    @property
    def culprit(self) -> int: ...
    def table(self, axes: int) -> NDArray[np.float64]: ...

class Observer:
    def __init__(
        self,
        score: Formula,
        surface: Formula | None,
        first: int,
        last: int,
        hidden: bool,
        jumps: bool,
    ) -> None: ...
