"""Steers a flow's steps, and saves what it has learnt. The steering is compiled, in helm.pyx.

Each part keeps a small state of its own. A flow that pauses or is halved goes on from those states,
saved by name, so a journal outlives the tuning that wrote it.
"""

from __future__ import annotations

from collections.abc import Mapping

from rigor.kernels.steering.helm import Helm
from rigor.model.problem import Signal
from rigor.proof.system import System
from rigor.search.saving import Table, from_table, to_table
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of

ControllerState = Mapping[str, Table]

_PARTS = ("budget", "lengths", "orders", "clocks", "aids")


class StepController(Helm):
    """A `point` is a single start."""

    tolerances: Tolerances

    def __init__(
        self,
        system: System,
        tolerances: Tolerances,
        point: bool = False,
        signals: Mapping[str, Signal] | None = None,
    ) -> None:
        super().__init__(system, traits_of(system), tolerances, point, signals)

    def save(self) -> ControllerState:
        """All that the next step depends on, but for the forecast, which it reads afresh."""
        return {name: to_table(getattr(self, name).state) for name in _PARTS}

    def restore(self, saved: ControllerState, halvings: list[int]) -> None:
        """Go on from a saved state, after these axes were halved. Raises ValueError."""
        for name in _PARTS:
            part = getattr(self, name)
            part.state = from_table(part.state, saved.get(name, {}))
        for axis in halvings:
            self.clocks.state.tilt[axis] /= 2
