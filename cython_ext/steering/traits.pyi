from typing import Any

class Traits:
    costs: Any
    landmarks: list[float]
    horizon: float
    period: float
    finest: float
    moves: bool
    sampled: bool
    smooth_samples: bool
    noisy: bool
    driving: frozenset[str]
    has_roots: bool
    driven: list[int]
    has_network: bool
    averaged: bool
    most_parts: int
    absent: int
    def __init__(
        self,
        *,
        costs: Any,
        landmarks: list[float],
        period: float,
        finest: float,
        moves: bool,
        sampled: bool,
        smooth_samples: bool,
        noisy: bool,
        driving: frozenset[str],
        has_roots: bool,
        driven: list[int],
        averaged: bool,
        most_parts: int,
        absent: int,
    ) -> None: ...
