"""Proves claims by the referee's wide flow. What fails is flown in more steps, or halved."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np

from rigor.referee.errors import RefusedError, UnprovedError
from rigor.referee.flights import Course, Flight, WidePieces
from rigor.referee.problems import Problem
from rigor.referee.rounding import Array
from rigor.referee.verdicts import box_of
from rigor.witness.arguments import Advocate
from rigor.witness.plans import PlannedClaim, half_region

# The most cells that are flown together, numbers in their slabs, and terms in one evaluation.
_BATCH, _NUMBERS, _TERMS = 32, 16_000_000, 4_000_000
_DOUBLINGS, _HALVINGS = 7, 10
# Halving ends once it has made this many cells for each that was planned, and so many more.
_CELLS_PER_GOAL, _SPARE_CELLS = 8, 64
# More steps are worth their cost if they leave at most this share of the doubt.
# After so many such gains, halving has its turn.
_GAIN, _GAINS, _FIRST_STEPS = 0.85, 2, 8
_MOST_DOUBT = 20.0


@dataclass
class Flown:
    """The witness's flows, and the claims that they do not prove."""

    flows: list[dict[str, Any]] = field(default_factory=list)
    left: list[PlannedClaim] = field(default_factory=list)
    reason: str = ""


class WideWriter:
    """Flies the cells of one line of the witness."""

    def __init__(self, problem: Problem, box: str | list[str], course: Course) -> None:
        self.problem, self.box, self.course = problem, box, course
        self.flown = Flown()

    def once(self, goals: list[PlannedClaim]) -> Flown:
        """Without repairs."""
        self.flown.left = self._prove(goals, self.course)
        return self.flown

    def with_repairs(self, goals: list[PlannedClaim]) -> Flown:
        allowed = _CELLS_PER_GOAL * len(goals) + _SPARE_CELLS
        left, course = self._prove(goals, self.course), self.course
        if left:
            course = course._replace(symbols=min(2 * course.symbols, 1000), passes=3)
        for halvings in range(_HALVINGS + 1):
            if left and halvings % 3 == 0:
                course = self._finer(left[0], course)
            left = self._prove(left, course) if left else []
            allowed -= 2 * len(left)
            can_halve = self.problem.axes and isinstance(self.box, str) and halvings < _HALVINGS
            if not (left and can_halve and allowed >= 0):
                break
            left = self._halved(left, course)
        self.flown.left = left
        return self.flown

    def _prove(self, goals: list[PlannedClaim], course: Course) -> list[PlannedClaim]:
        """Returns the goals that are not proved."""
        left, size = [], ceil(len(goals) / ceil(len(goals) / self._batch(course))) if goals else 1
        for batch in (goals[first : first + size] for first in range(0, len(goals), size)):
            if not (flight := self._fly([goal.region.path for goal in batch], course)):
                left += batch
                continue
            advocate = Advocate(self.problem, flight, WidePieces)
            if failed := [goal for goal in batch if not advocate.prove(goal)]:
                left, self.flown.reason = left + failed, _loss(flight, failed[0].region.path)
            if advocate.claims:
                last = flight.slabs[advocate.last_slab()]
                counts = course.counts[: last.landmark + (last.kind == "step")]
                record = course._replace(counts=counts)._asdict()
                self.flown.flows.append(record | {"claims": advocate.records()})
        return left

    def _fly(self, paths: list[str], course: Course) -> Flight | None:
        try:
            cells = {path: box_of(self.box, self.problem, path) for path in paths}
            return Flight(self.problem, cells, course)
        except (RefusedError, UnprovedError) as error:
            self.flown.reason = str(error)
            return None

    def _batch(self, course: Course) -> int:
        problem = self.problem
        tapes = [problem.field, problem.control, problem.update]
        tapes += [requirement.tape for requirement in problem.requirements.values()]
        width = max(tape.width for tape in tapes if tape)
        terms = width * (width + problem.field.width + course.symbols + 8 * problem.graph.inputs)
        return int(np.clip(min(_NUMBERS // self._numbers(course), _TERMS // terms), 1, _BATCH))

    def _numbers(self, course: Course) -> int:
        """About as many as the slabs of one cell keep."""
        problem = self.problem
        kept = 2 + len(problem.axes) + course.symbols + 3 * problem.states
        steps, landmarks = (
            sum(course.counts),
            (len(course.counts) + 1) * (2 if problem.update else 1),
        )
        return problem.states * ((2 * kept + problem.field.width) * steps + kept * landmarks)

    def _finer(self, goal: PlannedClaim, course: Course) -> Course:
        """Doubles the steps until one goal is proved, while that helps or its first steps fail."""
        paths = [goal.region.path]
        flight, gains = self._fly(paths, course), 0
        for _ in range(_DOUBLINGS):
            if not flight or Advocate(self.problem, flight, WidePieces).prove(goal):
                break
            finer = course._replace(counts=[min(2 * count, 2**16) for count in course.counts])
            other = self._fly(paths, finer) if self._numbers(finer) <= _NUMBERS else None
            if not other:
                break
            scale = _scale(flight)
            before, after = (_doubts(each, scale)[0] for each in (flight, other))
            gains += after <= _GAIN * before
            if after > _GAIN * before and _steps_held(other, 0) > _FIRST_STEPS:
                break
            course, flight = finer, other
            if gains == _GAINS:
                break
        return course

    def _halved(self, goals: list[PlannedClaim], course: Course) -> list[PlannedClaim]:
        """Neighbours share an axis: the one whose halving leaves the least doubt for the first."""
        halves, letters = [], [chr(ord("a") + axis) for axis in range(len(self.problem.axes))]
        for number, goal in enumerate(goals):
            if number % len(letters) == 0:
                letter = self._best_axis(goal.region.path, letters, course)
            regions = (half_region(goal.region, half) for half in (letter, letter.upper()))
            halves += [replace(goal, region=region) for region in regions if region]
        return halves

    def _best_axis(self, path: str, letters: list[str], course: Course) -> str:
        doubts: dict[str, float] = {}
        paths, size, scale = [path + letter for letter in letters], self._batch(course), None
        for first in range(0, len(paths) if len(paths) > 1 else 0, size):
            if flight := self._fly(paths[first : first + size], course):
                scale = _scale(flight) if scale is None else scale
                doubts |= zip(flight.rows, _doubts(flight, scale).tolist(), strict=True)
        return min(paths, key=lambda each: (doubts.get(each, 0), each.lower().count(each[-1])))[-1]


def _scale(flight: Flight) -> Array:
    """Each state's usual radius."""
    radii = np.vstack([slab.start.radius[..., 0] for slab in flight.slabs])
    radii = radii[np.isfinite(radii).all(1)]
    return np.asarray(np.median(radii, 0) + 1e-9 if len(radii) else 1.0)


def _doubts(flight: Flight, scale: Array) -> Array:
    """For each cell, the mean size of what is not linear in the start. A lost step counts most."""
    total = np.zeros(len(flight.rows))
    for slab in flight.slabs:
        if slab.kind == "step":
            loose = abs(slab.start.terms[..., flight.first :]).sum(-1) + slab.stray[..., 0]
            total += float(slab.length) * np.fmin(loose / scale, _MOST_DOUBT).mean(1)
    return total


def _steps_held(flight: Flight, row: int) -> float:
    """The number before the cell is lost, or infinity."""
    steps = (slab for slab in flight.slabs if slab.kind == "step")
    return next((k for k, slab in enumerate(steps) if np.isnan(slab.stray[row]).any()), np.inf)


def _loss(flight: Flight, path: str) -> str:
    held = _steps_held(flight, flight.rows[path])
    if held == np.inf:
        return "a requirement is too close to call"
    slab = [slab for slab in flight.slabs if slab.kind == "step"][int(held)]
    return f"at t = {float(slab.begin):.6g}, no step of the wide flow holds"
