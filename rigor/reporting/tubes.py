"""Certified enclosures of the states over time, handed to the report for drawing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Tube:
    """During `times[k]`, every trajectory from one leaf stays between `low[k]` and `high[k]`."""

    # From the domain to the leaf.
    path: str
    states: tuple[str, ...]
    # (steps, 2): when each step begins and ends. Steps may overlap.
    times: NDArray[np.float64]
    # (steps, states) each.
    low: NDArray[np.float64]
    high: NDArray[np.float64]
