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
from rigor.search.cells import LEAST_QUOTA, CellGoal, Tracer, Tracing, below, is_stuck
from rigor.search.claims import claims_of, portable
from rigor.search.goals import Amount, amount_of, undecided_in, undecided_in_cell
from rigor.search.reasons import WITHIN_THE_ERROR, WITHIN_THE_NOISE, dead_end
from rigor.search.splitting import Suspicion
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING
from rigor.search.work import Part, Todo

# Each flow's evidence, and the letters from its box to the leaf's.
Flows = list[tuple[Evidence, str]]


class Settling:
    """For one leaf, whose flow ended with `failure` if there is one."""

    def __init__(
        self,
        system: System,
        path: str,
        aim: CellGoal,
        todo: Todo,
        failure: Failure | None,
    ) -> None:
        self.system, self.problem, self.path = system, system.problem, path
        self.aim, self.todo, self.failure = aim, todo, failure
        self.axes, self.volume = len(system.starts), amount_of(system.problem, path).volume
        # Until they have shown their worth, cells may cost no more than a better flow would.
        self.quota = LEAST_QUOTA + todo.cost if todo.can_improve else inf
        # The flows' evidence, if a later task is to go on with it.
        self.snapshot: bytes | None = None

    def tracer(self, flows: Flows) -> Tracer:
        return Tracer(self.system, self.path, flows, self.failure, self.aim)

    def parts(self, leaf: Leaf, flows: Flows, tracing: Tracing | None) -> list[Part]:
        """The leaf has the cells of the tracing, if there is one."""
        refuted = tracing.violation_known if tracing else self.aim.violation_known
        exhausted, stuck = bool(tracing and tracing.exhausted), self._stuck(leaf)
        mostly = stuck.volume > self.volume / 2
        if mostly and (reason := self.dead_end()):
            return [self.final(leaf, reason)]
        todo, flow_worth = self.todo, self._worth_of_flow(stuck)
        wanted = stuck.volume > 0 and (not refuted or mostly or flow_worth > self.aim.threshold)
        if exhausted:
            left = undecided_in(self.problem, leaf).volume
            wanted |= not refuted or left > TUNING.noticeable * self.volume
        # A broken flow's cells are not traced again, so its retry is set now, to wait its turn.
        broken = bool(self.failure) and stuck.volume > 0
        if todo.better and (wanted or broken):
            again = todo.afresh(todo.better, wanted, inf if wanted else flow_worth)
            return [self.final(leaf)._replace(todo=again)]
        shallow = len(self.path) < TUNING.depth_per_axis * self.axes
        one_sided = bool(self.aim.tight and self.failure and shallow)
        if todo.axis is not None and (wanted or broken or one_sided):
            halves = cover.halves(self.path, todo.axis)
            return [self._half(leaf, flows, path, refuted, one_sided) for path in halves]
        priority = max(tracing.largest if tracing else 0.0, flow_worth * todo.can_improve)
        if self.failure or not priority:
            return [self.final(leaf)]
        self.snapshot = self.snapshot or snapshots.packed(self.system, [e for e, _ in flows])
        todo = replace(todo, urgent=exhausted and refuted, priority=priority)
        if exhausted and len(leaf.cells) > 2 * TUNING.many_cells:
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
        cells = min(TUNING.many_cells, 1 + self.todo.cost / TUNING.cell_cost)
        return self.aim.goal.worth(amount) / cells

    def dead_end(self) -> Failure | None:
        """Why splitting cannot help, if it is time to ask and that is so."""
        todo, suspicion = self.todo, self._suspicion()
        if suspicion or todo.earlier is None:
            self.todo = replace(todo, earlier=todo.reached)
        if not suspicion or todo.better:
            return None
        return dead_end(self.system, self.path, todo.tolerances, suspicion)

    def _suspicion(self) -> Suspicion:
        has_stalled = self.failure and self.failure.cause is Cause.STEPS_TOO_SMALL
        if not self.axes or (has_stalled and not self.path):
            return Suspicion.STRONG
        return self.todo.reached.suspicion(self.todo.earlier)

    def _half(self, leaf: Leaf, flows: Flows, path: str, refuted: bool, forced: bool) -> Part:
        """It keeps what the leaf's flow shows of it, and starts afresh if that is too little."""
        half = claims_of(self.system).nothing(path, leaf.cells[0].reason)
        if any(cell.verdict != "undecided" or cell.cut for cell in leaf.cells):
            further = [(evidence, rest + path[-1]) for evidence, rest in flows]
            aim = self.aim._replace(violation_known=refuted)
            tracer = Tracer(self.system, path, further, self.failure, aim)
            half = _within(leaf, path[-1], tracer.trace(quota=self.quota / 2).cells)
        part = self.final(half)
        if not (part.undecided.volume or forced):
            return part
        mostly, worth = (
            2 * part.undecided.volume > self.volume / 2,
            self._worth_of_flow(part.undecided),
        )
        urgent = not refuted or mostly or worth > self.aim.threshold or forced
        return part._replace(todo=self.todo.afresh(self.todo.tolerances, urgent, worth))

    def _divided(self, leaf: Leaf, todo: Todo) -> list[Part]:
        """The leaf as several that share its flow, so that each task's cells stay few."""
        parts = []
        for part in _with_few_cells(portable(self.system, leaf)):
            undecided = undecided_in(self.problem, part)
            parts.append(Part(part, todo if undecided.volume else None, undecided))
        return parts


def _with_few_cells(leaf: Leaf) -> list[Leaf]:
    if len(leaf.cells) <= TUNING.many_cells:
        return [leaf]
    letters = sorted({cell.path[0] for cell in leaf.cells})
    halves = (_within(leaf, letter, below(leaf.cells, letter)) for letter in letters)
    return [part for half in halves for part in _with_few_cells(half)]


def _within(leaf: Leaf, letters: str, cells: tuple[Cell, ...]) -> Leaf:
    """The part of a leaf that some more letters name, on the same flows."""
    return replace(leaf, path=leaf.path + letters, cells=cells)
