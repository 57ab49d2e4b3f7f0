"""The plan for the approach. Its certificate claims only what holds for ever."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

from rigor.errors import Cause, Failure, Splitting
from rigor.model.constants import approximate
from rigor.model.forever.records import ApproachPart
from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof import cover
from rigor.proof.check import check_counterexample
from rigor.proof.cuts import MILLION
from rigor.proof.forever import Extension
from rigor.proof.records import Cell, Certificate, Counterexample, Lap, Leaf
from rigor.proof.replay import Invalid
from rigor.proof.standings import holds_in
from rigor.search.goals import Options
from rigor.search.plan import Plan

NO_SET = "no set was found that runs return to"
READS_TIME = "the time is read without end"
_NOT_INSIDE = "runs are not proved to have entered a set that they return to"


class ApproachPlan(Plan):
    """To the search, a run that ends outside the sets is unsafe. So no work is spent on it.

    `obstacle` says why there are no laps.
    """

    def __init__(
        self, source: Source, options: Options, laps: tuple[Lap, ...] = (), obstacle: str = NO_SET
    ) -> None:
        super().__init__(
            replace(source, part=ApproachPart(tuple(lap.set for lap in laps))), options
        )
        self.stated, self.laps = read_problem(source), laps
        self.extension = Extension(self.stated, laps)
        self._obstacle = _NOT_INSIDE if laps else obstacle

    def with_options(self, options: Options) -> Plan:
        return ApproachPlan(self.stated.source, options, self.laps, self._obstacle)

    def shares(self) -> tuple[Fraction, Fraction]:
        """What the certificate leaves undecided, and the part of that for want of time or a set."""
        undecided = unsettled = Fraction(0)
        for leaf in (part.leaf for part in self.best().parts):
            for cell in map(self._extended, leaf.cells):
                share = cover.share(leaf.path + cell.path) * (cell.verdict == "undecided")
                if cell.cut:
                    share *= 1 - Fraction(cell.cut.safe + cell.cut.unsafe, MILLION)
                undecided += share
                unsettled += share * bool(cell.reason and cell.reason.cause is Cause.UNSETTLED)
        return undecided, unsettled

    def is_refuted(self) -> bool:
        cells = (cell for part in self.best().parts for cell in part.leaf.cells)
        return self.witness is not None or any(self.extension.of(c).violated for c in cells)

    def certificate(self, unfinished: str, cells: int | None = None) -> Certificate:
        found = super().certificate(unfinished, cells)
        return replace(found, source=self.stated.source, laps=self.laps)

    def admitted(self, example: Counterexample | None) -> Counterexample | None:
        if example is None or example.steps is None:
            return example
        surely, crossed = (
            replace(example, violated=tuple(n for n in example.violated if n in names))
            for names in map(self.extension.refutable, (False, True))
        )
        with suppress(Invalid):
            if crossed != surely and check_counterexample(self.system, crossed):
                return crossed
        return surely if surely.violated else None

    def _stated(self, leaf: Leaf, unfinished: Failure) -> Leaf:
        leaf = super()._stated(leaf, unfinished)
        return replace(leaf, cells=tuple(map(self._extended, leaf.cells)))

    def _extended(self, cell: Cell) -> Cell:
        extended = self.extension.of(cell)
        if extended.verdict != "undecided" or extended.violated:
            return extended
        horizon = approximate(self.stated.horizon)
        unmet = [each for each in self.stated.requirements if each.name in cell.violated]
        if unmet:
            message = f"{unmet[0].name!r} is not met by t = {horizon:g}, and may be later"
        elif cell.verdict == "safe" or all(holds_in(r, cell) for r in self.stated.requirements):
            message = f"every requirement holds until t = {horizon:g}, but {self._obstacle}"
        elif cell.violated:
            message = f"at t = {horizon:g}, {self._obstacle}"
        else:
            return extended
        reason = Failure(Cause.UNSETTLED, message, horizon, splitting=Splitting.CANNOT_HELP)
        return replace(extended, reason=reason)
