"""What finite proofs show for all time. docs/forever.md derives the rule.

A certificate's leaves are proved for the *approach*, in which a safe run also ends in a set. Each
set's own leaves are proved for its *lap*, in which every run is safe and ends in the set again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

from rigor.errors import InputError
from rigor.model.forever.lasting import is_lasting
from rigor.model.forever.records import ApproachPart
from rigor.model.problem import Problem, Requirement, Source
from rigor.model.reader import read_problem
from rigor.proof import cover
from rigor.proof.records import Bound, Cell, Certificate, Lap, Leaf
from rigor.proof.replay import Invalid


class LapLeaf(NamedTuple):
    """A claim about another problem than the certificate's own leaves are."""

    source: Source
    leaf: Leaf
    # Of its set, from 1.
    number: int


def source_of_leaves(certificate: Certificate) -> Source:
    """The finite problem whose flows the certificate's own leaves hold."""
    if certificate.source.followed is None:
        return certificate.source
    return replace(
        certificate.source, part=ApproachPart(tuple(lap.set for lap in certificate.laps))
    )


def lap_leaves(certificate: Certificate) -> Iterator[LapLeaf]:
    for number, lap in enumerate(certificate.laps, 1):
        source = replace(certificate.source, part=lap.set)
        yield from (LapLeaf(source, leaf, number) for leaf in lap.leaves)


def check_forever(problem: Problem, certificate: Certificate) -> None:
    """The part of the rule that needs no flow. Raises Invalid."""
    if problem.forever != (certificate.source.followed is not None):
        raise Invalid("forever rule: the certificate does not say how long runs are followed")
    if not problem.forever:
        return
    for number, (recurrent, leaves) in enumerate(certificate.laps, 1):
        try:
            axes = len(read_problem(replace(certificate.source, part=recurrent)).domain)
        except InputError as error:
            raise Invalid(f"set {number}: forever rule: {error}") from None
        cells = ([cell.path for cell in leaf.cells] for leaf in leaves)
        if not all(cover.tiles(paths, axes) for paths in ([leaf.path for leaf in leaves], *cells)):
            raise Invalid(f"set {number}: cover rule: the leaves and cells do not tile it")
        if any(cell.verdict != "safe" or cell.cut for leaf in leaves for cell in leaf.cells):
            raise Invalid(f"set {number}: forever rule: every cell of a lap must be safe")
    extension = Extension(problem, certificate.laps)
    for leaf in certificate.leaves:
        for cell in leaf.cells:
            if extension.of(cell) != cell:
                place = f"leaf {leaf.path!r}, cell {cell.path!r}"
                raise Invalid(f"{place}: forever rule: it claims more than its flow can show")
    example = certificate.counterexample
    # The checker sees to it that a counterexample's own flow does cross.
    if example and not set() < set(example.violated) <= extension.refutable(crosses=True):
        raise Invalid("forever rule: the counterexample must name what a finite run can violate")


class Extension:
    """Extends the approach's claims to all time, given the laps."""

    def __init__(self, problem: Problem, laps: Sequence[Lap]) -> None:
        self._requirements = problem.requirements
        self._may_be_safe = bool(laps) or not any(map(is_lasting, problem.requirements))
        cells = [cell for lap in laps for leaf in lap.leaves for cell in leaf.cells]
        # In the sets, no run's value passes these. They have the sign of an excess.
        self._ceilings = {
            each.name: max((_signed(each, cell)[1] for cell in cells), default=inf)
            for each in filter(is_lasting, problem.requirements)
        }

    def refutable(self, crosses: bool) -> set[str]:
        """What is violated for ever if it is violated in the approach."""
        kinds = ("always", "crossing") if crosses else ("always",)
        return {each.name for each in self._requirements if not each.endless or each.when in kinds}

    def of(self, cell: Cell) -> Cell:
        """As much of a cell's claims as holds for ever, if all of them hold in the approach."""
        is_safe = cell.verdict == "safe" and self._may_be_safe
        bounds, times, refutable = {}, {}, self.refutable(crosses=False)
        for each in self._requirements:
            bound, has_time = self._bound(each, cell, is_safe)
            if each.name in cell.bounds:
                bounds[each.name] = bound
            if each.name in cell.event_times and has_time:
                times[each.name] = cell.event_times[each.name]
                refutable |= {each.name} if each.when == "crossing" else set()
        violated = tuple(name for name in cell.violated if name in refutable)
        cut = cell.cut
        if cut and not violated:
            cut = cut._replace(unsafe_above=None, unsafe=0)
        if cut and not self._may_be_safe:
            cut = cut._replace(safe_below=None, safe=0)
        if cut and cut.safe_below is None and cut.unsafe_above is None:
            cut = None
        verdict = (
            cell.verdict if is_safe or (cell.verdict == "unsafe" and violated) else "undecided"
        )
        return replace(
            cell, verdict=verdict, bounds=bounds, event_times=times, violated=violated, cut=cut
        )

    def _bound(self, requirement: Requirement, cell: Cell, is_safe: bool) -> tuple[Bound, bool]:
        """Its bound, and whether every event of it is proved to lie in the approach."""
        (low, high), has_time = _signed(requirement, cell), not requirement.endless
        if is_lasting(requirement):
            ceiling = self._ceilings[requirement.name] if is_safe else inf
            high, has_time = max(high, ceiling), low > ceiling
        elif requirement.endless and requirement.when == "sometime":
            low = -inf
        elif requirement.endless:
            # A latest time says that every run has crossed.
            has_time = cell.event_times.get(requirement.name, (None, None))[1] is not None
            low, high = (low, high) if has_time else (-inf, inf)
        sign = _sign(requirement)
        first, second = (None if abs(end) == inf else sign * end for end in (low, high)[::sign])
        return (first, second), has_time


def _sign(requirement: Requirement) -> int:
    return requirement.comparison.sign if requirement.comparison else 1


def _signed(requirement: Requirement, cell: Cell) -> tuple[float, float]:
    """The cell's bound on a value, times the sign with which that enters the excess."""
    sign = _sign(requirement)
    low, high = cell.bounds.get(requirement.name, (None, None))[::sign]
    return -inf if low is None else sign * low, inf if high is None else sign * high
