"""Proofs about single starts: counterexamples, pilots, and what stands in a verdict's way."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from math import floor, log10

from rigor.model import graph
from rigor.model.constants import enclose
from rigor.model.limits import MAX_PRECISION
from rigor.model.problem import Problem, Signal
from rigor.proof.backends import backend_for
from rigor.proof.finding import Finding
from rigor.proof.given import Box
from rigor.proof.leaf import box_of_start
from rigor.proof.records import Cell, Counterexample
from rigor.proof.system import System, system_for
from rigor.search.claims import claims_of
from rigor.search.integrate import Attempt, Integration
from rigor.search.stepping.controller import StepController
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING

# A start with more digits than this before or after the point is written with an exponent.
PLAIN_DIGITS = 40
# A single start is cheap, so its tolerances begin below a leaf's.
_CLOSE = Tolerances(
    TUNING.step_tolerance / TUNING.tolerance_factor, TUNING.kink_tolerance / TUNING.tolerance_factor
)


def start_near(
    problem: Problem, unit: Sequence[Fraction], reach: Sequence[Fraction]
) -> dict[str, str]:
    """Short decimals within `reach` of a point, both given as shares of each axis's range."""
    start = {}
    for axis, place, room in zip(problem.domain, unit, reach, strict=True):
        width = axis.high - axis.low
        value, room = _exact(axis.low + width * place), _exact(width * room)
        digits = -floor(log10(room.numerator) - log10(room.denominator))
        decimal = Decimal(f"{round(value * Fraction(10) ** digits)}e{-digits}")
        start[axis.name] = format(decimal, "f") if abs(digits) < PLAIN_DIGITS else str(decimal)
    return start


def exact_corner(problem: Problem, sides: Sequence[float]) -> dict[str, str] | None:
    """The low or high end of each axis, if those are all short decimals."""
    start = {}
    for axis, side in zip(problem.domain, sides, strict=True):
        value = graph.rational(axis.high if side else axis.low)
        if value is None or Fraction(text := repr(float(value))) != value:
            return None
        start[axis.name] = text
    return start


def _exact(node: graph.Node) -> Fraction:
    mantissa, exponent = enclose(node, MAX_PRECISION)[0].mid().man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def box_at(problem: Problem, unit: Sequence[Fraction]) -> Box:
    """The one start at these shares of each axis's range."""
    pairs = zip(problem.domain, unit, strict=True)
    return [(axis.low + (axis.high - axis.low) * place, graph.number(0)) for axis, place in pairs]


def follow(
    system: System,
    start: Box,
    tolerances: Tolerances,
    signals: Mapping[str, Signal] | None = None,
    thorough: bool = False,
) -> tuple[Attempt, list[Finding]]:
    controller = StepController(system, tolerances, True, signals)
    attempt = Integration(system, start, controller, signals).run(thorough=thorough)
    return attempt, findings_of(system, attempt)


def findings_of(system: System, attempt: Attempt) -> list[Finding]:
    if attempt.proof is None:
        return [Finding()] * len(system.problem.requirements)
    return claims_of(system).findings(attempt.proof.evidence().refined())


def is_decided(findings: Sequence[Finding]) -> bool:
    return any(found.fails for found in findings) or all(found.holds for found in findings)


def follow_closely(
    system: System,
    start: Box,
    tolerances: Tolerances,
    signals: Mapping[str, Signal] | None = None,
    thorough: bool = False,
) -> tuple[Attempt, list[Finding]]:
    """With ever smaller tolerances, until the start is decided or they are not what hides it."""
    finest = traits_of(system).finest
    tolerances = tolerances._replace(step=_CLOSE.step, kink=_CLOSE.kink)
    while True:
        attempt, findings = follow(system, start, tolerances, signals, thorough)
        budget = attempt.controller.budget
        is_in_vain = budget.state.tolerated < TUNING.least_gain or budget.tolerance <= finest
        if is_decided(findings) or is_in_vain:
            return attempt, findings
        tolerances = tolerances.tightened(finest)


def prove_start(problem: Problem, start: Mapping[str, str]) -> Cell:
    """The verdict and the bounds for one start, given as exact decimals."""
    system = system_for(problem.source, backend_for())
    for tolerances in (_CLOSE, _CLOSE.tightened(0)):
        # The bounds are wanted for their own sake, so a kink is crossed as accurately as the rest.
        step = tolerances.step / TUNING.tolerance_factor
        close = Tolerances(step, kink=step)
        attempt, findings = follow(system, box_of_start(problem, start), close, thorough=True)
        if not attempt.failure:
            break
    return claims_of(system).cell("", findings, attempt.failure)


def prove_violation(
    system: System, start: Mapping[str, str], signals: Mapping[str, Signal], tolerances: Tolerances
) -> Counterexample | None:
    """The flow goes on past the first violation, so as to name all that there are."""
    box = box_of_start(system.problem, start)
    attempt, findings = follow_closely(system, box, tolerances, signals, thorough=True)
    pairs = zip(system.problem.requirements, findings, strict=True)
    violated = tuple(requirement.name for requirement, found in pairs if found.fails)
    return Counterexample(dict(start), attempt.steps, dict(signals), violated) if violated else None
