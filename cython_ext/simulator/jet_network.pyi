import numpy as np
from numpy.typing import NDArray

from rigor.kernels.simulator.jets import JetProgram, JetTerm

class JetLayer:
    def __init__(
        self,
        matrix: NDArray[np.float64],
        offset: NDArray[np.float64],
        activation: str | JetProgram | None = None,
    ) -> None: ...

class JetNetwork(JetTerm):
    def __init__(self, arg: JetTerm, layers: list[JetLayer]) -> None: ...
