"""The ranking of axes and the worst start, against problems whose answers are known."""

import pytest
from proving import require, write_problem
from report_samples import words

import rigor
from rigor.proof.backends import backend_for
from rigor.proof.system import system_for
from rigor.search.survey import survey


def summary_of(folder, ranges, *wanted, rates=None, **options):
    rates = rates or dict.fromkeys(ranges, "0")
    tables = options.pop("tables", {})
    problem = write_problem(folder, 1, ranges, rates, *wanted, **tables)
    return problem, rigor.certify(problem, folder, jobs=1, **{"report": False, **options})


@pytest.fixture(autouse=True)
def no_hurry(monkeypatch):
    monkeypatch.setattr("rigor.runtime.allowance.HURRIED_SECONDS", (60, 60))


def test_the_axes_are_ranked_and_the_worst_corner_is_found(tmp_path):
    weights = {f"x{k}": (-1) ** k * (1 + 7 * k % 12) for k in range(12)}
    total = " + ".join(f"({weight})*{name}" for name, weight in weights.items())
    ranges = {name: [-1, 1] for name in weights}
    _, result = summary_of(
        tmp_path, ranges, require("end", f"{total} <= 70"), budget=0, report=True
    )
    (entry,) = result.summary["sensitivity"]
    assert [axis["effect"] for axis in entry["axes"]] == pytest.approx(range(24, 0, -2))
    assert entry["worst_start"] == {name: 1 if w > 0 else -1 for name, w in weights.items()}
    assert result.summary["requirements"][0]["simulated_margin"] == pytest.approx(70 - 78)
    assert dict(result._rows())["sensitivity"] == "r depends most on x5, x10, x3"
    assert "x5 [-1, 1] 24 low x10 [-1, 1] 22 high" in words(tmp_path)


@pytest.mark.parametrize(
    ("condition", "least"),
    [
        ("(x - 0.3)^2 + (y - 0.71)^2 + 0.5*(x - 0.3)*(y - 0.71) >= 0.1", -0.1),
        ("abs(x - 0.137) + abs(y + 0.6) >= 0.1", -0.1),
        ("x*y + 0.01*x <= 0.5", -0.51),
    ],
)
def test_a_worst_start_that_no_single_axis_points_to(tmp_path, condition, least):
    ranges = {"x": [-1, 1], "y": [-1, 1]}
    _, result = summary_of(tmp_path, ranges, require("end", condition), budget=0)
    assert result.summary["sensitivity"][0]["worst_margin"] == pytest.approx(least, abs=2e-3)


def test_the_worst_run_can_be_simulated_again(tmp_path):
    rates, tables = {"x": "w*cos(6*t)"}, {"disturbances": {"w": [-1, 1]}}
    wanted = require("end", "x <= 1.5")
    problem, result = summary_of(
        tmp_path, {"x": [0, 1]}, wanted, rates=rates, tables=tables, budget=0
    )
    (entry,) = result.summary["sensitivity"]
    again = rigor.simulate(problem, at=entry["worst_start"], signals=entry["worst_signals"])
    assert again.margins["r"][0] == pytest.approx(entry["worst_margin"])
    assert entry["worst_margin"] == pytest.approx(0.5 - 0.6201, abs=5e-3)


def test_an_axis_that_decides_whether_a_surface_is_reached_comes_first(tmp_path):
    ranges, rates = {"y": [0, 1], "x": [0.2, 1.2]}, {"y": "0", "x": "-1"}
    wanted = require("crossing", "y <= 2", surface="x")
    (entry,) = summary_of(tmp_path, ranges, wanted, rates=rates, budget=0)[1].summary["sensitivity"]
    assert entry["axes"] == [{"name": "x", "effect": None}, {"name": "y", "effect": 1}]
    assert entry["worst_margin"] is None and entry["worst_start"]["x"] > 1


def test_the_survey_finds_the_one_corner_of_many_that_fails():
    names = [f"p{number}" for number in range(14)]
    problem = {
        "name": "corner",
        "horizon": 1,
        "parameters": dict.fromkeys(names, (0, 1)),
        "initial": {"x": 0},
        "dynamics": {"x": " + ".join(names[::2]) + " - " + " - ".join(names[1::2])},
        "require": [{"name": "low", "when": "end", "condition": "x <= 6.9"}],
    }
    system = system_for(rigor.load_problem(problem).source, backend_for())
    start = survey(system, hunt=False).suspects[0].start
    assert [round(float(start[name])) for name in names] == [1, 0] * 7
