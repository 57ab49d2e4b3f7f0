"""Reading [[event]] and `until`."""

import pytest
from eventful import ball, event
from proving import network_of, require

import rigor
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.model import graph

HELD = {"network": network_of(([[2]], [0])), "inputs": ["h"], "outputs": ["u"], "period": 1}


def test_a_state_that_is_only_set_rests_and_may_be_tested():
    changes = {
        "initial": {"h": 1, "v": 0, "mode": 0},
        "dynamics": {"h": "v", "v": "1 if mode > 0.5 else -1"},
        "event": [event("h", "floor", True, mode=1)],
    }
    problem = load_problem(ball() | changes)
    assert graph.rational(problem.dynamics["mode"]) == 0
    assert problem.events[0].description == "floor: when h first falls to 0, mode becomes 1"


def test_requirements_with_one_until_share_a_trigger_that_comes_last():
    closed = [require(when, "v <= 0", until="h") for when in ("always", "sometime")]
    problem = load_problem(ball(*closed, require("always", "v <= 0")))
    assert [each.targets for each in problem.triggers] == [("v",), ()]
    assert list(map(problem.closer_of, problem.requirements)) == [1, 1, None]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"event": event("h", v=0)}, "double brackets"),
        ({"event": [event("h")]}, r"\[\[event\]\] 1: set: it sets no state"),
        ({"event": [event("h", t=0)]}, "set: 't' is not a state"),
        ({"event": [event("h", vv=0)]}, "set: unknown key 'vv'"),
        ({"event": [event("h", v="k")]}, "set: v: .*'k'"),
        ({"event": [event("h", v=0), event("h", v=1)]}, "2: the name 'h' is already taken"),
        ({"event": [event("h", once="yes", v=0)]}, "once: expected true or false"),
        ({"event": [event("2", v=0)]}, "surface: it is a constant"),
        ({"event": [event("h <= 0", v=0)]}, "1: surface: "),
        ({"event": [event("sign(h)", v=0)]}, "surface: .*continuous"),
        ({"event": [event("h - u", v=0)], "controller": HELD}, "surface: .*held outputs"),
        ({"event": [{"name": "a", "surface": "h"}]}, "'set' is missing"),
        ({"require": [require("end", "h <= 1", until="h")]}, "until: it applies to"),
        ({"require": [require("always", "h <= 1", until=5)]}, "until: .*use `during`"),
        ({"require": [require("always", "h <= 1", until="sign(h)")]}, "until: .*continuous"),
        ({"dynamics": {"h": "v", "v": "1 if v > 0 else 2"}}, 'event.* surface = "v" and set'),
        ({"dynamics": {"h": "v", "v": "1 if h <= 2 else 2"}}, r'surface = "2 - \(h\)" and set'),
    ],
)
def test_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_problem(ball() | changes)


def test_estimate_refuses_both_by_name():
    with pytest.raises(InputError, match="events; nor `until`"):
        rigor.estimate(ball(require("always", "v <= 0", until="h")))
