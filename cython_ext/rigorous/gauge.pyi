from typing import Any

from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.piece import Excess, Piece
from rigor.kernels.rigorous.states import Slab
from rigor.kernels.rigorous.tape import Tape

_Caps = tuple[tuple[int, float, float], ...]

def joined(slab: Slab) -> Slab: ...
def read(slab: Slab, tape: Tape) -> tuple[Model, list[float], list[float]]: ...

class Gauge:
    program: Any
    excess: Excess | None
    negated: bool
    width: int
    rounding: float
    work: int
    def __init__(
        self, program: Any, excess: Excess | None, negated: bool, precision: int
    ) -> None: ...
    def on(self, slab: Slab, caps: _Caps = ()) -> Piece: ...
    def evaluate(self, slab: Slab, caps: _Caps, limit: float) -> Piece: ...
