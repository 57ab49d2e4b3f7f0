"""The step rule. A step has the time tau in [-1, 1], and the field h f.

A sweep gives h f(P + e) = F + e J + r for every e in a tube. Let Q be P(0) plus the integral of F,
and y = x - Q. Write J = A(tau) + V, where V has the terms that depend on the start. Then

    y' = y A + phi,        phi = r + e V + (Q - P) A.

Phi is bounded on average. For any polynomials K and Psi, let D = K' + A K and E = I - K Psi. Then

    y K = y(-1) K(-1) + integral of (phi K + y D),        y = (y K) Psi + y E.

So y = y(-1) K(-1) Psi + stray. The tube holds x - P for as long as |stray| <= padding. If that
implies |stray| < padding, then no solution ever reaches the padding, so each lasts the whole step.
One exists by Caratheodory's theorem, since the field is bounded and continuous on the tube.
"""

from typing import NamedTuple

import numpy as np

from . import guesses
from .functions import Fitted
from .graph import Tape
from .models import Model, Tube, Zonotope
from .monomials import Shape, union
from .rounding import Array, gamma, up
from .sweeps import Sweep


class Front(NamedTuple):
    states: Model
    errors: Zonotope  # For each start, the state is the model's value plus a point of this.

    def thinned(self, count: int) -> "Front":
        is_small = len(self.errors.generators) <= 2 * count
        return self if is_small else Front(self.states, self.errors.reduced(count))


class Curve:
    """A matrix that is a polynomial in tau, with the terms [power, row, column]."""

    def __init__(self, terms: Array) -> None:
        self.terms, self.size = terms, up(abs(terms).sum(0))
        even, odd, doubt = terms[::2].sum(0), terms[1::2].sum(0), up(gamma(len(terms)) * self.size)
        self.first, self.last = (even - odd, doubt), (even + odd, doubt)  # At tau = -1 and 1.

    def residual(self, right: "Curve", added: Array) -> Array:
        """A bound on self @ right + added, whose terms may have been rounded once."""
        terms = np.zeros((len(self.terms) + len(right.terms), *self.size.shape))
        terms[: len(added)] = added
        for power, term in enumerate(self.terms):
            terms[power : power + len(right.terms)] += term @ right.terms
        rounding = gamma(len(self.size) + len(self.terms) + 1)
        return up(abs(terms).sum(0), rounding * up(self.size @ right.size, abs(added).sum(0)))

    def peak(self, right: "Curve") -> Array:
        """A bound on self(s) @ right(tau) for s <= tau, from the corners of squares of side 1/4.

        In each variable, it is within h^2 max |f''| / 8 of its chord.
        """
        k, both = np.arange(len(self.terms)), np.stack([self.terms, right.terms], 1)
        nodes = np.tensordot(np.vander(np.arange(-4, 5) / 4, len(k), increasing=True), both, 1)
        corners = abs(nodes[:, None, 0] @ nodes[:, 1])[np.tri(9, k=1, dtype=bool).T].max(0)
        sags = np.tensordot(up(k * (k - 1) / 128, gamma(2 * len(k) + len(self.size))), abs(both), 1)
        return up(corners, sags[0] @ right.size, self.size @ sags[1])

    def bow(self) -> Array:
        """A bound on the integral of |s| |K - L|, where L is the line through K(-1) and K(1).

        The powers k and k + 1, for an even k, are within 1 - tau^k of their lines. That falls as
        the bound on |s| grows, so by Chebyshev's inequality its mean may stand for that bound.
        """
        k = np.arange(len(self.terms)) // 2 * 2
        return up(np.tensordot(2 * k / (k + 1), abs(self.terms), 1))


class Passage(NamedTuple):
    padding: Array
    stray: Array  # The tube and the front hold only if this is below the padding.
    tube: Tube
    front: Front


class Step:
    def __init__(self, field: Tape, front: Front, guess: Model, slope: Shape) -> None:
        """The guess has the field's inputs, with any guess of the states at tau = 0."""
        count = len(front.errors.box)
        self.sweep = Sweep(field, guess, count, slope)
        self.sweep.integrate()
        if any(isinstance(each, Fitted) and each.needs_fit() for each in self.sweep.functions):
            # Sweep again on the same P, with stand-ins that suit the front's errors.
            self.sweep = Sweep(field, self.sweep.inputs, count, slope)
            self.sweep.remainder(Tube(*front.errors))
        assert not guess.error[:count].any()
        self._integrate(count)

        jacobian, timed = self.sweep.jacobian, slope.along(-1)[:, 0]
        self.rate = Curve(jacobian[:, timed].transpose(1, 0, 2))
        self.varying = Model(slope, jacobian * slope.exponents[:, :-1].any(1, keepdims=True))
        self.back, self.forth = map(Curve, guesses.transitions(self.rate.terms))
        derivative = (np.arange(len(self.back.terms))[:, None, None] * self.back.terms)[1:]
        self.defect = self.rate.residual(self.back, derivative)
        self.leak = self.back.residual(self.forth, -np.eye(count)[None])

        # y(-1) is the lead, a polynomial, plus the front's errors. Both go on to tau = 0.
        monomials = union(front.states.monomials, self.sweep.shape.timeless)
        lead = front.states.to(monomials).plus(self._end(-1).to(monomials), -1)
        self.first = up(lead.size, front.errors.radii)
        self.lead = Model(monomials, lead.terms).mapped(*self.back.first)
        self.carried = front.errors.widened(lead.error).mapped(*self.back.first)
        whole = self.carried.plus(Zonotope(self.lead.terms, self.lead.error))
        middle = whole.reduced(max(2 * count, 24))
        moved = middle.generators @ self.forth.terms
        sizes = abs(moved).sum(1)
        powers = guesses.powers_that_matter(sizes)
        loose = up(middle.box, gamma(count) * middle.radii) @ self.forth.size
        self._tube = Tube(moved[:powers], up(loose, sizes[powers:].sum(0), self.offset))

    def _integrate(self, count: int) -> None:
        """Find Q's terms [power, monomial, state], and a bound on Q - P."""
        shape, rates = self.sweep.shape, self.sweep.value
        guess, table = Model(shape, self.sweep.values[:, :count]).table(-1), rates.table(-1)
        self.series = np.vstack([guess[:1], table / np.arange(1, len(table) + 1)[:, None, None]])
        self._rounding = up(gamma(len(table) + 1) * rates.norm)  # Of a division, and of a sum.
        kept = abs(self.series[:-1] - guess).sum((0, 1))
        self.offset = up(kept, abs(self.series[-1]).sum(0), self._rounding)

    def _end(self, sign: int) -> Model:
        """Q at tau = sign."""
        shape, signs = self.sweep.shape.timeless, float(sign) ** np.arange(1, len(self.series))
        change = Model(shape, np.tensordot(signs, self.series[1:], 1), self._rounding)
        return Model(shape, self.series[0]).plus(change)

    def cross(self, padding: Array) -> Passage:
        tube = Tube(self._tube.generators, up(self._tube.slack, padding))
        forcing = self.sweep.remainder(tube, on_average=True).boxed(len(padding))
        forcing = forcing.widened(up(tube.spread(self.varying), self.offset @ self.rate.size))
        # This bounds y. At tau = -1 it does so without the assumption, which thus holds there.
        largest = np.maximum(tube.box, self.first)
        lost, leaked = up(2 * largest @ self.defect), up(largest @ self.leak)
        stray = up(2 * forcing.radii @ self.back.peak(self.forth), lost @ self.forth.size, leaked)

        # If |s| <= 1 on average, the integral of s g L is a g K(-1) + b g K(1), with |a|, |b| <= 1.
        pushed = forcing.mapped(*self.back.first).plus(forcing.mapped(*self.back.last))
        middle = self.carried.plus(pushed).widened(up(forcing.radii @ self.back.bow(), lost))
        errors = middle.mapped(*self.forth.last).widened(leaked)
        states = self._end(1).to(self.lead.monomials).plus(self.lead.mapped(*self.forth.last))
        narrower = Tube(tube.generators, up(self._tube.slack, stray))
        return Passage(padding, stray, narrower, Front(states, errors))
