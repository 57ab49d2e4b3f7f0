from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.grid import Grid

_Floats: TypeAlias = NDArray[np.float64]

class FloatOperation: ...

class FloatGather(FloatOperation):
    def __init__(self, out: _Floats, args: Sequence[_Floats]) -> None: ...

class FloatSum(FloatOperation):
    def __init__(
        self, out: _Floats, args: Sequence[_Floats], weights: _Floats, offset: float
    ) -> None: ...

class FloatLayer(FloatOperation):
    def __init__(
        self, out: _Floats, arg: _Floats, matrix: _Floats, offset: _Floats, backend: Backend
    ) -> None: ...

class Call(FloatOperation):
    def __init__(
        self, out: _Floats, arg: _Floats, function: Callable[[_Floats], _Floats]
    ) -> None: ...

class FloatWave(FloatOperation):
    def __init__(self, out: _Floats, arg: _Floats, cosine: bool, backend: Backend) -> None: ...

class FloatReciprocal(FloatOperation):
    def __init__(self, out: _Floats, arg: _Floats) -> None: ...

class FloatPower(FloatOperation):
    def __init__(self, out: _Floats, arg: _Floats, exponent: float) -> None: ...

class Strict(FloatOperation):
    def __init__(self, out: _Floats, arg: _Floats) -> None: ...

class FloatProduct(FloatOperation):
    def __init__(self, out: _Floats, arg: _Floats, other: _Floats) -> None: ...

class Maximum(FloatOperation):
    def __init__(self, out: _Floats, first: _Floats, second: _Floats) -> None: ...

class Choice(FloatOperation):
    def __init__(
        self, out: _Floats, test: _Floats, first: _Floats, second: _Floats, strict: bool
    ) -> None: ...

class FloatLookup(FloatOperation):
    def __init__(self, out: _Floats, args: Sequence[_Floats], grid: Grid) -> None: ...

class FloatTape:
    inputs: int
    outputs: int
    def __init__(self, variables: _Floats, operations: list[FloatOperation]) -> None: ...
    def __call__(self, points: _Floats) -> _Floats: ...
