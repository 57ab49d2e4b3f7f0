"""From one plan to the witness's lines. What the referee cannot follow is tried more finely."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from flint import ctx

from rigor.referee.errors import RefusedError, UnprovedError
from rigor.referee.flows import ShapeKey
from rigor.referee.pieces import Pieces
from rigor.referee.problems import Problem
from rigor.referee.requirements import Argument, Instant, window
from rigor.referee.rounding import PRECISION
from rigor.referee.verdicts import load
from rigor.referee.witnesses import MAX_LINE, Claim
from rigor.witness.arguments import Arguer
from rigor.witness.plans import LeafPlan, PlannedClaim, PlannedFlow, half_plan, half_region
from rigor.witness.rehearsal import Effort, Rehearsal

EFFORTS = (Effort(), Effort(orders=1, generators=56), Effort(2, halvings=1, generators=112))
_LEAF_HALVINGS, _CELL_HALVINGS = 5, 4


@dataclass
class Written:
    """Lines that tile the plan's box, and the shares of that box that they leave out."""

    lines: list[bytes] = field(default_factory=list)
    lost: Fraction = Fraction(0)
    reason: str = ""


def write_plan(text: bytes, network: bytes | None, plan: LeafPlan) -> Written:
    with ctx.workprec(PRECISION), np.errstate(all="ignore"):
        return _write(load(text, network), plan, _LEAF_HALVINGS, EFFORTS)


def _write(problem: Problem, plan: LeafPlan, halvings: int, efforts: tuple[Effort, ...]) -> Written:
    """An attempt gives up at its first failure, unless it is the last resort."""
    may_halve = bool(halvings and problem.axes and isinstance(plan.box, str))
    attempts = []
    for effort in efforts:
        attempts.append(attempt(problem, plan, effort, _CELL_HALVINGS, gives_up=may_halve))
        if not attempts[-1].lost:
            return attempts[-1]
    if not may_halve:
        return min(attempts, key=lambda written: written.lost)
    letter, halves = _axis_to_halve(plan, len(problem.axes)), Written()
    for half in (letter, letter.upper()):
        written = _write(problem, half_plan(plan, half), halvings - 1, EFFORTS[1:2])
        halves.lines += written.lines
        halves.lost += written.lost / 2
        halves.reason = halves.reason or written.reason
    return min([*attempts, halves], key=lambda written: written.lost)


def _axis_to_halve(plan: LeafPlan, axes: int) -> str:
    first = next((goal.region.path[0] for goal in plan.goals if goal.region.path), None)
    return first.lower() if first else _least_halved(str(plan.box), axes)


def _least_halved(path: str, axes: int) -> str:
    return min((chr(ord("a") + axis) for axis in range(axes)), key=path.lower().count)


def attempt(
    problem: Problem, plan: LeafPlan, effort: Effort, cell_halvings: int, gives_up: bool
) -> Written:
    """One line, with the goals that the referee's rules prove at this effort."""
    advocates: list[_Advocate] = []

    def prove(goal: PlannedClaim, halvings: int) -> list[PlannedClaim]:
        """Returns what is left of the goal."""
        for number, flow in enumerate(plan.flows):
            if flow.signals and goal.is_safe:
                break
            if number == len(advocates):
                advocates.append(_Advocate(Rehearsal(problem, plan.box, flow, effort), flow))
            if advocates[number].prove(goal):
                return []
        if not (halvings and problem.axes) or all(x.rehearsal.failure for x in advocates):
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
        reason = next((x.rehearsal.failure for x in advocates if x.rehearsal.failure), "")
    except (UnprovedError, RefusedError) as error:
        advocates, lost, reason = [], plan.goals, str(error)
    flows = [each.record() for each in advocates if each.claims]
    line = json.dumps({"box": plan.box, "flows": flows}, separators=(",", ":")).encode() + b"\n"
    if len(line) > MAX_LINE:
        line = json.dumps({"box": plan.box, "flows": []}).encode() + b"\n"
        lost, reason = plan.goals, "a leaf's line is too long"
    share = sum((Fraction(str(goal.region.share())) for goal in lost), Fraction(0))
    return Written([line], share, (reason or "a requirement is too close to call") if lost else "")


class _Advocate:
    """Argues goals from one flow."""

    def __init__(self, rehearsal: Rehearsal, plan: PlannedFlow) -> None:
        self.rehearsal, self.plan, self.problem = rehearsal, plan, rehearsal.flow.problem
        self.claims: list[Claim] = []
        self._extensions = 2
        self._arguers = {
            name: Arguer(Pieces(requirement, rehearsal.flow.slabs))
            for name, requirement in self.problem.requirements.items()
        }

    def prove(self, goal: PlannedClaim) -> bool:
        arguments = self._argue(goal) if self.rehearsal.records else {}
        while not arguments and self._extensions and self.rehearsal.extend():
            self._extensions -= 1
            arguments = self._argue(goal)
        if arguments:
            self.claims.append(Claim(goal.is_safe, goal.region, arguments))
        return bool(arguments)

    def _argue(self, goal: PlannedClaim) -> dict[str, Argument]:
        found = {}
        names = list(self._arguers)
        for name in names if goal.is_safe else [n for n in goal.violated if n in names] or names:
            argument = self._arguers[name].argue(goal.region, goal.is_safe)
            if argument is not None:
                found[name] = argument
            if (argument is None) == goal.is_safe:
                return {} if goal.is_safe else found
        return found

    def record(self) -> dict[str, Any]:
        """Without the steps after the last that an argument uses."""
        slabs, last = self.rehearsal.flow.slabs, 0
        for claim in self.claims:
            for name, argument in claim.arguments.items():
                pieces = self._arguers[name].pieces
                if isinstance(argument, Instant):
                    last = max(last, argument.slab)
                else:
                    is_crossing = pieces.requirement.surface
                    last = max(last, len(argument) - 1 if is_crossing else window(pieces)[-1])
        count = max(1, sum(slab.kind == "step" for slab in slabs[: last + 1]))
        shapes: dict[ShapeKey, int] = {}
        steps = [
            [
                move.end,
                *(shapes.setdefault(key, len(shapes)) for key in move.shapes),
                move.extrapolate,
                move.generators,
                padding,
            ]
            for move, padding in self.rehearsal.records[:count]
        ]
        signals = [{"times": x.times, "values": x.values} for x in self.plan.signals or ()] or None
        claims = [_claim(claim) for claim in self.claims]
        return {"signals": signals, "shapes": list(shapes), "steps": steps, "claims": claims}


def _claim(claim: Claim) -> dict[str, Any]:
    side = claim.region.side
    return {
        "safe": claim.is_safe,
        "cell": claim.region.path,
        "side": side and [*side.normal, side.level],
        "arguments": {
            name: {"slab": each.slab, "tau": float(each.tau)} if isinstance(each, Instant) else each
            for name, each in claim.arguments.items()
        },
    }
