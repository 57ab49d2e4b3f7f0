"""Halves and cuts a leaf's enclosures, not its flow, to trace the boundary between verdicts."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import replace
from math import inf, isfinite
from typing import NamedTuple

from rigor.errors import Cause, Failure, Splitting
from rigor.model.limits import MAX_DEPTH
from rigor.proof import cover
from rigor.proof.check import Descent
from rigor.proof.evidence import Evidence
from rigor.proof.finding import Finding, SlabMonitor
from rigor.proof.outline import has_unsafe_starts
from rigor.proof.probability import BIN_HALVINGS
from rigor.proof.records import Cell
from rigor.proof.system import System
from rigor.search.claims import claims_of
from rigor.search.goals import Amount, Goal, amount_of, undecided_in_cell
from rigor.search.reasons import ON_THE_BOUNDARY, WITHIN_THE_ERROR, obstacle_among
from rigor.search.slicing import (
    CellEvidence,
    CutGuess,
    beyond_one_plane,
    guess_cut,
    may_resolve,
    proved_cut,
)
from rigor.search.tuning import TUNING

# What a leaf's cells may always cost, even on a flow that broke off.
LEAST_QUOTA = TUNING.task_cost / TUNING.far


class CellGoal(NamedTuple):
    goal: Goal
    # Once a violation is known, a cell is left if what is undecided in it is worth less than this.
    threshold: float
    violation_known: bool
    tight: bool


class Tracing(NamedTuple):
    cells: tuple[Cell, ...]
    # The worth of the best cell that may yet be halved, and whether the work ran out before it.
    largest: float
    exhausted: bool
    violation_known: bool


def is_stuck(cell: Cell) -> bool:
    """Whether it is undecided, and smaller cells on the same flow would be too."""
    is_open = cell.reason is not None and cell.reason.splitting is Splitting.HELPS
    return cell.verdict == "undecided" and not is_open


class _Open(NamedTuple):
    """Ordered for a heap, the most valuable first."""

    rank: float
    path: str
    view: CellEvidence
    guess: CutGuess | None
    # The volume that its cut would leave undecided.
    volume: float


class Tracer:
    """For the leaf at `path`. Each flow's evidence is over the box that is `rest` short of it."""

    def __init__(
        self,
        system: System,
        path: str,
        flows: Sequence[tuple[Evidence, str]],
        failure: Failure | None,
        aim: CellGoal,
    ) -> None:
        self.problem, self.claims, self.path = system.problem, claims_of(system), path
        self.failure, self.aim, self.axes = failure, aim, len(system.starts)
        self.evaluators = [
            m.evaluator for m in flows[0][0].branches[0].monitors if isinstance(m, SlabMonitor)
        ]
        self.cell_cost = TUNING.cell_cost if self.evaluators else TUNING.wide_cell_cost
        self.pieces_before = self.judged = 0
        self.descents = [Descent(evidence, rest) for evidence, rest in flows]
        self.cells: list[Cell] = []
        self.waiting: list[_Open] = []
        self.refuted, self.stuck, self.open, self.largest = aim.violation_known, 0.0, 0.0, 0.0

    def trace(self, cells: Sequence[Cell] | None = None, quota: float = inf) -> Tracing:
        """Go on from these cells, or from the whole leaf."""
        self.pieces_before, self.judged = self._evaluator_work(), 0
        if cells is None:
            self._admit("", self._view_of(""))
        for cell in cells or ():
            worth = self.aim.goal.worth(undecided_in_cell(self.problem, self.path, cell))
            if cell.verdict == "undecided" and not is_stuck(cell) and self._is_wanted(worth):
                self._admit(cell.path, self._view_of(cell.path))
            else:
                self.cells.append(cell)
                self.largest = max(self.largest, 0.0 if is_stuck(cell) else worth)
        # Finding the cells again must not be most of a task's work.
        usual = max(TUNING.task_cost / 2, 2 * self._cost())
        quota = LEAST_QUOTA * self.refuted if self.failure else min(quota, usual)
        self.pieces_before, self.judged = self._evaluator_work(), 0
        exhausted = stalled = False
        review, was_open = 2 * len(self.waiting) + TUNING.many_cells, self._open_amount()
        while self.waiting and self._is_wanted(-self.waiting[0].rank) and not self._is_hopeless():
            if self.judged > review:
                stalled = self._open_amount() > (1 - TUNING.least_gain) * was_open
                review, was_open = 2 * self.judged + TUNING.many_cells, self._open_amount()
            exhausted = self._cost() > quota
            if exhausted or stalled:
                break
            self._halve(heapq.heappop(self.waiting))
        for entry in self.waiting:
            self.largest = max(self.largest, 0.0 if stalled else -entry.rank)
            reason = WITHIN_THE_ERROR if stalled else ON_THE_BOUNDARY
            self._settle(entry.path, entry.view, entry.guess, reason)
        cells = tuple(sorted(self.cells, key=lambda cell: cell.path))
        return Tracing(cells, self.largest, exhausted and not stalled, self.refuted)

    def _cost(self) -> float:
        pieces = self._evaluator_work() - self.pieces_before
        return TUNING.piece_cost * pieces + self.cell_cost * self.judged

    def _open_amount(self) -> float:
        return -sum(entry.rank for entry in self.waiting) or sum(e.volume for e in self.waiting)

    def _is_wanted(self, worth: float) -> bool:
        return worth > self.aim.threshold or not self.refuted

    def _is_hopeless(self) -> bool:
        """Whether so much is stuck that a proof will need a better flow anyway."""
        return not self.refuted and self.stuck > TUNING.noticeable * self.open

    def _evaluator_work(self) -> int:
        return sum(evaluator.work for evaluator in self.evaluators)

    def _view_of(self, path: str) -> CellEvidence:
        evidence, *trials = (descent.over(path) for descent in self.descents)
        findings = self.claims.findings(evidence)
        return CellEvidence(evidence, tuple(trials), findings, self._left(findings))

    def _half(self, view: CellEvidence, letter: str) -> CellEvidence:
        evidence = view.evidence.half(letter, view.left)
        findings = [
            found if index in view.left else self.claims.finding(evidence, index)
            for index, found in enumerate(view.findings)
        ]
        trials = tuple(trial.half(letter, view.left) for trial in view.trials)
        return CellEvidence(evidence, trials, findings, self._left(findings))

    def _left(self, findings: list[Finding]) -> frozenset[int]:
        """What has been left out of a halving must stay so, and `tight` halves every cell."""
        if self.aim.tight:
            return frozenset()
        return frozenset(index for index, found in enumerate(findings) if found.holds)

    def _violated(self, view: CellEvidence) -> list[int]:
        doubtful = [index for index, found in enumerate(view.findings) if not found.holds]
        return [
            index
            for index in doubtful
            if view.findings[index].fails
            or any(self.claims.finding(trial, index).fails for trial in view.trials)
        ]

    def _admit(self, path: str, view: CellEvidence) -> None:
        self.judged += 1
        violated = self._violated(view)
        if violated or all(found.holds for found in view.findings):
            self.refuted |= bool(violated)
            if not self._tighten(path, view, bool(violated)):
                self.cells.append(self.claims.cell(path, view.findings, None, violated))
            return
        volume, mass = amount_of(self.problem, self.path + path)
        binning_loss = TUNING.lost_bins / (1 << BIN_HALVINGS)
        guess = guess_cut(self.claims, view, binning_loss * bool(mass)) if self.axes else None
        share = guess.undecided if guess else 1.0
        weighed = min(1.0, share + binning_loss)
        if guess and guess.undecided < 1:
            # A proof needs the whole cell, however little the cut leaves of it.
            floor = guess.lasting if self.refuted or guess.lasting > 0 else -1.0
            # It is stuck once most of what it leaves undecided would last through any halving.
            most = (1 - TUNING.noticeable) * (weighed if mass and self.refuted else share)
            hopeful = floor < most or floor - beyond_one_plane(view, guess) < most
        else:
            hopeful = bool(self.axes) and may_resolve(view)
        if hopeful and len(self.path + path) < MAX_DEPTH // 2:
            self.open += volume
            worth = self.aim.goal.worth(Amount(volume * share, mass * weighed))
            heapq.heappush(self.waiting, _Open(-worth, path, view, guess, volume * share))
            if guess and not self.refuted and guess.unsafe_above < sum(map(abs, guess.normal)):
                cut = proved_cut(self.claims, view, guess)
                self.refuted = bool(cut and cut[1])
        else:
            self.stuck += volume
            self._settle(path, view, guess, WITHIN_THE_ERROR)

    def _halve(self, entry: _Open) -> None:
        _, path, view, guess, _ = entry
        self.open -= 0.5 ** len(self.path + path)
        if guess and max(guess.scores) > 0:
            axis = max(range(self.axes), key=guess.scores.__getitem__)
        else:
            depths = [depth for _, depth in cover.intervals(path, self.axes)]
            axis = depths.index(min(depths))
        for half in cover.halves(path, axis):
            self._admit(half, self._half(view, half[-1]))

    def _tighten(self, path: str, view: CellEvidence, unsafe: bool) -> bool:
        """Halve a decided cell, if that is asked for and both halves keep its verdict."""
        if not (self.aim.tight and self.axes and len(path) < TUNING.tight_depth):
            return False
        halves = {h: self._half(view, h[-1]) for h in cover.halves(path, len(path) % self.axes)}
        for part in halves.values():
            if not (self._violated(part) if unsafe else all(f.holds for f in part.findings)):
                return False
        for half, part in halves.items():
            self._admit(half, part)
        return True

    def _settle(
        self, path: str, view: CellEvidence, guess: CutGuess | None, reason: Failure
    ) -> None:
        doubtful = [found for found in view.findings if not found.holds]
        obstacle = obstacle_among(self.problem, view.findings)
        if self.failure and any(not isfinite(found.high - found.low) for found in doubtful):
            reason = self.failure
        elif obstacle and reason.cause is Cause.BOUNDARY:
            reason = obstacle._replace(message=f"{reason}: {obstacle}", splitting=Splitting.HELPS)
        elif obstacle:
            reason = obstacle
        cut, violated = (guess and proved_cut(self.claims, view, guess)) or (None, [])
        self.cells.append(self.claims.cell(path, view.findings, reason, violated, cut))
        self.refuted |= has_unsafe_starts(self.cells[-1])


def below(cells: Sequence[Cell], prefix: str) -> tuple[Cell, ...]:
    """The cells within a part of their leaf, as that part's own."""
    inside = (cell for cell in cells if cell.path.startswith(prefix))
    return tuple(replace(cell, path=cell.path[len(prefix) :]) for cell in inside)
