"""The command on a frozen witness, on altered copies of it, and on the manual's example."""

import ast
import gzip
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import onnx
import pytest
from referee_support import judged, witness_of
from rigor_referee import command
from rigor_referee.errors import UnprovedError

DATA, PACKAGE = Path(__file__).parent / "data", Path(command.__file__).parent
TEXT, NETWORK = (DATA / "pendulum.toml").read_bytes(), (DATA / "pendulum.onnx").read_bytes()
WITNESS = (DATA / "pendulum.witness").read_bytes()
PLAIN = gzip.decompress(WITNESS)


def leaves():
    return [json.loads(line) for line in PLAIN.splitlines()[1:]]


@pytest.fixture
def run(tmp_path, capsys):
    def run(witness, *options, text=TEXT):
        shutil.copy(DATA / "pendulum.onnx", tmp_path)
        paths = tmp_path / "given.witness", tmp_path / "problem.toml"
        for path, data in zip(paths, (witness, text), strict=True):
            path.write_bytes(data)
        status = command.main([str(paths[0]), "--problem", str(paths[1]), "--jobs", "1", *options])
        return status, capsys.readouterr().out

    return run


def test_the_frozen_witness_with_two_workers():
    words = ["pendulum.witness", "--problem", "pendulum.toml", "--expect", "proved", "--jobs", "2"]
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    program = [sys.executable, "-m", "rigor_referee", *words]
    done = subprocess.run(program, cwd=DATA, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "100.000000% safe" in done.stdout, done.stderr


def test_it_is_small_and_imports_nothing_of_rigor():
    sources = [path.read_text() for path in PACKAGE.glob("*.py")]
    assert sum(source.count("\n") for source in sources) <= 3000
    names = set()
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level < 2
            names.update(() if node.level else [node.module])
    foreign = {name.split(".")[0] for name in names} - sys.stdlib_module_names
    assert foreign == {"numpy", "flint", "onnx"}


def test_another_verdict_or_problem_is_invalid(run):
    assert run(WITNESS, "--expect", "refuted")[0] == 1
    status, output = run(WITNESS, text=TEXT + b"\n")
    assert status == 1 and "another problem" in output


@pytest.mark.parametrize(
    ("old", "new"), [(b"<= 0.35", b"<= 0.335"), (b"+ torque", b"+ 0.1*torque")]
)
def test_a_false_limit_or_a_changed_plant(old, new):
    assert old in TEXT
    with pytest.raises(UnprovedError, match="line"):
        judged(TEXT.replace(old, new), "proved", leaves(), NETWORK)


def test_a_changed_weight():
    model = onnx.load_from_string(NETWORK)
    bias = model.graph.initializer[-1]
    changed = onnx.numpy_helper.to_array(bias) + 5
    bias.CopyFrom(onnx.numpy_helper.from_array(changed, bias.name))
    with pytest.raises(UnprovedError, match="line"):
        judged(TEXT, "proved", leaves(), model.SerializeToString())


def test_a_missing_leaf_or_step():
    with pytest.raises(UnprovedError, match="tile"):
        judged(TEXT, "proved", leaves()[1:], NETWORK)
    for number in (0, 5, -1):
        shortened = leaves()
        del shortened[0]["flows"][0]["steps"][number]
        with pytest.raises(UnprovedError, match="line 2"):
            judged(TEXT, "proved", shortened, NETWORK)


def altered(old, new):
    assert old in PLAIN
    return PLAIN.replace(old, new, 1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: b"", "not JSON"),
        (lambda: b"PK\x03\x04\xff", "not JSON"),
        (lambda: WITNESS[:-9], "truncated"),
        (lambda: PLAIN[:-9], "line 3: it is not JSON"),
        (lambda: b"".join(PLAIN.splitlines(True)[:-1]), "promises 2"),
        (lambda: gzip.compress(b" " * 2**23), "bytes in a line"),
        (lambda: gzip.compress(b" " * 2**21 + b"\n") * 70, "bytes in all lines"),
        (lambda: b"[" * 100_000, "not JSON"),
        (lambda: altered(b'"witness": 1', b'"witness": 2'), "format 1"),
        (lambda: altered(b'"box":"a"', b'"box":"a","box":"a"'), "twice"),
        (lambda: altered(b'"box":"a"', b'"box":"c"'), "not a path"),
        (lambda: altered(b'"box":"a"', b'"box":"a","more":1'), "exactly the keys"),
        (lambda: altered(b'"safe":true', b'"safe":1'), "expected bool"),
        (lambda: altered(b'"side":null', b'"side":[0,0,1]'), "normal"),
        (
            lambda: altered(b'"steps":[', b'"steps":[[[NaN,0.0,0.0],0,0,false,1,[1.0,1.0,1.0]],'),
            "finite",
        ),
        (lambda: altered(b'"shapes":[', b'"shapes":[[[1,1,1],80],'), "monomials"),
    ],
)
def test_a_malformed_witness_is_refused(run, make, cause):
    status, output = run(make())
    assert status == 2 and "given.witness" in output and cause in output, output


def test_names_cannot_begin_a_line(run):
    text = TEXT.replace(b'"upright"', rb'"a\nvalid\u001b"').replace(b"abs(", b"sign(")
    status, output = run(WITNESS, text=text)
    assert status == 2 and output.count("\n") == 1 and "\x1b" not in output


def test_a_missing_file_is_refused(tmp_path, capsys):
    assert command.main([str(tmp_path / "none"), "--problem", str(DATA / "pendulum.toml")]) == 2
    assert "none" in capsys.readouterr().out


def test_the_example_of_the_manual(tmp_path, capsys):
    page = (PACKAGE.parents[1] / "docs" / "witness.md").read_text("utf-8")
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", page, re.M | re.S))
    text, (header, line) = blocks["toml"].encode(), re.split(r"\n(?=\{)", blocks["json"])
    witness = witness_of(text, "refuted", [json.loads(line)])
    assert json.loads(witness.splitlines()[0]) == json.loads(header)
    (tmp_path / "w").write_bytes(witness)
    (tmp_path / "p").write_bytes(text)
    assert command.main([str(tmp_path / "w"), "--problem", str(tmp_path / "p")]) == 0
    assert capsys.readouterr().out == blocks["text"]
