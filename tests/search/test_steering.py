"""The choice of steps wastes no work."""

import pytest

import rigor
from rigor.arithmetic.backends import backend_for
from rigor.proof.leaf import box_of_path
from rigor.proof.system import system_for
from rigor.search.integrate import Integration
from rigor.search.steering import Steering
from rigor.search.survey import first_limits


@pytest.mark.parametrize("path", ["", "a", "cC", "cCA", "abab"])
def test_a_first_step_that_is_far_too_long_is_shortened(path, tmp_path):
    problem = rigor.load_problem(rigor.example("em_a", tmp_path))
    system = system_for(problem.source, backend_for("binary64", None))
    limits = first_limits(system)._replace(tolerance=1e-10, split_above=3e-9)
    steering = Steering(system, limits, False)
    attempt = Integration(system, box_of_path(problem, path), steering).run(quota=0)
    assert steering.ledger.error < 1e-6
    assert attempt.steps or attempt.end == "split"
