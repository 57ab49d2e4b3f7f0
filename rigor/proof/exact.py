"""Ranges of expressions in exact arithmetic, which can show that a value never passes 0.

An outward-rounded enclosure cannot: it is always a little too wide. These ranges ignore how the
parts of an expression depend on one another, and hold wherever it is defined.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from math import inf

from flint import arb, fmpq

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.catalogue import FUNCTIONS
from rigor.kernels.rigorous.precision import WorkingPrecision
from rigor.model import graph, kinds
from rigor.model.constants import compare, enclose
from rigor.model.graph import Node

End = Fraction | float
Ends = tuple[End, End]
WHOLE_LINE: Ends = (-inf, inf)
BITS, MAX_BITS, MAX_DEPTH = 128, 2048, 100


class Ranges:
    """Each variable lies in its `ranges`, or is an entry (node, lane) of `meanings`, or is unknown.

    The nodes of `meanings` are over unknown variables.
    """

    def __init__(
        self, ranges: Mapping[str, Ends], meanings: Mapping[str, tuple[Node, int]] | None = None
    ) -> None:
        self.ranges, self.meanings = ranges, meanings or {}
        self._found: dict[tuple[Node, int], Ends] = {}

    def of(self, node: Node, lane: int = 0, depth: int = 0) -> Ends:
        if (node, lane) not in self._found:
            low, high = self._range(node, lane, depth + 1) if depth < MAX_DEPTH else WHOLE_LINE
            self._found[node, lane] = _short(low, -inf), _short(high, inf)
        return self._found[node, lane]

    def _range(self, node: Node, lane: int, depth: int) -> Ends:
        if node.kind is kinds.VARIABLE:
            if node.name in self.meanings:
                return Ranges({}).of(*self.meanings[node.name], depth)
            return self.ranges.get(node.name, WHOLE_LINE)
        if node.offset is not None:
            return self._sum(node, lane, depth)
        if node.kind is kinds.SLACK:
            return WHOLE_LINE
        if node.kind is kinds.PI:
            return _ends(enclose(node, BITS)[0])
        if node.kind is kinds.POWER:
            return _power(self.of(node.args[0], lane, depth), node.args[1])
        if node.kind.table:
            return node.kind.table.image or WHOLE_LINE
        args = [self.of(arg, lane, depth) for arg in node.args]
        if node.kind is kinds.PRODUCT:
            return _square(args[0]) if node.args[0] is node.args[1] else _product(*args)
        if node.kind is kinds.MAX:
            if node.width == 1 and graph.rational(node.args[0] + node.args[1]) == 0:
                return max(args[0][0], args[1][0], Fraction(0)), max(args[0][1], args[1][1])
            return max(args[0][0], args[1][0]), max(args[0][1], args[1][1])
        if node.kind is kinds.CHOICE:
            return min(args[1][0], args[2][0]), max(args[1][1], args[2][1])
        if node.kind is kinds.RELU:
            return max(args[0][0], Fraction(0)), max(args[0][1], Fraction(0))
        return args[0] if node.kind is kinds.STRICT else _function(node.kind.name, args[0])

    def _sum(self, node: Node, lane: int, depth: int) -> Ends:
        assert node.offset is not None
        low: End = _fraction(node.offset[lane, 0])
        high = low
        for matrix, arg in zip(node.matrices, node.args, strict=True):
            for column in range(arg.width):
                if factor := _fraction(matrix[lane, column]):
                    part = _product((factor, factor), self.of(arg, column, depth))
                    low, high = _plus(low, part[0]), _plus(high, part[1])
                    if (low, high) == WHOLE_LINE:
                        return WHOLE_LINE
        return low, high


def _plus(a: End, b: End) -> End:
    """A float is an infinity, and both ends' infinities have one sign."""
    return a if isinstance(a, float) else b if isinstance(b, float) else a + b


def _times(a: End, b: End) -> End:
    if not a or not b:
        return Fraction(0)
    if isinstance(a, float) or isinstance(b, float):
        return inf if (a > 0) == (b > 0) else -inf
    return a * b


def _product(a: Ends, b: Ends) -> Ends:
    corners = [_times(x, y) for x in a for y in b]
    return min(corners), max(corners)


def _square(a: Ends) -> Ends:
    low, high = _product(a, a)
    return max(low, Fraction(0)), high


def _power(base: Ends, exponent: Node) -> Ends:
    """A power is never negative, and is monotone in its base."""
    if base == (0, 0):
        return Fraction(0), Fraction(0)
    if not base[0] > 0:
        return Fraction(0), inf
    try:
        ends = [graph.number(x) for x in base if isinstance(x, Fraction)]
        values = [end for x in ends for end in _ends(enclose(graph.power(x, exponent), BITS)[0])]
        if base[1] == inf:
            values += [inf] if compare(exponent, graph.number(0)) == 1 else [Fraction(0), inf]
    except EnclosureError:
        return Fraction(0), inf
    return max(min(values), Fraction(0)), max(values)


def _function(name: str, arg: Ends) -> Ends:
    """The function's image, or Arb's enclosure. That is exact at such points as sin(0)."""
    entry = FUNCTIONS[name]
    low, high = (end if abs(end) == inf else Fraction(end) for end in entry.image)
    if name == "reciprocal" and (arg[0] > 0 or arg[1] < 0):
        first, last = (Fraction(0) if isinstance(end, float) else 1 / end for end in arg)
        return last, first
    least, most = arg
    if isinstance(least, float) or isinstance(most, float):
        return low, high
    with WorkingPrecision(BITS):
        ball = _ball(least) if least == most else _ball(least).union(_ball(most))
        ends = _ends(entry.ball(ball))
    return max(low, ends[0]), min(high, ends[1])


def _ball(value: Fraction) -> arb:
    return arb(fmpq(value.numerator, value.denominator))


def _ends(ball: arb) -> Ends:
    if not (ball.is_finite() and abs(ball) < 2**MAX_BITS):
        return WHOLE_LINE
    parts = []
    for part in (ball.mid(), ball.rad()):
        mantissa, exponent = part.man_exp()
        if abs(exponent) > 4 * MAX_BITS:
            return WHOLE_LINE
        parts.append(int(mantissa) * Fraction(2) ** int(exponent))
    return parts[0] - parts[1], parts[0] + parts[1]


def _fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def _short(end: End, otherwise: float) -> End:
    """Repeated squaring would make numbers of any length."""
    if isinstance(end, float):
        return end
    return end if max(abs(end.numerator), end.denominator).bit_length() <= MAX_BITS else otherwise
