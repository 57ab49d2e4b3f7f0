from cython_ext.backend import Backend

LINKED: bool

class ArbBackend(Backend):
    def __init__(self, precision: int, linked: bool = True) -> None: ...
    @property
    def linked(self) -> bool: ...
