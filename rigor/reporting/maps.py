"""Maps of the domain: coloured boxes, as a picture and as data for the page's interactive map."""

from __future__ import annotations

import base64
import gzip
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.proof.cuts import MILLION
from rigor.proof.records import Bound
from rigor.reporting.boxes import Edges
from rigor.reporting.drawing import MUTED, Bitmap, Drawing, Polygons, Rectangles, Ring, Shape, Text
from rigor.reporting.frames import Frame, Scale
from rigor.reporting.planes import Planes
from rigor.reporting.projection import MapView
from rigor.reporting.text import labelled, near, printable, quantity, shortened

_SLICES = (Fraction(1, 8), Fraction(3, 8), Fraction(5, 8), Fraction(7, 8))
_LEGEND_LEFT = 640
# The grid on which a view is judged.
_COARSE = 16
# With more boxes than these, a page has only the picture, and an SVG holds pixels.
MOST_INTERACTIVE, _MOST_SHAPES = 150_000, 10_000


class Swatch(NamedTuple):
    colour: str
    label: str


@dataclass(frozen=True)
class Colouring:
    """One colouring. Swatches run from best to worst; where boxes overlap, the worst shows."""

    name: str
    # What the legend's labels refer to.
    caption: str
    swatches: Sequence[Swatch]
    # For each box, the index of its swatch.
    codes: NDArray[np.intp]
    # For each cut, the swatches of its middle and of its unsafe side, or -1 where it has none.
    # Its box's own code is then that of its safe side.
    cut_codes: NDArray[np.intp] | None = None

    def legend(self) -> list[tuple[int, Swatch]]:
        """The swatches in use, with their indices."""
        used = np.append(self.codes, [] if self.cut_codes is None else self.cut_codes)
        return [(code, swatch) for code, swatch in enumerate(self.swatches) if code in used]


class Marker(NamedTuple):
    label: str
    point: Mapping[str, float]


@dataclass(frozen=True)
class DomainMap:
    """Boxes that tile a domain, of any dimension. The picture shows the first layer."""

    title: str
    subtitle: str
    edges: Sequence[Edges]
    layers: Sequence[Colouring]
    # Heading -> a text or a bound for each box, shown on pointing at it. Empty texts are left out.
    details: Mapping[str, Sequence[str | Bound]]
    marker: Marker | None = None
    planes: Planes | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    # The axes, the most telling first. By default, those that were halved most often.
    order: Sequence[int] = ()

    @property
    def interactive(self) -> bool:
        return len(self.layers[0].codes) <= MOST_INTERACTIVE

    def picture(self) -> Drawing:
        """The whole domain; past two dimensions, a worst-case projection and a row of slices."""
        ranked = self._ranked_axes()
        shown, hidden = sorted(ranked[:2]), ranked[2:]
        frame = Frame(90, 84, 520, 440 if len(shown) == 2 else 150)
        layer = self.layers[0]
        legend = self._legend(frame.top)
        bottom = max(frame.top + frame.height + 50, frame.top + 22 * len(layer.legend()) + 70)
        drawing = Drawing(f"{self.title}. {self.subtitle}", 900, int(bottom) + 235 * bool(hidden))
        scales = [Scale.along(self.edges[axis], self._label(axis)) for axis in shown] + [None, None]
        drawing.shapes += [
            Text(16, 26, shortened(self.title, 85), size=17),
            Text(16, 47, shortened(self.subtitle, 125), colour=MUTED),
            *self._boxes(frame, MapView(self.edges, shown)),
            *frame.axes(scales[0], scales[1]),
            *legend,
        ]
        if (spot := self._marker_positions()) and shown:
            up = spot[shown[1]] if len(shown) == 2 else 0.5
            drawing.shapes.append(Ring(*frame.place(spot[shown[0]], up)))
        if hidden:
            names = shortened(", ".join(self.edges[axis].name for axis in sorted(hidden)), 60)
            drawing.shapes.append(Text(frame.left, frame.top - 10, f"Worst case over {names}"))
            drawing.shapes += self._slices(shown, hidden, bottom + 12)
        elif not shown:
            drawing.shapes.append(Text(frame.left, frame.top - 10, "The domain is one start"))
        return drawing

    def payload(self) -> str:
        """What map.js reads: JSON, gzipped, in base64, which no markup can survive in."""
        slices = self._opening_slices()
        data = {
            "axes": [
                {
                    "name": printable(labelled(axis.name, self.units)),
                    "positions": axis.positions.tolist(),
                    "values": axis.values.tolist(),
                    "low": axis.low.tolist(),
                    "high": axis.high.tolist(),
                }
                for axis in self.edges
            ],
            "shown": sorted(self._ranked_axes()[:2]),
            "slices": [slices.get(axis) for axis in range(len(self.edges))],
            "layers": [
                {
                    "name": printable(layer.name),
                    "caption": printable(layer.caption),
                    "legend": [(i, s.colour, printable(s.label)) for i, s in layer.legend()],
                    "codes": layer.codes.tolist(),
                    "cutCodes": [] if layer.cut_codes is None else layer.cut_codes.tolist(),
                }
                for layer in self.layers
            ],
            "cuts": self._cut_rows(),
            "details": [(printable(name), list(texts)) for name, texts in self.details.items()],
            "marker": self.marker and (self.marker.label, self._marker_positions()),
        }
        text = json.dumps(data, separators=(",", ":"), allow_nan=False)
        return base64.b64encode(gzip.compress(text.encode(), 4, mtime=0)).decode()

    def _cut_rows(self) -> list[list[int]]:
        """The box, the two levels, and the normal. A level that claims nothing is out of reach."""
        if (planes := self.planes) is None:
            return []
        beyond = 2 * np.abs(planes.normals).sum(axis=1)
        levels = (np.clip(x, -beyond, beyond) for x in (planes.safe_below, planes.unsafe_above))
        table = np.column_stack([planes.cells, *levels, planes.normals])
        rows: list[list[int]] = table.astype(np.int64).tolist()
        return rows

    def _label(self, axis: int) -> str:
        return labelled(self.edges[axis].name, self.units)

    def _ranked_axes(self) -> Sequence[int]:
        """An axis that was never halved or cut would show nothing, so it comes last."""
        widths = [np.diff(edges.spans()).mean() for edges in self.edges]
        cut = np.flatnonzero(self.planes.normals.any(axis=0)).tolist() if self.planes else []
        order = self.order or sorted(range(len(widths)), key=widths.__getitem__)
        return sorted(order, key=lambda axis: widths[axis] == 1 and axis not in cut)

    def _opening_slices(self) -> dict[int, float]:
        """Of the other axes, if the worst case over them would hide the best."""
        ranked = self._ranked_axes()
        if len(ranked) < 3 or not self._hides_best(ranked[:2], {}):
            return {}
        return self._telling_slices(ranked[:2], ranked[2:])

    def _hides_best(self, shown: Sequence[int], slices: dict[int, float]) -> bool:
        """A slice along a face meets the cells on both sides, and the worse of them shows."""
        codes = self.layers[0].codes
        spans, met = MapView(self.edges, shown, slices).boxes(len(codes))
        is_worse, covered = met & (codes > codes.min()), np.zeros((_COARSE, _COARSE), dtype=bool)
        for left, right, bottom, top in np.unique(
            np.rint(_COARSE * spans[is_worse]).astype(int), axis=0
        ):
            covered[left:right, bottom:top] = True
        return bool(covered.all())

    def _telling_slices(self, shown: Sequence[int], hidden: Sequence[int]) -> dict[int, float]:
        """Through the centre if that shows the best colour, and else through most of it."""
        codes, central = self.layers[0].codes, dict.fromkeys(hidden, 0.5)
        best = (codes == codes.min()).astype(float)
        if self.planes is not None:
            best[self.planes.cells] *= self.planes.millionths[:, 0] / MILLION
        _, met = MapView(self.edges, (), central).boxes(len(codes))
        if not best.any() or ((best[met] == 1).any() and not self._hides_best(shown, central)):
            return central
        spans = np.array([axis.spans() for axis in self.edges])
        # The centre of a cell that is cut has the colour of its larger side.
        box = int((best**2 * np.ptp(spans, axis=2).prod(axis=0)).argmax())
        return {axis: float(spans[axis, box].mean()) for axis in hidden}

    def _marker_positions(self) -> list[float]:
        if self.marker is None:
            return []
        point = self.marker.point
        return [float(np.interp(point[e.name], e.values, e.positions)) for e in self.edges]

    def _boxes(self, frame: Frame, view: MapView) -> list[Shape]:
        layer, shapes = self.layers[0], list[Shape]()
        spans, met = view.boxes(len(layer.codes))
        sides = [] if self.planes is None else view.sides(self.planes, len(spans))
        for code, (colour, _) in layer.legend():
            if (chosen := met & (layer.codes == code)).any():
                shapes.append(Rectangles(frame.corners(spans[chosen]), colour))
            for column, (cuts, polygons) in enumerate(sides):
                assert layer.cut_codes is not None
                if (chosen := layer.cut_codes[cuts, column] == code).any():
                    shapes.append(Polygons(frame.points(polygons[chosen]), colour))
        if met.sum() > _MOST_SHAPES:
            return [Bitmap.of((*frame.place(0, 1), *frame.place(1, 0)), shapes)]
        return shapes

    def _legend(self, top: float) -> list[Shape]:
        layer, left = self.layers[0], _LEGEND_LEFT
        shapes: list[Shape] = [
            Text(left, top + 10, shortened(layer.name, 34), size=13),
            Text(left, top + 28, shortened(layer.caption, 42), size=11, colour=MUTED),
        ]
        y = top + 40
        for _, swatch in layer.legend():
            shapes.append(Rectangles(np.array([[left, y, left + 22, y + 16]]), swatch.colour))
            shapes.append(Text(left + 30, y + 12, shortened(swatch.label, 34)))
            y += 22
        if self.marker is not None and self.edges:
            shapes += [Ring(left + 11, y + 10), Text(left + 30, y + 14, self.marker.label)]
        return shapes

    def _slices(self, shown: Sequence[int], hidden: Sequence[int], top: float) -> list[Shape]:
        swept, rest = self.edges[hidden[0]], dict.fromkeys(hidden[1:], 0.5)
        others = ", with the remaining variables at their centres" if rest else ""
        shapes: list[Shape] = [Text(90, top, f"Slices on the same axes{others}")]
        low, high = Fraction(swept.values[0]), Fraction(swept.values[-1])
        for column, position in enumerate(_SLICES):
            frame = Frame(90 + 200 * column, top + 34, 184, 170)
            value = quantity(
                near(low + position * (high - low), 10), self.units.get(swept.name, "")
            )
            label = shortened(f"{shortened(swept.name, 12)} = {value}", 32)
            shapes.append(Text(frame.left, frame.top - 8, label, size=11, colour=MUTED))
            shapes += self._boxes(
                frame, MapView(self.edges, shown, rest | {hidden[0]: float(position)})
            )
            shapes.append(frame.border())
        return shapes
