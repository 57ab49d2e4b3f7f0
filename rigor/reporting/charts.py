"""Charts of simulated curves and of certified bands."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rigor.proof.records import Bound
from rigor.reporting.boxes import Edges
from rigor.reporting.drawing import MUTED, Drawing, Line, Rectangles, Shape, Text
from rigor.reporting.frames import Frame, Scale
from rigor.reporting.text import shortened

_CURVE = "#1f66a8"
_BAND = "#6cacdd"
_LIMIT = "#7d2a04"
_WINDOW = "#eef1f4"
# Positive values that span more than this ratio are drawn on a logarithmic scale.
_LOGARITHMIC_SPAN = 1000
# About one for each pixel of a large chart.
_STRETCHES = 600


def curve_chart(
    title: str,
    times: NDArray[np.float64],
    values: NDArray[np.float64],
    horizon: float,
    *,
    limit: float | None = None,
    window: tuple[float, float] | None = None,
    mark: float | None = None,
) -> Drawing:
    """A curve; with a `limit`, a larger chart that shows it, a `window` of time and one instant."""
    known = np.isfinite(values)
    kept = np.flatnonzero(known)[_outline(values[known])]
    times, values = times[kept], values[kept]
    extent = values if limit is None else np.append(values, limit)
    logarithmic = limit is not None and 0 < extent.min() < extent.max() / _LOGARITHMIC_SPAN
    across, up = Scale("t", 0, horizon), _fitted(extent, bool(logarithmic))
    drawing, frame = _blank(title, large=limit is not None)
    if window is not None:
        spans = np.array([[*across.position(np.array(window)), 0, 1]])
        drawing.shapes.append(Rectangles(frame.corners(spans), _WINDOW))
    if mark is not None:
        x = mark / horizon
        drawing.shapes.append(Line([frame.place(x, 0), frame.place(x, 1)], MUTED))
    if limit is not None:
        drawing.shapes += _limit_line(frame, up, limit)
    points = list(map(frame.place, across.position(times), up.position(values)))
    drawing.shapes += [Line(points, _CURVE, 1.5), *frame.axes(across, up)]
    return drawing


def band_chart(
    title: str,
    times: NDArray[np.float64],
    low: NDArray[np.float64],
    high: NDArray[np.float64],
    horizon: float,
) -> Drawing:
    """One box for each row of `times`. An unbounded side runs to the edge of the chart."""
    ends = np.column_stack([low, high])
    across, up = Scale("t", 0, horizon), _fitted(ends[np.isfinite(ends)], False)
    drawing, frame = _blank(title, large=False)
    corners = _bands(frame, across.position(times), up, ends)
    drawing.shapes += [Rectangles(corners, _BAND), *frame.axes(across, up)]
    return drawing


def bound_chart(
    title: str, edges: Edges, bounds: Sequence[Bound], colours: Sequence[str], limit: float
) -> Drawing:
    """Each box's bound along one axis. An unknown side runs to the edge of the chart."""
    ends = np.array(bounds, dtype=float)
    up = _fitted(np.append(ends[np.isfinite(ends)], limit), False)
    drawing, frame = _blank(title, large=True)
    corners, fills = _bands(frame, edges.spans(), up, ends), np.array(colours)
    drawing.shapes += [Rectangles(corners[fills == fill], fill) for fill in sorted(set(colours))]
    drawing.shapes += [*_limit_line(frame, up, limit), *frame.axes(Scale.along(edges), up)]
    return drawing


def _bands(
    frame: Frame, spans: NDArray[np.float64], up: Scale, ends: NDArray[np.float64]
) -> NDArray[np.float64]:
    heights = np.where(np.isnan(ends), [0, 1], up.position(ends))
    return frame.corners(np.clip(np.column_stack([spans, heights]), 0, 1))


def _limit_line(frame: Frame, up: Scale, limit: float) -> list[Shape]:
    level = float(up.position(np.array(limit)))
    x, y = frame.place(1, level)
    return [Line([frame.place(0, level), (x, y)], _LIMIT, 1.5), Text(x + 6, y + 4, "limit")]


def _outline(values: NDArray[np.float64]) -> NDArray[np.intp]:
    """The indices of enough points to draw a long curve, with every peak and dip."""
    indices = np.arange(len(values))
    if len(values) <= 2 * _STRETCHES:
        return indices
    stretches = np.array_split(indices, _STRETCHES)
    extremes = [s[pick(values[s])] for s in stretches for pick in (np.argmin, np.argmax)]
    return np.unique([0, *extremes, len(values) - 1])


def _blank(title: str, *, large: bool) -> tuple[Drawing, Frame]:
    width, height, right, letters = (760, 270, 50, 90) if large else (330, 180, 22, 32)
    frame = Frame(68, 28, width - 68 - right, height - 70)
    heading = Text(frame.left, 20, shortened(title, letters), size=13)
    return Drawing(title, width, height, [heading]), frame


def _fitted(values: NDArray[np.float64], logarithmic: bool) -> Scale:
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if logarithmic:
        low, high = math.log10(low), math.log10(high)
    margin = (high / 20 - low / 20 or abs(high) / 20) + 1e-13 * abs(high)
    margin = margin if margin > 1e-300 else 1
    largest = sys.float_info.max
    return Scale("", max(low - margin, -largest), min(high + margin, largest), logarithmic)
