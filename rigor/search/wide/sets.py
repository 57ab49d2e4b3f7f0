"""Guesses sets for the rule "contain": one that joins strands, and ones that leaves can share."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache, partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rigor.kernels.rigorous.flight import Flight
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.proof.wide.loop import WideSystem, wide_system
from rigor.proof.wide.proof import WideProof, flown, residuals
from rigor.proof.wide.records import Leg, Rows, TargetSet
from rigor.search.claims import claims_of
from rigor.search.points import box_at
from rigor.search.stepping.costs import cost_of
from rigor.search.survey import corners_of
from rigor.search.tuning import TINY, TUNING


class Funnel(NamedTuple):
    """From this set at this landmark, the leg shows all that is still to be shown."""

    mark: int
    target: TargetSet
    leg: Leg


def joining(wide: WideSystem, flight: Flight, sizes: Floats) -> TargetSet | None:
    """A set that holds all the flight's strands, if its errors are not much larger than theirs."""
    rows, fixed = slice(1, 1 + wide.rows_at(flight.mark)), wide.polynomial
    strands, whole = flight.strands, np.tile([-1.0, 1.0], (wide.algebra.axes, 1))
    ranges = np.array([strand.ranges()[rows] for strand in strands])
    if not np.isfinite(ranges).all():
        return None
    widest = max(strands, key=lambda strand: np.ptp(strand.box, axis=1).prod())
    centre = widest.moved(whole).terms()[0][rows, :fixed]
    # A mode or a counter stays exact.
    is_exact = np.ptp(ranges, axis=(0, 2)) == 0
    centre[is_exact], centre[is_exact, 0] = 0, ranges[0, is_exact, 0]
    terms = [strand.terms()[0][rows] * ~is_exact[:, None] for strand in strands]
    rounding = TUNING.rounding_size * abs(ranges).max(axis=(0, 2)) * ~is_exact
    own = np.max([abs(each[:, fixed:]).sum(axis=1) for each in terms], axis=0)
    scale = np.where(np.isfinite(sizes[rows]), sizes[rows], 0)[: len(own)]
    allowed = TUNING.joined_error * own + 2 * rounding
    allowed[: len(scale)] += TUNING.least_gain * scale
    if (np.ptp(ranges, axis=(0, 2)) / 2 > abs(centre[:, 1:]).sum(axis=1) + allowed).any():
        return None
    for strand, each in zip(strands, terms, strict=True):
        each[:, :fixed] -= widest.moved(strand.box).terms()[0][rows, :fixed] * ~is_exact[:, None]
    basis = _principal_axes(np.hstack(terms), rounding, 0.0)
    # Proving the set's size is dear, so it is first estimated.
    inverse = np.linalg.pinv(basis)
    reach = np.max([abs(inverse @ each).sum(axis=1) for each in terms], axis=0)
    if not (abs(basis) @ reach <= allowed).all():
        return None
    y, z = residuals(wide, TargetSet(_rows(centre), _rows(basis), (0.0,) * len(centre)), flight)
    # With room for another arithmetic.
    basis *= (1 + TUNING.noticeable) * abs(y).max(axis=(0, 2), initial=0)
    box = 2 * abs(z).max(axis=(0, 2)) + rounding
    if not (abs(basis).sum(axis=1) + box <= allowed).all():
        return None
    return TargetSet(_rows(centre), _rows(basis), tuple(box.tolist()))


def funnel_marks(wide: WideSystem) -> list[int]:
    """Later than these, too little of a flight is left to save."""
    marks = {wide.loop.last * k // (2 * TUNING.patience) for k in range(1, TUNING.patience + 2)}
    return sorted(marks - {0})


@lru_cache(maxsize=4)
def funnels(system: System, leg: Leg) -> tuple[Funnel, ...]:
    """Around the runs from a few corners, at the first landmarks from which that is enough."""
    wide, axes = wide_system(system), len(system.starts)
    corners = corners_of(axes, np.random.default_rng(0), TUNING.patience).astype(int)
    boxes = [
        box_at(system.problem, list(map(Fraction, x.tolist()))) for x in [*corners, *(1 - corners)]
    ]
    pilots = [WideProof(system, box, leg).launched(leg) for box in boxes]
    guesses, limit = list[Funnel](), cost_of(wide.algebra) + TUNING.task_cost
    for mark in funnel_marks(wide):
        for pilot in pilots:
            pilot.advance(mark)
        if any(pilot.done or pilot.lost for pilot in pilots) or cost_of(wide.algebra) > limit:
            break
        if target := _around(wide, pilots, mark):
            guesses.append(Funnel(mark, target, leg))
    # The latest is the likeliest to suffice.
    return tuple(takewhile(partial(_suffices, system), reversed(guesses)))


def _around(wide: WideSystem, pilots: Sequence[Flight], mark: int) -> TargetSet | None:
    rows, fixed = slice(1, 1 + wide.rows_at(mark)), wide.polynomial
    forms = [strand.terms()[0][rows] for pilot in pilots for strand in pilot.strands]
    points = np.column_stack([terms[:, 0] for terms in forms])
    centre = (points.min(axis=1) + points.max(axis=1))[:, None] / 2
    clouds = [np.hstack([terms[:, :1] - centre, terms[:, fixed:]]) for terms in forms]
    rounding = TUNING.rounding_size * abs(points).max(axis=1)
    if not np.isfinite(rounding).all():
        return None
    # A leaf's errors reach across the directions in which single runs lie thin.
    basis = _principal_axes(np.hstack(clouds), rounding, TUNING.negligible)
    inverse = np.linalg.pinv(basis)
    basis *= 2 * max(abs(inverse @ cloud).sum(axis=1).max(initial=0) for cloud in clouds)
    return TargetSet(_rows(centre), _rows(basis), tuple(rounding.tolist()))


def _suffices(system: System, funnel: Funnel) -> bool:
    corner = box_at(system.problem, [Fraction(0)] * len(system.starts))
    proof = WideProof(system, corner, funnel.leg)
    proof.mark, proof.start = funnel.mark, funnel.target
    proof.absorb(flown(proof.launched(funnel.leg), funnel.leg), None)
    pairs = zip(claims_of(system).findings(proof.evidence()), proof.wide.window_ends, strict=True)
    return all(found.holds or end < funnel.mark for found, end in pairs)


def _principal_axes(generators: Floats, rounding: Floats, thinnest: float) -> Floats:
    """In each state's own scale. A state that varies by no more than its rounding has none."""
    scales = np.linalg.norm(generators, axis=1)
    scales *= scales > rounding
    scaled = (generators / (scales[:, None] + TINY))[scales > 0]
    variances, axes = np.linalg.eigh(scaled @ scaled.T)
    lengths = np.sqrt(np.maximum(variances, TUNING.rounding_size))
    basis = np.zeros((len(scales), len(lengths)))
    basis[scales > 0] = axes * np.maximum(lengths, thinnest * lengths.max(initial=0))
    basis *= scales[:, None]
    return basis


def _rows(matrix: Floats) -> Rows:
    return tuple(map(tuple, matrix.tolist()))
