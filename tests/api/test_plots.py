"""Plots, by what they put on the axes."""

import math
import sys

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import rigor
from rigor.reporting.colours import BAND, COLOURS

# It is safe where x + y + z <= 1.6.
SLOPE = {
    "name": r"$\bad{$",
    "horizon": 1,
    "parameters": {"y": (0, 1), "z": (0, 1)},
    "initial": {"x": (0, 1), "v": 0},
    "dynamics": {"x": "y + z", "v": "1"},
    "require": [{"name": "$^$", "when": "end", "condition": "abs(x) <= 1.6"}],
    "units": {"x": "$_$"},
}


def certified(problem, folder, **options):
    return rigor.certify(problem, folder, jobs=1, report=False, **options)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return certified(SLOPE, tmp_path_factory.mktemp("slope"))


@pytest.fixture
def ax():
    return Figure().subplots()


def colours_at(ax, *points):
    ax.get_legend().remove()
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    return [to_hex(pixels[int(y), int(x)]) for x, y in ax.transData.transform(points)]


@pytest.mark.parametrize(("at", "edge"), [({"z": 0.5}, 1.1), ({"z": "0.2"}, 1.4), (None, 0.6)])
def test_a_map_follows_the_cuts(result, ax, at, edge):
    assert result.plot("map", "x", "y", at=at, ax=ax) is ax
    near = [(0.55, edge - 0.55 + gap) for gap in (-0.03, 0.03)]
    assert colours_at(ax, *near) == [COLOURS["safe"], COLOURS["unsafe"]]
    assert ("worst over z" in ax.get_title()) == (at is None) and ax.get_ylabel() == "y"


def test_one_axis_is_a_strip(tmp_path, ax):
    certified(rigor.example("decay", tmp_path), tmp_path).plot(ax=ax)
    near = [(math.e / 2 + gap, 0.7) for gap in (-0.01, 0.01)]
    assert colours_at(ax, *near) == [COLOURS["safe"], COLOURS["unsafe"]]


def test_tubes_come_with_limits_and_the_counterexample(result, ax):
    result.plot("tubes", ax=ax)
    path, *limits = ax.lines
    assert [line.get_ydata()[0] for line in limits] == [-1.6, 1.6] and path.get_ydata()[-1] > 1.6
    FigureCanvasAgg(ax.figure).draw()  # With the legend, whose words are a stranger's too.
    assert colours_at(ax, (0.5, 0.3), (0.1, 2)) == [BAND, "#ffffff"]


def test_a_phase_plane_of_one_start(result, ax):
    result.plot("phase", "v", "2*x", at={"x": 0, "y": 0.5, "z": 0.5}, ax=ax)
    corners = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    assert abs(corners[:, 1] - 2 * corners[:, 0]).max() < 0.1 and corners[:, 0].max() >= 1


def test_a_run_that_proved_nothing_still_plots(tmp_path, ax):
    assert "end early" in certified(SLOPE, tmp_path, budget=0).plot("tubes", ax=ax).get_title()


@pytest.mark.parametrize(
    ("arguments", "at", "cause"),
    [
        (["tube"], None, "did you mean 'tubes'"),
        (["map", "v"], None, "'v' is not an axis"),
        (["map", "x", "x"], None, "different axes"),
        (["map", "x", "y", "z"], None, "one or two"),
        (["map", "x"], {"x": 0.5}, "does not fix"),
        (["map"], {"z": 2}, "z must be from 0 to 1"),
        (["map"], [0, 0, 0], "names of axes"),
        (["tubes", "x", "v"], None, "one state"),
        (["tubes", "q"], None, "the expression 'q'"),
        (["tubes"], {"x": 3, "y": 0, "z": 0}, "outside the domain"),
        (["phase", "x"], None, "two states"),
    ],
)
def test_bad_arguments_are_named(result, ax, arguments, at, cause):
    with pytest.raises(rigor.InputError, match=cause):
        result.plot(*arguments, at=at, ax=ax)


def test_without_matplotlib_only_plots_are_lost(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert len(result.tube().times)
    with pytest.raises(ImportError, match="extra `plot`"):
        result.plot()


GLIDE = {
    "name": "glide",
    "horizon": 10,
    "initial": {"x": (0, 1), "z": (4, 5)},
    "dynamics": {"x": "1", "z": "-1"},
    "require": [
        {"name": "near", "when": "always", "condition": "x <= 5.8", "until": "z"},
        {"name": "low", "when": "crossing", "condition": "t <= 9", "surface": "z"},
    ],
}
LATE = {"name": "late", "when": "always", "condition": "z <= 9", "during": (0, 8)}


@pytest.mark.parametrize(
    ("more", "names", "end"),
    [
        ([], ("tubes", "x"), 5),
        ([], ("tubes", "z"), 5),
        ([], ("phase", "x", "z"), 6),
        ([LATE], ("tubes", "x"), 5),
        ([LATE], ("tubes", "x + z"), 8),
        ([LATE], ("tubes", "z"), 10),
    ],
)
def test_a_plot_ends_at_an_until_unless_more_is_required(more, names, end, tmp_path, ax):
    """The last run lands at t = 5 and x = 6."""
    certified(GLIDE | {"require": GLIDE["require"] + more}, tmp_path).plot(*names, ax=ax)
    tubes = max(path.vertices[:, 0].max() for path in ax.collections[0].get_paths())
    counterexample, *limits = (line.get_xdata()[-1] for line in ax.lines)
    assert end <= tubes < end + 0.6 and end - 0.2 <= counterexample <= end + 1e-4
    assert ax.get_xlim()[1] < 1.2 * end and "early" not in ax.get_title()
    if names == ("tubes", "x"):
        assert limits == pytest.approx([5])


def test_the_plot_of_one_start_ends_at_its_own_until(tmp_path, ax):
    safe = GLIDE | {"initial": {"x": (0, 0.5), "z": (4, 5)}}
    certified(safe, tmp_path).plot("tubes", "x", at={"x": 0, "z": 4.25}, ax=ax)
    assert ax.lines[0].get_xdata()[-1] == pytest.approx(4.25, abs=1e-3)
