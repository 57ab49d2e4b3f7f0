"""Plain problems get their known answers, at a plain cost."""

import pytest
from proving import assert_verdicts, certified, reasons, require, write_problem

from rigor.proof import container


@pytest.fixture
def run(tmp_path):
    def result(*problem, **tables):
        return certified(write_problem(tmp_path, *problem, **tables), report=False)

    return result


@pytest.mark.parametrize("radius", [0.15, 0.001])
def test_a_keep_out_band_is_traced_on_both_sides(run, radius):
    result = run(1, {"x": [-1, 2]}, {"x": "0"}, require("end", f"abs(x) >= {radius}"))
    assert_verdicts(result, lambda x: abs(x) >= radius)
    assert result.shares["unsafe"] == pytest.approx(2 * radius / 3, rel=0.01)
    assert result.shares["undecided"] <= 0.005


def test_a_keep_out_box_is_traced_round_its_corners(run):
    away = require("end", "abs(x) >= 0.15 or abs(y) >= 0.2")
    result = run(1, {"x": [-1, 2], "y": [-1, 1.5]}, {"x": "0", "y": "0"}, away)
    unsafe, undecided = result.shares["unsafe"], result.shares["undecided"]
    assert unsafe <= 0.12 / 7.5 <= unsafe + undecided and undecided <= 0.005


def test_a_path_past_a_keep_out_box_is_traced(run):
    away = require("always", "max(abs(x), abs(y)) >= 0.15")
    result = run(2, {"x": -1, "y": [-1, 2]}, {"x": "1", "y": "-0.1*y"}, away)
    assert result.verdict == "refuted" and result.shares["undecided"] <= 0.005


@pytest.mark.parametrize(
    "force", ["cos(3000 + 2*t)", "sin(1.7e9 + 2*t)", "cos(1e5 + x + t)", "atan(1e4 + t) - 1"]
)
def test_a_large_phase_takes_no_more_steps(run, force):
    result = run(1, {"x": [0, 0.1]}, {"x": f"{force} - x"}, require("end", "x <= 1"))
    assert result.verdict == "proved" and result.summary["run"]["steps"] < 25


def test_noise_through_a_long_chain_is_bounded_within_two_percent(run):
    rates = {"a": "b", "b": "c", "c": "d", "d": "w - a - 4*b - 6*c - 4*d"}
    initial, low = {"a": [0.99, 1.01], "b": 0, "c": 0, "d": 0}, require("end", "a <= 0.10219")
    assert run(15, initial, rates, low, disturbances={"w": [-0.1, 0.1]}).verdict == "proved"


def test_a_state_that_decays_is_proved_to_stay_positive(run):
    rate = {"a": [-11, -9]}
    result = run(5, {"x": [1, 2]}, {"x": "a*x"}, require("end", "x > 0"), parameters=rate)
    assert result.verdict == "proved"


def test_a_graze_is_not_blamed_on_rounding(run):
    enters = require("crossing", "t <= 3", surface="(x - 1)^2 + (y - 1)^2 - 0.161^2")
    result = run(3.64, {"x": [1.288, 1.312], "y": 1}, {"x": "3*x - 3*x*y", "y": "x*y - y"}, enters)
    assert 0 < result.shares["undecided"] < 1e-6
    assert "graze" in reasons(result) and "rounding" not in reasons(result)
    assert container.read(result.certificate).arithmetic == "binary64"
