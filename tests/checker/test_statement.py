"""`certify` and `check` echo the whole problem."""

from dataclasses import replace

import pytest
from proving import network_of, require, write_problem

import rigor
from rigor.checker import statement
from rigor.checker.statement import problem_rows
from rigor.cli import main
from rigor.model.problem import Rounding

EVERYTHING = '''\
name = "everything"
description = """Two
lines."""
horizon = "2*half"

[constants]
half = 0.50
limit = "1/4 + half"
turn = "2*pi"
unused = "sin(exp(5000))"

[parameters]
mass = [1, "1 + half"]
drag = [3, 3]

[disturbances]
gust = ["-half", 0.25]
bias = [1, 1]

[initial]
x = [1, 2]
v = "2*mass"
w = "half/4"
last = [7, 7]

[controller]
network = "net.onnx"
inputs = ["speed + gust", "x"]
outputs = ["u"]
period = 0.25

[definitions]
speed = "v - w"

[dynamics]
x = "speed"
v = "(u - drag*v)/mass + gust*bias"
w = "turn"

[update]
last = "u"

[distribution]
x = { mean = 1.5, sigma = "1/8" }

[units]
x = "m"

[[require]]
name = "low"
when = "always"
condition = "x <= limit"
'''
UNDERSTOOD = [
    ("problem", "everything"),
    ("description", "Two lines."),
    ("constant", "half = 0.50"),
    ("constant", "limit = 1/4 + half = 0.75"),
    ("constant", "turn = 2*pi = 6.283185307179586"),
    ("constant", "unused = sin(exp(5000))"),
    ("domain", "mass in [1, 1.5], x in [1, 2]"),
    ("parameter", "mass in [1, 1.5], constant in time"),
    ("parameter", "drag = 3, constant in time"),
    ("start", "v = 2*mass"),
    ("start", "w = half/4 = 0.125"),
    ("start", "last = 7"),
    ("distribution", "mass is uniform over its range, and independent of the other axes"),
    (
        "distribution",
        "x is normal, with mean 1.5 and sigma 0.125, and independent of the other axes",
    ),
    ("disturbance", "gust is any signal with values in [-0.5, 0.25]"),
    ("disturbance", "bias = 1 at all times"),
    ("horizon", "1"),
    ("period", "0.25"),
    ("inputs", "speed + gust, x"),
    ("outputs", "u"),
    ("feedback", "sampled at each multiple of the period, and held in between"),
    ("rounding", "none: the network is evaluated in real numbers"),
    ("definition", "speed = v - w"),
    ("dynamics", "x' = speed"),
    ("dynamics", "v' = (u - drag*v)/mass + gust*bias"),
    ("dynamics", "w' = turn"),
    ("dynamics", "last' = 0"),
    ("update", "last becomes u"),
    ("updates", "all at once, at each multiple of the period before the horizon"),
    ("requirement", "low: always during [0, 1], x <= limit"),
    ("units", "x in m; labels only, which change no number"),
]


@pytest.fixture
def everything(tmp_path):
    (tmp_path / "net.onnx").write_bytes(network_of(([[-1, 2]], [0]), inputs=2))
    (tmp_path / "problem.toml").write_text(EVERYTHING)
    return rigor.load_problem(tmp_path / "problem.toml")


def test_every_section_has_its_rows(everything):
    assert [row for row in problem_rows(everything) if "sha256" not in row.text] == UNDERSTOOD


def test_rounding_comes_with_its_assumptions(everything):
    rows = problem_rows(replace(everything, rounding=Rounding(("One.", "Two."))))
    assert dict(rows)["rounding"].startswith("float32")
    assert [text for label, text in rows if label == "assumption"] == ["One.", "Two."]


def test_a_long_chain_of_constants_is_not_evaluated_to_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(statement, "_MAX_EVALUATED_NODES", 20)
    chain = {"c0": 1} | {f"c{i + 1}": f"sin(c{i})" for i in range(30)}
    low = require("end", "x <= 1")
    path = write_problem(tmp_path, 1, {"x": 1}, {"x": "-x"}, low, constants=chain)
    texts = [text for label, text in problem_rows(rigor.load_problem(path)) if label == "constant"]
    assert texts[1] == "c1 = sin(c0) = 0.8414709848078965" and texts[-1] == "c30 = sin(c29)"


@pytest.mark.parametrize("terminal", [False, True])
def test_both_commands_print_the_same_problem(tmp_path, capsys, monkeypatch, terminal):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.setattr("sys.stdout.isatty", lambda: terminal)
    problem = 1, {"x": [1, 2]}, {"x": "u"}, require("end", "x <= limit")
    ports = {"inputs": ["x"], "outputs": ["u"], "output": "v1"}
    network = network_of(([[-1]], [0]))
    path = write_problem(
        tmp_path, *problem, network=network, controller=ports, constants={"limit": "3/4"}
    )
    assert main(["certify", str(path), "--out", str(tmp_path), "--no-report"]) == 0
    certified = capsys.readouterr().out
    assert main(["check", str(tmp_path / "certificate.rigor")]) == 0
    echo = capsys.readouterr().out.partition("claimed shares:")[0]
    assert "limit = 3/4 = 0.75\n" in echo and "continuous" in echo and "output 'v1'" in echo
    assert echo in certified and certified.startswith("problem:" if terminal else "verdict:")
