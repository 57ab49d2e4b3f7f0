"""One run at a time holds a folder."""

import fcntl
import threading
from concurrent.futures import ThreadPoolExecutor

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


def test_a_file_that_its_last_holder_just_removed_is_made_again(tmp_path, monkeypatch):
    path, lockf = tmp_path / "file", fcntl.lockf

    def remove_and_lock(*arguments):
        monkeypatch.undo()
        path.unlink()
        lockf(*arguments)

    monkeypatch.setattr(fcntl, "lockf", remove_and_lock)
    with locked_file(path) as file:
        file.write(b"kept")
    assert path.read_bytes() == b"kept"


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
