from typing import Any, final

from rigor.kernels.rigorous.states import Front
from rigor.kernels.steering.saved import SavedState
from rigor.kernels.steering.traits import Traits

@final
class BudgetState(SavedState):
    scale: list[float]
    blame: list[float]
    tolerated: float
    inherent: float
    error: float
    at_sample: float
    unit: float
    kinked: bool

@final
class ErrorBudget:
    traits: Traits
    state: BudgetState
    def __init__(self, system: Any, traits: Traits, tolerances: Any) -> None: ...
    @property
    def tolerance(self) -> float: ...
    @property
    def blamed(self) -> float: ...
    def has_decayed(self, front: Front) -> bool: ...
    def book(self, blamed: list[float], tolerated: float, noise: float) -> None: ...
