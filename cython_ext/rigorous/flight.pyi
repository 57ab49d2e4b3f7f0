from collections.abc import Sequence
from typing import Protocol, type_check_only

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.guesses.blame import Blame
from rigor.kernels.rigorous.errors import EnclosureError, Failure
from rigor.kernels.rigorous.formula import Formula
from rigor.kernels.rigorous.strand import WideStrand
from rigor.kernels.rigorous.track import Observer

class Jump:
    def __init__(self, formula: Formula, targets: Sequence[int]) -> None: ...

class WideLoop:
    events: object
    def __init__(
        self,
        start: Jump,
        control: Jump | None,
        update: Jump | None,
        field: Formula,
        watches: Sequence[Observer],
        lasting: int,
        times: NDArray[np.float64],
        lengths: NDArray[np.float64],
        samples: NDArray[np.uint8],
    ) -> None: ...
    @property
    def size(self) -> int: ...
    @property
    def lasting(self) -> int: ...
    @property
    def last(self) -> int: ...

@type_check_only
class _Draws(Protocol):
    risk: float
    def renew(self, strands: Sequence[WideStrand], mark: int) -> None: ...

class Flight:
    draws: _Draws | None
    blame: Blame | None
    plotted: Formula | None
    def __init__(
        self,
        loop: WideLoop,
        mark: int,
        degree: int,
        symbols: int,
        length: float,
        most: int,
        kinks: int,
        halvings: int,
    ) -> None: ...
    @property
    def mark(self) -> int: ...
    @property
    def last(self) -> int: ...
    @property
    def steps(self) -> int: ...
    @property
    def strands(self) -> list[WideStrand]: ...
    @property
    def done(self) -> list[WideStrand]: ...
    @property
    def lost(self) -> list[WideStrand]: ...
    @property
    def loss(self) -> tuple[float, Formula | None, int] | None: ...
    @property
    def trail(self) -> list[tuple[NDArray[np.float64], NDArray[np.float64]]]: ...
    def strand(self) -> WideStrand: ...
    def launch(self, strand: WideStrand, from_axes: bool) -> None: ...
    def advance(self, until: int) -> None: ...
    @property
    def length(self) -> float: ...
    @property
    def obstacle(self) -> Failure | None: ...
    def give_up(self, strands: Sequence[WideStrand], error: EnclosureError) -> None: ...
    def left(self, strand: WideStrand) -> float: ...
    def pace(self, strand: WideStrand, state: int, share: float) -> None: ...
    def fly(
        self,
        strand: WideStrand,
        pace: int,
        length: float,
        gauges: Formula | None,
        seen: bool,
        last: bool,
    ) -> list[tuple[float, float]] | None: ...
    def jacobian(self) -> NDArray[np.float64]: ...
    def value(self, strand: WideStrand, formula: Formula, moment: int) -> NDArray[np.float64]: ...
    def confine(self, strand: WideStrand, formula: Formula, moment: int) -> bool: ...
    def jumped(
        self, strand: WideStrand, jump: Jump, moment: int, may_fork: bool
    ) -> list[WideStrand]: ...
    def show(
        self,
        strand: WideStrand,
        requirement: int,
        moment: int,
        moved: bool,
        reached: bool,
        closes: bool,
        arriving: bool,
    ) -> None: ...
