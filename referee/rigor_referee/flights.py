"""The wide flow, for several boxes at once. The columns are 1, tau, the axes and then symbols.

In a step, let time s run from 0 to 1 and the states start at X. For any form M and radii rho, the
field on M + rho b gives x' = A (x - M) + G for as long as x stays in that box. With
V = A (X - M) + G, putting x - X = integral of (V + A (x - X)) into itself K times gives

    x(s) - X = sum over k < K of the integral of A^k (s - r)^k / k! V(r), plus a tail.

The tail is at most |A|^K 2 rho / K!. Tau and the field's new symbols vary with s. The mean of such
a symbol is in [-1, 1], and takes over its column; that of tau is 0. The **move** m is the sum of
A^k / (k + 1)! times V's mean. Let u_k = |A|^k |V| / (k + 1)!, and w_k the same for what varies.

- At s = 1, term k differs from the move's by the integral of what varies against the weight
  (1 - r)^k / k! - 1 / (k + 1)!. That is 0 for k = 0, and then at most 0.3 (k + 1) w_k.
- At any s, it differs from s times the move's by at most min(1, k / 4) u_k + 2 w_k, since
  0 <= s - s^(k + 1) <= k / 4; for k = 0, by 2 s (1 - s) w_0. The **stray** sums these and the tail.

If X and X + m, widened by the stray, are strictly inside the box, then no run reaches its edge.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import guesses
from .errors import limit
from .forms import Forms, combine, evaluate, magnitude
from .graph import Tape
from .models import Box
from .problems import Kind, Problem
from .requirements import Ceilings, Pieces, Region, Stretch
from .rounding import Array, Number, above, ball, gamma, require, split, up

_TERMS = 12  # K.
Zero = tuple[Tape, bool]  # A surface, and which multiples of it to guess.


class Course(NamedTuple):
    symbols: int
    passes: int
    counts: list[int]  # Of the equal steps from each landmark to the next.


class WideSlab(NamedTuple):
    kind: Kind
    landmark: int
    begin: Number
    length: Number
    start: Forms
    move: Forms
    stray: Any  # At the time begin + s length, the states are so near to start + s move.


class Flight:
    """A box whose step does not hold is lost: from then on its states are NaN."""

    def __init__(self, problem: Problem, cells: dict[str, Box], course: Course) -> None:
        self.problem, self.course, self.first = problem, course, 2 + len(problem.axes)
        self.rows = {path: row for row, path in enumerate(cells)}
        self.slabs: list[WideSlab] = []
        self.stored, self.ceilings = 0, lru_cache(2**16 // len(cells))(self._ceilings)
        # The inputs after the states: t and a length, which are set later, axes and disturbances.
        given = np.zeros((len(cells), self.first + len(problem.disturbances), self.first), object)
        for axis, ends in enumerate(zip(*cells.values(), strict=True), 2):
            given[:, axis, [0, axis]] = ends
        given[:, self.first :, 0] = [ball(*ends) for ends in problem.disturbances.values()]
        terms, errors = np.reshape(split(given.flat), (2, *given.shape))
        self.given = Forms(terms, up(magnitude(errors)))
        self.still = self.states = Forms(np.zeros((len(cells), problem.states, self.first)), 0.0)
        self.states = evaluate(problem.initial, self._inputs(self.states, 0))
        for landmark, time in enumerate(problem.landmarks[: len(course.counts) + 1]):
            for tape, kind in problem.stops(landmark):
                states = evaluate(tape, self._inputs(self.states, time)) if tape else self.states
                self.states = states.reduced(self.first, course.symbols)
                self._record(WideSlab(kind, landmark, time, 0, self.states, self.still, 0.0))
            for count in course.counts[landmark : landmark + 1]:
                length = (problem.landmarks[landmark + 1] - time) / count
                for number in range(count):
                    self._step(landmark, time + number * length, length)

    def _step(self, landmark: int, begin: Number, length: Number) -> None:
        """Each pass guesses the next one's box. All but the last are rough, and prove nothing."""
        start = self.states.reduced(self.first, self.course.symbols)
        last = next((slab for slab in self.slabs[:-4:-1] if slab.kind == "step"), None)
        move, stray = (last.move, last.stray) if last else (self.still, self.still.size)
        tries = self.course.passes + (0 if last else 4)
        for forms in [start.reduced(self.first, 0)] * (tries - 1) + [start]:
            shift, radii = guesses.box(move.terms[..., : self.first], move.size, stray, forms.size)
            middle = Forms(combine((1, forms), (1, Forms(shift, 0.0))).terms, radii)
            rates = self._inputs(Forms(middle.named(), 0.0), begin + length / 2, length / 2, length)
            lead = combine((1, forms), (-1, Forms(middle.terms, 0.0)))
            move, stray, slip = _move(evaluate(self.problem.field, rates), lead, radii)
        farthest = up(np.maximum(lead.size, combine((1, lead), (1, move)).size), stray)
        lost = np.where(((farthest < radii) & (radii < 1e100)).all(1, keepdims=True), 0, np.nan)
        self._record(WideSlab("step", landmark, begin, length, start, move, stray + lost))
        self.states = combine((1, start), (1, move), error=slip + lost)

    def _record(self, slab: WideSlab) -> None:
        self.stored += slab.start.terms.size + slab.move.terms.size + 500
        limit(self.stored, 20_000_000, "numbers in a flow")
        self.slabs.append(slab)

    def _inputs(self, states: Forms, time: Number, half: Number = 0, length: Number = 0) -> Forms:
        """The states, t = time + tau half, the length, the axes and the disturbances."""
        (boxes, count, columns), (near, doubt) = states.terms.shape, split([time, half, length])
        terms = np.zeros((boxes, self.problem.graph.inputs, columns))
        terms[:, :count], terms[:, count:, : self.first] = states.terms, self.given.terms
        error = np.concatenate([states.error, self.given.error], 1)
        terms[:, count, :2], terms[:, count + 1, 0] = near[:2], near[2]
        error[:, count : count + 2] = up(doubt.sum())
        return Forms(terms, error)

    def _ceilings(self, tape: Tape, zero: Zero | None, number: int, time: Stretch) -> list[Array]:
        """For the outputs and then their negatives: upper bounds, and ceilings' levels and slopes.

        They hold wherever `zero` is 0, as any multiple of it may then be taken off each input.
        """
        slab, middle, radius = self.slabs[number], (1 + time[0]) / 2, time[1] / 2
        move, ((s, r), doubt) = slab.move, split([middle, radius])
        swing = Forms(move.centre * [0, 1], move.radius)  # The move times tau.
        error = up(slab.stray, doubt.sum() * move.size)
        states = combine((1, slab.start), (s, move), (r, swing), error=error)
        inputs = self._inputs(states, slab.begin + middle * slab.length, radius * slab.length)
        lost = np.where(np.isfinite(states.size).all(1), 0, np.nan)
        if zero:
            inputs = Forms(inputs.named(), 0.0)
            surface = evaluate(zero[0], inputs)
            ratios = guesses.ratios(inputs.terms, surface.terms, zero[1])
            inputs = combine((1, inputs), (-ratios, surface))
        values = evaluate(tape, inputs)
        terms, error = np.hstack([values.terms, -values.terms]), np.hstack([values.error] * 2)
        rest = up(magnitude(terms[..., 1:2]), magnitude(terms[..., self.first :]), error)
        highs, levels = np.hstack([values.high, -values.low]), above(terms[..., :1], rest)
        return [highs[..., 0] + lost, levels[..., 0], terms[..., 2 : self.first].mT.copy()]


def _move(rates: Forms, lead: Forms, radii: Array) -> tuple[Forms, Array, Array]:
    """The move, the stray and the error at s = 1. The lead is X - M, and b follows its columns."""
    known, count = lead.columns, radii.shape[1]
    matrix, terms = rates.terms[..., known : known + count] / radii.mT, rates.terms.copy()
    terms[..., known : known + count] = 0
    rest = Forms(terms, up(rates.error, gamma(1) * rates.size))
    pull = Forms(matrix @ lead.terms, up(abs(matrix) @ (lead.error + gamma(count) * lead.size)))
    terms = combine((1, rest), (1, pull)).named()
    u, w = up(magnitude(terms)), up(abs(terms[..., 1:2]), magnitude(terms[..., known:]))
    power = series = np.eye(count)
    stray, slip, size, tail = up(w / 2), 0 * w, u, up(2 * abs(matrix) @ radii)
    for k in range(1, _TERMS):
        power = matrix @ power / (k + 1)
        u, w, tail = up(abs(matrix) @ [u, w, tail] / (k + 1))
        stray, slip = up(stray, min(1, k / 4) * u + 2 * w), up(slip, 0.3 * (k + 1) * w)
        series, size = series + power, up(size, u)
    terms[..., 1] = 0
    move = Forms(series @ terms, up(gamma(_TERMS * (count + 2)) * size))
    return move, up(stray, tail), up(slip, tail)


class WidePieces(Pieces):
    """Each cell has been flown by itself, so a piece's depth only picks a guess."""

    def _highs(self, region: Region, depth: int, slab: int, time: Stretch, surface: bool) -> Array:
        alone, row = self.requirement.surface, self.flow.rows[region.path]
        is_zero = alone and not surface and self.slabs[slab].kind != "jump"
        tape = alone if surface else self.requirement.tape
        zero = (alone, depth > 0) if is_zero else None
        highs, levels, slopes = (each[row] for each in self.flow.ceilings(tape, zero, slab, time))
        require(np.isfinite(highs), "the flow is lost, or an expression may be undefined")
        if region.side:
            highs = np.minimum(highs, Ceilings(levels, slopes).on(region.side))
        return np.asarray(highs if surface else highs.reshape(2, -1)[:, : self.requirement.forms])
