"""Turns findings into a cell's claims, with leeway for another processor or arithmetic."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from math import floor, inf, isfinite, log10
from sys import float_info

from rigor.errors import Failure
from rigor.model.constants import approximate
from rigor.proof.backends import backend_for
from rigor.proof.check import Descent
from rigor.proof.compiler import has_kink
from rigor.proof.evidence import Evidence
from rigor.proof.finding import FAR, Finding, bounded_value, verdict_of
from rigor.proof.pieces import Range
from rigor.proof.records import Bound, Cell, Cut, Leaf
from rigor.proof.replay import Invalid, Replayer
from rigor.proof.system import System, system_for
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING


class Claims:
    """For one system."""

    def __init__(self, system: System) -> None:
        traits, self.requirements = traits_of(system), system.problem.requirements
        maps = [node for node in (system.control, *system.updates.values()) if node]
        kinked = has_kink([*maps, *system.rates.values()])
        smooth = TUNING.kink_leeway if kinked else TUNING.error_leeway
        self.share, self.relative = (
            TUNING.noise_leeway if traits.noisy else smooth,
            traits.finest / 2,
        )
        # Across kinks, the wide flow's guesses turn on the last bits, which differ by processor.
        self.fitted_share = TUNING.kink_leeway if kinked else min(self.share, TUNING.kink_leeway)
        self.fitted_pause = traits.period if kinked and traits.sampled else 0.0
        comparisons = [requirement.comparison for requirement in self.requirements]
        self.thresholds = [approximate(each.threshold) if each else 0.0 for each in comparisons]

    def leeway(self, index: int, found: Finding) -> float:
        size = _size(self.thresholds[index], found.low, found.high)
        rounding = min(found.error, TUNING.rounding_size * size)
        share = self.fitted_share if found.fitted else self.share
        return share * found.error + (TUNING.error_leeway - share) * rounding + self.relative * size

    def finding(self, evidence: Evidence, index: int) -> Finding:
        """A little weaker than it was proved. A margin of exactly 0 was proved exactly."""
        found = evidence.finding(index, generous=True)
        leeway = self.leeway(index, found)
        low = found.low - leeway if abs(found.low) > float_info.min else found.low
        high = found.high + leeway if found.high else found.high
        return found._replace(low=low, high=high, times=self._times(index, found))

    def _times(self, index: int, found: Finding) -> tuple[float, float]:
        """The wide flow drops the pieces below an extreme, and elsewhere it may keep a few more."""
        requirement, (first, last) = self.requirements[index], found.times
        is_extreme = requirement.when in ("always", "sometime") and isfinite(last - first)
        if not (found.fitted and is_extreme and self.fitted_pause):
            return found.times
        opens, closes = map(approximate, requirement.during)
        spare = self.fitted_pause + TUNING.negligible * (last - first)
        return min(first, max(first - spare, opens)), max(last, min(last + spare, closes))

    def findings(self, evidence: Evidence) -> list[Finding]:
        return [self.finding(evidence, index) for index in range(len(self.requirements))]

    def cell(
        self,
        path: str,
        findings: Sequence[Finding],
        reason: Failure | None,
        violated: Sequence[int] = (),
        cut: Cut | None = None,
    ) -> Cell:
        """`violated` lists what fails in another flow, or on the unsafe side of the cut."""
        bounds, times = {}, {}
        for requirement, threshold, found in zip(
            self.requirements, self.thresholds, findings, strict=True
        ):
            if requirement.until and found.high < -FAR / 2:
                continue  # Its window is empty, so it has no value.
            if requirement.comparison:
                crosses = requirement.when != "crossing" or isfinite(found.high)
                value = bounded_value(found, requirement.comparison)
                bounds[requirement.name] = _shortened(value, threshold) if crosses else (None, None)
            elif isfinite(found.high) or (isfinite(found.low) and requirement.when != "crossing"):
                bounds[requirement.name] = _shortened((found.low, found.high), 0.0)
            if requirement.when != "end" and (span := _shortened(found.times)) != (None, None):
                times[requirement.name] = span
        failing = {*violated, *(index for index, found in enumerate(findings) if found.fails)}
        names = tuple(self.requirements[index].name for index in sorted(failing))
        verdict = "unsafe" if names and not cut else verdict_of(findings)
        return Cell(
            path, verdict, bounds, times, reason if verdict == "undecided" else None, names, cut
        )

    def nothing(self, path: str, reason: Failure | None) -> Leaf:
        """A leaf that claims nothing."""
        return Leaf(path, (), (self.cell("", [Finding()] * len(self.requirements), reason),))


@lru_cache(maxsize=16)
def claims_of(system: System) -> Claims:
    return Claims(system)


def portable(system: System, leaf: Leaf) -> Leaf:
    """A leaf made in Arb, with its claims weakened to binary64's wherever that proves the verdict.

    No leeway could foresee binary64's rounding, and running it costs little beside Arb.
    """
    if system.backend.name == "binary64" or not leaf.stages:
        return leaf
    other = system_for(system.problem.source, backend_for())
    try:
        proof, rest = replayer_of(other).replay(leaf.path, leaf)
    except Invalid:
        return leaf
    cells, claims, descent = [], claims_of(other), Descent(proof.evidence(), rest)
    for cell in leaf.cells:
        weaker = claims.cell(cell.path, claims.findings(descent.over(cell.path)), None)
        if cell.verdict in ("undecided", weaker.verdict) or leaf.trials:
            bounds = _hull(cell.bounds, weaker.bounds)
            cell = replace(
                cell, bounds=bounds, event_times=_hull(cell.event_times, weaker.event_times)
            )
        cells.append(cell)
    return replace(leaf, cells=tuple(cells))


@lru_cache(maxsize=4)
def replayer_of(system: System) -> Replayer:
    return Replayer(system)


def _hull(ours: Mapping[str, Bound], theirs: Mapping[str, Bound]) -> dict[str, Bound]:
    def outer(name: str, side: int) -> float | None:
        a, b = ours[name][side], theirs.get(name, (None, None))[side]
        return None if a is None or b is None else (min, max)[side](a, b)

    return {name: (outer(name, 0), outer(name, 1)) for name in ours}


def _size(*numbers: float) -> float:
    return max([abs(x) for x in numbers if isfinite(x)], default=0.0)


def _shortened(value: Range, threshold: float = inf) -> Bound:
    """Rounded outward to short decimals, but as far as may be not across the threshold."""
    size = _size(*value)
    width = value[1] - value[0] if isfinite(value[1] - value[0]) else size
    least = max(size * float_info.epsilon / TUNING.negligible, TUNING.least_leeway)

    def moved(end: float, direction: int) -> float | None:
        if not isfinite(end):
            return None
        unit = max(min(TUNING.shortening * width, TUNING.noticeable * abs(end - threshold)), least)
        end += direction * unit
        return round(end, -floor(log10(unit))) if isfinite(end) else None

    return moved(value[0], -1), moved(value[1], 1)
