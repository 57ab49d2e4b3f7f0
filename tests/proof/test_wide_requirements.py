"""The requirement rules of the wide flow, against closed forms: on cells, on cuts, across sets."""

from fractions import Fraction
from math import inf, log, pi

import numpy as np
import pytest
from proving import network_of, require
from wide_flights import each_arithmetic, evidence_of, system_of

from rigor.errors import Cause
from rigor.kernels.rigorous.piece import HalfSpace
from rigor.proof.check import Descent
from rigor.proof.cover import unit_box
from rigor.proof.replay import Invalid
from rigor.proof.wide.records import Leg, TargetSet

FINE, FORKED = Leg(2, 16, 1 / 32), Leg(1, 16, strands=8)


def found(requirement, *legs, path="", backend=(), **tables):
    evidence = evidence_of(system_of(*backend, require=[requirement], **tables), *legs or [FINE])
    return Descent(evidence).over(path).finding(0)


def assert_bounds(ends, low, high, spare=1e-9):
    assert low - spare <= ends[0] <= low and high <= ends[1] <= high + spare, ends


def box(*sides):
    """A set that is the same for every start."""
    centre, radii = zip(*(((a + b) / 2, (b - a) / 2) for a, b in sides), strict=True)
    return TargetSet(tuple((c,) for c in centre), ((),) * len(sides), radii)


WAVE = {"horizon": 4, "initial": {"x": 0, "v": [1, 2]}, "dynamics": {"x": "v", "v": "-x"}}


@each_arithmetic
@pytest.mark.parametrize("path", ["", "a", "Aa", "AAAA"])
@pytest.mark.parametrize(
    ("requirement", "share", "time"),
    [
        (require("always", "x <= 0"), 1, pi / 2),
        (require("always", "x <= 0", during=[0.25, 1]), np.sin(1), 1),
        (require("always", "x <= 0", during=[2, 3]), np.sin(2), 2),
        (require("always", "x <= 0", during=[1, 1]), np.sin(1), 1),
        (require("sometime", "x <= 0"), np.sin(4), 4),
        (require("sometime", "x >= 0", during=[1, 3]), -1, pi / 2),
        (require("end", "x >= 0"), -np.sin(4), 4),
        (require("crossing", "x <= 0", surface="v"), 1, pi / 2),
    ],
)
def test_an_excess_and_its_time_are_bounded_on_a_cell(requirement, share, time, path, backend):
    """x is v(0) sin t."""
    leg = FINE._replace(length=1 / 8 if backend.name == "arb" else 1 / 32)
    finding = found(requirement, leg, path=path, backend=[backend], **WAVE)
    ends = sorted(share * float(1 + end) for end in unit_box(path, 1)[0])
    assert_bounds(finding[:2], *ends, spare=0.25 if "surface" in requirement else leg.length)
    assert_bounds(finding.times, time, time, spare=0.6 if path == "AAAA" else 1.3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("path", "normal", "level", "ends"),
    [
        ("", (1, 2), 1, (-3, 1)),
        ("", (1, 0), -1, (-3, 1)),
        ("", (-2, -1), -2, (1, 3)),
        ("A", (1, 4), 1, (-2, 1)),
        ("aB", (-1, -1), 0, (0, 2)),
    ],
)
def test_a_side_of_a_cut_has_the_range_of_its_own_starts(path, normal, level, ends, sign):
    tables = {"parameters": {"a": [-1, 1], "b": [-1, 1]}, "initial": {"x": "a + 2*b"}}
    system = system_of(require=[require("end", f"{sign}*x <= 0")], dynamics={"x": 0}, **tables)
    cell = Descent(evidence_of(system, Leg(1, 8))).over(path)
    assert_bounds(
        cell.within(HalfSpace(normal, level)).finding(0)[:2], *sorted(sign * np.array(ends))
    )


def test_a_cell_too_small_for_exact_halving_keeps_the_bounds_of_a_larger_one():
    tables = {"initial": {"x": [-1, 1]}, "dynamics": {"x": 0}}
    system = system_of(require=[require("end", "x <= 0")], **tables)
    cell = Descent(evidence_of(system, Leg(1, 8))).over("a" + "A" * 60)
    # In the larger box's coordinates, this side would be its lower end.
    for evidence in (cell, cell.within(HalfSpace((1,), -1)), cell.within(HalfSpace((-1,), -1))):
        assert_bounds(evidence.finding(0)[:2], -(2.0**-60), 0)
    assert cell.within(HalfSpace((1,), -1)).finding(0)[:2] == cell.finding(0)[:2]


def test_a_cell_bounds_the_terms_that_are_not_linear():
    tables = {"parameters": {"a": [-1, 1]}, "initial": {"x": "a + a^2"}, "dynamics": {"x": 0}}
    finding = found(require("end", "x <= 0"), path="AAAA", **tables)
    assert_bounds(finding[:2], 0.875 + 0.875**2, 2, spare=0.8)


STEP_UP = {"period": 1, "initial": {"x": [-1, 1]}, "update": {"x": "x + (0 if x <= 0.5 else 4)"}}


@each_arithmetic
@pytest.mark.parametrize(
    ("path", "low", "high"),
    [("", -1, 5), ("a", -1, 0), ("Aaa", 0, 0.25), ("AAA", 4.75, 5), ("AAa", 0.5, 4.75)],
)
def test_a_cell_has_the_strands_that_its_starts_follow(path, low, high, backend):
    finding = found(require("end", "x <= 0"), FORKED, path=path, backend=[backend], **STEP_UP)
    assert_bounds(finding[:2], low, high, spare=1e-5)


SAWTOOTH = {"horizon": 3, "period": 1, "initial": {"x": 0.5}, "dynamics": {"x": 1}}
SAWTOOTH |= {"update": {"x": "-t"}}


@pytest.mark.parametrize(
    ("requirement", "excess"),
    [
        # At a sample's own time the state is the one before the jump.
        (require("always", "x <= 0", during=[1, 2]), 1),
        (require("always", "x >= 0", during=[0, 1]), 0),
        (require("always", "x >= 0", during=[0, 1.5]), 1),
        (require("sometime", "x >= 0", during=[1, 1.5]), -1),
        (require("sometime", "x <= 0", during=[0.5, 2]), -1),
        (require("end", "x <= 0"), -1),
        # These are true, or false, at one instant.
        (require("always", "(5 if t >= 1.5 and t <= 1.5 else 0) <= 1"), 4),
        (require("always", "(5 if t >= 1.5 and t <= 1.5 else 0) <= t"), 3.5),
        (require("sometime", "(0 if t >= 1.5 and t <= 1.5 else 5) <= 1"), -1),
        (require("always", "(5 if t < 1.5 else 0) <= 1", during=[1.5, 2]), -1),
        (require("always", "(5 if t <= 1.5 else 0) <= 1", during=[1.5, 2]), 4),
    ],
)
def test_a_window_has_its_ends_and_both_sides_of_each_jump(requirement, excess):
    assert_bounds(found(requirement, **SAWTOOTH)[:2], excess, excess, spare=0.04)


@pytest.mark.parametrize(
    ("requirement", "excess"),
    [
        (require("end", "u <= 0"), 6),
        (require("always", "u <= 0", during=[0, 1]), 3),
        (require("always", "u - 2*x >= 0", during=[0.5, 1.5]), 2),
        (require("crossing", "u <= 0", surface="1 - x"), 3),
        (require("crossing", "u <= 0", surface="1 - t"), 3),
    ],
)
def test_the_outputs_at_a_sample_are_the_new_ones(requirement, excess):
    """u is 3 t at each sample. A crossing just at one may have either output."""
    finding = found(
        requirement,
        network=network_of(([[3]], [0])),
        horizon=2,
        initial={"x": 0},
        controller={"inputs": ["x"], "outputs": ["u"], "period": 1},
        dynamics={"x": 1},
    )
    low = 0 if "surface" in requirement else excess
    assert_bounds(finding[:2], low, excess, spare=0.07)


def test_new_outputs_are_seen_with_the_states_before_the_jump():
    """u x is 0 on every step, and 3 at the second sample."""
    finding = found(
        require("always", "u*x <= t"),
        network=network_of(([[3]], [0])),
        horizon=2,
        initial={"x": 0},
        controller={"inputs": ["x"], "outputs": ["u"], "period": 1},
        update={"x": "1 if t < 0.5 else 0"},
    )
    assert_bounds(finding[:2], 2, 2)


@pytest.mark.parametrize("when", ["always", "sometime", "end", "crossing"])
@pytest.mark.parametrize(("sign", "holds"), [("<=", True), ("<", False)])
def test_a_strict_comparison_does_not_hold_at_a_tie(when, sign, holds):
    surface = {"surface": "0.5 - t"} if when == "crossing" else {}
    requirement = require(when, f"x {sign} 0", **surface)
    finding = found(requirement, initial={"x": 0}, dynamics={"x": 0})
    assert finding.holds is holds and not finding.fails


FALL = {"horizon": 2, "initial": {"x": [1, 2]}, "dynamics": {"x": "-x"}}


@each_arithmetic
def test_a_crossing_takes_the_surface_off_each_state(backend):
    requirement = require("crossing", "x <= 0", surface="x - 0.5")
    finding = found(requirement, Leg(1, 8, 0.125), backend=[backend], **FALL)
    assert_bounds(finding[:2], 0.5, 0.5)
    assert_bounds(finding.times, log(2), log(4), spare=0.13)


def test_an_instant_after_every_crossing_does_not_widen_a_condition_that_may_jump():
    requirement = require("crossing", "(t if x >= 0 else 9) <= 0", surface="x - 0.5")
    finding = found(requirement, Leg(1, 8, 0.125), **FALL | {"initial": {"x": [1, 1.001]}})
    assert_bounds(finding[:2], log(2), log(2.002), spare=0.01)


@pytest.mark.parametrize(
    ("level", "path", "holds", "fails"),
    [
        (0.1, "", False, True),
        (0.2, "", False, False),
        (0.2, "aa", True, False),
        (0.2, "AA", False, True),
        # Some starts are not above the surface.
        (1, "", False, False),
        (3, "", False, False),
    ],
)
def test_a_crossing_holds_only_if_every_run_crosses(level, path, holds, fails):
    finding = found(require("crossing", "t <= 9", surface=f"x - {level}"), path=path, **FALL)
    assert (finding.holds, finding.fails) == (holds, fails)
    assert holds or finding.times == (-inf, inf)


def test_only_the_first_crossing_counts_and_it_may_lie_within_a_step():
    """The surface dips below 0 at 0.4, between two instants at which it is positive."""
    tables = {"horizon": 3, "period": 1, "initial": {"x": 0.24}, "update": {"x": "x"}}
    tables["dynamics"] = {"x": "2*t - 1 if t < 1 else -1"}
    requirement = require("crossing", "t >= 1", surface="x")
    assert not found(requirement, Leg(1, 8), **tables).holds
    finding = found(requirement, **tables)
    assert finding.fails and finding.low <= 0.6 <= finding.high < 0.65


def test_a_jump_across_the_surface_is_judged_after_it():
    tables = {"horizon": 3, "period": 1, "initial": {"x": [2, 2.5]}, "update": {"x": "x - 1.5"}}
    finding = found(require("crossing", "x <= 0", surface="x"), **tables)
    assert_bounds(finding[:2], -1, -0.5)
    assert_bounds(finding.times, 1, 1)


@pytest.mark.parametrize("condition", ["x <= 9", "x - x <= 1", "1 <= 2", "2 <= 1"])
@pytest.mark.parametrize("surface", ["1/x", "x + 0*log(abs(x))"])
def test_a_surface_that_may_be_undefined_on_the_way_shows_nothing(surface, condition):
    tables = {"horizon": 2, "initial": {"x": [0.9, 1.1]}, "dynamics": {"x": -1}}
    finding = found(require("crossing", condition, surface=surface), Leg(1, 8, 0.25), **tables)
    assert finding[:4] == (-inf, inf, (-inf, inf), False)


def test_a_condition_that_may_be_undefined_holds_only_by_a_witness():
    tables = {"horizon": 2, "initial": {"x": 1}, "dynamics": {"x": -1}}
    always, sometime = (found(require(w, "log(x) <= 1"), **tables) for w in ("always", "sometime"))
    assert not (always.holds or always.fails) and always.obstacle.cause is Cause.DOMAIN
    assert sometime.holds and sometime.low == -inf


@pytest.mark.parametrize(
    ("requirement", "holds", "fails"),
    [
        (require("always", "x >= 0"), False, False),
        (require("always", "x <= 2"), False, True),
        (require("always", "x >= 0", during=[0, 0.25]), True, False),
        (require("sometime", "x >= 2"), True, False),
        (require("sometime", "x <= 0"), False, False),
        (require("end", "x >= 0"), False, False),
        (require("crossing", "x >= 0", surface="2 - x"), True, False),
        (require("crossing", "x >= 0", surface="x"), False, False),
    ],
)
@pytest.mark.parametrize("stops", [False, True])
def test_a_flight_that_is_lost_or_stops_shows_only_its_past(requirement, holds, fails, stops):
    """x = 1 / (1 - t) blows up before the horizon."""
    tables = {"horizon": 1.5, "period": 0.75, "initial": {"x": 1, "y": 0}, "update": {"y": 0}}
    leg = FINE._replace(until=1 + ("during" in requirement) if stops else None)
    finding = found(requirement, leg, dynamics={"x": "x^2"}, **tables)
    assert (finding.holds, finding.fails) == (holds, fails)


def test_a_strand_that_is_lost_leaves_its_starts_undecided():
    tables = STEP_UP | {"horizon": 2, "update": {"x": "x if x <= 0.5 else log(0.6 - x)"}}
    into = box((-2.0, 2.0))
    for legs in ([FORKED], [FORKED._replace(until=1, into=into), Leg(1, 8, until=2)]):
        assert not found(require("always", "x <= 9", during=[0, 1]), *legs, **tables).holds
    assert found(require("always", "x <= 9"), FORKED, path="a", **tables).holds
    tables["update"] = {"x": "0 if x <= 0.5 or t > 0.5 else log(0.6 - x)"}
    legs = FORKED._replace(until=1, into=into), FORKED
    requirement = require("always", "x <= 9")
    assert [found(requirement, *legs, path=path, **tables).holds for path in "aA"] == [True, False]


# x is 3 or -2 after the first sample, 2 after the second, and 0 from then on.
PAST = {"horizon": 4, "period": 1, "parameters": {"a": [-1, 1]}, "initial": {"x": 0.5}}
PAST["update"] = {"x": "(3 if a <= 0 else -2) if t < 0.5 else 2 if t < 1.5 else 0"}
JOINED = FORKED._replace(until=3, into=box((-0.25, 0.25), (-1.5, 1.5)))


@pytest.mark.parametrize(
    ("requirement", "ends", "times"),
    [
        (require("always", "x <= 0"), (2, 3), (0, 2)),
        (require("always", "x <= 0", during=[0, 1]), (0.5, 3), (0, 1)),
        (require("always", "x <= 0", during=[3, 4]), (0, 0.25), (3, 4)),
        (require("always", "x <= 0", during=[3, 3]), (-0.25, 0.25), (3, 3)),
        (require("sometime", "x <= 0"), (-2, 0), (0, 4)),
        (require("crossing", "x <= 0", surface="x - 0.25"), (-2, 0), (0, 2)),
    ],
)
def test_what_the_strands_have_shown_goes_on_with_their_set(requirement, ends, times):
    system = system_of(require=[requirement, require("end", "x <= 9", "last")], **PAST)
    finding = evidence_of(system, JOINED, FORKED).finding(0)
    assert_bounds(finding[:2], *ends, spare=1e-9)
    assert_bounds(finding.times, *times, spare=1.001)


@pytest.mark.parametrize(
    "requirement",
    [
        require("always", "x <= 9"),
        require("crossing", "x <= 9", surface="x + 1"),
        require("crossing", "x <= 9", surface="x - 1"),
        # Some starts are below the surface at time 0, and every run passes it later.
        require("crossing", "x <= 9", surface="(3.5 - t)*(t + a/10)"),
    ],
)
def test_a_set_proves_nothing_that_only_some_strands_have_shown(requirement):
    system = system_of(require=[requirement, require("end", "x <= 9", "last")], **PAST)
    assert not evidence_of(system, JOINED).finding(0).holds
    later = evidence_of(system, JOINED, FORKED).finding(0)
    assert later.holds is (requirement["when"] == "always") and not later.fails


@pytest.mark.parametrize(
    ("legs", "message"),
    [
        ([FORKED, FORKED], "step 2 fails: the flight has ended"),
        ([JOINED._replace(into=None), FORKED], "step 2 fails: the flight has ended"),
        ([JOINED._replace(until=None), FORKED], "step 2 fails"),
        ([JOINED._replace(until=99), FORKED], "step 2 fails"),
        ([JOINED, JOINED], "step 2 fails: a leg must end after it begins"),
        ([JOINED._replace(until=2), FORKED], "step 1 fails: contain rule"),
    ],
)
def test_a_leg_must_go_on_from_a_set_that_holds_the_runs(legs, message):
    with pytest.raises(Invalid, match=message):
        evidence_of(system_of(**PAST), *legs)


def test_a_leaf_far_from_zero_keeps_its_exact_ends():
    """Neither its centre nor its radius is a double."""
    system = system_of(
        initial={"x": ["1e9 + 0.1", "1e9 + 0.3"]},
        dynamics={"x": 0},
        require=[require("end", "x <= 0")],
    )
    finding = evidence_of(system, Leg(1, 8)).finding(0)
    assert_bounds(finding[:2], *(10**9 + Fraction(k, 10) for k in (1, 3)), spare=1e-5)
