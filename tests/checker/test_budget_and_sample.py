"""A check that is cut short, by time or by sampling."""

import itertools
import multiprocessing
import os
import select
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from running import PATIENCE

import rigor
from rigor.checker.sampling import sample_of
from rigor.proof import container
from rigor.proof.records import Cell, Counterexample, Leaf
from rigor.runtime import deadline
from rigor.runtime.workers import open_workers
from rigor.writers.certificate import write_certificate

REFUTED = Path(__file__).parents[1] / "data/format1/refuted.rigor"


def compute_for_ever(*_):
    """One call of compiled code, which heeds no signal and lets no other thread run."""
    return sum(itertools.repeat(0))


@pytest.mark.parametrize("stage", ["container.read", "verdict.check_outline", "verdict._prove"])
def test_the_budget_ends_any_stage_from_any_thread(monkeypatch, stage):
    monkeypatch.setattr(f"rigor.proof.{stage}", compute_for_ever)
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(rigor.check, REFUTED, budget=0.3, jobs=1).result(PATIENCE)
    assert not (result or result.valid or result.complete or result.finished or result.verdict)
    assert "budget of 0.3 s" in result.message and not multiprocessing.active_children()


def test_it_ends_the_workers_too(monkeypatch):
    reading, writing = os.pipe()

    def sign_in_and_compute(_):
        os.write(writing, b"x")
        compute_for_ever()

    def work():
        with open_workers(sign_in_and_compute, jobs=2) as workers:
            return list(workers.map([0, 1]))

    def times():
        yield 0
        assert os.read(reading, 1) + os.read(reading, 1) == b"xx"
        yield 2

    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=times().__next__))
    assert deadline.within(1, work) is None
    os.close(writing)
    # The pipe closes only once every process that inherited it has gone.
    assert select.select([reading], [], [], PATIENCE)[0] and os.read(reading, 1) == b""
    os.close(reading)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_budget_that_suffices_changes_nothing(jobs):
    result = rigor.check(REFUTED, budget=PATIENCE, jobs=jobs)
    assert result.verdict == "refuted" and result == rigor.check(REFUTED, jobs=1)


def test_a_budget_works_inside_a_users_pool():
    with multiprocessing.Pool(1) as pool:
        assert pool.apply(rigor.check, [REFUTED], {"budget": PATIENCE}).verdict == "refuted"
        assert not pool.apply(rigor.check, [REFUTED], {"budget": 0}).finished


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(lambda: os.kill(os.getpid(), signal.SIGKILL), "died"), (lambda: 1 / 0, "ZeroDivision")],
)
def test_a_failure_under_a_budget_is_an_error(monkeypatch, fault, cause):
    monkeypatch.setattr("rigor.proof.verdict.check_outline", lambda *_: fault())
    with pytest.raises(RuntimeError, match=cause):
        rigor.check(REFUTED, budget=PATIENCE)


@pytest.fixture
def forged(tmp_path):
    """Of 64 leaves on [1, 2], only the lowest claims anything, and that is false."""
    problem = rigor.load_problem(rigor.example("decay", tmp_path))
    paths = ["".join(letters) for letters in itertools.product("aA", repeat=6)]
    leaves = [Leaf(p, (), (Cell("", "undecided" if "A" in p else "unsafe"),)) for p in paths]
    return problem, replace(
        container.read(REFUTED),
        source=problem.source,
        leaves=tuple(leaves),
        counterexample=Counterexample({"x": "1.001"}),
    )


def test_a_sample_never_misses_a_false_counterexample(forged, tmp_path):
    write_certificate(forged[1], tmp_path / "forged")
    for _ in range(5):
        result = rigor.check(tmp_path / "forged", sample=1, jobs=1)
        assert not result.valid and "leaf 'aaaaaa'" in result.message


def test_a_counterexample_on_a_face_brings_both_leaves(forged):
    problem, certificate = forged
    on_face = replace(certificate, counterexample=Counterexample({"x": "1.5"}))
    paths = [leaf.path for leaf in sample_of(problem, on_face, 1)]
    assert {"aAAAAA", "Aaaaaa"} <= set(paths) and len(set(paths)) == len(paths) <= 3
