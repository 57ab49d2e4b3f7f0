from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.simulator.float_event import FloatEvent
from rigor.kernels.simulator.float_monitor import FloatMonitor
from rigor.kernels.simulator.float_stepper import Stepper
from rigor.kernels.simulator.float_tape import FloatTape

_Floats: TypeAlias = NDArray[np.float64]

class Loop:
    def __init__(
        self,
        stepper: Stepper,
        control: FloatTape | None,
        update: FloatTape | None,
        disturbances: int,
        landmarks: _Floats,
        sampled: NDArray[np.uint8],
        moves: bool,
        poll: Callable[[], None],
        events: tuple[FloatEvent, ...] = ...,
        closers: int = ...,
    ) -> None: ...
    @property
    def last_event(self) -> int: ...
    def follow(
        self,
        points: _Floats,
        end: float,
        times: _Floats,
        values: _Floats,
        monitors: tuple[FloatMonitor, ...],
        tolerance: float,
        record: list[bytes] | None = None,
    ) -> tuple[NDArray[np.long], _Floats, _Floats, NDArray[np.bool_]]: ...
