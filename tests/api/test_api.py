"""The Python interface."""

import dataclasses
import json
import math
import shutil
from dataclasses import replace

import pytest
from running import undisturbed, write_logistic
from stepping import stages

import rigor
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.proof import container
from rigor.proof.records import Cell
from rigor.writers.certificate import write_certificate


@pytest.fixture
def certificate(tmp_path):
    (path := tmp_path / "certificate.rigor").write_bytes(undisturbed()[0])
    return path


@pytest.fixture
def decay(tmp_path):
    return rigor.example("decay", tmp_path)


def with_last_leaf(path, change):
    contents = container.read(path)
    *others, last = contents.leaves
    write_certificate(replace(contents, leaves=(*others, change(last))), path)
    return last.path


def test_every_public_name_is_there():
    assert all(getattr(rigor, name) is not None and name in dir(rigor) for name in rigor.__all__)
    with pytest.raises(AttributeError, match="certfy"):
        _ = rigor.certfy


def test_certify_without_a_folder_still_writes_a_certificate(decay):
    result = rigor.certify(rigor.load_problem(decay))
    try:
        assert result.verdict == "refuted" and result.finished and not result
        assert result.shares["safe"] <= math.e / 2 - 1 <= 1 - result.shares["unsafe"]
        assert float(result.counterexample["x"]) > math.e / 2
        assert result.summary == json.loads(
            result.certificate.with_name("summary.json").read_text()
        )
        assert rigor.check(result.certificate, problem=decay).verdict == "refuted"
    finally:
        shutil.rmtree(result.certificate.parent)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.verdict = "proved"
    with pytest.raises(TypeError):
        result.shares["safe"] = 1


def test_a_sample_is_valid_but_gives_no_verdict(certificate, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "rigor.proof.verdict.check_leaf",
        lambda _, leaf: drawn.append(leaf.path) or len(leaf.cells),
    )
    for _ in range(20):
        result = rigor.check(certificate, sample=1, jobs=1)
        assert (result.valid, result.complete, result.verdict) == (True, False, None) and not result
    # Each time, one at random and the counterexample's.
    assert 20 < len(drawn) <= 40 and len(set(drawn)) > 2


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_false_claim_is_named(certificate, jobs):
    false = Cell("", "unsafe", {"low": (None, 0.5)})
    path = with_last_leaf(certificate, lambda leaf: replace(leaf, cells=(false,)))
    result = rigor.check(certificate, jobs=jobs)
    assert (result.valid, result.verdict, bool(result)) == (False, None, False)
    assert f"leaf {path!r}" in result.message and "bound rule" in result.message


@pytest.mark.parametrize("answer", [None, 0, math.nan])
def test_a_leaf_that_comes_back_short_is_not_valid(certificate, monkeypatch, answer):
    monkeypatch.setattr("rigor.proof.verdict.check_leaf", lambda *_: answer)
    with pytest.raises(RuntimeError, match="neither proved nor rejected"):
        rigor.check(certificate, jobs=1)


def test_a_lost_leaf_is_not_valid(certificate, monkeypatch):
    everything = rigor.runtime.pool.Workers.map
    monkeypatch.setattr("rigor.runtime.pool.Workers.map", lambda w, tasks: everything(w, tasks[1:]))
    with pytest.raises(RuntimeError, match="1 leaves"):
        rigor.check(certificate, jobs=1)


def test_too_many_monomials_are_refused(tmp_path, monkeypatch):
    path = rigor.certify(rigor.example("laub_loomis", tmp_path), tmp_path, budget=0).certificate
    ones = (1,) * 8
    step = Step(None, (), Shape(ones, 64, ones, 1), 1)
    with_last_leaf(path, lambda leaf: replace(leaf, stages=stages([step])))
    with pytest.raises(rigor.InputError, match="limit on monomials: a product"):
        rigor.check(path)
    # The kernels' own limit is a refusal too.
    monkeypatch.setattr("rigor.proof.verdict._limit_products", lambda _: None)
    with pytest.raises(rigor.InputError, match="limit on monomials"):
        rigor.check(path)


def test_the_other_commands(decay, tmp_path):
    certificate = rigor.certify(decay, tmp_path / "proof").certificate
    assert rigor.estimate(decay, jobs=1).summary()["rigorous"] is False
    assert rigor.compare(certificate, samples=10, jobs=1).verdict == "refuted"
    assert rigor.diff(certificate, certificate).lost == 0
    assert "decay" in rigor.report(certificate, tmp_path / "again").read_text()
    simulation = rigor.simulate(decay, at={"x": 2})
    assert simulation.values["low"] == pytest.approx([2 / math.e]) and simulation.violated.all()


def test_a_report_refuses_leaves_that_are_no_cover(certificate, tmp_path):
    with_last_leaf(certificate, lambda leaf: replace(leaf, path="Z"))
    with pytest.raises(rigor.InputError):
        rigor.report(certificate, tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"jobs": 0},
        {"budget": -1},
        {"budget": math.nan},
        {"undecided": 2},
        {"undecided": math.nan},
        {"probability_width": 0},
        {"probability_width": 0.1},
        {"precision": 1},
        {"precision": 10**9},
        {"arithmetic": "decimal"},
        {"arithmetic": "binary64", "precision": 64},
        {"network": "missing.onnx"},
    ],
)
def test_bad_options_write_nothing(tmp_path, options):
    with pytest.raises(rigor.InputError):
        rigor.certify(write_logistic(tmp_path), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
