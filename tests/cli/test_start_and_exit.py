"""The command loads only what it needs, and leaves the collector working."""

import json
from pathlib import Path

from running import python

ONE_LEAF = Path(__file__).parents[1] / "data/format1/continuous.rigor"
SCRIPT = """\
import gc, json, sys
from rigor.cli import run
usual = gc.get_threshold()
status = run()
lists = [[] for _ in range(200_000)]
print(json.dumps([status, gc.get_threshold() == usual, gc.get_freeze_count(), list(sys.modules)]))
"""


def test_a_small_check_loads_no_workers_and_no_bar():
    printed = python(["-c", SCRIPT], "check", ONE_LEAF, "--jobs", 1)
    status, collects_as_usual, frozen, loaded = json.loads(printed.splitlines()[-1])
    assert status == 0 and collects_as_usual and frozen > 0
    assert not {"multiprocessing", "threadpoolctl", "tqdm", "distributed"} & set(loaded)
