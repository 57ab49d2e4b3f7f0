"""Bounds how far expressions at the event lie from their fitted polynomials.

On each piece of the flow that may hold an event, y - M is levelled by a polynomial multiple of the
surface, which is chosen here to leave little. The largest enclosure bounds y - M.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from math import comb, inf
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rigor.errors import EnclosureError, Failure
from rigor.events.fit import SampledEvents, least_squares
from rigor.events.location import Location, Site
from rigor.events.passage import Guards, TimedSlab, busiest_axis, meet
from rigor.kernels.rigorous.model import Model, from_floats, join
from rigor.kernels.rigorous.piece import Piece
from rigor.kernels.rigorous.space import Space, space
from rigor.kernels.rigorous.states import Slab, halved
from rigor.model.graph import Node
from rigor.proof import cover
from rigor.proof.flow import halved_guards
from rigor.proof.pieces import Evaluator, Range
from rigor.proof.slabs import Floats
from rigor.proof.zeros import SURFACE, Meeting, levelled, meeting

MAX_ORDER, MAX_MONOMIALS, MAX_MULTIPLIER_TERMS = 12, 350, 60
MAX_HALVINGS = 400
# A piece is left alone once its bound is within this factor of what no halving could remove.
ALLOWED_RATIO = 2
# Nor is a bound pursued below this share of the expression's size.
FINE_ENOUGH = 2.0**-34


class FittedPiece(NamedTuple):
    """Part of a slab, with the fitted polynomials over it. Only events within `times` count."""

    slab: Slab
    guards: Guards
    fitted: Model
    times: Range
    halvings: tuple[int, ...]

    def halves(self, axis: int) -> list[FittedPiece]:
        halvings = tuple(count + (i == axis) for i, count in enumerate(self.halvings))
        patches = []
        for upper in (False, True):
            if (guards := halved_guards(self.guards, axis, upper)) is not None:
                slab, fitted = self.slab.half(axis, upper), halved(self.fitted, axis, upper)
                patches.append(FittedPiece(slab, guards, fitted, self.times, halvings))
        return patches


class Residual(NamedTuple):
    """For each expression, `bounds` holds for every event in the patch. The rest only steers."""

    patch: FittedPiece
    bounds: Floats
    # The part of `bounds` that comes from the flow's own error.
    floors: Floats
    # The surface, then each y - M.
    terms: Model | None
    failure: Failure | None = None


class Modeller:
    """Makes Taylor models, over the passage's box, of expressions at a located event."""

    def __init__(self, location: Location) -> None:
        self.system, self.surface = location.system, location.surface
        self.axes = len(self.system.problem.domain)
        order = _order_within(MAX_MONOMIALS, self.axes + 1, MAX_ORDER)
        self.monomials, self.work = (
            space((1,) * self.axes, order),
            space((1,) * (self.axes + 1), order),
        )
        # No halving removes a jump.
        self.halvings = MAX_HALVINGS // 8 if location.is_mixed else MAX_HALVINGS
        self.history, self.samples = _candidates(location), SampledEvents(location, self.monomials)

    def models(self, nodes: Sequence[Node]) -> Model:
        """One lane for each of the problem's nodes."""
        # On a busy machine, BLAS threads that wait for one another make fits many times slower.
        with threadpool_limits(1):
            return self._models([self.system.lower(node) for node in nodes])

    def _models(self, lowered: list[Node]) -> Model:
        coefficients, misses = self.samples.fit(lowered)
        evaluator = Evaluator(self.system, [self.surface, *lowered])
        # The same polynomials, with time as one more variable that they do not use.
        rows = self.work.locate(np.pad(self.monomials.exponents, ((0, 0), (0, 1))))
        padded = np.zeros((self.work.size, len(lowered)))
        padded[rows] = coefficients
        patches = self._patches(from_floats(self.system.backend, self.work, padded))
        relative = max(FINE_ENOUGH, 2.0 ** (12 - self.system.backend.precision))
        bounds = self._bound(
            evaluator, patches, misses + relative * abs(coefficients).sum(0) + 1e-290
        )
        return from_floats(self.system.backend, self.monomials, coefficients).widened(bounds)

    def _patches(self, fitted: Model) -> list[FittedPiece]:
        patches = []
        for path, times, (slab, guards, _, _) in self.history:
            local = fitted
            for turn in map(cover.turn, path):
                local = halved(local, *turn)
            patches.append(FittedPiece(slab, guards, local, times, (0,) * (self.axes + 1)))
        return patches

    def _bound(self, evaluator: Evaluator, patches: list[FittedPiece], misses: Floats) -> Floats:
        """Halves the worst patch again and again. The patches always cover every event."""
        residuals = self._residuals(evaluator, patches)
        for turn in range(self.halvings + len(patches)):
            bounds = np.array([residual.bounds for residual in residuals])
            floor = np.max([residual.floors for residual in residuals], axis=0)
            excess = bounds / (ALLOWED_RATIO * (misses + floor))
            # The expressions take turns, so that one whose bound cannot fall starves no other.
            loose = np.flatnonzero(~(excess.max(axis=0) <= 1)).tolist()
            if not loose:
                break
            lane = loose[turn % len(loose)]
            worst = int(excess[:, lane].argmax())
            patch, _, _, terms, _ = residuals.pop(worst)
            guide = [terms.take([0, 1 + lane])] if terms else _overhang(patch)
            axis = busiest_axis(guide, patch.halvings)
            residuals += self._residuals(evaluator, patch.halves(axis))
        largest: Floats = np.max([residual.bounds for residual in residuals], axis=0)
        if not np.isfinite(largest).all():
            cause = next((r.failure for r in residuals if r.failure), "a value is too large")
            raise EnclosureError(f"an expression cannot be enclosed at the event: {cause}")
        return largest

    def _residuals(self, evaluator: Evaluator, patches: list[FittedPiece]) -> list[Residual]:
        """Those of the patches that may hold an event."""
        residuals = []
        for patch in patches:
            given, lanes = patch.slab.given, patch.fitted.lanes
            if not meet(given.ranges()[0], patch.times):
                continue
            piece = evaluator.on(patch.slab._replace(given=given.into(self.work)))
            side = meeting(piece.whole[SURFACE])
            if piece.values is None:
                unknown = np.full(lanes, inf)
                residuals.append(Residual(patch, unknown, np.zeros(lanes), None, piece.failure))
            elif side is not Meeting.ABOVE and (piece.jumped or side is not Meeting.BELOW):
                residuals.append(self._residual(patch, piece, piece.values))
        return residuals

    def _residual(self, patch: FittedPiece, piece: Piece, values: Model) -> Residual:
        gaps = values.take(list(range(1, values.lanes))) - patch.fitted
        terms = join([surface := values.take([SURFACE]), gaps])
        multipliers = np.pad(_multipliers(surface, gaps), ((0, 0), (1, 0)))
        bounds = np.fmin(terms.magnitudes(), levelled(piece, terms, multipliers).magnitudes())[1:]
        inherited = np.array(piece.errors) * _flow_share(patch.slab, self.work)
        floors = inherited + (not piece.jumped) * abs(multipliers[0]) * inherited[SURFACE]
        return Residual(
            patch, np.where(np.isnan(bounds), inf, bounds), np.nan_to_num(floors[1:]), terms
        )


def _candidates(location: Location) -> list[tuple[str, Range, TimedSlab]]:
    """Each cell's path and times, with each slab that may hold one of its events."""
    # Strands that part only after the event share its slabs.
    found: dict[tuple[str, Range, int], TimedSlab | None] = {}
    for passage, sites in location.tilings:
        for path, site in sites.items():
            for timed in passage.history_meeting(site.times):
                if _may_hold(timed, site) and (key := (path, site.times, id(timed))) not in found:
                    found[key] = timed.over(passage.path + path)
    return [(path, times, timed) for (path, times, _), timed in found.items() if timed]


def _overhang(patch: FittedPiece) -> list[Model]:
    """Its clock, if that reaches far past the events' times, where nothing need be defined."""
    clock = patch.slab.given.take([0])
    (first, last), (low, high) = clock.ranges()[0], patch.times
    return [clock] if last - first > ALLOWED_RATIO * (high - low) else []


def _may_hold(timed: TimedSlab, site: Site) -> bool:
    return site.in_jump if timed.slab.moment.jumped else site.at_zero


def _flow_share(slab: Slab, work: Space) -> float:
    """Roughly, how much of the states' error over `work` is the flow's, and not truncation."""
    shares = []
    for states, box in slab.groups:
        flow = np.array(box) + 2.0**-45 * states.magnitudes() + 1e-290
        shares.append((flow / (flow + states.into(work).errors())).min())
    return float(min(shares))


def _order_within(terms: int, variables: int, highest: int) -> int:
    return max(p for p in range(1, highest + 1) if p == 1 or comb(p + variables, p) <= terms)


@lru_cache(maxsize=16)
def _products(work: Space) -> tuple[np.typing.NDArray[np.int64], int]:
    """Where each monomial times each of a multiplier's lies, as [multiplier's][monomial], in a
    list of monomials that starts with those of `work`; and that list's length."""
    variables = len(work.weights)
    order = _order_within(MAX_MULTIPLIER_TERMS, variables, max(1, work.order // 2))
    factors = work.exponents[: comb(order + variables, order)]
    products = (factors[:, None] + work.exponents).reshape(-1, variables)
    rows = work.locate(products)
    beyond, places = np.unique(products[rows < 0], axis=0, return_inverse=True)
    rows[rows < 0] = work.size + places.ravel()
    return rows.reshape(len(factors), work.size), work.size + len(beyond)


def _multipliers(surface: Model, gaps: Model) -> Floats:
    """Coefficients of polynomials k that make gaps - k surface small. Any would be sound."""
    rows, size = _products(surface.space)
    count, terms = len(rows), surface.floats()[:, 0]
    matrix, wanted = np.zeros((size + count, count)), np.zeros((size + count, gaps.lanes))
    matrix[rows, np.arange(count)[:, None]] = terms
    # Each coefficient of k also pays for the surface's remainder.
    matrix[size:] = np.eye(count) * surface.errors()[0]
    wanted[: gaps.space.size] = gaps.floats()
    multipliers = np.zeros((gaps.space.size, gaps.lanes))
    multipliers[:count] = least_squares(matrix, wanted)
    return np.nan_to_num(multipliers, posinf=0, neginf=0)
