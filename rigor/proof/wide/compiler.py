"""Turns graph nodes into the wide flow's operations, one for each scalar or dense layer.

Sums are kept exact until something needs their value. So all the kinks of one argument, such as a
clip or a dead zone, become one function with one error. No term is dropped that could be undefined.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from math import inf, nextafter, sqrt
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from rigor.errors import EnclosureError
from rigor.kernels.rigorous import catalogue, curves
from rigor.kernels.rigorous import formula as operations
from rigor.kernels.rigorous.forms import FormAlgebra
from rigor.kernels.rigorous.formula import FormOperation, Formula
from rigor.kernels.rigorous.lookups import FormLookup
from rigor.model import graph, kinds
from rigor.model.constants import approximate, enclose
from rigor.model.graph import Node
from rigor.proof.wide.polyline import Polyline

ZERO, ONE = Fraction(0), Fraction(1)
# A layer with at least this many weights, of which this share are not 0, is one matrix product.
DENSE_SIZE, DENSE_SHARE = 24, 0.3
CONSTANT_BITS = 128
# A function with more kinks is the argument of the next, as nesting can double them each time.
MOST_KNOTS = 64

# A test's sign at each moment, if the schedule knows any.
Signs = Callable[[Node], NDArray[np.int8] | None]


# A layer's neurons share one fitter.
_smooth, _curve = lru_cache(64)(curves.smooth), lru_cache(64)(Polyline.curve)


class Bent(NamedTuple):
    """A function with kinks, of the value with that number."""

    value: int
    function: Polyline


class Sum(NamedTuple):
    terms: tuple[tuple[int | Bent, Fraction], ...]
    offset: Fraction = ZERO


class _Entry(NamedTuple):
    """An operation, which is made once there is an algebra."""

    make: Callable[[FormAlgebra], FormOperation]
    values: range
    args: Sequence[int]
    node: Node | None


class Listing:
    """The operations for some scalar roots, over the named inputs.

    A name in `ranges` is a disturbance between two floats. Raises EnclosureError for a node that
    the wide flow does not know, and OverflowError for a number that no double holds.
    """

    def __init__(
        self,
        roots: Iterable[Node],
        inputs: Sequence[str],
        ranges: Mapping[str, tuple[float, float]],
        signs: Signs,
    ) -> None:
        self._inputs, self._ranges, self._signs = inputs, ranges, signs
        self._entries: list[_Entry] = []
        self._size, self._node = len(inputs), None
        self._partial, self._noisy = set[int](), set[int]()
        self._numbers: dict[Sum | Bent, int] = {}
        self._sums: dict[Node, list[Sum]] = {}
        roots = list(roots)
        for node in graph.ordered(roots):
            self._node = node
            self._sums[node] = self._compiled(node, [self._sums[arg] for arg in node.args])
        self.roots = [self._number(entry) for root in roots for entry in self._sums[root]]
        needed, kept = set(self.roots), []
        for entry in reversed(self._entries):
            if not needed.isdisjoint(entry.values):
                needed.update(entry.args)
                kept.append(entry)
        self._entries, self.reads = kept[::-1], {inputs[i] for i in needed if i < len(inputs)}
        self.values = sum(len(entry.values) for entry in kept)
        self.widest = max((len(entry.args) for entry in kept), default=1)

    def formula(self, algebra: FormAlgebra, moving: Collection[int] = ()) -> Formula:
        """Whatever reads neither those inputs nor any noise comes first."""
        varying, first, second = {*moving, *self._noisy}, [], []
        for entry in self._entries:
            if varying.isdisjoint([*entry.args, *entry.values]):
                first.append(entry.make(algebra))
            else:
                varying.update(entry.values)
                second.append(entry.make(algebra))
        return Formula(algebra, len(self._inputs), first + second, self.roots, len(first))

    def node_of(self, value: int) -> Node | None:
        return next((entry.node for entry in self._entries if value in entry.values), None)

    def _emit(
        self, make: Callable[[FormAlgebra, int], FormOperation], args: Sequence[int], count: int = 1
    ) -> list[Sum]:
        values = range(self._size, self._size + count)
        self._size += count
        self._entries.append(_Entry(lambda a: make(a, values[0]), values, args, self._node))
        total = self._node is None or (self._node.kind.is_total and not self._node.allowance)
        if not (total and self._partial.isdisjoint(args)):
            self._partial.update(values)
        return [Sum(((value, ONE),)) for value in values]

    def _compiled(self, node: Node, args: list[list[Sum]]) -> list[Sum]:
        kind = node.kind
        if node.offset is not None and (node.variables or not node.args):
            return self._affine(node.matrices, node.offset, [s for arg in args for s in arg])
        if kind is kinds.STRICT:
            return args[0]
        if not node.variables and (constants := self._constants(node)):
            return constants
        if kind is kinds.VARIABLE and node.name in self._ranges:
            self._noisy.add(self._size)
            return self._range(*self._ranges[node.name])
        if kind is kinds.VARIABLE:
            return [Sum(((self._inputs.index(node.name), ONE),))]
        if kind is kinds.MAX or kind is kinds.RELU:
            others = args[1] if kind is kinds.MAX else [Sum(())] * node.width
            return [self._maximum(a, b) for a, b in zip(args[0], others, strict=True)]
        if node.allowance is not None:
            return self._slack(node.allowance, [self._number(s) for arg in args for s in arg])
        if kind is kinds.POWER and (entries := self._entries_of_norm(node)):
            return self._emit(lambda _, out: operations.FormNorm(out, entries), entries)
        read = args[:1] if kind is kinds.POWER else args
        columns = zip(*(map(self._number, arg) for arg in read), strict=True)
        return [self._scalar(node, column) for column in columns]

    def _scalar(self, node: Node, args: Sequence[int]) -> Sum:
        kind, entry = node.kind, node.kind.function
        if kind is kinds.PRODUCT:
            return self._emit(lambda _, out: operations.FormProduct(out, args), args)[0]
        if kind is kinds.CHOICE:
            strict, signs = node.args[0].kind is kinds.STRICT, self._signs(node.args[0])
            return self._emit(lambda _, out: operations.FormChoice(out, args, strict, signs), args)[
                0
            ]
        if table := kind.table:
            return self._emit(lambda _, out: FormLookup(out, args, table.grid), args)[0]
        if kind is kinds.POWER:
            entry = catalogue.Power(enclose(node.args[1], CONSTANT_BITS)[0])
        if entry is None:
            raise EnclosureError(f"the wide flow has no rule for {kind.name}")
        made = self._emit(lambda a, out: operations.FormApply(out, args, _smooth(a, entry)), args)
        return made[0]

    def _range(self, low: float, high: float) -> list[Sum]:
        return self._emit(lambda _, out: operations.FormRange(out, low, high), [])

    def _constants(self, node: Node) -> list[Sum]:
        """None if one is undefined, which is no fault in a branch that is never taken."""
        try:
            balls = enclose(node, CONSTANT_BITS)
        except EnclosureError:
            self._partial.add(self._size)
            return self._range(-inf, inf) * node.width
        ends = [(float(ball.lower()), float(ball.upper())) for ball in balls]
        return [self._range(nextafter(a, -inf), nextafter(b, inf))[0] for a, b in ends]

    def _affine(self, matrices: Sequence[fmpq_mat], offset: fmpq_mat, args: list[Sum]) -> list[Sum]:
        tables = [matrix.table() for matrix in matrices]
        rows = [[x for table in tables for x in table[i]] for i in range(offset.nrows())]
        size = len(rows) * len(args)
        used = sum(sum(map(bool, row)) for row in rows)
        if len(rows) > 1 and size >= DENSE_SIZE and used >= DENSE_SHARE * size:
            values = [self._number(arg) for arg in args]
            weights, offsets = _floats(rows), _floats([offset.entries()])[0]
            return self._emit(
                lambda _, out: operations.FormAffine(out, values, weights, offsets),
                values,
                len(rows),
            )
        # An argument that no row reads must still be defined, so the first row keeps it.
        partial = [j for j, arg in enumerate(args) if self._may_fail(arg)]
        unread = {j for j in partial if not any(row[j] for row in rows)}
        return [
            _sum(
                [
                    (_fraction(x), args[j])
                    for j, x in enumerate(row)
                    if x or (j in unread and not i)
                ],
                _fraction(offset[i, 0]),
            )
            for i, row in enumerate(rows)
        ]

    def _may_fail(self, total: Sum) -> bool:
        values = (term.value if isinstance(term, Bent) else term for term, _ in total.terms)
        return not self._partial.isdisjoint(values)

    def _number(self, total: Sum) -> int:
        """The value that holds a sum."""
        if total in self._numbers:
            return self._numbers[total]
        terms = [(t, weight) for t, weight in total.terms if not isinstance(t, Bent)]
        offset, bends = total.offset, _bends(total)
        if len(bends) == 1 and not terms:
            # With the offset inside, the function's known range is the sum's.
            bends = [Bent(bends[0].value, bends[0].function.plus(Polyline.line(ZERO, offset)))]
            offset = ZERO
        terms += [(self._bent(bent), ONE) for bent in bends]
        args, exact = [value for value, _ in terms], [*(weight for _, weight in terms), offset]
        near = np.array([[float(x) for x in exact]])
        if exact == [1, 0]:
            return args[0]
        if args:
            parts = near[:, :-1].copy(), near[0, -1:], near[0].tolist() == exact
            (made,) = self._emit(lambda _, out: operations.FormAffine(out, args, *parts), args)
        else:
            (made,) = self._range(*enclosing(graph.number(offset)))
        return self._numbers.setdefault(total, _value(made))

    def _bent(self, bent: Bent) -> int:
        if bent not in self._numbers:
            args = [bent.value]
            (made,) = self._emit(
                lambda _, out: operations.FormBend(out, args, _curve(bent.function)), args
            )
            self._numbers[bent] = _value(made)
        return self._numbers[bent]

    def _maximum(self, a: Sum, b: Sum) -> Sum:
        (base, first), (other, second) = _as_polyline(a), _as_polyline(b)
        if base.terms and other.terms and base != other:
            args = [self._number(a), self._number(b)]
            return self._emit(lambda _, out: operations.FormMaximum(out, args), args)[0]
        value = self._number(base if base.terms else other)
        return Sum(((Bent(value, first.maximum(second)), ONE),))

    def _slack(self, allowance: graph.Allowance, args: list[int]) -> list[Sum]:
        tables, count = [matrix.table() for matrix in allowance.shares], allowance.least.nrows()
        shares = _floats([[x for table in tables for x in table[i]] for i in range(count)])
        least = _floats([allowance.least.entries()])[0]
        self._noisy.update(range(self._size, self._size + count))
        return self._emit(
            lambda _, out: operations.FormSlack(out, args, shares, least), args, count
        )

    def _entries_of_norm(self, node: Node) -> list[int]:
        """The vector whose length a power is, if it is plainly the root of a sum of squares."""
        square, exponent = node.args
        terms, offset = [(ONE, square)], ZERO
        if square.offset is not None:
            weights = (_fraction(matrix[0, 0]) for matrix in square.matrices)
            terms = list(zip(weights, square.args, strict=True))
            offset = _fraction(square.offset[0, 0])
        if node.width > 1 or graph.rational(exponent) != 0.5 or offset < 0:
            return []
        for weight, part in terms:
            is_square = part.kind is kinds.PRODUCT and part.args[0] is part.args[1]
            if not (is_square and part.width == 1 and weight > 1e-200):
                return []
        entries = [self._scaled(self._sums[part.args[0]][0], weight) for weight, part in terms]
        if offset:
            ends = enclosing(graph.apply("sqrt", graph.number(offset)))
            entries.append(_value(self._range(*ends)[0]))
        return entries

    def _scaled(self, total: Sum, square: Fraction) -> int:
        """The sum times a root. Two roundings leave that root within a relative 2^-52."""
        args, weights = [self._number(total)], np.array([[sqrt(square)]])
        if square == 1:
            return args[0]
        made = self._emit(
            lambda _, out: operations.FormAffine(out, args, weights, np.zeros(1)), args
        )
        return _value(made[0])


def enclosing(constant: Node) -> tuple[float, float]:
    """Floats on either side of a constant, or itself twice."""
    near = approximate(constant)
    if graph.rational(constant) == near:
        return near, near
    return nextafter(near, -inf), nextafter(near, inf)


def _fraction(x: fmpq) -> Fraction:
    return Fraction(int(x.p), int(x.q))


def _floats(rows: Sequence[Sequence[fmpq]]) -> NDArray[np.float64]:
    """The nearest doubles."""
    return np.array([[int(x.p) / int(x.q) for x in row] for row in rows], dtype=np.float64)


def _value(total: Sum) -> int:
    ((value, _),) = total.terms
    assert isinstance(value, int)
    return value


def _sum(parts: Iterable[tuple[Fraction, Sum]], offset: Fraction) -> Sum:
    terms: dict[int | Bent, Fraction] = {}
    for factor, part in parts:
        offset += factor * part.offset
        for term, weight in part.terms:
            terms[term] = terms.get(term, ZERO) + factor * weight
    return Sum(tuple(terms.items()), offset)


def _bends(total: Sum) -> list[Bent]:
    """Its terms with kinks, as one function for each argument."""
    functions: dict[int, Polyline] = {}
    for term, weight in total.terms:
        if isinstance(term, Bent):
            before = functions.get(term.value, Polyline.line(ZERO, ZERO))
            functions[term.value] = before.plus(term.function.scaled(weight))
    return [Bent(*item) for item in functions.items()]


def _as_polyline(total: Sum) -> tuple[Sum, Polyline]:
    """An argument, which sums that are multiples of one another share, and a function of it."""
    bends, offset = _bends(total), Polyline.line(ZERO, total.offset)
    is_one = len(bends) == 1 and all(isinstance(term, Bent) for term, _ in total.terms)
    if is_one and len(bends[0].function.knots) <= MOST_KNOTS:
        return Sum(((bends[0].value, ONE),)), bends[0].function.plus(offset)
    scale = next((weight for _, weight in total.terms if weight), ONE)
    base = Sum(tuple((term, weight / scale) for term, weight in total.terms))
    return base, Polyline.line(scale if total.terms else ZERO, total.offset)
