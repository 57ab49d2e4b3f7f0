"""What is claimed under noise, what `check` rejects, and what refuses noise by name."""

import json
from collections import Counter
from fractions import Fraction

import pytest
import random_noise
from noisy import EVEN, LEG, STANDARD, noisy
from rigor_referee import verdicts
from rigor_referee.errors import RefusedError
from scipy.special import ndtr
from stepping import stages, step

import rigor
from rigor.cli import main
from rigor.loading.scaling import scaled
from rigor.proof import container
from rigor.proof.backends import backend_for
from rigor.proof.charts.proof import ChartProof
from rigor.proof.charts.records import Monomials
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Cell, Certificate, Counterexample, Leaf, Probability, Stage
from rigor.proof.system import system_for
from rigor.proof.wide import noise
from rigor.proof.wide.records import WIDE, TargetSet
from rigor.search.charts.flow import blank_chart
from rigor.writers.certificate import write_certificate

WALK = {"horizon": 40, "initial": {"x": [-1, 1]}, "update": {"x": "0.9*x + w"}}
# x ends with a deviation of 2.294.
NEAR, TIGHT = noisy("abs(x) <= 13", **WALK), noisy("abs(x) <= 11.1", **WALK)
SAFE, FLIGHT = (Cell("", "safe"),), (Stage("", (LEG,), WIDE),)


def certified(problem, tmp_path, **options):
    result = rigor.certify(problem, tmp_path / "out", jobs=1, **{"report": False} | options)
    checked = rigor.check(result.certificate, jobs=1)
    assert checked and checked.risk == result.risk == result.summary["risk"], checked.message
    return result


@pytest.fixture
def fault(tmp_path):
    """Why a certificate of one leaf is rejected, or "" if it is valid."""

    def message(problem, flow=FLIGHT, cells=SAFE, verdict="proved", example=None, odds=None):
        source, leaves = rigor.load_problem(problem).source, (Leaf("", flow, cells),)
        certificate = Certificate(source, "binary64", 53, verdict, leaves, example, "", odds)
        write_certificate(certificate, tmp_path / "c.rigor")
        result = rigor.check(tmp_path / "c.rigor", jobs=1)
        return "" if result else result.message

    return message


def test_the_risk_stands_beside_the_verdict(tmp_path, capsys):
    result, words = certified(NEAR, tmp_path, report=True), "roved at a risk of 1e-06"
    assert result.risk == 1e-6 and result.summary["monte_carlo_runs"] == 2_995_731
    page = (tmp_path / "out/report.html").read_text()
    assert words in repr(result) and words in page and "about 3,000,000" in page
    assert words in (tmp_path / "out/map.svg").read_text()
    assert main(["check", str(result.certificate), "--jobs", "1", "--arithmetic", "arb"]) == 0
    printed = capsys.readouterr().out
    assert words in printed.splitlines()[-1] and "w is normal, with mean 0 and sigma 1" in printed


def test_a_failure_just_above_the_risk_is_not_proved(tmp_path):
    assert 1e-6 < 2 * ndtr(-11.1 / 2.294) < 1.5e-6
    result = certified(TIGHT, tmp_path)
    (group,) = result.summary["undecided"]
    assert result.verdict == "undecided" and result.summary["monte_carlo_runs"] is None
    assert result.summary["leaves"] == 1
    assert group["cause"] == "noise" and "larger risk" in group["advice"]


@pytest.mark.parametrize("disturbed", [False, True])
def test_unsafe_starts_and_probabilities_leave_room_for_the_noise(tmp_path, disturbed):
    tables = {"initial": {"x": [0, 1]}, "distribution": {}, "noise": {"w": {"sigma": 0.01}}}
    tables |= {"disturbances": {"d": [-1e-9, 1e-9] if disturbed else [0, 0]}}
    problem = noisy("x <= 0.6", risk="0.01", update={"x": "x + w + d"}, **tables)
    result = certified(problem, tmp_path, undecided=0.06)
    assert ndtr((float(result.counterexample["x"]) - 0.6) / 0.01) > 0.99
    assert 0.5 < result.shares["safe"] <= 0.6 - 0.0232 and 0.3 < result.shares["unsafe"] < 0.4
    for name, (low, _) in result.probability.items():
        assert 0.98 * result.shares[name] < low <= 0.99 * (result.shares[name] + 1e-6)


def test_uniform_noise_is_never_worse_than_its_range(tmp_path):
    updates = {"x": "0.2*x - 0.2*y + w", "y": "0.2*x + 0.2*y"}
    problem = noisy("x - y <= 1.2", horizon=20, noise={"w": EVEN}, update=updates)
    result = certified(problem, tmp_path)
    assert result and not container.read(result.certificate).leaves[0].stages[0].steps[0].pooled


def test_a_switch_on_a_noisy_sensor(tmp_path):
    updates = {"x": "0.5*x + 0.01*w + (0.1 if x + w > 0 else -0.1)"}
    problem = noisy("abs(x) <= 0.4", "always", horizon=30, update=updates)
    assert certified(problem, tmp_path)


def test_a_forged_verdict_or_bound_is_rejected(fault):
    assert fault(NEAR) == ""
    assert "safe is not proved" in fault(TIGHT)
    assert "safe is not proved" in fault(NEAR | {"risk": "1e-8"})
    assert "bound rule" in fault(NEAR, cells=(Cell("", "safe", {"r": (None, 11.1)}),))


def test_a_start_that_only_might_fail_is_no_counterexample(fault):
    example = Counterexample({}, (LEG,), {}, ("r",), WIDE)
    refuted = {"flow": (), "cells": (Cell("", "undecided"),), "verdict": "refuted"}
    assert fault(noisy("x >= 6"), example=example, **refuted) == ""
    assert "unsafe is not proved" in fault(noisy("x <= 4.8"), example=example, **refuted)


def test_a_probability_must_include_the_risk(fault):
    problem = NEAR | {"risk": "0.01", "distribution": {}}
    assert fault(problem, odds=Probability(0.9899, 0.0)) == ""
    assert "probability rule" in fault(problem, odds=Probability(0.9901, 0.0))


def test_a_set_cannot_have_terms_for_noise(fault):
    def through(*centre):
        into = TargetSet((centre,), ((),), (9.0,))
        return fault(NEAR, (Stage("", (LEG._replace(until=1, into=into), LEG), WIDE),))

    assert through(0.0, 0.9) == ""
    assert "the set does not fit" in through(0.0, 0.9, 1.0)


def test_the_step_rule_refuses_noise(fault):
    assert "only the wide flow takes [noise]" in fault(NEAR, stages([step()] * 40))


def test_charts_refuse_noise():
    problem = noisy(initial={"x": [0, 1]}, dynamics={"x": "w"})
    system = system_for(rigor.load_problem(problem).source, backend_for())
    with pytest.raises(rigor.EnclosureError, match=r"\[noise\]"):
        ChartProof(system, box_of_path(system.problem, ""), blank_chart(Monomials((1,), 1)))


def test_all_else_refuses_noise_by_name(tmp_path, capsys):
    result = certified(NEAR, tmp_path)
    for attempt in (
        lambda: rigor.estimate(NEAR),
        lambda: rigor.compare(result.certificate),
        lambda: rigor.event_map(result.certificate),
    ):
        with pytest.raises(rigor.InputError, match=r"\[noise\]"):
            attempt()
    with pytest.raises(RefusedError, match=r"noise|risk"):
        verdicts.load(result.problem.source.text, None)
    assert main(["witness", str(result.certificate), "--out", str(tmp_path / "w")]) == 2
    assert "no witness can be written" in capsys.readouterr().err


def test_events_are_not_proved_under_noise(tmp_path):
    event = {"name": "e", "surface": "5 - x", "set": {"x": "0"}}
    with pytest.raises(rigor.InputError, match=r"\[noise\].*\[\[event\]\]"):
        certified(noisy(event=[event]), tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk": None}, r"\[noise\]: it needs a `risk`"),
        ({"noise": None, "update": {"x": "x"}}, r"risk: it needs \[noise\]"),
        ({"risk": 0}, "risk: must be positive"),
        ({"risk": 0.5}, "risk: must be a probability"),
        ({"risk": 1e-101}, "risk: must be a probability"),
        ({"period": None, "update": None, "dynamics": {"x": "w"}}, r"noise\]: it needs a `period`"),
        ({"horizon": "forever"}, r'"forever" cannot go with \[noise\]'),
        ({"noise": {"w": [-1, 1]}}, r"\[noise\] w: expected \{ sigma"),
        ({"noise": {"w": {"sigma": 0}}}, r"\[noise\] w: sigma: must be positive"),
        ({"noise": {"w": {"std": 1}}}, r"\[noise\] w: unknown key 'std'"),
        ({"noise": {"w": {"mean": 1}}}, "expected either"),
        ({"noise": {"w": STANDARD | EVEN}}, "expected either"),
        ({"noise": {"w": {"uniform": [1, 0]}}}, "is reversed"),
        ({"parameters": {"p": [1, 2]}, "noise": {"w": {"sigma": "p"}}}, "must be a constant"),
        ({"disturbances": {"w": [0, 1]}}, "already defined"),
        ({"initial": {"x": "w"}}, "a start cannot depend on the noise 'w'"),
        ({"require": noisy("x <= w")["require"]}, "cannot use the noise 'w'"),
        ({"dynamics": {"x": "1 if w > 0 else 0"}}, "depends on 'w'"),
    ],
)
def test_what_has_no_one_meaning_is_refused(changes, message):
    with pytest.raises(rigor.InputError, match=message):
        rigor.load_problem(noisy() | changes)


def test_a_constant_may_be_called_risk():
    assert rigor.load_problem(noisy(risk="risk/2", constants={"risk": 0.1})).risk
    calm = {"risk": None, "noise": None, "constants": {"risk": 2, "w": 1}}
    assert rigor.load_problem(noisy("x <= risk") | calm).risk is None


def test_simulate_draws_anew_at_each_sample_and_holds():
    laws = {"w": {"mean": 1, "sigma": 2}, "n": {"uniform": [0, 6]}}
    tables = {"dynamics": {"x": "w + n + d"}, "disturbances": {"d": [0, 2e-9]}}
    problem = rigor.load_problem(noisy(horizon=8.5, noise=laws, **tables))
    runs = rigor.simulate(problem, samples=2000, seed=1)
    assert runs.values["r"].mean() == pytest.approx(34, abs=0.6)
    assert runs.values["r"].var() == pytest.approx(7 * 8.25, rel=0.1)
    path, signals = runs.trajectory(7), runs.signals(7)
    assert path.states["x"][-1] == pytest.approx(runs.values["r"][7])
    assert len(set(path.disturbances["w"])) == 9
    assert rigor.simulate(problem, signals=signals).values["r"][0] == runs.values["r"][7]
    ends = [rigor.simulate(problem, seed=seed).values["r"][0] for seed in (0, 0, 1)]
    assert ends[0] == ends[1] != ends[2]
    assert rigor.simulate(problem, signals="middle").values["r"][0] == pytest.approx(34)


def test_the_envelope_scales_noise_that_is_named(tmp_path):
    laws = {"w": {"mean": 1, "sigma": "sqrt(2)"}, "n": {"uniform": [0, 4]}}
    problem = rigor.load_problem(noisy(noise=laws, update={"x": "w + n"}))
    assert scaled(problem, laws, Fraction(1, 2)).written["noise"] == {
        "w": "{ mean = 1, sigma = (0.5)*(sqrt(2)) }",
        "n": "{ uniform = [1, 3] }",
    }
    assert not scaled(problem, laws, Fraction(0)).noise
    rigor.envelope(noisy("x <= 2.6"), tmp_path, scale="w", jobs=1, report=False)
    found = json.loads((tmp_path / "envelope.json").read_text())
    assert 0.49 < found["proved"] < 2.6 / 4.753 and found["refuted"] is None


def test_diff_sees_a_change_of_risk(tmp_path):
    problems = NEAR, NEAR | {"risk": "1e-3", "noise": {"w": EVEN}}
    old, new = (certified(each, tmp_path / str(i)).certificate for i, each in enumerate(problems))
    assert set(rigor.diff(old, new).changes.plant) == {"the noise w", "the risk"}


@pytest.mark.parametrize("number", range(6))
def test_a_random_case(number, tmp_path):
    assert random_noise.run_case(number, tmp_path, Counter()) == []


def test_the_campaign_notices_a_short_ball(tmp_path, monkeypatch):
    usual = noise.hold
    monkeypatch.setattr(noise, "hold", lambda *x: usual(*x[:4], 0.9 * x[4], *x[5:]))
    assert any(random_noise.run_case(number, tmp_path, Counter()) for number in range(12))
