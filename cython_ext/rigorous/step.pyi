from enum import IntEnum
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.space import Space
from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.rigorous.transition import Transition
from rigor.kernels.rigorous.zonotope import Zonotope

class _Spaces(Protocol):
    @property
    def wide(self) -> Space: ...
    @property
    def flat(self) -> Space: ...
    @property
    def slope(self) -> Space: ...
    @property
    def adjoint(self) -> Space: ...

class AprioriKind(IntEnum):
    BOX = 0
    NARROW = 1
    SIGNED = 2

class ValidatedStep:
    series: Model
    states: Model
    errors: Zonotope
    integral: Model
    mismatch: Model
    jacobian: Model
    drift: list[float]
    stray: list[float]
    parts: list[Transition]
    averaged: bool
    def __init__(
        self,
        field: Tape,
        states: Model,
        errors: Zonotope,
        centre: Model,
        given: Model,
        spaces: _Spaces,
        carried: Space,
        halvings: int,
        kind: AprioriKind,
        generous: bool,
        last_drift: list[float],
        last_stray: list[float],
        averaged: bool = False,
    ) -> None: ...
    @property
    def box(self) -> NDArray[np.float64]: ...
    @property
    def offset(self) -> NDArray[np.float64]: ...
    @property
    def mean_offset(self) -> NDArray[np.float64]: ...
    def outline(self) -> tuple[Zonotope, list[float]] | None: ...

def reaches(old: Model, new: Model) -> bool: ...
def guess_centre(
    integral: Model, mismatch: Model, old: Model, new: Model, flat: Space
) -> Model: ...
def thinned(errors: Zonotope, generous: bool) -> Zonotope: ...
def parted(states: Model, errors: Zonotope) -> tuple[Model, Zonotope]: ...
