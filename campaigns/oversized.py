"""The CPU time and peak memory with which oversized inputs are refused, each in a new process.

    python campaigns/oversized.py

The exit status is 1 if any is read.
"""

from __future__ import annotations

import hashlib
import json
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, repeat
from pathlib import Path

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.model import limits
from rigor.model.problem import Signal
from rigor.proof import container
from rigor.proof.records import Cell, Leaf, Stage, Trial
from rigor.writers.certificate import leaf_to_json

# VmHWM, unlike ru_maxrss, does not start from the parent's size.
READER = """
import re, sys, time
import rigor.model.network
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.proof.container import read
began, outcome = time.process_time(), "READ"
try:
    (load_problem if sys.argv[1].endswith(".toml") else read)(sys.argv[1])
except InputError as error:
    outcome = str(error).split(": ")[-1]
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) >> 10
print(f"{time.process_time() - began:5.2f} s {peak:4} MB  {outcome}")
sys.exit(outcome == "READ")
"""
PROBLEM = """
name = "oversized"
horizon = 1
initial.x = 1
dynamics.x = 0
require = [{ name = "r", when = "end", condition = "x <= 1" }]
"""
STEP = Step(0.5, (), Shape((1,), 4, (1,), 2), 1)
CONTROLLER = 'controller = { network = "net.onnx", inputs = ["x"], outputs = ["u"] }'


def definitions(lines: Iterable[str], folder: Path) -> Path:
    (folder / "p.toml").write_text(PROBLEM + "[definitions]\n" + "\n".join(lines))
    return folder / "p.toml"


def recurrence(first: str, rule: str, count: int) -> Callable[[Path], Path]:
    lines = (f'd{i + 1}="{rule.replace("@", f"d{i}")}"' for i in range(count))
    return partial(definitions, [f'd0="{first}"', *lines])


def network_file(data: bytes, folder: Path) -> Path:
    (folder / "net.onnx").write_bytes(data)
    (folder / "p.toml").write_text(PROBLEM + CONTROLLER)
    return folder / "p.toml"


def layers(width: int, kinds: list[str], spread: int, folder: Path) -> Path:
    """Operators in a row, on weights whose exponents vary by up to `spread`."""
    rng = np.random.default_rng(0)
    shapes = {"first": (1, width), "Mul": (width,), "Div": (width,), "MatMul": (width, width)}
    weights = [
        numpy_helper.from_array(
            np.ldexp(rng.random(shape), -rng.integers(spread, size=shape)), name
        )
        for name, shape in shapes.items()
        if name in ("first", *kinds)
    ]
    nodes = [helper.make_node("MatMul", ["x", "first"], ["h0"])]
    for i, kind in enumerate(kinds):
        nodes.append(helper.make_node(kind, [f"h{i}", kind][: 1 + (kind in shapes)], [f"h{i + 1}"]))
    x, y = (
        helper.make_tensor_value_info(n, TensorProto.DOUBLE, [1]) for n in ("x", f"h{len(kinds)}")
    )
    model = helper.make_model(helper.make_graph(nodes, "oversized", [x], [y], weights))
    return network_file(model.SerializeToString(), folder)


def certificate(line: str, count: int, folder: Path, first: str = "") -> Path:
    digest = hashlib.sha256()
    with zipfile.ZipFile(folder / "c.rigor", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("problem.toml", b"")
        with archive.open("leaves.jsonl", "w") as file:
            for block in chain([first.encode()], repeat(line.encode(), count)):
                file.write(block)
                digest.update(block)
        hashes = {"problem.toml": hashlib.sha256().hexdigest(), "leaves.jsonl": digest.hexdigest()}
        manifest = {
            "format": container.FORMAT,
            "probability": None,
            "arithmetic": "arb",
            "precision": 53,
            "verdict": "proved",
            "counterexample": None,
            "producer": "",
            "weights": [],
            "sha256": hashes,
        }
        archive.writestr("manifest.json", json.dumps(manifest))
    return folder / "c.rigor"


def flow(steps: int) -> tuple[Stage, ...]:
    return (Stage("", (STEP,) * steps),)


def leaves(steps: int, cells: int, count: int, folder: Path) -> Path:
    leaf = Leaf("", flow(steps), (Cell("", "safe"),) * cells)
    return certificate(leaf_to_json(leaf) + "\n", count, folder)


def shared_steps(folder: Path) -> Path:
    leaf = Leaf("", flow(10_000), (Cell("", "safe"),))
    first, later = (leaf_to_json(leaf, before) + "\n" for before in (None, leaf))
    return certificate(later, container.MAX_STEPS_WITH_SHARED // 10_000, folder, first)


def trials(steps: int, switches: int, count: int, folder: Path) -> Path:
    signal = Signal(tuple(map(float, range(switches))), tuple(map(str, range(switches))))
    leaf = Leaf("", (), (Cell("", "safe"),), trials=(Trial({"w": signal}, flow(steps)),) * 8)
    return certificate(leaf_to_json(leaf) + "\n", count, folder)


CASES: dict[str, Callable[[Path], Path]] = {
    "9^9^9^9": partial(definitions, ['a = "9^9^9^9"']),
    "repeated squaring": recurrence("3", "@*@", 99),
    "growing sums": recurrence("x", "@+sin(@)", 9000),
    "large fractions": recurrence("x*3^6000/7^3000", "@*11/13*13/11", 9000),
    "near-singular constants": recurrence("2", "1/(sin(@)-sin(@+1e-900))*1e-900", 5000),
    "many powers": recurrence("x", "@^9999", 9000),
    "many short terms": partial(definitions, ['a="' + "x+" * 120_000 + 'x"']),
    "empty ONNX messages": partial(network_file, b"\x42\x00" * 8_000_000),
    "many operators": partial(layers, 1, ["Tanh"] * 30_000, 1),
    "many weights": partial(layers, 720, ["Tanh", "MatMul"] * 9, 1),
    "dense products": partial(layers, 200, ["Tanh"] + ["MatMul"] * 99, 1),
    "wide exponents": partial(layers, 128, ["Tanh"] + ["MatMul"] * 99, 1000),
    "many divisors": partial(layers, 100, ["Tanh", "Div", "MatMul", "MatMul"] * 99, 1),
    "wide scalings": partial(layers, 1024, ["Tanh", "Mul"] * 99, 1),
    "zip bomb": partial(certificate, " " * (1 << 20), 300),
    "one long line": partial(certificate, " " * (1 << 20), 250),
    "nested objects": partial(
        certificate, "[" + "[{}]," * (limits.MAX_LINE_VALUES // 3 - 1) + "0]", 1
    ),
    "many leaves": partial(certificate, " " * 1200 + "\n", 210_000),
    "many values": partial(certificate, "     ," * 100_000 + "\n", 410),
    "many steps": partial(leaves, 1000, 1, 4100),
    "many cells": partial(leaves, 1, 1000, 1100),
    "many shared steps": shared_steps,
    "many steps in trials": partial(trials, 1000, 1, 520),
    "many switches": partial(trials, 1, 10_000, 60),
}


def main() -> int:
    faults = 0
    for name, make in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = make(Path(folder))
            print(f"{name:24}", end="", flush=True)
            faults += bool(subprocess.run([sys.executable, "-c", READER, path]).returncode)
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
