"""Weakens each error term and acceptance test of the core in turn, and requires a test to fail.

    python campaigns/mutation.py [--only TEXT] [--work DIR [--resume]] [--patience SECONDS]

The mutants are in mutants.txt. A copy of the tree gets all of them behind a switch, the extensions
that hold any are built once, and the tests are collected once. One run without a mutant records
which tests reach which mutants. Then each mutant gets a fork, which stops at the first failure.
The exit status is 1 on a survivor.
Where --only names files, the mutants of other files need not match their sources.
"""

from __future__ import annotations

import argparse
import builtins
import ctypes
import itertools
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol
from mutants import PER_FILE, Mutant, read_mutants, switched

ROOT = Path(__file__).resolve().parent.parent
COPIED = (
    "benchmarks/*.py",
    "campaigns/*.py",
    "cython_ext/**/*",
    "docs/*.md",
    "referee/rigor_referee/*.py",
    "rigor/**/*",
    "tests/**/*",
    "LICENSE",
    "README.md",
)
SLOTS = 128 * PER_FILE
SWITCH = f"""
int chosen;
char reached[{SLOTS}];
int mutant_is(int number) {{ reached[number] = 1; return number == chosen; }}
"""
# A mutant that only makes a test run on is not counted as caught.
CPU_SECONDS = 120


def build(copy: Path, mutants: list[Mutant]) -> ctypes.CDLL:
    """Files that have not changed are left alone, so a kept copy rebuilds little."""
    found = [path for pattern in (*COPIED, "pyproject.toml") for path in ROOT.glob(pattern)]
    files = {
        str(path.relative_to(ROOT)): path.read_bytes()
        for path in found
        if path.is_file() and path.suffix != ".pyc"
    }
    for path in {mutant.path for mutant in mutants}:
        own = [mutant for mutant in mutants if mutant.path == path]
        files[path] = switched(files[path].decode(), own).encode()
    sources = mutated_extensions(files)
    for name in [name for name in files if name.endswith(".so")]:
        if f"{name.partition('.')[0]}.pyx" in sources:
            del files[name]
    setup = (ROOT / "setup.py").read_text().replace('"-O2"', '"-O0"')
    files["setup.py"] = setup.replace('glob("cython_ext/*/*.pyx")', repr(sources)).encode()
    files["cython_ext/rigorous/switch.h"] = b"int mutant_is(int);\n"
    files["switch.c"] = SWITCH.encode()
    for name, data in files.items():
        if not (copy / name).exists() or (copy / name).read_bytes() != data:
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(data)
    for command in (
        ["cc", "-shared", "-fPIC", "-o", "switch.so", "switch.c"],
        [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace", "--parallel", "1"],
    ):
        subprocess.run(command, cwd=copy, check=True, stdout=subprocess.DEVNULL)
    return ctypes.CDLL(str(copy / "switch.so"), ctypes.RTLD_GLOBAL)


def mutated_extensions(files: dict[str, bytes]) -> list[str]:
    """The sources that hold a switch, or import a header that does. The rest are used as built."""
    mutated = [Path(name) for name, data in files.items() if b"mutant_is(" in data]
    imports = [f"{path.stem} cimport".encode() for path in mutated if path.suffix == ".pxd"]
    return [
        name
        for name, data in sorted(files.items())
        if name.endswith(".pyx") and (Path(name) in mutated or any(i in data for i in imports))
    ]


def in_a_fork(function, *arguments):
    """The function's result, or None if the fork dies."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            with open(writing, "w") as pipe:
                json.dump(function(*arguments), pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading) as pipe:
        text = pipe.read()
    os.waitpid(child, 0)
    return json.loads(text or "null")


def run_tests(items):
    """Yields each test, and the first line of its error if it failed."""
    for item, following in zip(items, [*items[1:], None], strict=False):
        reports = runtestprotocol(item, log=False, nextitem=following)
        errors = [getattr(r.longrepr, "reprcrash", None) for r in reports if r.failed]
        yield item, getattr(errors[0], "message", "Failed").splitlines()[0][:80] if errors else ""


class Campaign:
    """A pytest plugin that takes over once the tests are collected."""

    def __init__(self, switch: ctypes.CDLL, mutants: list[Mutant], copy: Path, patience: float):
        self.chosen = ctypes.c_int.in_dll(switch, "chosen")
        self.reached = (ctypes.c_char * SLOTS).in_dll(switch, "reached")
        self.mutants, self.copy, self.patience, self.counts = mutants, copy, patience, Counter()
        # The test that caught each mutant, which a later run in a kept copy tries first.
        self.record = copy / "catchers.json"
        self.catchers = json.loads(self.record.read_text()) if self.record.exists() else {}

    def survey(self, items):
        """By test: whether it failed, its CPU time, and the mutants that it reached."""
        rows, start = {}, time.process_time()
        ctypes.memset(self.reached, 0, SLOTS)
        for item, failed in run_tests(items):
            flags = self.reached.raw
            numbers = [mutant.number for mutant in self.mutants if flags[mutant.number]]
            rows[item.nodeid] = failed, time.process_time() - start, numbers
            ctypes.memset(self.reached, 0, SLOTS)
            start = time.process_time()
        return rows

    def first_failure(self, mutant: Mutant, items) -> tuple[str, str]:
        self.chosen.value = mutant.number
        return next(((item.nodeid, error) for item, error in run_tests(items) if error), ("", ""))

    def likeliest(self, mutant: Mutant, items, rows):
        """The quick tests first, and those that have caught others. A cache can hide that a test
        reaches a mutant, so the rest of its section's tests follow."""
        catches, files = Counter(self.catchers.values()), [f"test_{t}" for t in mutant.tests]

        def rank(item):
            _, seconds, numbers = rows[item.nodeid]
            is_known = item.nodeid == self.catchers.get(mutant.key)
            cost = (seconds + 0.002) / (1 + 20 * catches[item.nodeid])
            return not is_known, mutant.number not in numbers, cost

        ranked = sorted((item for item in items if item.path.stem in files), key=rank)
        spent = itertools.accumulate((rows[item.nodeid][1] for item in ranked), initial=0)
        return [item for item, total in zip(ranked, spent, strict=False) if total < self.patience]

    def attempt(self, mutant: Mutant, items) -> tuple[str, str]:
        if mutant.excuse:
            return "cannot be caught", mutant.excuse
        if (result := in_a_fork(self.first_failure, mutant, items)) is None:
            return "CRASHED OR HUNG", ""
        if not result[0]:
            return "SURVIVED", ""
        self.catchers[mutant.key] = result[0]
        self.record.write_text(json.dumps(self.catchers))
        return "caught", ": ".join(result)

    def pytest_runtestloop(self, session) -> bool:
        if not Path(__import__("rigor").__file__).is_relative_to(self.copy):
            pytest.exit("rigor was not imported from the copy")
        rows = None if session.testsfailed else in_a_fork(self.survey, session.items)
        if failures := [name for name, row in rows.items() if row[0]] if rows else ["collection"]:
            pytest.exit(f"failures without any mutant: {failures}")
        for mutant in self.mutants:
            outcome, detail = self.attempt(mutant, self.likeliest(mutant, session.items, rows))
            self.counts[outcome] += 1
            print(f"{outcome}: {mutant.name}\n    {detail}".rstrip(), flush=True)
        return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=[""], help="texts in the mutants' names")
    parser.add_argument("--work", type=Path, help="a folder in which to keep the copy")
    parser.add_argument("--resume", action="store_true", help="skip those caught in that folder")
    parser.add_argument(
        "--patience",
        type=float,
        default=math.inf,
        help="seconds of tests, after which a mutant has survived",
    )
    arguments = parser.parse_args()
    mutants = read_mutants(ROOT, only=arguments.only)
    chosen = [m for m in mutants if any(text in m.name for text in arguments.only)]
    if not chosen:
        parser.error("no mutant has such a name")
    with tempfile.TemporaryDirectory() as scratch:
        copy = (arguments.work or Path(scratch)).resolve()
        switch = build(copy, mutants)
        builtins.mutant_is = switch.mutant_is
        os.chdir(copy)
        sys.path.insert(0, str(copy))
        campaign = Campaign(switch, chosen, copy, arguments.patience)
        if arguments.resume:
            chosen = campaign.mutants = [m for m in chosen if m.key not in campaign.catchers]
        files = sorted(
            str(path.relative_to(ROOT))
            for name in {name for mutant in chosen for name in mutant.tests}
            for path in ROOT.glob(f"tests/*/test_{name}.py")
        )
        options = ["-q", "-s", "--tb=no", "--assert=plain", "--disable-warnings"]
        status = pytest.main([*options, *files], plugins=[campaign])
    print(f"{len(chosen)} mutants: {dict(campaign.counts)}")
    return int(status != 0 or not campaign.counts.keys() <= {"caught", "cannot be caught"})


if __name__ == "__main__":
    sys.exit(main())
