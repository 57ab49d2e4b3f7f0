import pytest
from proving import note
from report_browser import CHROMIUM, Browser
from report_samples import LOW, certificate_of, cut_of, problem_of, written

from rigor.comparison.diff import diff, write_diff
from rigor.proof.records import Cell
from rigor.reporting.colours import COLOURS, SAFE_SHADES, UNSAFE_SHADES

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

PLANE = "x = [1, 2]\ny = [-4, 4]"
CELLS = [
    Cell("a", "safe", {"low": (None, 0.4)}),
    Cell("Ab", "undecided", {"low": (0.25, 0.75)}, reason=note("too close")),
    Cell("AB", "unsafe", {"low": (0.6, 0.7)}, {"low": (0.5, 1.0)}),
]


@pytest.fixture(scope="module")
def chromium():
    with Browser() as running:
        yield running


@pytest.fixture
def browser(chromium):
    yield chromium
    assert not chromium.errors()


def show(browser, folder, problem, cells, start=None):
    browser.open(written(folder, problem, certificate_of(problem, cells, start)) / "report.html")


def test_the_first_screen_needs_no_scrolling_and_no_other_file(browser, tmp_path):
    show(browser, tmp_path, problem_of(PLANE), CELLS, {"x": "1.9", "y": "3"})
    assert (
        browser.evaluate("document.querySelector('.board').getBoundingClientRect().bottom") <= 400
    )
    assert "violated" in browser.text(".board") and "Not checked" in browser.text("header")
    fetched = [url for url in browser.requests() if not url.startswith("data:")]
    assert fetched == [(tmp_path / "report.html").as_uri()]


def test_pointing_shows_the_cell_that_is_drawn_there(browser, tmp_path):
    show(browser, tmp_path, problem_of(PLANE), CELLS)
    assert browser.colour(0.25, 0.5) in SAFE_SHADES
    assert browser.colour(0.75, 0.75) in UNSAFE_SHADES
    assert browser.colour(0.75, 0.25) == COLOURS["undecided"]
    assert browser.point(0.75, 0.25) == {
        "Verdict": "undecided",
        "x": "[1.5, 2]",
        "y": "[-4, 0]",
        "low, final value": "[0.25, 0.75]",
        "Reason": "too close",
    }
    assert browser.point(0.25, 0.9)["low, final value"] == "≤ 0.400001"
    assert browser.point(0.75, 0.75)["low, event time"] == "[0.5, 1]"
    assert browser.point(-0.05, 0.5) == {}


def test_the_sides_of_a_cut(browser, tmp_path):
    cut = Cell("", "undecided", reason=note("border"), cut=cut_of([4, 4, 2], -1, 1))
    show(
        browser, tmp_path, problem_of(PLANE + "\nz = [0, 1]"), [cut], {"x": "2", "y": "4", "z": "1"}
    )
    expected = {0.25: "safe", 0.37: "undecided", 0.5: "unsafe"}
    for part, verdict in expected.items():
        assert browser.colour(part, part) == COLOURS[verdict]
    for part, verdict in expected.items():
        details = browser.point(part, part)
        assert details["Verdict"].startswith(f"{verdict},")
        assert ("Reason" in details, "Violated" in details) == (part == 0.37, part == 0.5)
    browser.choose("z", "slice")
    browser.choose("=", 0)
    assert browser.colour(0.5, 0.5) == COLOURS["safe"]


def test_zooming_and_the_keyboard(browser, tmp_path):
    show(browser, tmp_path, problem_of(PLANE), CELLS)
    browser.drag((0.6, 0.6), (0.9, 0.9))
    assert browser.point(0.1, 0.1)["Verdict"] == "unsafe"
    browser.evaluate("document.querySelector('.map button').click()")
    assert browser.point(0.495, 0.1)["Verdict"] == "safe"
    browser.call("Input.dispatchKeyEvent", type="keyDown", key="ArrowRight")
    assert "too close" in browser.text(".tooltip")


def test_the_projection_shows_the_worst_case_and_slices_the_rest(browser, tmp_path):
    problem = problem_of(PLANE + "\nz = [0, 1]")
    cells = [("ab", "safe"), ("aB", "safe"), ("Ab", "safe"), ("ABc", "unsafe"), ("ABC", "safe")]
    show(browser, tmp_path, problem, cells)
    browser.choose("Colour", "Verdict")
    assert browser.colour(0.75, 0.75) == COLOURS["unsafe"]
    assert browser.point(0.75, 0.75)["z"] == "[0, 0.5]"
    browser.choose("z", "slice")
    browser.choose("=", 0.9)
    assert browser.colour(0.7, 0.6) == COLOURS["safe"]
    assert browser.point(0.75, 0.75)["z"] == "[0.5, 1]"
    browser.choose("Up", "z")
    assert [browser.point(0.75, up)["Verdict"] for up in (0.25, 0.75)] == ["unsafe", "safe"]


@pytest.mark.parametrize(
    ("initial", "cells", "box"),
    [("x = 1", [("", "safe")], None), ("x = [1, 2]", [("a", "safe"), ("A", "unsafe")], "[1, 1.5]")],
)
def test_a_point_and_a_line(browser, tmp_path, initial, cells, box):
    show(browser, tmp_path, problem_of(initial), cells)
    details = browser.point(0.2, 0.5)
    assert (details["Verdict"], details.get("x")) == ("safe", box)


def test_markup_stays_text(browser, tmp_path):
    markup = "</script></title><!--<img src=x onerror=alert(1)>{{ 7*7 }}"
    problem = problem_of(name=markup, requirements=[LOW.replace("low", markup)])
    cells = [Cell("a", "undecided", reason=note(markup)), Cell("A", "unsafe")]
    show(browser, tmp_path, problem, cells, {"x": "2"})
    assert browser.point(0.2, 0.5)["Reason"] == markup
    assert markup in browser.text("header")
    browser.choose("Colour", f"{markup}: x <= 0.5")
    assert markup in browser.text(".legend")
    assert browser.evaluate("[document.images.length, document.scripts.length]") == [1, 2]


def test_paper_gets_the_whole_map_and_a_phone_needs_no_sideways_scrolling(browser, tmp_path):
    show(browser, tmp_path, problem_of(PLANE), CELLS, {"x": "1.9", "y": "3"})
    visible = "['img', 'canvas'].map(tag => document.querySelector(tag).offsetWidth > 0)"
    assert browser.evaluate(visible) == [False, True]
    browser.call("Emulation.setEmulatedMedia", media="print")
    on_paper = browser.evaluate(visible)
    browser.call("Emulation.setEmulatedMedia", media="")
    browser.resize(390, 800)
    width = browser.evaluate("document.documentElement.scrollWidth")
    browser.resize(1280, 800)
    assert on_paper == [True, False]
    assert width <= 390


def test_the_diff_page(browser, tmp_path):
    old, new = problem_of(PLANE, name="<i>old"), problem_of(PLANE, [LOW.replace("0.5", "0.6")])
    halves = certificate_of(new, [("b", "safe"), ("B", "unsafe")])
    write_diff(diff(certificate_of(old, CELLS), halves), tmp_path)
    browser.open(tmp_path / "diff.html")
    assert "From <i>old to sample" in browser.text("header")
    assert "The requirements differ: low." in browser.text("header")
    assert browser.point(0.25, 0.75)["Change"] == "lost: now unsafe"
    assert browser.point(0.75, 0.25)["Change"] == "gained: safe only now"
