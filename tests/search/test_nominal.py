"""A run that is stopped has proved the surroundings of the nominal start first."""

import signal
from fractions import Fraction
from math import log2

import pytest
from running import before_task

import rigor
from rigor.api.certification import Interrupted
from rigor.search import plan, run
from rigor.search.nominal import crowding, gap_to_nominal
from rigor.search.tuning import Tuning

# Three logistic growths, each of which needs its range halved several times.
GROWTHS = {
    "name": "growths",
    "horizon": 3,
    "initial": {name: [0.02, 3] for name in "xyz"},
    "dynamics": {name: f"{name}*(1 - {name})" for name in "xyz"},
    "require": [{"name": "low", "when": "end", "condition": "x + y + z <= 3.2"}],
}


def stopped_after(tasks, folder, monkeypatch):
    stopping = before_task(tasks, lambda: signal.raise_signal(signal.SIGINT))
    with monkeypatch.context() as patch, pytest.raises(Interrupted) as stop:
        patch.setattr(run, "solve", stopping)
        rigor.certify(GROWTHS, folder, jobs=1)
    return stop.value.result


@pytest.mark.parametrize(
    ("path", "gap", "leaves"),
    [("", 0, 1), ("aB", 0, 4), ("aAA", 0, 6), ("aa", 0.5, 4), ("AAaBb", 0.5, 32), ("bbb", 0.75, 8)],
)
def test_where_a_box_lies(path, gap, leaves):
    assert gap_to_nominal(path, 2) == Fraction(gap)
    assert crowding(path, 2) == pytest.approx(log2(leaves))


def test_a_stopped_run_has_a_neighbourhood_of_the_nominal_start(tmp_path, monkeypatch):
    result = stopped_after(45, tmp_path, monkeypatch)
    factor = result.summary["safe_factor"]
    assert result.verdict == "undecided"
    assert 0.25 <= factor < 1
    assert f"within {factor:g} times" in result._repr_html_()
    assert f"within {factor:g} times" in (tmp_path / "report.html").read_text()
    assert rigor.check(result.certificate, jobs=1)


def test_its_boxes_go_deeper_than_the_round(tmp_path, monkeypatch):
    depths, solve = {True: [0], False: [0]}, run.solve

    def noting(job, task, snapshot):
        depths[not gap_to_nominal(task.leaf.path, 3)].append(len(task.leaf.path))
        return solve(job, task, snapshot)

    monkeypatch.setattr(run, "solve", noting)
    monkeypatch.setattr(plan, "TUNING", Tuning(first_depth=5))
    result = stopped_after(45, tmp_path, monkeypatch)
    assert max(depths[True]) > 5 >= max(depths[False])
    assert result.shares["safe"] > 0
