"""Multivariate Taylor models over a user's box."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import wraps
from math import comb
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from flint import arb

from rigor.arithmetic import elementary
from rigor.arithmetic.bounds import branch_and_bound, monomial_sum, require_finite
from rigor.arithmetic.box import AxisScale
from rigor.arithmetic.elementary import NamedFunction
from rigor.arithmetic.exact import Ends, Format, Number, ends, is_number, rational
from rigor.arithmetic.interval import Interval, ends_of, spanning, unrounded
from rigor.arithmetic.polynomials import GUARD_BITS, affine, constant, substitute
from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.backend import Backend, require_default_rounding
from rigor.kernels.rigorous.catalogue import FUNCTIONS
from rigor.kernels.rigorous.model import Model, from_balls
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.kernels.rigorous.space import MAX_PAIRS, Space, space
from rigor.proof.backends import backend_for

Range: TypeAlias = Interval | Number | Sequence[Number]
Operand: TypeAlias = "TaylorModel | Interval | Number"

MAX_MONOMIALS = 60_000
# Tolerances of branch and bound, as shares of the range's width.
TIGHT, ROUGH = Fraction(1, 2**30), Fraction(1, 2**10)
ROUGH_SPLITS = 64


def _operator(
    method: Callable[[TaylorModel, TaylorModel], TaylorModel],
) -> Callable[[TaylorModel, Operand], TaylorModel]:
    """Hands the method two models of one order."""

    @wraps(method)
    def apply(self: TaylorModel, other: Operand) -> TaylorModel:
        if isinstance(other, TaylorModel):
            return method(*_alike([self, other]))
        if isinstance(other, Interval) or is_number(other):
            return method(self, self._constant(ends_of(other)))
        return NotImplemented  # type: ignore[no-any-return]

    return apply


class TaylorModel:
    """The functions on a box that stay within a remainder of one polynomial. Immutable.

    The result of an operation holds its exact result on any functions that the operands hold. If
    that may be undefined, or is too large, the operation raises EnclosureError. Start from
    `TaylorModel.variables`; the constructor makes a constant.
    """

    # `_model` is the polynomial widened by `_error`, which is kept so that pickling can repeat
    # that rounding. `_span` encloses the values by interval arithmetic, which knows what a
    # symmetric remainder cannot: that a square is never negative, say.
    __slots__ = ("_error", "_model", "_sides", "_span")
    _error: float
    _model: Model
    _sides: tuple[AxisScale, ...]
    _span: Interval

    def __init__(
        self,
        value: Interval | Number,
        box: Iterable[Range],
        order: int,
        *,
        arithmetic: str = "binary64",
        precision: int | None = None,
    ) -> None:
        sides = tuple(AxisScale((low, low), (high, high)) for low, high in map(_range, box))
        backend, values = backend_for(arithmetic, precision), ends_of(value)
        self._set(constant(backend, _space(len(sides), order), values), sides, values)

    @classmethod
    def variables(
        cls,
        box: Iterable[Range],
        order: int,
        *,
        arithmetic: str = "binary64",
        precision: int | None = None,
    ) -> tuple[TaylorModel, ...]:
        """One model for each coordinate of the box, whose sides are (low, high) or intervals."""
        zero = cls(0, box, order, arithmetic=arithmetic, precision=precision)
        backend, monomials = zero._model.backend, zero._model.space
        return tuple(
            zero._like(affine(backend, monomials, i, side.centre[0], side.radius[0]), side.limits)
            for i, side in enumerate(zero._sides)
        )

    @classmethod
    def _wrap(
        cls, model: Model, box: Iterable[tuple[arb | Fraction, arb | Fraction]]
    ) -> TaylorModel:
        """From a one-lane Model over space((1,) * len(box), order).

        Give rational ends as Fractions: only points certainly inside the box can be evaluated.
        """
        with WorkingPrecision(model.backend.precision + GUARD_BITS):
            sides = tuple(
                AxisScale(*(ends(end) if isinstance(end, arb) else (end, end) for end in pair))
                for pair in box
            )
        if model.lanes != 1 or len(model.space.weights) != len(sides):
            raise ValueError("the model does not fit the box")
        return cls.__new__(cls)._set(model, sides, None)

    def _set(self, model: Model, sides: tuple[AxisScale, ...], span: Ends | None) -> TaylorModel:
        require_default_rounding()
        require_finite(model)
        self._error, self._sides = float(model.errors()[0]), sides
        self._model = model.polynomial().widened(model.errors())
        low, high = model.ranges()[0]
        if not np.isfinite([low, high]).all():
            raise EnclosureError("the Taylor model is too large for binary64's range")
        own = Fraction(low), Fraction(high)
        self._span = unrounded(own if span is None else _meet(own, span), _format(model.backend))
        return self

    def _like(self, model: Model, span: Ends | None) -> TaylorModel:
        return TaylorModel.__new__(TaylorModel)._set(model, self._sides, span)

    def _constant(self, values: Ends) -> TaylorModel:
        return self._like(constant(self._model.backend, self._model.space, values), values)

    def _interval(self, values: Ends) -> Interval:
        return spanning(values, _format(self._model.backend))

    def __getstate__(self) -> tuple[object, ...]:
        balls = (self._model.ball(row, 0) for row in range(self._model.rows))
        terms = [tuple(map(int, ball.man_exp())) for ball in balls]
        return self.order, terms, self._error, self._sides, self._span

    def __setstate__(
        self, state: tuple[int, list[tuple[int, int]], float, tuple[AxisScale, ...], Interval]
    ) -> None:
        order, terms, self._error, self._sides, self._span = state
        backend = backend_for(self._span.arithmetic, self._span.precision)
        rows = [[arb(term)] for term in terms]
        polynomial = from_balls(backend, _space(len(self._sides), order), rows).polynomial()
        self._model = polynomial.widened(np.array([self._error]))

    def __repr__(self) -> str:
        box = " x ".join(str(self._interval(side.limits)) for side in self._sides) or "a point"
        return f"<TaylorModel of order {self.order} on {box}, remainder +-{self._error:.3g}>"

    @property
    def order(self) -> int:
        return self._model.space.order

    @property
    def box(self) -> tuple[tuple[Fraction, Fraction], ...]:
        return tuple(side.limits for side in self._sides)

    @property
    def arithmetic(self) -> str:
        return self._model.backend.name

    @property
    def precision(self) -> int:
        return self._model.backend.precision

    @property
    def coefficients(self) -> dict[tuple[int, ...], Fraction]:
        """The nonzero coefficients by their exponents, each variable being scaled to [-1, 1]."""
        model = self._model
        # One too small for a Fraction moves by less than `remainder` has to spare.
        values = (min(ends(model.ball(row, 0)), key=abs) for row in range(model.rows))
        terms = zip(model.space.exponents.tolist(), values, strict=True)
        return {tuple(exponents): value for exponents, value in terms if value}

    @property
    def remainder(self) -> Interval:
        """Contains the function less the polynomial, everywhere in the box."""
        error = Fraction(self._model.errors()[0])
        return self._interval((-error, error))

    def bounds(
        self, method: Literal["tight", "monomial"] = "tight", *, tolerance: Number | None = None
    ) -> Interval:
        """Contains the function's range, by branch and bound or by the sum over monomials."""
        if method == "monomial":
            return self._interval(monomial_sum(self._model))
        if method != "tight":
            raise InputError(f"the method {method!r} is unknown; use tight or monomial")
        allowed = self._span.width * TIGHT if tolerance is None else rational(tolerance)
        if allowed < 0:
            raise InputError("a tolerance cannot be negative")
        return self._interval(branch_and_bound(self._model, ends_of(self._span), allowed))

    def evaluate(self, point: Iterable[Range]) -> Interval:
        """Contains the function's values at a point, or over a part of the box."""
        parts = [_range(entry) for entry in point]
        self._require_inside(parts)
        backend, is_point = self._model.backend, all(low == high for low, high in parts)
        monomials = space((), 0) if is_point else self._model.space
        scaled = [side.scaled(part) for side, part in zip(self._sides, parts, strict=True)]
        inner = [
            constant(backend, monomials, (low, high))
            if is_point
            else affine(backend, monomials, axis, (low + high) / 2, (high - low) / 2)
            for axis, (low, high) in enumerate(scaled)
        ]
        model = substitute(self._model, inner, monomials)
        return self._like(model, ends_of(self._span)).bounds()

    def compose(self, inner: Iterable[TaylorModel]) -> TaylorModel:
        """This function of the inner ones, which share a box and must stay within this one's."""
        models = _alike(list(inner))
        self._require_count(len(models))
        if not models:
            return self
        if models[0]._model.backend is not self._model.backend:
            raise InputError("the models differ in their arithmetic or precision")
        pairs = list(zip(self._sides, models, strict=True))
        self._require_inside(
            [ends_of(m._span if side.holds(ends_of(m._span)) else m.bounds()) for side, m in pairs]
        )
        scaled = [model._scaled_to(side) for side, model in pairs]
        composed = substitute(self._model, scaled, scaled[0].space)
        return models[0]._like(composed, ends_of(self._span))

    def _scaled_to(self, side: AxisScale) -> Model:
        if side.may_be_point:
            return self._constant(side.scaled(side.limits))._model
        factor = self._constant((1 / side.radius[1], 1 / side.radius[0]))
        return (self._model - self._constant(side.centre)._model) * factor._model

    def _require_count(self, count: int) -> None:
        if count != len(self._sides):
            raise InputError(f"the model has {len(self._sides)} variables, not {count}")

    def _require_inside(self, parts: list[Ends]) -> None:
        self._require_count(len(parts))
        for axis, (side, part) in enumerate(zip(self._sides, parts, strict=True)):
            if not side.holds(part):
                raise EnclosureError(
                    f"variable {axis} is given {self._interval(part)}, which reaches outside its "
                    f"range {self._interval(side.limits)}"
                )

    def integrate(self, variable: int) -> TaylorModel:
        """The integral along one variable, counted from 0, from the low end of its range."""
        if not 0 <= variable < len(self._sides):
            raise InputError(f"there is no variable {variable} among {len(self._sides)}")
        side, monomials = self._sides[variable], self._model.space
        # One order up, so that the top terms are dropped once, and not also at the low end.
        higher = _space(len(self._sides), self.order + 1, multiplies=False)
        from_centre = self._model.remap(monomials.integral(variable, higher))
        at_low_end = from_centre.remap(higher.section(variable, -1)).into(higher)
        model = (from_centre - at_low_end).into(monomials) * self._constant(side.radius)._model
        areas = [Fraction(0), *(2 * side.radius[1] * end for end in ends_of(self._span))]
        return self._like(model, (min(areas), max(areas)))

    def __pos__(self) -> TaylorModel:
        return self

    def __neg__(self) -> TaylorModel:
        return 0 - self

    def __abs__(self) -> TaylorModel:
        span = self._narrowed()
        if span.low >= 0:
            return self
        return -self if span.high <= 0 else self._constant(ends_of(abs(span)))

    def _add(self, other: TaylorModel) -> TaylorModel:
        return self._like(self._model + other._model, ends_of(self._span + other._span))

    def _subtract(self, other: TaylorModel) -> TaylorModel:
        return self._like(self._model - other._model, ends_of(self._span - other._span))

    def _multiply(self, other: TaylorModel) -> TaylorModel:
        return self._like(self._model * other._model, ends_of(self._span * other._span))

    def _divide(self, other: TaylorModel) -> TaylorModel:
        inverse = other._apply(NamedFunction("reciprocal"), lambda span: 1 / span)
        return self._multiply(inverse)

    def _power(self, other: TaylorModel) -> TaylorModel:
        exponent = other._span
        if exponent.width:
            return other._multiply(self.log()).exp()
        if exponent.low.denominator != 1:
            return self._apply(NamedFunction("power", exponent.low), lambda span: span**exponent)
        if exponent.low < 0:
            return (1 / self) ** -exponent.low
        result = self._constant((Fraction(1), Fraction(1)))
        for digit in f"{exponent.low.numerator:b}":
            result = self._like(result._model * result._model, ends_of(result._span**2))
            result = result._multiply(self) if digit == "1" else result
        return self._like(result._model, ends_of(self._span**exponent))

    __add__ = __radd__ = _operator(_add)
    __sub__ = _operator(_subtract)
    __mul__ = __rmul__ = _operator(_multiply)
    __truediv__ = _operator(_divide)
    __pow__ = _operator(_power)
    __rsub__ = _operator(lambda self, other: other._subtract(self))
    __rtruediv__ = _operator(lambda self, other: other._divide(self))
    __rpow__ = _operator(lambda self, other: other._power(self))

    def _narrowed(self) -> Interval:
        """The range, to the few digits that choosing and bounding a series needs."""
        known, tolerance = ends_of(self._span), self._span.width * ROUGH
        return self._interval(branch_and_bound(self._model, known, tolerance, ROUGH_SPLITS))

    def _apply(
        self, function: NamedFunction, on_interval: Callable[[Interval], Interval]
    ) -> TaylorModel:
        span, image = self._narrowed(), None
        with suppress(EnclosureError):
            image = on_interval(span)
        if image is None:  # The argument may only seem to leave the domain, so look closer.
            image = on_interval(span := self.bounds())
        model = elementary.apply(function, self._model, ends_of(span))
        # With a remainder as wide as the whole image, the polynomial tells next to nothing.
        if model is None or Fraction(model.errors()[0]) >= image.width:
            return self._constant(ends_of(image))
        return self._like(model, ends_of(image))

    if TYPE_CHECKING:
        # The catalogue's functions, which are added below.
        def __getattr__(self, name: str) -> Callable[[], TaylorModel]: ...


def _method(name: str) -> Callable[[TaylorModel], TaylorModel]:
    return lambda self: self._apply(NamedFunction(name), getattr(Interval, name))


for _entry in FUNCTIONS.values():
    if _entry.in_formulas:
        setattr(TaylorModel, _entry.name, _method(_entry.name))


def _range(entry: Range) -> Ends:
    if isinstance(entry, Interval) or is_number(entry):
        return ends_of(entry)  # type: ignore[arg-type]
    pair = [rational(end) for end in entry]  # type: ignore[union-attr]
    if len(pair) != 2 or pair[0] > pair[1]:
        raise InputError(f"{entry!r} is not a range (low, high)")
    return pair[0], pair[1]


def _space(variables: int, order: int, multiplies: bool = True) -> Space:
    order = operator.index(order)
    if order < 0:
        raise InputError("an order cannot be negative")
    size, pairs = comb(order + variables, variables), comb(order + 2 * variables, order)
    if max(size, order) > MAX_MONOMIALS or (multiplies and pairs > MAX_PAIRS):
        raise InputError(
            f"order {order} in {variables} variables is too large: a model may have "
            f"{MAX_MONOMIALS:,} monomials, and a product {MAX_PAIRS:,} terms"
        )
    return space((1,) * variables, order)


def _format(backend: Backend) -> Format:
    return Format(backend.name == "arb", backend.precision)


def _meet(a: Ends, b: Ends) -> Ends:
    return max(a[0], b[0]), min(a[1], b[1])


def _alike(models: list[TaylorModel]) -> list[TaylorModel]:
    """The models, all at the lowest of their orders."""
    for model in models:
        if not isinstance(model, TaylorModel):
            raise TypeError(f"expected a TaylorModel, not {type(model).__name__}")
        if model._sides != models[0]._sides:
            raise InputError("the models are over different boxes")
        if model._model.backend is not models[0]._model.backend:
            raise InputError("the models differ in their arithmetic or precision")
    if not models:
        return models
    lowest = min((model._model.space for model in models), key=lambda monomials: monomials.order)
    return [
        m if m._model.space is lowest else m._like(m._model.into(lowest), ends_of(m._span))
        for m in models
    ]
