"""A real scheduler and two workers, on loopback, each in a folder of its own."""

import json
import os
import signal
import socket
import subprocess
import sys
from functools import partial

import pytest
from running import (
    ENVIRONMENT,
    PATIENCE,
    hang,
    start_command,
    undisturbed,
    wait_until,
    write_logistic,
)

import rigor
from rigor.runtime.pool import WorkerError
from rigor.runtime.workers import open_workers

distributed = pytest.importorskip("distributed")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# The first worker to be given a part of the domain hangs in it. Only one can make the folder.
PRELOAD = """\
import contextlib, os, running
from rigor.search.tasks import solve
def hang_once(job, task, snapshot):
    if task.leaf.path:
        with contextlib.suppress(FileExistsError):
            os.mkdir({marker!r} + ".taken")
            running.hang({marker!r})
    return solve(job, task, snapshot)
running.run.solve = hang_once
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    root, processes = tmp_path_factory.mktemp("cluster"), []
    contact, marker, preload = root / "scheduler.json", root / "marker", root / "preload.py"
    preload.write_text(PRELOAD.format(marker=str(marker)))

    def start(*arguments):
        (folder := root / str(len(processes))).mkdir()
        command = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", contact, *LOOPBACK]
        environment = ENVIRONMENT | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
        with (folder / "log").open("w") as log:
            processes.append(subprocess.Popen(command, cwd=folder, env=environment, stderr=log))

    def running_until(condition):
        wait_until(lambda: condition() or any(p.poll() is not None for p in processes))
        assert condition(), [log.read_text() for log in root.glob("*/log")]

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny", "--preload", preload)
        running_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            running_until(lambda: len(client.nthreads()) == 2)
        yield address, marker, [process.pid for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_an_exception_on_a_worker_is_an_error(cluster):
    with open_workers(partial(divmod, 6), scheduler=cluster[0]) as workers:
        assert dict(workers.map(range(1, 9))) == {n: divmod(6, n) for n in range(1, 9)}
        with pytest.raises(WorkerError, match="ZeroDivisionError"):
            list(workers.map([0]))


def test_a_killed_worker_changes_nothing(cluster, tmp_path):
    address, marker, (_, *workers) = cluster
    problem = write_logistic(tmp_path)
    process = start_command("certify", problem, "--out", tmp_path, "--scheduler", address)
    try:
        wait_until(lambda: marker.exists() or process.poll() is not None)
        assert process.poll() is None, process.communicate()[1]
        victim = int(marker.read_text())
        assert victim in workers
        os.kill(victim, signal.SIGKILL)
        printed, errors = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    assert process.returncode == 1 and "refuted" in printed, errors
    assert (tmp_path / "certificate.rigor").read_bytes() == undisturbed()[0]


def test_check_on_the_cluster_leaves_nothing_behind(cluster, tmp_path):
    (path := tmp_path / "certificate.rigor").write_bytes(undisturbed()[0])
    assert rigor.check(path, scheduler=cluster[0]).verdict == "refuted"
    assert rigor.check(path, scheduler=cluster[0], budget=PATIENCE).verdict == "refuted"
    with distributed.Client(cluster[0], set_as_default=False) as client:
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert plugins and "rigor" not in str(plugins)


def test_a_worker_keeps_only_the_last_functions(cluster):
    def keep_two():
        import rigor.runtime.cluster as module

        module._functions.clear()
        module._KEPT_FUNCTIONS = 2

    with distributed.Client(cluster[0], set_as_default=False) as client:
        client.run(keep_two)
        for base in (2, 3, 4, 2):
            with open_workers(partial(pow, base), scheduler=cluster[0]) as workers:
                assert dict(workers.map(range(4))) == {n: base**n for n in range(4)}
        kept = client.run(lambda: len(sys.modules["rigor.runtime.cluster"]._functions))
    assert max(kept.values()) == 2


def test_a_worker_with_other_sources_is_refused(cluster, monkeypatch):
    monkeypatch.setattr("rigor.runtime.cluster._SOURCES", "0" * 64)
    with (
        open_workers(abs, scheduler=cluster[0]) as workers,
        pytest.raises(WorkerError, match="has another version of rigor"),
    ):
        list(workers.map([1]))


def test_a_killed_client_leaves_nothing_on_the_scheduler(cluster):
    def holdings(dask_scheduler):
        plugins = [*dask_scheduler.plugins, *dask_scheduler.worker_plugins]
        return plugins, list(dask_scheduler.tasks)

    script = (
        "import os, sys; from rigor.runtime.workers import open_workers\n"
        "with open_workers(abs, scheduler=sys.argv[1]) as workers:\n"
        "    print(next(workers.map([-1] * 4)), flush=True)\n"
        "    os.kill(os.getpid(), 9)"
    )
    with distributed.Client(cluster[0], set_as_default=False) as client:
        plugins, _ = client.run_on_scheduler(holdings)
        command = [sys.executable, "-c", script, cluster[0]]
        done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, timeout=PATIENCE)
        assert (done.returncode, done.stdout) == (-signal.SIGKILL, b"(-1, 1)\n")
        assert client.run_on_scheduler(holdings)[0] == plugins
        wait_until(lambda: not client.run_on_scheduler(holdings)[1])


def test_a_lost_scheduler_is_an_error(cluster, tmp_path):
    """It ends the cluster, so it comes last."""
    address, _, (scheduler, *_) = cluster
    setup = (
        "import os\n"
        "from rigor.runtime.cluster import ClusterWorkers as C\n"
        "def kill_and_submit(self, task, submit=C._submit):\n"
        f"    os.kill({scheduler}, 9)\n"
        "    submit(self, task)\n"
        "C._submit = kill_and_submit"
    )
    arguments = write_logistic(tmp_path), "--out", tmp_path, "--scheduler", address
    with open_workers(hang, scheduler=address) as workers:
        workers.submit(None)
        process = start_command("certify", *arguments, setup=setup)
        printed, errors = process.communicate(timeout=PATIENCE)
        with pytest.raises(WorkerError):
            list(workers.map([]))
    assert (process.returncode, printed) == (4, "")
    assert "--resume" in errors and "Traceback" not in errors, errors


def test_a_scheduler_that_does_not_answer_is_bad_input():
    import dask

    # Bound but not listening, so the port is ours and refuses.
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "100ms"}):
        ours.bind(("127.0.0.1", 0))
        opening = open_workers(abs, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
        with pytest.raises(rigor.InputError, match="cannot be reached"), opening:
            pass
