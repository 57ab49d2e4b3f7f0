from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.forms import FormAlgebra
from rigor.kernels.rigorous.formula import Formula
from rigor.kernels.rigorous.track import Observations

class WideStrand:
    tracks: list[Observations]
    # `triggers.Sides`, which the kernels do not know.
    sides: tuple[Any, ...]
    floors: Formula | None
    def __init__(self, algebra: FormAlgebra, size: int, kinks: int) -> None: ...
    @property
    def box(self) -> NDArray[np.float64]: ...
    def ranges(self) -> NDArray[np.float64]: ...
    def terms(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
    def put(
        self,
        state: int,
        terms: NDArray[np.float64],
        error: float,
        low: float = ...,
        high: float = ...,
    ) -> None: ...
    @property
    def count(self) -> int: ...
    def twin(self) -> WideStrand: ...
    def moved(self, box: NDArray[np.float64]) -> WideStrand: ...
    def residuals(
        self, centre: WideStrand, basis: NDArray[np.float64], inverse: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
