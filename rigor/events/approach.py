"""Locates a closest approach, or a peak: an isolated least value of a requirement's score.

The surface is minus the score's rate. Take a stretch of time on which it is continuous, starts
positive, ends negative, and falls wherever it may be zero. Two zeros in a row cannot both be
falls, so it has exactly one, and there the score is lower than anywhere else in the stretch.

A kink in the score is a choice in the surface. A stretch keeps to one branch of each.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from math import inf, nextafter
from typing import NamedTuple

from rigor.errors import EnclosureError
from rigor.events.location import Doubt, Location, Site, tile
from rigor.events.passage import TIGHT_REMEDY, Passage, hull, meet
from rigor.events.remainder import Modeller
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.piece import Piece
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import SLACK, Node
from rigor.model.problem import TIME, Requirement
from rigor.model.thresholds import below_thresholds
from rigor.proof.conditions import switches_with_time
from rigor.proof.crossing import CLOCK, RATE, SURFACE
from rigor.proof.extremum import Extremum
from rigor.proof.pieces import Gauge, Range
from rigor.proof.slabs import Scene, Slab
from rigor.proof.system import System

MAX_TIME_HALVINGS = 120
# The stretch reaches this many times the width of the likely times to either side of them.
REACH = 1.5


class Part(NamedTuple):
    piece: Piece
    slab: Slab
    # Parts with different epochs have a landmark between them, at which the surface may jump.
    epoch: int
    # The surface with its choices settled, or None if one of them is open.
    branch: Node | None


def locate_approach(passages: Sequence[Passage], requirement: Requirement) -> Location:
    rule, region = _Approach(passages[0].system, requirement), passages[0].region
    assert isinstance(region, Extremum)
    location = Location(rule.surface, tile(passages, rule, seek_global=region.covered))
    if not location.is_global:
        # Neighbouring cells may follow different extrema, unless the time's model can hold but one.
        remainder = Modeller(location).models([graph.variable(TIME)]).errors()[0]
        if not 2 * remainder < location.isolation:
            extrema = "minima" if region.least else "peaks"
            raise EnclosureError(f"two {extrema} may compete, each being the best for some starts")
    return location


def obstacle_to_approach(system: System, requirement: Requirement) -> str:
    """Why no box of starts can have a stationary point to map, or ""."""
    score = _score(system, requirement)
    if any(node.kind is kinds.CHOICE for node in graph.ordered([score])):
        return "its condition has a choice (`if` or `sign`), so it may jump"
    if score.variables <= system.steady:
        return "its value is constant between samples, so its extremum has no single time"
    if SLACK in score.variables or SLACK in below_thresholds(system.rate(score)).variables:
        return (
            "its value or the rate of that may jump at any time, with a disturbance, rounding, or "
            "a ReLU under continuous feedback"
        )
    return ""


def _score(system: System, requirement: Requirement) -> Node:
    margin = requirement.condition
    assert isinstance(margin, Node)
    margin = below_thresholds(
        system.lower(margin.args[0] if margin.kind is kinds.STRICT else margin)
    )
    return margin if requirement.when == "sometime" else -margin


class _Approach:
    """A `Rule`. The requirement's own region says where to look, and where else could be lower."""

    def __init__(self, system: System, requirement: Requirement) -> None:
        self.system, self.score = system, _score(system, requirement)
        self.surface = -below_thresholds(system.rate(self.score))
        self.program, self._gauges = system.program([self.surface]), dict[Node | None, Gauge]()
        timed = switches_with_time([self.surface])
        jumps = set(range(system.schedule.last + 1) if timed else ())
        if (self.score.variables | self.surface.variables) & {*system.held, *system.updates}:
            jumps |= system.samples
        self.jumps = sorted(jumps)
        self.noun = "closest approach" if requirement.when == "sometime" else "peak"

    def __call__(self, cell: Passage) -> tuple[Site | Doubt, list[Model]]:
        region = cell.region
        assert isinstance(region, Extremum)
        if not region.pieces:
            return Doubt(f"the flow stops before the window opens; {TIGHT_REMEDY}", True), []
        guide, likely = _likely_times(region)
        width = likely[1] - likely[0]
        slabs = cell.slabs_meeting((likely[0] - REACH * width, likely[1] + REACH * width))
        parts = [
            self._part(slab)
            for slab in slabs
            if not slab.instant and region.first <= slab.mark < region.last
        ]
        parts = self._settled(parts, width)
        run = _run_around(parts, guide)
        zeros = [piece for piece in run if not _has_sign(piece)]
        pieces = zeros or [part.piece for part in parts]
        models = [piece.values.take([SURFACE]) for piece in pieces if piece.values]
        site = self._site(run, zeros, region)
        return site or self._doubt(region, parts, likely), models

    def _part(self, slab: Slab) -> Part:
        branch = self._branch(slab)
        epoch = bisect_right(self.jumps, slab.mark)
        return Part(self._gauge(branch).on(slab), slab, epoch, branch)

    def _branch(self, slab: Slab) -> Node | None:
        if not self.program.has_choices:
            return self.surface
        try:
            (outcome,) = self.program.outcomes(
                Scene(self.system, slab.joined()), slab.moment.chosen
            )
        except EnclosureError:
            return None
        return None if SLACK in outcome.roots[0].variables else outcome.roots[0]

    def _gauge(self, branch: Node | None) -> Gauge:
        if branch not in self._gauges:
            lanes = (
                [branch, self.system.rate(branch)] if branch else [self.surface, graph.number(0)]
            )
            # The score comes last, only so that it is proved defined wherever its rate is used.
            self._gauges[branch] = Gauge(self.system, [*lanes, graph.variable(TIME), self.score])
        return self._gauges[branch]

    def _halves(self, part: Part) -> list[Part]:
        gauge = self._gauge(part.branch)
        slabs = [part.slab.half(gauge.time, upper) for upper in (False, True)]
        if part.branch is None:
            return list(map(self._part, slabs))
        pairs = zip(gauge.halves_in_time(part.piece), slabs, strict=True)
        return [part._replace(piece=piece, slab=slab) for piece, slab in pairs]

    def _settled(self, parts: list[Part], width: float) -> list[Part]:
        """Halves parts in time, in generations, while that may reveal the surface's sign."""
        budget = MAX_TIME_HALVINGS
        while budget > 0:
            coarse = [_is_coarse(part, width) for part in parts]
            if not any(coarse):
                break
            budget -= sum(coarse)
            parts = [
                half
                for part, split in zip(parts, coarse, strict=True)
                for half in (self._halves(part) if split else [part])
            ]
        return parts

    def _site(self, run: list[Piece], zeros: list[Piece], region: Extremum) -> Site | None:
        if not (zeros and run[0].whole[SURFACE][0] > 0 > run[-1].whole[SURFACE][1]):
            return None
        first, last = run[0].values, run[-1].values
        assert first is not None and last is not None
        # Every start's stretch contains [opens, closes].
        opens, closes = (
            region.gauge.section(first, -1)[CLOCK][1],
            region.gauge.section(last, 1)[CLOCK][0],
        )
        times = hull(piece.whole[CLOCK] for piece in zeros)
        isolation = nextafter(min(times[0] - opens, closes - times[1]), -inf)
        if not isolation > (times[1] - times[0]) / 2:
            return None
        lowest = region.finding().times
        return Site(times, opens < lowest[0] and lowest[1] < closes, isolation)

    def _doubt(self, region: Extremum, parts: list[Part], likely: Range) -> Doubt:
        ends = [approximate(self.system.landmarks[mark]) for mark in (region.first, region.last)]
        # Where the surface keeps one sign, smaller cells will find no zero either.
        final = all(_has_sign(part.piece) for part in parts)
        for before, after in pairwise(parts):
            falls = before.piece.whole[SURFACE][1] > 0 > after.piece.whole[SURFACE][0]
            if falls and before.epoch != after.epoch:
                cause = f"the {self.noun} may be at a sample or a switch, where the rate jumps"
                return Doubt(cause, final)
        if any(p.branch is None and meet(p.piece.whole[CLOCK], likely) for p in parts):
            return Doubt(f"the {self.noun} may be at a kink, where the rate jumps")
        if not region.covered and parts and meet(parts[-1].piece.whole[CLOCK], likely):
            return Doubt(f"the flow stops before the {self.noun} is passed; {TIGHT_REMEDY}", final)
        if any(meet(likely, (end, end)) for end in ends):
            cause = f"the {self.noun} may be at an end of the requirement's window"
            return Doubt(f"{cause}; widen `during` or the horizon", final)
        failure = next((part.piece.failure for part in parts if part.piece.failure), "")
        flat = "the second derivative is not proved nonzero"
        return Doubt(f"the {self.noun} near t = {likely[0]:.6g} is not isolated: {failure or flat}")


def _likely_times(region: Extremum) -> tuple[float, Range]:
    """The time of the best witness, and the unbroken times around it that may be better still."""
    best = min(region.pieces, key=lambda piece: piece.middle_high)
    if best.values is None:
        return 0.0, (0.0, 0.0)
    likely, spans = best.whole[0], sorted(p.whole[0] for p in region.pieces if p.values)
    for span in spans + spans[::-1]:
        likely = hull([likely, span]) if meet(likely, span) else likely
    return sum(best.middle[0]) / 2, likely


def _has_sign(piece: Piece) -> bool:
    low, high = piece.whole[SURFACE]
    return low > 0 or high < 0


def _is_coarse(part: Part, width: float) -> bool:
    piece = part.piece
    if piece.values is None:
        return True
    if part.branch is None:
        return piece.whole[CLOCK][1] - piece.whole[CLOCK][0] > width / 8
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
        piece, _, epoch, branch = parts[index]
        alike = epoch == parts[centre].epoch and branch is parts[centre].branch
        return alike and branch is not None and (_has_sign(piece) or piece.whole[RATE][1] < 0)

    known = [index for index, part in enumerate(parts) if part.piece.values]
    if not known or not belongs(centre := min(known, key=distance)):
        return []
    start = stop = centre
    while start > 0 and belongs(start - 1):
        start -= 1
    while stop + 1 < len(parts) and belongs(stop + 1):
        stop += 1
    return [part.piece for part in parts[start : stop + 1]]
