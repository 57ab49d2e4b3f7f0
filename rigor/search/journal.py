"""An append-only cache of finished tasks, from which an unfinished run resumes.

Each line is a SHA-256 and the JSON that it covers. The first says which run this is. A damaged line
is skipped, and its task done again. Nothing read here is believed: see `rigor.search.run`.
"""

from __future__ import annotations

import hashlib
import json
import logging
import os
import re
from collections import defaultdict, deque
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from rigor.errors import InputError
from rigor.model.problem import Source
from rigor.runtime.lock import locked_file
from rigor.search.claims import claims_of
from rigor.search.entries import key_of, released_result, result_from_json, result_to_json
from rigor.search.goals import Options
from rigor.search.tasks import system_of
from rigor.search.work import Job, Result, Task

JOURNAL = "journal.txt"
FORMAT = 3
_TORN_HEADER = re.compile(rb'[0-9a-f]{64} \{"format":')

_log = logging.getLogger(__name__)


class Journal:
    """Holds a lock, so that two runs cannot share a folder. Raises InputError if it cannot open."""

    def __init__(self, folder: Path, source: Source, options: Options, resume: bool) -> None:
        self.path = folder / JOURNAL
        self._saved: dict[str, Any] = {}
        # Those of format 2, in order, by path, kind and precision. Their tolerances are another
        # tuning's, so they do not tell the tasks apart.
        self._in_order: dict[str, deque[Any]] = defaultdict(deque)
        # The entries of format 1, by path. Of several for one box, the last is the best.
        self._released: dict[str, Any] = {}
        with ExitStack() as stack:
            self._file = stack.enter_context(locked_file(self.path))
            self._load(_header(source, options), resume)
            self._lock = stack.pop_all()
        # Whether it began with work from an earlier run.
        self.resumed = bool(self._saved or self._in_order or self._released)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def take(self, job: Job, task: Task) -> Result | None:
        """What an earlier run gave for this task, unproved."""
        system, path = system_of(job), task.leaf.path
        data = self._saved.pop(_key(key_of(job, task)), None)
        if data is None and (
            older := self._in_order.get(_key([path, task.todo.kind, job.precision]))
        ):
            data = older.popleft()
        if data is not None:
            return result_from_json(system.problem, path, data, job.tolerances)
        if task.todo.kind == "start" and (data := self._released.pop(path, None)) is not None:
            return released_result(system.problem, task, data, claims_of(system).nothing)
        return None

    def add(self, job: Job, task: Task, result: Result) -> None:
        self._append({"key": key_of(job, task), "result": result_to_json(result)})

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    def _load(self, header: dict[str, Any], resume: bool) -> None:
        self._file.seek(0)
        *lines, torn = self._file.readall().split(b"\n")
        first = _parsed(lines[0]) if lines else None
        start_again = "delete it to start again, or choose another folder"
        # Whether no unfinished run was here.
        self.is_new = not lines
        # Anything but the beginning of a header may be somebody's own file.
        is_ours = not lines and (_line(header).startswith(torn) or _TORN_HEADER.match(torn))
        if not is_ours and (first is None or first.get("format") not in range(1, FORMAT + 1)):
            raise InputError(
                f"{self.path}: not a journal of this release, or a damaged one; "
                "move it away, or choose another folder"
            )
        changed = [k for k in header if first and k != "format" and first.get(k) != header[k]]
        if first and resume and changed:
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
        for entry in filter(None, entries):
            if isinstance(task := entry.get("task"), list) and task and isinstance(task[0], str):
                self._released[task[0]] = entry.get("result")
            elif isinstance(key := entry.get("key"), list):
                self._in_order[_key(key[:3])].append(entry.get("result"))
            else:
                self._saved[_key(entry.get("key"))] = entry.get("result")
        if damaged := entries.count(None):
            _log.warning("%s: %d damaged lines; their work is done again", self.path, damaged)

    def _append(self, entry: dict[str, Any]) -> None:
        line = memoryview(_line(entry))
        try:
            while line:
                line = line[os.write(self._file.fileno(), line) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None


def _header(source: Source, options: Options) -> dict[str, Any]:
    weights = [[location, _digest(data)] for location, data in source.weights]
    network = None if source.network is None else [_digest(source.network), weights]
    files: dict[str, Any] = {"problem": _digest(source.text), "network": network}
    if source.tables:
        files["table"] = [_digest(data) for _, data in source.tables]
    settings = {key: value for key, value in asdict(options).items() if key != "may_escalate"}
    return {"format": FORMAT, **files, **settings}


def _change(key: str, old: object) -> str:
    if key in ("problem", "network", "table"):
        return f"the {key} file"
    return f"--{key.replace('_', '-')} (it was {old!r})"


def _line(entry: dict[str, Any]) -> bytes:
    text = json.dumps(entry, separators=(",", ":")).encode()
    return b"%s %s\n" % (_digest(text).encode(), text)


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
