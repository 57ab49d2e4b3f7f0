"""The source distribution holds the whole project, so its tests find what they read."""

import subprocess
from pathlib import Path

import pytest

import rigor
from rigor.proof.container import FORMAT

ROOT = Path(__file__).parents[1]
# setuptools adds these by itself, and Git's own settings have no use outside a checkout.
ELSEWHERE = {"LICENSE", "MANIFEST.in", "README.md", "pyproject.toml", "setup.py", ".gitignore"}


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="only a checkout lists its files")
def test_the_manifest_takes_every_file_of_the_repository(monkeypatch):
    egg_info = pytest.importorskip("setuptools.command.egg_info")
    monkeypatch.chdir(ROOT)
    taken = egg_info.FileList()
    for line in Path("MANIFEST.in").read_text().splitlines():
        taken.process_template_line(line)
    listing = subprocess.run(["git", "ls-files", "-z"], capture_output=True, text=True, check=True)
    tracked = {name for name in listing.stdout.split("\0") if Path(name).is_file()}
    assert "tests/test_docs.py" in tracked and tracked - set(taken.files) <= ELSEWHERE


def test_the_version_is_the_one_to_cite_and_follows_the_format():
    assert f"\nversion: {rigor.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert tuple(map(int, rigor.__version__.split(".")[:2])) >= (0, FORMAT)
