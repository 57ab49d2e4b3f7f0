"""Proofs about single starts: counterexamples, pilots, and what stands in a verdict's way."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from math import floor, inf, log10

from rigor.model import graph
from rigor.model.constants import enclose
from rigor.model.problem import Problem, Signal
from rigor.proof.backends import backend_for
from rigor.proof.finding import Finding
from rigor.proof.given import Box
from rigor.proof.leaf import box_of_start
from rigor.proof.records import Cell, Counterexample
from rigor.proof.system import System, system_for
from rigor.search.claims import claims_of
from rigor.search.integrate import Attempt, Integration
from rigor.search.steering import Steering
from rigor.search.traits import Limits, traits_of

# A proof about one start tries these in turn; the second are for a field with kinks.
TOLERANCES, KINKED_TOLERANCES = (1e-10, 1e-14), (1e-6, 1e-9, 1e-13)
# Then come those of these that its arithmetic can reach, and at last all that it can.
FINER_TOLERANCES = (1e-30, 1e-45)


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
        start[axis.name] = format(decimal, "f") if -20 < digits < 40 else str(decimal)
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
    mantissa, exponent = enclose(node, 1024)[0].mid().man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def box_at(problem: Problem, unit: Sequence[Fraction]) -> Box:
    """The one start at these shares of each axis's range."""
    pairs = zip(problem.domain, unit, strict=True)
    return [(axis.low + (axis.high - axis.low) * place, graph.number(0)) for axis, place in pairs]


def follow(
    system: System, start: Box, limits: Limits, signals: Mapping[str, Signal] | None = None
) -> tuple[Attempt, list[Finding]]:
    limits = limits._replace(most_strands=inf)
    attempt = Integration(system, start, Steering(system, limits, True, signals), signals).run()
    if attempt.proof is None:
        return attempt, [Finding()] * len(system.problem.requirements)
    return attempt, claims_of(system).findings(attempt.proof.evidence().refined())


def is_decided(findings: Sequence[Finding]) -> bool:
    return any(found.fails for found in findings) or all(found.holds for found in findings)


def follow_closely(
    system: System, start: Box, limits: Limits, signals: Mapping[str, Signal] | None = None
) -> tuple[Attempt, list[Finding]]:
    """With ever smaller tolerances, until the start is decided."""
    ladder = KINKED_TOLERANCES if system.groups[0].has_kink else TOLERANCES
    finest = traits_of(system).finest
    finer = [each for each in FINER_TOLERANCES if each > 100 * finest] + [finest]
    for tolerance in (*ladder, *finer * (finest < ladder[-1] / 100)):
        attempt, findings = follow(system, start, limits._replace(tolerance=tolerance), signals)
        if is_decided(findings) or attempt.steering.ledger.tolerated < 0.01:
            break
    return attempt, findings


def prove_start(problem: Problem, start: Mapping[str, str]) -> Cell:
    """The verdict and the bounds for one start, given as exact decimals."""
    system = system_for(problem.source, backend_for())
    for tolerance in TOLERANCES:
        limits = Limits(tolerance / 10, thorough=True)
        attempt, findings = follow(system, box_of_start(problem, start), limits)
        if not attempt.failure:
            break
    return claims_of(system).cell("", findings, attempt.failure)


def prove_violation(
    system: System, start: Mapping[str, str], signals: Mapping[str, Signal], limits: Limits
) -> Counterexample | None:
    """The flow goes on past the first violation, so as to name all that there are."""
    box, limits = box_of_start(system.problem, start), limits._replace(thorough=True)
    attempt, findings = follow_closely(system, box, limits, signals)
    pairs = zip(system.problem.requirements, findings, strict=True)
    violated = tuple(requirement.name for requirement, found in pairs if found.fails)
    return Counterexample(dict(start), attempt.steps, dict(signals), violated) if violated else None
