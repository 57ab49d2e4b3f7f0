"""Decides whether charts suit a leaf, and what becomes of it if they do."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf, isfinite

import numpy as np

from rigor.errors import Cause, EnclosureError, Failure
from rigor.kernels.rigorous.errors import TooManyMonomialsError
from rigor.kernels.steering import probes
from rigor.proof import cover
from rigor.proof.charts.cells import chart_system
from rigor.proof.charts.proof import ChartProof
from rigor.proof.charts.records import CHARTS
from rigor.proof.evidence import Evidence
from rigor.proof.records import Cell, Leaf, Stage, Trial
from rigor.proof.replay import Signals
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.cells import CellGoal, Tracer, is_stuck
from rigor.search.charts.flow import ChartedFlow, start_of
from rigor.search.charts.pilot import fly
from rigor.search.charts.planning import ChartPlan
from rigor.search.charts.tuning import CHARTING
from rigor.search.claims import claims_of, portable
from rigor.search.goals import undecided_in
from rigor.search.settling import Settling
from rigor.search.splitting import FlowEnd
from rigor.search.survey import excesses_in, excesses_within
from rigor.search.traits import traits_of
from rigor.search.trials import harmful_signals
from rigor.search.tuning import TUNING
from rigor.search.work import UNFINISHED, Part, Todo

_SETBACKS = EnclosureError, TooManyMonomialsError, np.linalg.LinAlgError


def can_plan(system: System) -> bool:
    """Whether there is a smooth network under continuous feedback, and few states for the axes."""
    group = system.groups[0]
    if not group.has_network or group.has_kink or group.field is None or group.field.has_choices:
        return False
    try:
        axes = len(chart_system(system).starts)
    except EnclosureError:
        return False
    has_layer = probes.smooth_layer(group.field.tape(group.field.roots)) is not None
    return has_layer and axes <= len(system.starts) + CHARTING.most_new_axes


class ChartSolver:
    """For the leaf at `path`. `steps` and `cost` count what it tried."""

    def __init__(self, system: System, path: str, aim: CellGoal) -> None:
        self.system, self.path, self.aim = system, path, aim
        self.steps, self.cost = 0, 0.0
        # The leaf's evidence, if a later task is to go on with its cells.
        self.snapshot: bytes | None = None

    def parts(self, todo: Todo, reached: float) -> list[Part]:
        """The leaf with its cells, or its halves to be charted in turn, or else nothing. Its plain
        flow needs no halving until it has `reached` that share of the horizon."""
        has_many = len(self.system.starts) >= CHARTING.least_axes + self.aim.violation_known
        # Their bounds are loose where no limit is near, so `tight` does without them.
        if has_many and not self.aim.tight and can_plan(self.system):
            with np.errstate(all="ignore"), suppress(*_SETBACKS):
                todo = Todo("charts", todo.tolerances, urgent=True, earlier=todo.earlier)
                return self._parts(todo, reached)
        return []

    def _parts(self, todo: Todo, reached: float) -> list[Part]:
        problem, axes = self.system.problem, len(self.system.starts)
        excesses = excesses_in(problem, self.path)
        margins, spreads = -excesses.max(axis=0), np.ptp(excesses, axis=0)
        # Where some start is known to fail, samples must be well clear of failing.
        room = TUNING.noticeable * spreads * self.aim.violation_known
        is_safe = (margins > room).all() and (self.path or not self.aim.violation_known)
        start = start_of(self.system, self.path)
        if not (pilot := fly(start, whole=not is_safe)):
            return []
        # Halves that come late have few steps left to take.
        late = pilot.times[round(pilot.needed * (1 - CHARTING.late ** (axes - 2)))]
        if reached * traits_of(self.system).horizon > late:
            return []
        margins = margins if is_safe else self._bearable(excesses)
        is_mixed = (excesses > 0).any(axis=0) & (excesses <= 0).any(axis=0)
        plan = ChartPlan(start, pilot, margins, not is_safe, np.flatnonzero(is_mixed).tolist())
        shares = plan.shares[plan.shares.sum(axis=1).argmax()]
        is_wide = shares.sum() >= CHARTING.widest / 2
        if shares.sum() < CHARTING.widest:
            if is_safe and (leaf := self._proved(plan)):
                return [Part(leaf, None, undecided_in(problem, leaf))]
            # Halving does not narrow the band that noise leaves undecided.
            axis = int(shares.argmax()) if is_wide or not traits_of(self.system).noisy else None
            may_trace = not is_safe and axes > CHARTING.least_axes
            if may_trace and (parts := self._traced(plan, replace(todo, axis=axis))):
                return parts
        if not is_wide or len(self.path) >= TUNING.first_depth:
            return []
        halves = cover.halves(self.path, int(shares.argmax()))
        leaves = [claims_of(self.system).nothing(half, UNFINISHED) for half in halves]
        return [Part(leaf, todo, undecided_in(problem, leaf)) for leaf in leaves]

    def _bearable(self, excesses: Floats) -> Floats:
        """For each requirement, the error that leaves little more undecided than the goal."""
        known = np.where(np.isfinite(excesses), excesses, np.nan)
        low, high = np.fmin.reduce(known), np.fmax.reduce(known)
        goal = self.aim.goal
        share = CHARTING.band * min(goal.volume, goal.mass / CHARTING.crowding, TUNING.noticeable)
        errors: Floats = np.maximum(share * (high - low), np.maximum(low, -high) / 2)
        if goal.mass == inf:
            # Few starts are near a boundary that only cuts off a corner.
            near = abs(excesses_within(self.system.problem, self.path, CHARTING.band_samples))
            gaps = np.quantile(near, min(goal.volume, TUNING.noticeable), axis=0, method="lower")
            errors = np.fmax(errors, np.where(gaps < inf, CHARTING.band * gaps, 0))
        return np.nan_to_num(errors)

    def _flown(self, flow: ChartedFlow, signals: Signals = None) -> Iterator[ChartProof]:
        try:
            yield from flow.proofs(signals)
        finally:
            self.steps += flow.controller.tried
            self.cost += flow.controller.cost

    def _leaf_of(self, flow: ChartedFlow, cells: tuple[Cell, ...]) -> Leaf:
        return Leaf(self.path, (Stage(self.path, tuple(flow.charts), CHARTS),), cells)

    def _proved(self, plan: ChartPlan) -> Leaf | None:
        """If errors stand in the way, it is tried once more with smaller ones. A `sometime` has
        witnesses where charts end, so its charts are traced only then."""
        requirements = self.system.problem.requirements
        others = [index for index, each in enumerate(requirements) if each.when != "sometime"]
        first = ChartedFlow(plan, CHARTING.error_share, others)
        with suppress(*_SETBACKS):
            if leaf := self._safe_along(first):
                return leaf
            if first.harm >= CHARTING.harmless or plan.targets:
                finer = ChartedFlow(plan, CHARTING.finer_share, range(len(requirements)))
                return self._safe_along(finer)
        return None

    def _safe_along(self, flow: ChartedFlow) -> Leaf | None:
        """With safe cells, from the first chart that gives them."""
        plan, aim = flow.plan, self.aim._replace(violation_known=False)
        target = max(plan.targets, default=0)
        for proof in self._flown(flow):
            if flow.reached == target and plan.last - target < CHARTING.chart_samples:
                # What is left only adds witnesses.
                flow.controller.quota = (1 + TUNING.noticeable) * flow.controller.cost
            evidence = proof.evidence().refined()
            doubtful = [found for found in evidence.findings() if not found.holds]
            if flow.reached >= target and all(found.high < inf for found in doubtful):
                tracer = Tracer(self.system, self.path, [(evidence, "")], None, aim)
                cells = tracer.trace(quota=CHARTING.cell_quota).cells
                if all(cell.verdict == "safe" for cell in cells):
                    return portable(self.system, self._leaf_of(flow, cells))
            if flow.harm > CHARTING.hopeless:
                break
        return None

    def _traced(self, plan: ChartPlan, todo: Todo) -> list[Part]:
        """For a leaf that may have both verdicts. Nothing, unless charts decide some of it."""
        flow, evidence, failure = self._to_the_end(plan)
        if evidence is None:
            return []
        horizon = traits_of(self.system).horizon
        errors = np.array([found.error * (not found.holds) for found in evidence.findings()])
        share = float(plan.pilot.times[flow.reached]) / horizon
        reached = FlowEnd(share, float(errors.max()), len(self.path))
        todo = replace(todo, kind="cells", urgent=False, cost=self.cost, reached=reached)
        if not failure and (errors <= plan.margins).all():
            todo = replace(todo, axis=None)
        settling = Settling(self.system, self.path, self.aim, replace(todo, charted=True), failure)
        flows = [(evidence, "")]
        tracing = settling.tracer(flows).trace(quota=settling.quota)
        leaf = self._leaf_of(flow, tracing.cells)
        for signals in (
            harmful_signals(self.system, leaf) if self.system.problem.disturbances else ()
        ):
            trial, evidence, _ = self._to_the_end(plan, signals)
            if evidence is not None:
                flows.append((evidence, ""))
                trials = *leaf.trials, Trial(signals, self._leaf_of(trial, ()).stages)
                leaf = replace(leaf, trials=trials)
        if leaf.trials:
            tracing = settling.tracer(flows).trace()
        if all(is_stuck(cell) and not cell.cut for cell in tracing.cells):
            return []
        parts = settling.parts(replace(leaf, cells=tracing.cells), flows, tracing)
        self.snapshot = settling.snapshot
        return parts

    def _to_the_end(
        self, plan: ChartPlan, signals: Signals = None
    ) -> tuple[ChartedFlow, Evidence | None, Failure | None]:
        """Until more charts could change no verdict, or until one fails."""
        flow, evidence = ChartedFlow(plan, CHARTING.error_share, range(len(plan.margins))), None
        try:
            for proof in self._flown(flow, signals):
                evidence = proof.evidence().refined()
                findings = claims_of(self.system).findings(evidence)
                is_open = (not (f.holds or isfinite(f.high - f.low)) for f in findings)
                if any(found.fails for found in findings) or not any(is_open):
                    return flow, evidence, None
        except EnclosureError as error:
            return flow, evidence, error.failure
        is_whole = plan.pilot.marks[-1] == self.system.schedule.last
        return flow, evidence, None if is_whole else Failure.of(Cause.STEPS_TOO_SMALL)
