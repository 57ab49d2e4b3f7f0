import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.apriori import Apriori
from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.operations import Input, Operation
from rigor.kernels.rigorous.space import Space
from rigor.kernels.rigorous.transition import Forcing
from rigor.kernels.rigorous.zonotope import Zonotope

MAX_COEFFICIENTS: int

class Tape:
    def __init__(
        self,
        backend: Backend,
        state: Input,
        given: Input,
        operations: list[Operation],
        signed: list[int],
        layers: int = 0,
    ) -> None: ...
    @property
    def operations(self) -> list[Operation]: ...
    @property
    def signed(self) -> list[int]: ...
    @property
    def layers(self) -> int: ...
    @property
    def forcing(self) -> Forcing: ...
    @property
    def sources(self) -> NDArray[np.float64]: ...
    def use_centres(self, scouting: bool = False) -> None: ...
    def expand(
        self, centre: Model, given: Model, slope_space: Space, averaged: bool = False
    ) -> Model: ...
    def linearise(self) -> tuple[Model, Model]: ...
    def remainder(
        self, box: list[float] | NDArray[np.float64], apriori: Apriori | None, adjoint_space: Space
    ) -> Forcing: ...
    def evaluate(
        self,
        state: Model,
        given: Model,
        slope_space: Space,
        box: NDArray[np.float64],
        apriori: Apriori | None = None,
        curved: bool = False,
    ) -> tuple[Model, Model, NDArray[np.float64]]: ...
    def read(
        self,
        state: Model,
        given: Model,
        slope_space: Space,
        box: NDArray[np.float64],
        outline: tuple[Zonotope, NDArray[np.float64]] | None,
    ) -> tuple[Model, list[float], list[float]]: ...
    def survey(
        self,
        state: Model,
        given: Model,
        slope_space: Space,
        box: NDArray[np.float64],
        apriori: Apriori | None,
        curved: bool,
    ) -> None: ...
    def metric(self) -> list[list[float]]: ...
    def spread(self) -> NDArray[np.float64]: ...
    def approximate(self, state: Model, given: Model) -> Model: ...
