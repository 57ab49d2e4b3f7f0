"""Certificates and saved runs of every released format stay good. Never remake these files."""

import shutil
from pathlib import Path

import pytest

import rigor

DATA = Path(__file__).parents[1] / "data"
CERTIFICATES = sorted(DATA.glob("format*/*.rigor"))


def test_there_are_certificates_of_format_1():
    assert any(path.parent.name == "format1" for path in CERTIFICATES)


@pytest.mark.parametrize("path", CERTIFICATES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_certificate_is_valid(path):
    result = rigor.check(path, jobs=1)
    assert result.valid and result.complete, result.message


@pytest.mark.parametrize("saved", sorted(DATA.glob("format*/run")), ids=lambda p: p.parent.name)
def test_a_released_run_resumes(saved, tmp_path):
    run = shutil.copytree(saved, tmp_path / "run")
    result = rigor.certify(run / "problem.toml", run, resume=True, jobs=1)
    assert result.verdict == "refuted" and result.summary["run"]["resumed_tasks"] > 0
