"""What the report shows of many variables, and that its pictures tell the truth."""

import re

import numpy as np
import pytest
from report_samples import certificate_of, problem_of, words, written

import rigor
from rigor.errors import Cause, Failure
from rigor.proof.records import Cell
from rigor.reporting import drawing
from rigor.reporting.cells import tabulate
from rigor.reporting.charts import Curve, Zoom, time_chart
from rigor.reporting.colours import BAND, COLOURS, LIMIT, RUNS
from rigor.reporting.dispersions import axes_that_matter, dispersion_table, share_charts
from rigor.reporting.flights import flights_of
from rigor.reporting.footprints import footprints
from rigor.reporting.frames import Scale
from rigor.reporting.margins import requirement_rows
from rigor.reporting.safety_map import safety_map

# It lands at t = 1, at (x + u, y), and so at most 2.5 from the origin.
DROP = """
name = "drop"
horizon = 2
parameters = { idle = [0, 1], u = [-100.5, -99.5] }
initial = { x = [99, 101], y = [-2, 2], z = 1 }
dynamics = { x = "u", y = "0", z = "-1" }
require = [
  { name = "miss", when = "crossing", surface = "2*z", condition = "norm(x, y) <= 3" },
  { name = "ahead", when = "crossing", surface = "2*z", condition = "x <= 4" },
  { name = "cone", when = "always", condition = "x >= -9 or z <= 0" },
]
"""


@pytest.fixture(scope="module")
def drop():
    return rigor.load_problem(DROP)


def rows_of(problem, cells):
    certificate = certificate_of(problem, cells)
    table = tabulate(problem, certificate)
    return certificate, table, requirement_rows(certificate, table)


def shapes_of(chart, kind, colour):
    return [x for x in chart.shapes if isinstance(x, kind) and x.colour == colour]


def test_the_footprint_has_the_runs_the_limit_and_the_proved_region(drop):
    _, _, rows = rows_of(drop, [Cell("", "safe", {"miss": (0.0, 2.7), "ahead": (-2.0, 2.0)})])
    (chart,) = footprints(drop, rows, flights_of(drop, None, rows))
    circle = np.vstack(shapes_of(chart, drawing.Strokes, LIMIT)[0].lines)
    centre, scale = (circle.min(0) + circle.max(0)) / 2, np.ptp(circle, axis=0) / 6
    assert np.hypot(*((circle - centre) / scale).T) == pytest.approx(3, abs=0.01)
    landings = (shapes_of(chart, drawing.Dots, RUNS)[0].points - centre) / scale
    assert np.hypot(*landings.T).max() == pytest.approx(2.5, abs=0.01)
    region = shapes_of(chart, drawing.Rectangles, BAND)[0].corners.reshape(-1, 2)
    assert np.hypot(*((region - centre) / scale).T).max() == pytest.approx(2.7, abs=0.05)


def test_the_axes_are_ranked_and_the_map_opens_on_them(drop):
    cells = [("abcd", "safe"), *((path, "undecided") for path in ("A", "aB", "abC", "abcD"))]
    certificate, table, rows = rows_of(drop, cells)
    order = axes_that_matter(drop, rows)
    assert [drop.domain[axis].name for axis in order] == ["y", "x", "u", "idle"]
    name, span, (miss, ahead, _) = dispersion_table(drop, rows).rows[1]
    assert (name, span, miss.figure, ahead) == ("x", "[99, 101]", "1", ("2", 1, "high"))
    opened = safety_map(drop, certificate, table, checked=True, order=order)
    assert opened._ranked_axes()[:2] == [3, 2]
    assert next(layer.name for layer in opened.layers) == "Verdict"


@pytest.mark.parametrize(
    ("safe", "undecided", "slices"),
    [
        (["aabcd"], ["A", "aA", "aaB", "aabC", "aabcD"], {1: 0.25, 0: 0.125}),
        # The central slice only touches the safe cell, so that its neighbours would hide it.
        (["abcd"], ["A", "aB", "abC", "abcD"], {1: 0.25, 0: 0.25}),
        (["aAcd", "Aacd"], ["aa", "AA", "aAC", "aAcD", "AaC", "AacD"], {1: 0.5, 0: 0.5}),
    ],
)
def test_a_map_opens_on_a_slice_that_shows_a_safe_cell(drop, safe, undecided, slices):
    cells = [(path, "safe") for path in safe] + [(path, "undecided") for path in undecided]
    certificate, table, _ = rows_of(drop, sorted(cells, key=lambda cell: cell[0].swapcase()))
    opened = safety_map(drop, certificate, table, checked=True, order=[3, 2, 1, 0])
    assert opened._opening_slices() == slices


def test_a_stopped_refutation_says_what_it_leaves_open(tmp_path):
    problem = problem_of()
    lost = Cell("a", "undecided", reason=Failure.of(Cause.ERROR_TOO_LARGE)._replace(time=0.25))
    cells = [lost, ("Aa", "safe"), ("AA", "unsafe")]
    written(tmp_path, problem, certificate_of(problem, cells, {"x": "1.9"}))
    text = words(tmp_path)
    assert "violates “low”; 50% more is undecided." in text and "Lost at t = 0.25" in text


def test_the_shares_along_an_axis(drop):
    _, table, _ = rows_of(drop, [("ab", "safe"), ("aB", "unsafe"), ("A", "safe")])
    (chart,) = share_charts(table, [0])
    safe, unsafe = (
        shapes_of(chart, drawing.Rectangles, COLOURS[verdict])[0].corners
        for verdict in ("safe", "unsafe")
    )
    heights = safe[:, 3] - safe[:, 1]
    assert heights / heights.max() == pytest.approx([0.5] * 16 + [1] * 16) and len(unsafe) == 16


def test_no_chart_is_drawn_twice_and_near_limits_are_zoomed(drop, tmp_path):
    written(tmp_path, drop, certificate_of(drop, [("", "undecided")]))
    page = (tmp_path / "report.html").read_text("utf-8").split("<h2>Trajectories")[1]
    assert re.findall("<title>(.*?)</title>", page) == [
        "miss: at the crossing (zoomed)",
        "The surface 2*z",
        "ahead: at the crossing (zoomed)",
        "cone: at every time in [0, 2] (zoomed)",
        "y against x",
        *"xyz",
    ]
    assert "The map has one colour" in words(tmp_path)


def test_a_zoomed_curve_is_cut_where_it_leaves_the_chart():
    curve = Curve(np.arange(4.0), np.array([-10, 10, 10, -10.0]), RUNS)
    chart = time_chart("x", Scale("t", 0, 3), [curve], zoom=Zoom(0, 3, -5, 5))
    rise, fall = shapes_of(chart, drawing.Strokes, RUNS)[0].lines
    times = np.concatenate([rise[:, 0], fall[:, 0]])
    assert (times - times[0]) / np.ptp(times) == pytest.approx([0, 0.2, 0.8, 1])
    assert rise[:, 1] == pytest.approx(fall[::-1, 1])
