"""Tubes and reports of real runs."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from report_samples import certificate_of, words, written
from stepping import stages

import rigor
from rigor.loading.problems import load_problem
from rigor.model.expression import parse_expression
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.proof.cover import unit_box
from rigor.proof.records import Leaf
from rigor.reporting.tubes import ROWS, Tubes
from rigor.simulation.signals import RandomSignals
from rigor.simulation.simulate import domain_box, trajectory

SPRING = """
name = "spring"
description = "A mass on a <b>spring</b>."
horizon = 4
constants = { stop = 1.25 }
initial = { x = [0.8, 1.2], v = [-0.3, 0.9], clock = 1 }
dynamics = { x = "v", v = "-x - 0.4*v", clock = "2" }
units = { x = "m", v = "m/s", t = "s" }
require = [
  { name = "speed", when = "always", condition = "-2 <= v <= 2" },
  { name = "travel", when = "always", condition = "x <= stop" },
]
[distribution]
x = { mean = 1, sigma = 0.04 }
"""
HOPS = """
name = "hops"
horizon = 3
period = 1
initial = { x = [-1, 2] }
update = { x = "x/4 - 1 if x > 0 else x/2 + 3" }
require = [{ name = "small", when = "end", condition = "x <= 9" }]
"""
GUSTS = """
name = "gusts"
horizon = 4
initial = { x = [1, 1.1], v = 0 }
dynamics = { x = "v", v = "-x - v + w" }
disturbances = { w = [-0.1, 0.1] }
require = [{ name = "near", when = "end", condition = "x <= -0.1" }]
"""
KICKS = """
name = "kicks"
horizon = 2
period = 0.5
initial = { x = [1, 2], v = 0 }
dynamics = { x = "v" }
update = { v = "v/2 - x" }
require = [{ name = "near", when = "always", condition = "x <= 3" }]
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folders = {}
    texts = {"spring": SPRING, "hops": HOPS, "gusts": GUSTS, "kicks": KICKS}
    for name, text in (texts | {"mild": GUSTS.replace("<= -0.1", "<= 3")}).items():
        folders[name] = folder = tmp_path_factory.mktemp(name)
        (folder / "problem.toml").write_text(text)
        rigor.certify(folder / "problem.toml", folder, jobs=1, undecided=0.2, progress=False)
    return folders


def require_inside(problem, tube):
    """Trajectories from the corners of the tube's box, and from within it."""
    (low, high), generator = domain_box(problem).T, np.random.default_rng(0)
    first, last = np.array(unit_box(tube.path, len(low)), dtype=float).T
    assert len(tube.times) == ROWS and np.isfinite([tube.low, tube.high]).all()
    for number in range(12):
        unit = first + (last - first) * generator.uniform(-0.5, 1.5, len(low)).clip(0, 1)
        signals = RandomSignals().signals(problem, number) if problem.disturbances else None
        times, states = trajectory(problem, low + (high - low) * unit, signals=signals)
        at, rows = np.nonzero(
            (tube.times[:, 0] <= times[:, None]) & (times[:, None] <= tube.times[:, 1])
        )
        assert (tube.low[rows] - 1e-9 <= states[at]).all()
        assert (states[at] <= tube.high[rows] + 1e-9).all()


@pytest.mark.parametrize("name", ["spring", "hops", "mild", "kicks"])
def test_tubes_hold_the_trajectories(runs, name):
    certificate = container.read(runs[name] / "certificate.rigor")
    problem, tubes = read_problem(certificate.source), Tubes(certificate)
    whole, part = tubes.over(), tubes.over(certificate.leaves[-1].path + "AaA")
    assert whole.states == tuple(problem.initial)
    require_inside(problem, whole)
    require_inside(problem, part)
    assert (part.high - part.low)[0, 0] < (whole.high - whole.low)[0, 0]


def test_leaves_that_are_halved_in_flight(runs):
    certificate = container.read(runs["kicks"] / "certificate.rigor")
    (leaf,), problem = certificate.leaves, read_problem(certificate.source)
    early, late = leaf.steps[:2], leaf.steps[2:]
    halves = tuple(Leaf(path, stages(early) + stages(late, path), leaf.cells) for path in "aA")
    tubes = Tubes(replace(certificate, leaves=halves))
    for path in ("", "a", "A", "Aa"):
        require_inside(problem, tubes.over(path))
    assert (tubes.over("a").high[0, 0], tubes.over("A").low[0, 0]) == pytest.approx(
        (1.5, 1.5), abs=0.1
    )
    lame = Tubes(replace(certificate, leaves=(halves[0], replace(halves[1], stages=()))))
    assert (len(lame.over().times), len(lame.over("a").times)) == (0, ROWS)


def test_a_tube_ends_at_a_step_that_fails_and_gives_up_when_it_has_no_time(runs):
    certificate = container.read(runs["kicks"] / "certificate.rigor")
    (leaf,) = certificate.leaves
    wrong = replace(leaf, stages=stages([*leaf.steps[:-1], leaf.steps[-1]._replace(length=9.0)]))
    assert 0 < len(Tubes(replace(certificate, leaves=(wrong,))).over().times) < ROWS
    with pytest.raises(TimeoutError):
        Tubes(certificate).over(seconds=-1)


def test_an_undefined_expression_leaves_the_states_enclosed(runs):
    certificate = container.read(runs["hops"] / "certificate.rigor")
    logarithm = parse_expression("log(x)", read_problem(certificate.source).names)
    tube = Tubes(certificate, {"log": logarithm}).over()
    assert np.isfinite(tube.low[:, 0]).all() and tube.low[0, 1] == -np.inf


def titles(folder, section):
    page = (folder / "report.html").read_text("utf-8")
    return re.findall("<title>(.*?)</title>", page.split(f"<h2>{section}")[1].split("<h2>")[0])


def test_the_report_names_and_plots_the_requirement_that_fails(runs, tmp_path):
    rigor.report(runs["spring"] / "certificate.rigor", tmp_path, check=True, jobs=1)
    text = words(tmp_path)
    first_screen = text.split("Which starts are safe")[0]
    for phrase in [
        "of the domain, by volume, violates “travel”. A mass on a <b>spring</b>.",
        "x <= stop at every time in [0, 4] s violated ≤ 1.25 m",
        "≥ -2 m/s, ≤ 2 m/s",
        "Probability of a safe start [0.",
        "Monte Carlo runs",
    ]:
        assert phrase in first_screen
    assert titles(tmp_path, "Counterexample") == ["travel: at every time in [0, 4] s"]
    assert titles(tmp_path, "Trajectories") == [
        "speed: at every time in [0, 4] s",
        "v (m/s) against x (m)",
        "clock",
    ]
    for phrase in [
        "stop = 1.25",
        "v' = -x - 0.4*v",
        "x is normal",
        "trajectory from the whole domain",
    ]:
        assert phrase in text
    assert "x (m)" in (tmp_path / "map.svg").read_text("utf-8")


def test_the_counterexample_is_simulated_under_its_own_signals(runs):
    folder = runs["gusts"]
    summary, text = json.loads((folder / "summary.json").read_text()), words(folder)
    assert summary["violated"] == ["near"] and summary["counterexample_signals"]["w"]["values"]
    assert float(re.search(r"Simulated margin near (\S+)", text)[1]) > -0.1
    assert titles(folder, "Counterexample")[-1] == "w"
    assert "under some disturbance" in text and "w is any signal with values in [-0.1, 0.1]" in text
    assert "rigor simulate PROBLEM --signals summary.json" in text


def test_a_proof_opens_on_its_margins_and_says_what_it_leaves_out(runs, tmp_path):
    assert re.search(r"proved ≤ 3 ≤ 2\.\d+ maximum over time ≥ 0\.\d+", words(runs["kicks"]))
    assert "v becomes v/2 - x" in words(runs["kicks"])
    certificate = container.read(runs["kicks"] / "certificate.rigor")
    written(tmp_path, read_problem(certificate.source), certificate, tube_seconds=0)
    assert "No certified bands are drawn: there was no time" in words(tmp_path)


def test_the_assumptions_of_binary32_are_stated(tmp_path):
    source = load_problem(Path(rigor.__file__).parent / "examples" / "cw_a.toml").source
    text = source.text.replace(b"[controller]", b'[controller]\nrounding = "float32"')
    problem = read_problem(replace(source, text=text))
    report = words(written(tmp_path, problem, certificate_of(problem, [("", "safe")])))
    assert problem.rounding.assumptions and all(s in report for s in problem.rounding.assumptions)
    assert "binary32 rounding is inside the claim" in report
    assert "Rounding on a flight computer is outside" not in report
