"""Searches for the factors by which a problem's ranges can be scaled, and still be proved.

Simulation only suggests factors. Each that is reported has an ordinary run of `certify` behind it,
and the scaled domains are nested, so a proof holds for every smaller factor, and a counterexample
for every larger one.
"""

from __future__ import annotations

import logging
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from math import inf
from typing import Any, NamedTuple

from rigor.api.certification import certify
from rigor.api.result import CertifyResult
from rigor.errors import InputError
from rigor.loading.scaling import pinned, scaled
from rigor.model.problem import Problem
from rigor.reporting.text import near
from rigor.runtime.allowance import allowance
from rigor.runtime.pool import cpu_time
from rigor.simulation.extremes import violation
from rigor.simulation.simulate import domain_box

SMALLEST, LARGEST = Fraction(1, 10**6), Fraction(1000)
# Two factors within this ratio are not worth telling apart. Factors have so many digits.
_CLOSE, _DIGITS = 1.02, 3
# Of the time that is left: the share for simulation, for proving a counterexample, for a proof
# while there is none, and for a better one. A failed proof uses all of its share.
_SIMULATION, _REFUTATION, _FIRST_PROOF, _NEXT_PROOF = 0.15, 0.15, 0.2, 0.5
# The share of the whole that is kept for the report, and for runs that overrun.
_RESERVE = 0.1
# A counterexample need not be the very start that simulation found.
_START_DIGITS = 6

_log = logging.getLogger(__name__)


class ScaledRun(NamedTuple):
    factor: Fraction
    result: CertifyResult


class TimeBudget:
    """Seconds on the wall and on the processor. Either may be infinite."""

    def __init__(self, seconds: float, cpu_seconds: float) -> None:
        self._ends = (
            time.monotonic() + seconds * (1 - _RESERVE),
            cpu_time() + cpu_seconds * (1 - _RESERVE),
        )

    def share(self, part: float) -> tuple[float, float]:
        wall, cpu = self._ends
        return part * max(wall - time.monotonic(), 0), part * max(cpu - cpu_time(), 0)

    @property
    def is_spent(self) -> bool:
        return min(self.share(1)) <= 0


@dataclass
class ScaleSearch:
    problem: Problem
    names: Collection[str]
    budget: TimeBudget
    # For `certify`.
    options: dict[str, Any]
    # Called whenever a factor has been proved or refuted.
    on_progress: Callable[[], None]
    proved: ScaledRun | None = None
    refuted: ScaledRun | None = None
    # The last run that was not proved.
    unproved: ScaledRun | None = None
    # By factor, a start that fails in simulation, within [-1, 1] on each axis.
    _suspects: dict[Fraction, dict[str, Fraction]] = field(default_factory=dict)

    def run(self) -> None:
        with suppress(TimeoutError), allowance(min(self.budget.share(_SIMULATION))):
            self._find_suspects()
        self._refute()
        self._prove()

    def _find_suspects(self) -> None:
        if self._fails(Fraction(0)):
            return
        low, factor = Fraction(0), Fraction(1)
        while True:
            if not self._fails(factor):
                low = factor
            high = min(self._suspects, default=inf)
            if (following := _between(low, high)) is None:
                return
            factor = following

    def _fails(self, factor: Fraction) -> bool:
        try:
            problem = scaled(self.problem, self.names, factor)
        except InputError:
            return False
        if (found := violation(problem)) is None:
            return False
        start = self._suspects[factor] = {axis.name: Fraction(0) for axis in self.problem.domain}
        for axis, (low, high) in zip(problem.domain, domain_box(problem).tolist(), strict=True):
            if low < high:
                place = (found.start[axis.name] - (low / 2 + high / 2)) / (high / 2 - low / 2)
                start[axis.name] = Fraction(near(place, _START_DIGITS))
        return True

    def _refute(self) -> None:
        """A violation may be too slight to prove, so the larger factors are tried in turn."""
        for factor, start in sorted(self._suspects.items()):
            if self.budget.is_spent:
                return
            with suppress(InputError):
                problem = pinned(self.problem, self.names, factor, start)
                if (result := self._certify(problem, _REFUTATION)).verdict == "refuted":
                    return self._record(ScaledRun(factor, result))

    def _prove(self) -> None:
        """From below, since a proof's cost rises steeply with the factor, and failures are dear."""
        ceiling = min(self._suspects, default=inf)
        factor = _rounded(Fraction(min(ceiling, 1)) / 4)
        while True:
            try:
                problem = scaled(self.problem, self.names, factor)
            except InputError as error:
                _log.info("factor %s: %s", near(factor), error)
                ceiling = factor
            else:
                result = self._certify(problem, _NEXT_PROOF if self.proved else _FIRST_PROOF)
                self._record(ScaledRun(factor, result))
                ceiling = ceiling if result else factor
            following = _between(self.proved.factor if self.proved else Fraction(0), ceiling)
            if following is None or self.budget.is_spent:
                return
            factor = following

    def _certify(self, problem: Problem, share: float) -> CertifyResult:
        seconds, cpu_seconds = self.budget.share(share)
        with tempfile.TemporaryDirectory(prefix="rigor-") as folder:
            return certify(
                problem,
                folder,
                budget=seconds,
                cpu_budget=cpu_seconds,
                stop_at_refutation=True,
                report=False,
                **self.options,
            )

    def _record(self, trial: ScaledRun) -> None:
        verdict = trial.result.verdict
        _log.info("factor %s: %s", near(trial.factor), verdict)
        if verdict == "proved":
            self.proved = trial
        else:
            self.unproved = trial
            if verdict == "refuted" and not (self.refuted and self.refuted.factor <= trial.factor):
                self.refuted = trial
        self.on_progress()


def _between(low: Fraction, high: Fraction | float) -> Fraction | None:
    """The next factor to try, if one is worth it. The problem as it was stated is preferred."""
    if low >= LARGEST or high <= max(low * Fraction(_CLOSE), SMALLEST):
        return None
    if not low:
        return _rounded(Fraction(high) / 8)
    factor = min(2 * low, LARGEST) if high == inf else min(2 * low, (low + Fraction(high)) / 2)
    return Fraction(1) if low < 1 < high and abs(factor - 1) < (factor - low) else _rounded(factor)


def _rounded(factor: Fraction) -> Fraction:
    return Fraction(near(factor, _DIGITS))
