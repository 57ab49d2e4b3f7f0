from rigor.kernels.rigorous.formula import Formula

class WideStepper:
    def __init__(self, field: Formula) -> None: ...
