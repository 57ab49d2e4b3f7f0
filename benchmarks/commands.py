"""Runs rigor's commands as a user would, and times them."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


def timed(*arguments: object) -> dict[str, float]:
    """The exit status, the wall time, and the CPU time of the command and its workers."""
    command = [sys.executable, "-m", "rigor", *map(str, arguments)]
    before, began = os.times(), time.monotonic()
    status = subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode
    after = os.times()
    return {
        "status": status,
        "seconds": round(time.monotonic() - began, 1),
        "cpu_seconds": round(sum(after[2:4]) - sum(before[2:4]), 2),
    }


def certify(problem: Path, out: Path, *options: object) -> dict[str, Any]:
    """`timed`, with the figures of the run."""
    figures = timed("certify", problem, "--out", out, *options)
    if figures["status"] not in (0, 1, 3):
        raise RuntimeError(f"certify failed on {problem}")
    summary = json.loads((out / "summary.json").read_text())
    return {
        **summary["run"],
        **figures,
        **{key: summary[key] for key in ("verdict", "shares", "leaves")},
        "probability": summary.get("probability"),
        "output_bytes": sum(path.stat().st_size for path in out.iterdir()),
        "cells": len(summary["cells"]),
        "certificate_bytes": (out / "certificate.rigor").stat().st_size,
    }


def compare(certificate: Path, out: Path, *options: object) -> dict[str, Any]:
    """`timed`, with the totals of the comparison."""
    figures = timed("compare", certificate, "--out", out, *options)
    comparison = json.loads((out / "comparison.json").read_text())
    verdicts = [subdomain["estimated_verdict"] for subdomain in comparison["subdomains"]]
    return {
        **figures,
        **{key: comparison[key] for key in ("counts", "shares", "widths", "monte_carlo")},
        "heuristic": comparison["costs"]["estimate"] | {"unsafe": verdicts.count("unsafe")},
    }
