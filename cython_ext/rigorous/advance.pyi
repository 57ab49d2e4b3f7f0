from collections.abc import Callable, Iterator
from typing import Any, final

from rigor.kernels.rigorous.forks import Forks
from rigor.kernels.rigorous.given import Timeline
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.shapes import Step
from rigor.kernels.rigorous.states import Front, Time, Trail
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape

FEW_STRANDS: int
MAX_STRANDS: int

class Work:
    fields: list[tuple[Tape, ValidatedStep] | None]
    maps: list[Tape]
    event_steps: list[Model]
    def __init__(self, groups: int) -> None: ...

class Advancer:
    system: Any
    given: Timeline
    axes: int
    work: Work | None
    def __init__(self, system: Any, given: Timeline) -> None: ...
    def advance(self, front: Front, step: Step, forks: Forks) -> tuple[Front, list[Trail]]: ...
    def require_fit(self, step: Step) -> None: ...

@final
class Stride:
    def __init__(
        self, flow: Advancer, front: Front, end: Time, half_step: Model, step: Step, forks: Forks
    ) -> None: ...
    def __call__(self, trail: Trail, room: int) -> Iterator[Trail]: ...

def forked(trails: list[Trail], ways: Callable[[Trail, int], Iterator[Trail]]) -> list[Trail]: ...
