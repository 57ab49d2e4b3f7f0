"""Flies one box by the wide flow, and gives up early on a flight that can no longer succeed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rigor.errors import Cause, Failure
from rigor.kernels.guesses.blame import Blame
from rigor.kernels.rigorous.flight import Flight
from rigor.proof.given import Box
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.proof.wide.proof import WideProof, failure_at, has_spent_event, residuals
from rigor.proof.wide.records import Leg, TargetSet
from rigor.search.blame import expression_with
from rigor.search.stepping.costs import cost_of
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING
from rigor.search.wide.sets import Funnel, funnel_marks, funnels, joining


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
    # Each state's largest magnitude, at the landmarks that were looked at.
    peaks: Floats
    # The mean width of its last strands' boxes, as a share of each axis.
    widths: Floats


class Course(NamedTuple):
    """What a flight looks out for."""

    # It has diverged once an error outgrows its state's size.
    sizes: Floats
    # Whether it ends where a limit is touched.
    all_or_nothing: bool = False
    # Whether it joins its strands where it can, and whether it stops in a set that is proved.
    joins: bool = False
    shares: bool = False


def fly(system: System, box: Box, leg: Leg, course: Course) -> Sortie:
    sortie = _Pilot(system, box, leg, course).run()
    if sortie.failure and len(sortie.legs) > 1:
        again = _Pilot(system, box, leg, course._replace(joins=False)).run()
        return again._replace(cost=sortie.cost + again.cost)
    return sortie


class _Pilot:
    def __init__(self, system: System, box: Box, leg: Leg, course: Course) -> None:
        self.system, self.leg, self.course = system, leg, course
        self.proof, self.blame = WideProof(system, box, leg), Blame(len(box))
        self.wide, self.legs = self.proof.wide, list[Leg]()
        self.peaks, self.excess, self.steps = np.zeros(len(course.sizes)), 0.0, 0
        self.cost = TUNING.step_cost - cost_of(self.wide.algebra)
        self.marks = funnel_marks(self.wide) if course.shares else []

    def run(self) -> Sortie:
        flight, failure, funnel = self._launched(), None, None
        while flight.strands and not (failure or funnel or flight.lost):
            count = len(flight.strands)
            stops = [mark for mark in self.marks if mark > flight.mark]
            flight.advance(min([flight.mark + _stride(flight), *stops]))
            if failure := self._trouble(flight):
                break
            if has_spent_event(flight):
                continue
            funnel = self._funnel_around(flight)
            has_settled = 1 < count == len(flight.strands) and not (funnel or flight.lost)
            may_join = self.course.joins and has_settled and flight.mark <= flight.last
            if may_join and (target := joining(self.wide, flight, self.course.sizes)):
                self._land(flight, target)
                flight = self._launched()
        self._land(flight, funnel and funnel.target)
        cost = self.cost + cost_of(self.wide.algebra)
        if funnel:
            self.legs.append(funnel.leg)
            self.proof.take(funnel.leg)
        traits, strands = traits_of(self.system), (*flight.strands, *flight.done, *flight.lost)
        time = traits.landmarks[min(flight.mark, flight.last)]
        if flight.loss:
            node, time = self.wide.node_at(*flight.loss[1:]), flight.loss[0]
            failure = failure_at(node)._replace(expression=expression_with(self.system, node))
            failure = flight.obstacle or failure
        return Sortie(
            self.proof,
            self.leg,
            tuple(self.legs),
            self.blame,
            failure and failure._replace(time=time),
            time / traits.horizon if failure else 1.0,
            self.excess if self.excess > TUNING.divergence else 0.0,
            self.steps,
            cost,
            self.peaks,
            np.mean([np.ptp(each.box, axis=1) / 2 for each in strands], axis=0),
        )

    def _launched(self) -> Flight:
        flight = self.proof.launched(self.leg)
        flight.blame = self.blame
        return flight

    def _land(self, flight: Flight, target: TargetSet | None) -> None:
        self.proof.absorb(flight, target)
        until = flight.mark if flight.strands else None
        self.legs.append(self.leg._replace(until=until, into=target))
        self.steps += flight.steps

    def _trouble(self, flight: Flight) -> Failure | None:
        sizes = self.course.sizes
        for strand in flight.strands[:: 1 + len(flight.strands) // TUNING.patience]:
            self.peaks = np.fmax(self.peaks, abs(strand.ranges()[: len(sizes)]).max(axis=1))
            terms, errors = strand.terms()
            errors += abs(terms[:, self.wide.algebra.fixed :]).sum(axis=1)
            self.excess = max(self.excess, float((errors[: len(sizes)] / sizes).max()))
        if self.course.all_or_nothing and _touches(self.system, flight):
            return Failure.of(Cause.WITHIN_ERROR)
        return Failure.of(Cause.ERROR_TOO_LARGE) if self.excess > TUNING.divergence else None

    def _funnel_around(self, flight: Flight) -> Funnel | None:
        if not flight.strands or flight.lost or flight.mark not in self.marks:
            return None
        # Whether the funnels are at hand depends on the process, so their cost is not counted.
        self.cost += cost_of(self.wide.algebra)
        known = {each.mark: each for each in funnels(self.system, self.leg)}
        self.cost -= cost_of(self.wide.algebra)
        if not (funnel := known.get(flight.mark)):
            return None
        y, z = residuals(self.wide, funnel.target, flight)
        # With room for another arithmetic.
        fits = (abs(y) < 1 - TUNING.noticeable).all()
        return funnel if fits and (2 * abs(z) <= np.c_[list(funnel.target.box)]).all() else None


def _stride(flight: Flight) -> int:
    return 1 + min(flight.mark // TUNING.patience, flight.last // TUNING.looks)


def _touches(system: System, flight: Flight) -> bool:
    """Whether some strand may break a limit, and is not yet seen to."""
    return any(
        requirement.when in ("always", "end") and track.highest > 0 >= track.witness
        for strand in (*flight.strands, *flight.done)
        for requirement, track in zip(system.problem.requirements, strand.tracks, strict=True)
    )
