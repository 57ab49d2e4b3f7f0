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
from rigor.reporting.colours import BAND, LIMIT, RUNS
from rigor.reporting.drawing import Dots, Drawing, Line, Rectangles, Ring, Shape, Strokes, Text
from rigor.reporting.frames import Frame, Scale
from rigor.reporting.text import shortened

_WINDOW = "#eef1f4"
# Positive values that span more than this ratio are drawn on a logarithmic scale.
_LOGARITHMIC_SPAN = 1000
# A band is cut off this many times its usual size away, so that it cannot flatten the curves.
_BAND_REACH = 10
# About one for each pixel of a large chart.
_STRETCHES = 500
# There are many of the faint runs, so each gets fewer.
_FAINT_STRETCHES = 60


class Curve(NamedTuple):
    across: Floats
    up: Floats
    colour: str
    # Where on `across` it has a dot.
    dot: float = math.nan


class Band(NamedTuple):
    """Boxes, as rows of (low, high) on each axis. An unknown side runs to the chart's edge."""

    across: Floats
    up: Floats


class Level(NamedTuple):
    value: float
    label: str
    # The part of the way across at which its line begins.
    begin: float = 0


class Zoom(NamedTuple):
    begin: float
    end: float
    low: float
    high: float


def time_chart(
    title: str,
    time: Scale,
    curves: Sequence[Curve],
    band: Band | None = None,
    *,
    label: str = "",
    levels: Sequence[Level] = (),
    window: tuple[float, float] | None = None,
    zoom: Zoom | None = None,
) -> Drawing:
    """With `levels`, a larger chart that shows them and a `window` of time."""
    if zoom:
        title += " (zoomed)"
        time, up = Scale(time.label, zoom.begin, zoom.end), Scale(label, zoom.low, zoom.high)
        curves = [_during(curve, zoom.begin, zoom.end) for curve in curves]
    else:
        values = np.concatenate([[level.value for level in levels], *(c.up for c in curves)])
        values = values[np.isfinite(values)]
        logarithmic = bool(levels and 0 < values.min() < values.max() / _LOGARITHMIC_SPAN)
        title += " (log scale)" * logarithmic
        up = fitted(label, values, band and band.up, logarithmic)
    drawing, frame = blank_chart(title, *((496, 260, 74) if levels else (330, 180, 22)))
    if window is not None:
        spans = np.array([[*time.position(np.array(window)).clip(0, 1), 0, 1]])
        drawing.shapes.append(Rectangles(frame.corners(spans), _WINDOW))
    drawing.shapes += contents(frame, time, up, curves, band)
    drawing.shapes += [*_level_lines(frame, up, levels), *frame.axes(time, up)]
    return drawing


def plane_chart(labels: Sequence[str], curves: Sequence[Curve]) -> Drawing:
    """Paths in the plane of two states. Each but the faint ones has a ring at its start."""
    curves = [_thinned(curve) for curve in curves]
    across = fitted(labels[0], np.concatenate([[], *(curve.across for curve in curves)]))
    up = fitted(labels[1], np.concatenate([[], *(curve.up for curve in curves)]))
    drawing, frame = blank_chart(f"{labels[1]} against {labels[0]}", 600, 440, 22)
    drawing.shapes += contents(frame, across, up, curves, None)
    for x, y, *_ in (curve for curve in curves if len(curve.up) and curve.colour != RUNS):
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
    up = fitted(labels[1], np.append(ends[np.isfinite(ends)], level.value))
    drawing, frame = blank_chart(title, 496, 260, 74)
    corners = frame.corners(np.column_stack([edges.spans(), _positions(up, ends)]))
    fills, across = np.array(colours), Scale.along(edges, labels[0])
    drawing.shapes += [Rectangles(corners[fills == fill], fill) for fill in sorted(set(colours))]
    drawing.shapes += [*_level_lines(frame, up, [level]), *frame.axes(across, up)]
    return drawing


def contents(
    frame: Frame, across: Scale, up: Scale, curves: Sequence[Curve], band: Band | None
) -> list[Shape]:
    shapes: list[Shape] = []
    if band is not None:
        spans = np.column_stack([_positions(across, band.across), _positions(up, band.up)])
        in_view = (spans[:, ::2] < 1).all(axis=1) & (spans[:, 1::2] > 0).all(axis=1)
        shapes.append(Rectangles(frame.corners(spans[in_view]), BAND))
    dots: list[Shape] = []
    for curve in curves:
        is_faint = curve.colour == RUNS
        x, y, *_ = _thinned(curve)
        lines = _clipped(np.column_stack([across.position(x), up.position(y)]))
        shapes.append(
            Strokes(list(map(frame.points, lines)), curve.colour, 0.6 if is_faint else 1.8)
        )
        if math.isfinite(curve.dot):
            spot = np.array([curve.dot, np.interp(curve.dot, curve.across, curve.up)])
            places = np.column_stack([across.position(spot[:1]), up.position(spot[1:])])
            if ((places >= 0) & (places <= 1)).all():
                dots.append(Dots(frame.points(places), curve.colour, 2 if is_faint else 3.5))
    return shapes + dots


def _clipped(points: Floats) -> list[Floats]:
    """The parts of a line that lie within the unit square."""
    if ((points >= 0) & (points <= 1)).all():
        return [points] if len(points) else []
    begin, step = points[:-1], np.diff(points, axis=0)
    with np.errstate(all="ignore"):
        walls = np.array([-begin / step, (1 - begin) / step])
    enter = np.nan_to_num(walls.min(axis=0), nan=0).max(axis=1).clip(0, None)
    leave = np.nan_to_num(walls.max(axis=0), nan=1).min(axis=1).clip(None, 1)
    seen = np.flatnonzero(enter <= leave)
    first, last = (begin[seen] + part[seen, None] * step[seen] for part in (enter, leave))
    breaks = np.flatnonzero((np.diff(seen) > 1) | (leave[seen[:-1]] < 1)) + 1
    parts = np.split(np.arange(len(seen)), breaks)
    return [np.vstack([first[part[:1]], last[part]]) for part in parts if len(part)]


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


def _during(curve: Curve, begin: float, end: float) -> Curve:
    first, last = curve.across.searchsorted([begin, end], "right")
    kept = slice(max(first - 1, 0), last + 1)
    return curve._replace(across=curve.across[kept], up=curve.up[kept])


def _thinned(curve: Curve) -> Curve:
    """Enough of its finite points to draw it, with every peak and dip."""
    known = np.isfinite(curve.across) & np.isfinite(curve.up)
    x, y = curve.across[known], curve.up[known]
    stretches = _FAINT_STRETCHES if curve.colour == RUNS else _STRETCHES
    if len(x) > 2 * stretches:
        picks = (_extremes(values, stretches) for values in (x, y))
        kept = np.unique(np.concatenate([[0, len(x) - 1], *picks]))
        x, y = x[kept], y[kept]
    return curve._replace(across=x, up=y)


def _extremes(values: Floats, stretches: int) -> NDArray[np.intp]:
    length = -(-len(values) // stretches)
    rows = np.pad(values, (0, -len(values) % length), "edge").reshape(-1, length)
    picks = np.stack([rows.argmin(axis=1), rows.argmax(axis=1)])
    indices: NDArray[np.intp] = (picks + length * np.arange(len(rows))).ravel()
    return indices


def blank_chart(title: str, width: int, height: int, right: int) -> tuple[Drawing, Frame]:
    frame = Frame(84, 28, width - 84 - right, height - 70)
    heading = Text(frame.left, 20, shortened(title, (width - 84) * 2 // 13), size=13)
    return Drawing(title, width, height, [heading]), frame


def fitted(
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
