"""What becomes of a leaf whose flow has ended: its cells are traced, and it stays or gives way."""

from __future__ import annotations

from dataclasses import replace
from math import inf

from rigor.errors import Cause, Failure
from rigor.proof import cover
from rigor.proof.evidence import Evidence
from rigor.proof.records import Cell, Leaf
from rigor.proof.system import System
from rigor.search import snapshots
from rigor.search.cells import Aim, Tracer, Tracing, below, is_stuck
from rigor.search.claims import claims_of, portable
from rigor.search.goals import Amount, amount_of, undecided_in, undecided_in_cell
from rigor.search.reasons import WITHIN_THE_ERROR, WITHIN_THE_NOISE, Doubt, dead_end
from rigor.search.traits import Limits, traits_of
from rigor.search.work import Part, Todo

# A new flow is weighed as at most this many cells, each of which costs so many microseconds.
MOST_CELLS_PER_FLOW, CELL_COST = 200, 200
# The work that a leaf's cells may always take, and the microseconds of a flow for each unit more.
LEAST_WORK, COST_OF_WORK = 1500, 16
# If that leaves this share of the leaf undecided, a better flow comes first.
SLOW_CELLS = 0.3
# A leaf with more than so many cells is divided this many levels down their tree.
MANY_CELLS, DIVISION_DEPTH = 400, 3
# Whether splitting can help at all is asked at every so many levels.
DOUBT_EVERY = 4
# With `tight`, a flow that fails after its verdict is halved down to this depth for each axis.
TIGHT_DEPTH_PER_AXIS = 8

# Each flow's evidence, and the letters from its box to the leaf's.
Flows = list[tuple[Evidence, str]]


class Settling:
    """For one leaf, whose flow ended with `failure` if there is one."""

    def __init__(
        self,
        system: System,
        path: str,
        aim: Aim,
        limits: Limits,
        todo: Todo,
        failure: Failure | None,
    ) -> None:
        self.system, self.problem, self.path = system, system.problem, path
        self.aim, self.limits, self.todo, self.failure = aim, limits, todo, failure
        self.axes, self.volume = len(system.starts), amount_of(system.problem, path).volume
        # Until they have shown their worth, cells may cost no more than a better flow would.
        self.work = LEAST_WORK + todo.cost / COST_OF_WORK if todo.can_improve else inf
        # The flows' evidence, if a later task is to go on with it.
        self.snapshot: bytes | None = None

    def tracer(self, flows: Flows) -> Tracer:
        return Tracer(self.system, self.path, flows, self.failure, self.aim)

    def parts(self, leaf: Leaf, flows: Flows, tracing: Tracing | None) -> list[Part]:
        """The leaf has the cells of the tracing, if there is one."""
        refuted = tracing.violation_known if tracing else self.aim.violation_known
        exhausted, stuck = bool(tracing and tracing.exhausted), self._stuck(leaf)
        mostly = stuck.volume > self.volume / 2
        if mostly and (reason := self._dead_end()):
            return [self.final(leaf, reason)]
        todo, flow_worth = self.todo, self._worth_of_flow(stuck)
        wanted = stuck.volume > 0 and (not refuted or mostly or flow_worth > self.aim.threshold)
        if exhausted:
            left = undecided_in(self.problem, leaf).volume
            wanted |= not refuted or left > SLOW_CELLS * self.volume
        # A broken flow's cells are not traced again, so its remedy is set now, to wait its turn.
        broken = bool(self.failure) and stuck.volume > 0
        if todo.better and (wanted or broken):
            again = todo.afresh(todo.better, wanted, inf if wanted else flow_worth)
            return [self.final(leaf)._replace(todo=again)]
        shallow = len(self.path) < TIGHT_DEPTH_PER_AXIS * self.axes
        one_sided = bool(self.aim.tight and self.failure and shallow)
        if todo.axis is not None and (wanted or broken or one_sided):
            halves = cover.halves(self.path, todo.axis)
            return [self._half(leaf, flows, path, refuted, one_sided) for path in halves]
        priority = max(tracing.largest if tracing else 0.0, flow_worth * todo.can_improve)
        if self.failure or not priority:
            return [self.final(leaf)]
        self.snapshot = self.snapshot or snapshots.packed(self.system, [e for e, _ in flows])
        todo = replace(todo, urgent=exhausted and refuted, priority=priority)
        if exhausted and len(leaf.cells) > MANY_CELLS:
            return self._divided(leaf, todo)
        return [self.final(leaf)._replace(todo=todo)]

    def final(self, leaf: Leaf, reason: Failure | None = None) -> Part:
        """The leaf as a certificate would hold it, with `reason` for whatever is undecided."""

        def explained(cell: Cell) -> Cell:
            if cell.verdict == "undecided" and reason:
                return replace(cell, reason=reason)
            noise = traits_of(self.system).noisy and cell.reason == WITHIN_THE_ERROR
            return replace(cell, reason=WITHIN_THE_NOISE) if noise else cell

        leaf = portable(self.system, replace(leaf, cells=tuple(map(explained, leaf.cells))))
        return Part(leaf, None, undecided_in(self.problem, leaf))

    def _stuck(self, leaf: Leaf) -> Amount:
        """What smaller cells on the same flow would not decide."""
        stuck = Amount()
        for cell in leaf.cells if self.failure else filter(is_stuck, leaf.cells):
            stuck = stuck.plus(undecided_in_cell(self.problem, self.path, cell))
        return stuck

    def _worth_of_flow(self, amount: Amount) -> float:
        cells = min(MOST_CELLS_PER_FLOW, 1 + self.todo.cost / CELL_COST)
        return self.aim.goal.worth(amount) / cells

    def _dead_end(self) -> Failure | None:
        """Why splitting cannot help, if it is time to ask and that is so."""
        todo, doubt = self.todo, self._doubt()
        if doubt or todo.earlier is None:
            self.todo = replace(todo, earlier=todo.reached)
        if not doubt or todo.better:
            return None
        return dead_end(self.system, self.path, self.limits, doubt)

    def _doubt(self) -> Doubt:
        earlier = self.todo.earlier
        has_stalled = self.failure and self.failure.cause is Cause.STEPS_TOO_SMALL
        if not self.axes or (has_stalled and not self.path):
            return Doubt.STRONG
        if earlier is None or len(self.path) < earlier.depth + DOUBT_EVERY:
            return Doubt.NONE
        return Doubt.STRONG if self.todo.reached.is_like(earlier) else Doubt.SLIGHT

    def _half(self, leaf: Leaf, flows: Flows, path: str, refuted: bool, forced: bool) -> Part:
        """It keeps what the leaf's flow shows of it, and starts afresh if that is too little."""
        half = claims_of(self.system).nothing(path, leaf.cells[0].reason)
        if any(cell.verdict != "undecided" or cell.cut for cell in leaf.cells):
            further = [(evidence, rest + path[-1]) for evidence, rest in flows]
            aim = self.aim._replace(violation_known=refuted)
            tracer = Tracer(self.system, path, further, self.failure, aim)
            half = _within(leaf, path[-1], tracer.trace(work=self.work / 2).cells)
        part = self.final(half)
        if not (part.undecided.volume or forced):
            return part
        mostly, worth = part.undecided.volume > self.volume / 4, self._worth_of_flow(part.undecided)
        urgent = not refuted or mostly or worth > self.aim.threshold or forced
        return part._replace(todo=self.todo.afresh(self.todo.care, urgent, worth))

    def _divided(self, leaf: Leaf, todo: Todo) -> list[Part]:
        """The leaf as several that share its flow, so that each task's cells stay few."""
        leaf, parts = portable(self.system, leaf), []
        for prefix in sorted({cell.path[:DIVISION_DEPTH] for cell in leaf.cells}):
            part = _within(leaf, prefix, below(leaf.cells, prefix))
            undecided = undecided_in(self.problem, part)
            parts.append(Part(part, todo if undecided.volume else None, undecided))
        return parts


def _within(leaf: Leaf, letters: str, cells: tuple[Cell, ...]) -> Leaf:
    """The part of a leaf that some more letters name, on the same flows."""
    return replace(leaf, path=leaf.path + letters, cells=cells)
