"""Which requirements are violated, also where a certificate of format 1 does not name them."""

from __future__ import annotations

from math import inf, nextafter

from rigor.model.constants import approximate
from rigor.model.problem import Problem
from rigor.proof.outline import has_unsafe_starts, holders
from rigor.proof.records import Cell, Certificate


class Violations:
    """Without names, a lone requirement must be the one, and otherwise the bounds may tell."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._lone = [problem.requirements[0].name] if len(problem.requirements) == 1 else []
        # A value violates if its product with the sign is above this float.
        self._limits = {
            r.name: (c.sign, nextafter(c.sign * approximate(c.threshold), inf))
            for r in problem.requirements
            if (c := r.comparison)
        }

    def of_cell(self, cell: Cell) -> list[str]:
        """Those that every start fails, in an unsafe cell or on the unsafe side of a cut."""
        if not has_unsafe_starts(cell):
            return []
        return list(cell.violated or self._lone) or [
            name
            for name, (sign, limit) in self._limits.items()
            if (best := cell.bounds.get(name, (None, None))[::sign][0]) is not None
            and sign * best > limit
        ]

    def of_counterexample(self, certificate: Certificate) -> list[str]:
        if (example := certificate.counterexample) is None:
            return []
        if names := example.violated or self._lone:
            return list(names)
        # Under a disturbance, a cell may fail by another signal than the counterexample's.
        found = () if example.signals else holders(self._problem, certificate.leaves, example)
        return next((self.of_cell(cell) for _, cell in found), [])
