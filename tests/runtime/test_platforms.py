"""What differs on macOS and on Windows, tried on any system."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from running import ENVIRONMENT, PATIENCE, python, undisturbed, write_logistic

import rigor
from rigor.runtime.workers import open_workers

# A spawned process imports the script again, under another name.
SCRIPT = """\
import os, sys
import rigor

if __name__ == "__main__":
    os.environ["RIGOR_START_METHOD"] = "spawn"
    result = rigor.certify(sys.argv[1], sys.argv[2], jobs=2, report=False)
    print("certified", flush=True)
    print(rigor.check(result.certificate, jobs=2, budget=1000).verdict)
else:
    os.write(1, b"spawned\\n")
"""
# The libraries are loaded first, so that only rigor is deceived.
AS_ON_WINDOWS = """\
import runpy, sys
{first}
sys.platform = "win32"
sys.modules.update(fcntl=None, resource=None)
"""


def test_spawned_workers_certify_and_check(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    printed = python([script], write_logistic(tmp_path), tmp_path).split()
    # The check's budget has a process too.
    assert printed == [*["spawned"] * 2, "certified", *["spawned"] * 3, "refuted"]
    assert (tmp_path / "certificate.rigor").read_bytes() == undisturbed()[0]


def test_an_unknown_start_method_is_refused(monkeypatch):
    monkeypatch.setenv("RIGOR_START_METHOD", "spoon")
    with pytest.raises(rigor.InputError, match="fork or spawn"), open_workers(abs, jobs=2) as pool:
        list(pool.map([1, 2]))


def on_windows(tmp_path, *arguments, first=""):
    (tmp_path / "sitecustomize.py").write_text(AS_ON_WINDOWS.format(first=first))
    paths = os.pathsep.join([str(tmp_path), ENVIRONMENT["PYTHONPATH"]])
    done = subprocess.run(
        [sys.executable, *arguments],
        env=ENVIRONMENT | {"PYTHONPATH": paths},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert "under WSL" in done.stderr.splitlines()[-1]
    return done


def test_on_windows_the_import_points_to_wsl(tmp_path):
    assert "ImportError: rigor" in on_windows(tmp_path, "-c", "import rigor").stderr


@pytest.mark.parametrize("command", [["-m", "rigor"], ["rigor.exe"]])
def test_so_does_the_command(tmp_path, command):
    (tmp_path / "rigor.exe").write_text("from rigor.cli import run; run()")
    done = on_windows(tmp_path, *command, "check", "certificate.rigor")
    assert done.returncode == 2 and "Traceback" not in done.stderr


def test_so_does_the_build(tmp_path):
    setup = Path(__file__).parents[2] / "setup.py"
    pytest.importorskip("Cython")
    done = on_windows(tmp_path, setup, "--version", first="import Cython.Build, setuptools")
    assert done.returncode and "Traceback" not in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux hands a peak down")
def test_peak_memory_is_not_that_of_a_large_parent():
    child = "from rigor.runtime.pool import peak_memory_mb as peak; print(peak())"
    command = [sys.executable, "-c", child]
    parent = f"import os; held = b'x' * 400_000_000; os.execv({command[0]!r}, {command!r})"
    printed = subprocess.check_output([sys.executable, "-c", parent], env=ENVIRONMENT)
    assert 1 < float(printed) < 300
