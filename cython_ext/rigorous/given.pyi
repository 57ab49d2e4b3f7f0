from collections.abc import Iterable, Mapping
from typing import Any

from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.space import Space
from rigor.kernels.rigorous.states import Time

class Timeline:
    backend: Backend
    axes: int
    linear: Space
    signals: Mapping[str, Any] | None
    def __init__(self, backend: Backend, axes: int, signals: Mapping[str, Any] | None) -> None: ...
    def clock(self, terms: Iterable[float]) -> Time: ...
    def landmark(self, mark: int) -> Time: ...
    def at(self, time: Time, target: Space) -> Model: ...

class Stretch:
    def __init__(
        self, given: Timeline, begin: Model, half_step: Model, span: tuple[float, float]
    ) -> None: ...
    def values(self, target: Space) -> Model: ...
