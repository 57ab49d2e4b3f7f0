"""Claims for ever, from the problem alone to a certificate that checks."""

import json
import logging
import signal
from functools import partial
from math import exp, log

import numpy as np
import pytest
from forever_support import adder, statement_of
from proving import assert_verdicts, certified, network_of, reasons, require

import rigor
from rigor.errors import InputError
from rigor.search import run
from rigor.witness.writing import write_witness

LOW = require("always", "x <= 2", "low")
SPRING = {"x": [0.9, 1.1], "v": 0}, {"x": "v", "v": "-k*x - v + w"}
UNCERTAIN = {"parameters": {"k": [0.9, 1.1]}, "disturbances": {"w": [-0.01, 0.01]}}
SETTLED = require("always", "abs(x) <= 0.05", "settled", during=[10, "forever"])
PROVED = {
    "noise and a parameter": statement_of(*SPRING, SETTLED, **UNCERTAIN),
    "an equilibrium that moves": statement_of(
        {"x": [0, 0.1]}, {"x": "k^2 - x"}, LOW, parameters={"k": [0.5, 1.3]}
    ),
    "discrete time": statement_of({"x": [0, 1]}, {}, LOW, period=1, update={"x": "cos(x)"}),
    "a late switch": statement_of({"x": [0, 1]}, {"x": "(1.9 if t > 300 else 0) - x"}, LOW),
    "fuel and a count": statement_of(
        {"x": [0, 1], "fuel": 0, "n": 0},
        {"x": "1 - x", "fuel": "sqrt(1 + x^2)"},
        LOW,
        period=0.5,
        update={"n": "n + 1"},
    ),
    "a counter that wraps": statement_of(
        {"x": [0, 1], "n": 0},
        {},
        LOW,
        period=1,
        update={"n": "n + 1 if n < 2 else 0", "x": "x/4 if n > 1.5 else 1.1*x + 0.1"},
    ),
    "a latch": statement_of(
        {"x": [0, 1], "tripped": 0},
        {"x": "1 - x + 9*tripped"},
        LOW,
        period=1,
        update={"tripped": "1 if x > 1.8 else tripped"},
    ),
    "a total that is conserved": statement_of(
        {"x": [0, 1], "y": [1, 2.5]}, {"x": "tanh(y - x)", "y": "-tanh(y - x)"}, LOW
    ),
    "a fast plant": statement_of({"x": [0, 1]}, {"x": "1e6*(1 - x)"}, LOW),
    "a single start": statement_of({"x": 0}, {"x": "1 - x"}, LOW),
    "a limit cycle": statement_of(
        {"x": [0.5, 0.6], "y": 0},
        {"x": "y + x*(1 - x^2 - y^2)", "y": "-x + y*(1 - x^2 - y^2)"},
        LOW,
    ),
    "at some time": statement_of({"x": [0, 1]}, {"x": "1"}, require("sometime", "x >= 100")),
    "a late crossing": statement_of(
        {"x": [0, 1]}, {"x": "1"}, require("crossing", "t >= 98", surface="100 - x")
    ),
}


def certify(statement, folder, **options):
    return certified(statement, folder, **{"report": False, **options})


@pytest.mark.parametrize("name", PROVED)
def test_it_is_proved(name, tmp_path):
    assert certify(PROVED[name], tmp_path).verdict == "proved"


def test_a_sampled_network_in_binary32(tmp_path):
    (network := tmp_path / "net.onnx").write_bytes(
        network_of(([[2.0]], [0.5]), "Tanh", ([[-1.0]], [0.0]), dtype=np.float32)
    )
    ports = {"inputs": ["x + e"], "outputs": ["u"], "period": 0.25, "rounding": "float32"}
    near = require("always", "abs(x + 0.25) <= 0.02", during=[5, "forever"])
    tables = {"controller": {"network": str(network), **ports}}
    tables["disturbances"] = {"e": [-0.01, 0.01]}
    assert certify(statement_of({"x": [-1, 1]}, {"x": "u"}, near, **tables), tmp_path / "out")


@pytest.mark.parametrize(("leak", "verdict"), [(0.5, "proved"), (1.0, "refuted")])
def test_the_memory_is_part_of_the_state(leak, verdict, tmp_path):
    """Without a leak it adds up a small input, and x follows it past the limit."""
    controller = {"inputs": ["0.01"], "outputs": ["u"], "period": 1, "memory": {"h": "next"}}
    statement = statement_of({"x": [0, 1]}, {"x": "u - x"}, LOW, controller=controller)
    result = certify(statement, tmp_path, network=adder(leak), report=True)
    assert result.verdict == verdict and result.tube().states == ("x",)


def test_a_start_that_never_settles_is_refuted_late(tmp_path):
    creep = statement_of({"x": [1, 1.1]}, {"x": "x/1000 + y", "y": "-y"}, LOW)
    creep["initial"]["y"] = 0
    result = certify(creep, tmp_path)
    assert result.shares["unsafe"] == 1
    assert 1000 * log(2) < result.summary["forever"]["followed_until"] < 2000


def test_a_steady_push_is_followed_until_it_does_harm(tmp_path):
    drift = statement_of({"x": 0}, {"x": "w"}, LOW, disturbances={"w": [-0.002, 0.002]})
    assert certify(drift, tmp_path).verdict == "refuted"


def test_the_map_is_a_region_of_attraction(tmp_path):
    wells = statement_of({"x": [-1.7, 2.6]}, {"x": "(x^2 - 1)*x*(x - 1.5)/4"}, LOW)
    result = certify(wells, tmp_path, undecided=0.2)
    assert_verdicts(result, lambda x: x <= 1.5)
    assert len(result.summary["forever"]["sets"]) == 2 and result.shares["undecided"] <= 0.2


def test_a_range_of_parameters_that_is_only_partly_stable(tmp_path):
    gain = statement_of(
        {"x": 1}, {}, LOW, parameters={"k": [0, 3]}, period=1, update={"x": "x*k/2"}
    )
    result = certify(gain, tmp_path, undecided=0.1)
    assert_verdicts(result, lambda k: k <= 2)
    assert result.shares["undecided"] <= 0.1


@pytest.mark.parametrize(
    ("dynamics", "requirement", "reason"),
    [
        ({"x": "sin(t) - x"}, LOW, "holds until t = 256, but the time is read without end"),
        ({"x": "1e-9"}, LOW, "holds until t = 256, but no set was found"),
        ({"x": "-x"}, require("sometime", "x >= 2"), "'r' is not met by t = 256"),
        ({"x": "-x"}, require("crossing", "x >= 2", surface="x + 1"), "'r' is not met by t = 256"),
    ],
)
def test_it_says_how_far_it_got(dynamics, requirement, reason, tmp_path):
    result = certify(statement_of({"x": [0.5, 1]}, dynamics, requirement), tmp_path)
    assert result.shares["undecided"] == 1 and reason in reasons(result)


def test_a_crossing_that_fails_is_a_violation(tmp_path):
    hard = require("crossing", "t <= 5", surface="100 - x")
    assert certify(statement_of({"x": [0, 1]}, {"x": "1"}, hard), tmp_path).shares["unsafe"] == 1


@pytest.fixture(scope="module")
def spring(tmp_path_factory):
    return certify(PROVED["noise and a parameter"], tmp_path_factory.mktemp("spring"), report=True)


def test_the_outputs_show_the_set(spring):
    (found,) = spring.summary["forever"]["sets"]
    low, high = found["ranges"]["x"]
    assert -0.05 < low < -0.01 and 0.01 < high < 0.05 and found["lap"] > 0
    page = (spring.certificate.parent / "report.html").read_text()
    assert "The region of attraction" in page and "The set: v against x" in page
    assert "at every time from 10 on" in page and "past the horizon" not in page
    assert spring.tube("x + v").times[-1, 1] == spring.summary["forever"]["followed_until"]
    assert 0 < spring.margins["settled"] < 0.04


def test_what_needs_a_horizon_refuses_by_name(spring, tmp_path):
    for refused in (
        lambda: rigor.estimate(spring.problem),
        lambda: rigor.compare(spring),
        lambda: rigor.event_map(spring),
        lambda: write_witness(spring, tmp_path / "witness"),
    ):
        with pytest.raises(InputError, match="forever"):
            refused()


def test_diff_ignores_how_long_runs_were_followed(spring, tmp_path):
    slower = statement_of(SPRING[0], {"x": "v", "v": "-k*x - 0.9*v + w"}, LOW, SETTLED, **UNCERTAIN)
    changes = rigor.diff(spring, certify(slower, tmp_path / "slower")).changes
    assert (changes.plant, changes.requirements) == (("the dynamics of v",), ("low",))
    until = spring.summary["forever"]["followed_until"]
    finite = PROVED["noise and a parameter"] | {"horizon": until}
    finite["require"] = [SETTLED | {"during": [10, until]}]
    changes = rigor.diff(spring, certify(finite, tmp_path / "finite")).changes
    assert (changes.plant, changes.requirements) == (("the horizon",), ("settled",))


def test_a_simulation_goes_on_until_it_fails_or_rests(caplog):
    creep = statement_of({"x": [1, 1.1], "y": 1}, {"x": "x/1000", "y": "-y"}, LOW)
    with caplog.at_level(logging.INFO):
        found = rigor.simulate(creep, samples=3)
    assert found.violated.all() and "runs are followed to t = " in caplog.text
    path = rigor.simulate(statement_of({"x": 0}, {"x": "(1 - x)/100"}, LOW)).trajectory()
    assert path.states["x"][-1] == pytest.approx(1 - exp(-path.times[-1] / 100)) == pytest.approx(1)


def test_a_run_that_is_stopped_resumes(tmp_path, monkeypatch):
    wells = statement_of({"x": [0.5, 2.6]}, {"x": "(x - 1)*(x - 1.5)*(3 - x)"}, LOW)
    certify_in = partial(certify, wells, undecided=0.2)
    whole, solve, count = certify_in(tmp_path / "whole"), run.solve, iter(range(99))

    def stopping(*arguments):
        if next(count) == 2:
            signal.raise_signal(signal.SIGINT)
        return solve(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "solve", stopping)
        certify_in(tmp_path / "parts")
    assert rigor.check(tmp_path / "parts" / "certificate.rigor", jobs=1)
    for _ in range(2):
        resumed = certify_in(tmp_path / "parts", resume=True)
        assert resumed.certificate.read_bytes() == whole.certificate.read_bytes()
    assert json.loads((tmp_path / "parts" / "summary.json").read_text())["run"]["resumed_tasks"]


def test_no_time_at_all_leaves_a_certificate(tmp_path):
    result = certify(PROVED["noise and a parameter"], tmp_path, budget=0, report=True)
    assert (result.verdict, result.finished) == ("undecided", False)
