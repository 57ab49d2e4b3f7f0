"""A requirement in floats."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from rigor.kernels.simulator.float_monitor import FloatCrossing, FloatMonitor
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Junction, Problem, Requirement
from rigor.simulation.floats import Floats, tape_of

# The excess of a strict comparison at a tie.
TIE = sys.float_info.min


class Watch:
    """Its score, less `limit`, is at most 0 where the condition holds.

    Its monitor keeps the least value of `direction` times the score.
    """

    def __init__(
        self, problem: Problem, requirement: Requirement, variables: Sequence[str]
    ) -> None:
        closer = problem.closer_of(requirement)
        self._closer = -1 if closer is None else variables.index(counter_name(closer))
        self.when = requirement.when
        self.begin, self.end = map(approximate, requirement.during)
        # An event at the horizon gives an `end` two states, and both must meet it.
        is_twofold = self.when == "end" and bool(problem.events)
        self.direction = -1 if self.when == "always" or is_twofold else 1
        if comparison := requirement.comparison:
            score = comparison.expression * comparison.sign
            self.limit = comparison.sign * approximate(comparison.threshold)
            self.sign, self._strict = float(comparison.sign), comparison.strict
        else:
            score = excess_node(requirement.condition)
            self.limit, self.sign, self._strict = 0, math.nan, False
        tape, clock = tape_of([score], variables, ties=True), variables.index(TIME)
        self.monitor = (
            FloatCrossing(tape, tape_of([requirement.surface], variables), self.end, clock)
            if requirement.surface
            else FloatMonitor(tape, self.direction, self.begin, self.end, clock, self._closer)
        )
        self._clock = clock

    def excesses(self, scores: Floats) -> Floats:
        excesses = scores - self.limit
        return np.where(excesses == 0, TIE, excesses) if self._strict else excesses

    def scores(self, least: Floats, undefined: NDArray[np.bool_], ends: Floats) -> Floats:
        """From what the monitor kept, and the last points. NaN for a start that ended before it was
        settled, and infinite for one whose window is empty."""
        scores, found = self.direction * least, np.isfinite(least)
        closed = (ends[:, self._closer] > 0) & (self._closer >= 0)
        complete = ((ends[:, self._clock] >= self.end) | closed) & ~undefined
        if self.when == "crossing":
            return np.where(found | complete, scores, np.nan)
        holds = self.excesses(scores) <= 0
        settled = ~holds if self.direction < 0 else holds
        return np.where((settled & found) | (complete & (found | closed)), scores, np.nan)


def counter_name(index: int) -> str:
    """Of the entry of a point that counts a trigger's firings. No name in a file is spelt so."""
    return f"(event {index})"


def excess_node(condition: Junction | Node) -> Node:
    """The greatest excess of an `and`, and the least of an `or`."""
    if isinstance(condition, Node):
        return condition
    pick = graph.maximum if condition.op == "and" else graph.minimum
    return reduce(pick, map(excess_node, condition.parts))
