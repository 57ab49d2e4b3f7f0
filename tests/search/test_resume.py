"""However a run is stopped, nothing is lost, and nothing unproved is believed."""

import errno
import hashlib
import json
import logging
import math
import os
import shutil
import signal
import threading
from dataclasses import replace

import pytest
from proving import network_of, require, write_problem
from running import (
    PATIENCE,
    TESTS,
    before_task,
    hang,
    start_command,
    undisturbed,
    wait_until,
    write_logistic,
)
from stepping import stages

import rigor
from rigor.proof import container
from rigor.proof.records import Cut
from rigor.proof.replay import Invalid
from rigor.reporting import outputs
from rigor.runtime.pool import WorkerError
from rigor.search import run
from rigor.search.entries import result_from_json, result_to_json
from rigor.search.tolerances import Tolerances
from rigor.search.tuning import TUNING
from rigor.writers.certificate import write_certificate

# The logistic problem's safe starts end here.
LAST_SAFE = 1 / (1 + math.exp(3) / 9)
USUAL = Tolerances(1e-9, 1e-5)


@pytest.fixture
def problem(tmp_path):
    undisturbed()
    return write_logistic(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def interrupt(problem, out, in_task=None, **options):
    """Press Ctrl-C, by default in the run's last task."""
    press = before_task(in_task or undisturbed()[1], lambda: signal.raise_signal(signal.SIGINT))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(run, "solve", press)
        rigor.certify(problem, out, jobs=1, report=False, **options)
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
    result = rigor.certify(problem, out, resume=True, report=False, **options)
    assert result.finished and result.certificate.read_bytes() == undisturbed()[0]
    assert not (out / "journal.txt").exists()
    return result.summary["run"].get("resumed_tasks", 0)


def assert_is_true(result):
    assert result.verdict == "refuted" and rigor.check(result.certificate, jobs=1)
    safe, undecided = result.shares["safe"], result.shares["undecided"]
    assert safe <= (LAST_SAFE - 0.02) / 2.98 <= safe + undecided and undecided <= 0.005


def rewrite(problem, journal, change):
    """Edit each part of each saved result, with checksums to match."""
    header, *lines = journal.read_text().splitlines()
    for i, line in enumerate(lines):
        entry = json.loads(line.partition(" ")[2])
        result = result_from_json(
            rigor.load_problem(problem), entry["key"]["path"], entry["result"], USUAL
        )
        result = replace(result, parts=tuple(map(change, result.parts)))
        text = json.dumps(entry | {"result": result_to_json(result)})
        lines[i] = f"{hashlib.sha256(text.encode()).hexdigest()} {text}"
    journal.write_text("\n".join([header, *lines, ""]))


def test_the_certificate_does_not_depend_on_the_workers(problem, out):
    assert (
        rigor.certify(problem, out, jobs=3, report=False).certificate.read_bytes()
        == undisturbed()[0]
    )


def test_stopping_at_a_refutation_does_not_depend_on_the_order(problem, tmp_path, monkeypatch):
    # With no witness from simulation, the first unsafe leaf ends the run.
    monkeypatch.setattr("rigor.search.plan.counterexample_at", lambda *_: None)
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
    assert process.returncode in (1, 3) and "--resume" in printed and "Traceback" not in errors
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
    assert not result.finished and result.shares["undecided"] == 1
    assert "budget" in result.summary["cells"][0]["reason"]
    assert rigor.check(result.certificate) and (out / "journal.txt").exists()
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_the_budget_ends_the_first_simulations(problem, out, monkeypatch):
    monkeypatch.setattr("rigor.search.survey.trajectory", lambda *_: hang())
    result = rigor.certify(problem, out, budget=0.2, report=False)
    assert not result.finished and rigor.check(result.certificate)


def test_the_budget_holds_outside_the_main_thread(problem, out):
    results = []
    thread = threading.Thread(target=lambda: results.append(rigor.certify(problem, out, budget=0)))
    thread.start()
    thread.join()
    assert [result.finished for result in results] == [False]


def test_a_resumed_run_catches_up_before_its_budget_counts(problem, out, journal):
    # A second worker could finish the one new task while the first is still catching up.
    result = rigor.certify(problem, out, resume=True, budget=0, jobs=1)
    assert not result.finished and result.summary["run"]["resumed_tasks"] == undisturbed()[1] - 1


def test_damaged_and_torn_lines_are_redone(problem, out, journal, caplog):
    lines = journal.read_bytes().splitlines(keepends=True)
    lines[2] = lines[2].replace(b"0", b"1", 30)
    journal.write_bytes(b"".join(lines)[:-20])
    assert assert_resumes(problem, out) == undisturbed()[1] - 3
    assert "damaged" in caplog.text


def each_cell(**changes):
    return lambda leaf: replace(leaf, cells=tuple(replace(c, **changes) for c in leaf.cells))


FORGERIES = {
    "all safe": each_cell(verdict="safe", violated=(), cut=None),
    "all unsafe": each_cell(verdict="unsafe", violated=("low",), cut=None),
    "a false bound": each_cell(bounds={"low": (None, 0.1)}),
    "a false cut": each_cell(verdict="undecided", violated=(), cut=Cut((1,), 1, None, 10**6, 0)),
    "no cells": lambda leaf: replace(leaf, cells=()),
    "another box": lambda leaf: replace(leaf, path="aaaaaaaa"),
    "long steps": lambda leaf: replace(
        leaf, stages=stages([s._replace(length=2.0) for s in leaf.steps])
    ),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_an_edited_journal_gives_no_false_claim(problem, out, journal, forgery):
    def forge(part):
        return part._replace(leaf=FORGERIES[forgery](part.leaf))

    rewrite(problem, journal, forge)
    assert_is_true(rigor.certify(problem, out, resume=True, jobs=1, report=False))


def test_an_inflated_share_in_a_journal_is_not_believed(problem, out, journal):
    def inflated(cell):
        return replace(cell, cut=cell.cut and cell.cut._replace(safe=10**6 - cell.cut.unsafe))

    def forge(part):
        cells = tuple(map(inflated, part.leaf.cells))
        return part._replace(leaf=replace(part.leaf, cells=cells))

    rewrite(problem, journal, forge)
    assert_is_true(rigor.certify(problem, out, resume=True, jobs=1, report=False))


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

    def raise_on_the_upper_half(job, task, snapshot):
        assert not task.leaf.path.startswith("A")
        return solve(job, task, snapshot)

    monkeypatch.setattr(run, "solve", raise_on_the_upper_half)
    with pytest.raises(WorkerError, match="AssertionError"):
        rigor.certify(problem, out, jobs=jobs)
    assert not (out / "certificate.rigor").exists()


def test_a_wrong_outline_gives_no_verdict(problem, out, monkeypatch):
    certificate = run.Plan.certificate
    monkeypatch.setattr(
        run.Plan, "certificate", lambda *args: replace(certificate(*args), verdict="proved")
    )
    with pytest.raises(Invalid):
        rigor.certify(problem, out, undecided=1)
    assert not (out / "certificate.rigor").exists()


def test_saving_and_loading_change_nothing(problem, saved):
    loaded = rigor.load_problem(problem)
    for line in saved.splitlines()[1:]:
        entry = json.loads(line.partition(b" ")[2])
        result = result_from_json(loaded, entry["key"]["path"], entry["result"], USUAL)
        assert json.loads(json.dumps(result_to_json(result))) == entry["result"]


@pytest.mark.parametrize("data", [None, [], ["a"], [[], [], 0, 0], [["{}"], [None], 0, 0], {}])
def test_data_of_the_wrong_shape_is_refused(problem, data):
    assert result_from_json(rigor.load_problem(problem), "", data, USUAL) is None


@pytest.mark.parametrize("release", ["format1", "format2"])
def test_the_released_journal_resumes(release, out):
    shutil.copytree(TESTS / "data" / release / "run", out)
    result = rigor.certify(out / "problem.toml", out, resume=True, jobs=1, report=False)
    assert result.finished and result.summary["run"]["resumed_tasks"] >= 1
    assert_is_true(result)


def test_a_flow_goes_on_from_where_format_2_left_it_under_other_tolerances(out, monkeypatch):
    shutil.copytree(TESTS / "data" / "format2" / "run", out)
    saved = len((out / "journal.txt").read_text().splitlines()) - 1
    monkeypatch.setattr("rigor.search.survey.TUNING", replace(TUNING, split_tolerance=2e-5))
    result = rigor.certify(out / "problem.toml", out, resume=True, jobs=1, report=False)
    assert result.summary["run"]["resumed_tasks"] == saved
    stages = max((leaf.stages for leaf in container.read(result.certificate).leaves), key=len)
    assert (stages[0].path, len(stages[0].steps)) == ("", 104) and len(stages) > 3
    assert_is_true(result)


def test_every_stop_keeps_its_ground_and_the_runs_end_alike(problem, out):
    tasks, undecided = undisturbed()[1], []
    for _ in range(3):
        result = interrupt(problem, out, in_task=max(2, tasks // 4 + 1), resume=out.exists())
        assert rigor.check(result.certificate, jobs=1)
        undecided.append(result.shares["undecided"])
    assert undecided == sorted(undecided, reverse=True) and undecided[-1] < 1
    assert assert_resumes(problem, out, jobs=1) >= 3 * (tasks // 4)


def test_a_simulated_violation_is_proved_before_any_leaf(problem, out, caplog):
    caplog.set_level(logging.INFO)
    result = interrupt(problem, out, in_task=1)
    assert result.verdict == "refuted" and result.shares["undecided"] == 1
    assert float(result.counterexample["x"]) > LAST_SAFE and "low fails" in caplog.text
    assert rigor.check(result.certificate, jobs=1)


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_resuming_a_finished_run_changes_nothing(problem, out, monkeypatch):
    rigor.certify(problem, out, jobs=1)
    before = files_in(out)
    monkeypatch.setattr(run, "solve", None)
    for budget in (0, None):
        result = rigor.certify(problem, out, resume=True, budget=budget, jobs=1)
        assert result.finished and files_in(out) == before
        assert result.to_json().encode() == before["summary.json"]


@pytest.mark.parametrize("options", [{"budget": 0, "undecided": 1e-6}, {"undecided": 1}])
def test_a_resume_with_other_options_keeps_a_better_result(problem, out, options):
    first = rigor.certify(problem, out, jobs=1, report=False)
    for _ in range(2):
        result = rigor.certify(problem, out, resume=True, jobs=1, report=False, **options)
        assert result.shares == first.shares
        assert (out / "certificate.rigor").read_bytes() == undisturbed()[0]


def test_a_resume_that_decides_more_replaces_the_result(problem, out):
    rigor.certify(problem, out, jobs=1, report=False, undecided=1)
    assert_resumes(problem, out, jobs=1)


def test_a_signal_while_catching_up_keeps_the_earlier_result(problem, out, monkeypatch):
    interrupt(problem, out)
    before = files_in(out)
    monkeypatch.setattr(run, "_holds", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        rigor.certify(problem, out, resume=True, jobs=1, report=False)
    assert files_in(out) == before


def test_a_resume_does_not_believe_the_earlier_certificate(problem, out):
    true = container.read(rigor.certify(problem, out, jobs=1, report=False).certificate)
    leaves = tuple(map(FORGERIES["all safe"], true.leaves))
    false = replace(true, verdict="proved", counterexample=None, leaves=leaves)
    write_certificate(false, out / "certificate.rigor")
    assert_resumes(problem, out, jobs=1)


@pytest.mark.parametrize("text", [b"my notes", b"cafe", b"day 1\nday 2\n"])
@pytest.mark.parametrize("resume", [False, True])
def test_somebody_s_own_journal_is_left_alone(problem, out, journal, text, resume):
    journal.write_bytes(text)
    with pytest.raises(rigor.InputError, match="not a journal"):
        rigor.certify(problem, out, resume=resume)
    assert files_in(out) == {"journal.txt": text}


@pytest.mark.parametrize("length", [0, 10, 100])
def test_a_torn_header_is_written_again(problem, out, journal, saved, length):
    journal.write_bytes(saved[:length])
    assert_resumes(problem, out, jobs=1)


def test_the_certificate_is_in_place_before_the_report_is_begun(problem, out, monkeypatch):
    seen, write = [], outputs.write_outputs

    def spy(*arguments, **options):
        seen.append((out / "certificate.rigor").read_bytes())
        write(*arguments, **options)

    monkeypatch.setattr(outputs, "write_outputs", spy)
    rigor.certify(problem, out, jobs=1)
    assert seen == [undisturbed()[0]]


def test_a_stopped_run_leaves_out_simulations_that_take_long(tmp_path, out):
    dynamics, inside = {"x": "1000*v", "v": "-1000*sin(x)"}, require("always", "abs(x) <= 1")
    problem = write_problem(tmp_path, 200, {"x": [0.1, 0.2], "v": 0}, dynamics, inside)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rigor.runtime.allowance.HURRIED_SECONDS", (0, 0))
        result = rigor.certify(problem, out, budget=0)
    assert result.summary["requirements"][0]["simulated_margin"] is None
    assert "Simulations take too long" in (out / "report.html").read_text()


def spin():
    while True:
        pass


def test_the_cpu_budget_ends_a_task_that_would_not(problem, out, monkeypatch):
    monkeypatch.setattr(run, "solve", lambda *_: spin())
    result = rigor.certify(problem, out, cpu_budget=0.3, jobs=1, report=False)
    assert not result.finished and result.summary["run"]["cpu_seconds"] >= 0.25
    assert signal.getitimer(signal.ITIMER_PROF) == (0, 0)


def test_the_cpu_budget_counts_the_workers(problem, out, monkeypatch):
    attempt, parent = rigor.runtime.pool.attempt, os.getpid()

    def costly(*arguments):
        return replace(attempt(*arguments), cpu_seconds=1000.0 * (os.getpid() != parent))

    monkeypatch.setenv("RIGOR_START_METHOD", "fork")
    monkeypatch.setattr("rigor.runtime.local.attempt", costly)
    assert not rigor.certify(problem, out, cpu_budget=999, jobs=2, report=False).finished
