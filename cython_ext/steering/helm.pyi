from typing import Any

from rigor.kernels.rigorous.advance import Work
from rigor.kernels.rigorous.shapes import Step
from rigor.kernels.rigorous.states import Front
from rigor.kernels.steering.aids import AidControl
from rigor.kernels.steering.budget import ErrorBudget
from rigor.kernels.steering.clocks import ClockControl
from rigor.kernels.steering.lengths import LengthControl
from rigor.kernels.steering.orders import OrderControl
from rigor.kernels.steering.traits import Traits

class Helm:
    traits: Traits
    tolerances: Any
    axes: int
    wide_axes: int
    budget: ErrorBudget
    lengths: LengthControl
    orders: OrderControl
    clocks: ClockControl
    aids: AidControl
    split: int | None
    is_blowing_up: bool
    def __init__(
        self, system: Any, traits: Traits, tolerances: Any, point: bool, signals: Any
    ) -> None: ...
    def first(self) -> Step: ...
    def accepts(self, front: Front, work: Work) -> bool: ...
