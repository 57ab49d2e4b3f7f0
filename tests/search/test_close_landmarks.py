"""Samples, switches and the ends of windows may be closer together than any two floats."""

from fractions import Fraction

import pytest
from proving import certified, network_of, require, write_problem

import rigor


@pytest.mark.parametrize("rate", [3, 7, 11, 60])
@pytest.mark.parametrize(("share", "verdict"), [(1.001, "proved"), (0.999, "refuted")])
def test_a_period_that_is_a_rounded_reciprocal(tmp_path, rate, share, verdict):
    limit = share * (1 - 1 / rate) ** rate
    tables = {
        "period": 1 / rate,
        "initial": {"x": [0, 1], "u": 0},
        "dynamics": {"x": "-u"},
        "update": {"u": "x"},
        "require": [{"name": "r", "when": "end", "condition": f"x <= {limit}"}],
    }
    assert Fraction(repr(1 / rate)) * rate != 1
    problem = rigor.load_problem({"name": "rate", "horizon": 1, **tables})
    assert certified(problem, tmp_path, report=False).verdict == verdict


@pytest.mark.parametrize("width", ["1e-17", "1e-40", "pi*1e-30"])
@pytest.mark.parametrize(("limit", "verdict"), [(1.001, "proved"), (0.999, "refuted")])
def test_a_pulse_within_one_float_counts_in_full(tmp_path, width, limit, verdict):
    rates = {"x": f"1/({width}) if t > 0.5 and t < 0.5 + {width} else 0"}
    problem = write_problem(tmp_path, 1, {"x": 0}, rates, require("end", f"x <= {limit}"))
    assert certified(problem, report=False).verdict == verdict


@pytest.mark.parametrize("window", [["0.5", "0.5 + 1e-30"], ["1e-30", "1 - 1e-30"]])
def test_a_network_goes_on_after_a_step_of_no_length(tmp_path, window):
    tables = {"controller": {"inputs": ["x"], "outputs": ["u"]}}
    tables["network"] = network_of(([[1], [0.5]], [0, 0.1]), ([[-1, -1]], [0]))
    low = require("always", "x <= 1.01", during=window)
    problem = write_problem(tmp_path, 1, {"x": [0.9, 1]}, {"x": "u"}, low, **tables)
    result = certified(problem)
    assert result.verdict == "proved" and result.summary["run"]["steps"] < 200
