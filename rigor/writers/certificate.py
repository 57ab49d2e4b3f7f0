"""Writes certificates, as docs/certificate.md lays them out. `rigor.proof.container` reads them."""

from __future__ import annotations

import hashlib
import io
import json
import math
import operator
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

from rigor.errors import Failure
from rigor.kernels.rigorous.shapes import Step
from rigor.model import limits
from rigor.model.messages import UNPRINTABLE, place
from rigor.model.problem import Signal
from rigor.proof import container
from rigor.proof.charts.records import CHARTS, Chart
from rigor.proof.records import TAYLOR, Bound, Certificate, Lap, Leaf, Stage, shared_stages
from rigor.proof.wide.records import WIDE, Leg
from rigor.runtime.files import write_atomically


def write_certificate(certificate: Certificate, path: str | os.PathLike[str]) -> None:
    """Replace `path` atomically. Raises InputError, and writes nothing, if it could not be read."""
    with place(f"{path}: cannot be written"):
        data = packed(certificate)
    write_atomically(path, data)


def packed(certificate: Certificate) -> bytes:
    """The file's bytes. Raises InputError if they could not be read."""
    data = _pack(certificate)
    container.unpack(data, keep_leaves=False)
    return data


def _pack(certificate: Certificate) -> bytes:
    source, example = certificate.source, certificate.counterexample
    members = {container.PROBLEM: source.text}
    if source.network is not None:
        members[container.NETWORK] = source.network
    members |= {f"weights/{i}": data for i, (_, data) in enumerate(source.weights)}
    members |= {f"tables/{i}": data for i, (_, data) in enumerate(source.tables)}
    lines = map(leaf_to_json, certificate.leaves, (None, *certificate.leaves))
    members[container.LEAVES] = "".join(f"{line}\n" for line in lines).encode()
    manifest = {
        "format": container.FORMAT,
        "arithmetic": certificate.arithmetic,
        "precision": certificate.precision,
        "verdict": certificate.verdict,
        "producer": _note(certificate.producer),
        "stop": certificate.stop.name.lower(),
        "weights": [location for location, _ in source.weights],
        **({"tables": [location for location, _ in source.tables]} if source.tables else {}),
        "sha256": {name: hashlib.sha256(data).hexdigest() for name, data in members.items()},
        "counterexample": example
        and {
            "start": dict(example.start),
            "way": example.way,
            "steps": None if example.steps is None else STEP_WRITERS[example.way](example.steps),
            "signals": _signals(example.signals),
            "violated": example.violated,
        },
        "probability": certificate.probability and certificate.probability._asdict(),
    }
    if source.followed is not None:
        manifest["forever"] = {"followed": source.followed, "sets": [*map(_lap, certificate.laps)]}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in {container.MANIFEST: f"{_dump(manifest)}\n".encode(), **members}.items():
            info = zipfile.ZipInfo(name)  # Dated 1980, and the same on every platform.
            info.create_system, info.external_attr = 3, 0o100644 << 16
            archive.writestr(info, data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _lap(lap: Lap) -> dict[str, object]:
    return lap.set._asdict() | {
        "parameters": [each._asdict() for each in lap.set.parameters],
        "conserved": [each._asdict() for each in lap.set.conserved],
        "leaves": [json.loads(leaf_to_json(leaf)) for leaf in lap.leaves],
    }


def leaf_to_json(leaf: Leaf, before: Leaf | None = None) -> str:
    """One line of ASCII, without its line end. It omits the stages that it shares with `before`."""
    cells = {
        "path": [cell.path for cell in leaf.cells],
        "verdict": [cell.verdict for cell in leaf.cells],
        "reason": [_reason_to_json(cell.reason) for cell in leaf.cells],
        "bounds": _bounds([cell.bounds for cell in leaf.cells]),
        "event_times": _bounds([cell.event_times for cell in leaf.cells]),
        "violated": [cell.violated for cell in leaf.cells],
        "cut": [cell.cut for cell in leaf.cells],
    }
    trials = [
        {"signals": _signals(trial.signals), **_flow(trial.stages, before, slot)}
        for slot, trial in enumerate(leaf.trials, 1)
    ]
    head = {"path": leaf.path, "step_count": sum(len(stage.steps) for stage in leaf.stages)}
    return _dump({**head, **_flow(leaf.stages, before, 0), "trials": trials, "cells": cells})


def _flow(stages: Sequence[Stage], before: Leaf | None, slot: int) -> dict[str, object]:
    shared = shared_stages(stages, before.stages_of(slot) if before else ())
    own = [
        {"path": path, "way": way, "steps": STEP_WRITERS[way](steps)}
        for path, steps, way in stages[shared:]
    ]
    return {"shared": shared, "stages": own}


def _taylor_steps(steps: Sequence[Step]) -> dict[str, object]:
    axes = range(max((len(step.tilt) for step in steps), default=0))
    return {
        "length": walk([None if step.length is None else float(step.length) for step in steps]),
        "shape": walk([step.shape for step in steps]),
        "parts": walk([step.parts for step in steps]),
        "aids": walk([step.aids for step in steps]),
        "forks": walk([step.forks for step in steps]),
        "tilt_size": walk([len(step.tilt) for step in steps]),
        # Adding zero turns -0.0 into 0.0, which a set takes for the same value.
        "tilt": [
            walk([float(s.tilt[i]) + 0.0 if i < len(s.tilt) else 0.0 for s in steps]) for i in axes
        ],
    }


def _legs(legs: Sequence[Leg]) -> list[dict[str, object]]:
    return [{**leg._asdict(), "into": leg.into and leg.into._asdict()} for leg in legs]


def _charts(charts: Sequence[Chart]) -> list[dict[str, object]]:
    def stages(chart: Chart) -> list[dict[str, object]]:
        return [{"path": path, "steps": _taylor_steps(steps)} for path, steps, _ in chart.stages]

    return [chart._asdict() | {"stages": stages(chart)} for chart in charts]


# For each way of advancing, a stage's steps as JSON.
STEP_WRITERS: dict[str, Callable[[Sequence[Any]], object]] = {
    TAYLOR: _taylor_steps,
    WIDE: _legs,
    CHARTS: _charts,
}


def walk(entries: Sequence[Any]) -> list[list[Any]]:
    """The distinct values in order, and the moves among them. Small moves deflate well."""
    values = sorted(set(entries), key=lambda value: (value is not None, value))
    rank = {value: i for i, value in enumerate(values)}
    ranks = [rank[entry] for entry in entries]
    return [values, list(map(operator.sub, ranks, [0, *ranks]))]


def _signals(signals: Mapping[str, Signal]) -> dict[str, object]:
    return {name: {"times": s.times, "values": s.values} for name, s in signals.items()}


def _bounds(rows: Sequence[Mapping[str, Bound]]) -> dict[str, object]:
    def sides(bound: Bound) -> list[float | None]:
        return [float(x) if x is not None and math.isfinite(x) else None for x in bound]

    names = sorted(set(chain.from_iterable(rows)))
    return {name: [sides(row[name]) if name in row else None for row in rows] for name in names}


def _reason_to_json(reason: Failure | None) -> object:
    if reason is None:
        return ""
    cause, message, time, expression, splitting, bits = reason
    time = float(time) if time is not None and math.isfinite(time) else None
    names = cause.name.lower(), splitting.name.lower()
    return [names[0], _note(message), time, _note(expression), names[1], bits]


def _note(text: str) -> str:
    return UNPRINTABLE.sub(" ", text[: limits.MAX_NOTE_LENGTH])


def _dump(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False, default=operator.index)
