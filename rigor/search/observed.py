"""A flow that keeps the workings of its last step, from which the search steers."""

from __future__ import annotations

from typing import Any

import numpy as np

from rigor.kernels.rigorous.advance import Work
from rigor.proof.flow import Flow
from rigor.proof.slabs import Floats


class ObservedFlow(Flow):
    work: Work

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.work = Work(0)

    def event_spread(self) -> Floats:
        """By axis, the most that it changes the time of one of the events' flights."""
        spreads = (
            abs(m.floats()[:, 0]) @ (m.space.exponents[:, :-1] > 0) for m in self.work.event_steps
        )
        most: Floats = np.max([np.zeros(self.axes), *spreads], axis=0)
        return np.nan_to_num(most)


def observed(flow: Flow) -> ObservedFlow:
    if isinstance(flow, ObservedFlow):
        return flow
    return ObservedFlow(flow.system, flow.given.box, flow.given.signals)
