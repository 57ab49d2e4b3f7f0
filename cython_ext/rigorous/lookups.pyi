from collections.abc import Sequence

from rigor.kernels.rigorous.formula import FormOperation
from rigor.kernels.rigorous.grid import Grid
from rigor.kernels.rigorous.operations import Operation, Pointwise

class TableLookup(Pointwise):
    node: object
    def __init__(self, args: list[Operation], grid: Grid) -> None: ...
    @property
    def arguments(self) -> list[Operation]: ...

class FormLookup(FormOperation):
    def __init__(self, out: int, args: Sequence[int], grid: Grid) -> None: ...
