import numpy as np
from numpy.typing import NDArray

from cython_ext.backend import Backend
from cython_ext.model import Model
from cython_ext.operations import Input, Operation
from cython_ext.space import Space
from cython_ext.zonotope import Zonotope

class Tape:
    def __init__(
        self,
        backend: Backend,
        state: Input,
        given: Input,
        operations: list[Operation],
        signed: list[int],
    ) -> None: ...
    @property
    def operations(self) -> list[Operation]: ...
    @property
    def signed(self) -> list[int]: ...
    def expand(self, centre: Model, given: Model, slope_space: Space) -> Model: ...
    def linearise(self) -> tuple[Model, Model]: ...
    def remainder(
        self, box: NDArray[np.float64], adjoint_space: Space
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
    def evaluate(
        self,
        state: Model,
        given: Model,
        slope_space: Space,
        box: NDArray[np.float64],
        errors: Zonotope | None = None,
    ) -> tuple[Model, Model, NDArray[np.float64]]: ...
    def spread(self) -> NDArray[np.float64]: ...
    def approximate(self, state: Model, given: Model) -> Model: ...
