"""The search's choices for the wide flow: when it is taken, what is halved, and what is shared."""

import numpy as np
from proving import EXAMPLES, certified, require, write_problem

import rigor
from rigor.proof import container
from rigor.proof.backends import backend_for
from rigor.proof.leaf import box_of_path
from rigor.proof.system import system_for
from rigor.proof.wide.records import WIDE, Leg
from rigor.search.cells import CellGoal, Tracer
from rigor.search.claims import claims_of
from rigor.search.goals import Options, goal_of, undecided_in_cell
from rigor.search.wide.flying import Course, fly
from rigor.search.wide.sets import funnels


def leaves_of(result):
    return container.read(result.certificate).leaves


def system_of(path):
    return system_for(rigor.load_problem(path).source, backend_for())


def flown(system, path, leg, **course):
    sizes = np.full(1 + len(system.problem.initial), 10.0)
    return fly(system, box_of_path(system.problem, path), leg, Course(sizes, **course))


def test_a_vector_limiter_takes_one_leaf(tmp_path):
    problem = write_problem(
        tmp_path,
        0.5,
        {"v": 0},
        {"v": "a/max(1, norm(a, b, max(c, 0.3)))"},
        require("end", "abs(v) <= 10"),
        parameters={"a": [-0.4, 0.4], "b": [-0.4, 0.4], "c": [-0.1, 1]},
    )
    result = certified(problem, report=False)
    assert result.verdict == "proved"
    assert len(leaves_of(result)) == 1


def test_a_smooth_small_plant_keeps_the_closer_flow(tmp_path):
    result = certified(EXAMPLES / "volterra.toml", tmp_path, report=False)
    assert WIDE not in {stage.way for leaf in leaves_of(result) for stage in leaf.stages}


def test_a_flight_that_fails_at_once_halves_the_axis_to_blame(tmp_path):
    idle = {f"idle{k}": [0, 1] for k in range(6)}
    problem = write_problem(
        tmp_path,
        1,
        {"v": 0},
        {"v": "1/(p*sin(p) - p + 0.4) + 1e-9*(" + " + ".join(idle) + ")"},
        require("end", "v <= 10"),
        parameters={**idle, "p": [-1, 2]},
    )
    result = certified(problem, report=False)
    assert result.verdict == "proved"
    assert {letter.lower() for leaf in leaves_of(result) for letter in leaf.path} == {"g"}


def settling_switch(folder):
    """A gain that switches at a time that depends on the start, and then forgets it."""
    return write_problem(
        folder,
        8,
        {"h": [0, 0.5], "x": 1, "gain": 1},
        {"h": "1", "x": "-gain*x"},
        require("end", "abs(x) <= 1e-3"),
        update={"gain": "2 if h > 1 else 1"},
    )


def with_period(path, period):
    path.write_text(f"period = {period}\n{path.read_text()}")
    return path


def test_strands_that_have_come_together_are_joined(tmp_path):
    system = system_of(with_period(settling_switch(tmp_path), 0.05))
    apart, joined = (flown(system, "", Leg(2, 16, None, 64), joins=j) for j in (False, True))
    assert len(apart.proof.evidence().branches) > 5
    assert len(joined.proof.evidence().branches) == 1
    assert joined.steps < 0.6 * apart.steps
    assert all(found.holds for found in joined.proof.evidence().findings())


def test_a_leaf_stops_in_a_set_that_is_proved(tmp_path):
    problem = write_problem(
        tmp_path,
        20,
        {"x": [0.5, 1], "v": [-0.2, 0.2], "u": 0},
        {"x": "v", "v": "0.2*sin(x) + u"},
        require("always", "abs(x) <= 1.5"),
        update={"u": "-1.2*x - 1.5*v"},
    )
    system, leg = system_of(with_period(problem, 0.1)), Leg(2, 16)
    assert funnels(system, leg)
    alone, shared = (flown(system, "aB", leg, shares=shares) for shares in (False, True))
    assert shared.steps < 0.6 * alone.steps
    assert all(found.holds for found in shared.proof.evidence().findings())


def test_no_set_is_shared_if_a_limit_is_broken_later(tmp_path):
    problem = write_problem(
        tmp_path,
        20,
        {"x": [0.5, 1], "u": 0},
        {"x": "u - x"},
        require("always", "x <= 1.8"),
        update={"u": "0.1*t"},
    )
    assert funnels(system_of(with_period(problem, 0.1)), Leg(2, 16)) == ()


def test_one_plane_cuts_a_crossing_that_many_steps_share(tmp_path):
    """It lands at time h, having drifted by x + h. That passes 3.5 from half of the starts."""
    problem = write_problem(
        tmp_path,
        5,
        {"h": [2, 4], "x": [0, 1]},
        {"h": "-1", "x": "1"},
        require("crossing", "x <= 3.5", surface="h"),
    )
    system = system_of(problem)
    evidence = flown(system, "", Leg(1, 16, 0.1)).proof.evidence()
    aim = CellGoal(goal_of(system.problem, Options()), np.inf, True, False)
    (cell,) = Tracer(system, "", [(evidence, "")], None, aim).trace().cells
    assert undecided_in_cell(system.problem, "", cell).volume < 0.02


def test_a_noisy_limiters_bounds_leave_room_for_another_processor(tmp_path):
    """With other kernels, a booster's bounds moved by 1% of their error."""
    problem = write_problem(
        tmp_path,
        1,
        {"x": [0, 1]},
        {"x": "clip(w - x, -0.5, 0.5)"},
        require("end", "x <= 2"),
        disturbances={"w": [-0.1, 0.1]},
    )
    system = system_of(problem)
    evidence = flown(system, "", Leg(2, 16, 0.05)).proof.evidence()
    proved, claimed = evidence.finding(0), claims_of(system).finding(evidence, 0)
    assert claimed.high - proved.high > 0.04 * proved.error > 0


def test_the_time_of_a_limiters_peak_has_a_sample_to_spare(tmp_path):
    """With other kernels, the flat peak of a booster's load began a sample sooner."""
    problem = write_problem(
        tmp_path,
        3,
        {"x": [0, 0.1], "u": 0},
        {"x": "u"},
        require("always", "x <= 2"),
        update={"u": "clip(1.5 - t - 0.1*x, -1, 1)"},
    )
    system = system_of(with_period(problem, 0.1))
    evidence = flown(system, "", Leg(2, 16)).proof.evidence()
    (first, last), claimed = evidence.finding(0).times, claims_of(system).finding(evidence, 0).times
    assert first - 0.3 < claimed[0] <= first - 0.1
    assert last + 0.1 <= claimed[1] < last + 0.3
