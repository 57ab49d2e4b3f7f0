"""One subdomain: its event maps, their bounds, and whether and where to halve it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rigor.errors import InputError
from rigor.heuristic.algebra import Algebra, Breakdown, Floats
from rigor.heuristic.closed_loop import ClosedLoop
from rigor.heuristic.events import Centre, Event, centres, event_map
from rigor.heuristic.fit import errors_by_variable, estimated_ranges, truncation_errors
from rigor.heuristic.flights import Knot
from rigor.heuristic.formulas import COPIES
from rigor.heuristic.result import Subdomain, box_of
from rigor.heuristic.watches import EventWatch, watches_of
from rigor.kernels.rigorous.space import MAX_PAIRS
from rigor.model.problem import Problem, Requirement
from rigor.proof.cover import halves, turn
from rigor.proof.records import Bound, CellVerdict

# For the polynomials. Their constant terms come from the centre, which has its own tolerance.
STEP_TOLERANCE = 1e-7
# A subdomain that lacks a map gives no error to split by. It is halved down to this depth.
BLIND_SPLITS = 4
# Larger polynomials are taken one at a time, as a batch of them would outgrow the cache.
_MOST_BATCHED_MONOMIALS = 256
_UNKNOWN: Bound = (None, None)


@dataclass(frozen=True)
class _Assessment:
    """What one watch says of a subdomain. It has either a map of the states, or a reason."""

    verdict: CellVerdict
    reason: str = ""
    states: Floats | None = None
    score: Bound = _UNKNOWN
    time: Bound = _UNKNOWN


_Findings = dict[EventWatch, _Assessment]
# By the time of its knot, and whether that is stale.
_Events = dict[tuple[float, bool], list[tuple[EventWatch, Event]]]


class Assessor:
    """Its tapes belong to one thread."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._settings = problem, problem.estimate
        self._algebra = _algebra_for(problem)
        self._loop = ClosedLoop(problem)
        self._watches = {r.name: watches_of(r, self._loop.lanes) for r in problem.requirements}
        self._scales = np.array([self._settings.scale[state] for state in problem.initial])

    def batches(self, paths: Sequence[str]) -> list[Sequence[str]]:
        """Full batches, and then the rest alone. The last bits of a result depend on its batch."""
        is_small = self._algebra.space.size <= _MOST_BATCHED_MONOMIALS
        end = len(paths) // COPIES * COPIES if is_small else 0
        return [*(paths[i : i + COPIES] for i in range(0, end, COPIES)), *zip(paths[end:])]

    def __call__(self, paths: Sequence[str]) -> list[Subdomain | tuple[str, str]]:
        """For each subdomain, its result or the paths of its halves."""
        with np.errstate(all="ignore"):
            return list(map(self._outcome, paths, self._findings(paths)))

    def _outcome(self, path: str, findings: _Findings) -> Subdomain | tuple[str, str]:
        error, axis = self._split(path, list(findings.values()))
        if axis is not None and len(path) < self._settings.max_splits:
            return halves(path, axis)
        return replace(self._judge(path, findings), error=error, hit_split_limit=axis is not None)

    def _findings(self, paths: Sequence[str]) -> list[_Findings]:
        ends = [np.reshape(list(box_of(self._problem, p).values()), (-1, 2)).T / 2 for p in paths]
        followed = centres(self._loop, [high + low for low, high in ends], self._settings.order)
        findings, events = zip(*map(self._events, followed), strict=True)
        boxes = [self._algebra.box(high + low, high - low) for low, high in ends]
        stops = [{time for time, _ in own} for own in events]
        runs = self._loop.run(self._algebra, boxes, STEP_TOLERANCE, stops)
        return [a | self._mapped(b, run) for a, b, run in zip(findings, events, runs, strict=True)]

    def _events(self, centre: Centre) -> tuple[_Findings, _Events]:
        """The findings of the watches that have no event, and the events of the others."""
        findings: _Findings = {}
        pending: _Events = {}
        for watch in (watch for group in self._watches.values() for watch in group):
            try:
                event = centre.event(watch)
            except Breakdown as failure:
                findings[watch] = _Assessment("undecided", str(failure))
                continue
            if event is None:
                reason = f"from the centre, the surface of {watch.name} is not reached"
                findings[watch] = _Assessment("unsafe", reason)
            else:
                pending.setdefault((event.knot.time, event.knot.stale), []).append((watch, event))
        return findings, pending

    def _mapped(self, pending: _Events, knots: Iterator[Knot]) -> _Findings:
        findings: _Findings = {}
        try:
            while pending:
                knot = next(knots)
                for watch, event in pending.pop((knot.time, knot.stale), []):
                    findings[watch] = self._bound(watch, event, knot.values)
        except Breakdown as failure:
            for watch, _ in (pair for pairs in pending.values() for pair in pairs):
                findings[watch] = _Assessment("undecided", str(failure))
        return findings

    def _bound(self, watch: EventWatch, event: Event, values: Floats) -> _Assessment:
        space, states = self._algebra.space, self._loop.states
        try:
            mapped = event_map(self._loop, self._algebra, watch, event, values)
        except Breakdown as failure:
            return _Assessment("undecided", str(failure))
        scores = watch.scores(space, mapped)
        low, high = estimated_ranges(space, np.column_stack([scores, mapped[:, states]]))
        if not np.isfinite([low, high]).all():
            reason = f"{watch.name} is undefined or not smooth at t = {event.knot.time:.6g}"
            return _Assessment("undecided", reason)
        column = watch.deciding(high)
        late = watch.when == "crossing" and high[-1] > self._loop.horizon
        return _Assessment(
            "safe" if watch.holds(high) and not late else "unsafe",
            states=mapped[:, :states],
            score=(float(low[column]), float(high[column])),
            time=(float(low[-1]), float(high[-1])),
        )

    def _split(self, path: str, findings: list[_Assessment]) -> tuple[float | None, int | None]:
        """The largest scaled error, and the axis to halve if the subdomain is too large."""
        space, axes = self._algebra.space, range(len(self._problem.domain))
        maps = [f.states / self._scales for f in findings if f.states is not None]
        error, by_axis = None, np.zeros(len(axes))
        wanted = len(maps) < len(findings) and len(path) < BLIND_SPLITS
        if maps:
            states = np.hstack(maps)
            errors = truncation_errors(space, states)
            error = float(errors.max()) if np.isfinite(errors).all() else None
            if error is None or error > self._settings.tolerance:
                wanted, by_axis = True, errors_by_variable(space, states[:, errors.argmax()])
        if not (wanted and axes):
            return error, None
        halvings = Counter(turn(letter)[0] for letter in path)
        return error, max(axes, key=lambda axis: (by_axis[axis], -halvings[axis]))

    def _judge(self, path: str, findings: _Findings) -> Subdomain:
        verdicts, bounds, times = [], {}, {}
        for requirement in self._problem.requirements:
            parts = [findings[watch] for watch in self._watches[requirement.name]]
            verdicts.append(_joined([f.verdict for f in parts], requirement.when == "sometime"))
            if requirement.comparison:
                bounds[requirement.name] = _value(requirement, parts[0].score)
                times[requirement.name] = parts[0].time
        reasons = dict.fromkeys(f.reason for f in findings.values() if f.reason)
        return Subdomain(path, _joined(verdicts, False), bounds, times, reason="; ".join(reasons))


def _joined(verdicts: list[CellVerdict], any_suffices: bool) -> CellVerdict:
    pick = min if any_suffices else max
    return pick(verdicts, key=("safe", "undecided", "unsafe").index)


def _value(requirement: Requirement, score: Bound) -> Bound:
    low, high = score
    if low is None or high is None or not requirement.comparison or requirement.comparison.sign > 0:
        return score
    return -high, -low


def _algebra_for(problem: Problem) -> Algebra:
    axes, order = len(problem.domain), problem.estimate.order
    # The pairs of monomials in a product, once time has joined the variables.
    if math.comb(2 * (axes + 1) + order + 1, order + 1) <= MAX_PAIRS:
        with suppress(ValueError):  # Too many monomials.
            return Algebra(axes, order)
    raise InputError(
        f"[estimate]: order: polynomials of order {order} in {axes} variables are too large; "
        "lower the order"
    )
