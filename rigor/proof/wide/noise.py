"""The noise rule: what a flight's noisy columns are, and the risk that they pass their bounds.

There is a column for the latest draw of each uniform noise, scaled to [-1, 1]. The others are the
ball, z / R: a *standard* vector z, as tails.py has it, over a radius R. It begins with the latest
draw of each normal noise, and goes on with sums of earlier draws. A run whose z is longer than R is
left out of every enclosure from then on, and the probability of that is counted.

No flight ever sees a draw, a start or a signal. So each z is a fixed function of the draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, nextafter

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.noise import change_columns, hold, hold_any, noisy_terms
from rigor.kernels.rigorous.strand import WideStrand
from rigor.model.constants import approximate
from rigor.model.problem import Normal, Problem, Uniform
from rigor.proof.schedule import Schedule
from rigor.proof.slabs import Floats
from rigor.proof.wide.compiler import enclosing
from rigor.proof.wide.tails import radius_for, tail

# At most the root of 3. That times a uniform draw in [-1, 1] has variance 1.
UNIFORM_SCALE = 1.7320508
# Guesses stay this share below their limits, which leaves room for rounding.
ROOM = 2.0**-20
# A direction is kept if it holds this share of some form's noise, or of that share of its spread.
THINNEST = 1e-6
# The ball has room for so many directions that only remembered kinks have, which weigh less.
SPARE_DIRECTIONS, KINK_WEIGHT = 12, 1e-2


class NoisePlan:
    """A problem's noise, which is held in the states from number `first` on."""

    def __init__(self, problem: Problem, schedule: Schedule, first: int) -> None:
        assert problem.risk is not None
        self.allowed = enclosing(problem.risk)[0]
        # Each state, with its mean and scale, and for a uniform one its ends.
        self.normals: list[tuple[int, float, float]] = []
        self.uniforms: list[tuple[int, float, float, float, float]] = []
        for state, law in enumerate(problem.noise.values(), first):
            if isinstance(law, Normal):
                self.normals.append((state, approximate(law.mean), approximate(law.sigma)))
            else:
                self.uniforms.append((state, *_described(law)))
        self.size = first + len(problem.noise)
        self.ball = len(self.normals) + first + SPARE_DIRECTIONS
        self.columns = len(self.uniforms) + self.ball
        # At the horizon only a controller could read a draw.
        self.idle_mark = None if problem.control else schedule.last
        self.shares = _shares(problem, schedule, self.allowed * (1 - ROOM))


class Draws:
    """The noise of one flight. Unless `pooled`, a uniform draw is just a number in its range.

    `risk` bounds the probability of the runs that its strands have left out.
    """

    def __init__(self, plan: NoisePlan, pooled: bool) -> None:
        self.plan, self.pooled = plan, pooled
        self.radius, self.risk = 1.0, 0.0

    def renew(self, strands: Sequence[WideStrand], mark: int) -> None:
        """At a sample, pool the draws so far in a new ball, and hold new ones.

        Which strand a run follows depends on its draws, so every strand's ball is counted.
        """
        plan, is_read = self.plan, mark != self.plan.idle_mark
        all_normal = not (self.pooled and plan.uniforms)
        # Times these, the old columns are a standard vector.
        scales = np.full(plan.columns, self.radius)
        scales[: len(plan.uniforms)] = UNIFORM_SCALE
        olds = [noisy_terms(strand) for strand in strands]
        bases = [_directions(plan, terms / scales, spreads) for terms, spreads in olds]
        sizes = [len(basis) + is_read * len(plan.normals) for basis in bases]
        self.radius = radius_for(max(sizes), plan.shares[mark] / len(strands), all_normal)
        for strand, (terms, _), basis, size in zip(strands, olds, bases, sizes, strict=True):
            mapping = basis * ((1 - ROOM) / self.radius * scales)
            _require_contraction(mapping * self.radius / scales)
            guess = (terms / scales) @ basis.T * (self.radius / (1 - ROOM))
            change_columns(strand, mapping, guess, len(plan.uniforms) + len(plan.normals))
            self.risk = sum_up(self.risk, tail(size, self.radius, all_normal))
            if is_read:
                self._hold(strand)

    def _hold(self, strand: WideStrand) -> None:
        plan = self.plan
        for column, (state, mean, scale, low, high) in enumerate(plan.uniforms):
            if self.pooled:
                hold(strand, state, column, mean, scale, low, high)
            else:
                hold_any(strand, state, low, high)
        for column, (state, mean, sigma) in enumerate(plan.normals, len(plan.uniforms)):
            hold(strand, state, column, mean, sigma * self.radius, -inf, inf)


def sum_up(a: float, b: float) -> float:
    return nextafter(a + b, inf)


def _require_contraction(matrix: Floats) -> None:
    """Q takes a standard vector to another if |Q| <= 1, and |Q|^2 is at most the greatest sum of
    magnitudes in a row of Q Q'. With under 2^11 rows and columns, and two roundings in each entry
    of Q, such a sum that comes out below 1 is off by less than 2^-30."""
    greatest = abs(matrix @ matrix.T).sum(axis=1).max(initial=0)
    if not (greatest <= 1 - 2.0**-28 and max(matrix.shape) < 2**11):
        raise EnclosureError("noise rule: the new directions are not proved to be standard")


def _described(law: Uniform) -> tuple[float, float, float, float]:
    half = approximate(law.high - law.mean)
    return approximate(law.mean), half, enclosing(law.low)[0], enclosing(law.high)[1]


def _directions(plan: NoisePlan, terms: Floats, spreads: Floats) -> Floats:
    """Guesses few orthonormal rows that span the forms' noise. Each one widens the ball."""
    weights = 1 / (np.linalg.norm(terms, axis=1) + THINNEST * spreads + 1e-200)
    weights[plan.size :] *= KINK_WEIGHT
    rows, columns = terms.any(axis=1), terms.any(axis=0)
    if not rows.any():
        return np.zeros((0, plan.columns))
    _, lengths, axes = np.linalg.svd((terms * weights[:, None])[rows][:, columns], False)
    kept = axes[lengths > THINNEST][: plan.ball - len(plan.normals)]
    basis = np.zeros((len(kept), plan.columns))
    basis[:, columns] = kept
    return basis


def _shares(problem: Problem, schedule: Schedule, risk: float) -> dict[int, float]:
    """Guesses how to spend the risk: evenly, but half of it where an instant is judged."""
    windows = (map(schedule.index, each.during) for each in problem.requirements)
    instants = {first for first, last in windows if first == last}
    judged = {max(mark for mark in schedule.samples if mark <= each) for each in instants}
    even = risk / (2 if judged else 1) / len(schedule.samples)
    return dict.fromkeys(schedule.samples, even) | {
        mark: even + risk / 2 / len(judged) for mark in judged
    }
