"""The certificate file: round trips, and refusal of anything malformed or oversized."""

import hashlib
import json
import math
import random
import struct
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from proving import note
from stepping import stages

from rigor.errors import Cause, Failure, InputError
from rigor.kernels.rigorous.shapes import Aid, Shape, Step
from rigor.model import limits
from rigor.model.problem import Signal, Source
from rigor.proof import container
from rigor.proof.encoding import BrokenRule, leaf_from_json
from rigor.proof.records import Cell, Certificate, Counterexample, Cut, Leaf, Probability, Trial
from rigor.writers.certificate import leaf_to_json, write_certificate

STEPS = (
    Step(0.375, (0.125, -5e-324), Shape((1, 1, 2), 6, (1, 1, 1), 2), 4),
    Step(0.1, (), Shape((1, 2, 1), 4, (2, 2, 1), 0), 1, Aid.ALL, "f/bf"),
    Step(None, (), Shape((1, 1, 2), 6, (1, 1, 1), 2), 64),
)
CELLS = (
    Cell("b", "safe", {"\u03b8": (0.0, 1 / 3), "r": (None, 1e308)}, {"r": (0.5, 0.75)}),
    Cell(
        "B",
        "undecided",
        {"r": (None, None)},
        {},
        Failure(Cause.DIVISOR, "the flow ends near t = 1", 1.5, "1/x"),
        ("r",),
        Cut((7, -9), None, 5, 0, 1234),
    ),
)
SIGNALS = {"w": Signal((0.0, 0.625), ("-0.5", "1e-3"))}
EXAMPLE = {"start": {}, "steps": None, "signals": {}, "violated": [], "way": "taylor"}
CERTIFICATE = Certificate(
    Source(b"\xff\xfe problem\r\n", b"\0network", (("../w.data", b"1"), ("a", b""))),
    "binary64",
    53,
    "refuted",
    (
        Leaf("a", stages(STEPS), CELLS, (Trial(SIGNALS, stages(STEPS[:2])),)),
        Leaf("Aa", stages(STEPS) + stages(STEPS[:1], "A"), CELLS, (Trial(SIGNALS, stages(STEPS)),)),
        Leaf("AA", (), (Cell("", "unsafe"),)),
    ),
    Counterexample({"x": "-1.875", "y": "1e-30"}, STEPS, SIGNALS, ("r",)),
    "rigor 0.1",
    Probability(0.25, 5e-324),
)


@pytest.fixture
def path(tmp_path):
    write_certificate(CERTIFICATE, tmp_path / "c.rigor")
    return tmp_path / "c.rigor"


def rewrite(path, changes, rehash=True, method=zipfile.ZIP_DEFLATED, **entries):
    """Replace members (None removes one) and entries of the manifest."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members.pop("manifest.json")) | entries
    members = {name: data for name, data in (members | changes).items() if data is not None}
    if rehash:
        manifest["sha256"] = {n: hashlib.sha256(data).hexdigest() for n, data in members.items()}
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for name, data in {"manifest.json": json.dumps(manifest), **members}.items():
            archive.writestr(name, data)


def assert_unreadable(path, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        container.read(path)
    assert not isinstance(refusal.value, BrokenRule)
    assert str(refusal.value).startswith(str(path))


@pytest.mark.parametrize(
    "certificate",
    [
        CERTIFICATE,
        replace(CERTIFICATE, source=Source(b""), counterexample=None, leaves=()),
        replace(CERTIFICATE, counterexample=Counterexample({})),
    ],
)
def test_round_trip_and_identical_bytes(certificate, tmp_path):
    write_certificate(certificate, tmp_path / "one")
    assert container.read(tmp_path / "one") == certificate
    write_certificate(container.read(tmp_path / "one"), tmp_path / "two")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes()
    with zipfile.ZipFile(tmp_path / "one") as archive:
        assert {info.date_time for info in archive.infolist()} == {(1980, 1, 1, 0, 0, 0)}


def test_every_bit_of_a_float_survives():
    rng = random.Random(0)
    floats = [x for x in struct.unpack("2000d", rng.randbytes(16000)) if math.isfinite(x)]
    steps = tuple(STEPS[0]._replace(length=abs(x), tilt=(x, -x)) for x in floats)
    leaf = Leaf("", stages(steps), tuple(Cell("", "safe", {"r": (x, x)}) for x in floats))
    assert leaf_from_json(leaf_to_json(leaf)) == leaf


def test_numpy_numbers_infinite_bounds_and_line_breaks_are_written_plainly():
    step = Step(
        np.float32(0.5), (np.float64(1),), Shape((np.int64(1), 1), 3, (1, 1), 1), np.int32(2)
    )
    cell = Cell("", "undecided", {"r": (-math.inf, np.float64(2))}, reason=note("two\nlines"))
    leaf = leaf_from_json(leaf_to_json(Leaf("", stages([step]), (cell,))))
    assert leaf.steps == (step,)
    assert leaf.cells == (Cell("", "undecided", {"r": (None, 2.0)}, reason=note("two lines")),)


def test_half_a_line_is_refused():
    line = leaf_to_json(CERTIFICATE.leaves[0])
    for length in range(len(line)):
        with pytest.raises(InputError):
            leaf_from_json(line[:length])


@pytest.mark.parametrize(
    "change",
    [
        {"length": 0.0},
        {"length": -1.0},
        {"parts": 0},
        {"shape": Shape((1, 1), 4, (0, 1), 2)},
        {"parts": 65},
        {"parts": True},
        {"aids": Aid.ALL + 1},
        {"forks": "x"},
        {"forks": 1},
        {"forks": "f" * 4097},
        {"tilt": (0.0,) * 27},
        {"shape": Shape((0, 1), 4, (1, 1), 2)},
        {"shape": Shape((), 4, (1, 1), 2)},
        {"shape": Shape((1,) * 28, 4, (1, 1), 2)},
        {"shape": Shape((1, 1), 65, (1, 1), 2)},
        {"shape": Shape((1, 1), 4, (1, 1), -1)},
    ],
)
def test_bad_steps_are_neither_read_nor_written(change, path):
    leaf = Leaf("", stages([STEPS[0]._replace(**change)]), ())
    with pytest.raises(InputError, match="steps"):
        leaf_from_json(leaf_to_json(leaf))
    with pytest.raises(InputError, match="cannot be written"):
        write_certificate(replace(CERTIFICATE, leaves=(leaf,)), path)
    assert container.read(path) == CERTIFICATE


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.375", "NaN"),
        ("0.375", "1e999"),
        ("0.125", "-Infinity"),
        ("1e+308", "NaN"),
        ("1e+308", "1e309"),
        ("1e+308", '"1"'),
        ("1e+308", "1.0,2.0"),
        ("[2,-1,-1]", "[2,-1,-2]"),
        ("[2,-1,-1]", "[3,-1,-1]"),
        ("[2,-1,-1]", "[2,-1,-1,0]"),
        ('"path":"a"', '"path":"a1"'),
        ('"path":"a"', '"path":"a\\n"'),
        pytest.param('"path":"a"', f'"path":"{"a" * 401}"', id="depth"),
        ('"path":"a"', '"path":"a","path":"b"'),
        ('"path":"a"', '"path":"a","extra":1'),
        ('["b","B"]', '["b"]'),
        ('"safe"', '"proved"'),
        ('"shared":0', '"shared":1'),
        ('"taylor"', '"other"'),
        ('"taylor"', '["taylor"]'),
        ('"path":""', '"path":"1"'),
        ("[7,-9]", "[7,-9.0]"),
        ("[7,-9]", f"[7,{2**40 + 1}]"),
        ("[7,-9]", str([1] * 11)),
        ("null,5,", f"null,{2**53 + 1},"),
        ("1234", "1000001"),
        ("1234", "-1"),
        ("[0.0,0.625]", "[0.5,0.625]"),
        ("[0.0,0.625]", "[0.0,0.0]"),
        ("[0.0,0.625]", "[0.0,NaN]"),
        ("[0.0,0.625]", "[0.0]"),
        ('"1e-3"', '"nan"'),
        ("the flow", "\\u001b[2J"),
        ("the flow", "\\ud800"),
        pytest.param('"a"', "[" * 100_000 + "]" * 100_000, id="nesting"),
    ],
)
def test_malformed_leaves(old, new, path):
    line = leaf_to_json(CERTIFICATE.leaves[0])
    assert old in line
    rewrite(path, {"leaves.jsonl": line.replace(old, new).encode()})
    assert_unreadable(path, "leaves.jsonl line 1")


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"format": 4}, "format is 4"),
        ({"format": True}, "format is True"),
        ({"precision": 4097}, "precision"),
        ({"arithmetic": "decimal"}, "arithmetic"),
        ({"verdict": ["proved"]}, "verdict"),
        ({"producer": "x\nvalid"}, "cannot be printed"),
        ({"weights": ["a", "a"]}, "repeated"),
        ({"counterexample": EXAMPLE | {"start": {"x": "1e999999999"}}}, "exponent"),
        ({"counterexample": EXAMPLE | {"start": {"x": 1.5}}}, "wrong type"),
        ({"counterexample": EXAMPLE | {"violated": "r"}}, "wrong type"),
        ({"counterexample": EXAMPLE | {"signals": []}}, "expected an object"),
        ({"probability": {"safe": 1.5, "unsafe": 0.0}}, "from 0 to 1"),
        ({"probability": {"safe": 0.5, "unsafe": -0.25}}, "from 0 to 1"),
        ({"probability": {"safe": math.nan, "unsafe": 0.0}}, "from 0 to 1"),
        ({"probability": {"safe": 0.5}}, "exactly the keys"),
        ({"counterexample": EXAMPLE | {"way": "other"}}, "not one of taylor"),
        ({"format": 1}, "exactly the keys"),
        ({"checked": True}, "exactly the keys"),
    ],
)
def test_malformed_manifests(entries, cause, path):
    rewrite(path, {}, **entries)
    assert_unreadable(path, cause)


@pytest.mark.parametrize("name", ["problem.toml", "network.onnx", "weights/0", "leaves.jsonl"])
def test_a_changed_member_is_told_from_an_unreadable_file(name, path):
    rewrite(path, {name: b"changed"}, rehash=False)
    with pytest.raises(BrokenRule, match=name):
        container.read(path)


@pytest.mark.parametrize(
    "changes", [{"../extra": b""}, {"problem.toml": None}, {"weights/1": None}]
)
def test_the_members_are_exactly_those_expected(changes, path):
    rewrite(path, changes)
    assert_unreadable(path, "missing, repeated or not expected")
    assert list(path.parent.iterdir()) == [path]


def test_a_member_given_twice(path):
    with zipfile.ZipFile(path, "a") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.writestr("problem.toml", b"another")
    assert_unreadable(path, "twice")


def test_other_compression_methods(path):
    rewrite(path, {}, method=zipfile.ZIP_BZIP2)
    assert_unreadable(path, "neither stored nor deflated")


def test_damaged_and_absent_files(path):
    data = path.read_bytes()
    for length in range(0, len(data), 37):
        path.write_bytes(data[:length])
        assert_unreadable(path, "not a certificate")
    assert_unreadable(path.with_name("absent"), "no such file")
    assert_unreadable(path.parent, "not a regular file")


@pytest.mark.parametrize(
    "limit",
    [
        "MAX_CERTIFICATE_BYTES",
        "MAX_UNPACKED_BYTES",
        "MAX_PROBLEM_BYTES",
        "MAX_NETWORK_BYTES",
        "MAX_WEIGHT_FILES",
        "MAX_LEAVES",
        "MAX_STEPS",
        "MAX_CELLS",
        "MAX_VALUES",
        "MAX_LINE_VALUES",
        "MAX_LINE_BYTES",
    ],
)
def test_each_limit_is_enforced(limit, path, monkeypatch):
    monkeypatch.setattr(limits, limit, 1)
    assert_unreadable(path, "over the limit")


def test_a_member_that_understates_its_size_is_not_inflated(path):
    rewrite(path, {"problem.toml": bytes(1 << 22)})
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", 1 << 22), struct.pack("<I", 9)))
    assert_unreadable(path, "damaged")
