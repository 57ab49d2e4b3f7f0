from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.space import Space

class JetTerm:
    def __init__(self, backend: Backend, space: Space, width: int) -> None: ...

class JetGather(JetTerm):
    def __init__(
        self, backend: Backend, space: Space, runs: list[tuple[JetTerm, int, int]]
    ) -> None: ...

class Affine(JetTerm):
    def __init__(
        self,
        backend: Backend,
        space: Space,
        offset: NDArray[np.float64],
        arg: JetTerm | None = None,
        matrix: NDArray[np.float64] | None = None,
    ) -> None: ...

class JetProduct(JetTerm):
    def __init__(self, left: JetTerm, right: JetTerm) -> None: ...

class JetWave(JetTerm):
    def __init__(self, arg: JetTerm, name: str) -> None: ...

class Series(JetTerm):
    def __init__(self, arg: JetTerm, exponent: float) -> None: ...

class Larger(JetTerm):
    def __init__(self, left: JetTerm, right: JetTerm) -> None: ...

class Recurrence(JetTerm):
    def __init__(
        self,
        arg: JetTerm,
        function: Callable[[NDArray[np.float64]], NDArray[np.float64]],
        slope: JetProgram,
        feeds_back: bool,
    ) -> None: ...

class JetProgram:
    def __init__(self, terms: list[JetTerm]) -> None: ...
    def __call__(self, values: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def slopes(
        self, values: NDArray[np.float64], weights: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...
