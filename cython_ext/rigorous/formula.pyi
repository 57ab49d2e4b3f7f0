from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.rigorous.curves import BrokenFitter, Fitter
from rigor.kernels.rigorous.forms import FormAlgebra

class FormOperation:
    def __init__(self, out: int, args: Sequence[int], count: int = 1) -> None: ...

class FormRange(FormOperation):
    def __init__(self, out: int, low: float, high: float) -> None: ...

class FormAffine(FormOperation):
    def __init__(
        self,
        out: int,
        args: Sequence[int],
        weights: NDArray[np.float64],
        offsets: NDArray[np.float64],
        exact: bool = False,
    ) -> None: ...

class FormProduct(FormOperation): ...
class FormMaximum(FormOperation): ...
class FormNorm(FormOperation): ...

class FormApply(FormOperation):
    def __init__(self, out: int, args: Sequence[int], curve: Fitter) -> None: ...

class FormBend(FormOperation):
    def __init__(self, out: int, args: Sequence[int], curve: BrokenFitter) -> None: ...

class FormSlack(FormOperation):
    def __init__(
        self, out: int, args: Sequence[int], shares: NDArray[np.float64], least: NDArray[np.float64]
    ) -> None: ...

class FormChoice(FormOperation):
    def __init__(
        self, out: int, args: Sequence[int], strict: bool, signs: NDArray[np.int8] | None = None
    ) -> None: ...

class Formula:
    def __init__(
        self,
        algebra: FormAlgebra,
        inputs: int,
        operations: Sequence[FormOperation],
        roots: Sequence[int],
        steady: int = 0,
    ) -> None: ...
