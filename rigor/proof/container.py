"""Reads the certificate file: a zip archive, laid out as docs/certificate.md says.

Members are only ever read into memory, so no name in the archive can touch the file system.
"""

from __future__ import annotations

import gc
import hashlib
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from rigor.errors import Cause, InputError
from rigor.model import limits
from rigor.model.constants import decimal
from rigor.model.files import read_file
from rigor.model.messages import place, printable, quoted
from rigor.model.problem import Source
from rigor.proof import encoding
from rigor.proof.cover import MAX_AXES
from rigor.proof.encoding import BrokenRule, choice, column, fields, leaf_from_json
from rigor.proof.laps import read_forever
from rigor.proof.records import TAYLOR, Certificate, Counterexample, Leaf, Probability, Verdict

FORMAT = 3
# With those that a leaf shares with the one before it.
MAX_STEPS_WITH_SHARED = 30_000_000
# Of all the trials' signals. Each is an exact decimal, which is slow to read.
MAX_SIGNAL_VALUES = 1_000_000

MANIFEST, PROBLEM = "manifest.json", "problem.toml"
NETWORK, LEAVES = "network.onnx", "leaves.jsonl"
_KEYS = ("arithmetic", "precision", "verdict", "counterexample", "producer", "weights", "sha256")
_STEP_COLUMN = re.compile(rb'"parts": ?\[\[[\d, ]*+\], ?\[([^\]]*)')
_SIGNAL_COLUMN = re.compile(rb'"times": ?\[([^\]]*)')
_CELL_COLUMN = re.compile(rb'"verdict": ?\[([^\]]*)')
# What zipfile raises for a damaged, encrypted or exotic archive.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError)


def read(path: str | os.PathLike[str]) -> Certificate:
    """The file's contents, none of them checked yet for truth. Raises InputError."""
    with place(path):
        return unpack(read_file(Path(path), limits.MAX_CERTIFICATE_BYTES))


def unpack(data: bytes, keep_leaves: bool = True) -> Certificate:
    limits.require(len(data), limits.MAX_CERTIFICATE_BYTES, "the size of the file in bytes")
    # zipfile builds an object for each directory entry, so their signatures are counted first.
    limits.require(data.count(b"PK\1\2"), 4 * limits.MAX_WEIGHT_FILES, "the number of members")
    # Steps form no cycles, and scanning millions of them would take most of the time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _contents(archive, keep_leaves)
    except InputError:
        raise
    except _ZIP_ERRORS as error:
        raise InputError(f"not a certificate, or a damaged one: {quoted(str(error))}") from None
    finally:
        if collecting:
            gc.enable()


def _contents(archive: zipfile.ZipFile, keep_leaves: bool) -> Certificate:
    sizes = _sizes(archive)

    def member(name: str) -> bytes:
        with archive.open(name) as file:
            return file.read(sizes[name] + 1)  # Unbounded, it would inflate past the stated size.

    with place(MANIFEST):
        manifest = encoding.load(member(MANIFEST))
        version = manifest.pop("format", None) if isinstance(manifest, dict) else None
        if type(version) is not int or not 1 <= version <= FORMAT:
            known = f"this release reads formats 1 to {FORMAT}"
            raise InputError(f"the format is {quoted(version)}; {known}")
        assert isinstance(manifest, dict)
        stop = printable(manifest.pop("stop", "")) if version > 2 else ""
        sheets = column(manifest.pop("tables", []) if version > 2 else [], "tables", str)
        is_endless = version > 2 and "forever" in manifest
        followed, laps = (
            read_forever(manifest.pop("forever"), version) if is_endless else (None, ())
        )
        arithmetic, precision, verdict, example, producer, locations, hashes, *later = fields(
            manifest, *_KEYS, *(["probability"] if version > 1 else [])
        )
        probability = _probability(later[0]) if later else None
        choice(arithmetic, "arithmetic", ("binary64", "arb"))
        choice(verdict, "verdict", get_args(Verdict))
        with place("precision"):
            encoding.whole(precision, 2, limits.MAX_PRECISION)
        printable(producer)
        counterexample = None if example is None else _counterexample(example, version)
        count = len(column(locations, "weights", str))
        limits.require(count, limits.MAX_WEIGHT_FILES, "the number of weight files")
        weights = {printable(location): f"weights/{i}" for i, location in enumerate(locations)}
        tables = {printable(location): f"tables/{i}" for i, location in enumerate(sheets)}
        names = [PROBLEM, *({NETWORK} & sizes.keys()), *weights.values(), *tables.values(), LEAVES]
        is_repeated = (len(weights), len(tables)) != (count, len(sheets))
        if is_repeated or sizes.keys() != {MANIFEST, *names}:
            raise InputError("a member of the archive is missing, repeated or not expected")
        digests = fields(hashes, *names)

    _count_lines(archive)
    for name, digest in zip(names, digests, strict=True):
        found = hashlib.sha256()
        with archive.open(name) as file:
            while block := file.read(1 << 20):
                found.update(block)
        if found.hexdigest() != digest:
            raise BrokenRule(f"hash rule: {name} does not have the SHA-256 that the manifest gives")
    source = Source(
        member(PROBLEM),
        member(NETWORK) if NETWORK in sizes else None,
        tuple((location, member(name)) for location, name in weights.items()),
        tuple((location, member(name)) for location, name in tables.items()),
        followed,
    )
    leaves = tuple(leaf for leaf in _leaves(archive, version) if keep_leaves)
    cause = Cause.__members__.get(stop.upper(), Cause.UNKNOWN)
    claims = verdict, leaves, counterexample
    return Certificate(source, arithmetic, precision, *claims, producer, probability, cause, laps)


def _sizes(archive: zipfile.ZipFile) -> dict[str, int]:
    """The stated size of each member, within the limits. zipfile yields no more than that."""
    members = archive.infolist()
    sizes = {info.filename: info.file_size for info in members}
    if len(sizes) != len(members) or MANIFEST not in sizes:
        raise InputError(f"not a certificate: it needs one {MANIFEST}, and no member twice")
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise InputError("a member is neither stored nor deflated")
    tables = sum(n for name, n in sizes.items() if name.startswith("tables/"))
    network = sum(n for name, n in sizes.items() if name not in (MANIFEST, PROBLEM, LEAVES))
    limits.require(sum(sizes.values()), limits.MAX_UNPACKED_BYTES, "the unpacked size in bytes")
    limits.require(tables, limits.MAX_TABLE_BYTES, "the size of the tables in bytes")
    limits.require(network - tables, limits.MAX_NETWORK_BYTES, "the size of the network in bytes")
    limits.require(sizes.get(PROBLEM, 0), limits.MAX_PROBLEM_BYTES, "the problem's size in bytes")
    limits.require(sizes[MANIFEST], limits.MAX_LINE_BYTES, "the manifest's size in bytes")
    return sizes


def _counterexample(value: Any, version: int) -> Counterexample:
    with place("counterexample"):
        later = ("signals", "violated") if version > 1 else ()
        start, steps, *more = fields(value, "start", "steps", *later, *["way"] * (version > 2))
        start = encoding.named(start, MAX_AXES)
        for text in column(list(start.values()), "start", str):
            decimal(text)
        way = choice(more[2], "way", list(encoding.STEP_READERS)) if version > 2 else TAYLOR
        if steps is not None and version > 2:
            steps = encoding.steps_from_json(way, steps)
        elif steps is not None:
            steps, halvings = encoding.taylor_steps(steps, version)
            if any(halvings):
                raise BrokenRule("step rule: its steps cannot halve it")
        if not more:
            return Counterexample(start, steps)
        signals, violated = encoding.signals_from_table(more[0]), encoding.names_from_list(more[1])
        return Counterexample(start, steps, signals, violated, way)


def _probability(value: Any) -> Probability | None:
    if value is None:
        return None
    with place("probability"):
        bounds = column(fields(value, "safe", "unsafe"), "a bound", float)
        if not all(0 <= bound <= 1 for bound in bounds):
            raise InputError("a bound is not from 0 to 1")
    return Probability(*bounds)


def _lines(archive: zipfile.ZipFile) -> Iterator[tuple[int, bytes]]:
    with archive.open(LEAVES) as file, io.BufferedReader(file, 1 << 16) as buffered:  # type: ignore[type-var]
        yield from enumerate(iter(lambda: buffered.readline(limits.MAX_LINE_BYTES + 1), b""), 1)


def _count_lines(archive: zipfile.ZipFile) -> None:
    """A quick pass that refuses an oversized file before any of it is parsed."""
    values = steps = cells = switches = 0
    with place(LEAVES):
        for number, line in _lines(archive):
            values += encoding.count_values(line)
            limits.require(number, limits.MAX_LEAVES, "the number of leaves")
            limits.require(values, limits.MAX_VALUES, "the number of values")
            # An odd spelling can hide from these, so `_leaves` counts again.
            steps += _commas(_STEP_COLUMN, line)
            cells += _commas(_CELL_COLUMN, line)
            switches += _commas(_SIGNAL_COLUMN, line)
            _limit_totals(steps, cells, switches)


def _commas(pattern: re.Pattern[bytes], line: bytes) -> int:
    return sum(match[1].count(b",") for match in pattern.finditer(line))


def _limit_totals(steps: int, cells: int, signal_values: int) -> None:
    limits.require(signal_values, MAX_SIGNAL_VALUES, "the number of values of signals")
    limits.require(steps, limits.MAX_STEPS, "the number of steps")
    limits.require(cells, limits.MAX_CELLS, "the number of cells")


def _leaves(archive: zipfile.ZipFile, version: int) -> Iterator[Leaf]:
    steps, cells, signal_values, leaf = 0, 0, 0, None
    for number, line in _lines(archive):
        with place(f"{LEAVES} line {number}"):
            leaf = leaf_from_json(line, leaf, version)
        steps += sum(len(stage.steps) for flow in leaf.flows for stage in flow)
        cells += len(leaf.cells)
        signal_values += sum(len(s.values) for trial in leaf.trials for s in trial.signals.values())
        limits.require(steps, MAX_STEPS_WITH_SHARED, "the number of steps, with shared ones")
        _limit_totals(steps if version == 1 else 0, cells, signal_values)
        yield leaf
