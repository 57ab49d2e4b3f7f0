"""An undecided cell's reason has a cause, a place and the expression at fault."""

from dataclasses import replace

import pytest
from proving import require, write_problem

import rigor
from rigor.errors import Cause, EnclosureError, Failure, Splitting
from rigor.proof import container
from rigor.proof.encoding import leaf_from_json
from rigor.proof.records import Cell, Leaf
from rigor.search.tuning import TUNING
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
