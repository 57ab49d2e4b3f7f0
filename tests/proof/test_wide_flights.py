"""Whole flights of the wide flow hold exact runs: forks, remembered kinks, rounding and sets."""

import itertools
import random
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from kernel_support import BINARY64, mp, real
from proving import network_of, require
from wide_flights import (
    Zonotopes,
    assert_follow,
    columns_at,
    each_arithmetic,
    evidence_of,
    grid,
    launched,
    system_of,
)

from rigor.errors import EnclosureError
from rigor.proof.replay import Invalid
from rigor.proof.wide.proof import from_set, holds
from rigor.proof.wide.records import Leg, TargetSet

each_degree = pytest.mark.parametrize("degree", [1, 2])
SQUARE = {"a": [-1, 1], "b": [-1, 1]}


def flown(system, leg, until=None):
    wide, flight = launched(system, leg)
    flight.advance(flight.last if until is None else until)
    return wide, flight


@each_arithmetic
@pytest.mark.parametrize(("symbols", "excess"), [(0, 4), (3, 2), (40, 1.2)])
def test_merged_symbols_hold_a_noisy_loop(symbols, excess, backend):
    update = {"x": "0.8*x + 0.5*y + w/10", "y": "0.8*y - 0.5*x + x*y/64"}
    system = system_of(
        backend,
        horizon=16,
        period=1,
        disturbances={"w": [-1, 1]},
        initial={"x": [-0.25, 0.25], "y": [-0.25, 0.25]},
        update=update,
    )
    runs = []
    for start, phase in itertools.product(grid(2, 2), range(11)):
        x, y = (real(each) / 4 for each in start)
        for k in range(16):
            w = 1 if (k + phase) % 11 < 5.5 else -1
            x, y = (8 * x + 5 * y + w) / 10, (8 * y - 5 * x) / 10 + x * y / 64
        runs.append((start, (x, y)))
    (strand,) = assert_follow(*flown(system, Leg(2, symbols)), 2, "xy", runs)
    assert strand.terms.shape[1] <= 6 + 1.25 * symbols + 12
    assert (strand.ranges[:, 1] < excess * np.array([run[1] for run in runs], float).max(0)).all()


def test_updates_read_the_states_before_the_jump_and_the_new_outputs():
    system = system_of(
        network=network_of(([[2]], [1])),
        horizon=2,
        initial={"x": [-1, 1], "y": 3},
        controller={"inputs": ["x"], "outputs": ["u"], "period": 1},
        update={"x": "y", "y": "x + u"},
    )
    runs = [((x,), (3 * x + 1, 10)) for (x,) in grid(1)]
    (strand,) = assert_follow(*flown(system, Leg(1, 8)), 1, "xy", runs)
    assert (strand.radii(2) < 1e-12).all()


@each_arithmetic
def test_a_rounded_network_is_held_as_binary32_runs_it(backend):
    weights = np.float32([[0.7], [-1.3]]), np.float32([0.1, 2000]), np.float32([[0.3, 0.9]])
    system = system_of(
        backend,
        network_of(weights[:2], "Relu", (weights[2], [0]), dtype=np.float32),
        initial={"x": [1000, 1001]},
        controller={"inputs": ["x"], "outputs": ["u"], "period": 1, "rounding": "float32"},
        update={"x": "u"},
    )
    runs = []
    for (start,) in grid(1, 41):
        hidden = weights[0][:, 0] * np.float32(1000.5 + start / 2) + weights[1]
        runs.append(((start,), [float((weights[2][0] * hidden).sum())]))
    (strand,) = assert_follow(*flown(system, Leg(1, 8)), 1, "x", runs)
    missed = max(abs(strand.gaps([1, *start], values)[0]) for start, values in runs)
    assert strand.radii(2)[0] < 40 * missed


def test_a_network_that_may_overflow_binary32_is_undefined():
    system = system_of(
        network=network_of(([[1e20]], [0]), dtype=np.float32),
        initial={"x": [1, 1e20]},
        controller={"inputs": ["x"], "outputs": ["u"], "period": 1, "rounding": "float32"},
        update={"x": "u"},
    )
    assert flown(system, Leg(1, 8))[1].lost


RELAYS = {
    "x <= 0.3": lambda x, y: x <= Fraction(3, 10),
    "x + y/4 > 0.6": lambda x, y: x + y / 4 > Fraction(3, 5),
    "x*x - y/8 < 0.25": lambda x, y: x * x - y / 8 < Fraction(1, 4),
    "x >= 0.5 or y < -0.5": lambda x, y: x >= Fraction(1, 2) or y < Fraction(-1, 2),
}


@each_arithmetic
@pytest.mark.parametrize(("degree", "strands"), [(1, 1), (1, 3), (1, 32), (2, 32)])
@pytest.mark.parametrize("test", RELAYS)
def test_every_run_follows_some_strand(test, degree, strands, backend):
    """Many runs meet a test exactly. The noise and the product leave symbols to be narrowed."""
    update = {"x": f"x/2 + w/8 + (0.5 if {test} else -0.25)", "y": f"x*y/4 if {test} else y - x"}
    system = system_of(
        backend,
        horizon=3,
        period=1,
        disturbances={"w": [-1, 1]},
        initial={"x": [-1, 1], "y": [-1, 1]},
        update=update,
    )
    rng, runs = random.Random(0), []
    for start in grid(2, 9):
        x, y = start
        for w in rng.choices([-1, 1], k=3):
            if RELAYS[test](x, y):
                x, y = x / 2 + Fraction(w + 4, 8), x * y / 4
            else:
                x, y = x / 2 + Fraction(w - 2, 8), y - x
        runs.append((start, (x, y)))
    found = assert_follow(*flown(system, Leg(degree, 24, strands=strands)), degree, "xy", runs)
    assert min(strands, 3) <= len(found) <= strands


@each_degree
@pytest.mark.parametrize("sign", [1, -1])
def test_a_fork_narrows_an_axis_to_its_side_exactly(sign, degree):
    system = system_of(
        period=1,
        parameters=SQUARE,
        initial={"x": "a*b + a^2 - b^2", "y": 0},
        dynamics={"x": 0},
        update={"y": f"1 if {sign}*a <= 0.3 else 2"},
    )
    runs = [
        ((a, b), (a * b + a * a - b * b, 1 + (sign * a > Fraction(3, 10)))) for a, b in grid(2, 21)
    ]
    strands = assert_follow(*flown(system, Leg(degree, 8, strands=2)), degree, "xy", runs)
    boxes = np.array(sorted(each.box[0] for each in strands), float)
    assert boxes.ravel().tolist() == pytest.approx([-1, 0.3 * sign, 0.3 * sign, 1], abs=1e-5)
    assert degree == 1 or all((each.radii(6) < 1e-9).all() for each in strands)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fork_narrows_a_symbol_to_its_side_exactly(sign):
    update = {"x": "w if t < 1 else x", "y": f"0 if t < 1 else (1 if {sign}*x <= 0.5 else 2)"}
    system = system_of(
        horizon=2, period=1, disturbances={"w": [-1, 1]}, initial={"x": 0, "y": 0}, update=update
    )
    runs = [((), (w, 1 + (sign * w > 0.5))) for (w,) in grid(1, 41)]
    strands = assert_follow(*flown(system, Leg(1, 8, strands=2)), 1, "xy", runs)
    assert sorted(each.radii(1)[0] for each in strands) == pytest.approx([0.25, 0.75], abs=1e-5)


def test_a_strict_test_and_a_weak_one_fork_apart():
    update = {"x": "(1 if a <= 0 else 0) + (2 if a < 0 else 0) + (4 if a <= 0.5 else 0)"}
    system = system_of(period=1, parameters={"a": [-1, 1]}, initial={"x": 0}, update=update)
    runs = [((a,), [(a <= 0) + 2 * (a < 0) + 4 * (a <= 0.5)]) for (a,) in grid(1, 9)]
    strands = assert_follow(*flown(system, Leg(1, 8, strands=16)), 1, "x", runs)
    assert not any(np.ptp(each.ranges) for each in strands)


def test_a_fork_keeps_a_side_that_only_one_start_is_on():
    update = {"x": "1 if a <= -1 else 0"}
    system = system_of(period=1, parameters={"a": [-1, 1]}, initial={"x": 0}, update=update)
    runs = [((a,), [int(a == -1)]) for (a,) in grid(1)]
    assert len(assert_follow(*flown(system, Leg(1, 8, strands=2)), 1, "x", runs)) == 2


RECALLED = {
    "update": {"update": {"u": "w if t < 0.5 else u", "y": "max(u, 0)"}},
    # Its symbols are merged at each sample.
    "merged": {
        "update": {
            "v": " + ".join(f"sin({k}*w)" for k in range(1, 30)),
            "u": "w",
            "y": "max(w, 0)",
        }
    },
    "steady": {"update": {"u": "w if t < 0.5 else u"}, "dynamics": {"y": "max(u, 0)/2"}},
    "noise": {"dynamics": {"u": "w/2", "y": "max(w, 0)/2"}},
    "moving": {"dynamics": {"u": "(v + w)/4", "v": "w/100", "y": "max(v + w, 0)/4"}},
}


@each_arithmetic
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", RECALLED)
def test_a_remembered_kink_narrows_the_next_argument_and_no_further(name, sign, backend):
    """y is max(u, 0), or both are means. So y - u / 4 is 0 at least, which no form of it shows."""
    tables = {key: dict(table) for key, table in RECALLED[name].items()}
    tables.setdefault("update", {})["z"] = (
        f"{sign}*{'min' if sign > 0 else 'max'}({sign}*(y - u/4), {sign}*0.05)"
    )
    states = dict.fromkeys([name for table in tables.values() for name in table], 0)
    system = system_of(
        backend, horizon=3, period=1, disturbances={"w": [-1, 1]}, initial=states, **tables
    )
    plain, remembering = (
        assert_follow(*flown(system, Leg(1, 32, kinks=kinks)), 1, "z", [((), [0])])[0].ranges[0, 0]
        for kinks in (0, 16)
    )
    assert plain < -0.1 and remembering > plain / 4


@pytest.mark.parametrize("noise", ["w if a <= 0 else w/2", "w/2 if a < 0 else w"])
@pytest.mark.parametrize("slope", [0.25, 0.75])
def test_each_strand_remembers_the_whole_range_of_its_own_kinks(slope, noise):
    """y - slope u reaches 0.75 at one end of the wider range."""
    update = {"u": f"({noise}) if t < 0.5 else u", "y": "max(u, 0)"}
    update["z"] = f"max(y - {slope}*u, 0.05)"
    system = system_of(
        horizon=3,
        period=1,
        parameters={"a": [-1, 1]},
        disturbances={"w": [-1, 1]},
        initial=dict.fromkeys("uyz", 0),
        update=update,
    )
    assert_follow(*flown(system, Leg(1, 32, strands=2, kinks=16)), 1, "z", [((0,), [0.75])])


def test_a_kink_in_a_step_is_remembered_by_its_mean():
    system = system_of(
        horizon=2,
        period=1,
        initial={"u": -1, "y": 0, "z": 0},
        dynamics={"u": "4", "y": "max(u, 0)"},
        update={"u": "u", "z": "min(y, 1.2)"},
    )
    assert_follow(*flown(system, Leg(1, 32, kinks=16)), 1, "z", [((), [1.125])])


def test_symbols_that_give_way_to_remembered_kinks_become_errors():
    rates = {f"x{k}": f"max(w{k}, -0.5)" for k in range(5)}
    noises = {f"w{k}": [-1, 1] for k in range(5)}
    system = system_of(disturbances=noises, initial=dict.fromkeys(rates, 0), dynamics=rates)
    runs = [((), ends) for ends in itertools.product((-0.5, 1), repeat=5)]
    (strand,) = assert_follow(*flown(system, Leg(1, 32, kinks=16)), 1, rates, runs)
    assert strand.terms.shape[1] == 3


@pytest.mark.parametrize("leg", [Leg(2, 512, 0.3, 4, 96, 1), Leg(1, 0, kinks=1)])
def test_a_flight_with_the_most_or_fewest_symbols_and_kinks_holds_its_runs(leg):
    """It makes thousands of symbols, and fills its memory of kinks many times."""
    rates = {f"x{k}": f"clip(w - x{k}, -0.{k + 1}, 0.{k + 1}) - x{k}" for k in range(4)}
    update = {"y": "y/2 + " + " + ".join(f"abs(w - {k}/16)" for k in range(12))}
    system = system_of(
        horizon=20,
        period=0.5,
        disturbances={"w": [0, 1]},
        initial=dict.fromkeys(rates, 0) | {"y": 8.25},
        dynamics=rates,
        update=update,
    )
    (strand,) = assert_follow(*flown(system, leg), leg.degree, ["x0", "y"], [((), [0, 8.25])])
    assert strand.hold([1], [0.1, 15.75], tolerance=1e-9) and strand.ranges[0, 1] < 0.6


def limited(x, target, time):
    """x' = clip(4 (target - x), -1, 1), which is at its limit until the gap is 1/4."""
    gap, sign = abs(target - x), mp.sign(target - x)
    first = min(time, max(gap - 0.25, 0))
    return target - sign * (gap - first) * mp.exp(4 * (first - time))


@each_arithmetic
@pytest.mark.parametrize("until", [1, 2, 4])
def test_remembered_kinks_hold_a_rate_limiter_and_narrow_it(until, backend):
    system = system_of(
        backend,
        horizon=1,
        period=0.25,
        disturbances={"w": [-0.3, 0.3]},
        initial={"x": [-0.5, 0.5], "target": 0},
        dynamics={"x": "clip(4*(target - x), -1, 1)"},
        update={"target": "w"},
    )
    runs = []
    for (start,), signs in itertools.product(grid(1, 5), itertools.product((-3, 3), repeat=until)):
        x = real(start) / 2
        for target in (real(sign) / 10 for sign in signs):
            x = limited(x, target, 0.25)
        runs.append(((start,), (x, target)))
    legs = Leg(1, 32, 0.07), Leg(1, 32, 0.25, kinks=24, halvings=2), Leg(1, 4, 0.25, kinks=3)
    plain, remembering, _ = (
        assert_follow(*flown(system, leg, until), 1, ["x", "target"], runs)[0].radii(2)[0]
        for leg in legs
    )
    assert until < 4 or remembering < plain


@cache
def forking(backend=BINARY64):
    """After one sample x is 2 a + a^2 + w / 4, and y is b + w / 4 and 0 or 1."""
    update = {"x": "x + 2*a + a^2 + w/4", "y": "y + b + w/4 + (0 if a <= 0.5 else 1)"}
    return system_of(
        backend,
        horizon=2,
        period=1,
        disturbances={"w": [-1, 1]},
        parameters=SQUARE,
        initial={"x": 0, "y": 0},
        update=update,
        require=[require("end", "x - y <= 0")],
    )


def target(**changes):
    """Of x, y, a and b. It is a millionth wider than the runs of `forking`."""
    wide = 1 + 1e-6
    parts = {
        "centre": [[0.5, 2, 0, 0.5], [0.5, 0, 1, 0], [0, 1, 0, 0], [0, 0, 1, 0]],
        "basis": [[wide / 4, 0], [wide / 4, wide / 2], [0, 0], [0, 0]],
        "box": [1e-9] * 4,
    } | changes
    centre, basis = (tuple(tuple(map(float, r)) for r in parts[key]) for key in ("centre", "basis"))
    return TargetSet(centre, basis, tuple(parts["box"]))


FIRST, SECOND = Leg(2, 8, strands=2, until=1), Leg(2, 8, strands=2)


@each_arithmetic
def test_a_flight_from_a_set_holds_the_runs_that_entered_it(backend):
    wide, flight = flown(forking(backend), FIRST, 1)
    assert len(flight.strands) == 2 and holds(wide, target(), flight)
    later = from_set(wide, 1, target(), SECOND)
    later.advance(2)
    runs = [
        ((a, b), (4 * a + 2 * a * a + w, 2 * b + w + 2 * (a > 0.5), a, b))
        for (a, b), w in itertools.product(grid(2, 5), (Fraction(-1, 2), Fraction(1, 2)))
    ]
    for strand in assert_follow(wide, later, 2, "xyab", runs):
        assert strand.radii(6).tolist() == pytest.approx([0.5, 1, 0, 0], abs=1e-5)


def test_a_flight_from_a_set_starts_from_its_box_too():
    wide, _ = launched(forking(), FIRST)
    start = target(box=[0.125, 0.0, 0.0, 3.0])
    strand = Zonotopes(wide, from_set(wide, 1, start, SECOND).strands[0], "xyab")
    assert strand.radii(6).tolist() == pytest.approx([0.375, 0.75, 0, 3], abs=1e-5)
    assert strand.hold(columns_at((1, 1), 2), (3.375, 2.25, 1, 4))


def changed(key, row, column, value):
    rows = [list(each) for each in getattr(target(), key)]
    rows[row][column] = value
    return target(**{key: rows})


HUGE = 2.0**200
TOO_SMALL = {
    "a shorter generator": changed("basis", 1, 1, 0.4999),
    "a turned generator": changed("basis", 0, 0, 0.2499),
    "a missing generator": target(basis=[[0.25], [0.25], [0], [0]]),
    "a moved centre": changed("centre", 0, 0, 0.5001),
    "a centre that holds one strand": changed("centre", 1, 0, 0.0),
    "another slope": changed("centre", 1, 2, 0.9999),
    "another bend": changed("centre", 0, 3, 0.4999),
    "another parameter": changed("centre", 3, 2, 0.9999),
    "a parameter that is left out": changed("centre", 2, 1, 0.0),
    "a smaller box": target(basis=[[]] * 4, box=[0.2501, 0.7499, 1e-9, 1e-9]),
    "a singular basis": target(basis=[[9, 9], [9, 9], [0, 0], [0, 0]]),
    "a basis that underflows": target(basis=[[5e-324, 0], [0, 5e-324], [0, 0], [0, 0]]),
    "a basis that overflows": target(basis=[[1e308, 1e308], [1e308, 1e308], [0, 0], [0, 0]]),
}


@each_arithmetic
@pytest.mark.parametrize("name", TOO_SMALL)
def test_a_set_that_misses_a_run_does_not_hold(name, backend):
    wide, flight = flown(forking(backend), FIRST, 1)
    assert not holds(wide, TOO_SMALL[name], flight)


def test_a_centre_that_is_too_large_in_each_strand_excuses_no_state():
    """It is below 2^200 over the leaf, and its terms sum to more on either half."""
    update = {"x": "0 if a <= 0 else 1"}
    system = system_of(
        horizon=2, period=1, parameters={"a": [-1, 1]}, initial={"x": 0}, update=update
    )
    centre = (-0.49 * HUGE, 0.0, 0.48 * HUGE), (0.0, 1.0, 0.0)
    wide, flight = flown(system, FIRST, 1)
    assert not holds(wide, TargetSet(centre, ((), ()), (0.0, 1e-9)), flight)


@pytest.mark.parametrize(
    "into",
    [
        changed("centre", 0, 0, 2 * HUGE),
        changed("centre", 3, 1, 1e308),
        TargetSet(*(part[:3] for part in target())),
        TargetSet(*(part + part[:1] for part in target())),
        target(centre=[[0] * 7] * 4),
        target(basis=np.eye(4, 5)),
    ],
)
def test_a_set_that_is_too_large_or_does_not_fit_is_refused(into):
    wide, flight = flown(forking(), FIRST, 1)
    with pytest.raises(EnclosureError, match="contain rule"):
        holds(wide, into, flight)


@pytest.mark.parametrize(("held", "is_held"), [(2.0, True), (0.0, False)])
def test_a_set_between_samples_holds_the_outputs_too(held, is_held):
    system = system_of(
        network=network_of(([[2]], [0])),
        initial={"x": 1},
        controller={"inputs": ["x"], "outputs": ["u"], "period": 1},
        dynamics={"x": "u"},
        require=[require("always", "x >= 0", during=[0.5, 1])],
    )
    wide, flight = flown(system, Leg(1, 8), 1)
    assert holds(wide, TargetSet(((2.0,), (held,)), ((), ()), (1e-6, 1e-6)), flight) is is_held


def test_leaves_that_enter_one_set_share_its_flight_and_no_other():
    system = system_of(horizon=2, period=1, initial={"x": [0, 4]}, update={"x": "x/2"}, require=[
        require("end", "x <= 0")
    ])  # fmt: skip

    def bounds(path, centre, radius):
        into = TargetSet(((centre,),), ((),), (radius,))
        found = evidence_of(system, Leg(1, 8, until=1, into=into), Leg(1, 8), path=path).finding(0)
        return [found.low, found.high]

    assert bounds("a", 1.0, 1.5) == bounds("A", 1.0, 1.5) == pytest.approx([-0.25, 1.25])
    assert bounds("a", 0.5, 0.75) == pytest.approx([-0.125, 0.625])
    with pytest.raises(Invalid, match="contain rule"):
        bounds("A", 0.5, 0.75)
