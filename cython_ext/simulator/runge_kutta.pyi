from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.space import Space

class Term:
    def __init__(self, backend: Backend, space: Space, width: int) -> None: ...

class JetGather(Term):
    def __init__(
        self, backend: Backend, space: Space, runs: list[tuple[Term, int, int]]
    ) -> None: ...

class Affine(Term):
    def __init__(
        self,
        backend: Backend,
        space: Space,
        offset: NDArray[np.float64],
        arg: Term | None = None,
        matrix: NDArray[np.float64] | None = None,
    ) -> None: ...

class JetProduct(Term):
    def __init__(self, left: Term, right: Term) -> None: ...

class JetWave(Term):
    def __init__(self, arg: Term, name: str) -> None: ...

class Series(Term):
    def __init__(self, arg: Term, exponent: float) -> None: ...

class Larger(Term):
    def __init__(self, left: Term, right: Term) -> None: ...

class Recurrence(Term):
    def __init__(
        self,
        arg: Term,
        function: Callable[[NDArray[np.float64]], NDArray[np.float64]],
        slope: JetProgram,
        feeds_back: bool,
    ) -> None: ...

class JetProgram:
    def __init__(self, terms: list[Term]) -> None: ...
    def __call__(self, values: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def slopes(
        self, values: NDArray[np.float64], weights: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...
