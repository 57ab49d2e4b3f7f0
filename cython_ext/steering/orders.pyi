from typing import Any, final

from rigor.kernels.rigorous.shapes import Shape
from rigor.kernels.steering.saved import SavedState
from rigor.kernels.steering.spectrum import Orders
from rigor.kernels.steering.traits import Traits

@final
class OrderState(SavedState):
    orders: Orders
    slope_order: int
    slope_weight: int
    at_samples: int

@final
class OrderControl:
    state: OrderState
    def __init__(self, system: Any, traits: Traits, axes: int) -> None: ...
    def shape(self, wide_axes: int) -> Shape: ...
