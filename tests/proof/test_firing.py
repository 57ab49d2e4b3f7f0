"""The rule for events, in both flows, against closed forms and exact runs."""

import math
from collections import Counter
from dataclasses import replace

import hybrids
import numpy as np
import pytest
from eventful import ADD, CLOCKED, ORDERS, UNTILS, ball, event, problem, ramp, until_case
from proving import network_of, require

import rigor
from rigor.errors import Cause, EnclosureError, InputError
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.loading.problems import load_problem
from rigor.model import graph
from rigor.proof import container, steering
from rigor.proof.backends import backend_for
from rigor.proof.charts.proof import ChartProof
from rigor.proof.finding import verdict_of
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.parties import Duration
from rigor.proof.records import Cell
from rigor.proof.system import system_for
from rigor.proof.wide.proof import WideProof, flown, holds
from rigor.proof.wide.records import Leg, TargetSet
from rigor.proof.wide.runs import WideRuns
from rigor.search.wide.flying import Course, fly
from rigor.witness.writing import write_witness
from rigor.writers.certificate import write_certificate


def by_steps(system, box, length=0.25):
    weights = (1,) * (len(box) + 1)
    step = Step(None, (), Shape(weights, 6, weights, 1), 1)
    proof = LeafProof(system, box, step)
    while proof.front.mark < system.schedule.last:
        room = proof.flow.given.landmark(proof.front.mark + 1).earliest - proof.front.time.latest
        try:
            proof.take(step._replace(length=length if length < room - 0.01 else None))
        except EnclosureError:
            break
    return proof


def by_legs(system, box, length=0.02):
    proof = WideProof(system, box, leg := Leg(2, 16, length, 16))
    proof.take(leg)
    return proof


@pytest.fixture(params=[by_steps, by_legs])
def way(request):
    return request.param


def findings(way, tables, cell="", arithmetic="binary64"):
    system = system_for(load_problem(tables).source, backend_for(arithmetic))
    evidence = way(system, box_of_path(system.problem, "")).evidence().refined()
    for letter in cell:
        evidence = evidence.half(letter)
    return evidence.findings()


def assert_encloses(found, low, high, slack):
    assert low - slack <= found.low <= low + 1e-14 and high - 1e-14 <= found.high <= high + slack


@pytest.mark.parametrize("arithmetic", ["binary64", "arb"])
def test_a_ball_bounces(way, arithmetic):
    tables = ball(
        require("always", "h <= 0", during=[1.5, 2.6]),
        require("crossing", "v <= 0", surface="h"),
        require("always", "v <= 0"),
        require("always", "v <= 0", until="h"),
        require("sometime", "v <= 0", until="h - 0.5"),
        horizon=2.6,
        h=(1, 1.02),
    )
    slow, fast = math.sqrt(2), math.sqrt(2.04)
    exact = [(9 / 16, 1.02 * 9 / 16), (-fast, -slow), *[(0.75 * slow, 0.75 * fast)] * 2]
    exact.append((-math.sqrt(1.04), -1))
    for found, ends in zip(findings(way, tables, "", arithmetic), exact, strict=True):
        assert_encloses(found, *ends, 0.03)


def test_the_set_stays_correlated_across_a_jump(way):
    """The starts cross up to 0.2 apart, and y - p ends the same for all of them."""
    start, rates = {"x": "p", "y": 0, "m": 0}, {"x": "1 - m", "y": "m"}
    tables = problem(
        2,
        start,
        rates,
        [event("1.1 - x", once=True, m=1)],
        require("end", "y - p <= 0"),
        parameters={"p": [0, 0.2]},
    )
    assert_encloses(*findings(way, tables), 0.9, 0.9, 1e-6)


@pytest.mark.parametrize("name", ORDERS)
def test_what_fires_and_in_which_order(way, name):
    events, more, n = ORDERS[name]
    tables = ramp(events, require("end", "n <= 0"), x=(0.1, 0.125), **more)
    assert_encloses(*findings(way, tables), n, n, 1e-6)


def test_both_orders_are_enclosed_where_two_events_may_tie(way):
    events = [event("0.6 - x", "a", n="2*n"), event("0.5 - t^2", "b", **ADD)]
    tables = ramp(events, require("end", "n <= 0"), x=(-0.25, 0))
    for cell, ends in {"": (3, 4), "aa": (4, 4), "AA": (3, 3)}.items():
        assert_encloses(*findings(way, tables, cell), *ends, 1e-6)


def test_a_tie_differs_from_either_order(way):
    """Each event lifts the other's surface, so both fire only from x = 0."""
    events = [
        event("1 - x", "a", True, n="n + 1", y="-9"),
        event("1 - y", "b", True, n="n + 1", x="-9"),
    ]
    start = {"x": [-0.1, 0.1], "y": 0, "n": 0}
    tables = problem(1.9, start, {"x": "1", "y": "1"}, events, require("end", "n <= 0"))
    assert_encloses(*findings(way, tables), 1, 2, 1e-6)
    assert_encloses(*findings(way, tables, "AAA"), 1, 1, 1e-6)


@pytest.mark.parametrize("surface", ["1 - t", "1 - x"])
@pytest.mark.parametrize("during", [[1, 2], None])
def test_a_window_that_opens_at_an_event_sees_the_state_before_it(way, surface, during):
    wanted = require("always", "n <= 0", during=during) if during else require("end", "n <= 0")
    tables = ramp([event(surface, n=0, x="x")], wanted, horizon=2 if during else 1)
    (found,) = findings(way, tables)
    assert found.high >= 1 and (found.low > 0.99 or "x" in surface)


def test_a_window_that_ends_at_an_event_sees_the_state_after_it(way):
    tables = ramp([event("1 - t", n=2)], require("always", "n <= 0", during=[0, 1]))
    assert_encloses(*findings(way, tables), 2, 2, 1e-6)


def test_an_event_at_a_switch_takes_the_branch_of_that_instant(way):
    tables = ramp([event("1 - x", n="2 if t < 1 else 5", x="x")], require("end", "n <= 0"))
    assert_encloses(*findings(way, tables), 2, 5, 1e-6)


@pytest.mark.parametrize("first", ["1 - t", "1 - x"])
def test_an_idle_event_matters_after_another_at_the_same_instant(way, first):
    events = [event(first, "a", True, n=0, x="x"), event("2 - 2*x + 0*n*x", "b", n=1)]
    (found,) = findings(way, ramp(events, require("end", "n <= 0"), x=(-0.25, 0)), "AA")
    assert found.high >= 1


@pytest.mark.parametrize(
    ("events", "wanted"),
    [
        ([event("1 - x", "a", n=5, x="x"), event("1 - x", "b", n=1)], {"when": "end"}),
        ([event("1 - x", n="5 - 4*sign(t - 1)^2", x="x")], {"during": [0, 1]}),
        (
            [
                event("1 - t", "a", n=2),
                event("1 - x", "b", n="5 if 1.5 < n < 2.5 else n", x="x"),
                event("1 - t", "c", n="n if n > 4 else 3"),
            ],
            {},
        ),
    ],
)
def test_an_event_exactly_at_a_landmark_differs_from_both_sides(way, events, wanted):
    """Only the run from x = 0 ever has n = 5."""
    tables = ramp(events, require("always", "n <= 0") | wanted, horizon=1, x=(-0.25, 0.25))
    assert findings(way, tables)[0].high >= 5


def test_an_idle_event_stops_no_run(way):
    wanted = require("always", "x <= 0", during=[0, 0.9]), require("end", "x <= 0")
    within, end = findings(way, ramp([event("1 - x", n=1)], *wanted), "A")
    assert_encloses(within, 1.025, 1.15, 0.03)
    assert_encloses(end, 2.125, 2.25, 1e-6)


def test_an_idle_event_is_no_floor_within_one_flight(way):
    """x is above 1 for a time of 0.09 at most."""
    start, wanted = {"x": [0.337, 0.33975], "n": 1}, require("always", "x <= 1")
    tables = problem(2, start, {"x": "1.15 - t"}, [event("1 - x", n=1)], wanted)
    assert_encloses(*findings(way, tables), -0.00175, 0.001, 1e-4)


def test_a_surface_whose_side_is_open_is_no_floor_and_hides_no_event(way):
    events = [event("0.05 - t - t^2", n="n + 10"), event("-x", **ADD)]
    wanted = require("always", "x <= 0", during=[0, 0]), require("end", "n <= 0")
    first, last = findings(way, ramp(events, *wanted, x=(-1, 1)), "AA")
    assert_encloses(first, 0.5, 1, 1e-6)
    assert_encloses(last, 11, 11, 1e-6)


def test_a_floor_narrows_only_one_side_of_a_score(way):
    wanted = require("always", "x <= 0", during=[0, 0.9]), require("end", "1 - x <= 0")
    tables = ramp([event("1 - x", once=True, x=5)], *wanted, horizon=0.9)
    greatest, end = findings(way, tables, "aaa")
    assert greatest.low <= 0.9 and end.high >= 0.1 - 1e-12


def test_a_jump_forgets_the_sign_of_a_rate_that_it_changes(way):
    start, rates = {"h": 0, "v": 0, "n": 0}, {"h": "v", "v": "-1"}
    more = {"period": 1, "update": {"v": "v + 0.02"}}
    tables = problem(1, start, rates, [event("h", n=1)], require("end", "n <= 0"), **more)
    assert findings(way, tables)[0].high >= 1


@pytest.mark.parametrize(
    ("events", "more", "low", "high"),
    [
        ([event("1 - t", n="x - 1"), event("n", n=5)], {}, (5, 5), (0.5, 1)),
        ([event("x", **ADD)], {"period": 2, "update": {"x": -5}}, (1, 1), (2, 2)),
    ],
)
def test_a_jump_sets_an_event_off_for_only_some_starts(way, events, more, low, high):
    tables = ramp(events, require("end", "n <= 0"), x=(-1, 1), **more)
    for cell, (least, most) in {"aa": low, "AA": high}.items():
        (found,) = findings(way, tables, cell)
        assert found.low <= least <= most <= found.high < 5.1


def test_an_exact_value_is_forgotten_once_it_moves(way):
    events = [event("0.09 - t^2", x=0), event("0.16 - t^2", n="3 if x > 0 else 7")]
    assert_encloses(*findings(way, ramp(events, require("end", "n <= 0"))), 3, 3, 1e-6)


def test_a_fork_on_a_mode_is_forgotten_once_that_is_set():
    start, rates = {"x": 0, "n": [-1, 1]}, {"x": "1 if n > 0 else 0"}
    tables = problem(0.5, start, rates, [event("0.09 - t^2", n="-n")], require("end", "x <= 0"))
    (found,) = findings(by_steps, tables, "AA")
    assert 0.25 < found.low <= 0.3 <= found.high


def test_a_disturbance_acts_on_the_way_to_an_event(way):
    wanted = require("always", "x - 50*(t - 0.2)^2 <= 0", until="0.24 - t + 1e-9*t^2")
    tables = problem(1, {"x": 0}, {"x": "w"}, None, wanted, disturbances={"w": [-1, 1]})
    assert 0.205 <= findings(way, tables)[0].high < 0.5


def test_a_wide_flight_lasts_any_time_beside_its_polynomial():
    system = system_for(load_problem(ball()).source, backend_for())
    proof = WideProof(system, box_of_path(system.problem, ""), leg := Leg(1, 16))
    flight = proof.launched(leg)
    runs = WideRuns(proof.wide.loop.events, flight, flight.strands[0], 0)
    end, _ = runs.flown(Duration(np.array([1.0, 0.5]), (-0.25, 0.5)), (), True)
    assert end.range(graph.variable("t")) == pytest.approx((0.25, 2))


def test_held_outputs_keep_their_values(way):
    held = {"network": network_of(([[1]], [0])), "inputs": ["n"], "outputs": ["u"], "period": 1}
    wanted = require("always", "u <= 0", during=[0, 0.9]), require("end", "u <= 0")
    found = findings(way, ramp([event("0.5 - x", n="u + 4")], *wanted, controller=held))
    assert_encloses(found[0], 1, 1, 1e-6)
    assert_encloses(found[1], 5, 5, 1e-6)


def test_a_jump_can_cross(way):
    tables = ramp([event("0.5 - x", n=3)], require("crossing", "n + x <= 0", surface="2 - n"))
    assert_encloses(*findings(way, tables), 3.5, 3.5, 1e-6)


def test_a_start_at_rest_on_the_surface_leaves_it(way):
    start, crash = {"h": 0, "v": 0, "n": 0}, event("h", n=1)
    tables = problem(1, start, {"h": "v", "v": "1"}, [crash], require("always", "n <= 0.5"))
    assert verdict_of(findings(way, tables)) == "safe"


def test_only_some_starts_are_above_the_surface(way):
    tables = ramp([event("-x", **ADD)], require("end", "n <= 0"), x=(-1, 1))
    for cell, ends in {"": (1, 2), "aa": (2, 2), "AA": (1, 1)}.items():
        assert_encloses(*findings(way, tables, cell), *ends, 1e-6)


@pytest.mark.parametrize("change", [{"n": 2}, ADD])
def test_a_graze_is_never_guessed(way, change):
    tables = ramp([event("(t - 1.01)^2 + x - t", **change)], require("end", "n <= 0"), x=(0, 0.01))
    (found,) = findings(way, tables)
    assert found.low <= 1 and found.high >= 2 and (found.high < 2.1 or change is ADD)


@pytest.mark.parametrize(
    "events",
    [
        [event("5 + log(1 - x)*0", once=True, **ADD)],
        [event("log(-n)", **ADD)],
        [event("2 - t", n=-1), event("log(n) + 5", once=True, n=0)],
    ],
)
def test_an_undefined_surface_proves_nothing(way, events):
    assert verdict_of(findings(way, ramp(events, require("end", "n <= 9")))) == "undecided"


def test_events_that_set_each_other_off_prove_nothing(way):
    events = [event("1 - x", n=-1), event("n", n=1), event("-n", n=-1)]
    assert verdict_of(findings(way, ramp(events, require("end", "n <= 9")))) == "undecided"


def test_a_window_that_closes_before_it_opens_is_empty(way):
    late = [require(w, "x <= 9", during=[1.5, 2], until="1 - x") for w in ("always", "sometime")]
    always, sometime = findings(way, ramp([], *late))
    assert always.holds and sometime.fails


def test_a_limit_on_an_events_own_surface_needs_no_margin():
    tables = ball(*(require("always", f"h {r} 0") for r in (">=", ">")), horizon=2, h=(1, 1.02))
    weak, strict = findings(by_steps, tables)
    assert weak.holds and not strict.holds


def test_a_floor_holds_only_while_its_event_can_fire(way):
    events = [event("1 - x", once=True, n=2), event("1.5 - x", n=2)]
    wanted = require("always", "x <= 1"), require("always", "x <= 1.5")
    assert [found.high >= 0.75 for found in findings(way, ramp(events, *wanted))] == [True] * 2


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
    for index, excess in {0: 1, 1: -1, 3: -2, 4: 1, 5: 2}.items():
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


@pytest.mark.parametrize("name", UNTILS)
def test_an_until_ends_a_window_as_its_time_would(way, name):
    tables, greatest = until_case(name)
    for found, requirement in zip(findings(way, tables), tables["require"], strict=True):
        assert found.low <= greatest <= found.high
        # Where the fall is not a line in time, the runs just after it are enclosed too.
        if requirement.get("until", "1 - t") == "1 - t":
            assert_encloses(found, greatest, greatest, 1e-6)


@pytest.mark.parametrize("events", [[], [event("1 - x", x=0)]], ids=["alone", "set off"])
def test_a_fall_exactly_at_a_sample_sees_its_outputs(way, events):
    """Only the start 0 gets to the surface as late as t = 1."""
    wanted = require("always", "u <= 0.5", until="1 - x" if not events else "x + 0.5 - t")
    tables = ramp(events, wanted, controller=CLOCKED)
    assert findings(way, tables, "aaaaaa")[0].high >= 0.5
    assert findings(way, tables, "Aaaaaa")[0].holds


def test_so_does_one_that_no_later_run_stands_in_for(way):
    """The update takes every run that has not yet met the surface far from it."""
    wanted = require("always", "n*u <= 2", until="1 - x")
    tables = ramp([event("1 - x", n=5)], wanted, controller=CLOCKED, update={"x": "x - 5*t"})
    assert findings(way, tables, "aaaaaa")[0].high >= 3


def test_an_event_needs_no_guess_at_its_time(way, monkeypatch):
    monkeypatch.setattr(steering, "best_time", lambda *_: None)
    tables = ball(require("end", "v <= 0"), horizon=2, h=(1, 1.0001))
    speeds = [1.75 * math.sqrt(2 * height) - 2 for height in (1, 1.0001)]
    assert_encloses(*findings(way, tables), *speeds, 1)


def test_a_limit_on_an_untils_own_surface_needs_no_margin_at_a_sample():
    wanted = require("always", "x <= 1 and u <= 5", until="1 - x")
    assert findings(by_steps, ramp([], wanted, x=(-0.25, 0.25), controller=CLOCKED))[0].holds


def test_a_window_that_opens_at_an_idle_event_sees_the_outputs_before_the_sample(way):
    wanted = require("always", "u >= 0", during=[1, 1.5])
    idle = event("1 - x", n=1)
    (found,) = findings(way, ramp([idle], wanted, x=(-0.25, 0), controller=CLOCKED))
    assert found.high >= 0


@pytest.mark.parametrize(
    ("ramped", "rate"),
    [
        ("min(t, 1)", "0"),
        ("(min(t + x, 1 + x) - x)", "0"),
        ("t", "50*max(1 - t, 0) - 50*(1 - t)"),
    ],
)
def test_a_crossing_is_located_beside_a_kink_in_time(way, ramped, rate):
    """Half of the runs cross before t = 1, and the guess at the others' times is past it."""
    stamp = event(f"x - 4*{ramped} - t/1000", once=True, n="4.001*t - x")
    wanted = require("end", "n <= 0"), require("always", "n <= 9", during=[0, 1])
    tables = problem(1.001, {"x": [3.9, 4.1], "n": 0}, {"x": rate}, [stamp], *wanted)
    assert_encloses(findings(way, tables, "aa")[0], 0, 0, 1e-4)


def test_a_set_holds_no_strand_on_which_an_event_is_spent():
    tables = ramp([event("0.5 - x", once=True, n=2)], require("always", "x <= 9", during=[1, 2]))
    system = system_for(load_problem(tables).source, backend_for())
    proof = WideProof(system, box_of_path(system.problem, ""), leg := Leg(1, 16, until=1))
    everything = TargetSet(((0.0,),) * 3, ((0.0,),) * 3, (9.0,) * 3)
    assert not holds(proof.wide, everything, flown(proof.launched(leg), leg))


@pytest.mark.parametrize("number", [*range(6), *range(7, 16)])
def test_a_random_case(number):
    counts = Counter()
    assert hybrids.run_case(number, counts) == [] and counts["compared"]


def certified(tables, folder, **options):
    return rigor.certify(tables, folder, jobs=1, report=False, progress=False, **options)


def test_a_refutation_is_mapped_and_checked_and_no_forgery_passes(tmp_path):
    """The second peak is 9 h / 16, so 2/3 of the starts are safe."""
    result = certified(ball(require("always", "h <= 5.7", during=[4, 10])), tmp_path)
    assert result.verdict == "refuted" and 0.66 < result.shares["safe"] <= 2 / 3
    for arithmetic in ("binary64", "arb"):
        assert rigor.check(result.certificate, arithmetic=arithmetic, jobs=1).valid
    honest, path = container.read(result.certificate), tmp_path / "forged.rigor"
    safe = tuple(replace(leaf, cells=(Cell("", "safe"),)) for leaf in honest.leaves)
    bouncier = replace(honest.source, text=honest.source.text.replace(b"0.75", b"0.76"))
    for forged in (
        replace(honest, leaves=safe, verdict="proved", counterexample=None),
        replace(honest, source=bouncier),
    ):
        write_certificate(forged, path)
        assert not rigor.check(path, jobs=1).valid


def test_a_proof_until_just_above_the_ground_is_none_until_the_bounce(tmp_path):
    result = certified(ball(require("always", "v <= 0.01", until="h - 0.001")), tmp_path)
    honest = container.read(result.certificate)
    longer = replace(honest.source, text=honest.source.text.replace(b"h - 0.001", b"h"))
    write_certificate(replace(honest, source=longer), tmp_path / "forged.rigor")
    assert result.verdict == "proved" and not rigor.check(tmp_path / "forged.rigor", jobs=1).valid


def test_the_search_joins_no_strands_on_which_an_event_is_spent():
    events = [event("0.5 - x", once=True, n="n")]
    wanted = require("always", "x <= 99")
    tables = ramp(events, wanted, horizon=8, x=(0, 0.1), period=0.45, update={"n": "n"})
    system = system_for(load_problem(tables).source, backend_for())
    course = Course(np.full(3, 100.0), joins=True, shares=True)
    sortie = fly(system, box_of_path(system.problem, ""), Leg(2, 16, 0.1, 16), course)
    assert verdict_of(sortie.proof.evidence().findings()) == "safe"


def test_bounces_that_pile_up_are_undecided_for_that_reason(tmp_path):
    result = certified(ball(horizon=11, h=(1, 1.02)), tmp_path)
    (leaf,) = container.read(result.certificate).leaves
    assert result.verdict == "undecided" and leaf.cells[0].reason.cause is Cause.PILE_UP


@pytest.mark.parametrize(
    ("tables", "key"),
    [(ball(horizon=5), "event"), (ramp(None, require("always", "x <= 2", until="1 - x")), "until")],
)
def test_what_cannot_follow_events_refuses_them(tables, key, tmp_path):
    result = certified(tables, tmp_path)
    assert result.verdict == "proved"
    with pytest.raises(InputError, match=key):
        rigor.event_map(result.certificate, leaf=0)
    with pytest.raises(InputError, match=key):
        write_witness(result.certificate, tmp_path / "witness")
    system = system_for(load_problem(tables).source, backend_for())
    with pytest.raises(EnclosureError, match=key):
        ChartProof(system, box_of_path(system.problem, ""), None)


def test_an_empty_window_is_proved_and_reported_without_a_bound(tmp_path):
    wanted = require("always", "x <= 0", during=[1.5, 2], until="1 - x")
    result = rigor.certify(ramp(None, wanted), tmp_path, jobs=1, progress=False)
    assert result.verdict == "proved" and rigor.check(result.certificate, jobs=1).valid
    assert not container.read(result.certificate).leaves[0].cells[0].bounds
    assert "until 1 - x first falls to 0" in (tmp_path / "report.html").read_text()
