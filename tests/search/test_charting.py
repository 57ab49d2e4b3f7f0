"""The search goes by charts where they pay, and loses nothing where they fail."""

from dataclasses import replace

import numpy as np
import pytest
from proving import EXAMPLES, certified, require, write_problem

import rigor
from rigor.kernels.guesses.monomials import MonomialChooser
from rigor.proof import container
from rigor.proof.backends import backend_for
from rigor.proof.charts.records import CHARTS
from rigor.proof.check import check_leaf
from rigor.proof.records import TAYLOR
from rigor.proof.replay import Replayer
from rigor.proof.system import system_for
from rigor.search.cells import CellGoal
from rigor.search.charts import solving, stepping, turning
from rigor.search.charts.tuning import CHARTING
from rigor.search.survey import first_tolerances

INITIAL = {"x": [486, 494], "y": [-520, -480], "vx": [0.99, 1.01], "vy": [-1.01, -0.99]}
DYNAMICS = {
    "x": "vx",
    "y": "vy",
    "vx": "3*n^2*x + 2*n*vy + ux/12000",
    "vy": "-2*n*vx + uy/12000 + 1e-6*sin(n*t)",
}
REQUIREMENTS = (
    require("sometime", "y <= -900", "sinks"),
    require("always", "x <= 900", "stays"),
    require("crossing", "vx >= 0.5", "passes", surface="700 - x"),
)


def rendezvous(folder, *requirements, **initial):
    return write_problem(
        folder,
        400,
        INITIAL | initial,
        DYNAMICS,
        *(requirements or REQUIREMENTS),
        network=(EXAMPLES / "cw_b.onnx").read_bytes(),
        controller={"inputs": list(INITIAL), "outputs": ["ux", "uy"]},
        constants={"n": 0.0011085},
    )


def parts_of(path, *, tight=False, reached=0.0):
    system = system_for(rigor.load_problem(path).source, backend_for())
    aim = CellGoal(rigor.search.goals.Goal(0.01, np.inf), 0.0, False, tight)
    return solving.ChartSolver(system, "", aim).parts(first_tolerances(system), reached)


def ways_of(result):
    leaves = container.read(result.certificate).leaves
    return [leaf.stages[0].way for leaf in leaves]


@pytest.fixture
def eager(monkeypatch):
    """The plain flow is halved at its first step, as it would be on a longer flight."""
    accepts = rigor.search.stepping.controller.StepController.accepts

    def halving(controller, *arguments):
        accepted = accepts(controller, *arguments)
        if controller.axes and controller.lengths.state.taken == 1 and accepted:
            controller.split = 0
        return accepted

    monkeypatch.setattr("rigor.search.stepping.controller.StepController.accepts", halving)
    monkeypatch.setattr("rigor.search.race.Race.next_task", lambda race: None)


def test_many_axes_are_proved_by_charts_whose_bounds_hold(tmp_path, eager, monkeypatch):
    result = certified(path := rendezvous(tmp_path))
    assert result.verdict == "proved" and ways_of(result) == [CHARTS]
    problem, (leaf,) = rigor.load_problem(path), container.read(result.certificate).leaves
    excesses = rigor.search.survey.excesses_in(problem, "")
    (cell,) = leaf.cells
    assert excesses[:, 0].max() - 900 <= cell.bounds["sinks"][1] < excesses[:, 0].max() - 895
    assert excesses[:, 1].max() + 900 <= cell.bounds["stays"][1] < excesses[:, 1].max() + 940
    monkeypatch.undo()
    start = {"x": 490, "y": -500, "vx": 1, "vy": -1}
    passing = rigor.event_map(result.certificate, at=start, requirement="passes")
    assert 700 in passing.evaluate(start)["x"] and passing.evaluate(start)["t"].width < 1e-3


def test_a_box_that_is_too_wide_is_charted_in_halves(tmp_path, eager, monkeypatch):
    monkeypatch.setattr(solving, "CHARTING", replace(CHARTING, widest=0.2))
    result = certified(rendezvous(tmp_path, REQUIREMENTS[0]))
    assert result.verdict == "proved" and set(ways_of(result)) == {CHARTS}
    assert 1 < len(ways_of(result)) <= 4


def test_where_charts_fail_the_plain_flow_goes_on(tmp_path, eager, monkeypatch):
    monkeypatch.setattr(stepping, "CHARTING", replace(CHARTING, quota=0))
    result = certified(rendezvous(tmp_path, REQUIREMENTS[0], vy=-1, x=[489, 491]))
    assert result.verdict == "proved" and set(ways_of(result)) == {TAYLOR}


def test_charts_are_not_tried_where_they_would_not_pay(tmp_path):
    assert not parts_of(rendezvous(tmp_path / "two", vx=1, vy=-1))
    assert not parts_of(rendezvous(tmp_path / "tight"), tight=True)
    assert not parts_of(rendezvous(tmp_path / "late"), reached=0.95)
    assert not parts_of(rendezvous(tmp_path / "false", require("end", "y <= -2000")))


def saddle(folder, condition):
    """The runs from one side of x + v = p / 20 fall into the left well, and the others do not."""
    return write_problem(
        folder,
        6,
        {"x": [0.2, 0.3], "v": [-0.3, -0.2]},
        {"x": "v", "v": "x - x^3 - p / 20"},
        require("always", condition),
        parameters={"p": [-0.5, 0.5]},
    )


def turned(path):
    system = system_for(rigor.load_problem(path).source, backend_for())
    aim = CellGoal(rigor.search.goals.Goal(0.01, np.inf), 0.0, False, False)
    return turning.TurnedLeaf(system, "", aim, first_tolerances(system))


def test_a_leaf_is_turned_across_a_separatrix(tmp_path):
    leaf = turned(path := saddle(tmp_path, "x^2 <= 3"))
    problem = rigor.load_problem(path)
    normal = turning.ridge_normal(problem, "", leaf.tolerances)
    # Near the saddle, the separatrix is x + v = p / 20.
    assert normal * np.sign(normal[1]) == pytest.approx([-0.2, 0.4, 0.4], abs=0.03)
    ((done, _, _),) = leaf.parts()
    (cell,) = done.cells
    assert (
        cell.verdict == "safe"
        and rigor.search.survey.excesses_in(problem, "").max() + 3 <= (cell.bounds["r"][1])
    )
    # The axis across the ridge takes most of the halvings.
    letters = "".join(leaf.cells).lower()
    assert len(leaf.cells) > 3 and max(map(letters.count, "bc")) > len(letters) / 2
    assert check_leaf(Replayer(leaf.system), done) == 1


def test_a_leaf_is_not_turned_where_its_verdicts_differ_or_nothing_parts(tmp_path):
    assert not turned(saddle(tmp_path / "mixed", "x >= -1")).parts()
    calm = write_problem(
        tmp_path / "calm",
        2,
        {"x": [1, 2], "v": [0, 1]},
        {"x": "v", "v": "-x"},
        require("always", "x <= 9"),
    )
    assert not (leaf := turned(calm)).parts() and not leaf.steps


def test_a_faster_variable_gets_a_lighter_weight_and_dearer_errors_more_terms():
    rates, stretches = np.array([0.2, 0.002, 0.1]), np.array([1.0])
    costs = []
    for price in (1e3, 1e7):
        chooser = MonomialChooser(rates, stretches, price, (100.0, 1.0, 0.01), (2, 1e6, 14))
        weights, order = chooser.descend(((2, 2, 2), 6), (2, 8, 3))
        assert weights[0] <= weights[2] < weights[1]
        assert 0.01 < price * chooser.left_out((weights, order)) < 1
        costs.append(chooser.cost((weights, order)))
    assert costs[0] < costs[1]
    assert chooser.left_out(((1, 1, 1), 2)) == pytest.approx(rates.sum() ** 3)
