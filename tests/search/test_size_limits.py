"""A search that outgrows the certificate's format still ends with a valid certificate."""

import math
from dataclasses import replace

import pytest
from proving import require, write_problem

import rigor
from rigor.model import limits
from rigor.proof import container
from rigor.search.pruning import most_cells
from rigor.search.tuning import TUNING


def disc(folder, copies=1):
    """A quarter of the unit disc is safe."""
    wanted = [require("end", f"x^2 + y^2 <= {1 + k}", name=f"r{k}") for k in range(copies)]
    return write_problem(folder, 1, {"x": [0, 1], "y": [0, 1]}, {"x": "0", "y": "0"}, *wanted)


@pytest.mark.parametrize(
    ("limit", "value", "copies"),
    [("MAX_CELLS", 60, 1), ("MAX_VALUES", 4000, 8), ("MAX_LINE_VALUES", 1500, 1)],
)
def test_a_run_ends_within_the_limits(tmp_path, monkeypatch, limit, value, copies):
    monkeypatch.setattr(limits, limit, value)
    problem, out = disc(tmp_path, copies), tmp_path / "out"
    result = rigor.certify(problem, out, undecided=1e-5, jobs=1, report=False)
    assert result.finished and result.verdict == "refuted" and not (out / "journal.txt").exists()
    assert rigor.check(result.certificate, jobs=1)
    assert 0.5 < result.shares["safe"] < math.pi / 4 < 1 - result.shares["unsafe"]


def test_the_cap_is_tested_within_a_round(tmp_path, monkeypatch):
    monkeypatch.setattr("rigor.search.plan.TUNING", replace(TUNING, most_cells=50))
    result = rigor.certify(disc(tmp_path), tmp_path / "out", undecided=0, jobs=1, report=False)
    assert result.stop_reason == "the limit on cells is met"
    assert sum(len(leaf.cells) for leaf in container.read(result.certificate).leaves) < 4000


def test_the_cap_counts_the_requirements(tmp_path):
    few, many = (most_cells(rigor.load_problem(disc(tmp_path, n))) for n in (1, 100))
    assert 100 * 6 * many < limits.MAX_VALUES < 100 * 6 * few
