"""A file that one run at a time may hold, among all processes and all threads."""

from __future__ import annotations

import errno
import fcntl
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rigor.errors import InputError

# Few, since some network file systems never show an open file and its path as the same.
_ATTEMPTS = 3
# The files that this process's threads hold. A key has the process id, as a fork inherits no lock.
_held: dict[tuple[int, int, int, str], object] = {}


@contextmanager
def locked_file(path: Path) -> Iterator[io.FileIO]:
    """The file, made if need be, open to read and to append. The holder may remove it.

    Raises InputError if another run holds it, or if it cannot be written.
    """
    # Threads share the system's lock, and any of them would drop it just by closing the file.
    # So they settle the matter between them before one opens it.
    with _among_threads(path):
        for attempts_left in reversed(range(_ATTEMPTS)):
            with _open(path) as file:
                _lock_among_processes(file, path)
                # The last holder may have removed it between our opening and our locking.
                if _is_at(file, path) or not attempts_left:
                    yield file
                    return


@contextmanager
def _among_threads(path: Path) -> Iterator[None]:
    try:
        folder = path.parent.stat()
    except OSError as error:
        raise _unwritable(path, error) from None
    key, ticket = (os.getpid(), folder.st_dev, folder.st_ino, path.name), object()
    try:
        if _held.setdefault(key, ticket) is not ticket:  # One step, which no thread can split.
            raise _taken(path)
        yield
    finally:
        if _held.get(key) is ticket:
            del _held[key]


def _open(path: Path) -> io.FileIO:
    try:
        return path.open("a+b", buffering=0)
    except OSError as error:
        raise _unwritable(path, error) from None


def _lock_among_processes(file: io.FileIO, path: Path) -> None:
    # Unlike flock, this lock is not passed on to workers, which could outlive a killed run.
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error comes from a file system that has no locks.
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise _taken(path) from None


def _is_at(file: io.FileIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


def _taken(path: Path) -> InputError:
    return InputError(f"{path.parent}: another run is writing here")


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path.parent}: cannot be written: {error.strerror}")
