"""How each requirement stands over the whole domain, by a certificate's claims."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, nextafter
from typing import Literal, NamedTuple

from rigor.model.constants import approximate
from rigor.model.problem import Problem, Requirement
from rigor.proof.records import Cell, Certificate


class Standing(NamedTuple):
    name: str
    status: Literal["holds", "violated", "undecided"]
    # No start's margin is below this. It is positive if the requirement holds with room to spare,
    # and minus infinity if a cell that is not safe has no bound.
    margin: float


def standings(problem: Problem, certificate: Certificate) -> list[Standing]:
    """In the problem's order, for a certificate whose cells tile the domain."""
    cells = [cell for leaf in certificate.leaves for cell in leaf.cells]
    named = {name for cell in cells for name in cell.violated}
    if certificate.counterexample:
        # Format 1 names nothing, but a lone requirement must be the one.
        lone = [problem.requirements[0].name] if len(problem.requirements) == 1 else []
        named.update(certificate.counterexample.violated or lone)
    return [_standing(each, cells, each.name in named) for each in problem.requirements]


def holds_in(requirement: Requirement, cell: Cell) -> bool:
    return _standing(requirement, [cell], False).status == "holds"


def _standing(requirement: Requirement, cells: Sequence[Cell], violated: bool) -> Standing:
    name, comparison = requirement.name, requirement.comparison
    # The margin is sign * (threshold - value). A compound condition's value is its excess.
    sign, threshold = (comparison.sign, approximate(comparison.threshold)) if comparison else (1, 0)
    below, above = nextafter(sign * threshold, -inf), nextafter(sign * threshold, inf)
    least, holds = inf, True
    for cell in cells:
        best, worst = cell.bounds.get(name, (None, None))[::sign]
        margin = -inf if worst is None else nextafter(below - sign * worst, -inf)
        if cell.verdict == "safe":
            margin = max(margin, 0.0)
        elif not margin > 0:
            holds = False
            violated |= best is not None and sign * best > above
        least = min(least, margin)
    return Standing(name, "violated" if violated else "holds" if holds else "undecided", least)
