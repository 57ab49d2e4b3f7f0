"""When a leaf is halved, and along which axis: in flight, or once its flow has ended."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rigor.proof import cover
from rigor.search.stepping.budget import ErrorBudget
from rigor.search.stepping.readings import StepReading
from rigor.search.tuning import TUNING


def judge_width(reading: StepReading, bearable: float, headroom: int) -> tuple[int | None, bool]:
    """The axis to halve in flight, if `headroom` more orders would not make a step's inevitable
    error bearable. And whether that error is so large that the step should not be kept."""
    ratio = reading.inevitable / bearable
    is_too_wide = ratio * min(reading.spectrum.alpha, 1) ** max(headroom, 0) > 1
    return int(reading.tops.argmax()) if is_too_wide else None, ratio * TUNING.negligible > 1


def axis_to_halve(path: str, budget: ErrorBudget) -> int:
    """The one most to blame for a flow's error, or else the widest."""
    blame = np.nan_to_num(budget.state.blame)
    depths = [depth for _, depth in cover.intervals(path, len(blame))]
    return int(blame.argmax() if blame.max() > 0 else np.argmin(depths))


class Suspicion(IntEnum):
    """That halving a box is futile. A slight one is worth simulations, and a strong one proofs."""

    NONE = 0
    SLIGHT = 1
    STRONG = 2


class FlowEnd(NamedTuple):
    """The share of the horizon that a flow covered, and its relative error there."""

    time: float = 0.0
    error: float = 0.0
    # The length of its leaf's path.
    depth: int = 0

    def suspicion(self, earlier: FlowEnd | None) -> Suspicion:
        """By what the halvings since a larger leaf's flow have gained."""
        if earlier is None or self.depth < earlier.depth + TUNING.patience:
            return Suspicion.NONE
        further = self.time - earlier.time > TUNING.noticeable * (1 - earlier.time) * earlier.time
        has_gained = further or self.error < TUNING.noticeable * earlier.error
        return Suspicion.SLIGHT if has_gained else Suspicion.STRONG
