"""One task of the wide flow: fly a leaf, and settle it."""

from __future__ import annotations

from math import isfinite

from rigor.errors import Cause, EnclosureError, Failure
from rigor.proof.finding import verdict_of
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf, Stage
from rigor.proof.system import System
from rigor.proof.wide.loop import wide_system
from rigor.proof.wide.records import WIDE, Leg
from rigor.search.cells import CellGoal
from rigor.search.claims import claims_of
from rigor.search.goals import amount_of
from rigor.search.reasons import WITHIN_THE_ERROR, obstacle_among
from rigor.search.settling import Settling
from rigor.search.splitting import FlowEnd
from rigor.search.stepping.costs import cost_of
from rigor.search.tuning import TUNING
from rigor.search.wide.flying import Course, fly
from rigor.search.wide.legs import better_sortie, sizes_of, with_retry
from rigor.search.work import Part, Result, Task, Todo


class _WideSettling(Settling):
    def dead_end(self) -> Failure | None:
        """`with_retry` has judged whether to go on."""
        return None


def settling_for(
    system: System, path: str, aim: CellGoal, todo: Todo, failure: Failure | None
) -> Settling:
    return (_WideSettling if todo.leg else Settling)(system, path, aim, todo, failure)


def solve_wide(system: System, task: Task, leg: Leg, aim: CellGoal) -> tuple[Result, bytes | None]:
    path, before, refuted = task.leaf.path, task.todo, aim.violation_known
    claims = claims_of(system)
    try:
        wide_system(system)
    except EnclosureError as error:
        leaf = claims.nothing(path, error.failure)
        return Result((Part(leaf, None, amount_of(system.problem, path)),)), None
    box, sizes = box_of_path(system.problem, path), sizes_of(system, before.tolerances)
    course = Course(sizes, all_or_nothing=not refuted, joins=not aim.tight)
    if len(path) > TUNING.patience + 1 and not (refuted or aim.tight):
        # There are enough leaves for a shared flight to pay.
        course = course._replace(shares=True)
    sortie = better_sortie(system, path, fly(system, box, leg, course), course)
    evidence, cost = sortie.proof.evidence(), sortie.cost
    findings = claims.findings(evidence)
    errors = [found.error for found in findings if not found.holds]
    reached = FlowEnd(sortie.reached, sortie.excess or sum(filter(isfinite, errors)), len(path))
    todo = Todo(
        "cells",
        before.tolerances,
        cost=sortie.cost,
        reached=reached,
        earlier=before.earlier,
        leg=sortie.leg,
    )
    if verdict_of(findings) == "undecided":
        # The race must see what its trial flights cost.
        spent = cost_of(algebra := sortie.proof.wide.algebra)
        todo = with_retry(system, path, todo, sortie, sizes)
        cost += cost_of(algebra) - spent
    settling, flows = settling_for(system, path, aim, todo, sortie.failure), [(evidence, "")]
    tracing = None
    if refuted or verdict_of(findings) != "undecided":
        tracing = settling.tracer(flows).trace(quota=settling.quota)
        cells = tracing.cells
    else:
        # A proof needs no cells, as a linear bound is as high in one of them as on the whole leaf.
        reason = sortie.failure or WITHIN_THE_ERROR
        if reason.cause is Cause.WITHIN_ERROR:
            reason = obstacle_among(system.problem, findings) or reason
        cells = (claims.cell("", findings, reason),)
    leaf = Leaf(path, (Stage(path, sortie.legs, WIDE),), cells)
    parts = settling.parts(leaf, flows, tracing)
    return Result(tuple(parts), 1, sortie.steps, cost), settling.snapshot
