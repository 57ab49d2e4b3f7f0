from collections.abc import Callable

FORK: str
BLEND: str
END_OF_START: str
MAX_DECISIONS: int

class Forks:
    record: str
    made: str
    def __init__(self, record: str | None = None) -> None: ...
    def decide(self, guess: Callable[[], bool]) -> bool: ...
