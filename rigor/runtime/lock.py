"""A file that one run at a time may hold, among all processes and all threads."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from rigor.errors import InputError


@contextmanager
def locked_file(path: Path) -> Iterator[io.FileIO]:
    """The file, made if need be, open to read and to append. The holder may remove it.

    Raises InputError if another run holds it, or if it cannot be written.
    """
    marker = path.with_name(f".{path.name}.lock")
    # The fallback is a lock that would outlive a killed run, and so forbid its resumption.
    lock = FileLock(marker, blocking=False, fallback_to_soft=False)
    with ExitStack() as stack:
        with suppress(OSError):  # Some file systems have no locks.
            try:
                stack.enter_context(lock)
            except Timeout:
                raise InputError(f"{path.parent}: another run is writing here") from None
        # It goes while it is still held, so that nobody else can be holding it then.
        stack.callback(_remove, marker)
        try:
            file = stack.enter_context(path.open("a+b", buffering=0))
        except OSError as error:
            raise InputError(f"{path.parent}: cannot be written: {error.strerror}") from None
        yield file


def _remove(marker: Path) -> None:
    with suppress(OSError):
        marker.unlink()
