"""Flies one box by the wide flow, and gives up early on a flight that can no longer succeed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rigor.errors import Cause, Failure
from rigor.kernels.guesses.blame import Blame
from rigor.kernels.rigorous.flight import Flight
from rigor.kernels.rigorous.forms import FormAlgebra
from rigor.proof.given import Box
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.proof.wide.proof import WideProof, failure_at
from rigor.proof.wide.records import Leg
from rigor.search.blame import expression_with
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING


class Sortie(NamedTuple):
    proof: WideProof
    # The choices that were asked for, and the steps that were taken with them.
    leg: Leg
    legs: tuple[Leg, ...]
    blame: Blame
    # Why it ended before all was shown, and the share of the horizon that it had covered.
    failure: Failure | None
    reached: float
    # If it diverged, its largest error as a share of that state's size.
    excess: float
    steps: int
    cost: float
    # Each state's largest magnitude, and the most strands, at the landmarks that were looked at.
    peaks: Floats
    strands: int


def fly(system: System, box: Box, leg: Leg, sizes: Floats, all_or_nothing: bool) -> Sortie:
    """It has diverged once an error outgrows its state's size. With `all_or_nothing`, it also
    ends where a limit is touched."""
    proof, traits = WideProof(system, box, leg), traits_of(system)
    wide, algebra, blame = proof.wide, proof.wide.algebra, Blame(len(box))
    work, peaks, strands = cost_of(algebra), np.zeros(wide.loop.size), 1
    flight, failure, excess = proof.launched(leg), None, 0.0
    flight.blame = blame
    while flight.strands and not (failure or flight.lost):
        flight.advance(flight.mark + _stride(flight))
        strands = max(strands, len(flight.strands))
        for strand in flight.strands[:: 1 + len(flight.strands) // TUNING.patience]:
            peaks = np.fmax(peaks, abs(strand.ranges()).max(axis=1))
            terms, errors = strand.terms()
            errors += abs(terms[:, algebra.fixed :]).sum(axis=1)
            excess = max(excess, float((errors[: len(sizes)] / sizes).max()))
        if not excess <= TUNING.divergence:
            failure = Failure.of(Cause.ERROR_TOO_LARGE)
        if all_or_nothing and _touches(system, flight):
            failure = Failure.of(Cause.WITHIN_ERROR)
    time = traits.landmarks[min(flight.mark, flight.last)]
    if flight.loss:
        node, time = wide.node_at(*flight.loss[1:]), flight.loss[0]
        failure = failure_at(node)._replace(expression=expression_with(system, node))
    proof.absorb(flight, None)
    return Sortie(
        proof,
        leg,
        (leg._replace(until=flight.mark if flight.strands else None),),
        blame,
        failure and failure._replace(time=time),
        time / traits.horizon if failure else 1.0,
        excess if excess > TUNING.divergence else 0.0,
        flight.steps,
        cost_of(algebra) - work + TUNING.step_cost,
        peaks,
        strands,
    )


def _stride(flight: Flight) -> int:
    return 1 + min(flight.mark // TUNING.patience, flight.last // TUNING.looks)


def cost_of(work: FormAlgebra | Blame) -> float:
    return TUNING.form_cost * work.made + TUNING.weight_cost * work.products


def _touches(system: System, flight: Flight) -> bool:
    """Whether some strand may break a limit, and is not yet seen to."""
    return any(
        requirement.when in ("always", "end") and track.highest > 0 >= track.witness
        for strand in (*flight.strands, *flight.done)
        for requirement, track in zip(system.problem.requirements, strand.tracks, strict=True)
    )
