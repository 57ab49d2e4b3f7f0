"""An append-only cache of finished tasks, from which an unfinished run resumes.

Each line is a SHA-256 and the JSON that it covers. The first says which run this is. A damaged line
is skipped, and its task done again. Nothing read here is believed: see `rigor.search.run`.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from rigor.errors import InputError
from rigor.model.problem import Source
from rigor.proof import cover
from rigor.runtime.lock import locked_file
from rigor.search.plain import from_plain, to_plain
from rigor.search.plan import Options
from rigor.search.tasks import Result, Task

JOURNAL = "journal.txt"
FORMAT = 1

_log = logging.getLogger(__name__)


class Journal:
    """Holds a lock, so that two runs cannot share a folder. Raises InputError if it cannot open."""

    def __init__(self, folder: Path, source: Source, options: Options, resume: bool) -> None:
        self.path = folder / JOURNAL
        self._saved: dict[str, Any] = {}
        with ExitStack() as stack:
            self._file = stack.enter_context(locked_file(self.path))
            self._load(_header(source, options), resume)
            self._lock = stack.pop_all()
        # Whether it began with work from an earlier run.
        self.resumed = bool(self._saved)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def take(self, task: Task) -> Result | None:
        """What an earlier run gave for this task, unproved."""
        if not self._saved:
            return None
        try:
            result: Result = from_plain(Result, self._saved.pop(_key(to_plain(task))))
        except (KeyError, ValueError):
            return None
        halves = tuple(half.path for half in result.halves)
        splits = [cover.halves(task.path, axis) for axis in range(cover.MAX_AXES)]
        return result if result.leaf.path == task.path and halves in [(), *splits] else None

    def add(self, task: Task, result: Result) -> None:
        self._append({"task": to_plain(task), "result": to_plain(result)})

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    def _load(self, header: dict[str, Any], resume: bool) -> None:
        self._file.seek(0)
        *lines, torn = self._file.readall().split(b"\n")
        first = _parsed(lines[0]) if lines else None
        start_again = "delete it to start again, or choose another folder"
        if lines and (first is None or first.get("format") != FORMAT):
            raise InputError(f"{self.path}: damaged, or not this release's journal; {start_again}")
        if first and resume and (changed := [k for k in header if first.get(k) != header[k]]):
            what = ", ".join(_change(key, first.get(key)) for key in changed)
            raise InputError(f"{self.path}: cannot resume, as this has changed: {what}")
        if len(lines) < 2:
            self._file.truncate(0)
            self._append(header)
            return
        if not resume:
            raise InputError(
                f"{self.path}: holds an unfinished run; continue it with --resume, {start_again}"
            )
        self._file.truncate(self._file.tell() - len(torn))
        entries = [_parsed(line) for line in lines[1:]]
        self._saved = {_key(e.get("task")): e.get("result") for e in entries if e is not None}
        if damaged := entries.count(None):
            _log.warning("%s: %d damaged lines; their work is done again", self.path, damaged)

    def _append(self, entry: dict[str, Any]) -> None:
        text = json.dumps(entry, separators=(",", ":")).encode()
        line = memoryview(b"%s %s\n" % (_digest(text).encode(), text))
        try:
            while line:
                line = line[os.write(self._file.fileno(), line) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None


def _header(source: Source, options: Options) -> dict[str, Any]:
    weights = [[location, _digest(data)] for location, data in source.weights]
    network = None if source.network is None else [_digest(source.network), weights]
    files = {"problem": _digest(source.text), "network": network}
    return {"format": FORMAT, **files, **to_plain(asdict(options))}


def _change(key: str, old: object) -> str:
    if key in ("problem", "network"):
        return f"the {key} file"
    return f"--{key.replace('_', '-')} (it was {old!r})"


def _parsed(line: bytes) -> dict[str, Any] | None:
    digest, _, text = line.partition(b" ")
    try:
        entry = json.loads(text) if digest == _digest(text).encode() else None
    except (ValueError, RecursionError):
        return None
    return entry if isinstance(entry, dict) else None


def _key(task: object) -> str:
    return _digest(json.dumps(task).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
