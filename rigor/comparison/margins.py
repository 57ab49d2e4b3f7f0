"""How each requirement's status and proved margin changed between two certificates."""

from __future__ import annotations

from math import isfinite
from typing import Any, NamedTuple

from rigor.model.problem import Problem
from rigor.proof.records import Certificate
from rigor.proof.standings import Standing, standings
from rigor.reporting.text import down, quantity

_DIGITS = 4


class MarginChange(NamedTuple):
    """The margins are proved lower bounds, so a change may be the proof's and not the system's."""

    old: Standing
    new: Standing
    unit: str

    @property
    def name(self) -> str:
        return self.new.name

    @property
    def change(self) -> float | None:
        """None unless both certificates bound the margin."""
        difference = self.new.margin - self.old.margin
        return difference if isfinite(difference) else None

    def entry(self) -> dict[str, Any]:
        """As diff.json has it."""
        sides = {
            role: {"status": status, "margin": margin if isfinite(margin) else None}
            for role, (_, status, margin) in (("old", self.old), ("new", self.new))
        }
        return {"name": self.name, **sides, "change": self.change}

    def texts(self) -> tuple[str, str, str]:
        """The old standing, the new one, and the change if it is known."""
        change = "" if self.change is None else quantity(f"{self.change:+.3g}", self.unit)
        return self._text(self.old), self._text(self.new), change

    def _text(self, standing: Standing) -> str:
        if not isfinite(standing.margin):
            return f"{standing.status}, with no bound"
        return f"{standing.status}, at least {quantity(down(standing.margin, _DIGITS), self.unit)}"


def margin_changes(
    before: Problem, old: Certificate, after: Problem, new: Certificate
) -> tuple[MarginChange, ...]:
    """For the requirements whose names are in both."""
    earlier = {standing.name: standing for standing in standings(before, old)}
    return tuple(
        MarginChange(earlier[standing.name], standing, after.units.get(standing.name, ""))
        for standing in standings(after, new)
        if standing.name in earlier
    )
