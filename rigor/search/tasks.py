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
from rigor.search.cells import Aim
from rigor.search.claims import claims_of, replayer_of
from rigor.search.goals import undecided_in
from rigor.search.integrate import Attempt, Integration, ending_at
from rigor.search.reasons import Doubt, dead_end
from rigor.search.remedies import with_remedy
from rigor.search.settling import Settling
from rigor.search.steering import Bearing, Steering
from rigor.search.survey import is_easy
from rigor.search.traits import Limits
from rigor.search.trials import trials_for
from rigor.search.work import UNFINISHED, Care, Job, Part, Reach, Result, Task, Todo

# A flow pauses after this many of the microseconds of `Costs`, so that its steps are saved.
FLOW_QUOTA = 8e5
# No flow is halved in flight from this depth on.
DEEPEST_IN_FLIGHT = 48
# A flow with more strands than these starts again on its halves, whose tests are then sharper.
FEW_STRANDS, STRANDS_PER_LEVEL = 8, 1


def solve(job: Job, task: Task, snapshot: bytes | None = None) -> tuple[Result, bytes | None]:
    """The result, and a snapshot for its parts. The one given is from the result before."""
    solver = _Solver(job, task)
    try:
        if task.todo.kind == "cells":
            parts = solver.trace(snapshot)
        else:
            parts = solver.flow(task.todo.care, snapshot, task.todo.kind == "flow")
    except Invalid:
        # Steps from a journal need not hold on this processor.
        parts = solver.flow(task.todo.care, None, False)
    return Result(tuple(parts), solver.attempts, solver.steps), solver.snapshot


def system_of(job: Job) -> System:
    return system_for(job.source, backend_for(job.arithmetic, job.precision))


class _Solver:
    def __init__(self, job: Job, task: Task) -> None:
        self.job, self.task, self.system = job, task, system_of(job)
        self.problem, self.path = self.system.problem, task.leaf.path
        self.claims = claims_of(self.system)
        self.aim = Aim(job.goal, task.threshold, task.violation_known, job.tight)
        self.attempts = self.steps = 0
        self.snapshot: bytes | None = None

    def flow(self, care: Care, snapshot: bytes | None, goes_on: bool) -> list[Part]:
        easy, before = self.job.easy, self.task.todo
        if easy and care == Care.of(self.job.limits) and is_easy(self.problem, self.path):
            care = Care.of(easy)
        limits = self._limits(care)
        # If every start breaks down, one flow shows how far they get.
        is_first = not (self.path or goes_on)
        hopeless = dead_end(self.system, "", limits, Doubt.SLIGHT) if is_first else None
        limits = limits._replace(split_above=inf) if hopeless else limits
        bearing = before.bearing if goes_on else None
        attempt = self._integration(limits, bearing, snapshot).run(inf if hopeless else FLOW_QUOTA)
        self.attempts, self.steps = self.attempts + (not bearing), self.steps + attempt.tried
        leaf = self.claims.nothing(self.path, attempt.failure or UNFINISHED)
        leaf = replace(leaf, stages=attempt.stages)
        cost = attempt.cost + (before.cost if bearing else 0.0)
        reached = Reach(attempt.reached, attempt.steering.ledger.error, len(self.path))
        todo = Todo("cells", care, cost=cost, reached=reached, earlier=before.earlier)
        if attempt.end in ("split", "paused"):
            return self._in_flight(leaf, attempt, todo)
        if hopeless:
            return [self._given_up(leaf, attempt, todo, hopeless)]
        return self._ended(leaf, attempt, with_remedy(self.system, self.path, todo, attempt))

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

    def _limits(self, care: Care) -> Limits:
        """Without a network, it costs little to give both sides of every bound."""
        limits, thorough = self.job.limits, self.job.tight or not self.system.groups[0].has_network
        strands = FEW_STRANDS + STRANDS_PER_LEVEL * len(self.path) if self.system.starts else inf
        limits = limits._replace(**care._asdict(), thorough=thorough, most_strands=strands)
        return limits if len(self.path) < DEEPEST_IN_FLIGHT else limits._replace(split_above=inf)

    def _settling(self, todo: Todo, failure: Failure | None) -> Settling:
        return Settling(self.system, self.path, self.aim, self._limits(todo.care), todo, failure)

    def _integration(
        self, limits: Limits, bearing: Bearing | None, snapshot: bytes | None
    ) -> Integration:
        """From where the task's leaf has got to, if there is a bearing, and else from time 0."""
        steering, box = Steering(self.system, limits, False), box_of_path(self.problem, self.path)
        if not bearing:
            return Integration(self.system, box, steering, path=self.path)
        proof, rest = self._proof_so_far(snapshot)
        steering.resume(bearing, len(rest), cover.turn(rest[-1])[0] if rest else 0)
        return Integration(
            self.system, box, steering, None, proof, self.task.leaf.stages, self.path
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
        axis = attempt.steering.split if attempt.end == "split" else None
        paths = [self.path] if axis is None else cover.halves(self.path, axis)
        if attempt.proof is None:
            leaves, todo = (
                [self.claims.nothing(p, UNFINISHED) for p in paths],
                todo.afresh(todo.care),
            )
        else:
            pending = rest_of(self.path, leaf.stages)
            self.snapshot = None if pending else snapshots.packed_proof(attempt.proof)
            leaves = [replace(leaf, path=path) for path in paths]
            todo = replace(todo, kind="flow", urgent=True, bearing=attempt.steering.bearing())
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
        flows = [(attempt.proof.evidence(), rest_of(self.path, leaf.stages))]
        tracing = settling.tracer(flows).trace(work=settling.work)
        leaf = replace(leaf, cells=tracing.cells)
        may_fail = self.problem.disturbances and self.aim.violation_known and not attempt.failure
        if trials := trials_for(self.system, leaf, settling.limits) if may_fail else []:
            self.steps += sum(len(steps_of(trial.stages)) for trial, _ in trials)
            flows += [(evidence, "") for _, evidence in trials]
            tracing = settling.tracer(flows).trace()
            leaf = replace(leaf, cells=tracing.cells, trials=tuple(trial for trial, _ in trials))
        parts = settling.parts(leaf, flows, tracing)
        self.snapshot = settling.snapshot
        return parts
