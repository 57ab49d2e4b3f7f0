"""Charts of certified bands and simulated curves."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigor.proof.records import Bound
from rigor.proof.slabs import Floats
from rigor.reporting.boxes import Edges
from rigor.reporting.colours import BAND, LIMIT
from rigor.reporting.drawing import MUTED, Drawing, Line, Rectangles, Ring, Shape, Text
from rigor.reporting.frames import Frame, Scale
from rigor.reporting.text import shortened

_WINDOW = "#eef1f4"
# Positive values that span more than this ratio are drawn on a logarithmic scale.
_LOGARITHMIC_SPAN = 1000
# A band is cut off this many times its usual size away, so that it cannot flatten the curves.
_BAND_REACH = 10
# About one for each pixel of a large chart.
_STRETCHES = 500


class Curve(NamedTuple):
    across: Floats
    up: Floats
    colour: str


class Band(NamedTuple):
    """Boxes, as rows of (low, high) on each axis. An unknown side runs to the chart's edge."""

    across: Floats
    up: Floats


class Level(NamedTuple):
    value: float
    label: str
    # The part of the way across at which its line begins.
    begin: float = 0


def time_chart(
    title: str,
    time: Scale,
    curves: Sequence[Curve],
    band: Band | None = None,
    *,
    label: str = "",
    levels: Sequence[Level] = (),
    window: tuple[float, float] | None = None,
    mark: float | None = None,
) -> Drawing:
    """With `levels`, a larger chart that shows them, a `window` of time and one instant."""
    curves = [_thinned(curve) for curve in curves]
    values = np.concatenate([[level.value for level in levels], *(curve.up for curve in curves)])
    logarithmic = bool(levels and 0 < values.min() < values.max() / _LOGARITHMIC_SPAN)
    title += " (log scale)" * logarithmic
    up = _fitted(label, values, band and band.up, logarithmic)
    drawing, frame = _blank(title, *((496, 260, 74) if levels else (330, 180, 22)))
    if window is not None:
        spans = np.array([[*time.position(np.array(window)), 0, 1]])
        drawing.shapes.append(Rectangles(frame.corners(spans), _WINDOW))
    drawing.shapes += _contents(frame, time, up, curves, band)
    if mark is not None:
        x = float(time.position(np.array(mark)))
        drawing.shapes.append(Line([frame.place(x, 0), frame.place(x, 1)], MUTED))
    drawing.shapes += [*_level_lines(frame, up, levels), *frame.axes(time, up)]
    return drawing


def plane_chart(labels: Sequence[str], curves: Sequence[Curve], band: Band | None) -> Drawing:
    """Paths in the plane of two states, each with a ring at its start."""
    curves = [_thinned(curve) for curve in curves]
    across, up = (
        _fitted(label, np.concatenate([[], *(c[side] for c in curves)]), band and band[side])
        for side, label in enumerate(labels)
    )
    drawing, frame = _blank(f"{labels[1]} against {labels[0]}", 600, 440, 22)
    drawing.shapes += _contents(frame, across, up, curves, band)
    for x, y, _ in (curve for curve in curves if len(curve.up)):
        drawing.shapes.append(Ring(*frame.place(across.position(x)[0], up.position(y)[0])))
    drawing.shapes += frame.axes(across, up)
    return drawing


def bound_chart(
    title: str,
    labels: tuple[str, str],
    edges: Edges,
    bounds: Sequence[Bound],
    colours: Sequence[str],
    level: Level,
) -> Drawing:
    """Each box's bound along one axis. An unknown side runs to the edge of the chart."""
    ends = np.array(bounds, dtype=float)
    up = _fitted(labels[1], np.append(ends[np.isfinite(ends)], level.value))
    drawing, frame = _blank(title, 496, 260, 74)
    corners = frame.corners(np.column_stack([edges.spans(), _positions(up, ends)]))
    fills, across = np.array(colours), Scale.along(edges, labels[0])
    drawing.shapes += [Rectangles(corners[fills == fill], fill) for fill in sorted(set(colours))]
    drawing.shapes += [*_level_lines(frame, up, [level]), *frame.axes(across, up)]
    return drawing


def _contents(
    frame: Frame, across: Scale, up: Scale, curves: Sequence[Curve], band: Band | None
) -> list[Shape]:
    shapes: list[Shape] = []
    if band is not None:
        spans = np.column_stack([_positions(across, band.across), _positions(up, band.up)])
        shapes.append(Rectangles(frame.corners(spans), BAND))
    for x, y, colour in curves:
        points = map(frame.place, across.position(x).tolist(), up.position(y).tolist())
        shapes.append(Line(list(points), colour, 1.5))
    return shapes


def _positions(scale: Scale, ends: Floats) -> Floats:
    with np.errstate(all="ignore"):
        positions = scale.position(np.maximum(ends, 0) if scale.logarithmic else ends)
    clipped: Floats = np.clip(np.where(np.isnan(positions), [0, 1], positions), 0, 1)
    return clipped


def _level_lines(frame: Frame, up: Scale, levels: Sequence[Level]) -> list[Shape]:
    shapes: list[Shape] = []
    floor = math.inf
    for value, label, begin in sorted(levels):
        height = float(up.position(np.array(value)))
        x, y = frame.place(1, height)
        floor = min(y + 4, floor - 12)  # Labels of close levels must not overlap.
        shapes.append(Line([frame.place(begin, height), (x, y)], LIMIT, 1.5))
        shapes.append(Text(x + 5, floor, label, size=11, colour=LIMIT))
    return shapes


def _thinned(curve: Curve) -> Curve:
    """Enough of its finite points to draw it, with every peak and dip."""
    known = np.isfinite(curve.across) & np.isfinite(curve.up)
    x, y = curve.across[known], curve.up[known]
    if len(x) > 4 * _STRETCHES:
        kept = np.unique(np.concatenate([[0, len(x) - 1], _extremes(x), _extremes(y)]))
        x, y = x[kept], y[kept]
    return Curve(x, y, curve.colour)


def _extremes(values: Floats) -> NDArray[np.intp]:
    length = -(-len(values) // _STRETCHES)
    rows = np.pad(values, (0, -len(values) % length), "edge").reshape(-1, length)
    picks = np.stack([rows.argmin(axis=1), rows.argmax(axis=1)])
    indices: NDArray[np.intp] = (picks + length * np.arange(len(rows))).ravel()
    return indices


def _blank(title: str, width: int, height: int, right: int) -> tuple[Drawing, Frame]:
    frame = Frame(84, 28, width - 84 - right, height - 70)
    heading = Text(frame.left, 20, shortened(title, (width - 84) * 2 // 13), size=13)
    return Drawing(title, width, height, [heading]), frame


def _fitted(
    label: str, values: Floats, band: Floats | None = None, logarithmic: bool = False
) -> Scale:
    if band is not None and len(band := band[np.isfinite(band).all(axis=1)]):
        with np.errstate(all="ignore"):
            core = np.concatenate([values, band[0], np.sort(band, axis=0)[len(band) // 2]])
            reach = _BAND_REACH * np.ptp(core)
            ends = np.clip(band, core.min() - reach, core.max() + reach)
        values = np.append(values, ends[:, 1][ends[:, 1] > 0] if logarithmic else ends)
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if logarithmic:
        low, high = math.log10(low), math.log10(high)
    padding = (high / 20 - low / 20 or abs(high) / 20) + 1e-13 * abs(high)
    padding = padding if padding > 1e-300 else 1
    largest = 308 if logarithmic else sys.float_info.max
    return Scale(label, max(low - padding, -largest), min(high + padding, largest), logarithmic)
