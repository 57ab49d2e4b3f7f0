"""The choice of steps and of flows wastes no work, and gives nothing up too soon."""

import json
from dataclasses import FrozenInstanceError
from math import inf
from pathlib import Path

import pytest
from proving import network_of, require, write_problem

import rigor
from rigor.errors import Cause
from rigor.proof.backends import backend_for
from rigor.proof.leaf import box_of_path
from rigor.proof.system import system_for
from rigor.search.cells import CellGoal, Tracing
from rigor.search.goals import Options
from rigor.search.integrate import Integration
from rigor.search.plan import Plan
from rigor.search.reasons import ON_THE_BOUNDARY
from rigor.search.settling import Settling
from rigor.search.stepping.controller import StepController
from rigor.search.survey import first_tolerances
from rigor.search.tasks import solve
from rigor.search.tuning import TUNING
from rigor.search.work import Task, Todo


@pytest.mark.parametrize("path", ["", "a", "cC", "cCA", "abab"])
def test_a_first_step_that_is_far_too_long_is_shortened(path, tmp_path):
    problem = rigor.load_problem(rigor.example("em_a", tmp_path))
    system = system_for(problem.source, backend_for("binary64", None))
    tolerances = first_tolerances(system)._replace(step=1e-10, split=3e-9)
    controller = StepController(system, tolerances)
    attempt = Integration(system, box_of_path(problem, path), controller).run(quota=0)
    assert controller.budget.state.error < 1e-6
    assert attempt.steps or attempt.end == "split"


@pytest.fixture
def plan():
    require = [{"name": "r", "when": "sometime", "condition": "x >= 0.6"}]
    tables = {"initial": {"x": [0.28, 1]}, "dynamics": {"x": "x^2"}, "require": require}
    return Plan(rigor.load_problem({"name": "escape", "horizon": 3, **tables}).source, Options())


def test_what_a_broken_flow_leaves_open_waits_for_a_later_round(plan):
    # The leaf's highest start escapes before its lowest has reached the limit.
    tolerances = plan.job.tolerances._replace(step=1e-9, split=1e9)
    task = Task(plan.claims.nothing("a", ""), Todo("start", tolerances), 1e9, True)
    left = [part for part in solve(plan.job, task)[0].parts if part.undecided.volume]
    assert 0 < sum(part.undecided.volume for part in left) < 0.25
    assert all(part.todo and part.todo.priority > 0 for part in left)


def test_a_better_flow_for_slow_cells_is_not_lost_when_it_must_wait(plan):
    tolerances, leaf = plan.job.tolerances, plan.claims.nothing("", ON_THE_BOUNDARY)
    aim, todo = CellGoal(plan.goal, 1e9, True, False), Todo("cells", tolerances, better=tolerances)
    settling = Settling(plan.system, "", aim, todo, None)
    (part,) = settling.parts(leaf, [], Tracing(leaf.cells, 1.0, True, True))
    assert part.todo.kind == "start" and part.todo.priority > aim.threshold


@pytest.mark.parametrize("with_network", [False, True])
def test_a_clip_that_never_acts_takes_no_more_steps(tmp_path, with_network):
    tables, force = {}, "-tanh(x) - v"
    if with_network:
        layers = ([[1, 0.3], [0.2, 1]], [0, 0]), "Tanh", ([[-1, -1]], [0])
        ports = {"inputs": ["x", "v"], "outputs": ["u"]}
        tables, force = {"network": network_of(*layers, inputs=2), "controller": ports}, "u"

    def run(name, rate):
        initial, near = {"x": [1, 2], "v": [-0.2, 0.2]}, require("end", "abs(x) <= 0.1")
        problem = write_problem(tmp_path / name, 10, initial, {"x": "v", "v": rate}, near, **tables)
        return rigor.certify(problem, tmp_path / name, jobs=1, report=False)

    plain, clipped = run("plain", force), run("clipped", f"clip({force}, -100, 100)")
    assert plain.verdict == clipped.verdict == "proved"
    assert clipped.summary["run"]["steps"] <= 1.3 * plain.summary["run"]["steps"]
    assert clipped.summary["leaves"] <= 1.3 * plain.summary["leaves"]


@pytest.fixture
def paused(plan):
    controller = StepController(plan.system, plan.job.tolerances)
    Integration(plan.system, box_of_path(plan.problem, "aaaa"), controller).run(quota=1e4)
    return controller


def test_a_state_is_saved_by_name_and_restored_whole(plan, paused):
    saved, fresh = (
        json.loads(json.dumps(paused.save())),
        StepController(plan.system, paused.tolerances),
    )
    assert saved["lengths"]["taken"] > 1 and fresh.save() != saved
    fresh.restore(saved, [])
    assert fresh.save() == saved and fresh.first() == paused.first()


def test_a_state_may_lack_names_and_have_others(plan, paused):
    first = StepController(plan.system, paused.tolerances).save()
    fresh = StepController(plan.system, paused.tolerances)
    fresh.restore({"lengths": {"length": 0.25, "later": 1}, "later": {}}, [])
    assert fresh.save() == first | {"lengths": first["lengths"] | {"length": 0.25}}


@pytest.mark.parametrize("table", [{"scale": [1, 2, 3]}, {"error": None}, {"error": "much"}])
def test_a_state_of_the_wrong_shape_is_refused(paused, table):
    with pytest.raises(ValueError, match=r"shape|float"):
        paused.restore({"budget": table}, [])


@pytest.mark.parametrize("table", [{"orders": {"time": 0}}, {"slope_order": 10**30}])
def test_orders_that_compiled_code_cannot_use_are_refused(paused, table):
    with pytest.raises(ValueError, match=r"positive|too large"):
        paused.restore({"orders": table}, [])


def test_the_tuning_is_frozen():
    with pytest.raises(FrozenInstanceError):
        TUNING.growth = 2


def test_a_jacobian_that_no_shorter_step_sharpens_halves_the_leaf():
    """Shortening would go on until the rounding of binary32 no longer counts."""
    path = Path(__file__).parents[2] / "benchmarks/problems/cw/cw_b_float32.toml"
    system = Plan(rigor.load_problem(path).source, Options()).system
    controller = StepController(system, first_tolerances(system)._replace(step=2e-9, split=2e-9))
    flow = Integration(system, box_of_path(system.problem, ""), controller)
    assert flow.run(most_tries=101).end == "split"


def test_a_flow_whose_curvature_blows_up_ends_before_its_steps_vanish(tmp_path):
    source = rigor.load_problem(rigor.example("cw_a", tmp_path)).source
    system = system_for(source, backend_for())
    controller = StepController(system, first_tolerances(system)._replace(step=1e-7, split=inf))
    attempt = Integration(system, box_of_path(system.problem, "aABBAAa"), controller).run()
    assert attempt.failure.cause is Cause.ERROR_TOO_LARGE and controller.is_blowing_up
    assert controller.budget.state.error < 0.01 and controller.lengths.used > 0.1
