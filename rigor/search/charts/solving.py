"""Decides whether charts suit a leaf, and what becomes of it if they do."""

from __future__ import annotations

from contextlib import suppress
from math import inf

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.errors import TooManyMonomialsError
from rigor.proof import cover
from rigor.proof.charts.cells import chart_system
from rigor.proof.charts.proof import ChartProof
from rigor.proof.charts.records import CHARTS, Monomials
from rigor.proof.extremum import Extremum
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Cell, Leaf, Stage
from rigor.proof.system import System
from rigor.search.cells import CellGoal, Tracer
from rigor.search.charts.flow import ChartedFlow, blank_chart
from rigor.search.charts.pilot import fly
from rigor.search.charts.planning import ChartPlan
from rigor.search.charts.tuning import CHARTING
from rigor.search.claims import claims_of, portable
from rigor.search.goals import undecided_in
from rigor.search.stepping import probes
from rigor.search.survey import excesses_in
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING
from rigor.search.work import UNFINISHED, Part, Todo

_SETBACKS = EnclosureError, TooManyMonomialsError, np.linalg.LinAlgError


def _may_suit(system: System, aim: CellGoal) -> bool:
    """Whether there are many axes, and a smooth network under continuous feedback.

    Charts only prove boxes safe, and their bounds are loose, so `tight` does without them.
    """
    group = system.groups[0]
    if aim.tight or len(system.starts) < CHARTING.least_axes + aim.violation_known:
        return False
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

    def parts(self, tolerances: Tolerances, reached: float) -> list[Part]:
        """The leaf proved safe, or its halves to be charted in turn, or else nothing. Its plain
        flow needs no halving until it has `reached` that share of the horizon."""
        if _may_suit(self.system, self.aim):
            with np.errstate(all="ignore"), suppress(*_SETBACKS):
                return self._parts(Todo("charts", tolerances, urgent=True), reached)
        return []

    def _parts(self, todo: Todo, reached: float) -> list[Part]:
        problem, axes = self.system.problem, len(self.system.starts)
        linear = blank_chart(Monomials((1,) * axes, 1))
        start = ChartProof(self.system, box_of_path(problem, self.path), linear)
        if not (pilot := fly(start)):
            return []
        # Halves that come late have few steps left to take.
        late = pilot.times[round((len(pilot.times) - 1) * (1 - CHARTING.late ** (axes - 2)))]
        if reached * traits_of(self.system).horizon > late:
            return []
        excesses = excesses_in(problem, self.path)
        margins = -excesses.max(axis=0)
        # Where some start is known to fail, samples must be well clear of failing.
        room = TUNING.noticeable * np.ptp(excesses, axis=0) * self.aim.violation_known
        is_safe = (margins > room).all() and (self.path or not self.aim.violation_known)
        plan = ChartPlan(start, pilot, np.nan_to_num(abs(margins)))
        shares = plan.shares[plan.shares.sum(axis=1).argmax()]
        if is_safe and shares.sum() < CHARTING.widest and (leaf := self._proved(plan)):
            return [Part(leaf, None, undecided_in(problem, leaf))]
        if shares.sum() < CHARTING.widest / 2 or len(self.path) >= TUNING.first_depth:
            return []
        halves = cover.halves(self.path, int(shares.argmax()))
        leaves = [claims_of(self.system).nothing(half, UNFINISHED) for half in halves]
        return [Part(leaf, todo, undecided_in(problem, leaf)) for leaf in leaves]

    def _proved(self, plan: ChartPlan) -> Leaf | None:
        """If errors stand in the way, it is tried once more with smaller ones."""
        for share in CHARTING.error_shares:
            flow = ChartedFlow(plan, share)
            try:
                if cells := self._cells_along(flow):
                    stage = Stage(self.path, tuple(flow.charts), CHARTS)
                    return portable(self.system, Leaf(self.path, (stage,), cells))
            except _SETBACKS:
                return None
            finally:
                self.steps += flow.controller.tried
                self.cost += flow.controller.cost
            if flow.harm < CHARTING.harmless:
                break
        return None

    def _cells_along(self, flow: ChartedFlow) -> tuple[Cell, ...] | None:
        """Safe ones that tile the leaf, from the first chart that gives them."""
        for proof in flow.proofs():
            evidence = proof.evidence()
            doubtful = [
                (monitor, found)
                for monitor, found in zip(proof.monitors, evidence.findings(), strict=True)
                if not found.holds
            ]
            if any(_is_lost(monitor) for monitor, _ in doubtful):
                return None
            if flow.may_decide and all(found.high < inf for _, found in doubtful):
                tracer = Tracer(
                    self.system,
                    self.path,
                    [(evidence, "")],
                    None,
                    self.aim._replace(violation_known=False),
                )
                cells = tracer.trace(quota=CHARTING.cell_quota).cells
                if all(cell.verdict == "safe" for cell in cells):
                    return cells
            if flow.harm > CHARTING.hopeless:
                return None
        return None


def _is_lost(monitor: object) -> bool:
    """Whether an `always` is in doubt within a chart, where no halving of the leaf looks."""
    if not isinstance(monitor, Extremum) or monitor.least:
        return False
    return any(piece.values is None and not piece.low >= 0 for piece in monitor.pieces)
