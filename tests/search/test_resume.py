"""However a run is stopped, nothing is lost, and nothing unproved is believed."""

import errno
import hashlib
import json
import math
import os
import signal
import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest
from proving import network_of, require, write_problem
from running import (
    PATIENCE,
    before_task,
    hang,
    start_command,
    undisturbed,
    wait_until,
    write_logistic,
)

import rigor
from rigor.proof import container
from rigor.proof.records import Cell, Leaf
from rigor.runtime.pool import WorkerError
from rigor.search import run
from rigor.search.plain import from_plain, to_plain
from rigor.search.tasks import Result, Task


@pytest.fixture
def problem(tmp_path):
    undisturbed()
    return write_logistic(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def interrupt(problem, out, **options):
    """Press Ctrl-C in the run's last task."""
    press = before_task(undisturbed()[1], lambda: signal.raise_signal(signal.SIGINT))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(run, "solve", press)
        rigor.certify(problem, out, jobs=1, **options)
    return caught.value.result


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interrupted")
    interrupt(write_logistic(folder), folder)
    return (folder / "journal.txt").read_bytes()


@pytest.fixture
def journal(saved, out):
    out.mkdir()
    (out / "journal.txt").write_bytes(saved)
    return out / "journal.txt"


def assert_resumes(problem, out, **options):
    """Returns the number of tasks that were taken from the journal."""
    result = rigor.certify(problem, out, resume=True, **options)
    assert result.finished and result.certificate.read_bytes() == undisturbed()[0]
    assert not (out / "journal.txt").exists()
    return result.summary["run"].get("resumed_tasks", 0)


def rewrite(journal, change):
    """Edit each saved result, with checksums to match."""
    header, *lines = journal.read_text().splitlines()
    for i, line in enumerate(lines):
        entry = json.loads(line.partition(" ")[2])
        text = json.dumps(entry | {"result": to_plain(change(from_plain(Result, entry["result"])))})
        lines[i] = f"{hashlib.sha256(text.encode()).hexdigest()} {text}"
    journal.write_text("\n".join([header, *lines, ""]))


def test_the_certificate_does_not_depend_on_the_workers(problem, out):
    assert rigor.certify(problem, out, jobs=3).certificate.read_bytes() == undisturbed()[0]


def test_stopping_at_a_refutation_does_not_depend_on_the_order(problem, tmp_path, monkeypatch):
    # With no witness from simulation, the first unsafe leaf ends the run.
    monkeypatch.setattr("rigor.search.plan.prove_violation", lambda *_: None)
    first = rigor.certify(problem, tmp_path / "one", jobs=1, stop_at_refutation=True)
    assert first.verdict == "refuted" and first.summary["leaves"] > 1

    def newest_first(workers, _timeout):
        task, _ = workers._waiting.pop()
        return task, rigor.runtime.pool.attempt(workers._function, task)

    monkeypatch.setattr("rigor.runtime.local.LocalWorkers._dispatch", lambda _: None)
    monkeypatch.setattr("rigor.runtime.local.LocalWorkers._collect", newest_first)
    second = rigor.certify(problem, tmp_path / "many", jobs=8, stop_at_refutation=True)
    assert second.certificate.read_bytes() == first.certificate.read_bytes()


def test_ctrl_c_writes_a_valid_certificate_and_keeps_the_journal(problem, out):
    handler = signal.getsignal(signal.SIGINT)
    result = interrupt(problem, out)
    assert signal.getsignal(signal.SIGINT) is handler
    assert not result.finished and 0 < result.shares["undecided"] < 1
    assert rigor.check(result.certificate, jobs=1)
    assert assert_resumes(problem, out, jobs=2) == undisturbed()[1] - 1


def hanging_run(problem, out):
    """A run with two workers, of which one is stuck in its second task."""
    marker = out.with_name("marker")
    setup = (
        "import running as r\n"
        "solve, parent = r.run.solve, r.os.getpid()\n"
        f"stuck = r.before_task(2, lambda: r.hang({str(marker)!r}))\n"
        "r.run.solve = lambda *a: (solve if r.os.getpid() == parent else stuck)(*a)"
    )
    process = start_command("certify", problem, "--out", out, "--jobs", 2, setup=setup)
    wait_until(lambda: marker.exists() or process.poll() is not None)
    assert process.poll() is None, process.communicate()[1]
    return process


def test_ctrl_c_at_a_terminal(problem, out):
    process = hanging_run(problem, out)
    os.killpg(process.pid, signal.SIGINT)
    printed, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode in (1, 3) and "--resume" in printed and errors == ""
    assert rigor.check(out / "certificate.rigor", jobs=1)
    assert (out / "journal.txt").exists()


def test_kill_and_resume(problem, out):
    process = hanging_run(problem, out)
    try:
        with pytest.raises(rigor.InputError, match="another run"):
            rigor.certify(problem, out, resume=True)
    finally:
        process.kill()
    # The pipes close only once the workers have gone too.
    assert process.communicate(timeout=PATIENCE)[0] == ""
    assert not (out / "certificate.rigor").exists()
    assert assert_resumes(problem, out) >= 1


def test_a_full_disk_loses_nothing(problem, out, saved):
    limit = len(saved) - 100
    setup = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({limit}, {limit}))"
    process = start_command("certify", problem, "--out", out, "--jobs", 1, setup=setup)
    printed, errors = process.communicate(timeout=PATIENCE)
    assert (process.returncode, printed) == (4, "")
    assert "journal.txt" in errors and "--resume" in errors and "Traceback" not in errors
    assert (out / "journal.txt").read_bytes() == saved[:limit]
    assert assert_resumes(problem, out) == undisturbed()[1] - 2


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_old_outputs_stay_whole_if_the_certificate_cannot_be_written(problem, out, monkeypatch):
    rigor.certify(write_logistic(out.parent, "0.1"), out, budget=0)
    before = {p.name: p.read_bytes() for p in out.iterdir() if p.name != "journal.txt"}
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", no_space)
        rigor.certify(problem, out)
    assert {p.name: p.read_bytes() for p in out.iterdir() if p.name != "journal.txt"} == before
    assert assert_resumes(problem, out) == undisturbed()[1]


def test_a_failed_report_keeps_the_proof_and_no_stale_output(problem, out, monkeypatch):
    rigor.certify(problem, out, budget=0)
    monkeypatch.setattr("rigor.reporting.outputs.write_outputs", no_space)
    with pytest.raises(OSError, match="No space"):
        rigor.certify(problem, out)
    assert {path.name for path in out.iterdir()} == {"certificate.rigor", "journal.txt"}
    assert (out / "certificate.rigor").read_bytes() == undisturbed()[0]


@pytest.mark.parametrize("budget", [0, 0.3])
def test_the_budget_ends_a_task_that_would_not(problem, out, monkeypatch, budget):
    with monkeypatch.context() as patch:
        patch.setattr(run, "solve", lambda *_: hang())
        result = rigor.certify(problem, out, budget=budget)
    assert (result.verdict, result.finished, result.shares["undecided"]) == ("undecided", False, 1)
    assert "budget" in result.summary["cells"][0]["reason"]
    assert rigor.check(result.certificate) and (out / "journal.txt").exists()
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_the_budget_holds_outside_the_main_thread(problem, out):
    results = []
    thread = threading.Thread(target=lambda: results.append(rigor.certify(problem, out, budget=0)))
    thread.start()
    thread.join()
    assert [result.finished for result in results] == [False]


def test_a_resumed_run_catches_up_before_its_budget_counts(problem, out, journal):
    result = rigor.certify(problem, out, resume=True, budget=0)
    assert not result.finished and result.summary["run"]["resumed_tasks"] == undisturbed()[1] - 1


def test_damaged_and_torn_lines_are_redone(problem, out, journal, caplog):
    lines = journal.read_bytes().splitlines(keepends=True)
    lines[2] = lines[2].replace(b"0", b"1", 30)
    journal.write_bytes(b"".join(lines)[:-20])
    assert assert_resumes(problem, out) == undisturbed()[1] - 3
    assert "damaged" in caplog.text


def with_cells(result, *cells):
    return replace(result, leaf=replace(result.leaf, cells=cells), halves=())


@pytest.mark.parametrize(
    "forge",
    [
        lambda result: with_cells(result, Cell("", "safe")),
        lambda result: with_cells(result),
        lambda result: replace(result, leaf=replace(result.leaf, path="aaaaaaaa")),
    ],
    ids=["all safe", "no cells", "another box"],
)
def test_an_edited_journal_changes_no_verdict(problem, out, journal, forge):
    rewrite(journal, forge)
    result = rigor.certify(problem, out, resume=True, jobs=1)
    assert result.verdict == "refuted" and rigor.check(result.certificate, jobs=1)
    assert result.shares["safe"] < 0.1


def test_a_new_run_does_not_destroy_a_journal(problem, out, journal, saved):
    with pytest.raises(rigor.InputError, match="--resume"):
        rigor.certify(problem, out)
    assert journal.read_bytes() == saved


@pytest.mark.parametrize(
    ("limit", "options", "cause"),
    [
        ("0.8", {}, "problem file"),
        ("0.9", {"arithmetic": "arb"}, "--arithmetic"),
        ("0.9", {"undecided": 0.1}, "--undecided"),
        ("0.9", {"tight": True}, "--tight"),
    ],
)
def test_resume_refuses_a_change(tmp_path, out, journal, saved, limit, options, cause):
    with pytest.raises(rigor.InputError, match=cause):
        rigor.certify(write_logistic(tmp_path, limit), out, resume=True, **options)
    assert journal.read_bytes() == saved


def test_resume_refuses_another_network(tmp_path, out):
    def problem(gain):
        network, ports = network_of(([[gain]], [0])), {"inputs": ["x"], "outputs": ["u"]}
        low = require("end", "x <= 1")
        return write_problem(
            tmp_path, 1, {"x": [1, 2]}, {"x": "u"}, low, network=network, controller=ports
        )

    rigor.certify(problem(-1), out, budget=0)
    with pytest.raises(rigor.InputError, match="network file"):
        rigor.certify(problem(-2), out, resume=True)
    assert rigor.certify(problem(-1), out, resume=True)
    with pytest.raises(rigor.InputError, match="has changed"):
        rigor.certify(problem(-2), out, resume=True)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_task_that_raises_gives_no_verdict(problem, out, monkeypatch, jobs):
    solve = run.solve

    def raise_on_the_upper_half(job, task):
        assert task.path != "A"
        return solve(job, task)

    monkeypatch.setattr(run, "solve", raise_on_the_upper_half)
    with pytest.raises(WorkerError, match="AssertionError"):
        rigor.certify(problem, out, jobs=jobs)
    assert not (out / "certificate.rigor").exists()


def test_a_wrong_outline_gives_no_verdict(problem, out, monkeypatch):
    certificate = run.Plan.certificate
    monkeypatch.setattr(
        run.Plan, "certificate", lambda *args: replace(certificate(*args), verdict="proved")
    )
    with pytest.raises(rigor.proof.check.Invalid):
        rigor.certify(problem, out, undecided=1)
    assert not (out / "certificate.rigor").exists()


class Pair(NamedTuple):
    name: str
    value: float | None


@dataclass(frozen=True)
class Record:
    numbers: tuple[float, ...]
    pairs: tuple[Pair, ...]
    flag: bool
    leaf: Leaf


def test_saving_and_loading_change_no_bit(tmp_path, saved):
    (path := tmp_path / "certificate.rigor").write_bytes(undisturbed()[0])
    numbers = (0.1, -0.0, 5e-324, math.inf, 1 + 2**-52)
    pairs = (Pair("é", None), Pair("", 1 / 3))
    record = Record(numbers, pairs, np.True_, container.read(path).leaves[0])
    loaded = from_plain(Record, json.loads(json.dumps(to_plain(record))))
    assert repr(loaded) == repr(replace(record, flag=True))
    for line in saved.splitlines()[1:]:
        entry = json.loads(line.partition(b" ")[2])
        assert to_plain(from_plain(Task, entry["task"])) == entry["task"]
        assert to_plain(from_plain(Result, entry["result"])) == entry["result"]


@pytest.mark.parametrize("data", [None, [], ["a"], ["a", "b"], [1, 2.0], ["a", 1.0, 2.0], {}])
def test_data_of_the_wrong_shape_is_refused(data):
    with pytest.raises(ValueError):
        from_plain(Pair, data)
