from rigor.kernels.rigorous.forms import FormAlgebra

class Relaxation:
    def __init__(self, algebra: FormAlgebra) -> None: ...
