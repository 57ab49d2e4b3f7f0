"""Certificates and saved runs of every released format stay good. Never remake these files."""

import shutil
from functools import reduce
from operator import or_
from pathlib import Path

import pytest

import rigor
from rigor.proof import container

DATA = Path(__file__).parents[1] / "data"
CERTIFICATES = sorted(DATA.glob("format*/*.rigor"))


def test_there_are_certificates_of_every_format():
    formats = {f"format{number + 1}" for number in range(container.FORMAT)}
    assert {path.parent.name for path in CERTIFICATES} == formats


def test_those_of_format_2_use_all_that_it_added():
    certificates = list(map(container.read, DATA.glob("format2/*.rigor")))
    leaves = [leaf for certificate in certificates for leaf in certificate.leaves]
    steps = [step for leaf in leaves for step in leaf.steps]
    assert reduce(or_, (step.aids for step in steps)) == 127
    assert any(len(leaf.stages) > 1 for leaf in leaves) and any(leaf.trials for leaf in leaves)
    assert any(cell.cut and cell.violated for leaf in leaves for cell in leaf.cells)
    assert any(each.probability for each in certificates)
    assert any(each.counterexample and each.counterexample.signals for each in certificates)


@pytest.mark.parametrize("path", CERTIFICATES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_certificate_is_valid(path):
    result = rigor.check(path, jobs=1)
    assert result.valid and result.complete, result.message


@pytest.mark.parametrize("saved", sorted(DATA.glob("format*/run")), ids=lambda p: p.parent.name)
def test_a_released_run_resumes(saved, tmp_path):
    run = shutil.copytree(saved, tmp_path / "run")
    result = rigor.certify(run / "problem.toml", run, resume=True, jobs=1)
    assert result.verdict == "refuted" and result.summary["run"]["resumed_tasks"] > 0
