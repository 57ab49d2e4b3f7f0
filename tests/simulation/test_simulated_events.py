"""Events and `until` in simulations, against closed forms."""

import math

import numpy as np
import pytest
from eventful import ORDERS, UNTILS, ball, event, ramp, until_case
from proving import network_of, require

from rigor.errors import Cause
from rigor.loading.problems import load_problem
from rigor.reporting.flights import flights_of
from rigor.simulation.diagnosis import diagnose
from rigor.simulation.simulate import simulate, trajectory


def values(problem, start):
    return simulate(load_problem(problem), [[start]]).values[0].tolist()


def test_a_ball_bounces():
    speed = math.sqrt(20)
    problem = ball(
        require("always", "h <= 9", during=[5, 10]),
        require("crossing", "v <= 0", surface="h"),
        require("always", "v <= 9"),
        require("always", "v <= 9", until="h"),
        require("sometime", "v <= 0", until="h - 5"),
    )
    exact = [5.625, -speed, 0.75 * speed, 0.75 * speed, -math.sqrt(10)]
    assert values(problem, 10) == pytest.approx(exact)
    times, states = trajectory(load_problem(ball()), [10])
    assert states[abs(times - speed) < 1e-9, 1][[0, -1]] == pytest.approx([-speed, 0.75 * speed])


@pytest.mark.parametrize("name", ORDERS)
def test_what_fires_and_in_which_order(name):
    events, more, n = ORDERS[name]
    assert values(ramp(events, require("end", "n <= 0"), **more), 0.1) == pytest.approx([n])


def test_windows_that_begin_or_end_at_an_event_see_both_sides():
    least, most = (require("always", f"n {sign} 0") for sign in (">=", "<="))
    windows = least | {"during": [1, 2]}, most | {"during": [0, 1]}
    assert values(ramp([event("1 - t", n=2)], *windows), 0) == [1, 2]


@pytest.mark.parametrize(("after", "greatest"), [(2, 2), (0, 1)])
def test_so_does_an_end(after, greatest):
    assert values(ramp([event("2 - t", n=after)], require("end", "n <= 0")), 0) == [greatest]


def test_a_window_that_closes_before_it_opens_is_empty():
    late = [require(when, "h <= -1", during=[6, 10], until="h") for when in ("always", "sometime")]
    outcome = simulate(load_problem(ball(*late)), [[10]])
    assert outcome.excesses.tolist() == [[-np.inf, np.inf]]


def test_bounces_pile_up():
    found = diagnose(load_problem(ball(horizon=40)), [10])
    assert found.failure.cause is Cause.PILE_UP and "'bounce'" in found.message
    assert found.time == pytest.approx(7 * math.sqrt(20), rel=1e-5)


def test_an_undefined_value_is_named():
    problem = load_problem(ramp([event("1 - x", "a", n="log(-x)")], require("end", "n <= 0")))
    assert "'log(-x)', in the event 'a', is undefined at t = 1" in diagnose(problem, [0]).message


def test_a_drawn_run_ends_at_its_until():
    problem = load_problem(ball(require("always", "v <= 0", until="h")))
    run = flights_of(problem, None, []).centre
    end = run.end_of(problem, problem.requirements[0])
    assert run.times[end - 1] == pytest.approx(math.sqrt(20.2))
    assert run.rows[1, end - 1] == pytest.approx(0.75 * math.sqrt(20.2))


def test_an_until_at_a_sample_changes_no_other_requirement():
    held = {"network": network_of(([[1]], [0])), "inputs": ["t"], "outputs": ["u"], "period": 1}
    others = require("sometime", "u <= 0", during=[1, 1.5]), require("end", "u <= 0")
    others += (require("crossing", "u <= 0", surface="1 - t"),)
    closed = [require("always", "u + x <= 0", until=surface) for surface in ("1 - t", "2 - t")]
    found = values(ramp([], *others, *closed, controller=held), 0)
    assert found == pytest.approx([1, 2, 1, 2, 4])


@pytest.mark.parametrize("name", UNTILS)
def test_an_until_ends_a_window_as_its_time_would(name):
    tables, greatest = until_case(name)
    assert simulate(load_problem(tables), [[]]).values[0] == pytest.approx([greatest] * 3)
