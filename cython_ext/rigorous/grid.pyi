from collections.abc import Callable, Sequence

class Grid:
    def __init__(
        self,
        points: Sequence[Sequence[tuple[float, float]]],
        polynomial: Callable[[int, int], Sequence[float]],
        is_bounded: bool,
    ) -> None: ...
    @property
    def arguments(self) -> int: ...
    @property
    def is_bounded(self) -> bool: ...
    def bounds(
        self, sides: Sequence[tuple[float, float]], q: Sequence[float]
    ) -> dict[str, float]: ...
