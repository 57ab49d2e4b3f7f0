"""The unit of work: take one leaf further. Its result depends on nothing but its arguments."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import inf
from typing import Literal, NamedTuple

import numpy as np

from rigor.arithmetic.backends import backend_for
from rigor.errors import EnclosureError
from rigor.model.problem import Source
from rigor.proof import cover
from rigor.proof.evidence import Evidence
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.records import Aid, Cell, Leaf, Trial
from rigor.proof.replay import Invalid, legs_of
from rigor.proof.system import System, system_for
from rigor.search import snapshots
from rigor.search.cells import Aim, Tracer, Tracing, below, is_stuck
from rigor.search.claims import claims_of, portable, replayer_of
from rigor.search.goals import Amount, Goal, amount_of, undecided_in, undecided_in_cell
from rigor.search.integrate import TOO_SMALL, Attempt, Integration
from rigor.search.reasons import WITHIN_THE_ERROR, WITHIN_THE_NOISE, Doubt, dead_end
from rigor.search.steering import Bearing, Steering
from rigor.search.survey import is_easy
from rigor.search.traits import Limits, traits_of
from rigor.search.trials import trials_for

# A flow pauses after this many of the microseconds of `Costs`, so that its steps are saved.
FLOW_QUOTA = 8e5
# Trying again divides the tolerance by the first, or the fineness by the second down to the third.
TIGHTENING, REFINING, FINEST_PARTS = 30, 3, 0.02
# A flow that was halved too late starts again, and is halved at this much less error.
SOONER = 5
# A narrower leaf is tried only if this share of the error is its width's.
LEAST_BLAME = 0.05
# A new flow is weighed as at most this many cells, each of which costs so many microseconds.
MOST_CELLS_PER_FLOW, CELL_COST = 200, 200
# A leaf with more than so many cells is divided this many levels down their tree.
MANY_CELLS, DIVISION_DEPTH = 400, 3
# Whether splitting can help at all is asked at every so many levels.
DOUBT_EVERY = 4
# Those levels have helped if a flow gets this much further, or its error falls to this share.
REAL_GAIN, REAL_SHRINKING = 0.2, 0.3
# With `tight`, a flow that fails after its verdict is halved down to this depth for each axis.
TIGHT_DEPTH_PER_AXIS = 8
# No flow is halved in flight from this depth on.
DEEPEST_IN_FLIGHT = 48
# A flow with more strands than these starts again on its halves, whose tests are then sharper.
FEW_STRANDS, STRANDS_PER_LEVEL = 8, 1
# The work that a leaf's cells may always take, and the microseconds of a flow for each unit more.
LEAST_WORK, COST_OF_WORK = 1500, 16
# If that leaves this share of the leaf undecided, a better flow comes first.
SLOW_CELLS = 0.3
# A smooth network's flow is tried again more closely, down to this tolerance, unless this share of
# its error is noise.
FINEST_WITH_NETWORK, MOSTLY_NOISE = 1e-12, 0.2
UNFINISHED = "its flow is not finished"


@dataclass(frozen=True)
class Job:
    """What all the tasks of a run share."""

    source: Source
    arithmetic: str
    precision: int
    tight: bool
    goal: Goal
    limits: Limits
    # Looser limits, for the leaves that are far from the boundary.
    easy: Limits | None = None


class Care(NamedTuple):
    """The limits in which one flow may differ from the job's."""

    tolerance: float
    fineness: float
    aids: int
    split_above: float

    @staticmethod
    def of(limits: Limits) -> Care:
        return Care(limits.tolerance, limits.fineness, limits.aids, limits.split_above)


class Reach(NamedTuple):
    """The share of the horizon that a flow covered, and its relative error there."""

    time: float = 0.0
    error: float = 0.0
    # The length of its leaf's path.
    depth: int = 0

    def is_like(self, earlier: Reach) -> bool:
        """Whether several halvings have gained little."""
        further = self.time - earlier.time > REAL_GAIN * (1 - earlier.time) * earlier.time
        return not further and self.error >= earlier.error * REAL_SHRINKING


NOWHERE = Reach()


@dataclass(frozen=True)
class Todo:
    """What is next for a leaf: to `start` a flow, to go on with its `flow`, or to trace `cells`."""

    kind: Literal["start", "flow", "cells"]
    care: Care
    # Whether it is done in the round that made it. Else it waits for a threshold below `priority`.
    urgent: bool = False
    priority: float = inf
    # The microseconds of the flow so far.
    cost: float = 0.0
    bearing: Bearing | None = None
    # For cells that get stuck: the axis of a narrower flow, or else the care of a better one.
    axis: int | None = None
    better: Care | None = None
    # How its flow ended, and how that of the last larger leaf that was doubted did.
    reached: Reach = NOWHERE
    earlier: Reach | None = None

    @property
    def can_improve(self) -> bool:
        return bool(self.better) or self.axis is not None

    def afresh(self, care: Care, urgent: bool = True, priority: float = inf) -> Todo:
        return Todo("start", care, urgent, priority, earlier=self.earlier)


class Part(NamedTuple):
    leaf: Leaf
    todo: Todo | None
    undecided: Amount


@dataclass(frozen=True)
class Task:
    leaf: Leaf
    todo: Todo
    # See `Aim`.
    threshold: float
    violation_known: bool


@dataclass(frozen=True)
class Result:
    # They tile the task's leaf.
    parts: tuple[Part, ...]
    # Flows begun, steps tried, and how many of those a leaf went on with.
    attempts: int = 0
    steps: int = 0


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
        self.problem, self.path, self.axes = (
            self.system.problem,
            task.leaf.path,
            len(self.system.starts),
        )
        self.claims, self.traits = claims_of(self.system), traits_of(self.system)
        self.aim = Aim(job.goal, task.threshold, task.violation_known, job.tight)
        self.attempts = self.steps = 0
        self.snapshot: bytes | None = None
        self.hopeless = ""

    def flow(self, care: Care, snapshot: bytes | None, goes_on: bool) -> list[Part]:
        easy = self.job.easy
        if easy and care == Care.of(self.job.limits) and is_easy(self.problem, self.path):
            care = Care.of(easy)
        leaf, todo, limits = self.task.leaf, self.task.todo, self._limits(care)
        # If every start breaks down, one flow shows how far they get.
        hopeless = "" if self.path or goes_on else dead_end(self.system, "", limits, Doubt.SLIGHT)
        limits = limits._replace(split_above=inf) if hopeless else limits
        steering, box = Steering(self.system, limits, False), box_of_path(self.problem, self.path)
        integration, inherited, cost = Integration(self.system, box, steering), 0, 0.0
        if goes_on and todo.bearing:
            proof, rest = self._proof_so_far(snapshot)
            steering.resume(todo.bearing, len(rest), cover.turn(rest[-1])[0] if rest else 0)
            integration = Integration(
                self.system, box, steering, None, proof, leaf.steps, len(rest)
            )
            inherited, cost = leaf.inherited, todo.cost
        else:
            self.attempts += 1
        attempt = integration.run(inf if hopeless else FLOW_QUOTA)
        self.steps += attempt.tried
        leaf = replace(
            self.claims.nothing(self.path, attempt.failure or UNFINISHED),
            steps=attempt.steps,
            step_count=-1,
            inherited=inherited if attempt.steps else 0,
        )
        reached = Reach(attempt.reached, attempt.steering.error, len(self.path))
        cost, bearing = cost + attempt.cost, attempt.steering.bearing()
        todo = Todo("flow", care, True, inf, cost, bearing, reached=reached, earlier=todo.earlier)
        if attempt.end in ("split", "paused"):
            return self._in_flight(leaf, attempt, todo)
        todo = self._with_remedy(replace(todo, kind="cells", urgent=False, bearing=None), attempt)
        if hopeless and attempt.failure:
            self.hopeless = f"{attempt.failure.partition(': ')[0]}: {hopeless}"
        elif hopeless:
            self.hopeless = hopeless
        failure = self.hopeless or attempt.failure
        if attempt.proof is None:
            return self._decide(leaf, [], None, todo, attempt.failure)
        flows = [(attempt.proof.evidence(), legs_of(self.path, leaf)[1])]
        tracing = Tracer(self.system, self.path, flows, failure, self.aim).trace(work=self._work(todo))
        leaf = replace(leaf, cells=tracing.cells)
        if self.problem.disturbances and self.aim.violation_known and not attempt.failure:
            trials = trials_for(self.system, leaf, limits)
            self.steps += sum(len(trial.steps) for trial, _ in trials)
            flows += [(evidence, "") for _, evidence in trials]
            if trials:
                tracing = Tracer(self.system, self.path, flows, "", self.aim).trace()
                leaf = replace(
                    leaf, cells=tracing.cells, trials=tuple(trial for trial, _ in trials)
                )
        return self._decide(leaf, flows, tracing, todo, failure)

    def trace(self, snapshot: bytes | None) -> list[Part]:
        leaf = self.task.leaf
        each: list[Leaf | Trial] = [leaf, *leaf.trials]
        if snapshot:
            evidences = snapshots.unpacked(self.system, snapshot)
        else:
            replay = replayer_of(self.system).replay
            evidences = [
                replay(self.path, flow, slot)[0].evidence() for slot, flow in enumerate(each)
            ]
        flows = [(e, legs_of(self.path, flow)[1]) for e, flow in zip(evidences, each, strict=True)]
        tracing = Tracer(self.system, self.path, flows, "", self.aim).trace(leaf.cells)
        self.snapshot = snapshot
        return self._decide(replace(leaf, cells=tracing.cells), flows, tracing, self.task.todo, "")

    def _work(self, todo: Todo) -> float:
        """Until they have shown their worth, cells may cost no more than a better flow would."""
        return LEAST_WORK + todo.cost / COST_OF_WORK if todo.can_improve else inf

    def _limits(self, care: Care) -> Limits:
        """Without a network, it costs little to give both sides of every bound."""
        limits, thorough = self.job.limits, self.job.tight or not self.system.groups[0].has_network
        strands = FEW_STRANDS + STRANDS_PER_LEVEL * len(self.path) if self.axes else inf
        limits = limits._replace(**care._asdict(), thorough=thorough, most_strands=strands)
        return limits if len(self.path) < DEEPEST_IN_FLIGHT else limits._replace(split_above=inf)

    def _proof_so_far(self, snapshot: bytes | None) -> tuple[LeafProof, str]:
        """The proof over this leaf, and the letters that have halved it since its last step."""
        rest = legs_of(self.path, self.task.leaf)[1]
        if snapshot:
            box = box_of_path(self.problem, self.path.removesuffix(rest))
            proof = snapshots.unpacked_proof(self.system, box, snapshot)
        else:
            proof = replayer_of(self.system).replay(self.path, self.task.leaf)[0]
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
            return [
                self._part(self.claims.nothing(p, UNFINISHED), todo.afresh(todo.care))
                for p in paths
            ]
        pending = legs_of(self.path, leaf)[1]
        self.snapshot = None if pending else snapshots.packed_proof(attempt.proof)
        inherited = leaf.inherited + (axis is not None)
        return [self._part(replace(leaf, path=p, inherited=inherited), todo) for p in paths]

    def _with_remedy(self, todo: Todo, attempt: Attempt) -> Todo:
        """What would give a better flow, going by where this one's error came from."""
        steering, care = attempt.steering, todo.care
        tolerance, fineness, aids, split_above = care
        blame = np.nan_to_num(steering.blame)
        finest = self.traits.finest * (1 if not self.system.groups[0].has_kink else 1e3)
        group = self.system.groups[0]
        if group.has_network and not group.has_kink and steering.inherent < MOSTLY_NOISE:
            # It is halved in flight wherever the new tolerance needs that.
            if tolerance > TIGHTENING * FINEST_WITH_NETWORK:
                tighter = Care(tolerance / TIGHTENING, fineness, aids, split_above / TIGHTENING)
                return replace(todo, better=tighter)
        if steering.tolerated > max(blame.sum(), LEAST_BLAME) and tolerance > finest:
            # Without a network accuracy is cheap, so it asks for half as many digits again.
            tighter = min(tolerance / TIGHTENING, tolerance if group.has_network else tolerance**1.5)
            tighter = finest if tighter < TIGHTENING * finest else tighter
            return replace(todo, better=care._replace(tolerance=tighter))
        if any(step.halvings for step in attempt.steps) and blame.sum() > LEAST_BLAME:
            # Much of the error is from before the flow was halved.
            return replace(todo, better=care._replace(split_above=split_above / SOONER))
        forked = attempt.proof is not None and len(attempt.proof.watches) > 1
        if self.axes and (attempt.failure or forked or blame.sum() > LEAST_BLAME):
            depths = [depth for _, depth in cover.intervals(self.path, self.axes)]
            return replace(todo, axis=int(blame.argmax() if blame.max() > 0 else np.argmin(depths)))
        if self.traits.noisy and fineness > FINEST_PARTS * REFINING:
            return replace(todo, better=Care(tolerance, fineness / REFINING, aids | Aid.GENERATORS, split_above))
        return todo

    def _decide(
        self,
        leaf: Leaf,
        flows: list[tuple[Evidence, str]],
        tracing: Tracing | None,
        todo: Todo,
        failure: str,
    ) -> list[Part]:
        """What becomes of a leaf whose flow has ended, and whose cells have been traced."""
        refuted = tracing.violation_known if tracing else self.aim.violation_known
        stuck = Amount()
        for cell in filter(is_stuck, leaf.cells) if not failure else leaf.cells:
            stuck = stuck.plus(undecided_in_cell(self.problem, self.path, cell))
        whole = amount_of(self.problem, self.path).volume
        mostly = stuck.volume > whole / 2
        one_sided = self.job.tight and failure and len(self.path) < TIGHT_DEPTH_PER_AXIS * self.axes
        if mostly and self.hopeless:
            return [self._final(leaf, self.hopeless)]
        if mostly and todo.better is None and (doubt := self._doubt(todo, failure)):
            if reason := dead_end(self.system, self.path, self._limits(todo.care), doubt):
                return [self._final(leaf, reason)]
        if mostly and (todo.earlier is None or self._doubt(todo, failure)):
            todo = replace(todo, earlier=todo.reached)
        flow_worth = self.job.goal.worth(stuck) / min(
            MOST_CELLS_PER_FLOW, 1 + todo.cost / CELL_COST
        )
        wanted = stuck.volume > 0 and (not refuted or mostly or flow_worth > self.aim.threshold)
        if tracing and tracing.exhausted:
            wanted |= not refuted or undecided_in(self.problem, leaf).volume > SLOW_CELLS * whole
        if todo.better and wanted:
            return [self._final(leaf)._replace(todo=todo.afresh(todo.better))]
        if todo.axis is not None and (wanted or one_sided):
            return self._narrower(leaf, flows, todo, failure, refuted, bool(one_sided))
        priority = max(tracing.largest if tracing else 0.0, flow_worth if todo.can_improve else 0.0)
        if failure or not priority:
            return [self._final(leaf)]
        self.snapshot = self.snapshot or snapshots.packed(self.system, [e for e, _ in flows])
        todo = replace(todo, urgent=False, priority=priority)
        if tracing and tracing.exhausted and len(leaf.cells) > MANY_CELLS:
            return self._divided(leaf, replace(todo, urgent=refuted))
        urgent = bool(tracing and tracing.exhausted and refuted)
        return [self._final(leaf)._replace(todo=replace(todo, urgent=urgent))]

    def _doubt(self, todo: Todo, failure: str) -> Doubt:
        """Whether more than the leaf's width may be in the way."""
        if not self.axes or (TOO_SMALL in failure and not self.path):
            return Doubt.STRONG
        if todo.earlier is None or len(self.path) < todo.earlier.depth + DOUBT_EVERY:
            return Doubt.NONE
        return Doubt.STRONG if todo.reached.is_like(todo.earlier) else Doubt.SLIGHT

    def _narrower(
        self,
        leaf: Leaf,
        flows: list[tuple[Evidence, str]],
        todo: Todo,
        failure: str,
        refuted: bool,
        forced: bool,
    ) -> list[Part]:
        """Two halves. Each keeps what this flow shows of it, and starts afresh if that is too little."""
        assert todo.axis is not None
        parts, aim = [], self.aim._replace(violation_known=refuted)
        decides = any(cell.verdict != "undecided" or cell.cut for cell in leaf.cells)
        for path in cover.halves(self.path, todo.axis):
            half = self.claims.nothing(path, leaf.cells[0].reason)
            if decides:
                further = [(evidence, rest + path[-1]) for evidence, rest in flows]
                cells = Tracer(self.system, path, further, failure, aim).trace(work=self._work(todo) / 2).cells
                half = _within(leaf, path[-1], cells)
            part = self._final(half)
            if part.undecided.volume or forced:
                share = part.undecided.volume / amount_of(self.problem, path).volume
                worth = self.job.goal.worth(part.undecided) / min(
                    MOST_CELLS_PER_FLOW, 1 + todo.cost / CELL_COST
                )
                urgent = not refuted or share > 0.5 or worth > self.aim.threshold or forced
                part = part._replace(todo=todo.afresh(todo.care, urgent, worth))
            parts.append(part)
        return parts

    def _divided(self, leaf: Leaf, todo: Todo) -> list[Part]:
        """The leaf as several that share its flow, so that each task's cells stay few."""
        leaf = portable(self.system, leaf)
        prefixes = sorted({cell.path[:DIVISION_DEPTH] for cell in leaf.cells})
        parts = []
        for prefix in prefixes:
            part = self._part(_within(leaf, prefix, below(leaf.cells, prefix)), todo)
            parts.append(part if part.undecided.volume else part._replace(todo=None))
        return parts

    def _final(self, leaf: Leaf, reason: str = "") -> Part:
        """The leaf as a certificate would hold it, with `reason` for whatever is undecided."""

        def explained(cell: Cell) -> Cell:
            if cell.verdict == "undecided" and reason:
                return replace(cell, reason=reason)
            noise = self.traits.noisy and cell.reason == WITHIN_THE_ERROR
            return replace(cell, reason=WITHIN_THE_NOISE) if noise else cell

        return self._part(
            portable(self.system, replace(leaf, cells=tuple(map(explained, leaf.cells)))), None
        )

    def _part(self, leaf: Leaf, todo: Todo | None) -> Part:
        return Part(leaf, todo, undecided_in(self.problem, leaf))


def _within(leaf: Leaf, letters: str, cells: tuple[Cell, ...]) -> Leaf:
    """The part of a leaf that some more letters name, on the same flows."""
    trials = tuple(replace(t, inherited=t.inherited + len(letters)) for t in leaf.trials)
    inherited = leaf.inherited + len(letters)
    return replace(leaf, path=leaf.path + letters, cells=cells, inherited=inherited, trials=trials)
