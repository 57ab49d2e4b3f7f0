from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Monomials: TypeAlias = tuple[tuple[int, ...], int]

class MonomialChooser:
    def __init__(
        self,
        rates: NDArray[np.float64],
        stretches: NDArray[np.float64],
        price: float,
        costs: tuple[float, float, float],
        limits: tuple[int, float, int],
    ) -> None: ...
    def cost(self, monomials: _Monomials) -> float: ...
    def left_out(self, monomials: _Monomials) -> float: ...
    def score(self, monomials: _Monomials) -> tuple[float, float]: ...
    def descend(self, monomials: _Monomials, weights: tuple[int, ...]) -> _Monomials: ...
