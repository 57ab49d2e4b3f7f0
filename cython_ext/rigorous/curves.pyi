from collections.abc import Sequence

from rigor.kernels.rigorous.catalogue import Elementary
from rigor.kernels.rigorous.forms import FormAlgebra

def smooth(algebra: FormAlgebra, entry: Elementary) -> Fitter: ...

class Fitter: ...

class BrokenFitter(Fitter):
    def __init__(
        self,
        knots: Sequence[float],
        slopes: Sequence[float],
        intercepts: Sequence[float],
        image: tuple[float, float],
    ) -> None: ...
