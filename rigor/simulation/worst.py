"""Looks for the signals, and the start, that make a requirement's excess largest.

Each round takes the best of a few levels for every disturbance and piece of time, according to
the excess's sensitivities, and keeps the change if a simulation bears it out. It finds a local
maximum, which for a linear loop is the greatest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigor.model import graph, kinds
from rigor.model.graph import Node
from rigor.model.problem import Junction, Problem, Requirement, Signal
from rigor.simulation.floats import Floats
from rigor.simulation.sensitivity import TOLERANCE, Response, Sensitivity
from rigor.simulation.signals import SignalTable, levels_of, schedule_of, signal_of, values_of
from rigor.simulation.simulate import as_start, domain_box, simulate
from rigor.simulation.switching import knots_of, refined, with_few_switches
from rigor.simulation.system import system_of
from rigor.simulation.watch import Watch

# The ends of a range and its middle.
_LEVELS, _MIDDLE = 3, 1
_ROUNDS = 8
# A proposal is tried whole, and then these parts of it.
_SHARES = (1, 1 / 2, 1 / 4, 1 / 16)
# A switch must gain this part of what the signals can change, and a round of all gained so far.
_WORTHWHILE = 1e-4
_REFINEMENTS = 4
# Later rounds are not expected to gain more than so many times what one has promised.
_OPTIMISM = 4
# As parts of what the signals can change: pieces are cut finer if those beside the switches
# together hold the first, or if one alone holds the second.
_COARSE, _DOMINANT = 0.01, 0.05
# How many parts of a condition are told apart, and how many pairs of a part and a piece compete.
_MOST_PARTS, _MOST_TARGETS = 16, 512


class Worst(NamedTuple):
    start: Floats
    signals: dict[str, Signal]
    # As in `Outcome`: positive if the requirement is violated, and NaN if it is not settled.
    excess: float


class _Candidate(NamedTuple):
    start: Floats
    # The ends of the pieces.
    knots: Floats
    # By piece and disturbance, the number of a level.
    picks: NDArray[np.intp]


def worst_case(
    problem: Problem, start: ArrayLike, requirement: int, *, move_start: bool, to_fail: bool = False
) -> Worst:
    """The worst case found from `start`, a row with one value for each axis.

    With `move_start`, the start may go anywhere in `domain_box`, whose ends are rounded. With
    `to_fail`, the climb ends once a violation is far out of its reach.
    """
    row, wanted = as_start(problem, start), problem.requirements[requirement]
    aims = [wanted]
    if wanted.surface:  # It also fails if the surface is never reached.
        reached = replace(wanted, condition=wanted.surface, comparison=None, surface=None)
        aims.append(replace(reached, when="sometime"))
    found = []
    for aim in aims:
        with np.errstate(all="ignore"):
            moved, signals = _Climb(problem, aim, row, move_start, to_fail).best()
        excess = simulate(problem, moved[None], TOLERANCE, signals).excesses[0, requirement]
        found.append(Worst(moved, signals, float(excess)))
        if excess > 0:
            break
    return max(found, key=lambda worst: -math.inf if math.isnan(worst.excess) else worst.excess)


class _Climb:
    def __init__(
        self, problem: Problem, aim: Requirement, start: Floats, move_start: bool, to_fail: bool
    ) -> None:
        self._problem, self._start = problem, start
        self._to_fail, self._is_hopeless = to_fail, False
        self._system = system = system_of(problem)
        self._box = domain_box(problem) if move_start else np.column_stack([start, start])
        self._watch = Watch(problem, aim, system.variables)
        self._parts = [Watch(problem, part, system.variables) for part in _parts_of(aim)]
        path, _ = system.path(start, schedule_of(problem), TOLERANCE)
        self._knots = knots_of(problem, path[:, system.states], self._watch.end)
        entries = len(system.variables) - len(problem.disturbances)
        self._sizes = _sizes_of(path[:, :entries], system.states)
        every_level = np.arange(_LEVELS)[:, None].repeat(len(problem.disturbances), axis=1)
        self._levels = values_of(problem, every_level, _LEVELS).T

    def best(self) -> tuple[Floats, dict[str, Signal]]:
        middle = np.full((len(self._knots) - 1, len(self._levels)), _MIDDLE)
        case, gains = self._climb(_Candidate(self._start, self._knots, middle))
        for _ in range(_REFINEMENTS):
            knots = refined(self._problem, case.knots, _coarse_pieces(gains, case.picks))
            if len(knots) == len(case.knots) or self._is_hopeless:
                break
            picks = case.picks[np.searchsorted(case.knots, knots[:-1], side="right") - 1]
            case, gains = self._climb(_Candidate(case.start, knots, picks))
            if (case.picks == case.picks[0]).all():
                break  # Finer pieces revealed no switch, so there is none to place.
        signals = {
            disturbance.name: signal_of(case.knots, picks, levels_of(disturbance, _LEVELS))
            for disturbance, picks in zip(self._problem.disturbances, case.picks.T, strict=True)
        }
        return case.start, signals

    def _climb(self, case: _Candidate) -> tuple[_Candidate, Floats]:
        """The best case found on the same knots, and the last round's gains."""
        first = excess = self._excess(case)
        gains = np.zeros((*case.picks.shape, _LEVELS))
        for _ in range(_ROUNDS):
            moves = self._moves(case.start)
            response = self._response(case, moves) if math.isfinite(excess) else None
            if response is None or not all(np.isfinite(part).all() for part in response):
                break
            gains = response.gains
            proposals = self._proposals(case, gains, moves @ response.slopes)
            trials = ((trial, self._excess(trial)) for trial in proposals)
            better = next((pair for pair in trials if pair[1] > excess), None)
            if better is None:
                break
            previous, (case, excess) = excess, better
            promised = max(excess - first, gains.max(axis=2).sum())
            self._is_hopeless = self._to_fail and excess + _OPTIMISM * promised < 0
            if self._is_hopeless or excess - previous < _WORTHWHILE * (excess - first):
                break
        return case, gains

    def _excess(self, case: _Candidate) -> float:
        system, watch = self._system, self._watch
        switches = np.flatnonzero(np.diff(case.picks, axis=0, prepend=-1).any(axis=1))
        values = values_of(self._problem, case.picks[switches], _LEVELS)
        schedule = SignalTable(case.knots[switches], np.ascontiguousarray(values))
        points = system.points(case.start[None])
        run = system.follow(points, schedule, [watch], TOLERANCE, case.knots[-1])
        scores = watch.scores(run.least[:, 0], run.undefined[:, 0], run.points)
        return float(watch.excesses(scores)[0])

    def _proposals(
        self, case: _Candidate, gains: Floats, axis_gains: Floats
    ) -> Iterator[_Candidate]:
        """The best case to first order, and then ever smaller moves towards it."""
        corner = self._box[np.arange(len(axis_gains)), axis_gains.argmax(axis=1)]
        corner = np.where(axis_gains.max(axis=1) > 0, corner, case.start)
        for share in _SHARES:
            start = corner if share == 1 else case.start + share * (corner - case.start)
            picks = _picks(gains, case.picks, share)
            moved, switched = (start != case.start).any(), (picks != case.picks).any()
            if moved:
                yield _Candidate(start, case.knots, picks)
            if switched:
                yield _Candidate(case.start, case.knots, picks)

    def _moves(self, start: Floats) -> Floats:
        """By axis and end of its range: how the first point changes on the way, to first order."""
        small, axes = 1e-6, np.arange(len(start))
        starts = np.tile(start, (len(start), 2, 1))
        starts[axes, :, axes] += small * (self._box - start[:, None])
        points = self._system.points(np.vstack([start, *starts]))[:, : len(self._sizes)]
        changes: Floats = np.nan_to_num((points[1:] - points[0]) / small, posinf=0, neginf=0)
        return changes.reshape(len(start), 2, len(self._sizes))

    def _response(self, case: _Candidate, moves: Floats) -> Response | None:
        """That of the part of the condition, and the piece, where the excess can grow largest."""
        point = self._system.points(case.start[None])[0]
        values = values_of(self._problem, case.picks, _LEVELS)
        sensitivity = Sensitivity(
            self._system, self._parts, point, case.knots, values, self._levels, self._sizes
        )
        excesses = sensitivity.excesses
        pieces, parts = np.nonzero(np.isfinite(excesses))
        if not pieces.size:
            return None
        if self._watch.when == "sometime":
            return sensitivity.response(int(pieces[excesses[pieces, parts].argmin()]), 0)
        if self._watch.when == "crossing":
            rivals = np.flatnonzero(pieces == pieces[0])
        else:
            spread = np.random.default_rng(0).permutation(len(pieces))[:_MOST_TARGETS]
            rivals = np.append(excesses[pieces, parts].argmax(), spread)
        pieces, parts = pieces[rivals], parts[rivals]
        slopes, gains = sensitivity.potentials(pieces.tolist(), parts.tolist())
        gains += (moves @ slopes).max(axis=1, initial=0).sum(axis=0)
        best = np.nan_to_num(excesses[pieces, parts] + gains, nan=-np.inf).argmax()
        return sensitivity.response(int(pieces[best]), int(parts[best]))


def _picks(gains: Floats, current: NDArray[np.intp], share: float) -> NDArray[np.intp]:
    """The best levels, changed only in that share of the places where a change gains most."""
    penalty, best = _WORTHWHILE * np.ptp(gains, axis=2).sum(), gains.max(axis=2)
    if share < 1 and (best > 0).any():
        frozen = best < np.quantile(best[best > 0], 1 - share)
        gains = np.where(frozen[:, :, None], np.minimum(gains, -gains), gains)
    picks = current.copy()
    for k in range(current.shape[1] if penalty else 0):
        picks[:, k] = with_few_switches(gains[:, k], penalty)
    return picks


def _coarse_pieces(gains: Floats, picks: NDArray[np.intp]) -> NDArray[np.intp]:
    """Those in which a switch may be misplaced or hidden, if that matters."""
    stakes, switches = np.ptp(gains, axis=2), np.diff(picks, axis=0) != 0
    coarse = stakes > _DOMINANT * stakes.sum()
    coarse[1:] |= switches
    coarse[:-1] |= switches
    matters = stakes[coarse].sum() > _COARSE * stakes.sum()
    # Within a neighbour, the gains of two switches may cancel.
    padded = np.pad(coarse.any(axis=1) & matters, 1)
    return np.flatnonzero(padded[:-2] | padded[1:-1] | padded[2:])


def _sizes_of(path: Floats, clock: int) -> Floats:
    """Each entry's largest size, raised to where a nudge is not lost among the other states."""
    sizes: Floats = np.nan_to_num(np.abs(path), posinf=0).max(axis=0)
    return np.maximum(sizes, 0.01 * min(float(sizes[:clock].max()) or 1, 1))


def _parts_of(aim: Requirement) -> list[Requirement]:
    """Requirements whose greatest excess is that of `aim`. One that is far from failing may still
    be the first to fail under a disturbance."""
    parts = [] if aim.when == "sometime" else _conjuncts(aim.condition)
    if not 1 < len(parts) <= _MOST_PARTS:
        return [aim]
    return [replace(aim, condition=part, comparison=None) for part in parts]


def _conjuncts(condition: Junction | Node) -> list[Junction | Node]:
    if isinstance(condition, Node):
        return list(_maximands(condition, _MOST_PARTS))
    if condition.op == "or":
        return [condition]
    return [piece for part in condition.parts for piece in _conjuncts(part)]


def _maximands(node: Node, room: int) -> list[Node]:
    """At most `room` scalars, of which the node is the greatest."""
    if node.kind is kinds.STRICT:
        return _maximands(node.args[0], room)
    if node.kind is kinds.MAX and room > 1:
        second = _maximands(node.args[1], room // 2)
        return _maximands(node.args[0], room - len(second)) + second
    for k, (matrix, arg) in enumerate(zip(node.matrices, node.args, strict=False)):
        if arg.kind is kinds.MAX and arg.width == 1 and matrix[0, 0] > 0:
            before, after = node.args[:k], node.args[k + 1 :]
            return [graph.rebuilt(node, [*before, part, *after]) for part in _maximands(arg, room)]
    return [node]
