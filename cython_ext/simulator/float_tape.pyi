from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.backend import Backend

_Floats: TypeAlias = NDArray[np.float64]

class Operation: ...

class Gather(Operation):
    def __init__(self, out: _Floats, args: Sequence[_Floats]) -> None: ...

class Sum(Operation):
    def __init__(
        self, out: _Floats, args: Sequence[_Floats], weights: _Floats, offset: float
    ) -> None: ...

class Layer(Operation):
    def __init__(
        self, out: _Floats, arg: _Floats, matrix: _Floats, offset: _Floats, backend: Backend
    ) -> None: ...

class Call(Operation):
    def __init__(
        self, out: _Floats, arg: _Floats, function: Callable[[_Floats], _Floats]
    ) -> None: ...

class Wave(Operation):
    def __init__(self, out: _Floats, arg: _Floats, cosine: bool, backend: Backend) -> None: ...

class Reciprocal(Operation):
    def __init__(self, out: _Floats, arg: _Floats) -> None: ...

class Power(Operation):
    def __init__(self, out: _Floats, arg: _Floats, exponent: float) -> None: ...

class Strict(Operation):
    def __init__(self, out: _Floats, arg: _Floats) -> None: ...

class Product(Operation):
    def __init__(self, out: _Floats, arg: _Floats, other: _Floats) -> None: ...

class Maximum(Operation):
    def __init__(self, out: _Floats, first: _Floats, second: _Floats) -> None: ...

class Choice(Operation):
    def __init__(
        self, out: _Floats, test: _Floats, first: _Floats, second: _Floats, strict: bool
    ) -> None: ...

class FloatTape:
    inputs: int
    outputs: int
    def __init__(self, variables: _Floats, operations: list[Operation]) -> None: ...
    def __call__(self, points: _Floats) -> _Floats: ...
