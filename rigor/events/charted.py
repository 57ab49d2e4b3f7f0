"""A leaf of charts, with those around one requirement's event traced.

A certificate traces only what its verdicts need, and may end before the event. So its charts are
kept up to the first that may hold the event, and new ones go on from there. The search proposes
those, and they are proved as the certificate's are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from fractions import Fraction
from math import inf

import numpy as np

from rigor.errors import EnclosureError
from rigor.events.boxes import path_around
from rigor.events.passage import Passage, timed, validated
from rigor.kernels.rigorous.states import Slab
from rigor.proof.charts.monitors import ChartedCrossing
from rigor.proof.charts.proof import ChartProof
from rigor.proof.charts.records import CHARTS
from rigor.proof.crossing import Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Monitor
from rigor.proof.records import Leaf, Stage
from rigor.proof.replay import require_joined, through
from rigor.proof.slabs import Track
from rigor.proof.system import System
from rigor.search.charts.flow import ChartedFlow, start_of
from rigor.search.charts.pilot import fly
from rigor.search.charts.planning import ChartPlan
from rigor.search.charts.solving import can_plan
from rigor.search.charts.tuning import CHARTING
from rigor.search.survey import excesses_in

# If the leaf has no map near the start, charts go from time 0 with each axis halved so often.
_SHRINKINGS = 2, 6
# New charts' errors aim at this share of the range of the requirement's excess.
_ACCURACY = 1e-3
# With a start, the certificate's charts are passed over if their errors exceed this share.
_COARSE = 0.2
# The most terms in a product over a traced step, on which the network may be evaluated many times.
_MOST_TERMS = 100_000


def is_charted(system: System, leaf: Leaf) -> bool:
    """Whether its charts are composed, and the search can add to them."""
    stages = leaf.stages
    is_composed = all(s.way == CHARTS and all(c.merged for c in s.steps) for s in stages)
    return bool(stages) and is_composed and can_plan(system)


def charted_passages(
    system: System, leaf: Leaf, requirement: int, start: Sequence[Fraction] | None
) -> Iterator[list[Passage]]:
    """That of the leaf, and then those of ever smaller parts of it around the start."""
    proofs = validated(lambda each: _proofs_of(system, each), leaf)
    last = proofs[-1].monitors[requirement]
    count = sum(not _may_have_met(proof.monitors[requirement], last) for proof in proofs)
    is_end = system.problem.requirements[requirement].when == "end"
    kept = proofs[-1 if is_end else max(count - 1, 0)]
    (flow := _flow_on(system, leaf.path, requirement)).go_on_from(kept)
    if not start or flow.harm * _ACCURACY < _COARSE:
        yield [_onward(flow, leaf.path, requirement, kept, last)]
    for depth in _SHRINKINGS if start else ():
        assert start is not None
        path = leaf.path + path_around(system.problem, leaf.path, start, [depth] * len(start))
        yield [_onward(_flow_on(system, path, requirement), path, requirement, None, last)]


def _proofs_of(system: System, leaf: Leaf) -> list[ChartProof]:
    """At time 0 and after each chart, over the leaf's own box."""
    require_joined(leaf.path, leaf.stages)
    before, proofs = None, {}
    for stage in (*leaf.stages, Stage(leaf.path, ())):
        for proof in through(system, stage, before):
            assert isinstance(proof, ChartProof)
            if proof.taken not in proofs:
                proofs[proof.taken] = proof
                for letter in leaf.path[len(stage.path) :]:
                    proofs[proof.taken] = proofs[proof.taken].half(letter)
        before = stage, proof
    return list(proofs.values())


def _may_have_met(monitor: Monitor, last: Monitor) -> bool:
    """Whether its event may have come, by what the `last` monitor of some flow knows."""
    if isinstance(monitor, Extremum) and isinstance(last, Extremum):
        return any(not piece.low > last.upper for piece in monitor.pieces)
    return not isinstance(monitor, Crossing) or bool(monitor.pieces)


def _onward(
    flow: ChartedFlow, path: str, requirement: int, proof: ChartProof | None, last: Monitor
) -> Passage:
    """From that proof over the box at `path`, or else from time 0."""
    system, slabs, is_early = flow.plan.start.system, list[Slab](), proof is None
    proof = proof or flow.first_proof()
    is_end = system.problem.requirements[requirement].when == "end"
    # Charts are traced in one unbroken run, up to where the certificate rules the event out.
    until = last.finding().times[1] if isinstance(last, Extremum) and last.covered else -inf
    is_past = False
    with np.errstate(all="ignore"), suppress(EnclosureError):
        for end in [end for end in flow.plan.ends() if end > flow.reached]:
            if _is_complete(proof.monitors[requirement]) or (is_past and until == -inf):
                break
            before = flow.reached
            if is_early and not is_end:
                is_early = not _may_have_met(flow.cross(proof, end).monitors[requirement], last)
                flow.reached = end if is_early else before
            if flow.reached == before:
                flow.cross(proof, end, traced=not (is_end or is_past))
            (after := copy(proof)).take(flow.charts[-1])
            proof = after
            if proof.traced is not None:
                slabs += proof.tracks()[0].slabs
                is_past = proof.reach() > until and _has_passed(proof, requirement)
    monitor = proof.evidence().refined().branches[0].monitors[requirement]
    if isinstance(monitor, ChartedCrossing):
        raise EnclosureError("its surface is not proved positive at the start")
    history = timed(Track(0, (), (proof.end(),) if is_end else tuple(slabs)), path, len(path))
    return Passage(system, history, (), monitor, path)


def _flow_on(system: System, path: str, requirement: int) -> ChartedFlow:
    start = start_of(system, path)
    with np.errstate(all="ignore"):
        if not (pilot := fly(start, whole=True)):
            raise EnclosureError("the run from its centre cannot be followed to the event")
        margins = np.full(len(system.problem.requirements), inf)
        spread = np.ptp(excesses_in(system.problem, path)[:, requirement])
        margins[requirement] = _ACCURACY * spread if spread > 0 else inf
        plan = ChartPlan(start, pilot, margins, two_sided=True, bounded=[requirement])
    return ChartedFlow(plan, CHARTING.error_share, most_terms=_MOST_TERMS)


def _is_complete(monitor: Monitor) -> bool:
    assert isinstance(monitor, Extremum | Crossing | ChartedCrossing)
    return monitor.covered or (not isinstance(monitor, Extremum) and monitor.crossed)


def _has_passed(proof: ChartProof, requirement: int) -> bool:
    """Whether no start has its extremum, so far, where the last chart ended."""
    monitor = proof.monitors[requirement]
    return isinstance(monitor, Extremum) and monitor.evaluator.on(proof.end()).low > monitor.upper
