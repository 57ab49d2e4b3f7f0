from typing import Any, final

@final
class Orders:
    start: int
    time: int
    order: int
    weakness: tuple[int, ...]
    in_starts: int
    in_time: int
    frontier: list[int]
    def __init__(
        self, start: int, time: int, order: int, weakness: tuple[int, ...] = ()
    ) -> None: ...
    def _asdict(self) -> dict[str, Any]: ...

def neighbours(orders: Orders, most_in_time: int) -> list[Orders]: ...
def size_of(orders: Orders) -> tuple[int, int]: ...
