"""Event maps across halvings, jumps, choices, kinks and noise, and of released certificates."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from mapping import IDENTITY, SPRING, assert_holds, assert_map, certificate
from onnx_models import model, op
from proving import ARITHMETICS, mp, network_of, real, require
from stepping import stages

import rigor
from rigor.errors import EnclosureError
from rigor.events import event_map, fit, location
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.proof.records import Cell, Leaf
from rigor.simulation.simulate import simulate
from rigor.writers.certificate import write_certificate

RELEASED = Path(__file__).parents[1] / "data" / "format1"
END = require("end", "x <= 99")
FALLS = require("crossing", "t <= 99", surface="x - 1")


def sampled(period, sensed="x"):
    controller = {"inputs": [sensed], "outputs": ["u"], "period": period}
    return {"network": IDENTITY, "controller": controller}


def with_leaves(path, make):
    """The certificate with other leaves, made from the steps of its first."""
    contents = container.read(path)
    steps = contents.leaves[0].steps
    cells = (Cell("", "undecided"),)
    leaves = tuple(Leaf(name, own, cells) for name, own in make(steps))
    write_certificate(replace(contents, leaves=leaves, verdict="undecided"), path)
    return path


@pytest.mark.parametrize("halved_at", [1, 3, None], ids=["before", "after", "at the end"])
def test_a_leaf_that_was_halved_in_flight(tmp_path, halved_at):
    def leaves(steps):
        assert len(steps) > 3
        return [
            (path, stages(steps[:halved_at]) + stages(steps[halved_at or len(steps) :], path))
            for path in ("ab", "aB", "Ab", "AB")
        ]

    ends = [require("always", "x <= 9", f"w{k}", during=[k / 2, 3]) for k in (1, 2, 3, 4)]
    problem = 3, {"x": [2, 2.4], "y": [0, 1]}, {"x": "-x", "y": "-y"}, FALLS, *ends
    path = with_leaves(certificate(tmp_path, *problem), leaves)
    events = event_map(path, at=[2.3, 0.2], requirement="r")
    assert events.box == {"x": (Fraction("2.2"), Fraction("2.4")), "y": (0, 0.5)}
    assert_map(events, lambda x, y: (mp.log(x), 1, y / x), 1e-7)


@pytest.mark.parametrize("arithmetic", ARITHMETICS)
def test_a_crossing_after_impulses(tmp_path, arithmetic):
    # v is -1 until t = 1, -2 until t = 2, and then -3.
    problem = 3, {"x": [4.5, 6], "v": 0}, {"x": "v"}, FALLS
    tables = {"update": {"v": "v - 1"}, "arithmetic": arithmetic, **sampled(1)}
    events = event_map(certificate(tmp_path, *problem, **tables), leaf=0)
    assert_map(events, lambda x: (2 + (x - 4) / 3, 1, -3), 1e-8)


def halving(x):
    """The first of x / 2, x / 4, ... that is at most 1, and the time of the jump to it."""
    count = int(mp.ceil(mp.log(x, 2)))
    return count - 1, x / 2**count


def test_a_crossing_in_a_jump(tmp_path):
    problem = 5, {"x": [2.5, 7.5]}, {}, FALLS
    path = certificate(tmp_path, *problem, update={"x": "u/2"}, **sampled(1))
    assert_map(event_map(path, leaf=0), halving, 3)
    for start in (3, 7):
        events = event_map(path, at=[start])
        assert events.box["x"][1] - events.box["x"][0] >= 1
        assert_map(events, halving, 1e-8)


def test_a_crossing_in_a_jump_for_some_starts_and_in_flight_for_others(tmp_path):
    def truth(x):
        # x falls at the rate 1, and by 1 at t = 0 and at t = 1.
        return (x - 2, 1) if x <= 3 else (1, x - 3) if x <= 4 else (x - 3, 1)

    problem = 2, {"x": [2.3, 4.8]}, {"x": "-1"}, FALLS
    path = certificate(tmp_path, *problem, update={"x": "u - 1"}, **sampled(1))
    assert_map(event_map(path, leaf=0), truth, 4)
    for start in (2.5, 3.5, 4.5):
        assert_map(event_map(path, at=[start]), truth, 1e-8)


def test_the_end_is_before_any_jump_at_the_horizon(tmp_path):
    path = certificate(tmp_path, 3, {"x": [1, 2]}, {}, END, update={"x": "u/2"}, **sampled(1))
    events = event_map(path, leaf=0)
    assert_map(events, lambda x: (3, x / 8), 1e-8)
    assert_holds(events.model("u").evaluate([2]), 0.25, 1e-8)


def test_a_peak_after_a_jump(tmp_path):
    def truth(x):
        # The jump at t = 0 gives v the value of x.
        return mp.pi / 4, x * mp.sqrt(2), 0

    problem = 2, {"x": [1, 2], "v": 0}, SPRING, require("always", "x < 9")
    path = certificate(tmp_path, *problem, update={"v": "u"}, **sampled(2))
    assert_map(event_map(path, leaf=0), truth, 1e-6)


def forked(tmp_path, requirement):
    """x falls at the rate 1 from below 2.3, and at the rate 2 from above."""
    tables = sampled(3, "1 if x < 2.3 else 2")
    return certificate(tmp_path, 3, {"x": [2, 3]}, {"x": "-u"}, requirement, **tables)


@pytest.mark.parametrize(
    ("requirement", "truth"),
    [
        (END, lambda x: (3, x - (3 if x < 2.3 else 6))),
        (FALLS, lambda x: ((x - 1) / (1 if x < 2.3 else 2), 1)),
        (require("sometime", "(x - 1)^2 <= 9"), lambda x: ((x - 1) / (1 if x < 2.3 else 2), 1)),
    ],
    ids=["end", "crossing", "approach"],
)
def test_a_leaf_across_a_choice(tmp_path, requirement, truth):
    path = with_leaves(forked(tmp_path, requirement), lambda steps: [("", stages(steps))])
    whole = event_map(path)
    assert_map(whole, truth, 5)
    for start in ("2.299999", "2.300001"):
        for enclosure, value in zip(
            whole.evaluate([start]).values(), truth(real(start)), strict=True
        ):
            assert_holds(enclosure, value, 5)
    for start, box in ((2.1, (2, 2.25)), (2.9, (2.5, 3))):
        events = event_map(path, at=[start])
        assert events.box == {"x": box}
        assert_map(events, truth, 1e-6)


def test_a_halving_drops_a_strand(tmp_path):
    path = with_leaves(
        forked(tmp_path, END), lambda steps: [("a", stages(steps)), ("A", stages(steps))]
    )
    assert_map(event_map(path, leaf=1), lambda x: (3, x - 6), 1e-8)


def test_a_fit_to_the_wrong_strand_only_widens_the_map(tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "_worst_guard", lambda _, points: np.zeros(len(points)))
    path = with_leaves(forked(tmp_path, END), lambda steps: [("", stages(steps))])
    assert_map(event_map(path), lambda x: (3, x - (3 if x < 2.3 else 6)), 6.1)


def test_a_crossing_under_every_signal(tmp_path):
    problem = 3, {"x": [2, 3]}, {"x": "w - 1"}, FALLS
    events = event_map(certificate(tmp_path, *problem, disturbances={"w": [-0.01, 0.01]}), leaf=0)
    for gust in ("-0.01", "0", "0.01"):
        assert_map(events, lambda x, w=gust: ((x - 1) / (1 - real(w)), 1), 0.1)


def test_a_peak_under_every_signal(tmp_path):
    problem = 2, {"x": 0, "v": [1, 1.2]}, {"x": "v", "v": "w - 1"}, require("always", "x <= 9")
    events = event_map(certificate(tmp_path, *problem, disturbances={"w": [-0.01, 0.01]}), leaf=0)
    for pull in map(real, ("0.99", "1", "1.01")):
        assert_map(events, lambda v, g=pull: (v / g, v * v / (2 * g), 0), 0.1)


def test_the_end_under_binary32_rounding(tmp_path):
    tables = sampled(1)
    tables["network"] = network_of(([[0.3]], [0]), dtype=np.float32)
    tables["controller"]["rounding"] = "float32"
    events = event_map(certificate(tmp_path, 3, {"x": [1, 2]}, {"x": "-u"}, END, **tables), leaf=0)

    def truth(x):
        for _ in range(3):
            x -= real(float(np.float32(0.3) * np.float32(float(x))))
        return 3, x

    assert_map(events, truth, 2e-6)


def test_a_crossing_past_a_kink_in_the_dynamics(tmp_path):
    problem = 3, {"x": [2.5, 2.6]}, {"x": "-min(x, 2)"}, FALLS
    events = event_map(certificate(tmp_path, *problem), at=[2.55])
    assert_map(events, lambda x: ((x - 2) / 2 + mp.log(2), 1), 0.01)


@pytest.mark.parametrize("condition", ["abs(x) <= 9", "max(x, v/2) <= 9"])
def test_a_smooth_peak_of_a_value_with_a_kink(tmp_path, condition):
    problem = 3, {"x": 0, "v": [1, 2]}, SPRING, require("always", condition)
    events = event_map(certificate(tmp_path, *problem), leaf=0)
    assert events.is_global
    assert_map(events, lambda v: (mp.pi / 2, v, 0), 1e-6)


def test_a_crossing_that_starts_on_its_surface(tmp_path):
    lands = require("crossing", "t <= 9", surface="x")
    path = certificate(tmp_path, 5, {"x": 0, "v": [1, 2]}, {"x": "v", "v": "-1"}, lands)
    assert_map(event_map(path, leaf=0), lambda v: (2 * v, 0, -v), 1e-8)


def test_an_approach_under_a_network_with_a_threshold(tmp_path):
    nodes = [op("Softplus", "x", "s"), op("Greater", "x,c", "g"), op("Where", "g,x,s")]
    tables = {
        "network": model(nodes, (1,), c=20.0).SerializeToString(),
        "controller": {"inputs": ["t - 1"], "outputs": ["u"]},
    }
    problem = 2, {"x": [1, 2]}, {"x": "u - log(2)"}, require("sometime", "x <= 9")
    events = event_map(certificate(tmp_path, *problem, **tables), leaf=0)
    drop = mp.quad(lambda t: mp.log((1 + mp.exp(t - 1)) / 2), [0, 1])
    assert_map(events, lambda x: (1, x + drop), 1e-3)


@pytest.mark.parametrize(
    ("rate", "condition", "tables", "cause"),
    [
        ("-1", "abs(x) <= 9", {}, "at a kink"),
        ("-1 if t < 1 else 1", "x <= 9", {}, "at a sample or a switch"),
        ("-1", "(x if t < 1 else -x) <= 9", {}, "has a choice"),
        ("t - 1 + w", "x <= 9", {"disturbances": {"w": [0, 0.1]}}, "with a disturbance"),
        ("0", "x <= 9", {"update": {"x": "u/2"}, **sampled(1)}, "constant between samples"),
    ],
    ids=["kink", "switch", "choice", "disturbance", "discrete"],
)
def test_an_extremum_that_is_not_stationary_is_named(tmp_path, rate, condition, tables, cause):
    problem = 2, {"x": [1, 1.1]}, {"x": rate}, require("sometime", condition)
    with pytest.raises(EnclosureError, match=cause):
        event_map(certificate(tmp_path, *problem, **tables), leaf=0)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("crossing_in_arb", lambda x: (mp.acos(1 / x), 1, -mp.sqrt(x * x - 1))),
        ("refuted", lambda x: (1, x / mp.e)),
    ],
)
def test_a_released_certificate(name, truth):
    assert_map(event_map(RELEASED / f"{name}.rigor", leaf=0), truth, 1e-7)


def test_a_released_certificate_with_a_network(monkeypatch):
    # Some starts are nearest at the horizon, and a box with any is given up sooner.
    monkeypatch.setattr(location, "MAX_CELLS", 4)
    path, start = RELEASED / "continuous.rigor", [0.21, -0.09]
    problem = read_problem(container.read(path).source)
    found = event_map(path, at=start).model("x").evaluate(start)
    least = simulate(problem, [start]).values[0, 0]
    assert found.low - 1e-9 <= least <= found.high + 1e-9 and found.width < 0.05


def test_a_result_stands_for_its_certificate(tmp_path):
    problem = rigor.example("decay", tmp_path)
    events = event_map(rigor.certify(problem, tmp_path / "run", jobs=1, report=False), leaf=0)
    assert_map(events, lambda x: (1, x / mp.e), 1e-8)
