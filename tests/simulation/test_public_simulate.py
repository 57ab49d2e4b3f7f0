"""`rigor.simulate` and the command, as a user calls them."""

import csv
import json
import math
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from simulating import problem, with_network

import rigor
from rigor.cli import main
from rigor.model.problem import Signal

# Here x(1) = x(0) + a + the integral of w.
DRIFT = problem(
    """
    horizon = 1
    parameters.a = [0, 1]
    disturbances.w = [-1, 1]
    initial.x = [0, 2]
    dynamics.x = "a + w"
    """,
    ("end", "x <= 2"),
    ("always", "0 <= x < 9"),
)
PUSH = {"w": {"times": [0, 0.75], "values": [1, -1]}}


@pytest.mark.parametrize(
    ("at", "ends"),
    [
        (None, [1.5]),
        ({"x": "1.25", "a": "5e-1"}, [1.75]),
        ({"x": Fraction(1, 4), "a": 0}, [0.25]),
        ({"x": [1, 2], "a": 0.5}, [1.5, 2.5]),
        (np.array([[0.5, 1], [0.5, 2]]), [1.5, 2.5]),
        ([0.5, 1], [1.5]),
    ],
)
def test_the_forms_of_a_start(at, ends):
    result = rigor.simulate(DRIFT, at=at)
    np.testing.assert_allclose(result.values["r0"], ends)
    np.testing.assert_allclose(result.margins["r0"], 2 - np.array(ends))
    np.testing.assert_allclose(result.margins["r1"], result.starts["x"])
    assert (result.holds == (result.margins["r0"] > 0)).all()


def test_a_counterexample_is_replayed(tmp_path):
    decay = rigor.example("decay", tmp_path)
    result = rigor.certify(decay, tmp_path, jobs=1, stop_at_refutation=True)
    assert rigor.simulate(decay, at=result.counterexample).violated.tolist() == [True]
    assert rigor.simulate(decay, at=np.array([1, 2])).holds.tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": {"x": 1}}, "at: a needs a finite value"),
        ({"at": {"x": 1, "a": "one"}}, "at: a: expected numbers"),
        ({"at": {"x": 1, "a": 1j}}, "at: a: expected numbers"),
        ({"at": {"x": [1, 2], "a": [0, 0, 0]}}, "same length"),
        ({"at": {"x": [], "a": []}}, "no starts"),
        ({"at": [[1, 2, 3]]}, r"each of \(a, x\)"),
        ({"at": [[1, 2], [3]]}, "expected numbers"),
        ({"samples": 2.5}, "samples: must be a whole number"),
        ({"signals": "random", "seed": -1}, "seed"),
        ({"signals": "worst"}, "expected 'random', 'middle'"),
        ({"signals": {"ww": PUSH["w"]}}, "did you mean 'w'"),
        ({"signals": {"w": 0.5}}, "w: expected 'times' and 'values'"),
        ({"signals": {"w": {"times": [0, 1], "values": [1]}}}, "one length"),
        ({"signals": {"w": {"times": [0.1], "values": [1]}}}, "begin with 0"),
        ({"signals": {"w": {"times": [0, 1, 1], "values": [1, 0, 1]}}}, "increase"),
        ({"signals": {"w": {"times": [0], "values": [math.nan]}}}, "finite"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(rigor.InputError, match=cause):
        rigor.simulate(DRIFT, **options)


def test_signals_are_given_or_random_and_can_be_replayed():
    for signals in (PUSH, {"w": Signal((0, 0.75), ("1", "-1"))}):
        assert rigor.simulate(DRIFT, signals=signals).values["r0"] == pytest.approx([2])
    for signals, disturbed in ((None, True), ("random", True), ("middle", False)):
        result = rigor.simulate(DRIFT, samples=20, seed=4, signals=signals)
        integrals = result.values["r0"] - result.starts["x"] - result.starts["a"]
        assert (integrals.std() > 0.1) == disturbed
        start = {name: column[-1] for name, column in result.starts.items()}
        again = rigor.simulate(DRIFT, at=start, signals=result.signals(-1))
        ends = again.values["r0"][0], result.trajectory(-1).states["x"][-1]
        assert ends == pytest.approx((result.values["r0"][-1],) * 2)


def test_samples_follow_the_distribution(caplog):
    body = "horizon = 1\nparameters.a = [0, 1]\ninitial.x = [0, 4]\ndynamics.x = 0\n"
    normal = problem(body + "distribution.x = { mean = 1, sigma = 0.5 }", ("end", "x <= 1.5"))
    result = rigor.simulate(normal, samples=4000)
    assert result.holds.mean() == pytest.approx(0.8413, abs=0.02)
    assert result.starts["a"].std() == pytest.approx(12**-0.5, abs=0.01)
    assert f"{(result.starts['x'] < 0).sum()} of the 4,000 samples lie outside" in caplog.text


@pytest.mark.parametrize("period", [None, 0.25])
def test_a_trajectory_has_states_and_outputs_by_name(period):
    body = 'horizon = 1\ninitial.x = 1\ndynamics.x = "1"'
    path = rigor.simulate(with_network(body, ("end", "x <= 9"), period=period)).trajectory()
    seen = path.times // period * period if period else path.times
    np.testing.assert_allclose(path.states["x"], 1 + path.times)
    np.testing.assert_allclose(path.outputs["u"], -1 - seen)
    assert list(path.table()) == ["t", "x", "u"] and len(repr(path)) < 60


def test_ties_missed_crossings_and_breakdowns(caplog):
    body = 'horizon = 2\ninitial.holds = [0, 1]\ndynamics.holds = "holds^2"'
    missed = ("crossing", "t <= 9", 'surface = "3 - t"')
    result = rigor.simulate(problem(body, ("end", "holds < 0"), missed), at=[0, 1])
    np.testing.assert_array_equal(result.margins["r0"], [0, math.nan])
    assert result.violated.tolist() == [True, False] and result.margins["r1"][0] == -math.inf
    assert "1 of 2 starts broke down; in the first, the state holds blows up" in caplog.text
    assert json.loads(result.to_json())["margins"] == {"r0": [0, None], "r1": [None, None]}
    assert result.table()["start.holds"].tolist() == [0, 1]
    assert repr(result) == "<Simulation of 'test': 2 starts, 0 met, 1 violated, 1 unsettled>"


def test_a_result_pickles_and_shows_itself():
    result = rigor.simulate(replace(DRIFT, name="<b>"), samples=5)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert "0 &lt;= x &lt; 9" in result._repr_html_()
    copy = pickle.loads(pickle.dumps(result))
    assert {"x", "value.r0", "margin.r1", "event_time.r1", "holds"} < copy.table().keys()
    for name, column in result.table().items():
        assert len(column) == 5
        np.testing.assert_array_equal(copy.table()[name], column)
    assert copy.signals(3) == result.signals(3)


def test_the_command_replays_a_summary(tmp_path, capsys, monkeypatch):
    def run(*options):
        status, (printed, errors) = main(["simulate", "drift.toml", *options]), capsys.readouterr()
        return errors if status == 2 else list(csv.DictReader(printed.splitlines()))

    def summary(**fields):
        (tmp_path / "summary.json").write_text(json.dumps(fields))
        return "--signals", "summary.json"

    monkeypatch.chdir(tmp_path)
    (tmp_path / "drift.toml").write_bytes(DRIFT.source.text)
    replay = summary(counterexample={"a": 1, "x": 0.75}, counterexample_signals=PUSH)
    (row,) = run(*replay)
    assert list(row) == ["a", "x", "r0", "r1", "holds", "margin.r0", "margin.r1"]
    assert (row["holds"], float(row["margin.r0"])) == ("0", pytest.approx(-0.25))
    assert float(run(*replay, "--at", "a=0,x=0")[0]["r0"]) == pytest.approx(0.5)
    assert float(run(*replay, "--states")[-1]["x"]) == pytest.approx(2.25)
    assert run("--samples", "3") == run("--samples", "3", "--signals", "random")
    assert run("--samples", "3") != run("--samples", "3", "--signals", "middle")
    assert "no counterexample" in run(*summary(counterexample=None))
    assert "no signal for w" in run(*summary(counterexample={"a": 1, "x": 1}))
    assert "not JSON" in run("--signals", "drift.toml")
    assert "neither random nor middle" in run("--signals", "randum")
