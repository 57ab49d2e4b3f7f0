from rigor.kernels.rigorous.forms import FormAlgebra

class Recall:
    def __init__(self, algebra: FormAlgebra, size: int) -> None: ...
