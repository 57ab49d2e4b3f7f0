"""Turns a leaf that a separatrix crosses at a slant.

Runs part fast across such a *ridge*, so boxes on it must be small in every axis that it is oblique
to. A closing chart has one axis across the ridge and the others along it, and is halved in that
one alone.
"""

from __future__ import annotations

from contextlib import suppress
from copy import copy

import numpy as np

from rigor.errors import Cause, EnclosureError
from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.charts.cells import CellProof, chart_system
from rigor.proof.charts.polynomials import chebyshev
from rigor.proof.charts.proof import ChartProof
from rigor.proof.charts.records import CHARTS, MAX_CHART_STAGES, Monomials
from rigor.proof.finding import Finding, verdict_of
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf, Stage
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.cells import CellGoal
from rigor.search.charts.flow import blank_chart
from rigor.search.charts.tuning import CHARTING
from rigor.search.claims import claims_of, portable
from rigor.search.goals import undecided_in
from rigor.search.integrate import Integration
from rigor.search.slicing import CellEvidence, guess_cut, may_resolve
from rigor.search.stepping.controller import ControllerState, StepController
from rigor.search.survey import excesses_in
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING
from rigor.search.work import Part
from rigor.simulation.simulate import domain_box, trajectory


class TurnedLeaf:
    """For the leaf at `path`, whose flow is to be halved. `steps` and `cost` count its tries."""

    def __init__(self, system: System, path: str, aim: CellGoal, tolerances: Tolerances) -> None:
        self.system, self.path, self.aim, self.tolerances = system, path, aim, tolerances
        self.steps, self.cost = 0, 0.0
        self.stages: list[Stage] = []
        self.cells: dict[str, CellProof] = {}
        # Each cell's, with leeway.
        self.findings: list[list[Finding]] = []

    def parts(self) -> list[Part]:
        """The leaf with one verdict, or else nothing."""
        with np.errstate(all="ignore"), suppress(EnclosureError, np.linalg.LinAlgError):
            if self._may_suit() and (leaf := self._proved()):
                return [Part(leaf, None, undecided_in(self.system.problem, leaf))]
        return []

    def _may_suit(self) -> bool:
        """A chart gives one verdict to its whole leaf, and a network's would cost too much."""
        system, traits, path = self.system, traits_of(self.system), self.path
        is_rough = traits.has_network or traits.noisy or system.groups[0].has_kink
        if self.aim.tight or is_rough or len(system.starts) < 2:
            return False
        if len(chart_system(system).starts) > len(system.starts) + CHARTING.most_new_axes:
            return False
        # A larger box that was clear has had its try.
        is_due = len(path) % TUNING.patience == 0 or not _is_clear(system.problem, path[:-1])
        return is_due and _is_clear(system.problem, path)

    def _proved(self) -> Leaf | None:
        system, problem = self.system, self.system.problem
        if (normal := ridge_normal(problem, self.path, self.tolerances)) is None:
            return None
        chart = blank_chart(Monomials((1,) * len(normal), 2))
        proof = ChartProof(system, box_of_path(problem, self.path), chart)
        if not (box := turned_box(proof, normal)):
            return None
        centre, frame, count = box
        chart = chart._replace(centre=tuple(centre.tolist()), merged=None)
        chart = chart._replace(frame=tuple(map(tuple, frame.tolist())))
        entry = proof.enter(chart)
        try:
            self._fly(entry.start, "", None, count)
        except EnclosureError as error:
            if error.cause is Cause.BOUNDARY or self.cost > CHARTING.turned_quota / 2:
                raise
            # The cells were halved too late, and their errors grew.
            self.tolerances = self.tolerances._replace(split=self.tolerances.split / TUNING.far)
            self.stages, self.cells, self.findings = [], {}, []
            self._fly(entry.start, "", None, count)
        if len(self.stages) > MAX_CHART_STAGES:
            return None
        chart = chart._replace(stages=tuple(self.stages))
        proof.leave(chart, entry, self.cells)
        findings = list(map(_with_leeway, proof.evidence().findings(True), *self.findings))
        if verdict_of(findings) == "undecided":
            return None
        stage, cell = Stage(self.path, (chart,), CHARTS), claims_of(system).cell("", findings, None)
        return portable(system, Leaf(self.path, (stage,), (cell,)))

    def _fly(self, proof: CellProof, path: str, state: ControllerState | None, count: int) -> None:
        """Take a cell to its verdict, and halve it in flight. Raises EnclosureError."""
        controller = StepController(proof.system, self.tolerances)
        controller.wide_axes = count
        if state:
            controller.restore(state, [cover.turn(path[-1])[0]])
        # It must not start from time 0 again, which it would do without steps behind it.
        past, proof = Stage("past", (controller.first(),) * proof.taken), copy(proof)
        flow = Integration(
            proof.system, proof.flow.given.box, controller, None, proof, (past,), path
        )
        attempt = flow.run(quota=CHARTING.turned_quota - self.cost)
        self.steps, self.cost = self.steps + attempt.tried, self.cost + attempt.cost
        self.stages += attempt.stages[1:]
        assert isinstance(attempt.proof, CellProof)
        if attempt.end == "done":
            self._settle(attempt.proof, path, is_staged=bool(attempt.stages[1:]))
            return
        axis = controller.split if attempt.end == "split" else None
        if axis is None or len(path) > CHARTING.most_turned_halvings:
            raise EnclosureError.of(Cause.ERROR_TOO_LARGE)
        for half in cover.halves(path, axis):
            self._fly(attempt.proof.half(half[-1]), half, controller.save(), count)

    def _settle(self, proof: CellProof, path: str, is_staged: bool) -> None:
        """Halve a cell whose flow has ended, until it has the verdict that the others have."""
        evidence, claims = proof.evidence().refined(), claims_of(self.system)
        self.cost += TUNING.far * TUNING.cell_cost
        findings = claims.findings(evidence)
        if (verdict := verdict_of(findings)) != "undecided":
            self.stages += [Stage(path, ())] * (not is_staged)
            self.cells[path] = proof
            self.findings.append(findings)
            if verdict != verdict_of(self.findings[0]):
                raise EnclosureError.of(Cause.BOUNDARY)
            return
        view = CellEvidence(evidence, (), findings, frozenset())
        is_spent = len(path) > CHARTING.most_turned_halvings or self.cost > CHARTING.turned_quota
        if is_spent or not may_resolve(view):
            raise EnclosureError.of(Cause.WITHIN_ERROR)
        guess = guess_cut(claims, view, 0.0)
        axis = int(np.argmax(guess.scores)) if guess else len(path) % len(self.system.starts)
        for half in cover.halves(path, axis):
            self._settle(proof.half(half[-1]), half, is_staged=False)


def _with_leeway(whole: Finding, *cells: Finding) -> Finding:
    """The cells' errors differ widely, so each has its own leeway."""
    known = [whole, *(cell for cell in cells if not cell.missed)]
    return whole._replace(low=min(each.low for each in known), high=max(e.high for e in known))


def _is_clear(problem: Problem, path: str) -> bool:
    """Whether simulations give the whole box one verdict."""
    excesses = excesses_in(problem, path)
    room = TUNING.vanishing * np.nan_to_num(np.ptp(excesses, axis=0), posinf=0)
    return bool((excesses.max(axis=0) < -room).all() or (excesses.min(axis=0) > room).any())


def ridge_normal(problem: Problem, path: str, tolerances: Tolerances) -> Floats | None:
    """In the leaf's coordinates, with magnitudes that sum to 1. None unless a ridge is sharp and
    oblique."""
    axes, (low, high) = len(problem.domain), domain_box(problem).T
    first, last = np.array(cover.unit_box(path, axes), dtype=float).T
    centre, radii = low + (high - low) * (first + last) / 2, (high - low) * (last - first) / 2

    def ends(points: Floats) -> Floats:
        runs = (trajectory(problem, centre + radii * x, TUNING.step_tolerance) for x in points)
        return np.array([states[-1] for _, states in runs])

    def normal_at(point: Floats, reach: float) -> Floats:
        moves = reach * np.eye(axes)
        slopes = (ends(point + moves) - ends(point - moves)) / sizes
        normal: Floats = np.linalg.svd(slopes)[0][:, 0]
        return normal / float(abs(normal).sum())

    sizes = abs(ends(np.vstack([np.eye(axes), -np.eye(axes)]))).max(axis=0) + TINY**0.5
    sizes = np.maximum(sizes, max(tolerances.sizes, default=0) * TUNING.vanishing)
    # From corner to corner, the line meets every ridge that is nearly flat.
    line, span, usual = np.sign(normal_at(np.zeros(axes), TUNING.negligible)), (-1.0, 1.0), 0.0
    for _ in range(1 + CHARTING.ridge_zooms):
        places = np.linspace(*span, CHARTING.ridge_samples)
        gaps = np.linalg.norm(np.diff(ends(np.outer(places, line)) / sizes, axis=0), axis=1)
        rates, steepest = gaps / (places[1] - places[0]), int(gaps.argmax())
        usual, span = usual or float(rates.min()), (places[steepest], places[steepest + 1])
    if not rates.max() > CHARTING.sharpness * usual:
        return None
    normal = normal_at(line * sum(span) / 2, span[1] - span[0])
    return normal if 1 - abs(normal).max() > CHARTING.obliqueness else None


def turned_box(proof: ChartProof, normal: Floats) -> tuple[Floats, Floats, int] | None:
    """The centre and the frame of a chart at time 0, and how many of its axes have a width.

    Each axis of the leaf is sheared along the ridge, but for the one that is most across it. That
    must not be one that the dynamics read, as a chart keeps those as they are.
    """
    series, axes = chebyshev(proof.points.states), len(normal)
    terms, own = series.floats(), [axis for axis in range(axes) if axis not in proof.read]
    slots = series.space.locate(np.eye(axes, axes + 1, dtype=np.int64))
    pivot = max(own, key=lambda axis: abs(normal[axis]), default=None)
    if pivot is None or abs(normal[pivot]) < TUNING.noticeable:
        return None
    sides = terms[slots] - np.outer(normal / normal[pivot], terms[slots[pivot]])
    sides[pivot] = terms[slots[pivot]]
    terms[slots[proof.read]] -= sides[proof.read]
    # Directions in which the starts do not vary complete the frame.
    unit = abs(terms).sum(axis=0) + TINY**0.125
    _, spans, turn = np.linalg.svd(sides[own] / unit)
    if len(spans) < len(own) or not spans[-1] > TUNING.vanishing * spans[0]:
        return None
    basis = np.vstack([sides[own], turn[len(own) :] * unit])
    inverse, errors = np.linalg.inv(basis), proof.points.errors.rows()
    radii = abs(np.vstack([terms[1:], errors]) @ inverse).sum(axis=0) * (1 + TUNING.vanishing)
    radii += traits_of(proof.system).finest * unit @ abs(inverse)
    frame = np.vstack([sides[proof.read], radii[:, None] * basis])
    return terms[0], frame, axes
