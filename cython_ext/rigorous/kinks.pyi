from rigor.kernels.rigorous.model import Matrix
from rigor.kernels.rigorous.operations import Operation, Pointwise

class Relu(Pointwise):
    def __init__(self, arg: Operation) -> None: ...
    @property
    def arg(self) -> Operation: ...

class Slack(Operation):
    def __init__(self, args: list[Operation], shares: list[Matrix], least: Matrix) -> None: ...
