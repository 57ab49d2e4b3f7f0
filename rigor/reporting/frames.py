"""A plot's rectangle on a drawing: its scales, ticks and labels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigor.reporting.boxes import Edges
from rigor.reporting.drawing import MUTED, Line, Shape, Text
from rigor.reporting.text import near, shortened


@dataclass(frozen=True)
class Scale:
    label: str
    low: float
    high: float
    # The ends are then powers of ten, given by their exponents.
    logarithmic: bool = False

    @classmethod
    def along(cls, edges: Edges, label: str) -> Scale:
        return cls(label, float(edges.values[0]), float(edges.values[-1]))

    def position(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """0 at the low end and 1 at the high end."""
        values = np.log10(values) if self.logarithmic else values
        # Halved, since the width of a range of floats may itself overflow.
        return (values / 2 - self.low / 2) / (self.high / 2 - self.low / 2)

    def ticks(self, count: int) -> list[tuple[float, str]]:
        """Up to about `count` round values, as (position, label)."""
        width = self.high - self.low
        if not 1e-300 < width < 1e300 or width < 1e-14 * max(abs(self.low), abs(self.high)):
            return [(0.5, "≈" + near(self.low))]
        power = 10.0 ** math.floor(math.log10(width / count))
        step = next(k * power for k in (1, 2, 5, 10) if width / (k * power) <= count)
        step = max(step, 1) if self.logarithmic else step
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        return [
            ((value - self.low) / width, f"{10**value:g}" if self.logarithmic else near(value, 15))
            for value in (k * step for k in range(first, last + 1))
        ]


@dataclass(frozen=True)
class Frame:
    left: float
    top: float
    width: float
    height: float

    def place(self, across: float, up: float) -> tuple[float, float]:
        """The point at two positions in [0, 1]."""
        return self.left + across * self.width, self.top + (1 - up) * self.height

    def corners(self, spans: NDArray[np.float64]) -> NDArray[np.float64]:
        """The rectangles for rows of positions (left, right, bottom, top)."""
        x = self.left + spans[:, :2] * self.width
        y = self.top + (1 - spans[:, 2:]) * self.height
        return np.column_stack([x[:, 0], y[:, 1], x[:, 1], y[:, 0]])

    def points(self, positions: NDArray[np.float64]) -> NDArray[np.float64]:
        """As `place`, for an array whose last axis has the two positions."""
        return positions * [self.width, -self.height] + [self.left, self.top + self.height]

    def border(self) -> Line:
        # Just outside, so that it hides nothing at the edge.
        left, right = self.left - 1, self.left + self.width + 1
        top, bottom = self.top - 1, self.top + self.height + 1
        return Line(
            [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)], MUTED
        )

    def axes(self, across: Scale | None, up: Scale | None) -> list[Shape]:
        shapes: list[Shape] = [self.border()]
        if across is not None:
            longest = max(len(label) for _, label in across.ticks(6))
            for position, label in across.ticks(max(2, int(self.width / (7 * longest + 16)))):
                x, y = self.place(position, 0)
                shapes.append(Line([(x, y + 1), (x, y + 5)], MUTED))
                shapes.append(Text(x, y + 18, label, "middle", 11, MUTED))
            x, y = self.place(0.5, 0)
            shapes.append(Text(x, y + 35, shortened(across.label, 40), "middle"))
        if up is not None:
            ticks = up.ticks(max(5, int(self.height / 40)))
            longest = max((len(label) for _, label in ticks), default=0)
            for position, label in ticks:
                x, y = self.place(0, position)
                shapes.append(Line([(x - 5, y), (x - 1, y)], MUTED))
                shapes.append(Text(x - 8, y + 4, label, "end", 11 if longest < 9 else 8, MUTED))
            x, y = self.place(0, 0.5)
            shapes.append(
                Text(x - 68, y, shortened(up.label, int(self.height / 6)), "middle", upright=True)
            )
        return shapes
