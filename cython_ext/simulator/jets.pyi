from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.space import Space

class Batch:
    def __init__(self, backend: Backend, space: Space, copies: int = 1) -> None: ...
    @property
    def backend(self) -> Backend: ...
    @property
    def space(self) -> Space: ...
    @property
    def copies(self) -> int: ...

class JetTerm:
    def __init__(self, batch: Batch, width: int) -> None: ...
    def keep_to_constants(self) -> None: ...

class JetGather(JetTerm):
    def __init__(self, batch: Batch, runs: list[tuple[JetTerm, int, int]]) -> None: ...

class Affine(JetTerm):
    def __init__(
        self,
        batch: Batch,
        offset: NDArray[np.float64],
        arg: JetTerm | None = None,
        matrix: NDArray[np.float64] | None = None,
    ) -> None: ...

class JetProduct(JetTerm):
    def __init__(self, left: JetTerm, right: JetTerm) -> None: ...

class JetWave(JetTerm):
    def __init__(self, arg: JetTerm, name: str) -> None: ...

class JetPower(JetTerm):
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
    @property
    def batch(self) -> Batch: ...
