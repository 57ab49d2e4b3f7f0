"""Proofs about single starts: counterexamples, and the pilot that calibrates a run."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from math import floor, log10

from rigor.arithmetic.backends import backend_for
from rigor.model import graph
from rigor.model.constants import enclose
from rigor.model.problem import Problem
from rigor.proof.finding import Finding
from rigor.proof.leaf import box_of_start, refined
from rigor.proof.records import Cell, Counterexample
from rigor.proof.system import System, system_for
from rigor.search.claims import cell_of, hedged
from rigor.search.integrate import Attempt, Limits, integrate

TOLERANCES = (1e-11, 1e-13)


def start_near(problem: Problem, unit: list[Fraction], reach: list[Fraction]) -> dict[str, str]:
    """Short decimals within `reach` of a point, both given as shares of each axis's range."""
    start = {}
    for axis, place, room in zip(problem.domain, unit, reach, strict=True):
        width = axis.high - axis.low
        value, room = _exact(axis.low + width * place), _exact(width * room)
        digits = -floor(log10(room.numerator) - log10(room.denominator))
        decimal = Decimal(f"{round(value * Fraction(10) ** digits)}e{-digits}")
        start[axis.name] = format(decimal, "f") if -20 < digits < 40 else str(decimal)
    return start


def _exact(node: graph.Node) -> Fraction:
    mantissa, exponent = enclose(node, 1024)[0].mid().man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def follow(
    system: System, start: Mapping[str, str], limits: Limits
) -> tuple[Attempt, list[Finding]]:
    attempt = integrate(system, box_of_start(system.problem, start), limits, point=True)
    if attempt.proof is None:
        return attempt, [Finding()] * len(system.problem.requirements)
    return attempt, hedged(system, refined(attempt.proof.regions))


def prove_start(problem: Problem, start: Mapping[str, str]) -> Cell:
    """The verdict and the bounds for one start, given as exact decimals."""
    system = system_for(problem.source, backend_for())
    for tolerance in TOLERANCES:
        attempt, findings = follow(system, start, Limits(tolerance, thorough=True))
        if not attempt.failure:
            break
    return cell_of(system, "", findings, attempt.failure)


def prove_violation(system: System, start: Mapping[str, str]) -> Counterexample | None:
    for tolerance in TOLERANCES:
        attempt, findings = follow(system, start, Limits(tolerance))
        if attempt.proof and any(finding.fails for finding in findings):
            return Counterexample(dict(start), tuple(attempt.proof.steps))
        if all(finding.holds for finding in findings):
            break
    return None
