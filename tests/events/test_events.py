"""Event maps against closed forms, start by start."""

import itertools
from dataclasses import replace
from fractions import Fraction

import pytest
from mapping import IDENTITY, SPRING, assert_holds, assert_map, certificate
from proving import ARITHMETICS, EXAMPLES, mp, network_of, real, require
from stepping import stages

import rigor
from rigor.errors import EnclosureError, InputError
from rigor.events import event_map, fit, remainder
from rigor.proof import container
from rigor.proof.records import Cell, Leaf
from rigor.writers.certificate import write_certificate

both_arithmetics = pytest.mark.parametrize("arithmetic", ARITHMETICS)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    paths = {}

    def path(name, arithmetic="binary64"):
        if (name, arithmetic) not in paths:
            problem, out = EXAMPLES / f"{name}.toml", tmp_path_factory.mktemp(name)
            result = rigor.certify(problem, out=out, jobs=1, arithmetic=arithmetic, report=False)
            paths[name, arithmetic] = result.certificate
        return paths[name, arithmetic]

    return path


def first_crossing(x):
    return mp.acos(1 / x), 1, -mp.sqrt(x * x - 1)


@both_arithmetics
def test_the_first_crossing(example, arithmetic):
    events = event_map(example("first_crossing", arithmetic))
    assert events.box == {"x": (2, 3)}
    assert list(events.evaluate({"x": "2.5"})) == ["t", "x", "v"]
    assert isinstance(events.time, rigor.TaylorModel)
    assert events.states["v"].arithmetic == arithmetic
    assert events.is_global and events.isolation is None
    assert_map(events, first_crossing, 1e-8)
    assert_holds(events.bound("v^2"), 3, 5 + 1e-8)
    assert_holds(events.bound("v^2"), 8, 5 + 1e-8)


def test_an_expression_is_tighter_than_its_states(example, monkeypatch):
    monkeypatch.setattr(remainder, "MAX_ORDER", 4)
    events = event_map(example("first_crossing"))
    assert_map(events, first_crossing, 1e-3)
    from_states = (events.states["v"] ** 2).remainder.width
    assert events.model("v^2").remainder.width < from_states / 20


@pytest.mark.parametrize("halvings", [0, 3, 100])
def test_a_bad_fit_only_widens_the_map(example, monkeypatch, halvings):
    honest = fit.SampledEvents.fit
    monkeypatch.setattr(remainder, "MAX_HALVINGS", halvings)
    monkeypatch.setattr(
        fit.SampledEvents,
        "fit",
        lambda *args: fit.Fit((f := honest(*args)).coefficients + 1e-3, f.misses),
    )
    assert_map(event_map(example("first_crossing")), first_crossing, 0.1 if halvings > 3 else 3)


def test_a_crossing_that_spans_many_steps(tmp_path):
    # A step ends at each end of a window.
    ends = [require("always", "x <= 9", f"w{k}", during=[f"{k}/10", 2]) for k in range(7, 14)]
    falls = require("crossing", "t <= 9", surface="x - 1")
    path = certificate(tmp_path, 2, {"x": [2, 4]}, {"x": "-x"}, *ends, falls)
    assert_map(event_map(path, leaf=0, requirement="r"), lambda x: (mp.log(x), 1), 1e-8)


@both_arithmetics
def test_parameters_and_states_solved_in_closed_form(tmp_path, arithmetic):
    path = certificate(
        tmp_path,
        2,
        {"x": [2, 2.2], "fuel": 5, "moon": 1},
        {"x": "-k*x", "fuel": "-2*k", "moon": "-moon"},
        require("crossing", "fuel >= 0", surface="x - 1"),
        parameters={"k": [1, 1.1]},
        definitions={"used": "5 - fuel"},
        arithmetic=arithmetic,
    )
    events = event_map(path, at={"x": 2.1, "k": 1.05})
    assert list(events.box) == ["k", "x"]
    assert_map(events, lambda k, x: (mp.log(x) / k, 1, 5 - 2 * mp.log(x), x ** (-1 / k)), 1e-6)
    assert_holds(events.model("used / k").evaluate([1, 2]), 2 * mp.log(2), 1e-6)


def test_a_crossing_that_spans_sample_periods(tmp_path):
    def truth(x):
        samples = 0
        while x * 0.875 > 1:
            x, samples = x * 0.875, samples + 1
        return real(samples) / 8 + 1 - 1 / x, 1

    controller = {"inputs": ["x"], "outputs": ["u"], "period": 0.125}
    problem = 2, {"x": [2, 4]}, {"x": "-u"}, require("crossing", "t <= 2", surface="x - 1")
    events = event_map(certificate(tmp_path, *problem, network=IDENTITY, controller=controller))
    assert_map(events, truth, 0.02)
    # The held output jumps between 1 and 8/7 as the crossing passes each sample.
    for value in (1 + 1e-9, 8 / 7 - 1e-9):
        assert_holds(events.bound("u"), value, 0.6)


def test_a_graze_has_maps_only_beside_it(example):
    with pytest.raises(EnclosureError, match=r"(graze|not reach).*`at`"):
        event_map(example("graze"), leaf=0)
    with pytest.raises(EnclosureError, match="graze"):
        event_map(example("graze"), at=[2])
    with pytest.raises(EnclosureError, match="do not reach the surface"):
        event_map(example("graze"), at=["1.95"])
    events = event_map(example("graze"), at=["2.03"])
    assert events.box == {"v": (Fraction("2.025"), Fraction("2.05"))}
    assert_map(events, lambda v: ((v - (w := mp.sqrt(v * v - 4))) / 2, 1, w), 1e-8)


def test_only_the_axis_at_fault_is_shrunk(tmp_path):
    initial, dynamics = {"x": 0, "v": [1.9, 2.1], "w": [0, 1]}, {"x": "v", "v": "-2", "w": "-w"}
    path = certificate(tmp_path, 3, initial, dynamics, require("crossing", "t <= 2", surface="1-x"))
    events = event_map(path, at=["2.08", "0.3"])
    assert events.box == {"v": (Fraction("2.05"), Fraction("2.1")), "w": (0, 1)}


@both_arithmetics
def test_the_lower_of_two_dips(example, arithmetic):
    def truth(x):
        time = 3 * mp.pi + mp.asin(1 / (10 * x))
        return time, x * mp.cos(time), real("0.1")

    events = event_map(example("second_dip", arithmetic), leaf=0)
    assert_map(events, truth, 1e-7)
    assert events.is_global
    # The nearest other stationary point is the peak at 2 pi - asin(1 / (10 x)).
    assert 0.01 < events.isolation < mp.pi + 0.18


def test_a_narrow_peak(example):
    events = event_map(example("spike"), leaf=0)
    assert events.is_global
    assert_map(events, lambda a: (real("3.7"),) * 2, 1e-7)
    assert_holds(events.model("a/(1 + 1e4*(s - 3.7)^2)").evaluate([1]), 1, 1e-7)


def test_an_approach_whose_time_varies_by_more_than_its_isolation(tmp_path):
    dip = require("sometime", "cos(6*x) + x^2 + x <= 0")
    events = event_map(certificate(tmp_path, 4, {"x": [-3, -1.2]}, {"x": "1"}, dip), leaf=0)
    lowest = mp.findroot(lambda x: 2 * x + 1 - 6 * mp.sin(6 * x), -0.5)
    assert events.is_global and events.isolation < 0.6
    assert_map(events, lambda x: (lowest - x, lowest), 1e-7)


def test_an_approach_under_a_continuous_network(tmp_path):
    network = network_of(([[1]], [0]), "Sin", ([[1]], [0]))
    path = certificate(
        tmp_path,
        2,
        {"x": [0.9, 1]},
        {"x": "u"},
        require("sometime", "u >= 0.99"),
        network=network,
        controller={"inputs": ["x"], "outputs": ["u"]},
    )
    events = event_map(path, leaf=0)
    assert events.is_global
    assert_map(events, lambda x: (-mp.log(mp.tan(x / 2)), mp.pi / 2), 1e-4)
    assert_holds(events.bound("u"), 1, 1e-6)


def test_competing_minima(tmp_path):
    # The dips near t = pi and t = 3 pi are equally low for a = 0.
    dips = require("sometime", "x + a*t <= 0")
    path = certificate(
        tmp_path, 11, {"x": 1, "v": 0}, SPRING, dips, parameters={"a": [-0.01, 0.02]}
    )
    with pytest.raises(EnclosureError, match=r"two minima may compete.*`at`"):
        event_map(path, leaf=0)
    for start, turns in ("-0.009", 3), ("0.015", 1):
        events = event_map(path, at=[start])
        assert events.is_global
        assert_map(events, lambda a, n=turns: (t := n * mp.pi - mp.asin(a), mp.cos(t), -a), 1e-7)


def test_a_minimum_with_an_equal_is_only_local(tmp_path):
    events = event_map(
        certificate(tmp_path, 11, {"x": 1, "v": 0}, SPRING, require("sometime", "x <= 0"))
    )
    assert events.box == {} and not events.is_global
    turns = round(events.evaluate([])["t"].midpoint / Fraction(22, 7))
    assert turns in (1, 3)
    assert_map(events, lambda: (turns * mp.pi, -1, 0), 1e-7)


@pytest.mark.parametrize(
    ("condition", "during", "cause"),
    [
        ("x <= 0", [0, 3], "end of the requirement's window"),
        ("x <= 0", [3.3, 4], "end of the requirement's window"),
        ("(t - 2)^4 <= 1", [0, 4], "not isolated"),
    ],
)
def test_a_minimum_that_is_not_isolated_and_inside(tmp_path, condition, during, cause):
    low = require("sometime", condition, during=during)
    with pytest.raises(EnclosureError, match=cause):
        event_map(certificate(tmp_path, 4, {"x": [1, 2], "v": 0}, SPRING, low), leaf=0)


def test_a_minimum_at_a_kink(tmp_path):
    # x falls until the sample at t = 1, and rises from then on.
    controller = {"inputs": ["2*t - 1"], "outputs": ["u"], "period": 1}
    problem = 2, {"x": [1, 2]}, {"x": "u"}, require("sometime", "x <= 5")
    with pytest.raises(EnclosureError, match="at a sample"):
        event_map(certificate(tmp_path, *problem, network=IDENTITY, controller=controller), leaf=0)


def with_steps(path, target, change):
    contents = container.read(path)
    (leaf,) = contents.leaves
    cut = Leaf("", stages(change(leaf.steps)), (Cell("", "undecided"),))
    write_certificate(replace(contents, leaves=(cut,), verdict="undecided"), target)
    return target


@pytest.mark.parametrize("name", ["first_crossing", "second_dip", "decay"])
def test_a_flow_that_stops_early_asks_for_tight(example, tmp_path, name):
    with pytest.raises(EnclosureError, match=r"flow stops.*--tight"):
        event_map(with_steps(example(name), tmp_path / "cut.rigor", lambda steps: steps[:1]))


def test_a_minimum_on_a_flow_that_stops_early_is_only_local(example, tmp_path):
    def first_half(steps):
        lengths = itertools.accumulate(step.length for step in steps[:-1])
        return steps[: sum(time < 5.5 for time in lengths)]

    events = event_map(with_steps(example("second_dip"), tmp_path / "cut.rigor", first_half))
    assert not events.is_global
    assert_holds(events.evaluate([1])["t"], mp.pi + mp.asin(real("0.1")), 1e-7)


def test_steps_are_validated_again(example, tmp_path):
    def too_long(steps):
        return (steps[0], steps[1]._replace(length=50.0), *steps[2:])

    with pytest.raises(InputError, match=r"bad\.rigor: leaf '': step rule: step 2 fails"):
        event_map(with_steps(example("first_crossing"), tmp_path / "bad.rigor", too_long))
    with pytest.raises(EnclosureError, match="no flow"):
        event_map(with_steps(example("decay"), tmp_path / "none.rigor", lambda steps: ()))


@both_arithmetics
def test_the_end(example, arithmetic):
    assert_map(event_map(example("decay", arithmetic)), lambda x: (1, x / mp.e), 1e-8)


def test_a_box_with_irrational_ends(tmp_path):
    path = certificate(tmp_path, 1, {"x": ["sqrt(2)", "pi"]}, {"x": "-x"}, require("end", "x <= 9"))
    events = event_map(path, at=[2])
    low, high = map(real, events.box["x"])
    assert 0 <= low - mp.sqrt(2) < 1e-15 and 0 <= mp.pi - high < 1e-15
    assert_map(events, lambda x: (1, x / mp.e), 1e-8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": [5]}, "at: the start lies outside the domain"),
        ({"at": [1, 2]}, "one value for each axis: x"),
        ({"at": 1.5}, "one value for each axis: x"),
        ({"at": {"y": 1}}, "'y' is not an axis"),
        ({"at": [float("nan")]}, "x: nan is not a finite"),
        ({"at": [None]}, "x: None is not a number"),
        ({"at": [1], "leaf": 0}, "not both"),
        ({"leaf": 1}, "not an index from 0 to 0"),
        ({"leaf": -1}, "not an index"),
        ({"requirement": "lo"}, "did you mean 'low'"),
    ],
)
def test_bad_arguments(example, options, cause):
    with pytest.raises(InputError, match=rf"certificate\.rigor: .*{cause}"):
        event_map(example("decay"), **options)


def test_bad_questions(example):
    events = event_map(example("decay"))
    with pytest.raises(InputError, match="outside the box"):
        events.evaluate([3])
    with pytest.raises(InputError, match=r"'y \+ 1'.*not defined"):
        events.bound("y + 1")
    with pytest.raises(EnclosureError, match="undefined"):
        events.bound("log(x - 0.5)")
    # No sample falls on the pole, so it is the enclosure that must refuse.
    with pytest.raises(EnclosureError, match="cannot be enclosed"):
        events.bound("1 / (x - 0.5)")


def test_the_requirement_must_be_named_and_smooth(tmp_path):
    both = require("sometime", "x <= 0 and v <= 0", "both"), require("end", "x <= 9", "last")
    path = certificate(tmp_path, 4, {"x": [1, 2], "v": 0}, SPRING, *both)
    with pytest.raises(InputError, match="name one of 'both', 'last'"):
        event_map(path, leaf=0)
    with pytest.raises(InputError, match="several comparisons"):
        event_map(path, leaf=0, requirement="both")
    events = event_map(path, leaf=0, requirement="last")
    assert_map(events, lambda x: (4, x * mp.cos(4), -x * mp.sin(4)), 1e-7)
