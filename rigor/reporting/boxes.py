"""From paths to boxes in the domain's own coordinates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from string import ascii_letters

import numpy as np
from numpy.typing import NDArray

from rigor.model.constants import PRECISIONS, enclose
from rigor.model.graph import Node, rational
from rigor.model.problem import Axis
from rigor.proof.cover import halves

# The reader accepts any constant that it can enclose at this precision.
_PRECISION = PRECISIONS[-1]


@dataclass(frozen=True)
class Edges:
    """Where a list of boxes begin and end along one axis."""

    name: str
    # The distinct edges in order, the domain's ends included: as parts of the range, and as the
    # floats nearest their exact values. Neighbours share an entry, so they meet exactly.
    positions: NDArray[np.float64]
    values: NDArray[np.float64]
    # For each box, the indices of its two edges.
    low: NDArray[np.intp]
    high: NDArray[np.intp]

    def spans(self) -> NDArray[np.float64]:
        """For each box, the positions of its two edges."""
        return np.column_stack([self.positions[self.low], self.positions[self.high]])

    def meet(self, position: float) -> NDArray[np.bool_]:
        """Which boxes contain or touch a position."""
        return (self.positions[self.low] <= position) & (position <= self.positions[self.high])


def constant_value(node: Node) -> Fraction:
    """A constant: exact if it is plainly rational, and otherwise far finer than any float."""
    if (value := rational(node)) is not None:
        return value
    (ball,) = enclose(node, _PRECISION)
    if ball.contains(0):
        return Fraction(0)
    mantissa, exponent = ball.mid().man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def total_share(paths: Iterable[str]) -> Fraction:
    depths = Counter(map(len, paths))
    return sum((Fraction(count, 1 << depth) for depth, count in depths.items()), Fraction(0))


def edges_of(domain: Sequence[Axis], paths: Sequence[str]) -> tuple[Edges, ...]:
    encoded = [path.encode() for path in paths]
    return tuple(_along(axis, index, encoded) for index, axis in enumerate(domain))


def ranges_of(edges: Sequence[Edges], count: int) -> list[dict[str, list[float]]]:
    """Each of the `count` boxes as {axis: [low, high]}."""
    boxes: list[dict[str, list[float]]] = [{} for _ in range(count)]
    for axis in edges:
        pairs = np.column_stack([axis.values[axis.low], axis.values[axis.high]]).tolist()
        for box, pair in zip(boxes, pairs, strict=True):
            box[axis.name] = pair
    return boxes


def _along(axis: Axis, index: int, paths: Sequence[bytes]) -> Edges:
    # A path's turns along one axis are the binary digits of its low edge.
    letters = "".join(halves("", index)).encode()
    to_digits = bytes.maketrans(letters, b"01")
    others = ascii_letters.encode().translate(None, letters)
    digits = [path.translate(to_digits, others) for path in paths]
    depth = max(map(len, digits), default=0)
    starts = [int(b"0" + d, 2) << (depth - len(d)) for d in digits]
    ends = [start + (1 << (depth - len(d))) for start, d in zip(starts, digits, strict=True)]
    whole = 1 << depth
    ticks = sorted({0, whole, *starts, *ends})
    place = {tick: i for i, tick in enumerate(ticks)}
    return Edges(
        axis.name,
        np.array([tick / whole for tick in ticks]),
        np.array(_nearest_floats(axis, ticks, whole)),
        np.array([place[tick] for tick in starts], dtype=np.intp),
        np.array([place[tick] for tick in ends], dtype=np.intp),
    )


def _nearest_floats(axis: Axis, ticks: Sequence[int], whole: int) -> list[float]:
    low, high = constant_value(axis.low), constant_value(axis.high)
    a, b = low.numerator * high.denominator, high.numerator * low.denominator
    denominator = low.denominator * high.denominator * whole
    # Between inexact ends, such as -pi and 3*pi, an edge at zero comes out as rounding noise.
    exact = rational(axis.low) is not None and rational(axis.high) is not None
    noise = 0 if exact else (max(abs(a), abs(b)) * whole) >> (_PRECISION * 3 // 4)
    numerators = (a * (whole - tick) + b * tick for tick in ticks)
    # Python divides integers with a single, correct rounding.
    return [n / denominator if abs(n) > noise else 0.0 for n in numerators]
