import csv
import hashlib
import json
import math
import operator
import os
import random
import re
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from proving import note
from report_samples import LOW, certificate_of, problem_of, random_paths, words, written

import rigor
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.model.reader import read_problem
from rigor.proof.records import Cell
from rigor.reporting import drawing
from rigor.reporting.cells import tabulate
from rigor.reporting.charts import Band, time_chart
from rigor.reporting.colours import COLOURS, COUNTEREXAMPLE, LIMIT, SAFE_SHADES, UNSAFE_SHADES
from rigor.reporting.flights import flights_of
from rigor.reporting.frames import Scale
from rigor.reporting.histories import histories_of
from rigor.reporting.margins import requirement_rows
from rigor.reporting.safety_map import safety_map
from rigor.reporting.summary import summarise

EXAMPLES = Path(rigor.__file__).parent / "examples"
OUTPUTS = ["cells.csv", "map.png", "map.svg", "report.html", "summary.json"]
MIXED = [
    Cell("aa", "safe", {"low": (None, 0.46)}),
    Cell("aA", "undecided", {"low": (0.45, 0.56)}, reason=note("too close")),
    Cell("A", "unsafe", {"low": (0.55, 0.74)}, {"low": (1.0, 1.0)}),
]


def rows(folder, **dialect):
    with (folder / "cells.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file, **dialect))


def test_every_output_of_a_refutation(tmp_path):
    problem = problem_of()
    certificate = certificate_of(problem, MIXED, {"x": "1.87500000000000000001"})
    run = {"seconds": 1.25, "jobs": 2, "attempts": 12345, "stop_reason": "within --undecided"}
    run["command"] = "rigor certify sample.toml --budget 9"
    written(tmp_path, problem, certificate, run=run, checked="Checked twice.")
    assert sorted(os.listdir(tmp_path)) == sorted([*OUTPUTS, "certificate.rigor"])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary == summarise(problem, certificate) | {"run": run}
    text = words(tmp_path)
    for phrase in [
        "Refuted: every start in 50% of the domain violates “low”. Checked twice.",
        "25% safe 50% unsafe 25% undecided",
        "Rounding on a flight computer is outside the claim",
        "low x <= 0.5 at the end, t = 1 violated ≤ 0.5 [0.55, 0.74] final value",
        "final value [-0.2401, -0.04999]",
        "rigor simulate PROBLEM --at x=1.87500000000000000001",
        "holds it Box x in [1.5, 2] low, final value [0.55, 0.74]",
        "25% of the domain: too close Where 1 cell within x in [1.25, 1.5]",
        "Wall time 1.25 s Workers 2 Attempts 12,345",
        "Search for the proof again: rigor certify sample.toml --budget 9",
        "binary64, 53 bits",
        hashlib.sha256((tmp_path / "certificate.rigor").read_bytes()).hexdigest(),
        hashlib.sha256(problem.source.text).hexdigest(),
    ]:
        assert phrase in text
    assert "Not checked" not in text and "What to try" not in text
    assert str(tmp_path) not in text
    heading, *cells = rows(tmp_path)
    assert dict(zip(heading, cells[1], strict=True)) == {
        "verdict": "undecided",
        "share": "0.25",
        "box.x.low": "1.25",
        "box.x.high": "1.5",
        "bounds.low.low": "0.45",
        "bounds.low.high": "0.56",
        "event_times.low.low": "",
        "event_times.low.high": "",
        "reason": "too close",
        "path": "aA",
        "violated": "",
    }


def test_an_unchecked_proof_is_never_called_proved(tmp_path):
    problem = problem_of()
    written(tmp_path, problem, certificate_of(problem, [("", "safe")]))
    first_screen = words(tmp_path).split("Trajectories")[0]
    assert "Not checked. The certificate gives the verdict “proved”" in first_screen
    assert "proved not checked" in first_screen
    assert "Proved" not in first_screen and "Certified" not in first_screen
    assert "Not checked" in (tmp_path / "map.svg").read_text("utf-8")
    assert "run" not in json.loads((tmp_path / "summary.json").read_text())


def test_a_refutation_by_one_start_claims_no_share(tmp_path):
    problem = problem_of()
    certificate = certificate_of(problem, [("", "undecided")], {"x": "2"})
    assert "Refuted: at least one start" in words(
        written(tmp_path, problem, certificate, checked=".")
    )


@pytest.mark.parametrize("name", ["blow_up", "cw_a", "drain", "graze", "laub_loomis", "tenth"])
def test_bundled_problems_with_a_counterexample_at_the_centre(tmp_path, name):
    problem = load_problem(EXAMPLES / f"{name}.toml")
    (cell,) = summarise(problem, certificate_of(problem, [("", "unsafe")]))["cells"]
    start = {name: repr(sum(ends) / 2) for name, ends in cell["box"].items()}
    written(tmp_path, problem, certificate_of(problem, [("", "unsafe")], start))
    text = words(tmp_path)
    assert all(requirement.condition_text in text for requirement in problem.requirements)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<svg") >= len(problem.dynamics)
    assert not re.search(r'(points|d)="[^"]*(nan|inf)', page)
    assert ElementTree.parse(tmp_path / "map.svg").getroot().tag.endswith("svg")


def test_the_counterexample_is_not_placed_in_a_cell_that_it_only_rounds_into(tmp_path):
    problem = problem_of()
    certificate = certificate_of(problem, MIXED, {"x": "1.49999999999999999999"})
    assert "cell that holds it" not in words(written(tmp_path, problem, certificate))


@pytest.mark.parametrize("start", [{"x": "2.00000000000000000001"}, {"x": "nan"}, {"y": "1"}, {}])
def test_a_counterexample_outside_the_domain_is_refused(tmp_path, start):
    problem = problem_of()
    with pytest.raises(InputError):
        written(tmp_path, problem, certificate_of(problem, MIXED, start))


def test_a_simulation_that_blows_up_says_when(tmp_path):
    problem = problem_of(rate="x*")
    written(tmp_path, problem, certificate_of(problem, MIXED, {"x": "2"}))
    assert "The run from the counterexample broke down at t ≈ 0.5." in words(tmp_path)


@pytest.mark.parametrize(
    ("requirement", "time"),
    [
        ('when = "sometime"\ncondition = "x <= 0.1"\nduring = [0.25, 0.5]', 0.5),
        ('when = "always"\ncondition = "x <= 0.1"\nduring = [0.25, 0.5]', 0.25),
        ('when = "always"\ncondition = "x >= 3"', 1),
        ('when = "crossing"\ncondition = "t <= 0.1"\nsurface = "x - 1"', math.log(2)),
    ],
)
def test_the_chart_marks_the_deciding_instant(requirement, time):
    problem = problem_of(requirements=[f'name = "r"\n{requirement}'])
    certificate = certificate_of(problem, [("", "undecided")], {"x": "2"})
    table = tabulate(problem, certificate)
    rows = requirement_rows(certificate, table)
    flights = flights_of(problem, certificate.counterexample, rows)
    shapes = histories_of(certificate, table, rows, flights, ["r"], 0).violated[0].shapes
    (mark,) = (x for x in shapes if isinstance(x, drawing.Dots) and x.colour == COUNTEREXAMPLE)
    (left, _), (right, _) = next(x.points for x in shapes if getattr(x, "colour", "") == LIMIT)
    assert (mark.points[0, 0] - left) / (right - left) == pytest.approx(time, abs=0.01)


def test_sampled_feedback_and_a_condition_on_a_held_output(tmp_path):
    source = load_problem(EXAMPLES / "cw_a.toml").source
    text = source.text.replace(b"[controller]", b"[controller]\nperiod = 0.25")
    text = text.replace(b"horizon = 14400", b"horizon = 1").replace(b"L <= 1", b"ux <= -2")
    problem = read_problem(replace(source, text=text))
    written(tmp_path, problem, certificate_of(problem, [("", "unsafe")], {"x": "500", "y": "-500"}))
    assert re.search("Period 0.25 .* held in between", words(tmp_path))
    assert "<title>arrival: at some time" in (tmp_path / "report.html").read_text("utf-8")
    assert hashlib.sha256(source.network).hexdigest() in words(tmp_path)


@pytest.mark.parametrize(
    "ends", ["-1e308, 1e308", "1, 1.000000000000000000000001", "0, 1e-320", "1e9, 1000000000.001"]
)
def test_domains_at_the_limits_of_floats(tmp_path, ends):
    problem = problem_of(f"x = [{ends}]", rate="0*")
    huge = [
        Cell("a", "safe", {"low": (-1.7e308, 5e-324)}),
        Cell("A", "unsafe", {"low": (1, 1.7e308)}),
    ]
    written(tmp_path, problem, certificate_of(problem, huge, {"x": ends.split()[1]}))
    for name in ("map.svg", "report.html"):
        assert not re.search(
            r'\b(points|d|c?[xy])="[^"]*(nan|inf)', (tmp_path / name).read_text("utf-8")
        )


@pytest.mark.parametrize("comparison", ["<=", ">="])
def test_every_legend_label_is_true_of_its_cells(comparison):
    requirement = f'name = "r"\nwhen = "end"\ncondition = "x {comparison} 0.3"'
    problem = problem_of(requirements=[requirement])
    generator, sign, cells = random.Random(2), 1 if comparison == "<=" else -1, []
    for path in random_paths(generator, 1, 400):
        # Round numbers and their neighbours, since those are where the labels' limits fall.
        value = generator.choice([0.1, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7])
        value = math.nextafter(value, generator.choice([0, value, 1]))
        holds = sign * Fraction(value) <= sign * Fraction("0.3")
        verdict = generator.choice(["safe" if holds else "unsafe", "undecided"])
        cells.append(Cell(path, verdict, {"r": (value, value)}))
    certificate = certificate_of(problem, cells)
    layer = safety_map(problem, certificate, tabulate(problem, certificate), checked=True).layers[1]
    assert len(layer.legend()) >= 6
    relations = {"≤": operator.le, "≥": operator.ge, "<": operator.lt, ">": operator.gt}
    for cell, code in zip(cells, layer.codes, strict=True):
        colour, label = layer.swatches[code]
        assert label.split(",")[0] == cell.verdict
        assert (colour in SAFE_SHADES) == (cell.verdict == "safe")
        if claim := re.search(r", (.) (\S+)$", label):
            assert relations[claim[1]](Fraction(cell.bounds["r"][0]), Fraction(claim[2]))


def test_verdicts_differ_in_lightness_alone():
    def grey(colour):
        return Image.new("RGB", (1, 1), colour).convert("L").getpixel((0, 0))

    assert min(map(grey, SAFE_SHADES)) > max(map(grey, UNSAFE_SHADES)) + 25
    assert min(map(grey, UNSAFE_SHADES)) > grey(COLOURS["undecided"]) + 25


@pytest.mark.parametrize("letters", ["a", "ab", "abc"])
def test_an_unsafe_speck_shows_in_the_picture(tmp_path, letters):
    band = 'name = "band"\nwhen = "always"\ncondition = "0 <= x <= 3"'
    problem = problem_of("\n".join(f"{s} = [1, 2]" for s in "xyz"[: len(letters)]), [band])
    speck = letters.upper() + letters * 25
    cells = [(speck[:k] + letter.swapcase(), "safe") for k, letter in enumerate(speck)]
    written(tmp_path, problem, certificate_of(problem, [(speck, "unsafe"), *cells]))
    with Image.open(tmp_path / "map.png") as image:
        plot = image.crop((0, 0, image.width * 2 // 3, min(image.height, 1100)))
    colours = {"#" + bytes(colour).hex() for _, colour in plot.getcolors(1 << 20)}
    assert {COLOURS["safe"], COLOURS["unsafe"]} <= colours


def test_the_picture_needs_no_system_font(monkeypatch):
    monkeypatch.setattr(drawing, "_font_file", lambda: None)
    blank = drawing.Drawing("", 100, 40)
    pictures = [replace(blank, shapes=[drawing.Text(5, 20, t)]).png() for t in ("x ≤ 1", "x <= 1")]
    assert pictures[0] == pictures[1] != blank.png()


@pytest.mark.parametrize("formula", ["=1+1", "+1", "-1+A1", "@SUM(A1)", "\t=1", " \r\n=1", "a;=1"])
def test_a_formula_stays_text_in_the_csv(tmp_path, formula):
    problem = problem_of(requirements=[LOW.replace("low", "=2+2")])
    written(
        tmp_path, problem, certificate_of(problem, [Cell("", "undecided", reason=note(formula))])
    )
    for delimiter in ",;":
        fields = [field for row in rows(tmp_path, delimiter=delimiter) for field in row]
        assert not any(field.lstrip().startswith(tuple("=+-@")) for field in fields)


def test_markup_and_control_characters_leave_the_svg_well_formed(tmp_path):
    markup = "</text><script>alert(1)</script>&"
    problem = problem_of(name=markup, requirements=[LOW.replace("low", "<b>")])
    cells = [Cell("", "undecided", reason=note("nul \0 lone \ud800 reversed \u202e"))]
    written(tmp_path, problem, certificate_of(problem, cells))
    elements = list(ElementTree.parse(tmp_path / "map.svg").iter())
    assert any(markup in (element.text or "") for element in elements)
    assert not any(element.tag.endswith(("}script", "}b")) for element in elements)
    assert "nul � lone � reversed �" in words(tmp_path)


def test_an_unbounded_band_runs_to_the_edge():
    times = np.array([[0.0, 1], [1, 2], [2, 3]])
    chart = time_chart(
        "x", Scale("t", 0, 3), [], Band(times, np.array([[0, 1], [-np.inf, np.inf], [np.nan] * 2]))
    )
    (bands,) = (shape for shape in chart.shapes if isinstance(shape, drawing.Rectangles))
    (_, top, _, bottom), infinite, unknown = bands.corners
    assert infinite[1] == unknown[1] < top < bottom < infinite[3] == unknown[3]


def test_a_failure_leaves_the_old_outputs_whole(tmp_path, monkeypatch):
    problem = problem_of()
    written(tmp_path, problem, certificate_of(problem, MIXED))
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError):
        written(tmp_path, problem, certificate_of(problem, MIXED, verdict="proved"))

    def disk_full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        written(tmp_path, problem, certificate_of(problem, [("", "safe")]))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("bound", "shown"),
    [
        ((0.25, 0.75), "≤ 0.75 final value; past the limit [-0.2501, 0]"),
        ((None, None), "past the limit"),
    ],
)
def test_a_violated_requirement_shows_no_worst_value_within_its_limit(tmp_path, bound, shown):
    problem = problem_of()
    certificate = certificate_of(problem, [Cell("", "undecided", {"low": bound})], {"x": "2"})
    assert f"violated ≤ 0.5 {shown}" in words(written(tmp_path, problem, certificate, checked="."))


def test_an_undecided_report_gives_its_reasons_before_its_map(tmp_path):
    problem = problem_of()
    cells = [Cell("a", "safe"), Cell("A", "undecided", reason=note("the time budget ran out"))]
    text = words(written(tmp_path, problem, certificate_of(problem, cells)))
    assert text.index("ran out") < text.index("--resume") < text.index("Which starts are safe")
