import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.model import Matrix, Model

class Operation:
    @property
    def width(self) -> int: ...
    @property
    def value(self) -> Model: ...
    def gaps(self) -> tuple[NDArray[np.float64], list[float]]: ...

class Input(Operation):
    def __init__(self, width: int, varies: bool, exact: bool) -> None: ...

class Linear(Operation):
    def __init__(
        self,
        width: int,
        args: list[Operation],
        matrices: list[Matrix],
        transposes: list[Matrix],
        offset: Matrix,
    ) -> None: ...

class Pointwise(Operation):
    def __init__(self, args: list[Operation]) -> None: ...

class Product(Pointwise): ...
