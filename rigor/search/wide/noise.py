"""Under random noise only the wide flow applies, to single starts too."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from rigor.errors import EnclosureError
from rigor.model.problem import Signal, Uniform
from rigor.proof.finding import Finding
from rigor.proof.given import Box
from rigor.proof.leaf import box_of_start
from rigor.proof.records import Counterexample
from rigor.proof.system import System
from rigor.proof.wide.proof import WideProof
from rigor.proof.wide.records import WIDE, Leg
from rigor.search.claims import claims_of
from rigor.search.points import box_at, prove_violation
from rigor.search.tolerances import Tolerances
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING
from rigor.search.wide.legs import first_leg


def leg_under_noise(system: System) -> Leg:
    """A loop that soon forgets its draws does better with their ranges than with their variance."""
    leg = first_leg(system)
    if not any(isinstance(law, Uniform) for law in system.problem.noise.values()):
        return leg
    centre = box_at(system.problem, [Fraction(1, 2)] * len(system.starts))
    forking = leg._replace(strands=TUNING.first_strands)
    pooled, ranged = (_findings(system, centre, forking._replace(pooled=x)) for x in (True, False))
    pairs = list(zip(pooled, ranged, strict=True))
    more_held = sum(a.holds - b.holds for a, b in pairs)
    more_room = sum((a.high < b.high) - (a.high > b.high) for a, b in pairs)
    return leg._replace(pooled=(more_held or more_room) >= 0)


def counterexample_at(
    system: System, start: Mapping[str, str], signals: Mapping[str, Signal], tolerances: Tolerances
) -> Counterexample | None:
    """By the step rule, or under noise by the wide flow, in whole steps and then in short ones."""
    if not system.problem.noise:
        return prove_violation(system, start, signals, tolerances)
    box, traits = box_of_start(system.problem, start), traits_of(system)
    first = leg_under_noise(system)._replace(strands=TUNING.first_strands)
    for leg in (first, first._replace(length=traits.period / TUNING.patience))[: 1 + traits.moves]:
        pairs = zip(system.problem.requirements, _findings(system, box, leg), strict=True)
        if violated := tuple(requirement.name for requirement, found in pairs if found.fails):
            return Counterexample(dict(start), (leg,), dict(signals), violated, WIDE)
    return None


def _findings(system: System, box: Box, leg: Leg) -> list[Finding]:
    try:
        proof = WideProof(system, box, leg)
        proof.take(leg)
    except EnclosureError:
        return [Finding()] * len(system.problem.requirements)
    return claims_of(system).findings(proof.evidence())
