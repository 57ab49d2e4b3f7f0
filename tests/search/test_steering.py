"""The choice of steps and of flows wastes no work, and gives nothing up too soon."""

import pytest

import rigor
from rigor.proof.backends import backend_for
from rigor.proof.leaf import box_of_path
from rigor.proof.system import system_for
from rigor.search.cells import Aim, Tracing
from rigor.search.goals import Options
from rigor.search.integrate import Integration
from rigor.search.plan import Plan
from rigor.search.reasons import ON_THE_BOUNDARY
from rigor.search.settling import Settling
from rigor.search.steering import Steering
from rigor.search.survey import first_limits
from rigor.search.tasks import solve
from rigor.search.work import Care, Task, Todo


@pytest.mark.parametrize("path", ["", "a", "cC", "cCA", "abab"])
def test_a_first_step_that_is_far_too_long_is_shortened(path, tmp_path):
    problem = rigor.load_problem(rigor.example("em_a", tmp_path))
    system = system_for(problem.source, backend_for("binary64", None))
    limits = first_limits(system)._replace(tolerance=1e-10, split_above=3e-9)
    steering = Steering(system, limits, False)
    attempt = Integration(system, box_of_path(problem, path), steering).run(quota=0)
    assert steering.ledger.error < 1e-6
    assert attempt.steps or attempt.end == "split"


@pytest.fixture
def plan():
    require = [{"name": "r", "when": "sometime", "condition": "x >= 0.6"}]
    tables = {"initial": {"x": [0.22, 1]}, "dynamics": {"x": "x^2"}, "require": require}
    return Plan(rigor.load_problem({"name": "escape", "horizon": 3, **tables}).source, Options())


def test_what_a_broken_flow_leaves_open_waits_for_a_later_round(plan):
    # The leaf's highest start escapes before its lowest has reached the limit.
    care = Care.of(plan.job.limits)._replace(tolerance=1e-9, split_above=1e9)
    task = Task(plan.claims.nothing("a", ""), Todo("start", care), 1e9, True)
    left = [part for part in solve(plan.job, task)[0].parts if part.undecided.volume]
    assert 0 < sum(part.undecided.volume for part in left) < 0.25
    assert all(part.todo and part.todo.priority > 0 for part in left)


def test_a_better_flow_for_slow_cells_is_not_lost_when_it_must_wait(plan):
    care, leaf = Care.of(plan.job.limits), plan.claims.nothing("", ON_THE_BOUNDARY)
    aim, todo = Aim(plan.goal, 1e9, True, False), Todo("cells", care, better=care)
    settling = Settling(plan.system, "", aim, plan.job.limits, todo, "")
    (part,) = settling.parts(leaf, [], Tracing(leaf.cells, 1.0, True, True))
    assert part.todo.kind == "start" and part.todo.priority > aim.threshold
