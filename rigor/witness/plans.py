"""A certificate's leaves as plans: the steps to try, and the claims to argue."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil, inf, log2
from typing import Any

from rigor.kernels.rigorous.shapes import Aid
from rigor.model.problem import Signal
from rigor.proof import records
from rigor.proof.wide.records import WIDE, Leg
from rigor.referee.errors import UnprovedError
from rigor.referee.flights import Course
from rigor.referee.flows import ShapeKey
from rigor.referee.problems import Problem
from rigor.referee.requirements import Region, Side

# A time for each start: a constant, and a coefficient for each axis of the leaf.
Clock = tuple[float, ...]
_CELLS_IN_A_LINE, _FEWEST_SYMBOLS, _MOST_SHARERS = 48, 96, 2


@dataclass(frozen=True)
class PlannedStep:
    end: Clock
    lands: bool
    shapes: tuple[ShapeKey, ShapeKey]
    # Generators to keep for each state, and how often the step may be halved.
    generators: int
    halvings: int
    # The box on which the certificate takes it, in whose coordinates `end` is.
    path: str
    # Whether its end may be moved, to save steps.
    may_stretch: bool = False


@dataclass(frozen=True)
class PlannedClaim:
    is_safe: bool
    region: Region
    # The requirements that are said to fail there.
    violated: tuple[str, ...] = ()


@dataclass(frozen=True)
class PlannedFlow:
    signals: list[Signal] | None
    steps: list[PlannedStep]

    def on(self, path: str) -> PlannedFlow:
        """With every step on the box at that path, which lies within its own."""
        steps = [replace(x, end=halved(x.end, path[len(x.path) :]), path=path) for x in self.steps]
        return replace(self, steps=steps)


@dataclass(frozen=True)
class LeafPlan:
    box: str | list[str]
    flows: list[PlannedFlow]
    goals: list[PlannedClaim]
    # For the wide flow, in place of `flows`.
    course: Course | None = None


def plans(certificate: records.Certificate, problem: Problem) -> Iterator[LeafPlan]:
    """They tile the domain, after one for a counterexample that has steps of its own."""
    times, roomy = _stops(problem), _roomy_boxes(certificate.leaves)

    def flow(signals: Mapping[str, Signal], stages: Sequence[Any]) -> PlannedFlow:
        given = [signals[name] for name in problem.disturbances] if signals else None
        return PlannedFlow(given, list(_steps(stages, len(problem.axes), times, roomy)))

    if (point := certificate.counterexample) and point.steps:
        start = [point.start[name] for name in problem.axes]
        goals = [PlannedClaim(False, Region("", None), point.violated)]
        if point.way == WIDE:
            yield LeafPlan(start, [], goals, _course(point.steps, problem))
        else:
            stages = [records.Stage("", point.steps, point.way)]
            yield LeafPlan(start, [flow(point.signals, stages)], goals)
    yield from _groups(list(certificate.leaves), 0, problem)
    for leaf in (leaf for leaf in certificate.leaves if not _is_wide(leaf)):
        flows = [flow({}, leaf.stages)]
        flows += [flow(trial.signals, trial.stages) for trial in leaf.trials]
        goals = [goal for cell in leaf.cells for goal in _goals(cell)]
        yield LeafPlan(leaf.path, [each for each in flows if each.steps], goals)


def _roomy_boxes(leaves: Sequence[records.Leaf]) -> set[str]:
    """Those on which steps may be stretched.

    A leaf that is cut or has cells is near a limit, and has no room. A stage that many leaves
    share is cheap for each, and a leaf that had to take it differently would lose the sharing.
    """
    users: Counter[str] = Counter()
    tight: set[str] = set()
    for leaf in leaves:
        paths = {stage.path for stage in leaf.stages}
        users.update(paths)
        if len(leaf.cells) > 1 or any(cell.cut for cell in leaf.cells):
            tight |= paths
    return {path for path, count in users.items() if count <= _MOST_SHARERS} - tight


def _goals(cell: records.Cell) -> Iterator[PlannedClaim]:
    if cell.verdict != "undecided":
        yield PlannedClaim(cell.verdict == "safe", Region(cell.path, None), cell.violated)
    if (cut := cell.cut) and cut.safe_below is not None:
        sides = [(True, Side(cut.normal, cut.safe_below))]
    else:
        sides = []
    if cut and cut.unsafe_above is not None:
        sides.append((False, Side(tuple(-entry for entry in cut.normal), -cut.unsafe_above)))
    for is_safe, side in sides:
        if side.share() > 0:
            yield PlannedClaim(is_safe, Region(cell.path, side), cell.violated)


def _steps(
    stages: Sequence[records.Stage],
    axes: int,
    stops: list[tuple[float, bool]],
    roomy: Collection[str],
) -> Iterator[PlannedStep]:
    clock: Clock = (0.0,) * (axes + 1)
    ahead, reached = iter(stops), stages[0].path if stages else ""
    for stage in stages:
        clock, reached = halved(clock, stage.path[len(reached) :]), stage.path
        for step in stage.steps:
            if step.length is None:
                time, lands = next(ahead, stops[-1])
                clock = (time,) + (0.0,) * axes
            else:
                lands, change = False, (step.length, *(step.tilt or (0.0,) * axes))
                clock = tuple(a + b for a, b in zip(clock, change, strict=False))
            shapes = step.shape[:2], step.shape[2:]
            generators = 28 if step.aids & Aid.GENERATORS else 14
            halvings = 2 + step.parts.bit_length()
            may_stretch = step.length is not None and reached in roomy
            yield PlannedStep(clock, lands, shapes, generators, halvings, reached, may_stretch)


def _course(legs: Sequence[Leg], problem: Problem) -> Course:
    """The referee merges symbols more simply, and has no degree 2, so it needs more of each."""
    counts = []
    for number, (begin, end) in enumerate(pairwise(map(float, problem.landmarks))):
        leg = next((leg for leg in legs if leg.until is None or number < leg.until), legs[-1])
        halvings = ceil(log2(max(1, (end - begin) / (leg.length or inf) - 1e-9)))
        counts.append(min(leg.degree * 2**halvings, 2**16))
    return Course(max(_FEWEST_SYMBOLS, *(leg.symbols * 3 // 2 for leg in legs)), 2, counts)


def _groups(leaves: list[records.Leaf], depth: int, problem: Problem) -> Iterator[LeafPlan]:
    """The wide leaves of a subtree. Neighbours share a line, so that they are flown together."""
    flown = [leaf for leaf in leaves if _is_wide(leaf)]
    if len(flown) == len(leaves) and (
        len(leaves) == 1 or sum(len(leaf.cells) for leaf in leaves) <= _CELLS_IN_A_LINE
    ):
        courses = [_course(leaf.stages[0].steps, problem) for leaf in leaves]
        goals = [
            replace(goal, region=goal.region._replace(path=leaf.path[depth:] + goal.region.path))
            for leaf in leaves
            for cell in leaf.cells
            for goal in _goals(cell)
        ]
        usual = sorted(courses, key=lambda each: each.symbols * sum(each.counts))[len(courses) // 2]
        yield LeafPlan(leaves[0].path[:depth], [], goals, usual)
    elif flown:
        for letter in sorted({leaf.path[depth : depth + 1] for leaf in leaves}):
            if not letter:
                raise UnprovedError("the leaves do not tile the domain")
            half = [leaf for leaf in leaves if leaf.path[depth] == letter]
            yield from _groups(half, depth + 1, problem)


def _is_wide(leaf: records.Leaf) -> bool:
    return bool(leaf.stages) and leaf.stages[0].way == WIDE


def _stops(problem: Problem) -> list[tuple[float, bool]]:
    """The certificate's landmarks after 0, and whether each is one of the referee's too."""
    landmarks = [float(time) for time in problem.landmarks]
    switches = {t for t in _switches(problem) if min(abs(t - x) for x in landmarks) > 1e-12 * t}
    return sorted([(time, True) for time in landmarks[1:]] + [(time, False) for time in switches])


def _switches(problem: Problem) -> list[float]:
    """The times of the kinks in the dynamics that are piecewise linear in time alone."""
    graph, times = problem.graph, [0.0, float(problem.horizon)]
    kinks: list[int] = []

    def argument(node: int, time: float) -> float:
        values = {problem.states: time}
        for each in kinks[: kinks.index(node) + 1]:
            (form,) = graph.nodes[each].arguments
            value = float(form.constant) + sum(float(c) * values[i] for i, c in form.terms.items())
            values[each] = max(value, 0.0)
        return value

    for number in graph.needs(problem.rates):
        node = graph.nodes[number]
        if node.kind == "relu" and set(node.arguments[0].terms) <= {problem.states, *kinks}:
            kinks.append(number)
            for (a, u), (b, v) in pairwise([(time, argument(number, time)) for time in times]):
                if min(u, v) < -1e-12 * abs(u - v) and max(u, v) > 1e-12 * abs(u - v):
                    times.append(a + (b - a) * u / (u - v))
            times.sort()
    return times[1:-1]


def halved(line: Sequence[Any], letters: str) -> Clock:
    clock = list(line)
    for letter in letters:
        axis = ord(letter.lower()) - ord("a") + 1
        clock[axis] /= 2
        clock[0] += clock[axis] if letter.isupper() else -clock[axis]
    return tuple(clock)


def half_region(region: Region, letter: str) -> Region | None:
    """The part of a region in one half of its cell, if it has any volume."""
    return _restricted(region.side, letter, region.path + letter)


def half_plan(plan: LeafPlan, letter: str) -> LeafPlan:
    """The plan for one half of a leaf. Its cells must not be halved first across another axis."""
    assert isinstance(plan.box, str)
    goals = []
    for goal in plan.goals:
        path, side = goal.region.path, goal.region.side
        region = Region(path[1:], side) if path else _restricted(side, letter, "")
        if region and path[:1] in ("", letter):
            goals.append(replace(goal, region=region))
    return LeafPlan(plan.box + letter, plan.flows, goals)


def _restricted(side: Side | None, letter: str, path: str) -> Region | None:
    if side is None:
        return Region(path, None)
    doubled = [-2 * side.level, *(2 * entry for entry in side.normal)]
    shift, *normal = (int(entry) for entry in halved(doubled, letter))
    half = Side(tuple(normal), -shift)
    return Region(path, None if half.share() == 1 else half) if half.share() > 0 else None
