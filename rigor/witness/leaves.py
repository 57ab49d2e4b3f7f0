"""From one plan to the witness's lines. What the referee cannot follow is tried more finely."""

from __future__ import annotations

import gc
import json
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from flint import ctx

from rigor.referee.errors import RefusedError, UnprovedError
from rigor.referee.flows import ShapeKey
from rigor.referee.problems import Problem
from rigor.referee.requirements import Pieces
from rigor.referee.rounding import PRECISION
from rigor.referee.verdicts import load
from rigor.referee.witnesses import MAX_LINE
from rigor.witness.arguments import Advocate
from rigor.witness.flying import Flown, WideWriter
from rigor.witness.plans import LeafPlan, PlannedClaim, PlannedFlow, half_plan, half_region
from rigor.witness.rehearsal import Effort, Kept, Rehearsal, Stretching, rehearse

EFFORTS = (Effort(), Effort(orders=1, generators=56), Effort(2, halvings=1, generators=112))
_SHARING = Effort(shares=True)
_STRETCHINGS = (
    Stretching(1.3, 0.008, lowers_orders=True),
    Stretching(1.25, 0.007, lowers_orders=False),
)
_LEAF_HALVINGS, _CELL_HALVINGS = 5, 4


@dataclass
class Written:
    """Lines that tile the plan's box, and the shares of that box that they leave out."""

    lines: list[bytes] = field(default_factory=list)
    lost: Fraction = Fraction(0)
    reason: str = ""


def write_plan(
    text: bytes, network: bytes | None, plan: LeafPlan, kept: Kept | None = None
) -> Written:
    """`kept` carries stages from one plan of this problem to the next."""
    gc.collect()  # The last plan's flows are large, and their caches hold them in cycles.
    with ctx.workprec(PRECISION), np.errstate(all="ignore"):
        problem = load(text, network)
        if plan.course:
            return written(
                plan, WideWriter(problem, plan.box, plan.course).with_repairs(plan.goals)
            )
        kept = [] if kept is None else kept
        if isinstance(plan.box, str) and any(x.may_stretch for f in plan.flows for x in f.steps):
            for stretching in _STRETCHINGS:
                effort = replace(_SHARING, stretching=stretching)
                # More cells would cost the referee what the steps save.
                short = attempt(problem, plan, effort, 0, gives_up=True, kept=kept)
                if not short.lost:
                    return short
        if isinstance(plan.box, str) and any(x.steps[0].path != plan.box for x in plan.flows):
            shared = attempt(problem, plan, _SHARING, _CELL_HALVINGS, gives_up=True, kept=kept)
            if not shared.lost:
                return shared
        # Steps on the leaf's own box leave smaller errors.
        kept.clear()
        return _write(problem, plan, _LEAF_HALVINGS, EFFORTS)


def _write(problem: Problem, plan: LeafPlan, halvings: int, efforts: tuple[Effort, ...]) -> Written:
    """An attempt gives up at its first failure, unless it is the last resort."""
    may_halve = bool(halvings and problem.axes and isinstance(plan.box, str))
    attempts = []
    for effort in efforts:
        attempts.append(attempt(problem, plan, effort, _CELL_HALVINGS, gives_up=may_halve))
        if not attempts[-1].lost:
            return attempts[-1]
    if not may_halve:
        return min(attempts, key=lambda each: each.lost)
    letter, halves = _axis_to_halve(plan, len(problem.axes)), Written()
    for half in (letter, letter.upper()):
        part = _write(problem, half_plan(plan, half), halvings - 1, EFFORTS[1:2])
        halves.lines += part.lines
        halves.lost += part.lost / 2
        halves.reason = halves.reason or part.reason
    return min([*attempts, halves], key=lambda each: each.lost)


def _axis_to_halve(plan: LeafPlan, axes: int) -> str:
    first = next((goal.region.path[0] for goal in plan.goals if goal.region.path), None)
    return first.lower() if first else _least_halved(str(plan.box), axes)


def _least_halved(path: str, axes: int) -> str:
    return min((chr(ord("a") + axis) for axis in range(axes)), key=path.lower().count)


def attempt(
    problem: Problem,
    plan: LeafPlan,
    effort: Effort,
    cell_halvings: int,
    gives_up: bool,
    kept: Kept | None = None,
) -> Written:
    """One line, with the goals that the referee's rules prove at this effort."""
    followers: list[_Follower] = []

    def prove(goal: PlannedClaim, halvings: int) -> list[PlannedClaim]:
        """Returns what is left of the goal."""
        for number, flow in enumerate(plan.flows):
            if flow.signals and goal.is_safe:
                break
            if number == len(followers):
                rehearsal = rehearse(problem, plan.box, flow, effort, [] if kept is None else kept)
                followers.append(_Follower(rehearsal, flow))
            if followers[number].prove(goal):
                return []
        if not (halvings and problem.axes) or all(x.rehearsal.failure for x in followers):
            return [goal]
        letter = _least_halved(goal.region.path, len(problem.axes))
        regions = [half_region(goal.region, half) for half in (letter, letter.upper())]
        return prove_all([replace(goal, region=each) for each in regions if each], halvings - 1)

    def prove_all(goals: list[PlannedClaim], halvings: int) -> list[PlannedClaim]:
        left: list[PlannedClaim] = []
        for goal in goals:
            left += [goal] if left and gives_up else prove(goal, halvings)
        return left

    try:
        lost = prove_all(plan.goals, cell_halvings)
        reason = next((x.rehearsal.failure for x in followers if x.rehearsal.failure), "")
    except (UnprovedError, RefusedError) as error:
        followers, lost, reason = [], plan.goals, str(error)
    flows = [each.record() for each in followers if each.advocate.claims]
    return written(plan, Flown(flows, lost, reason))


def written(plan: LeafPlan, flown: Flown) -> Written:
    line = json.dumps({"box": plan.box, "flows": flown.flows}, separators=(",", ":")).encode()
    if len(line) >= MAX_LINE:
        return written(plan, Flown([], plan.goals, "a leaf's line is too long"))
    share = sum((Fraction(str(goal.region.share())) for goal in flown.left), Fraction(0))
    reason = flown.reason or "a requirement is too close to call"
    return Written([line + b"\n"], share, reason if share else "")


class _Follower:
    """Argues goals from one flow of Taylor steps, which it extends a little if that helps."""

    def __init__(self, rehearsal: Rehearsal, plan: PlannedFlow) -> None:
        self.rehearsal, self.plan, self._extensions = rehearsal, plan, 2
        self.advocate = Advocate(rehearsal.flow.problem, rehearsal.flow, Pieces)

    def prove(self, goal: PlannedClaim) -> bool:
        is_proved = bool(self.rehearsal.records) and self.advocate.prove(goal)
        while not is_proved and self._extensions and self.rehearsal.extend():
            self._extensions -= 1
            is_proved = self.advocate.prove(goal)
        return is_proved

    def record(self) -> dict[str, Any]:
        """Without the steps after the last that an argument uses, unless they are shared."""
        slabs = self.rehearsal.flow.slabs[: self.advocate.last_slab() + 1]
        count = max(1, sum(slab.kind == "step" for slab in slabs))
        paths = [path for path, _, _ in self.rehearsal.records]
        first, length = paths.index(paths[count - 1]), paths.count(paths[count - 1])
        # The referee shares only whole stages.
        if paths[first] != self.rehearsal.path and count > first + length / 2:
            count = first + length
        shapes: dict[ShapeKey, int] = {}
        steps: list[Any] = []
        reached = self.rehearsal.records[0][0]
        for path, move, padding in self.rehearsal.records[:count]:
            numbers = [shapes.setdefault(key, len(shapes)) for key in move.shapes]
            steps += filter(None, [path[len(reached) :]])
            steps.append([move.end, *numbers, move.extrapolate, move.generators, padding])
            reached = path
        steps += filter(None, [self.rehearsal.path[len(reached) :]])
        signals = [{"times": x.times, "values": x.values} for x in self.plan.signals or ()] or None
        claims = self.advocate.records()
        return {"signals": signals, "shapes": list(shapes), "steps": steps, "claims": claims}
