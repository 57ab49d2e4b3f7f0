from typing import Any

from rigor.kernels.rigorous.errors import EnclosureError
from rigor.kernels.rigorous.shapes import Step
from rigor.kernels.rigorous.watching import Walk
from rigor.kernels.steering.helm import Helm

class Voyage:
    controller: Helm
    proof: Walk | None
    steps: list[Step]
    healthy: Walk | None
    tried: int
    cost: float
    reached: float
    domain_error: EnclosureError | None
    def __init__(
        self, controller: Helm, proof: Walk | None, steps: list[Step], last_mark: int
    ) -> None: ...
    def _go_on(
        self,
        quota: float,
        thorough: bool,
        most_strands: float,
        most_tries: float,
        until_kinked: bool,
    ) -> Any: ...
    def _try_step(self) -> bool: ...
