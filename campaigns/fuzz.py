"""Mutation fuzzer for rigor's readers. Each input must be read, or refused with InputError.

    python campaigns/fuzz.py --cases 20000 --seed 0

Case N of a seed is always the same input. The exit status is 1 on a crash, a hang or a false proof.
"""

from __future__ import annotations

import argparse
import hashlib
import io
import json
import random
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import onnx

import rigor
from rigor.errors import InputError
from rigor.model import graph
from rigor.model.expression import parse_condition, parse_expression
from rigor.model.messages import UNPRINTABLE
from rigor.model.network import apply_network
from rigor.model.onnx.operators import OPERATORS
from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.proof.records import Cell, Certificate, Counterexample, Leaf, Shape, Step

ROOT = Path(__file__).resolve().parent.parent
EXPORTED = ROOT / "tests" / "data" / "exported"
HANG_SECONDS = 2

NAMES = {name: graph.variable(name) for name in "xyt"}
FORMULAS = [
    "3*x^2 - 2.5e-3/(1 + y**-2) + sin(pi*t)",
    "sqrt(2)*(x^2 + y^2)^(-3/2) - exp(-log(3)*tanh(atan(x)))/tan(0.1)",
    "(0 <= x <= 1 or y >= 2^40) and -x*cos(y) <= 1/3",
]
WORDS = [
    *"+-*/^()[]{}\"'=,.#\\\n\0 xyt0129",
    *"<= >= ** and or pi sqrt( log( exp( 9^9 ^9999 1e308 1e-999 0x1f nan inf true".split(),  # noqa: SIM905
    *["[0,1]", "[]", "{}", "1979-05-27", "\u2212", "\u00b2", "\ufeff", "\u0301", "(" * 60],
    *["\nperiod = 0.1\n", "\nduring = [0, 1]\n", "\n[settings]\n", "\n[[require]]\n"],
]
INTEGERS = [0, 1, -1, 2, -2, 3, 5, 10, 64, 65, 2**31, 2**63 - 1, -(2**63)]
FLOATS = [0.0, -0.0, 0.5, -1.0, 1e-40, 3e38, float("inf"), float("nan")]
JSON_VALUES: list[Any] = [
    *INTEGERS,
    *FLOATS,
    10**400,
    None,
    True,
    "",
    "a",
    "\ud800",
    [],
    [[]],
    {},
    {"": 0},
]

CONTROLLED = """\
name = "controlled"
horizon = "2*pi"
[parameters]
k = [1, "sqrt(2)"]
[initial]
x = [0, 1]
y = "k/2"
[controller]
network = "net.onnx"
inputs = ["x", "y", 1]
outputs = ["u", "v"]
period = 0.25
[dynamics]
x = "u"
y = "k*v"
[[require]]
name = "low"
when = "always"
during = [1, "pi"]
condition = "x <= 2"
[estimate]
order = 3
scale = { x = 10 }
[settings]
tolerance = 1e-6
"""
PROBLEMS = [path.read_text() for path in sorted((ROOT / "rigor" / "examples").glob("*.toml"))]
PROBLEMS = [text for text in PROBLEMS if "[controller]" not in text]
NETWORKS = [path.read_bytes() for path in sorted(EXPORTED.glob("*.onnx"))]
WEIGHTS = {path.name: path.read_bytes() for path in EXPORTED.glob("*.data")}

STEPS = tuple(Step(h, (0.125,), Shape((1, 2), 4, (1, 1), 2), 2) for h in (0.5, 0.25, None))
CELLS = (Cell("a", "safe", {"r": (0.5, None)}, {"r": (0.0, 1.0)}), Cell("A", "undecided"))
CERTIFICATE = Certificate(
    Source(b"problem", b"network", (("w", b"weights"),)),
    "binary64",
    53,
    "refuted",
    (Leaf("a", STEPS, CELLS), Leaf("A", STEPS, CELLS)),
    Counterexample({"x": "0.5"}, STEPS),
)


def mutate_text(rng: random.Random, text: str) -> str:
    tokens = re.findall(r"[\w.]+|\W", re.sub(r"#.*", "", text))
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(tokens) + 1)
        run = tokens[at : at + rng.randrange(1, 6)]
        new = rng.choice([[], [rng.choice(WORDS)], [rng.choice(tokens)], run * 3, run * 40])
        tokens[at : at + rng.randrange(2)] = new
    return "".join(tokens)


def mutate_bytes(rng: random.Random, data: bytes) -> bytes:
    result = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, size = rng.randrange(len(result)), rng.choice([1, 1, 2, 4])
        new = rng.choice([rng.randbytes(size), b"\xff" * size, bytes(size)])
        result[at : at + rng.choice([size] * 6 + [0, 9])] = new
    return bytes(result)


def mutate_json(rng: random.Random, value: Any) -> Any:
    if not isinstance(value, list | dict) or not value or rng.random() < 0.1:
        return rng.choice(JSON_VALUES)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.1:
        del value[key]
    else:
        value[key] = mutate_json(rng, value[key])
    return value


def mutate_message(rng: random.Random, message: Any, words: Sequence[str]) -> None:
    """Change one field somewhere in a protobuf message, keeping it well formed."""
    if not (present := message.ListFields()):
        return
    field, value = rng.choice(present)
    repeated = hasattr(value, "append")
    index = rng.randrange(len(value)) if repeated else 0
    old = value[index] if repeated else value
    if rng.random() < 0.1:
        value.pop(index) if repeated else message.ClearField(field.name)
    elif field.message_type:
        mutate_message(rng, old, words)
    else:
        pools: dict[type, Sequence[Any]] = {int: INTEGERS, float: FLOATS, str: words}
        new = rng.choice(pools.get(type(old)) or [mutate_bytes(rng, old or b"\0")])
        try:
            value.__setitem__(index, new) if repeated else setattr(message, field.name, new)
        except ValueError:  # The field is narrower than the number.
            message.ClearField(field.name)


def expression(rng: random.Random, _: Path) -> Callable[[], object]:
    seed = rng.choice(FORMULAS)
    text, parse = mutate_text(rng, seed), parse_condition if "<=" in seed else parse_expression
    return lambda: parse(text, NAMES)


def problem(rng: random.Random, _: Path) -> Callable[[], object]:
    text, network = (
        (CONTROLLED, NETWORKS[1]) if rng.random() < 0.3 else (rng.choice(PROBLEMS), None)
    )
    data = mutate_text(rng, text).encode(rng.choice(["utf-8"] * 9 + ["utf-16"]))
    source = Source(mutate_bytes(rng, data) if rng.random() < 0.1 else data, network)
    return lambda: read_problem(source)


def network(rng: random.Random, _: Path) -> Callable[[], object]:
    data = rng.choice(NETWORKS)
    if rng.random() < 0.2:
        data = mutate_bytes(rng, data)
    else:
        model = onnx.ModelProto.FromString(data)
        body = model.graph
        names = [name for node in body.node for name in node.input]
        for _round in range(rng.choice([1, 1, 2, 3])):
            parts = rng.choice([body.node] * 4 + [body.initializer, body.input, [model]])
            words = rng.choice([names, names, list(OPERATORS), ["", "0", "-1", "..", "axis"]])
            mutate_message(rng, rng.choice(parts or [model]), words)
        data = model.SerializeToString()
    return lambda: apply_network(data, list(NAMES.values()), WEIGHTS)


def certificate(rng: random.Random, folder: Path) -> Callable[[], object]:
    path = mutate_certificate(rng, folder / "seed.rigor")
    return lambda: container.read(path)


def write_forgery(folder: Path) -> None:
    """The proof of a true limit, around a problem whose limit is just below the truth, 2/e."""
    path = rigor.example("decay", folder)
    text = path.read_text()
    path.write_text(text.replace("<= 0.5", "<= 0.73576"))
    honest = container.read(rigor.certify(path, folder, jobs=1).certificate)
    assert honest.verdict == "proved"
    source = Source(text.replace("<= 0.5", "<= 0.73575").encode(), None)
    container.write(replace(honest, source=source), folder / "forged.rigor")


def forgery(rng: random.Random, folder: Path) -> Callable[[], object]:
    """Checks it too. The problem is false, so no mutation may make it proved."""
    path = mutate_certificate(rng, folder / "forged.rigor")

    def check() -> None:
        assert rigor.check(path, jobs=1).verdict != "proved", "a false claim was found valid"

    return check


def mutate_certificate(rng: random.Random, seed: Path) -> Path:
    data, path = seed.read_bytes(), seed.with_name("case.rigor")
    if rng.random() < 0.4:
        path.write_bytes(mutate_bytes(rng, data))
        return path
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members.pop("manifest.json"))
    first, rest = members["leaves.jsonl"].decode().split("\n", 1)
    if (kind := rng.random()) < 0.7:
        first = (
            json.dumps(mutate_json(rng, json.loads(first)))
            if kind < 0.5
            else mutate_text(rng, first)
        )
        members["leaves.jsonl"] = f"{first}\n{rest}".encode()
        manifest["sha256"]["leaves.jsonl"] = hashlib.sha256(members["leaves.jsonl"]).hexdigest()
    else:
        manifest = mutate_json(rng, manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in {"manifest.json": json.dumps(manifest).encode(), **members}.items():
            archive.writestr(name, content)
    return path


class Hang(BaseException):
    """Not an Exception, so that no reader can take it for bad input."""


def raise_hang(*_: object) -> None:
    raise Hang


def run(read: Callable[[], object]) -> str:
    signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
    try:
        read()
    except InputError as error:
        return "garbled" if UNPRINTABLE.search(str(error)) else "refused"
    except (Exception, Hang) as error:
        traceback.print_exc(limit=-3)
        return "hung" if isinstance(error, Hang) else "crashed"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000, help="for each reader")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    signal.signal(signal.SIGPROF, raise_hang)
    warnings.simplefilter("error")
    faults = 0
    with tempfile.TemporaryDirectory() as folder:
        container.write(CERTIFICATE, Path(folder) / "seed.rigor")
        write_forgery(Path(folder))
        for target in (expression, problem, network, certificate, forgery):
            counts, slowest = Counter(read=0, refused=0, garbled=0, crashed=0, hung=0), 0.0
            for case in range(options.cases):
                read = target(random.Random(f"{options.seed} {case}"), Path(folder))
                began = time.process_time()
                counts[result := run(read)] += 1
                slowest = max(slowest, time.process_time() - began)
                if result not in ("read", "refused"):
                    faults += 1
                    print(f"{target.__name__} case {case}: {result}", file=sys.stderr)
            tally = ", ".join(f"{count} {result}" for result, count in counts.items())
            print(f"{target.__name__}: {tally}; slowest {slowest:.2f} s", flush=True)
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
