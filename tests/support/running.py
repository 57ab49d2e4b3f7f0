"""What the tests of runs share: a problem with several leaves, and ways to disturb its run."""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rigor
from rigor.search import run

TESTS = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join([str(TESTS / "support"), str(TESTS.parent)])
}
PATIENCE = 300

LOGISTIC = """\
name = "logistic"
horizon = 3

[initial]
x = [0.02, 3]

[dynamics]
x = "x*(1 - x)"

[[require]]
name = "low"
when = "end"
condition = "x <= 0.9"
"""


def write_logistic(folder, limit="0.9"):
    path = Path(folder) / f"logistic_{limit}.toml"
    path.write_text(LOGISTIC.replace("0.9", limit))
    return path


@functools.cache
def undisturbed():
    """The bytes of the logistic problem's certificate, and the number of tasks that made it."""
    solve, tasks = run.solve, []
    run.solve = lambda job, task, snapshot: tasks.append(task) or solve(job, task, snapshot)
    try:
        with tempfile.TemporaryDirectory() as folder:
            result = rigor.certify(write_logistic(folder), folder, jobs=1, report=False)
            assert result.summary["leaves"] >= 4
            return result.certificate.read_bytes(), len(tasks)
    finally:
        run.solve = solve


def before_task(number, action):
    """A `solve` that first does `action` when it is called for the given time, counted from 1."""
    solve, calls = run.solve, itertools.count(1)

    def disturbed(*arguments):
        if next(calls) == number:
            action()
        return solve(*arguments)

    return disturbed


def hang(marker=None):
    if marker:
        # Renamed into place, so that it is never seen empty.
        draft = Path(f"{marker}.{os.getpid()}")
        draft.write_text(str(os.getpid()))
        draft.replace(marker)
    time.sleep(10 * PATIENCE)


def start_command(*arguments, setup=""):
    """The `rigor` command in a process group of its own, after the statements in `setup`."""
    script = f"{setup}\nimport sys, rigor.cli.program\nsys.exit(rigor.cli.program.main())"
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        env=ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def python(script, *arguments):
    """What a script prints in a fresh interpreter."""
    command = [sys.executable, *script, *map(str, arguments)]
    done = subprocess.run(
        command, env=ENVIRONMENT, capture_output=True, text=True, timeout=PATIENCE, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
