"""What a result tells, and where it can be used."""

import json
import math
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rigor

HOSTILE = "<script>$x$</script>"
# x ends at x/e + z (1 - 1/e), so `low` fails where that is above 0.7.
DRIFT = {
    "name": HOSTILE,
    "horizon": 1,
    "initial": {"x": (1, 2), "z": (0, 0.2)},
    "dynamics": {"x": "z - x", "z": "0"},
    "require": [
        {"name": "low", "when": "end", "condition": "x <= 0.7"},
        {"name": "above", "when": "end", "condition": "x >= 0.25"},
        {"name": HOSTILE, "when": "end", "condition": "0 <= x <= 1"},
    ],
    "units": {"low": "m"},
}
GUSTY = {
    "name": "gusty",
    "horizon": 1,
    "disturbances": {"w": (-1, 1)},
    "initial": {"x": 0},
    "dynamics": {"x": "w*(t - 0.5)"},
    "require": [{"name": "near", "when": "end", "condition": "x <= 0.2"}],
}
NORMAL = {
    "name": "normal",
    "horizon": 1,
    "initial": {"x": (-6, 6)},
    "distribution": {"x": {"mean": 0, "sigma": 1}},
    "dynamics": {"x": "1"},
    "require": [{"name": "low", "when": "end", "condition": "x <= 4"}],
}


def certified(problem, folder, **options):
    return rigor.certify(problem, folder, jobs=1, report=False, **options)


def loosened():
    return DRIFT | {"require": DRIFT["require"][1:], "units": None}


@pytest.fixture(scope="module")
def refuted(tmp_path_factory):
    return certified(DRIFT, tmp_path_factory.mktemp("refuted"))


@pytest.fixture(scope="module")
def results(refuted):
    return {
        "certify": refuted,
        "check": rigor.check(refuted, jobs=1),
        "diff": rigor.diff(refuted, refuted),
        "estimate": rigor.estimate(refuted, jobs=1),
        "compare": rigor.compare(refuted, samples=10, jobs=1),
        "simulate": rigor.simulate(refuted, samples=3),
    }


@pytest.mark.parametrize("command", ["certify", "check", "diff", "estimate", "compare", "simulate"])
def test_every_result_is_at_home_in_a_notebook(results, command):
    result = results[command]
    assert len(repr(result)) < 200 and "\n" not in repr(result)
    assert "<table" in result._repr_html_() and "<script>" not in result._repr_html_()
    assert isinstance(json.loads(result.to_json()), dict)
    assert len(pd.DataFrame(result.table()))
    twin = pickle.loads(pickle.dumps(result))
    assert (repr(twin), twin.to_json()) == (repr(result), result.to_json())


def test_each_requirement_has_its_own_standing(refuted):
    assert refuted.violated == ("low",) and refuted.probability is None
    truths = {"low": 0.7 - 2 / math.e - 0.2 * (1 - 1 / math.e), "above": 1 / math.e - 0.25}
    for name, truth in truths.items():
        assert truth - 1e-3 < refuted.margins[name] <= truth
    low, above, _ = [text for label, text in refuted._rows() if label == "margin"]
    assert low == "low is violated, by at most 0.163 m"
    assert above == "above holds, by at least 0.117"


def test_a_probability_has_two_sides(tmp_path):
    result = certified(NORMAL, tmp_path, probability_width=1e-6)
    low, high = result.probability["unsafe"]
    assert low <= math.erfc(3 / math.sqrt(2)) / 2 <= high <= low + 1e-6
    assert result.probability["safe"] == pytest.approx((1 - high, 1 - low), abs=1e-15)
    assert "would need about" in dict(result._rows())["Monte Carlo"]


def test_a_counterexample_is_replayed_with_its_signals(tmp_path):
    result = certified(GUSTY, tmp_path)
    assert result.counterexample == {} and len(result.counterexample_signals["w"]["times"]) > 1
    assert rigor.simulate(GUSTY, at=result).violated.all()
    assert rigor.simulate(result, at=result, signals="middle").holds.all()
    assert dict(result._rows())["signal"].startswith("w = -1 from t = 0, 1 from t = 0.")


def test_only_a_counterexample_can_be_replayed(tmp_path):
    with pytest.raises(rigor.InputError, match="is proved, and has no counterexample"):
        rigor.simulate(DRIFT, at=certified(loosened(), tmp_path))
    with pytest.raises(rigor.InputError, match="found a path"):
        rigor.simulate(DRIFT, at=tmp_path)


def test_a_result_stands_for_its_certificate(refuted, tmp_path):
    assert os.fspath(refuted) == str(refuted.certificate)
    assert rigor.check(refuted, problem=DRIFT, budget=300, jobs=1).verdict == "refuted"
    assert rigor.report(refuted, tmp_path).exists()
    events = rigor.event_map(refuted, at={"x": 1, "z": 0}, requirement="low")
    assert 1 in events.bound("t")


def test_a_later_run_in_its_folder_does_not_change_a_result(tmp_path):
    old, new = certified(loosened(), tmp_path), certified(DRIFT, tmp_path)
    assert old.certificate == new.certificate
    assert [rigor.check(each, jobs=1).verdict for each in (old, new)] == ["proved", "refuted"]
    assert rigor.diff(old, new).lost > 0.1
    sent = pickle.dumps(new)
    new.certificate.unlink()
    received = pickle.loads(sent)
    assert rigor.check(received, jobs=1).verdict == "refuted"
    spare = Path(received)
    del received
    assert not spare.exists()


def test_tubes_contain_the_trajectories(refuted):
    def exact(x, z, times):
        return z + (x - z) * np.exp(-times)

    tube = refuted.tube("x^2", "z")
    assert tube.states == ("x", "z", "x^2") and tube.times[-1, 1] == 1
    lowest, highest = exact(1, 0, tube.times[:, 1]), exact(2, 0.2, tube.times[:, 0])
    assert (tube.low[:, 0] <= lowest).all() and (lowest - tube.low[:, 0] < 0.1).all()
    assert (tube.high[:, 0] >= highest).all() and (tube.high[:, 0] - highest < 0.1).all()
    assert (tube.high[:, 2] >= highest**2).all()
    one = refuted.tube(at={"x": 1.5, "z": "0.1"})
    path = exact(1.5, 0.1, one.times)
    assert (one.low[:, :1] <= path).all() and (path <= one.high[:, :1]).all()
    assert (one.high - one.low).max() < 0.1


def test_a_stopped_run_says_why(tmp_path):
    result = certified(DRIFT, tmp_path, budget=0)
    rows = dict(result._rows())
    assert rows["undecided"] == "100%: the run stopped first" and "budget" in result.stop_reason
    assert rows["stopped"].endswith("--resume") and set(result.margins.values()) == {-math.inf}
    assert not len(result.tube().times)
