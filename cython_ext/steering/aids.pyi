from typing import Any, final

from rigor.kernels.steering.saved import SavedState
from rigor.kernels.steering.traits import Traits

@final
class AidState(SavedState):
    chosen: int

@final
class AidControl:
    state: AidState
    def __init__(self, traits: Traits, tolerances: Any, axes: int) -> None: ...
