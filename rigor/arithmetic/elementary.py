"""Elementary functions of a one-lane Model, by the tape operations that proofs use."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import arb

from rigor.arithmetic.exact import Ends, ball, ends
from rigor.arithmetic.polynomials import GUARD_BITS, affine, constant, substitute
from rigor.errors import EnclosureError
from rigor.kernels.rigorous.backend import Backend
from rigor.kernels.rigorous.catalogue import FUNCTIONS, Compound, Elementary, Power
from rigor.kernels.rigorous.functions import Integral, Reciprocal, Sine
from rigor.kernels.rigorous.model import Matrix, Model, from_balls, from_floats
from rigor.kernels.rigorous.operations import Input, Linear, Operation, Product
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.tape import Tape

# The truncation error of a series is measured on this many pieces of its argument's range.
PIECES = 32


@dataclass(frozen=True)
class NamedFunction:
    """A function of the catalogue by its name, or "power" with its exponent."""

    name: str
    exponent: Fraction = Fraction(0)


def apply(function: NamedFunction, argument: Model, span: Ends) -> Model | None:
    """The function of an argument that stays within `span`, or None if no series bounds it.

    The tape's own bound is the sharper on a narrow argument, but grows exponentially with the
    width. Both are tried, and they give the same polynomial but for rounding.
    """
    found = []
    with WorkingPrecision(argument.backend.precision + GUARD_BITS):
        with suppress(EnclosureError):
            found.append(_enclose(function, argument))
        with suppress(EnclosureError):
            found.append(_compose_series(function, argument, span))
    finite = [model for model in found if np.isfinite(model.magnitudes()[0])]
    return min(finite, key=lambda model: model.errors()[0], default=None)


def _compose_series(function: NamedFunction, argument: Model, span: Ends) -> Model:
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


def _enclose(function: NamedFunction, argument: Model) -> Model:
    tape = _tape(function, argument.backend, argument.lanes)
    value, _, remainder = tape.evaluate(_no_state(argument), argument, argument.space, np.zeros(0))
    return value.widened(remainder)


def _no_state(argument: Model) -> Model:
    return from_floats(argument.backend, argument.space, np.zeros((argument.rows, 0)))


def _tape(function: NamedFunction, backend: Backend, lanes: int) -> Tape:
    given, chain = Input(lanes, varies=False, exact=False), _Chain(backend)
    if function.name == "power":
        chain.power(_ChainLink(chain, given), function.exponent)
    else:
        chain.apply(function.name, _ChainLink(chain, given))
    return Tape(backend, Input(0, varies=False, exact=True), given, chain.operations, [])


@dataclass(frozen=True)
class _ChainLink:
    """An operation of a chain, with the operators that the catalogue's formulas use."""

    chain: _Chain
    operation: Operation

    def __add__(self, other: _ChainLink | Fraction | int) -> _ChainLink:
        if isinstance(other, _ChainLink):
            return self.chain.affine([(arb(1), self), (arb(1), other)], arb(0))
        return self.chain.affine([(arb(1), self)], ball(Fraction(other)))

    def __neg__(self) -> _ChainLink:
        return self * -1

    def __sub__(self, other: _ChainLink) -> _ChainLink:
        return self.chain.affine([(arb(1), self), (arb(-1), other)], arb(0))

    def __mul__(self, other: _ChainLink | Fraction | int) -> _ChainLink:
        if isinstance(other, _ChainLink):
            return self.chain.add(Product([self.operation, other.operation]))
        return self.chain.affine([(ball(Fraction(other)), self)], arb(0))

    def __truediv__(self, other: _ChainLink) -> _ChainLink:
        return self * self.chain.apply("reciprocal", other)


class _Chain:
    """A list of operations, each of which acts lane by lane. It is an algebra for the catalogue."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.operations: list[Operation] = []

    def apply(self, name: str, x: _ChainLink) -> _ChainLink:
        entry = FUNCTIONS[name]
        if isinstance(entry, Compound):
            return entry.define(x, self)
        if name == "sin":
            return self.add(Sine(x.operation))
        if name == "cos":
            return self.apply("sin", self.affine([(arb(1), x)], arb.pi() / 2))
        if name == "reciprocal":
            return self.add(Reciprocal(x.operation))
        return self._integral(entry, x, entry.slope)

    def power(self, x: _ChainLink, exponent: Fraction) -> _ChainLink:
        return self._integral(
            Power(ball(exponent)), x, lambda u, w, _: Power.slope_for(u, w, exponent)
        )

    def _integral(
        self,
        entry: Elementary,
        x: _ChainLink,
        slope: Callable[[_ChainLink, _ChainLink, _Chain], _ChainLink],
    ) -> _ChainLink:
        u, w = (Input(x.operation.width, varies=False, exact=True) for _ in "uw")
        links = _Chain(self.backend)
        g = slope(_ChainLink(links, u), _ChainLink(links, w), links).operation
        return self.add(Integral(x.operation, entry, u, w, links.operations, g))

    def affine(self, terms: list[tuple[arb, _ChainLink]], offset: arb) -> _ChainLink:
        scales = [Matrix(self.backend, 1, 1, [factor]) for factor, _ in terms]
        args, shift = [x.operation for _, x in terms], Matrix(self.backend, 1, 1, [offset])
        return self.add(Linear(args[0].width, args, scales, scales, shift))

    def add(self, operation: Operation) -> _ChainLink:
        self.operations.append(operation)
        return _ChainLink(self, operation)
