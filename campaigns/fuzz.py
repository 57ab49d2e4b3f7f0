"""Mutation fuzzer for rigor's readers. Each input must be read, or refused with InputError.

    python campaigns/fuzz.py --cases 20000 --seed 0

Case N of a seed is always the same input. The exit status is 1 on a crash, a hang or a false claim
that passes the check.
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
from functools import cache
from pathlib import Path
from typing import Any

import judge
import onnx
from random_problems import Case
from random_signals import extreme_signals

import rigor
from rigor.errors import InputError
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.model import graph
from rigor.model.expression import parse_condition, parse_expression
from rigor.model.messages import UNPRINTABLE
from rigor.model.network import apply_network
from rigor.model.onnx.operators import OPERATORS
from rigor.model.problem import Signal, Source
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.proof.records import (
    Cell,
    Certificate,
    Counterexample,
    Cut,
    Leaf,
    Probability,
    Stage,
    Trial,
)
from rigor.writers.certificate import write_certificate

ROOT = Path(__file__).resolve().parent.parent
EXPORTED = ROOT / "tests" / "data" / "exported"
HANG_SECONDS = 2

NAMES = {name: graph.variable(name) for name in "xyt"}
FORMULAS = [
    "3*x^2 - 2.5e-3/(1 + y**-2) + sin(pi*t)",
    "sqrt(2)*(x^2 + y^2)^(-3/2) - exp(-log(3)*tanh(atan(x)))/tan(0.1)",
    "(0 <= x <= 1 or y >= 2^40) and -x*cos(y) <= 1/3",
    "clip(abs(x), -1, max(y, 2)) + (norm(x, y) if x < 1 and t > 0 else sign(atan2(y, x)))",
]
WORDS = [
    *"+-*/^()[]{}\"'=,.#\\\n\0 xyt0129",
    *"<= >= ** and or pi sqrt( log( exp( 9^9 ^9999 1e308 1e-999 0x1f nan inf true".split(),  # noqa: SIM905
    *["<", ">", " if ", " else ", "abs(", "min(", "clip(", "sign(", "\n[update]\n"],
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

CLAIMS = {"cells", "cut", "signals", "counterexample", "probability"}
ALIKE = (["safe", "unsafe", "undecided"], ["low", "high"], ["0.01", "-0.01", "0", "0.011", "-1"])

CONTROLLED = """\
name = "controlled"
horizon = "2*pi"
[parameters]
k = [1, "sqrt(2)"]
[disturbances]
w = [-0.1, 0.1]
[distribution]
x = { mean = 0.5, sigma = 0.1 }
[units]
x = "m"
[initial]
x = [0, 1]
y = "k/2"
[controller]
network = "net.onnx"
inputs = ["x + w", "y", 1]
outputs = ["u", "v"]
period = 0.25
rounding = "float32"
[update]
y = "y + w if x < 1 else 0"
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

STEPS = tuple(Step(h, (0.125,), Shape((1, 2), 4, (1, 1), 2), 2, 3, "fb") for h in (0.5, 0.25, None))
CUT = Cut((3, -4), -1, 2, 400_000, 300_000)
CELLS = (
    Cell("a", "safe", {"r": (0.5, None)}, {"r": (0.0, 1.0)}),
    Cell("A", "undecided", violated=("r",), cut=CUT),
)
SIGNALS = {"w": Signal((0.0, 0.5), ("0.1", "-0.1"))}
TRIALS = (Trial(SIGNALS, (Stage("", STEPS),)),)
CERTIFICATE = Certificate(
    Source(b"problem", b"network", (("w", b"weights"),)),
    "binary64",
    53,
    "refuted",
    tuple(Leaf(path, (Stage("", STEPS), Stage(path, STEPS)), CELLS, TRIALS) for path in "aA"),
    Counterexample({"x": "0.5"}, STEPS, SIGNALS, ("r",)),
    probability=Probability(0.25, 0.5),
)
# Its certificate has cuts, trials, a counterexample with signals, and a probability.
DISTURBED = Case(
    {
        "name": "disturbed",
        "horizon": "1",
        "disturbances": {"w": ["-0.01", "0.01"]},
        "distribution": {"x": {"mean": "0.5", "sigma": "0.1"}},
        "initial": {"x": ["0", "1"], "y": ["0", "1"]},
        "dynamics": {"x": "y + w*(1 - 2*t)", "y": "0"},
        "require": [
            {"name": "low", "when": "end", "condition": "x + y^2/8 <= 1"},
            {"name": "high", "when": "end", "condition": "y >= -1"},
        ],
    },
    [],
    {"low": (1, "1"), "high": (-1, "-1")},
    set(),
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


def nudge_json(rng: random.Random, value: Any) -> Any:
    """Move one number a little, or change one word for its like. Most such files can be read."""
    if isinstance(value, list | dict) and value:
        keys = list(value) if isinstance(value, dict) else list(range(len(value)))
        keys += [key for key in keys if key in CLAIMS] * 4
        key = rng.choice([key for key in keys if value[key]] or keys)
        value[key] = nudge_json(rng, value[key])
    elif type(value) in (int, float):
        factor = 1 + rng.choice([1, -1]) * 10 ** -rng.uniform(0, 4)
        return type(value)(rng.choice([value * factor] * 4 + [value + 1, value - 1, -value]))
    elif isinstance(value, str):
        return rng.choice(next((words for words in ALIKE if value in words), [value.swapcase()]))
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
    honest = container.read(rigor.certify(path, folder, jobs=1, report=False).certificate)
    assert honest.verdict == "proved"
    source = Source(text.replace("<= 0.5", "<= 0.73575").encode(), None)
    write_certificate(replace(honest, source=source), folder / "forged.rigor")


def forgery(rng: random.Random, folder: Path) -> Callable[[], object]:
    """Checks it too. The problem is false, so no mutation may make it proved."""
    path = mutate_certificate(rng, folder / "forged.rigor")

    def check() -> None:
        assert rigor.check(path, jobs=1).verdict != "proved", "a false claim was found valid"

    return check


def write_disturbed(folder: Path) -> None:
    result = rigor.certify(
        DISTURBED.write(folder), folder / "disturbed", jobs=1, report=False, undecided=0.05
    )
    contents = container.read(result.certificate)
    assert any(leaf.trials and cell.cut for leaf in contents.leaves for cell in leaf.cells)
    assert contents.probability and contents.counterexample.signals


@cache
def with_worst_signals() -> Case:
    tables = DISTURBED.tables
    worst = extreme_signals(tables, [], DISTURBED.grid[0], tables["require"][0])
    return DISTURBED._replace(signals=tuple(worst))


def changed(contents: Certificate, honest: Certificate) -> Certificate:
    """Without the cells that claim what they did before."""
    leaves = (
        replace(leaf, cells=tuple(cell for cell in leaf.cells if cell not in old.cells))
        if (leaf.path, leaf.trials) == (old.path, old.trials)
        else leaf
        for leaf, old in zip(contents.leaves, honest.leaves, strict=True)
    )
    return replace(contents, leaves=tuple(leaves))


def overstatement(rng: random.Random, folder: Path) -> Callable[[], object]:
    """A true certificate with a claim moved. If it passes the check, it must pass the judge."""
    seed = folder / "disturbed" / "certificate.rigor"
    path = mutate_certificate(rng, seed, gently=True)

    def check() -> None:
        if not (result := rigor.check(path, jobs=1)):
            raise InputError(result.message)
        case, contents = with_worst_signals(), container.read(path)
        claims = judge.claims_of(case, changed(contents, container.read(seed)), rng)
        faults = judge.judge(case, claims, rng, Counter())
        faults += judge.overstated(case, contents, Counter())
        assert not faults, faults

    return check


def mutate_certificate(rng: random.Random, seed: Path, gently: bool = False) -> Path:
    data, path = seed.read_bytes(), seed.with_name("case.rigor")
    if rng.random() < 0.4 and not gently:
        path.write_bytes(mutate_bytes(rng, data))
        return path
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members.pop("manifest.json"))
    lines = members["leaves.jsonl"].decode().splitlines()
    mutate, at = nudge_json if gently else mutate_json, rng.randrange(len(lines))
    if (kind := rng.random()) < 0.7:
        if kind < 0.5 or gently:
            lines[at] = json.dumps(mutate(rng, json.loads(lines[at])))
        else:
            lines[at] = mutate_text(rng, lines[at])
        members["leaves.jsonl"] = "".join(f"{line}\n" for line in lines).encode()
        manifest["sha256"]["leaves.jsonl"] = hashlib.sha256(members["leaves.jsonl"]).hexdigest()
    else:
        manifest = mutate(rng, manifest)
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
        write_certificate(CERTIFICATE, Path(folder) / "seed.rigor")
        write_forgery(Path(folder))
        write_disturbed(Path(folder))
        for target in (expression, problem, network, certificate, forgery, overstatement):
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
