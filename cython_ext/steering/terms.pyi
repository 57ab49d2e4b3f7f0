from typing import final

from rigor.kernels.rigorous.model import Model

def terms_of(
    model: Model,
    weakness: tuple[int, ...],
    weights: list[float] | None = None,
    largest: bool = False,
) -> TermSizes: ...

class Layout: ...

class TermSizes:
    def by_class(self) -> list[float]: ...
    def top_shares(self) -> list[float]: ...
    def low_shares(self) -> list[float]: ...

@final
class Spectrum:
    def __init__(
        self,
        terms: TermSizes,
        frontier: list[int],
        averaged: bool,
        fastest_growth: float,
        reach: int,
    ) -> None: ...
    @property
    def alpha(self) -> float: ...
    @property
    def beta(self) -> float: ...
    def term(self, a: int, j: int) -> float: ...
    def moments(self, frontier: list[int], stretch: float) -> tuple[float, float]: ...
    def cheapest(
        self, frontier: list[int], cost: float, price: float, shortest: float, longest: float
    ) -> tuple[float, float]: ...
