from rigor.kernels.rigorous.backend import Backend

MAX_FIXED_PRECISION: int

class ArbBackend(Backend):
    def __init__(self, precision: int, linked: bool = True) -> None: ...
    @property
    def linked(self) -> bool: ...
