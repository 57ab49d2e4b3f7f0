"""What monitors, splits, signals and sets make of the runs that the rule for events hands on."""

import math

import pytest
from eventful import ADD, ball, event, problem, ramp
from proving import require
from test_firing import assert_encloses, by_legs, by_steps, findings

from rigor.kernels.rigorous.piece import HalfSpace
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.loading.problems import load_problem
from rigor.model.problem import Signal
from rigor.proof.backends import backend_for
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.system import system_for
from rigor.proof.wide.proof import WideProof
from rigor.proof.wide.records import Leg, TargetSet

STEP = Step(None, (), Shape((1, 1), 6, (1, 1), 1), 1)


def system_and_box(tables):
    system = system_for(load_problem(tables).source, backend_for())
    return system, box_of_path(system.problem, "")


@pytest.mark.parametrize(
    ("change", "excess"), [({"x": "x - 1.001"}, 0.501), ({"v": "-v"}, 0), ({"a": -4}, 0.5)]
)
def test_the_edge_rule_forgets_what_an_event_sets(change, excess):
    """x = t^2 / 2 leaves 0 with no margin, until the event at t = 1."""
    start, rates = {"x": 0, "v": 0, "a": 1, "z": [0, 1]}, {"x": "v", "v": "a", "a": "0", "z": "0"}
    tables = problem(2, start, rates, [event("1 - t^2", **change)], require("always", "x >= 0"))
    (found,) = findings(by_steps, tables)
    assert found.low <= excess + 1e-14 and excess - 1e-14 <= found.high < excess + 0.01


def test_a_launch_that_an_event_turns_back_crosses_at_once():
    start, rates = {"h": 0, "v": [1, 1.1]}, {"h": "v", "v": "0"}
    wanted = require("crossing", "t <= 0", surface="h")
    tables = problem(1, start, rates, [event("0.0001 - t^2", v="-v")], wanted)
    assert_encloses(*findings(by_steps, tables), 0.02, 0.02, 1e-6)


@pytest.mark.parametrize("way", [by_steps, by_legs])
def test_a_run_that_an_event_stops_short_neither_crosses_nor_is_a_witness(way):
    wanted = require("crossing", "x <= 9", surface="1.01 - x"), require("sometime", "x >= 1.01")
    crossing, sometime = findings(way, ramp([event("1 - x", x=-5)], *wanted))
    assert not crossing.holds and sometime.low <= 0.01 <= sometime.high + 1e-14


@pytest.mark.parametrize("tilt", [-0.1, 0.1])
def test_a_split_in_flight_keeps_the_runs_on_both_sides_of_an_event(tilt):
    """The step ends between the bounces, which come at sqrt(2 h)."""
    system, box = system_and_box(ball(require("end", "v <= 0"), horizon=2, h=(1, 1.1)))
    proof = LeafProof(system, box, STEP)
    proof.take(STEP._replace(length=1.45, tilt=(tilt,)))
    assert len(proof.front.strands) > 1
    for letter, heights in {"a": (1, 1.05), "A": (1.05, 1.1)}.items():
        half = proof.half(letter)
        half.take(STEP)
        speeds = [1.75 * math.sqrt(2 * height) - 2 for height in heights]
        assert_encloses(*half.evidence().refined().findings(), *speeds, 1e-3)


def test_an_event_at_a_signals_switch_may_read_its_new_value():
    tables = ramp(
        [event("1 - x", n="w", x="x")],
        require("end", "n <= 0"),
        require("always", "n <= 9", during=[0, 1]),
        x=(0, 0.25),
        disturbances={"w": [0, 3]},
    )
    proof = LeafProof(*system_and_box(tables), STEP, {"w": Signal((0.0, 1.0), ("0", "3"))})
    proof.take(STEP)
    proof.take(STEP)
    found = proof.evidence().refined().finding(0)
    assert found.low <= 0 and found.high >= 3


@pytest.mark.parametrize("way", [by_steps, by_legs])
def test_a_cut_keeps_the_part_that_only_its_own_plane_meets(way):
    """The starts above 0 are reset once, and the start 0 as well, exactly at the horizon."""
    tables = ramp([event("1 - x", x="x", **ADD)], require("end", "n <= 0"), horizon=1, x=(-1, 1))
    evidence = way(*system_and_box(tables)).evidence().refined()
    assert evidence.within(HalfSpace((1,), 0)).finding(0).high >= 2


def test_a_set_keeps_a_crossing_that_only_some_runs_have_made():
    """The runs cross from t = 0.75 to 1.25, and the event takes them back above the surface."""
    wanted = require("crossing", "t <= 0", surface="1 - x"), require("end", "n <= 9")
    marked = require("always", "n <= 9", during=[0, 1])
    tables = ramp([event("1 - x", x=-1)], *wanted, marked, x=(-0.25, 0.25))
    into = TargetSet(((0.0,), (1.0,), (0.0,)), ((0.0,),) * 3, (1.5, 0.1, 0.1))
    proof = WideProof(*system_and_box(tables), leg := Leg(1, 16, 0.02, 16))
    proof.take(leg._replace(until=1, into=into))
    proof.take(leg)
    found = proof.evidence().finding(0)
    assert not found.missed and 0.7 < found.low <= 0.75 and found.high >= 1.25
