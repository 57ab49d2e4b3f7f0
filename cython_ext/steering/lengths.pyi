from typing import Any, final

from rigor.kernels.steering.saved import SavedState
from rigor.kernels.steering.traits import Traits

@final
class LengthState(SavedState):
    length: float
    parts: int
    taken: int
    rate: float
    foldings: float
    mostly_noise: bool
    mostly_curvature: bool

@final
class LengthControl:
    state: LengthState
    used: float
    def __init__(self, traits: Traits, tolerances: Any) -> None: ...
