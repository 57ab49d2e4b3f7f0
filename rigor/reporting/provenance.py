"""Where a certificate came from, what it cost, and how to make and check it again."""

from __future__ import annotations

import hashlib
import platform
import shlex
from collections.abc import Mapping
from pathlib import Path

import flint
import numpy as np

import rigor
from rigor.proof.records import Certificate
from rigor.reporting.text import near

Rows = list[tuple[str, str]]

_COSTS = {
    "seconds": ("Wall time", " s"),
    "cpu_seconds": ("Processor time", " s"),
    "jobs": ("Workers", ""),
    "steps": ("Steps", ""),
    "attempts": ("Attempts", ""),
    "peak_memory_mb": ("Peak memory", " MB"),
    "stop_reason": ("Why it stopped", ""),
}


def record_rows(
    certificate: Certificate, path: Path, checked: str | None, listed_cells: int
) -> Rows:
    leaves = certificate.leaves
    cells, cuts = (
        sum(len(x.cells) for x in leaves),
        sum(bool(c.cut) for x in leaves for c in x.cells),
    )
    count = f"{cells:,}" + f", of which {cuts:,} with a cut" * bool(cuts)
    if listed_cells < cells:
        count += f". To stay small, summary.json joins them into {listed_cells:,}"
    libraries = f"python-flint {flint.__version__}, NumPy {np.__version__}"
    return [
        ("Checked", checked or "No. The certificate's claims were not re-proved for this report."),
        ("Certificate", f"{path.name}, {path.stat().st_size:,} bytes"),
        ("Arithmetic", f"{certificate.arithmetic}, {certificate.precision} bits"),
        ("Cells", count),
        ("Parts enclosed separately (leaves)", f"{len(leaves):,}"),
        ("Certificate written by", certificate.producer or "not recorded"),
        (
            "Report written by",
            f"rigor {rigor.__version__}, Python {platform.python_version()}, {libraries}",
        ),
    ]


def cost_rows(run: Mapping[str, object]) -> Rows:
    rows = []
    for key, value in run.items():
        label, unit = _COSTS.get(key, (key.replace("_", " ").capitalize(), ""))
        if isinstance(value, int):
            rows.append((label, f"{value:,}{unit}"))
        elif value is not None and key not in ("command", "seconds_to_go"):
            rows.append((label, f"{near(value, 4) if isinstance(value, float) else value}{unit}"))
    return rows


def hash_rows(certificate: Certificate, path: Path) -> Rows:
    source = certificate.source
    files = [
        ("Certificate", path.read_bytes()),
        ("Problem file", source.text),
        ("Network", source.network),
        *((f"Weights in {location}", data) for location, data in source.weights),
        *((f"Table in {location}", data) for location, data in source.tables),
    ]
    return [(name, hashlib.sha256(data).hexdigest()) for name, data in files if data is not None]


def check_command(path: Path) -> str:
    return f"rigor check {_argument(path)}"


def commands(certificate: Certificate, path: Path, run: Mapping[str, object]) -> Rows:
    """(purpose, command), to be run in the certificate's folder."""
    check = check_command(path)
    other = "binary64" if certificate.arithmetic == "arb" else "arb"
    certify = ["rigor", "certify", "PROBLEM", "--out", "again"]
    if certificate.arithmetic == "arb":
        certify += ["--arithmetic", "arb", "--precision", str(certificate.precision)]
    rows = [
        ("Re-prove every claim, from the certificate alone:", check),
        ("The same, in the other arithmetic:", f"{check} --arithmetic {other}"),
        ("The same, insisting on your own problem and network:", f"{check} --problem PROBLEM"),
        ("Search for the proof again:", str(run.get("command") or shlex.join(certify))),
        ("Write this report again:", f"rigor report {_argument(path)} --out report"),
    ]
    if certificate.counterexample is not None:
        start = ",".join(f"{name}={x}" for name, x in certificate.counterexample.start.items())
        simulate = ["rigor", "simulate", "PROBLEM", *(["--at", start] if start else [])]
        if certificate.counterexample.signals:
            simulate[3:] = ["--signals", "summary.json"]
        rows.append(("Simulate the counterexample:", shlex.join(simulate)))
    return rows


def _argument(path: Path) -> str:
    # The name alone: a report travels, and its author's folders are nobody's business.
    return shlex.quote(f"./{path.name}" if path.name.startswith("-") else path.name)
