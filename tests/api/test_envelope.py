"""The envelope, on problems whose critical factor is known."""

import json
import math
import pickle
from fractions import Fraction

import pytest

import rigor
from rigor.cli.program import main
from rigor.loading.scaling import pinned, scaled
from rigor.model.graph import rational
from rigor.simulation.simulate import domain_box


def drift(limit, **tables):
    """x ends at x + p, and the limit is met at the factor (limit - 1.5) / 0.75."""
    return {
        "name": "drift",
        "horizon": 1,
        "parameters": {"p": (-0.25, 0.25)},
        "initial": {"x": (1, 2)},
        "dynamics": {"x": "p"},
        "require": [{"name": "low", "when": "end", "condition": f"x <= {limit}"}],
    } | tables


def envelope(problem, out, **options):
    return rigor.envelope(problem, out, jobs=1, report=False, **options)


@pytest.mark.parametrize(
    ("limit", "scale", "critical"),
    [(1.7, None, 0.2 / 0.75), (4, None, 2.5 / 0.75), (2.1, "p", 0.4), (2.1, ["x"], 0.7)],
)
def test_the_factors_bracket_the_critical_one(tmp_path, limit, scale, critical):
    found = envelope(drift(limit), tmp_path, scale=scale)
    assert 0.95 * critical < found.proved <= critical < found.refuted < 1.05 * critical
    written = json.loads((tmp_path / "envelope.json").read_text())
    assert written == {"proved": found.proved, "refuted": found.refuted}
    proof, problem = tmp_path / "certificate.rigor", tmp_path / "problem.toml"
    assert rigor.check(proof, problem=problem, expect="proved", jobs=1)
    assert rigor.check(tmp_path / "counterexample.rigor", expect="refuted", jobs=1)
    p, x = (float(found.counterexample[name]) for name in "px")
    assert x + p > limit
    assert abs(p) <= 0.25 * (1 if scale == ["x"] else found.refuted)
    assert abs(x - 1.5) <= 0.5 * (1 if scale == "p" else found.refuted) + 1e-15
    widths = domain_box(rigor.load_problem(problem)) @ [-1, 1]
    expected = [0.5 * (1 if scale == ["x"] else found.proved), 1 if scale == "p" else found.proved]
    assert widths == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(found)).proved == found.proved


def test_a_disturbance_is_scaled(tmp_path):
    problem = drift(2.3, parameters=None, disturbances={"p": (-1, 1)})
    found = envelope(problem, tmp_path, scale="p")
    assert 0.25 < found.proved <= 0.3 < found.refuted < 0.35


def test_a_nominal_start_that_fails(tmp_path):
    law = {"x": {"mean": 1.5, "sigma": 0.1}}
    found = envelope(drift(1.4, distribution=law), tmp_path)
    assert (found.proved, found.refuted, found.result.verdict) == (None, 0, "refuted")


def test_a_problem_that_never_fails_replaces_an_earlier_envelope(tmp_path):
    envelope(drift(1.7), tmp_path)
    found = envelope(drift(1e4), tmp_path)
    assert (found.proved, found.refuted) == (1000, None)
    assert not (tmp_path / "counterexample.rigor").exists()


def test_no_time_gives_no_factor(tmp_path):
    found = envelope(drift(1.7), tmp_path, budget=0)
    assert (found.proved, found.refuted, found.result.verdict) == (None, None, "undecided")


def test_ends_are_scaled_exactly():
    problem = rigor.load_problem(
        drift(9, parameters={"p": ("-1/3", 0.1)}, initial={"x": (1e-7, "pi/8")})
    )
    half = scaled(problem, ["p", "x"], Fraction(1, 2))
    ends = rational(half.domain[0].low), rational(half.domain[0].high)
    assert ends == (Fraction(-9, 40), Fraction(-1, 120))
    assert domain_box(half)[1] == pytest.approx(
        [math.pi / 32 + 0.75e-7, 3 * math.pi / 32 + 0.25e-7]
    )
    point = pinned(problem, ["p"], Fraction(1, 2), {"p": Fraction(2), "x": Fraction(-1)})
    assert not point.domain and rational(point.names["p"]) == ends[1]


@pytest.mark.parametrize("scale", ["q", "", [], "x,,p"])
def test_an_unknown_name_is_refused(tmp_path, scale):
    with pytest.raises(rigor.InputError, match=r"scale: .* is no range or disturbance"):
        envelope(drift(2), tmp_path, scale=scale)


def test_the_user_s_problem_is_never_replaced(tmp_path):
    (own := tmp_path / "problem.toml").write_bytes(text := rigor.load_problem(drift(2)).source.text)
    with pytest.raises(rigor.InputError, match="it would be replaced"):
        envelope(drift(2), tmp_path)
    (tmp_path / "envelope.json").write_text("{}")
    with pytest.raises(rigor.InputError, match="would replace it"):
        envelope(own, tmp_path)
    assert own.read_bytes() == text


def test_the_command_copies_the_network(tmp_path, capsys):
    problem, out = rigor.example("pendulum", tmp_path), tmp_path / "out"
    assert main(f"envelope {problem} --out {out} --jobs 1 --cpu-budget 2".split()) == 0
    assert "times them, by upright" in capsys.readouterr().out
    assert rigor.check(out / "certificate.rigor", problem=out / "problem.toml", expect="proved")
    assert "Proved: every start" in (out / "report.html").read_text()
