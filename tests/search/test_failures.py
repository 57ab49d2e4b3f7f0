"""An undecided cell's reason has a cause, a place and the expression at fault."""

from dataclasses import replace

import pytest
from proving import require, write_problem

import rigor
from rigor.errors import Cause, EnclosureError, Failure, Splitting
from rigor.proof import container
from rigor.proof.check import check_leaf
from rigor.proof.encoding import leaf_from_json
from rigor.proof.records import Cell, Leaf
from rigor.proof.replay import Replayer
from rigor.search.goals import Options
from rigor.search.plan import Plan
from rigor.search.stepping.controller import StepController
from rigor.search.tasks import solve
from rigor.search.tuning import TUNING
from rigor.search.work import Task, Todo
from rigor.writers.certificate import leaf_to_json


def reason_for(folder, rates, wanted=None, **tables):
    wanted = wanted or require("end", "y <= 1e9")
    problem = write_problem(folder, 2, {"x": 1, "y": 0}, rates, wanted, **tables)
    result = rigor.certify(problem, folder, jobs=1, report=False)
    ((cell,),) = (leaf.cells for leaf in container.read(result.certificate).leaves)
    assert result.summary["cells"][0]["reason"] == cell.reason.message
    return cell.reason


def test_a_breakdown_names_its_expression_and_time(tmp_path):
    reason = reason_for(tmp_path, {"x": "-1", "y": "d"}, definitions={"d": "log(x)"})
    assert (reason.cause, reason.expression) == (Cause.BREAKDOWN, "[definitions] d = 'log(x)'")
    assert reason.time == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("rate", "cause"),
    [("x^2/(x + x^3)", Cause.DIVISOR), ("log(x)", Cause.DOMAIN), ("x^-0.5", Cause.ROOT_DOMAIN)],
)
def test_the_kernels_name_the_operation_that_left_its_domain(tmp_path, monkeypatch, rate, cause):
    monkeypatch.setattr("rigor.search.reasons.diagnose", lambda *_: None)
    monkeypatch.setattr("rigor.search.reasons.TUNING", replace(TUNING, stiff=float("inf")))
    reason = reason_for(tmp_path, {"x": "-1 + 0.001/(10 + y^2)", "y": rate})
    assert (reason.cause, reason.expression) == (cause, f"[dynamics] y = '{rate}'")
    assert reason.time == pytest.approx(1, abs=0.01)


def test_a_graze_names_its_requirement(tmp_path):
    touch = require("crossing", "y <= 5", "touch", surface="(y - 1)^2")
    reason = reason_for(tmp_path, {"x": "0", "y": "x"}, touch)
    assert reason.cause is Cause.GRAZE and "(y - 1)^2" in reason.expression


@pytest.mark.parametrize("cause", Cause)
def test_a_reason_is_saved_whole(cause):
    reason = Failure(cause, "why", 0.5, "where", Splitting.CANNOT_HELP, 128)
    leaf = Leaf("", (), (Cell("", "undecided", reason=reason),))
    assert leaf_from_json(leaf_to_json(leaf)) == leaf


def test_an_enclosure_error_is_still_made_from_a_message():
    error = EnclosureError("why")
    assert (str(error), error.failure) == ("why", Failure(Cause.NOT_ENCLOSED, "why"))


def test_a_flow_that_is_lost_just_after_a_halving_is_not_halved_twice(tmp_path, monkeypatch):
    """Its claims would be about a quarter of the box."""
    accepts, halved = StepController.accepts, []

    def halving_once(controller, front, work):
        accepted = accepts(controller, front, work)
        if halved:
            raise EnclosureError("lost")
        if accepted and controller.axes and front.mark == 1:
            controller.split = 0
            halved.append(True)
        return accepted

    monkeypatch.setattr(StepController, "accepts", halving_once)
    rules = require("always", "x <= 0.6", during=[0, 1]), require("end", "x <= 9", "late")
    problem = write_problem(tmp_path, 2, {"x": [0, 1]}, {"x": "0.001*x"}, *rules)
    plan = Plan(rigor.load_problem(problem).source, Options())
    root = Task(plan.best().parts[0].leaf, Todo("start", plan.job.tolerances), 0.0, True)
    leaf, todo, _ = solve(plan.job, root)[0].parts[1]
    assert (leaf.path, todo.kind) == ("A", "flow")
    parts = solve(plan.job, replace(root, leaf=leaf, todo=todo))[0].parts
    assert all(check_leaf(Replayer(plan.system), part.leaf) for part in parts)
    assert any(part.leaf.stages for part in parts)
