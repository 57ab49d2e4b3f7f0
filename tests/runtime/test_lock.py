"""One run at a time holds a folder."""

import errno
import fcntl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from running import PATIENCE, python

import rigor
from rigor.runtime.files import write_atomically
from rigor.runtime.lock import locked_file

TRY_TO_LOCK = """\
import pathlib, sys
from rigor.runtime.lock import InputError, locked_file
try:
    with locked_file(pathlib.Path(sys.argv[1])):
        print("free")
except InputError as error:
    print(error)
"""


def test_a_refused_thread_does_not_open_the_file_to_other_processes(tmp_path):
    (alias := tmp_path / "alias").symlink_to(tmp_path)
    with locked_file(tmp_path / "file"):
        with pytest.raises(rigor.InputError, match="another run"), locked_file(alias / "file"):
            pass
        assert "another run" in python(["-c", TRY_TO_LOCK], tmp_path / "file")
    assert python(["-c", TRY_TO_LOCK], tmp_path / "file") == "free\n"
    with locked_file(alias / "file") as file:
        assert file.writable()


def test_a_lock_that_its_last_holder_just_removed_is_not_held_twice(tmp_path, monkeypatch):
    path, flock = tmp_path / "file", fcntl.flock

    def lose_the_race(*arguments):
        monkeypatch.undo()
        (tmp_path / ".file.lock").unlink()
        stack.enter_context(locked_file(path))
        flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", lose_the_race)
    refusal = pytest.raises(rigor.InputError, match="another run")
    with ExitStack() as stack, refusal, locked_file(path):
        pass
    assert [file.name for file in tmp_path.iterdir()] == ["file"]


def test_a_worker_that_outlives_its_run_does_not_hold_the_lock(tmp_path):
    script = """
import os, pathlib, sys, time
from rigor.runtime.lock import locked_file
run = os.getpid()
with locked_file(pathlib.Path(sys.argv[1])):
    if os.fork():
        os._exit(0)
    while os.getppid() == run:
        time.sleep(0.001)
    os.spawnl(os.P_WAIT, sys.executable, sys.executable, "-c", sys.argv[2], sys.argv[1])
"""
    assert python(["-c", script], tmp_path / "file", TRY_TO_LOCK) == "free\n"


def test_a_file_system_without_locks_still_serves(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked_file(tmp_path / "file") as file:
        file.write(b"kept")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"kept"]


def test_of_two_threads_in_one_folder_the_first_goes_on(tmp_path, monkeypatch):
    problem, write = rigor.example("decay", tmp_path), write_atomically
    inside, refused = threading.Event(), threading.Event()

    def wait_and_write(*arguments):
        inside.set()
        assert refused.wait(PATIENCE)
        write(*arguments)

    monkeypatch.setattr("rigor.api.folder.write_atomically", wait_and_write)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(rigor.certify, problem, tmp_path, jobs=1, report=False)
        try:
            assert inside.wait(PATIENCE)
            with pytest.raises(rigor.InputError, match="another run is writing here"):
                rigor.certify(problem, tmp_path, jobs=1)
        finally:
            refused.set()
    assert rigor.check(first.result().certificate, jobs=1).verdict == "refuted"
