"""What simulation adds to a result: each requirement's worst start, and the axes that matter."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from math import isfinite, isnan
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rigor.model.problem import Problem
from rigor.proof.records import Certificate
from rigor.runtime.allowance import allowance

if TYPE_CHECKING:
    from rigor.simulation.extremes import WorstStart

# The most processor time for all of this, and again for the runs that a report draws.
SIMULATION_SECONDS = 2.0


class Influence(NamedTuple):
    """For one requirement. None of it is proved."""

    name: str
    # By how much each axis moves the margin, the largest first. It is infinite if the axis decides
    # whether a surface is reached. An axis whose runs break down, or were not made, is left out.
    effects: list[tuple[str, float]]
    worst: WorstStart | None

    @property
    def margin(self) -> float | None:
        return self.worst and _finite(-self.worst.excess)

    def entry(self) -> dict[str, Any]:
        """As summary.json has it."""
        signals = self.worst.signals if self.worst else {}
        return {
            "name": self.name,
            "axes": [{"name": name, "effect": _finite(effect)} for name, effect in self.effects],
            "worst_margin": self.margin,
            "worst_start": self.worst and self.worst.start,
            "worst_signals": {
                name: {"times": list(signal.times), "values": list(map(float, signal.values))}
                for name, signal in signals.items()
            },
        }


def influences(
    problem: Problem, certificate: Certificate, is_open: Sequence[bool], spare_seconds: float
) -> list[Influence]:
    """A requirement `is_open` if it has no proved margin. The others share `spare_seconds`."""
    from rigor.simulation.extremes import Extremes

    search = Extremes(problem)
    with suppress(TimeoutError), allowance(SIMULATION_SECONDS):
        if example := certificate.counterexample:
            start = [float(example.start[axis.name]) for axis in problem.domain]
            search.try_start(np.array(start), example.signals)
        search.rank_axes()
        for wanted, seconds in ((True, SIMULATION_SECONDS), (False, spare_seconds)):
            chosen = [index for index, each in enumerate(is_open) if each == wanted]
            with suppress(TimeoutError), allowance(seconds):
                for index in chosen:
                    search.seed()
                    search.climb(index)
                    search.disturb(index)
    names, found = [axis.name for axis in problem.domain], []
    for requirement, row, worst in zip(
        problem.requirements, search.effects.tolist(), search.worst, strict=True
    ):
        effects = [pair for pair in zip(names, row, strict=True) if not isnan(pair[1])]
        found.append(Influence(requirement.name, sorted(effects, key=lambda p: -p[1]), worst))
    return found


def _finite(value: float) -> float | None:
    return value + 0.0 if isfinite(value) else None
