"""Locates a closest approach, or a peak: an isolated least value of a requirement's score.

The surface is minus the score's rate. Take a stretch of time on which it is continuous, starts
positive, ends negative, and falls wherever it may be zero. Two zeros in a row cannot both be
falls, so it has exactly one, and there the score is lower than anywhere else in the stretch.
"""

from __future__ import annotations

from itertools import pairwise
from math import inf, nextafter
from typing import NamedTuple

from cython_ext.model import Model
from rigor.errors import EnclosureError
from rigor.events.location import Doubt, Location, Site, tile
from rigor.events.passage import TIGHT_REMEDY, Passage, hull, meet
from rigor.events.remainder import Modeller
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import TIME, Requirement
from rigor.proof.crossing import CLOCK, RATE, SURFACE
from rigor.proof.extremum import Extremum
from rigor.proof.pieces import Gauge, Piece, Range

MAX_TIME_HALVINGS = 120
# The stretch reaches this many times the width of the likely times to either side of them.
REACH = 1.5


class Part(NamedTuple):
    piece: Piece
    # Parts with different epochs have a sample between them, at which the surface may jump.
    epoch: int


def locate_approach(passage: Passage, requirement: Requirement) -> Location:
    rule, region = _Approach(passage, requirement), passage.region
    assert isinstance(region, Extremum)
    location = Location(passage, rule.surface, tile(passage, rule, seek_global=region.covered))
    if not location.is_global:
        # Neighbouring cells may follow different extrema, unless the time's model can hold but one.
        remainder = Modeller(location).models([graph.variable(TIME)]).errors()[0]
        if not 2 * remainder < location.isolation:
            extrema = "minima" if region.least else "peaks"
            raise EnclosureError(f"two {extrema} may compete, each being the best for some starts")
    return location


class _Approach:
    """A `Rule`. The requirement's own region says where to look, and where else could be lower."""

    def __init__(self, passage: Passage, requirement: Requirement) -> None:
        system, least = passage.system, requirement.when == "sometime"
        assert isinstance(requirement.condition, Node)
        score = system.lower(requirement.condition) * (1 if least else -1)
        self.surface = -system.rate(score)
        # The score comes last, only so that it is proved defined wherever its rate is used.
        lanes = [self.surface, system.rate(self.surface), graph.variable(TIME), score]
        self.gauge = Gauge(system, lanes)
        held = system.problem.outputs if system.problem.period is not None else ()
        jumps = not (score.variables | self.surface.variables).isdisjoint(held)
        self.jumps = sorted(system.samples) if jumps else []
        self.noun = "closest approach" if least else "peak"

    def __call__(self, cell: Passage) -> tuple[Site | Doubt, list[Model]]:
        region = cell.region
        assert isinstance(region, Extremum)
        if not region.pieces:
            return Doubt(f"the flow stops before the window opens; {TIGHT_REMEDY}", True), []
        guide, likely = _likely_times(region)
        width = likely[1] - likely[0]
        slabs = cell.slabs_meeting((likely[0] - REACH * width, likely[1] + REACH * width))
        parts = [
            Part(self.gauge.on(slab), sum(jump <= slab.mark for jump in self.jumps))
            for slab in slabs
            if not slab.instant and region.first <= slab.mark < region.last
        ]
        parts = self._settled(parts, width)
        run = _run_around(parts, guide)
        zeros = [piece for piece in run if not _has_sign(piece)]
        models = [p.values.take([SURFACE]) for p in zeros or (p for p, _ in parts) if p.values]
        site = self._site(run, zeros, region)
        return site or self._doubt(cell, region, parts, likely), models

    def _settled(self, parts: list[Part], width: float) -> list[Part]:
        """Halves parts in time, in generations, while that may reveal the surface's sign."""
        budget = MAX_TIME_HALVINGS
        while budget > 0:
            coarse = [_is_coarse(part.piece, width) for part in parts]
            if not any(coarse):
                break
            budget -= sum(coarse)
            parts = [
                Part(half, epoch)
                for (piece, epoch), split in zip(parts, coarse, strict=True)
                for half in (self.gauge.halves_in_time(piece) if split else [piece])
            ]
        return parts

    def _site(self, run: list[Piece], zeros: list[Piece], region: Extremum) -> Site | None:
        if not (zeros and run[0].whole[SURFACE][0] > 0 > run[-1].whole[SURFACE][1]):
            return None
        first, last = run[0].values, run[-1].values
        assert first is not None and last is not None
        # Every start's stretch contains [opens, closes].
        opens, closes = (
            self.gauge.section(first, -1)[CLOCK][1],
            self.gauge.section(last, 1)[CLOCK][0],
        )
        times = hull(piece.whole[CLOCK] for piece in zeros)
        isolation = nextafter(min(times[0] - opens, closes - times[1]), -inf)
        if not isolation > (times[1] - times[0]) / 2:
            return None
        lowest = region.finding().times
        return Site(times, opens < lowest[0] and lowest[1] < closes, isolation)

    def _doubt(self, cell: Passage, region: Extremum, parts: list[Part], likely: Range) -> Doubt:
        ends = [approximate(cell.system.landmarks[mark]) for mark in (region.first, region.last)]
        # Where the surface keeps one sign, smaller cells will find no zero either.
        final = all(_has_sign(piece) for piece, _ in parts)
        for before, after in pairwise(parts):
            falls = before.piece.whole[SURFACE][1] > 0 > after.piece.whole[SURFACE][0]
            if falls and before.epoch != after.epoch:
                return Doubt(f"the {self.noun} may be at a sample, where the rate jumps", final)
        if not region.covered and parts and meet(parts[-1].piece.whole[CLOCK], likely):
            return Doubt(f"the flow stops before the {self.noun} is passed; {TIGHT_REMEDY}", final)
        if any(meet(likely, (end, end)) for end in ends):
            cause = f"the {self.noun} may be at an end of the requirement's window"
            return Doubt(f"{cause}; widen `during` or the horizon", final)
        failure = next((piece.failure for piece, _ in parts if piece.failure), "")
        flat = "the second derivative is not proved nonzero"
        return Doubt(f"the {self.noun} near t = {likely[0]:.6g} is not isolated: {failure or flat}")


def _likely_times(region: Extremum) -> tuple[float, Range]:
    """The time of the best witness, and the unbroken times around it that may be better still."""
    best = min(region.pieces, key=lambda piece: region.score(piece.middle)[1])
    if best.values is None:
        return 0.0, (0.0, 0.0)
    likely, spans = best.whole[0], sorted(p.whole[0] for p in region.pieces if p.values)
    for span in spans + spans[::-1]:
        likely = hull([likely, span]) if meet(likely, span) else likely
    return sum(best.middle[0]) / 2, likely


def _has_sign(piece: Piece) -> bool:
    low, high = piece.whole[SURFACE]
    return low > 0 or high < 0


def _is_coarse(piece: Piece, width: float) -> bool:
    if piece.values is None:
        return True
    if _has_sign(piece) or piece.whole[RATE][0] > 0:
        return False
    falls = piece.whole[RATE][1] < 0
    if not falls and piece.middle[RATE][1] < 0:
        return True
    whole, middle, duration = (
        high - low
        for low, high in (piece.whole[SURFACE], piece.middle[SURFACE], piece.whole[CLOCK])
    )
    return (whole > 1.5 * middle or piece.looseness > middle / 8) and duration > width / 8


def _run_around(parts: list[Part], guide: float) -> list[Piece]:
    """The unbroken pieces around a time where the surface is continuous, and any zero a fall."""

    def distance(index: int) -> float:
        return abs(sum(parts[index].piece.middle[CLOCK]) / 2 - guide)

    def belongs(index: int) -> bool:
        piece, epoch = parts[index]
        return epoch == parts[centre].epoch and (_has_sign(piece) or piece.whole[RATE][1] < 0)

    known = [index for index, part in enumerate(parts) if part.piece.values]
    if not known or not belongs(centre := min(known, key=distance)):
        return []
    start = stop = centre
    while start > 0 and belongs(start - 1):
        start -= 1
    while stop + 1 < len(parts) and belongs(stop + 1):
        stop += 1
    return [part.piece for part in parts[start : stop + 1]]
