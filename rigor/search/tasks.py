"""The unit of work: take one leaf further. Its result depends on nothing but its arguments."""

from __future__ import annotations

from dataclasses import replace
from math import inf

from rigor.errors import EnclosureError, Failure
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.records import Leaf, Trial, steps_of
from rigor.proof.replay import Invalid, rest_of
from rigor.proof.system import System, system_for
from rigor.search import snapshots
from rigor.search.cells import CellGoal
from rigor.search.charts.solving import ChartSolver
from rigor.search.charts.turning import TurnedLeaf
from rigor.search.claims import claims_of, replayer_of
from rigor.search.goals import undecided_in
from rigor.search.integrate import Attempt, Integration, ending_at
from rigor.search.points import is_decided
from rigor.search.reasons import dead_end
from rigor.search.retries import with_retry
from rigor.search.settling import Settling
from rigor.search.splitting import FlowEnd, Suspicion
from rigor.search.stepping.controller import ControllerState, StepController
from rigor.search.survey import is_easy
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.trials import trials_for
from rigor.search.tuning import TUNING
from rigor.search.wide.solving import settling_for, solve_wide
from rigor.search.work import UNFINISHED, Job, Part, Result, Task, Todo


def solve(job: Job, task: Task, snapshot: bytes | None = None) -> tuple[Result, bytes | None]:
    """The result, and a snapshot for its parts. The one given is from the result before."""
    solver = _Solver(job, task)
    if task.todo.leg and task.todo.kind == "start":
        return solve_wide(solver.system, task, task.todo.leg, solver.aim)
    try:
        if task.todo.kind == "cells":
            parts = solver.trace(snapshot)
        elif task.todo.kind == "charts":
            afresh = task.todo.afresh(task.todo.tolerances)
            parts = solver.charts() or [
                Part(task.leaf, afresh, undecided_in(solver.problem, task.leaf))
            ]
        else:
            parts = solver.flow(task.todo.tolerances, snapshot, task.todo.kind == "flow")
    except Invalid:
        # Steps from a journal need not hold on this processor.
        if task.todo.leg:
            return solve_wide(solver.system, task, task.todo.leg, solver.aim)
        parts = solver.flow(task.todo.tolerances, None, False)
    return Result(tuple(parts), solver.attempts, solver.steps, solver.cost), solver.snapshot


def system_of(job: Job) -> System:
    return system_for(job.source, backend_for(job.arithmetic, job.precision))


class _Solver:
    def __init__(self, job: Job, task: Task) -> None:
        self.job, self.task, self.system = job, task, system_of(job)
        self.problem, self.path = self.system.problem, task.leaf.path
        self.claims = claims_of(self.system)
        self.aim = CellGoal(job.goal, task.threshold, task.violation_known, job.tight)
        # Without a network, it costs little to give both sides of every bound.
        self.thorough = job.tight or not traits_of(self.system).has_network
        self.attempts, self.steps, self.cost = 0, 0, 0.0
        self.snapshot: bytes | None = None

    def flow(self, tolerances: Tolerances, snapshot: bytes | None, goes_on: bool) -> list[Part]:
        easy, before = self.job.easy, self.task.todo
        if easy and tolerances == self.job.tolerances and is_easy(self.problem, self.path):
            tolerances = easy
        # If every start breaks down, one flow shows how far they get.
        is_first = not (self.path or goes_on)
        hopeless = dead_end(self.system, "", tolerances, Suspicion.SLIGHT) if is_first else None
        state = before.state if goes_on else None
        used = tolerances._replace(split=inf) if hopeless else tolerances
        attempt = self._integration(used, state, snapshot).run(
            quota=inf if hopeless else TUNING.task_cost,
            thorough=self.thorough,
            most_strands=TUNING.few_strands + len(self.path) if self.system.starts else inf,
        )
        self.attempts, self.steps = self.attempts + (not state), self.steps + attempt.tried
        leaf = self.claims.nothing(self.path, attempt.failure or UNFINISHED)
        leaf = replace(leaf, stages=attempt.stages)
        self.cost += attempt.cost
        cost = attempt.cost + (before.cost if state else 0.0)
        reached = FlowEnd(attempt.reached, attempt.controller.budget.state.error, len(self.path))
        todo = Todo("cells", tolerances, cost=cost, reached=reached, earlier=before.earlier)
        is_too_wide = attempt.end == "split" or (attempt.failure and not hopeless)
        if is_too_wide and not self.path and (parts := self.charts(attempt.reached)):
            return parts
        if attempt.end == "split" and (parts := self._turned(tolerances)):
            return parts
        if attempt.end in ("split", "paused") and not self._has_shown_enough(attempt):
            return self._in_flight(leaf, attempt, todo)
        if hopeless:
            return [self._given_up(leaf, attempt, todo, hopeless)]
        return self._ended(leaf, attempt, with_retry(self.problem, self.path, todo, attempt))

    def charts(self, reached: float = 0.0) -> list[Part]:
        """None where they do not suit. A flow had to be halved at that share of the horizon."""
        solver = ChartSolver(self.system, self.path, self.aim)
        parts = solver.parts(self.task.todo, reached)
        self.steps, self.snapshot = self.steps + solver.steps, solver.snapshot
        # A leaf that charts carry has nothing left for another way to win.
        self.cost += solver.cost * (len(parts) != 1)
        return parts

    def _turned(self, tolerances: Tolerances) -> list[Part]:
        turned = TurnedLeaf(self.system, self.path, self.aim, tolerances)
        parts = turned.parts()
        self.steps, self.cost = self.steps + turned.steps, self.cost + turned.cost
        return parts

    def _has_shown_enough(self, attempt: Attempt) -> bool:
        """The other side of a decided leaf's bounds is not worth ever more halvings."""
        is_optional = self.thorough and not self.job.tight and len(self.path) >= TUNING.patience
        if not (is_optional and attempt.end == "split" and attempt.proof):
            return False
        return is_decided(self.claims.findings(attempt.proof.evidence().refined()))

    def trace(self, snapshot: bytes | None) -> list[Part]:
        leaf = self.task.leaf
        each: list[Leaf | Trial] = [leaf, *leaf.trials]
        if snapshot:
            evidences = snapshots.unpacked(self.system, snapshot)
        else:
            evidence = replayer_of(self.system).evidence
            evidences = [evidence(self.path, flow, slot)[0] for slot, flow in enumerate(each)]
        flows = [
            (e, rest_of(self.path, flow.stages)) for e, flow in zip(evidences, each, strict=True)
        ]
        settling = self._settling(self.task.todo, None)
        settling.snapshot, tracing = snapshot, settling.tracer(flows).trace(leaf.cells)
        parts = settling.parts(replace(leaf, cells=tracing.cells), flows, tracing)
        self.snapshot = settling.snapshot
        return parts

    def _settling(self, todo: Todo, failure: Failure | None) -> Settling:
        return settling_for(self.system, self.path, self.aim, todo, failure)

    def _integration(
        self, tolerances: Tolerances, state: ControllerState | None, snapshot: bytes | None
    ) -> Integration:
        """From where the task's leaf has got to, if its state was saved, and else from time 0."""
        controller, box = (
            StepController(self.system, tolerances),
            box_of_path(self.problem, self.path),
        )
        if not state:
            return Integration(self.system, box, controller, path=self.path)
        proof, rest = self._proof_so_far(snapshot)
        try:
            controller.restore(state, [cover.turn(letter)[0] for letter in rest])
        except ValueError as error:
            raise Invalid(str(error)) from None
        return Integration(
            self.system, box, controller, None, proof, self.task.leaf.stages, self.path
        )

    def _proof_so_far(self, snapshot: bytes | None) -> tuple[LeafProof, str]:
        """The proof over this leaf, and the letters that have halved it since its last step."""
        rest = rest_of(self.path, self.task.leaf.stages)
        if snapshot:
            box = box_of_path(self.problem, self.path.removesuffix(rest))
            proof = snapshots.unpacked_proof(self.system, box, snapshot)
        else:
            replayed = replayer_of(self.system).replay(self.path, self.task.leaf)[0]
            assert isinstance(replayed, LeafProof)
            proof = replayed
        try:
            for letter in rest:
                proof = proof.half(letter)
        except EnclosureError as error:
            raise Invalid(str(error)) from None
        return proof, rest

    def _in_flight(self, leaf: Leaf, attempt: Attempt, todo: Todo) -> list[Part]:
        """The flow goes on in other tasks, on the same box or on its halves."""
        axis = attempt.controller.split if attempt.end == "split" else None
        paths = [self.path] if axis is None else cover.halves(self.path, axis)
        if attempt.proof is None:
            leaves, todo = (
                [self.claims.nothing(p, UNFINISHED) for p in paths],
                todo.afresh(todo.tolerances),
            )
        else:
            pending = rest_of(self.path, leaf.stages)
            self.snapshot = None if pending else snapshots.packed_proof(attempt.proof)
            leaves = [replace(leaf, path=path) for path in paths]
            todo = replace(todo, kind="flow", urgent=True, state=attempt.controller.save())
        return [Part(each, todo, undecided_in(self.problem, each)) for each in leaves]

    def _given_up(self, leaf: Leaf, attempt: Attempt, todo: Todo, reason: Failure) -> Part:
        if attempt.failure:
            reason = ending_at(attempt.failure.time, reason)
        settling = self._settling(todo, reason)
        if attempt.proof is not None:
            tracing = settling.tracer([(attempt.proof.evidence(), "")]).trace()
            leaf = replace(leaf, cells=tracing.cells)
        return settling.final(leaf, reason)

    def _ended(self, leaf: Leaf, attempt: Attempt, todo: Todo) -> list[Part]:
        settling = self._settling(todo, attempt.failure)
        if attempt.proof is None:
            return settling.parts(leaf, [], None)
        flows = [(attempt.proof.evidence(), "")]
        if rest_of(self.path, leaf.stages):
            # It was lost just after a halving. The evidence must be over its last stage's box.
            flows = [replayer_of(self.system).evidence(self.path, leaf)]
        tracing = settling.tracer(flows).trace(quota=settling.quota)
        leaf = replace(leaf, cells=tracing.cells)
        may_fail = self.problem.disturbances and self.aim.violation_known and not attempt.failure
        if may_fail:
            # A search for the worst signal simulates each stretch many times.
            stretches = max(self.system.schedule.last, TUNING.samples) * len(
                self.problem.requirements
            )
            self.cost += TUNING.far * TUNING.step_cost * stretches
        if (
            trials := trials_for(self.system, leaf, todo.tolerances, self.thorough)
            if may_fail
            else []
        ):
            self.steps += sum(len(steps_of(trial.stages)) for trial, _ in trials)
            flows += [(evidence, "") for _, evidence in trials]
            tracing = settling.tracer(flows).trace()
            leaf = replace(leaf, cells=tracing.cells, trials=tuple(trial for trial, _ in trials))
        parts = settling.parts(leaf, flows, tracing)
        self.snapshot = settling.snapshot
        return parts
