"""Takes a plan's steps by the referee's own rules, finding paddings and halving what fails."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from itertools import groupby
from math import inf
from typing import Any, NamedTuple

import numpy as np

from rigor.referee.errors import RefusedError, UnprovedError
from rigor.referee.flows import Flow, Move, ShapeKey
from rigor.referee.monomials import shape
from rigor.referee.problems import Problem, decimal
from rigor.referee.rounding import Array, exact
from rigor.referee.steps import Passage, Step
from rigor.referee.verdicts import box_of
from rigor.witness.plans import PlannedFlow, PlannedStep

# A padding is so many times the stray. The least allows for another processor.
_LEAST, _WASTEFUL, _FLOOR = 1.05, 20.0, 1e-85
# The share by which room may raise the stray, and the limits of that room.
_LOSS, _LEAST_ROOM, _MOST_ROOM = 0.03, 0.12, 1.5
_PADDINGS_TRIED = 8
# A step is halved if V gives back such a share of its stray, and that is such a share of the error.
_FEEDBACK, _MATTERS = 0.3, 0.15
# A stride is a length in planned steps. One this short is taken whatever its stray.
_PLAIN_STRIDE = 1.1
# A stray grows as about this power of the stride.
_GROWTH = 7
# Past so many terms in a product, an order of the flow, or of its Jacobian, is worth saving.
_DEAR_TERMS = 20_000, 600


class Stretching(NamedTuple):
    """Much of a referee's step is overhead, so fewer steps save more than lower orders do."""

    longest_stride: float
    # What a longer step's stray may be for each planned step, as a share of the whole error.
    share: float
    lowers_orders: bool


@dataclass(frozen=True)
class Effort:
    """How much more than the certificate asks is spent on each step."""

    orders: int = 0
    halvings: int = 0
    generators: int = 0
    # Whether each step stays on the certificate's box, so that neighbouring leaves share it.
    shares: bool = False
    stretching: Stretching | None = None


# For each stage of a flow of one problem: all that decides it, and the rehearsal at its end.
Kept = list[tuple[Any, "Rehearsal"]]


def rehearse(
    problem: Problem, box: str | list[str], plan: PlannedFlow, effort: Effort, kept: Kept
) -> Rehearsal:
    """The stages with which the kept flow began too are not taken again."""
    path = box if isinstance(box, str) else ""
    steps = [_raised(step, effort) for step in (plan if effort.shares else plan.on(path)).steps]
    root = steps[0].path if isinstance(box, str) else box
    for number, (within, group) in enumerate(groupby(steps, lambda step: step.path)):
        stage = list(group)
        stretching = effort.stretching if any(step.may_stretch for step in stage) else None
        key = root, plan.signals, replace(effort, stretching=stretching), stage
        if number == len(kept) or kept[number][0] != key:
            del kept[number:]
            if number:
                rehearsal = kept[-1][1].on(within)
            else:
                rehearsal = Rehearsal(problem, root, plan, stage[0])
            rehearsal.follow(stage, effort.halvings, stretching)
            kept.append((key, rehearsal))
    return kept[number][1].on(path)


class Rehearsal:
    """The flow goes as far as it can. `failure` says why that is short of the plan."""

    def __init__(
        self, problem: Problem, box: str | list[str], plan: PlannedFlow, first: PlannedStep
    ) -> None:
        # Each step's box, move and padding.
        self.records: list[tuple[str, Move, list[float]]] = []
        self.failure: str | None = None
        self._stray, self._length, self._may_halve = np.zeros(problem.states), 0.0, False
        # The latest stray as a share of the whole error, and the most that the next may be.
        self._share, self._most_share = inf, inf
        # The extrapolated middle saves a sweep, which only pays where a sweep is dear.
        self._extrapolates = problem.field.width > 100
        signals = [
            ([exact(time) for time in each.times], [decimal(value) for value in each.values])
            for each in plan.signals or ()
        ]
        move = _move(first, problem.states, False)
        self.flow = Flow(problem, box_of(box, problem), signals or None, move)
        self.path, self._last = first.path, first

    def on(self, path: str) -> Rehearsal:
        """A copy that goes on in a part of the box, or in all of it."""
        other = copy(self)
        other.flow = self.flow.part(path[len(self.path) :])
        other.path, other.records = path, list(self.records)
        return other

    def follow(
        self, steps: list[PlannedStep], halvings: int, stretching: Stretching | None
    ) -> None:
        try:
            for may_stretch, run in groupby(() if self.failure else steps, lambda x: x.may_stretch):
                if may_stretch and stretching:
                    self._stride(list(run), stretching)
                else:
                    for step in run:
                        self._advance(step, halvings, step.halvings)
        except (UnprovedError, RefusedError) as error:
            self.failure = f"at t = {float(self.flow.clock[0]):.6g}, {error}"
        self._last, self.flow.last = steps[-1], None  # As the referee does, at a stage's end.

    def extend(self) -> bool:
        """One more step, as the referee may need a little longer to see a claim."""
        flow = self.flow
        if self.failure or flow.landmark + 1 == len(flow.problem.landmarks):
            return False
        now, limit = (
            [float(x) for x in flow.clock],
            float(flow.problem.landmarks[flow.landmark + 1]),
        )
        step = replace(self._last, end=(now[0] + self._length, *now[1:]), lands=False)
        if step.end[0] + sum(map(abs, now[1:])) + self._length / 4 >= limit:
            step = replace(step, end=(limit,) + (0.0,) * len(now[1:]), lands=True)
        try:
            self._advance(step, 0, 2)
        except (UnprovedError, RefusedError):
            return False
        return True

    def _stride(self, steps: list[PlannedStep], stretching: Stretching) -> None:
        """To the last step's end, through clocks that lie between the planned ones."""
        clocks = np.array([[float(x) for x in self.flow.clock], *(step.end for step in steps)])
        steps = list(map(_lowered, steps)) if stretching.lowers_orders else steps
        numbers, done, stride = np.arange(len(clocks)), 0.0, 1.0
        while done < len(steps):
            goal = done + stride if done + stride + 0.05 < len(steps) else len(steps)
            end = tuple(float(np.interp(goal, numbers, column)) for column in clocks.T)
            step, stride = replace(steps[int((done + goal) / 2)], end=end), goal - done
            allowed = stretching.share * stride
            if stride <= _PLAIN_STRIDE:
                self._advance(step, 0, step.halvings)
            elif not self._holds_within(step, allowed):
                stride = max(1, stride * self._factor(allowed, 0.7, 0.9))
                continue
            done, stride = goal, max(1, stride * self._factor(allowed, 0, 1.3))
            stride = min(stride, stretching.longest_stride)

    def _factor(self, share: float, least: float, most: float) -> float:
        """By which the latest stride should change, for its stray to be that share."""
        return float(min(most, max(least, (share / self._share) ** (1 / _GROWTH))))

    def _holds_within(self, step: PlannedStep, share: float) -> bool:
        self._share, self._most_share = inf, share
        try:
            self._advance(step, 0, 0)
        except UnprovedError:
            return False
        finally:
            self._most_share = inf
        return True

    def _advance(self, step: PlannedStep, forced: int, allowed: int) -> None:
        now = [float(x) for x in self.flow.clock]
        if not forced:
            length = step.end[0] - now[0]
            extrapolates = self._extrapolates and bool(self.flow.last) and length < 4 * self._length
            self._may_halve = allowed > 0
            try:
                self._take(step, extrapolates)
                self._length = length
                return
            except UnprovedError:
                if not allowed:
                    raise
        middle = tuple((a + b) / 2 for a, b in zip(now, step.end, strict=True))
        for half in (replace(step, end=middle, lands=False), step):
            self._advance(half, max(forced - 1, 0), allowed - (not forced))

    def _take(self, step: PlannedStep, extrapolates: bool) -> None:
        move = _move(step, len(self._stray), extrapolates)
        before = vars(self.flow) | {"slabs": list(self.flow.slabs)}
        try:
            self.flow.advance(move, self._cross)
        except UnprovedError:  # It may be in the sample at the step's end.
            vars(self.flow).update(before)
            raise
        self._stray = self._passage.stray
        self.records.append((self.path, move, self._passage.padding.tolist()))

    def _cross(self, step: Step) -> Passage:
        self._passage = passage = self._padded(step)
        self._share = float(np.mean(passage.stray / passage.tube.box)) + _FLOOR
        if self._share > self._most_share:
            raise UnprovedError("the step is too long")
        return passage

    def _padded(self, step: Step) -> Passage:
        """Room in a padding saves tries. But it feeds the stray, by V, and then it must be snug."""
        stray, best, feedback = self._stray, None, step.varying.norm
        for tries in range(_PADDINGS_TRIED):
            share = np.max(stray @ feedback / (stray + _FLOOR)) + _FLOOR
            room = np.clip(_LOSS / share, _LEAST_ROOM, _MOST_ROOM) + (0 if best else tries / 8)
            padding = _rounded(stray * (1 + room))
            try:
                passage = step.cross(np.minimum(padding, best.padding) if best else padding)
            except UnprovedError:
                if tries:
                    break
                stray = 0 * stray
                continue
            padding, stray = passage.padding, passage.stray
            if (stray * _LEAST < padding).all():
                best, spare = passage, np.maximum(padding - (1 + 2 * _LEAST_ROOM) * stray, 0)
                is_snug = spare @ feedback <= 2 * _LOSS * stray
                if (is_snug & (padding < _WASTEFUL * stray + 1e5 * _FLOOR)).all():
                    break
            elif best or not np.isfinite(stray).all():
                break
            elif tries:
                stray = np.maximum(stray, padding / (1 + room))
        if not best:
            raise UnprovedError("no padding holds the error")
        fed = best.stray @ feedback
        if (
            self._may_halve
            and ((fed > _FEEDBACK * best.stray) & (fed > _MATTERS * best.tube.box)).any()
        ):
            raise UnprovedError("two steps would be tighter")
        return best


def _rounded(padding: Array) -> Array:
    return np.array([float(f"{x + _FLOOR:.2e}") for x in padding.tolist()])


def _move(step: PlannedStep, states: int, extrapolates: bool) -> Move:
    generators = min(step.generators * states, 1000)
    return Move(None if step.lands else step.end, step.shapes, extrapolates, generators)


def _unit(key: ShapeKey) -> int:
    """The change of order that gives each variable in use one more power."""
    weights, order = key
    return max(weight for weight in (1, *weights) if weight <= max(order, 1))


def _lowered(step: PlannedStep) -> PlannedStep:
    flow, slope = (
        (key[0], key[1] - _unit(key)) if shape(*key).divisors.sum() > terms else key
        for key, terms in zip(step.shapes, _DEAR_TERMS, strict=True)
    )
    return replace(step, shapes=(flow, slope))


def _raised(step: PlannedStep, effort: Effort) -> PlannedStep:
    def raised(key: ShapeKey) -> ShapeKey:
        weights, order = key
        higher = weights, min(order + effort.orders * _unit(key), 80)
        try:
            shape(*higher)
        except RefusedError:
            return key
        return higher

    shapes = raised(step.shapes[0]), raised(step.shapes[1])
    return replace(step, shapes=shapes, generators=max(step.generators, effort.generators))
