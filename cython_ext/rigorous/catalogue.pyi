from typing import Any, TypeVar

import numpy as np
from flint import arb
from numpy.typing import NDArray

_T = TypeVar("_T")

class Elementary:
    name: str
    domain: tuple[float, float]
    image: tuple[float, float]
    in_formulas: bool
    turns: tuple[int, ...]
    def inside(self) -> str: ...
    def floats(self, x: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def ball(self, x: arb) -> arb: ...
    def slope(self, u: _T, w: _T, algebra: Any) -> _T: ...
    def bounds(
        self, low: float, high: float, size: float, middle: float
    ) -> tuple[float, float]: ...

class Special(Elementary): ...

class Compound(Elementary):
    def define(self, u: _T, algebra: Any) -> _T: ...

class Power(Elementary):
    exponent: arb
    def __init__(self, exponent: arb) -> None: ...
    @staticmethod
    def slope_for(u: _T, w: _T, exponent: Any) -> _T: ...

def complete(entry: Elementary) -> Elementary: ...

FUNCTIONS: dict[str, Elementary]
