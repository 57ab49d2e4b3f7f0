from typing import Protocol

from rigor.kernels.rigorous.given import Stretch
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.shapes import Spaces, Step
from rigor.kernels.rigorous.space import Space
from rigor.kernels.rigorous.states import Enclosure, Guide, StateSet
from rigor.kernels.rigorous.step import ValidatedStep
from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.rigorous.zonotope import Zonotope

MAX_NEW_GENERATORS: int

class _Group(Protocol):
    @property
    def has_network(self) -> bool: ...
    @property
    def has_kink(self) -> bool: ...

def gathered(states: Model, errors: Zonotope, guide: Guide | None) -> StateSet: ...
def enclosure_of(state_set: StateSet) -> Enclosure: ...
def resting(state_set: StateSet, spaces: Spaces, step: Step) -> StateSet: ...
def mapped(state_set: StateSet, tape: Tape, given: Model, slope: Space, step: Step) -> StateSet: ...
def validated_step(
    group: _Group,
    field: Tape,
    state_set: StateSet,
    stretch: Stretch,
    given: Model,
    spaces: Spaces,
    step: Step,
) -> tuple[ValidatedStep, StateSet, Enclosure]: ...
def halfway(field: Tape, states: Model, stretch: Stretch, full: Space, slope: Space) -> Model: ...
