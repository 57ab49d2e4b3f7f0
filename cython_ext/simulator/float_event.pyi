from rigor.kernels.simulator.float_tape import FloatTape

class FloatEvent:
    def __init__(self, surface: FloatTape, jump: FloatTape, counter: int, once: bool) -> None: ...
