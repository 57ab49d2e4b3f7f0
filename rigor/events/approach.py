"""Locates a closest approach, or a peak: an isolated least value of a requirement's score.

The surface is minus the score's rate. If its bracket within a stretch of time is transversal, it
has exactly one zero there, at which the score is lower than anywhere else in the stretch.

A kink in the score is a choice in the surface. A stretch keeps to one branch of each.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from math import inf, nextafter
from typing import NamedTuple

from rigor.errors import EnclosureError
from rigor.events.location import Location, Site, Unlocated, tile
from rigor.events.passage import TIGHT_REMEDY, Passage, hull, meet
from rigor.events.remainder import Modeller
from rigor.kernels.rigorous.gauge import joined
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.piece import Piece
from rigor.kernels.rigorous.states import Slab
from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.graph import SLACK, Node
from rigor.model.problem import TIME, Requirement
from rigor.model.thresholds import below_thresholds
from rigor.proof.conditions import switches_with_time
from rigor.proof.extremum import Extremum
from rigor.proof.pieces import Evaluator, Range
from rigor.proof.slabs import Scene
from rigor.proof.system import System
from rigor.proof.zeros import CLOCK, RATE, SURFACE, Meeting, at_crossing, bracket, meeting

MAX_TIME_HALVINGS = 120
# The stretch reaches this many times the width of the likely times to either side of them.
REACH = 1.5


class ApproachPiece(NamedTuple):
    piece: Piece
    slab: Slab
    # Parts with different epochs have a landmark between them, at which the surface may jump.
    epoch: int
    # The surface with its choices settled, or None if one of them is open.
    branch: Node | None


def locate_approach(passages: Sequence[Passage], requirement: Requirement) -> Location:
    rule, monitor = _ClosestApproach(passages[0].system, requirement), passages[0].monitor
    assert isinstance(monitor, Extremum)
    location = Location(rule.surface, tile(passages, rule, seek_global=monitor.covered))
    if not location.is_global:
        # Neighbouring cells may follow different extrema, unless the time's model can hold but one.
        remainder = Modeller(location).models([graph.variable(TIME)]).errors()[0]
        if not 2 * remainder < location.isolation:
            extrema = "minima" if monitor.least else "peaks"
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
    excess = requirement.condition
    assert isinstance(excess, Node)
    excess = below_thresholds(
        system.lower(excess.args[0] if excess.kind is kinds.STRICT else excess)
    )
    return excess if requirement.when == "sometime" else -excess


class _ClosestApproach:
    """A `Rule`. The requirement's own monitor says where to look, and where else could be lower."""

    def __init__(self, system: System, requirement: Requirement) -> None:
        self.system, self.score = system, _score(system, requirement)
        self.surface = -below_thresholds(system.rate(self.score))
        self.program, self._evaluators = (
            system.program([self.surface]),
            dict[Node | None, Evaluator](),
        )
        timed = switches_with_time([self.surface])
        jumps = set(range(system.schedule.last + 1) if timed else ())
        if (self.score.variables | self.surface.variables) & {*system.held, *system.updates}:
            jumps |= system.samples
        self.jumps = sorted(jumps)
        self.noun = "closest approach" if requirement.when == "sometime" else "peak"

    def __call__(self, cell: Passage) -> tuple[Site | Unlocated, list[Model]]:
        monitor = cell.monitor
        assert isinstance(monitor, Extremum)
        if not monitor.pieces:
            return Unlocated(f"the flow stops before the window opens; {TIGHT_REMEDY}", True), []
        guide, likely = _likely_times(monitor)
        width = likely[1] - likely[0]
        slabs = cell.slabs_meeting((likely[0] - REACH * width, likely[1] + REACH * width))
        parts = [
            self._part(slab)
            for slab in slabs
            if not slab.instant and monitor.first <= slab.mark < monitor.last
        ]
        parts = self._settled(parts, width)
        run = _run_around(parts, guide)
        zeros, crossed = bracket(run)
        pieces = zeros or [part.piece for part in parts]
        models = [piece.values.take([SURFACE]) for piece in pieces if piece.values]
        is_located = crossed and _meeting(run[0]) is Meeting.ABOVE
        site = self._site(run, zeros, monitor) if is_located else None
        return site or self._doubt(monitor, parts, likely), models

    def _part(self, slab: Slab) -> ApproachPiece:
        branch = self._branch(slab)
        epoch = bisect_right(self.jumps, slab.mark)
        return ApproachPiece(self._evaluator(branch).on(slab), slab, epoch, branch)

    def _branch(self, slab: Slab) -> Node | None:
        if not self.program.has_choices:
            return self.surface
        try:
            (outcome,) = self.program.outcomes(Scene(self.system, joined(slab)), slab.moment.chosen)
        except EnclosureError:
            return None
        return None if SLACK in outcome.roots[0].variables else outcome.roots[0]

    def _evaluator(self, branch: Node | None) -> Evaluator:
        if branch not in self._evaluators:
            lanes = (
                [branch, self.system.rate(branch)] if branch else [self.surface, graph.number(0)]
            )
            # The score comes last, only so that it is proved defined wherever its rate is used.
            self._evaluators[branch] = Evaluator(
                self.system, [*lanes, graph.variable(TIME), self.score]
            )
        return self._evaluators[branch]

    def _halves(self, part: ApproachPiece) -> list[ApproachPiece]:
        evaluator = self._evaluator(part.branch)
        slabs = [part.slab.half(evaluator.time, upper) for upper in (False, True)]
        if part.branch is None:
            return list(map(self._part, slabs))
        pairs = zip(evaluator.halves_in_time(part.piece), slabs, strict=True)
        return [part._replace(piece=piece, slab=slab) for piece, slab in pairs]

    def _settled(self, parts: list[ApproachPiece], width: float) -> list[ApproachPiece]:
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

    def _site(self, run: list[Piece], zeros: list[Piece], monitor: Extremum) -> Site | None:
        first, last = run[0].values, run[-1].values
        assert first is not None and last is not None
        # Every start's stretch contains [opens, closes].
        opens, closes = (
            monitor.evaluator.section(first, -1)[CLOCK][1],
            monitor.evaluator.section(last, 1)[CLOCK][0],
        )
        times = hull(at_crossing(piece)[0][CLOCK] for piece in zeros)
        isolation = nextafter(min(times[0] - opens, closes - times[1]), -inf)
        if not isolation > (times[1] - times[0]) / 2:
            return None
        lowest = monitor.finding().times
        return Site(times, opens < lowest[0] and lowest[1] < closes, isolation)

    def _doubt(self, monitor: Extremum, parts: list[ApproachPiece], likely: Range) -> Unlocated:
        ends = [approximate(self.system.landmarks[mark]) for mark in (monitor.first, monitor.last)]
        # Where the surface keeps one sign, smaller cells will find no zero either.
        final = all(_has_sign(part.piece) for part in parts)
        for before, after in pairwise(parts):
            falls = before.piece.whole[SURFACE][1] > 0 > after.piece.whole[SURFACE][0]
            if falls and before.epoch != after.epoch:
                cause = f"the {self.noun} may be at a sample or a switch, where the rate jumps"
                return Unlocated(cause, final)
        if any(p.branch is None and meet(p.piece.whole[CLOCK], likely) for p in parts):
            return Unlocated(f"the {self.noun} may be at a kink, where the rate jumps")
        if not monitor.covered and parts and meet(parts[-1].piece.whole[CLOCK], likely):
            return Unlocated(
                f"the flow stops before the {self.noun} is passed; {TIGHT_REMEDY}", final
            )
        if any(meet(likely, (end, end)) for end in ends):
            cause = f"the {self.noun} may be at an end of the requirement's window"
            return Unlocated(f"{cause}; widen `during` or the horizon", final)
        failure = next((part.piece.failure for part in parts if part.piece.failure), "")
        flat = "the second derivative is not proved nonzero"
        return Unlocated(
            f"the {self.noun} near t = {likely[0]:.6g} is not isolated: {failure or flat}"
        )


def _likely_times(monitor: Extremum) -> tuple[float, Range]:
    """The time of the best witness, and the unbroken times around it that may be better still."""
    best = min(monitor.pieces, key=lambda piece: piece.middle_high)
    if best.values is None:
        return 0.0, (0.0, 0.0)
    likely, spans = best.whole[0], sorted(p.whole[0] for p in monitor.pieces if p.values)
    for span in spans + spans[::-1]:
        likely = hull([likely, span]) if meet(likely, span) else likely
    return sum(best.middle[0]) / 2, likely


def _meeting(piece: Piece) -> Meeting:
    return meeting(piece.whole[SURFACE], piece.whole[RATE])


def _has_sign(piece: Piece) -> bool:
    return _meeting(piece) in (Meeting.ABOVE, Meeting.BELOW)


def _is_coarse(part: ApproachPiece, width: float) -> bool:
    piece = part.piece
    if piece.values is None:
        return True
    if part.branch is None:
        return piece.whole[CLOCK][1] - piece.whole[CLOCK][0] > width / 8
    if _has_sign(piece) or piece.whole[RATE][0] > 0:
        return False
    if _meeting(piece) is Meeting.UNCLEAR and piece.middle[RATE][1] < 0:
        return True
    whole, middle, duration = (
        high - low
        for low, high in (piece.whole[SURFACE], piece.middle[SURFACE], piece.whole[CLOCK])
    )
    return (whole > 1.5 * middle or piece.looseness > middle / 8) and duration > width / 8


def _run_around(parts: list[ApproachPiece], guide: float) -> list[Piece]:
    """The unbroken pieces around a time where the surface is continuous, and any zero a fall."""

    def distance(index: int) -> float:
        return abs(sum(parts[index].piece.middle[CLOCK]) / 2 - guide)

    def belongs(index: int) -> bool:
        piece, _, epoch, branch = parts[index]
        alike = epoch == parts[centre].epoch and branch is parts[centre].branch
        return alike and branch is not None and _meeting(piece) is not Meeting.UNCLEAR

    known = [index for index, part in enumerate(parts) if part.piece.values]
    if not known or not belongs(centre := min(known, key=distance)):
        return []
    start = stop = centre
    while start > 0 and belongs(start - 1):
        start -= 1
    while stop + 1 < len(parts) and belongs(stop + 1):
        stop += 1
    return [part.piece for part in parts[start : stop + 1]]
