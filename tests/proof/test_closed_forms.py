"""Noise, rounding, kinks, roots, jumps and choices, against closed forms.

Each problem bounds one value. Its bound must hold that value for every start and be nearly tight,
and its twin, whose limit is just too low, is never proved. A term 0*sin(x) keeps a state from being
replaced by its closed form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from proving import certified
from stepping import (
    P,
    case_of,
    crossing,
    even_steps,
    feedback,
    finished,
    proof_of,
    stages,
    step,
    system_of,
)

from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.piece import HalfSpace
from rigor.kernels.rigorous.shapes import Aid
from rigor.model.problem import Signal
from rigor.proof.check import check_leaf
from rigor.proof.records import Cell, Leaf
from rigor.proof.replay import Invalid, Replayer

E, ROOTS, NARROW = math.e, Aid.ROOTS, Aid.NARROW
# Of the closed forms, which are computed in binary64.
ACCURACY = 1e-14
STARTS = np.linspace(-1, 1, 17)
single = np.float32


class Feature(NamedTuple):
    """`truth` takes p to the value, or to values that it may have, the extreme ones among them."""

    initial: dict
    dynamics: dict
    truth: Callable
    # By how much the bound over all starts may exceed the value's range.
    excess: float = 1e-7
    tables: dict = {}  # noqa: RUF012
    when: tuple = ("end", "x")
    # Steps between two landmarks.
    count: int = 1
    aids: int = 0

    def case(self, limit=0.0):
        when, value, *more = self.when
        requirement = when, f"({value}) <= {limit!r}", *more
        return case_of(self.initial, self.dynamics, requirement, **P | self.tables)

    def values(self, starts):
        return np.array([self.truth(p) for p in starts], float)


def noisy(low, high, **tables):
    return {"disturbances": {"w": [low, high]}, **tables}


def updated(period="0.25", **updates):
    return {"period": period, "update": updates}


def iterated(function, count):
    return lambda x: function(iterated(function, count - 1)(x)) if count else x


def in_binary32(*layers):
    controller = feedback(period="1", rounding="float32")["controller"]
    arrays = [(np.array([[w]], single), np.array([b], single)) for w, b in layers]
    return {"controller": controller, "layers": arrays}


def through_a_kink(x):
    """x' = 1 + |x|, from x < 0 past 0."""
    return E / (1 - x) - 1


def sensing(*inputs, **more):
    tables = feedback(**more)
    return tables | {"controller": tables["controller"] | {"inputs": list(inputs)}}


STILL, DECAY, SPRING = {"x": "0"}, {"x": "-x"}, {"x": "v", "v": "-x + w"}
X = {"x": "p"}
FEATURES = {
    "a disturbance": Feature(
        X,
        {"x": "-x + w"},
        lambda p: [p / E + w * (1 - 1 / E) for w in (-0.1, 0.3)],
        2e-3,
        noisy("-0.1", "0.3"),
        count=4,
    ),
    "a disturbance in resonance": Feature(
        {"x": "0", "v": "p"},
        SPRING,
        lambda p: [-4, 4],
        0.15,
        noisy("-1", "1", horizon="2*pi"),
        count=16,
    ),
    "a disturbance as a factor": Feature(
        {"x": "2 + p"},
        {"x": "w*x"},
        lambda p: [(2 + p) * E**w for w in (-0.1, 0.1)],
        0.25,
        noisy("-0.1", "0.1"),
        count=4,
    ),
    "a disturbance that is new at each sample": Feature(
        X, STILL, lambda p: [p - 1, p + 1], tables=noisy("-0.25", "0.25", **updated(x="w - x"))
    ),
    "a sensor's noise is not the plant's": Feature(
        X,
        {"x": "u - w"},
        lambda p: [p - 2, p + 2],
        tables=noisy("-1", "1", **sensing("w", period="0.5")),
    ),
    "a disturbance under a choice": Feature(
        X,
        STILL,
        lambda p: [p - 1, p + 1],
        tables=noisy("-1", "1", **updated("0.5", x="x + (0.5 if w < 0 else -0.5)")),
    ),
    "binary32 loses the input": Feature(
        {"x": "0.5 + p/4"},
        STILL,
        lambda p: [single(0.5 + p / 4) + single(2**24) - single(2**24)],
        9,
        in_binary32((1, 2**24), (1, -(2**24))),
        ("end", "u"),
    ),
    "binary32 rounds a product": Feature(
        {"x": "1.7 + p/1e9"},
        STILL,
        lambda p: [single(1.7 + p / 1e9) * single(0.1)],
        1e-7,
        in_binary32((0.1, 0)),
        ("end", "u"),
    ),
    "starts on both sides of a kink": Feature(
        {"x": "p/4"}, {"x": "-abs(x)"}, lambda p: p / 4 * E ** -np.sign(p), 0.45, count=8
    ),
    "a flow through a kink": Feature(
        {"x": "p/100 - 0.5"},
        {"x": "1 + abs(x)"},
        lambda p: through_a_kink(p / 100 - 0.5),
        0.02,
        count=16,
    ),
    "a flow through a kink, with parabolas": Feature(
        {"x": "p/100 - 0.5"},
        {"x": "1 + abs(x)"},
        lambda p: through_a_kink(p / 100 - 0.5),
        0.005,
        count=16,
        aids=Aid.CURVES | NARROW,
    ),
    "a kink in time": Feature(X, {"x": "abs(t - 0.3) + 0*sin(x)"}, lambda p: p + 0.29),
    "a ReLU in continuous feedback": Feature(
        {"x": "p/4 + 0.2"},
        {"x": "-u"},
        lambda p: min(p / 4 + 0.2, (p / 4 + 0.2) / E),
        0.1,
        feedback("Relu"),
        count=8,
    ),
    "the larger of two in a condition": Feature(
        X, STILL, lambda p: 1 + 2 * max(p, -p / 2), 2.1, when=("end", "1 + 2*max(x, -x/2)")
    ),
    "the lesser of two in a condition": Feature(
        X, STILL, lambda p: min(p, -p / 2), 0.51, when=("end", "min(x, -x/2)")
    ),
    "a root whose base starts at 0": Feature(
        {"x": "p", "y": "0"},
        {"x": "sqrt(y)", "y": "1 + 0*sin(x)"},
        lambda p: p + 2 / 3,
        0.03,
        count=8,
        aids=ROOTS,
    ),
    "a root with two solutions": Feature(
        {"x": "(p + 1)/200"},
        {"x": "(x^2)^0.25"},
        lambda p: [
            (p > -1) * (((p + 1) / 200) ** 0.5 + 0.5) ** 2,
            (((p + 1) / 200) ** 0.5 + 0.5) ** 2,
        ],
        0.1,
        count=16,
        aids=ROOTS,
    ),
    "a map": Feature(
        {"x": "0.5 + p/16"},
        STILL,
        lambda p: iterated(lambda x: 2.5 * x * (1 - x), 4)(0.5 + p / 16),
        0.003,
        updated(x="2.5*x*(1 - x)"),
    ),
    "updates happen at once": Feature(
        {"x": "p", "y": "3"}, STILL, lambda p: 3, tables=updated("1/3", x="y", y="x")
    ),
    "at a sample the state is the one before the jump": Feature(
        X,
        STILL,
        lambda p: p + 2,
        tables=updated(x="x + 1"),
        when=("always", "x", {"during": ["0.25", "0.5"]}),
    ),
    "a window starts before the jump": Feature(
        X,
        STILL,
        lambda p: p - 1,
        tables=updated(x="x - 1"),
        when=("always", "x", {"during": ["0.25", "0.5"]}),
    ),
    "both sides of a jump count": Feature(
        X, {"x": "-4"}, lambda p: p + 2.5, 0.01, updated("0.5", x="x + 2.25"), ("always", "x")
    ),
    "new outputs meet the state before the jump": Feature(
        {"x": "1 + p/4", "y": "0"},
        {"x": "0", "y": "2"},
        lambda p: 1 + p / 4 + 1,
        1e-5,
        sensing("sin(pi*t)", period="0.5") | {"update": {"y": "-9 if t > 0.25 else y"}},
        ("always", "x + u*y"),
    ),
    "an update reads the new outputs": Feature(
        X,
        STILL,
        lambda p: 9 * p,
        tables=feedback(gain=2.0, period="0.5") | {"update": {"x": "x + u"}},
    ),
    "a counter's ties": Feature(
        {"x": "p", "n": "0"},
        STILL,
        lambda p: p + 2 + 30,
        tables=updated(n="n + 0.1", x="x + (1 if n < 0.2 else 0) + (10 if n <= 0.2 else 0)"),
    ),
    "a counter that drifts is not exact": Feature(
        {"x": "p", "n": "0"},
        {"x": "0", "n": "1"},
        lambda p: p + 1,
        tables=updated(n="n", x="x + (1 if n <= 0.1 else 0)"),
    ),
    "a fork in an update": Feature(
        X,
        STILL,
        lambda p: iterated(lambda x: x + (1 if x < 0.25 else -2), 2)(p),
        2.3,
        updated("0.5", x="x + (1 if x < 0.25 else -2)"),
    ),
    "a fork on either of two tests": Feature(
        X,
        STILL,
        lambda p: 5 if abs(p) >= 0.5 else -p,
        0.7,
        updated("1", x="5 if x <= -0.5 or x >= 0.5 else -x"),
    ),
    "a fork on both of two tests": Feature(
        X,
        STILL,
        lambda p: 5 if abs(p) <= 0.5 else -p,
        tables=updated("1", x="5 if -0.5 <= x <= 0.5 else -x"),
    ),
    "a sign is 0 at one start": Feature(
        X, STILL, lambda p: 1 - np.sign(p) ** 2, tables=updated("1", x="1 - sign(x)^2")
    ),
    "mirrored tests agree": Feature(
        X,
        STILL,
        lambda p: 1,
        tables=updated("1", x="(1 if x < 0.5 else 0) + (1 if 2*x >= 1 else 0)"),
    ),
    "a fork in the dynamics": Feature(
        {"x": "1"},
        {"x": "x if p < 0.25 else -x"},
        lambda p: E if p < 0.25 else 1 / E,
        1e-3,
        count=4,
    ),
    "a fork in the dynamics lasts until the next sample": Feature(
        {"x": "0", "m": "p"},
        {"x": "1 if m < 0 else -2"},
        lambda p: 0.5 * (1 if -p < 0 else -2) + 0.5 * (1 if p < 0 else -2),
        1.6,
        updated("0.5", m="-m"),
        count=2,
    ),
    "a switch in time": Feature(X, {"x": "2 + 0*sin(x) if 0.3 > t else -1"}, lambda p: p - 0.1),
    "a switch at a time of each start's own": Feature(
        {"x": "0"}, {"x": "1 if t < 0.5 + p/8 else 0"}, lambda p: 0.5 + p / 8, 0.13, count=16
    ),
    "a condition at a switch alone": Feature(
        X, STILL, lambda p: p + 3, when=("always", "x + (3 if 0.3 <= t <= 0.3 else 0)")
    ),
    "a choice in a condition": Feature(
        X, STILL, lambda p: 2 if p > 0.5 else p, 2.1, when=("end", "2 if x > 0.5 else x")
    ),
    "a branch that is not taken may be undefined": Feature(
        {"x": "p/2 - 1"}, STILL, lambda p: 7, tables=updated("1", x="log(x) if x > 0 else 7")
    ),
    "a root in a branch that is not taken": Feature(
        {"x": "p", "y": "-1"},
        {"x": "sqrt(y) if t > 2 else 1", "y": "0*sin(x)"},
        lambda p: p + 1,
        aids=ROOTS,
    ),
    "a test in a branch that is not taken": Feature(
        {"x": "p/2 - 1"},
        STILL,
        lambda p: 7,
        tables=updated("1", x="(1 if log(x) < 0 else 2) if x > 0 else 7"),
    ),
    "a switch of a state that nothing reads": Feature(
        {"x": "p", "y": "0"},
        DECAY | {"y": "2 if t < 0.3 else -1"},
        lambda p: -0.1,
        when=("end", "y"),
    ),
    "a switch that is no landmark": Feature(
        STILL, {"x": "1 if t < (0.3 if p > -2 else 0.6) else 0"}, lambda p: 0.3, 0.21, count=4
    ),
    "a switch that is no line": Feature(
        STILL, {"x": "1 if t^2 + t < 0.39 else 0"}, lambda p: 0.3, 0.21, count=4
    ),
    "a switch outside the window": Feature(
        X,
        STILL,
        lambda p: p,
        when=("always", "x + (3 if t <= 0.3 else 0)", {"during": ["0.5", "1"]}),
    ),
    "an update of a state that nothing reads": Feature(
        {"x": "p", "y": "1"},
        DECAY | {"y": "t"},
        lambda p: 5.5,
        tables=updated("1", y="5"),
        when=("end", "y"),
    ),
    "an update of a square": Feature(
        {"x": "p^2"}, STILL, lambda p: p**4, tables=updated("1", x="x^2")
    ),
    "no update at the ends of a window": Feature(
        X,
        STILL,
        lambda p: p + 2,
        tables=updated("0.5", x="x + 1"),
        when=("always", "x", {"during": ["0.25", "0.75"]}),
    ),
    "a disturbance until just before a jump": Feature(
        {"x": "p", "z": "1"},
        {"x": "w", "z": "-z"},
        lambda p: [p, p + 0.5],
        0.51,
        noisy("-1", "1", **updated("0.5", x="x if t < 0.25 else x - 9")),
        ("always", "x + 0*sin(z)"),
        aids=NARROW,
    ),
    "a state apart until just before a jump": Feature(
        {"x": "p", "z": "0"},
        {"z": "t"},
        lambda p: p + 0.125,
        0.01,
        updated("0.5", x="x if t < 0.25 else x - 9"),
        ("always", "x + z"),
    ),
    "a crossing from the surface": Feature(
        {"x": "0", "v": "0.7 + p/16"},
        {"x": "v", "v": "-2 + 0*sin(x)"},
        lambda p: 0.7 + p / 16,
        0.02,
        when=crossing("x", "t"),
        count=8,
    ),
    "a crossing in a jump": Feature(
        {"x": "1 + p/16"},
        STILL,
        lambda p: 1 + p / 16 - 1.2 + 0.5,
        tables=updated(x="x - 0.4"),
        when=crossing("x", "x + t"),
    ),
    "a crossing that a jump undoes": Feature(
        {"x": "0.3 + p/16"},
        {"x": "-1"},
        lambda p: 0.3 + p / 16,
        1e-6,
        updated("0.5", x="x if t < 0.25 else 0.2"),
        crossing("x", "t"),
    ),
    "a crossing in a jump for some, and later for the rest": Feature(
        {"x": "1 + p/4"},
        {"x": "-1"},
        lambda p: 0.5 + max(p / 4, 0),
        0.3,
        updated("0.5", x="x if t < 0.25 else x - 0.5"),
        crossing("x", "t"),
    ),
    "a crossing in the jump at time 0": Feature(
        {"x": "2 + p"},
        {"x": "-1"},
        lambda p: p - 2,
        1e-7,
        updated("1", x="x - 4"),
        crossing("x", "x"),
    ),
    "a crossing on each of two strands": Feature(
        {"x": "1"},
        {"x": "-2 + 0*sin(x) if p < 0 else -4"},
        lambda p: 0.5 if p < 0 else 0.25,
        1e-6,
        when=crossing("x", "t"),
    ),
}


def parts_of(evidence):
    """The evidence over the whole box, its quarters and some half-spaces, with their starts."""
    yield evidence, STARTS
    for path, low in {"aa": -1, "aA": -0.5, "Aa": 0, "AA": 0.5}.items():
        yield evidence.half(path[0]).half(path[1]), STARTS[abs(STARTS - low - 0.25) <= 0.25]
    for sign, level in [(1, -0.5), (1, 0), (1, 0.25), (-1, -0.25), (-1, 0), (-1, 0.5)]:
        yield evidence.within(HalfSpace([sign], level)), STARTS[sign * STARTS <= level]


def assert_enclosed(feature, evidence):
    for part, starts in parts_of(evidence):
        (found,), values = part.findings(), feature.values(starts)
        assert found.low - ACCURACY <= values.min() and values.max() <= found.high + ACCURACY
        assert not found.missed


@pytest.mark.parametrize("bits", [53, 100])
@pytest.mark.parametrize("name", FEATURES)
def test_the_bound_holds_the_value_and_is_tight(name, bits):
    feature = FEATURES[name]
    proof = finished(feature.case(), bits, count=feature.count, order=4, aids=feature.aids)
    assert_enclosed(feature, evidence := proof.evidence().refined(2))
    (found,), values = evidence.findings(), feature.values(STARTS)
    assert values.min() - found.low <= feature.excess >= found.high - values.max()


@pytest.mark.parametrize("aids", [0, Aid.ALL])
@pytest.mark.parametrize("name", FEATURES)
def test_the_bound_holds_the_value_at_order_1(name, aids):
    feature = FEATURES[name]
    proof = finished(feature.case(), count=feature.count, order=1, aids=aids | feature.aids)
    assert_enclosed(feature, proof.evidence().refined())


@pytest.mark.parametrize("name", FEATURES)
def test_the_twin_is_never_proved(name, tmp_path):
    """Neither by the steps that prove a limit that holds, nor by the search."""
    feature = FEATURES[name]
    most = float(feature.values(STARTS).max())
    true, twin = feature.case(most + feature.excess), feature.case(most - 1e-6)
    steps = even_steps(system_of(true), feature.count, 4, feature.aids)
    leaf = Leaf("", stages(steps), (Cell("", "safe"),))
    assert check_leaf(Replayer(system_of(true)), leaf)
    with pytest.raises(Invalid, match="safe is not proved"):
        check_leaf(Replayer(system_of(twin)), leaf)
    twin.tables["settings"] = {"max_leaves": 2, "max_depth": 3, "tolerance": 1e-2}
    # The budget only limits the cost. A search that runs out of it has not proved the twin either.
    assert certified(twin.write(tmp_path), report=False, budget=1).verdict != "proved"


@pytest.mark.parametrize("room", [1, 2])
@pytest.mark.parametrize("name", [name for name in FEATURES if "fork" in name or "sign " in name])
def test_choices_are_blended_when_there_is_no_room_to_fork(name, room, monkeypatch):
    monkeypatch.setattr("rigor.kernels.rigorous.advance.FEW_STRANDS", room)
    feature = FEATURES[name]
    proof = finished(feature.case(), count=feature.count)
    assert len(proof.front.strands) <= room
    assert_enclosed(feature, proof.evidence().refined())


@pytest.mark.parametrize(("path", "value"), [("aA", 1), ("AA", -1), ("Aaaa", 1), ("AaAA", -1)])
def test_a_half_keeps_the_strands_that_its_starts_follow_with_their_past(path, value):
    """Each strand has its extreme before the halving."""
    rate, condition = "2*(1 - 2*t)*(2 if p < 0.2 else -2) + 0*sin(x)", "-0.9 <= x <= 1.5"
    case = case_of({"x": "0"}, {"x": rate}, ("always", condition), **P)
    proof = proof_of(case, step(order=2))
    for length in (0.625, 0.125):
        proof.take(step(length, 2))
    whole = proof.evidence().refined()
    for letter in path:
        proof, whole = proof.half(letter), whole.half(letter)
    proof.take(step(None, 2))
    (found,) = proof.evidence().refined().findings()
    assert len(proof.front.strands) == len(whole.branches) == 1
    assert (found.holds, found.fails) == (value > 0, value < 0)


@pytest.mark.parametrize("switch", [0.25, 0.3, 0.5])
@pytest.mark.parametrize("bits", [53, 100])
def test_a_flow_under_one_signal(switch, bits):
    """A step that holds the switch is enclosed under every signal."""
    case = case_of(X, {"x": "w + 0*sin(x)"}, ("end", "x - p <= 0"), **P, **noisy("-1", "3"))
    signals = {"w": Signal((0.0, switch), ("3", "-0.7"))}
    (found,) = finished(case, bits, signals, count=4).evidence().findings()
    assert found.low <= 3 * switch - 0.7 * (1 - switch) <= found.high
    assert found.high - found.low < (1.001 if switch == 0.3 else 1e-9)


def test_a_signal_switches_at_one_time_for_starts_whose_clocks_differ():
    case = case_of(STILL, {"x": "w + 0*sin(x)"}, ("end", "x <= 0"), **P, **noisy("0", "1"))
    proof = proof_of(case, step(), signals={"w": Signal((0.0, 0.5), ("1", "0"))})
    for each in (step(0.5, 2, tilt=(0.25,)), step(None, 2)):
        proof.take(each)
    for part, _ in parts_of(proof.evidence()):
        assert part.finding(0).low <= 0.5 <= part.finding(0).high


@pytest.mark.parametrize(("period", "value"), [("0.1", 1), ("0.3", 2)])
def test_a_signal_that_switches_at_the_double_nearest_a_sample(period, value):
    """That double is above 0.1, and below 0.3."""
    tables = noisy("1", "2", horizon=f"2*{period}", **updated(period, x="w"))
    signals = {"w": Signal((0.0, float(period)), ("1", "2"))}
    proof = finished(case_of(STILL, STILL, ("end", "x <= 0"), **tables), signals=signals)
    assert proof.evidence().finding(0).low <= value <= proof.evidence().finding(0).high


def test_a_crossing_at_the_horizon_sees_a_signal_that_switches_there():
    tables = noisy("0", "1", **sensing("w"))
    case = case_of(STILL, {"x": "1"}, crossing("1 - x", "u >= 0.5"), **tables)
    proof = finished(case, signals={"w": Signal((0.0, 1.0), ("0", "1"))})
    assert not proof.evidence().finding(0).fails


def test_the_times_of_an_event_cover_every_strand():
    proof = finished(FEATURES["a crossing on each of two strands"].case())
    low, high = proof.evidence().refined().finding(0).times
    assert 0.25 - 1e-6 < low <= 0.25 and 0.5 <= high < 0.5 + 1e-6


def test_a_sample_at_a_signals_switch_reads_the_new_value():
    case = case_of(STILL, STILL, ("end", "x <= 0"), **noisy("0", "9", **updated(x="10*x + w")))
    signals = {"w": Signal((0.0, 0.25, math.nextafter(0.5, 1)), ("1", "2", "3"))}
    (found,) = finished(case, signals=signals).evidence().findings()
    assert 1223 - 1e-6 < found.low <= 1223 <= found.high < 1223 + 1e-6


@pytest.mark.parametrize("bits", [53, 100])
@pytest.mark.parametrize(
    ("start", "rate", "tables"),
    [
        ("-1e-30", "1", {}),
        ("0", "-1e-30", {}),
        ("0.5", "-1", {}),
        ("0", "1", updated("0.5", y="y if t < 0.25 else -1e-30")),
    ],
    ids=["starts below", "leaves downwards", "passes", "jumps below"],
)
def test_a_root_whose_base_may_be_negative_is_refused(start, rate, tables, bits):
    case = case_of({"x": "0", "y": start}, {"x": "sqrt(y)", "y": f"{rate} + 0*sin(x)"}, **tables)
    with pytest.raises(EnclosureError, match="sqrt"):
        finished(case, bits, count=4, aids=ROOTS)


def test_a_kink_does_not_excuse_a_root_from_its_domain():
    case = case_of({"x": "0", "y": "-1e-30"}, {"x": "sqrt(y) + abs(x)", "y": "1 + 0*sin(x)"})
    with pytest.raises(EnclosureError, match="sqrt"):
        finished(case, count=4)


@pytest.mark.parametrize("choice", ["1 if log(x) < 0 else 1", "1 if max(x + 5, log(x)) < 0 else 2"])
def test_a_test_must_be_defined_even_if_its_outcome_is_plain(choice):
    case = case_of(X, STILL, **P, **updated("1", x=choice))
    with pytest.raises(EnclosureError, match="log"):
        finished(case)


def test_a_sliding_mode_is_refused():
    with pytest.raises(InputError, match="choice"):
        finished(case_of(X, {"x": "-sign(x)"}, **P))
