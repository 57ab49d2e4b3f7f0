from collections.abc import Callable

from flint import arb

from rigor.kernels.rigorous.catalogue import Elementary
from rigor.kernels.rigorous.operations import Input, Operation, Pointwise

class SmoothFunction(Pointwise):
    node: object
    def __init__(self, arg: Operation) -> None: ...
    @property
    def arg(self) -> Operation: ...

class Sine(SmoothFunction): ...
class Reciprocal(SmoothFunction): ...

class Integral(SmoothFunction):
    def __init__(
        self,
        arg: Operation,
        function: Elementary,
        u: Input,
        w: Input,
        chain: list[Operation],
        g: Operation,
    ) -> None: ...
    @property
    def function(self) -> Elementary: ...

class Root(Integral):
    @property
    def crude(self) -> bool: ...

class Span:
    def __init__(
        self, ball: Callable[[arb], arb], floor: float, ceiling: float, domain: tuple[float, float]
    ) -> None: ...

class SpannedReciprocal(Reciprocal):
    def __init__(self, span: Span, arg: Operation) -> None: ...

class SpannedIntegral(Integral):
    def __init__(self, span: Span, *parts: object) -> None: ...

class Fitted(Integral):
    fit: object
