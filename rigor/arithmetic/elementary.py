"""Elementary functions of a one-lane Model, by the tape operations that proofs use."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import arb, ctx

from cython_ext.backend import Backend
from cython_ext.functions import Integral, Reciprocal, Sine
from cython_ext.model import Matrix, Model, from_balls, from_floats
from cython_ext.operations import Input, Linear, Operation, Product
from cython_ext.space import space
from cython_ext.tape import Tape
from rigor.arithmetic.exact import Ends, ball, ends
from rigor.arithmetic.polynomials import GUARD_BITS, affine, constant, substitute
from rigor.errors import EnclosureError

# The truncation error of a series is measured on this many pieces of its argument's range.
PIECES = 32


@dataclass(frozen=True)
class Function:
    """sin, cos, tan, atan, exp, log, tanh, reciprocal, or power with its exponent."""

    name: str
    exponent: Fraction = Fraction(0)


def apply(function: Function, argument: Model, span: Ends) -> Model | None:
    """The function of an argument that stays within `span`, or None if no series bounds it.

    The tape's own bound is the sharper on a narrow argument, but grows exponentially with the
    width. Both are tried, and they give the same polynomial but for rounding.
    """
    found = []
    with ctx.workprec(argument.backend.precision + GUARD_BITS):
        with suppress(EnclosureError):
            found.append(_enclose(function, argument))
        with suppress(EnclosureError):
            found.append(_compose_series(function, argument, span))
    finite = [model for model in found if np.isfinite(model.magnitudes()[0])]
    return min(finite, key=lambda model: model.errors()[0], default=None)


def _compose_series(function: Function, argument: Model, span: Ends) -> Model:
    """With u = centre + reach v and any polynomial T, f(u) = T(v) + (f(u) - T(v)).

    T is f's series. The difference is a function of one variable, which narrow pieces bound well.
    """
    backend, order = argument.backend, argument.space.order
    centre = ends(argument.ball(0, 0))[0]
    reach = max(abs(end - centre) for end in span)
    if not reach:
        raise EnclosureError("the argument is constant")
    line = affine(backend, space((1,), order), 0, centre, reach)
    series = _tape(function, backend, 1).approximate(_no_state(line), line).polynomial()
    if not np.isfinite(series.magnitudes()[0]):
        raise EnclosureError("the series is not finite")

    radius = (span[1] - span[0]) / (2 * PIECES)
    middles = [span[0] + (2 * i + 1) * radius for i in range(PIECES)]
    fine = space((1,), order + 2)

    def pieces(origin: Fraction, unit: Fraction) -> Model:
        rows = [[ball((m - origin) / unit) for m in middles], [ball(radius / unit)] * PIECES]
        return from_balls(backend, fine, rows)

    exact = _enclose(function, pieces(Fraction(0), Fraction(1)))
    gaps = (exact - substitute(series, [pieces(centre, reach)], fine, PIECES)).magnitudes()
    shift = constant(backend, argument.space, (centre, centre))
    scaled = (argument - shift) * constant(backend, argument.space, (1 / reach, 1 / reach))
    return substitute(series, [scaled], argument.space).widened(gaps.max(keepdims=True))


def _enclose(function: Function, argument: Model) -> Model:
    tape = _tape(function, argument.backend, argument.lanes)
    value, _, remainder = tape.evaluate(_no_state(argument), argument, argument.space, np.zeros(0))
    return value.widened(remainder)


def _no_state(argument: Model) -> Model:
    return from_floats(argument.backend, argument.space, np.zeros((argument.rows, 0)))


def _tape(function: Function, backend: Backend, lanes: int) -> Tape:
    given, chain = Input(lanes, varies=False, exact=False), _Chain(backend)
    chain.function(function, given)
    return Tape(backend, Input(0, varies=False, exact=True), given, chain.operations, [])


class _Chain:
    """A list of operations, each of which acts lane by lane."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.operations: list[Operation] = []

    def function(self, function: Function, x: Operation) -> Operation:
        if function.name == "sin":
            return self.add(Sine(x))
        if function.name == "cos":
            return self.add(Sine(self.affine(x, arb(1), arb.pi() / 2)))
        if function.name == "tan":
            return self.quotient(self.add(Sine(x)), self.function(Function("cos"), x))
        if function.name == "reciprocal":
            return self.add(Reciprocal(x))
        u, w = (Input(x.width, varies=False, exact=True) for _ in "uw")
        links = _Chain(self.backend)
        slope = links.slope(function, u, w)
        exponent = ball(function.exponent) if function.name == "power" else None
        return self.add(Integral(x, function.name, u, w, links.operations, slope, exponent))

    def slope(self, function: Function, u: Operation, w: Operation) -> Operation:
        """The derivative, from the argument u and the value w, in the form `Integral` assumes."""
        if function.name == "exp":
            return w
        if function.name == "log":
            return self.add(Reciprocal(u))
        if function.name == "tanh":
            return self.affine(self.add(Product([w, w])), arb(-1), arb(1))
        if function.name == "atan":
            return self.add(Reciprocal(self.affine(self.add(Product([u, u])), arb(1), arb(1))))
        return self.affine(self.quotient(w, u), ball(function.exponent), arb(0))

    def quotient(self, top: Operation, bottom: Operation) -> Operation:
        return self.add(Product([top, self.add(Reciprocal(bottom))]))

    def affine(self, x: Operation, factor: arb, offset: arb) -> Operation:
        scale, shift = (Matrix(self.backend, 1, 1, [entry]) for entry in (factor, offset))
        return self.add(Linear(x.width, [x], [scale], [scale], shift))

    def add(self, operation: Operation) -> Operation:
        self.operations.append(operation)
        return operation
