"""A run that cannot succeed ends by itself, and gives the true cause."""

import re

import pytest
from proving import certified, reasons, require, write_problem

from rigor.proof import container


@pytest.fixture
def run(tmp_path):
    def result(horizon, initial, dynamics, when, condition, more=(), **options):
        requirement = require(when, condition, **dict(more))
        problem = write_problem(tmp_path, horizon, initial, dynamics, requirement)
        return certified(problem, report=False, **options)

    return result


def times_in(text):
    return [float(time) for time in re.findall(r"t = (\d+(?:\.\d+)?(?:e-?\d+)?)", text)]


def assert_stops_at_once(result):
    assert result.finished and result.shares["undecided"] == 1 and result.summary["leaves"] == 1
    assert not re.search("precision|budget", reasons(result))


BOX = {"x": [1, 2], "y": [1, 2]}


@pytest.mark.parametrize(
    ("rate", "condition", "part", "time"),
    [
        ("log(x - 5)", "x <= 9", "log(x - 5)", 0),
        ("0", "sqrt(-x) <= 9", "sqrt(-x)", 0),
        ("y/(t - 0.4)", "x <= 9", "t - 0.4", 0.4),
        ("y*sqrt(0.7 - t)", "x <= 9", "sqrt(0.7 - t)", 0.7),
        ("-1", "x + log(0.6 - t) <= 9", "log(0.6 - t)", 0.6),
    ],
)
def test_an_undefined_expression_is_named_with_its_time(run, rate, condition, part, time):
    result = run(1, BOX, {"x": rate, "y": "0"}, "always", condition)
    assert_stops_at_once(result)
    assert part in reasons(result) and "splitting cannot help" in reasons(result)
    assert times_in(reasons(result))[-1] == pytest.approx(time, abs=1e-3)


def test_an_expression_that_is_undefined_in_part_leaves_the_rest_decided(run):
    result = run(1, {"x": [-1, 3]}, {"x": "0"}, "end", "log(x) <= 9")
    assert result.finished and 0.74 < result.shares["safe"] <= 0.75
    assert "log" in reasons(result)


@pytest.mark.parametrize("start", [[-2, -1], [-1, 3]])
def test_a_surface_that_starts_below_zero_is_named(run, start):
    result = run(1, {"x": start}, {"x": "-4"}, "crossing", "t <= 9", {"surface": "x"})
    assert result.finished and "surface" in reasons(result)
    assert result.shares["safe"] == pytest.approx(max(0, start[1]) / 4, abs=0.01)


@pytest.mark.parametrize("start", [1, [1, 2]])
def test_a_tie_gets_no_advice_about_precision(run, start):
    result = run(1, {"x": start, "y": 1}, {"x": "-x", "y": "-y"}, "end", "y <= exp(-1)")
    assert result.finished and result.shares["undecided"] == 1
    assert "exactly 0" in reasons(result) and "--precision" not in reasons(result)


HIDDEN = 1, {"x": 1}, {"x": "-x"}, "end", "x <= exp(-1) + 1e-20"


def test_the_run_goes_on_at_a_precision_that_works(run):
    result = run(*HIDDEN)
    assert result.verdict == "proved" and container.read(result.certificate).arithmetic == "arb"


def test_a_chosen_arithmetic_is_kept_and_its_advice_works(run):
    result = run(*HIDDEN, arithmetic="binary64")
    assert result.verdict == "undecided"
    bits = int(re.search(r"--precision (\d+)", reasons(result))[1])
    assert run(*HIDDEN, arithmetic="arb", precision=bits).verdict == "proved"


def test_a_stiff_plant_is_called_so(run):
    result = run(1, {"x": [0, 1]}, {"x": "-1e9*(x - cos(t))"}, "end", "x <= 2")
    assert_stops_at_once(result)
    assert "stiff" in reasons(result)


def test_a_badly_scaled_plant_is_proved(run):
    rates = {"x": "1e12*y", "y": "-1e-12*x - y*x^2/1e24"}
    result = run(3, {"x": [1e12, 1.01e12], "y": 0}, rates, "always", "y <= 1")
    assert result.verdict == "proved"


def test_noise_that_hides_the_margin_is_blamed(tmp_path):
    # The two gusts cancel, which a bound on each cannot see.
    rates, gusts = {"x": "abs(w) - sqrt(w^2 + 1e-9)"}, {"w": [-1, 1]}
    low = require("end", "x <= 1e-3")
    problem = write_problem(tmp_path, 1, {"x": 0}, rates, low, disturbances=gusts)
    result = certified(problem, report=False)
    assert_stops_at_once(result)
    assert "noise" in reasons(result)
