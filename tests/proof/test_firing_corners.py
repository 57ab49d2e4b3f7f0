"""The rule for events where something is easily overlooked: a brief rise, or a single instant."""

import pytest
from eventful import event, problem, ramp
from proving import network_of, require
from test_firing import assert_encloses, by_legs, by_steps, findings

pytestmark = pytest.mark.parametrize("way", [by_steps, by_legs])

# u is the time of the last sample.
CLOCKED = {"network": network_of(([[1]], [0])), "inputs": ["t"], "outputs": ["u"], "period": 1}


@pytest.mark.parametrize("cell", ["aaaaaa", "aAaAaA", "AaAaAa", "AAAAAA"])
def test_a_surface_may_rise_from_below_and_fall_within_one_flight(way, cell):
    """Every run is above the surface for 0.02, around t = p."""
    blip = event("0.0001 - (t - p)^2", once=True, n=2)
    tables = ramp([blip], require("end", "n <= 0"), x=(0, 0), parameters={"p": [0.3, 1.7]})
    (found,) = findings(way, tables, cell)
    assert found.high >= 2


def test_an_until_shows_no_other_requirement_the_outputs_before_a_sample(way):
    others = [
        require("sometime", "u <= 0", during=[1, 1.5]),
        require("always", "u >= 0", during=[1, 1.5]),
        require("crossing", "u <= 0", surface="1 - t"),
        require("end", "u >= 0"),
    ]
    closed = [require("always", "u <= 0", until=surface) for surface in ("1 - t", "2 - t")]
    found = findings(way, ramp([], *others, *closed, controller=CLOCKED))
    assert found[2].high >= 1
    for index, excess in {0: 1, 1: -1, 3: -2, 4: 0, 5: 1}.items():
        assert_encloses(found[index], excess, excess, 1e-6)


def test_an_until_shows_no_other_requirement_the_instant_after_an_update(way):
    tables = ramp(
        [],
        require("sometime", "t <= 1 and n >= 50", during=[1, 2]),
        require("always", "n <= 0", until="50 - n"),
        period=1,
        update={"n": "10*n"},
    )
    late, closed = findings(way, tables)
    assert not late.holds
    assert_encloses(closed, 100, 100, 1e-6)


def test_an_until_at_a_switch_sees_the_branch_of_that_instant(way):
    wanted = require("always", "(5 if t >= 1 and u < 0.5 else 0) <= 0", until="1 - x")
    (found,) = findings(way, ramp([], wanted, x=(-0.25, 0), controller=CLOCKED))
    assert found.high >= 5


def test_a_window_that_opens_at_an_idle_event_sees_the_outputs_before_the_sample(way):
    wanted = require("always", "u >= 0", during=[1, 1.5])
    idle = event("1 - x", n=1)
    (found,) = findings(way, ramp([idle], wanted, x=(-0.25, 0), controller=CLOCKED))
    assert found.high >= 0


@pytest.mark.parametrize(
    ("surface", "rate"),
    [("x - 3*min(t, 1) - t", "0"), ("x - 4*t", "50*max(1 - t, 0) - 50*(1 - t)")],
)
def test_a_crossing_is_located_beside_a_kink_in_time(way, surface, rate):
    """Half of the runs cross before t = 1, and the guess at the others' times is past it."""
    stamp = event(surface, once=True, n="4*t - x")
    wanted = require("end", "n <= 0"), require("always", "n <= 9", during=[0, 1])
    tables = problem(1.001, {"x": [3.9, 4.1], "n": 0}, {"x": rate}, [stamp], *wanted)
    assert_encloses(findings(way, tables, "aa")[0], 0, 0, 1e-4)
