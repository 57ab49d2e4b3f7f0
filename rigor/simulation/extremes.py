"""Ranks the axes by their effect on each excess, and climbs to each requirement's worst start.

It needs no derivatives, so kinks and events do not mislead it. What it finds is a local extreme in
simulation, and proves nothing. Starts are handled as shares of each axis's range.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from rigor.model.problem import Problem, Signal
from rigor.simulation.floats import Floats
from rigor.simulation.simulate import domain_box, simulate
from rigor.simulation.worst import worst_case

_TOLERANCE = 1e-8
# Random starts, half of them corners, from which a climb may begin.
_SEEDS = 16
# A climb's first and last step along an axis, and the most rounds that it takes.
_FIRST_STEP, _LAST_STEP, _ROUNDS = 1 / 4, 1 / 4096, 40
# A round must gain this share of the range of the excesses that were seen.
_WORTHWHILE = 1e-4


class WorstStart(NamedTuple):
    start: dict[str, float]
    # A disturbance that has none stays at its middle.
    signals: Mapping[str, Signal]
    # Positive if the requirement is violated, and infinite for a missed crossing.
    excess: float


class Extremes:
    """Every simulation counts for every requirement, so the search may be cut off at any time."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._axes = problem, len(problem.domain)
        self._low, self._high = domain_box(problem).T
        count = len(problem.requirements)
        # By requirement. None while no simulation has settled it.
        self.worst: list[WorstStart | None] = [None] * count
        # By requirement and axis: how far the excess moves over that range, from the centre.
        self.effects: Floats = np.full((count, self._axes), np.nan)
        self._seen: dict[bytes, Floats] = {}
        # By requirement: the corner at which each axis is at its worse end.
        self.uphill: Floats = np.zeros((count, self._axes))

    def try_start(self, start: Floats, signals: Mapping[str, Signal]) -> Floats:
        """The excesses of one run, with minus infinity for any that it does not settle."""
        found = simulate(self._problem, start[None], _TOLERANCE, signals).excesses[0]
        for index, excess in enumerate(found.tolist()):
            worst = self.worst[index]
            if not np.isnan(excess) and (worst is None or excess > worst.excess):
                names = (axis.name for axis in self._problem.domain)
                named = dict(zip(names, start.tolist(), strict=True))
                self.worst[index] = WorstStart(named, signals, excess)
        excesses: Floats = np.where(np.isnan(found), -np.inf, found)
        return excesses

    def rank_axes(self) -> None:
        """Move each axis to both ends of its range, and then all to the ends that were worse."""
        centre = np.full(self._axes, 0.5)
        middle = self._at(centre)
        for axis in range(self._axes):
            low, high = (self._at(_moved(centre, axis, end)) for end in (0.0, 1.0))
            three = np.array([low, middle, high])
            with np.errstate(invalid="ignore", over="ignore"):
                self.effects[:, axis] = np.where(
                    np.isneginf(three).any(0), np.nan, np.ptp(three, 0)
                )
            self.uphill[:, axis] = high > low
        for corner in self.uphill:
            self._at(corner)

    def seed(self) -> None:
        random = np.random.default_rng(0).random((_SEEDS, self._axes))
        random[::2] = random[::2].round()
        for unit in (*(1 - self.uphill), *random):
            self._at(unit)

    def climb(self, index: int) -> None:
        """From the worst start so far, and from the worst that is far from where that ends."""
        top = self._ascend(index, self._ranked(index)[0])
        far = (unit for unit in self._ranked(index) if np.abs(unit - top).sum() > self._axes / 2)
        if (other := next(far, None)) is not None:
            self._ascend(index, other)

    def disturb(self, index: int) -> None:
        """Let the disturbances do their worst, and the start follow them."""
        if self._problem.disturbances and (worst := self.worst[index]) and worst.excess < np.inf:
            start = list(worst.start.values())
            moved, signals, _ = worst_case(self._problem, start, index, move_start=True)
            self.try_start(moved, signals)

    def _ascend(self, index: int, unit: Floats) -> Floats:
        excesses = np.array([each[index] for each in self._seen.values()])
        finite = excesses[np.isfinite(excesses)]
        least_gain, step = np.ptp(_WORTHWHILE * finite) if finite.size else 0.0, _FIRST_STEP
        for _ in range(_ROUNDS):
            before = self._at(unit)[index]
            if step < _LAST_STEP or not np.isfinite(before):
                break
            for axis in range(self._axes):
                unit = max(self._along(unit, axis, step), key=lambda u: self._at(u)[index])
            if self._at(unit)[index] <= before + least_gain:
                if np.isin(unit, (0, 1)).all():
                    break
                step /= 4
        return unit

    def _along(self, unit: Floats, axis: int, step: float) -> Iterator[Floats]:
        """The point first, so that it stays on a tie."""
        ends = (0.0, 1.0) if step == _FIRST_STEP else ()
        for value in (unit[axis], *ends, unit[axis] - step, unit[axis] + step):
            yield _moved(unit, axis, min(max(value, 0.0), 1.0))

    def _ranked(self, index: int) -> list[Floats]:
        keys = sorted(self._seen, key=lambda key: -self._seen[key][index])
        return [np.frombuffer(key) for key in keys]

    def _at(self, unit: Floats) -> Floats:
        if (key := unit.tobytes()) not in self._seen:
            start = np.clip(self._low * (1 - unit) + self._high * unit, self._low, self._high)
            self._seen[key] = self.try_start(start, {})
        return self._seen[key]


def _moved(unit: Floats, axis: int, value: float) -> Floats:
    moved = unit.copy()
    moved[axis] = value
    return moved


def worst_corners(problem: Problem) -> Floats:
    search = Extremes(problem)
    search.rank_axes()
    return search.uphill


def violation(problem: Problem) -> WorstStart | None:
    """The first start that the search finds to violate a requirement."""
    search = Extremes(problem)
    steps: list[Callable[[], None]] = [search.rank_axes, search.seed]
    for index in range(len(problem.requirements)):
        steps += [partial(search.climb, index), partial(search.disturb, index)]
    for step in steps:
        step()
        if found := next((each for each in search.worst if each and each.excess > 0), None):
            return found
    return None
